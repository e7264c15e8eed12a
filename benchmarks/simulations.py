"""10,000 simulations by `jax.vmap` against a loop over SciPy's `solve_ivp`: `python -m benchmarks.simulations`."""

import time
from collections.abc import Callable

import jax
import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import epigrad as eg

RUNS, DAYS, REPEATS = 10_000, 365, 3
#: SciPy's time grows in step with the runs, so it is timed on this many and scaled up.
SCIPY_RUNS = 200
#: The largest error in the prevalence on any day, as a share of its peak.
ACCURACY = 1e-5
TOLERANCES = 10.0 ** -np.arange(4, 11, 0.5)


def by_scipy(points: np.ndarray, method: str, rtol: float) -> np.ndarray:
    """Daily prevalence for each (r0, cv2)."""

    def rates(t: float, y: np.ndarray, r0: float, c: float) -> list[float]:
        s, i, m = y.tolist()
        activity = max(s, 0.0) ** c
        new = r0 / 6 / (1 + c) * s * activity * m
        return [-new, new - i / 6, (1 + c) * activity * new - m / 6]

    options = {"method": method, "t_eval": np.arange(DAYS + 1), "rtol": rtol, "atol": 1e-6 * rtol}
    return np.array(
        [
            solve_ivp(rates, (0, DAYS), [1 - 1e-6, 1e-6, (1 + c) * 1e-6], args=(r0, c), **options).y[1]
            for r0, c in points
        ]
    )


def by_epigrad(rtol: float) -> Callable[[np.ndarray], np.ndarray]:
    """The same, in batches small enough to stay in the processor's cache."""

    def one(point: jax.Array) -> jax.Array:
        return eg.simulate(eg.models.Network(r0=point[0], cv2=point[1]), DAYS, solver=eg.Solver(rtol=rtol))["I"]

    batched = jax.jit(lambda points: jax.lax.map(one, points, batch_size=16))
    return lambda points: np.asarray(batched(points))


def main() -> pd.DataFrame:
    """Print and return the ratios. Each contestant runs at the loosest tolerance that meets `ACCURACY`."""
    rng = np.random.default_rng(0)
    points = np.column_stack([rng.uniform(1.5, 3.5, RUNS), rng.uniform(0, 3, RUNS)])
    exact = by_scipy(points[:48], "DOP853", 1e-12)

    def accurate(run: Callable[[np.ndarray], np.ndarray]) -> bool:
        return bool((abs(run(points[:48]) - exact).max(axis=1) / exact.max(axis=1)).max() < ACCURACY)

    ours = next(run for run in map(by_epigrad, TOLERANCES[2::2]) if accurate(run))
    ours(points)
    rows = []
    for method in ("RK45", "LSODA"):
        rtol = next(rtol for rtol in TOLERANCES if accurate(lambda points, r=rtol, m=method: by_scipy(points, m, r)))
        for _ in range(REPEATS):
            began = time.perf_counter()
            ours(points)
            middle = time.perf_counter()
            by_scipy(points[:SCIPY_RUNS], method, rtol)
            theirs = (time.perf_counter() - middle) * RUNS / SCIPY_RUNS
            rows.append(
                {"peer": method, "epigrad": middle - began, "theirs": theirs, "ratio": theirs / (middle - began)}
            )
    groups = pd.DataFrame(rows).groupby("peer")
    table = groups.median().join(groups["ratio"].agg(["min", "max"]))
    print(table.round(2).to_string())
    return table


if __name__ == "__main__":
    main()

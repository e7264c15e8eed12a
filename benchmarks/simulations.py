"""10,000 simulations by `jax.vmap` against a loop over SciPy's `solve_ivp`: `python -m benchmarks.simulations`."""

import time
from collections.abc import Callable
from functools import partial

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


def by_epigrad(rtol: float, loop: str = "vmap") -> Callable[[np.ndarray], np.ndarray]:
    """The same, by `jax.vmap` or by `jax.lax.map`."""

    def one(point: jax.Array) -> jax.Array:
        return eg.simulate(eg.models.Network(r0=point[0], cv2=point[1]), DAYS, solver=eg.Solver(rtol=rtol))["I"]

    batched = jax.jit(jax.vmap(one) if loop == "vmap" else partial(jax.lax.map, one))
    return lambda points: np.asarray(batched(points))


def main() -> pd.DataFrame:
    """Print and return the ratios. Each contestant runs at the loosest tolerance that meets `ACCURACY`."""
    rng = np.random.default_rng(0)
    points = np.column_stack([rng.uniform(1.5, 3.5, RUNS), rng.uniform(0, 3, RUNS)])
    exact = by_scipy(points[:48], "DOP853", 1e-12)

    def accurate(run: Callable[[np.ndarray], np.ndarray]) -> bool:
        return bool((abs(run(points[:48]) - exact).max(axis=1) / exact.max(axis=1)).max() < ACCURACY)

    def seconds(run: Callable[[np.ndarray], np.ndarray], count: int) -> float:
        began = time.perf_counter()
        run(points[:count])
        return (time.perf_counter() - began) * RUNS / count

    def loosest(make: Callable[[float], Callable[[np.ndarray], np.ndarray]]) -> Callable[[np.ndarray], np.ndarray]:
        return next(run for run in map(make, TOLERANCES) if accurate(run))

    ours = {loop: loosest(partial(by_epigrad, loop=loop)) for loop in ("vmap", "lax.map")}
    peers = {name: loosest(lambda rtol, m=name: partial(by_scipy, method=m, rtol=rtol)) for name in ("RK45", "LSODA")}
    for run in ours.values():
        run(points)
    rows = []
    for _ in range(REPEATS):
        theirs = {name: seconds(run, SCIPY_RUNS) for name, run in peers.items()}
        for loop, run in ours.items():
            spent = seconds(run, RUNS)
            rows += [
                {"loop": loop, "peer": name, "epigrad": spent, "theirs": each, "ratio": each / spent}
                for name, each in theirs.items()
            ]
    groups = pd.DataFrame(rows).groupby(["loop", "peer"])
    table = groups.median().join(groups["ratio"].agg(["min", "max"]))
    print(table.round(2).to_string())
    return table


if __name__ == "__main__":
    main()

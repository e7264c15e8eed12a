"""Coverage of the default fit's 90% intervals, on simulated counts that a plain fit would get wrong.

python -m benchmarks.defaults FILE [SETS] [measure|growth|growth-constant]...

`measure` has a measure whose reports lag, and `growth` an SEIR epidemic whose window opens in mid-growth.
`growth-constant` fits the same counts with constant behaviour. SciPy and NumPy make the counts. Each row is saved in
FILE as it is finished, and a second run goes on from there.
"""

import sys
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats
from scipy.integrate import solve_ivp

import epigrad as eg
from benchmarks.saved_rows import Row, markdown, saved_rows
from benchmarks.simulated import GAMMA, day_shares, infections, noisy

#: The days that an epidemic has run before its window opens.
_BEFORE = 60


def measure(seed: int) -> Row:
    """Fit the effect of a measure that lasts six to eight weeks, and leave its delay to the default."""
    rng, people, days = np.random.default_rng([0, seed]), 14e6, 126
    r0, cv2, reporting = rng.uniform(1.3, 1.6), rng.uniform(0, 1), rng.uniform(0.15, 0.4)
    effect, delay = rng.uniform(-0.7, -0.15), rng.uniform(2, 14)
    begins = int(rng.integers(35, 50))
    ends = begins + int(rng.integers(42, 57))
    seed_share = 100 / (reporting * people * r0 * GAMMA) * np.exp(-(r0 - 1) * GAMMA * _BEFORE)
    new = infections(r0, cv2, seed_share, _BEFORE + days, lambda t: np.exp(effect * (begins <= t - _BEFORE < ends)))
    reported = np.convolve(new, day_shares(delay, rng.uniform(0.3, 0.6) * delay))[_BEFORE : _BEFORE + days]
    cases = noisy(reporting * people * reported, 0.1, rng)
    in_force = pd.Series((begins <= np.arange(days)) & (np.arange(days) < ends), cases.index, float)
    counts = eg.read_counts(cases, population=people, simulated=True)
    fit = eg.fit(eg.models.Network, counts, generation_time=1 / GAMMA, covariates={"measure": in_force}, seed=seed)
    return _row(fit, {"effect_measure": effect, "delay_mean": delay})


def growth(seed: int, drift: bool | None = None) -> Row:
    """Fit r0 to four weeks of an SEIR epidemic, in which the latent and the infectious have long been in balance."""
    rng, people, days = np.random.default_rng([1, seed]), 5e7, 28
    r0, sigma, gamma, before = 1.8, 1 / 10, 1 / 5, 2 * _BEFORE

    def rates(t: float, y: np.ndarray) -> list[float]:
        new = r0 * gamma * (1 - y[0]) * y[2]
        return [new, new - sigma * y[1], sigma * y[1] - gamma * y[2]]

    times = np.arange(before, before + days + 1)
    infected = solve_ivp(rates, (0, times[-1]), [0, 0, 1e-7], "DOP853", times, rtol=1e-10, atol=1e-18).y[0]
    counts = eg.read_counts(
        noisy(0.3 * people * np.diff(infected), 0.05, rng), counts="daily", population=people, simulated=True
    )
    return _row(eg.fit(eg.models.SEIR(sigma=sigma, gamma=gamma), counts, drift=drift, seed=seed), {"r0": r0})


def _row(fit: eg.Fit, truth: dict[str, float]) -> Row:
    row: Row = {"converged": fit.converged, "misfit": any(each["code"] == "misfit" for each in fit.warnings)}
    for name, value in truth.items():
        row |= {name: value, **{f"{name}_{end}": fit.summary["parameters"][name][end] for end in ("q05", "q50", "q95")}}
    return row


def coverage(rows: pd.DataFrame) -> pd.DataFrame:
    """Count the intervals that hold each truth, and test that count against 90% (exact binomial, two-sided)."""
    table = {}
    for name in (column.removesuffix("_q50") for column in rows if column.endswith("_q50")):
        low, median, high = (rows[f"{name}_{end}"] for end in ("q05", "q50", "q95"))
        held = int(rows[name].between(low, high).sum())
        table[name] = {
            "covered": f"{held} of {len(rows)}",
            "p": round(stats.binomtest(held, len(rows), 0.9).pvalue, 2),
            "mean error": round((median - rows[name]).mean(), 3),
            "median width": round((high - low).median(), 3),
            "converged": int(rows["converged"].sum()),
            "misfit": int(rows["misfit"].sum()),
            "median CPU seconds": round(rows["seconds"].median()),
        }
    return pd.DataFrame.from_dict(table, orient="index")


STUDIES: dict[str, Callable[[int], Row]] = {
    "measure": measure,
    "growth": growth,
    "growth-constant": partial(growth, drift=False),
}

if __name__ == "__main__":
    file, sets = Path(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 20
    for study in sys.argv[3:] or STUDIES:
        found = saved_rows(file, {f"{study} {seed}": partial(STUDIES[study], seed) for seed in range(sets)})
        print(markdown(coverage(found).rename_axis(study)), flush=True)

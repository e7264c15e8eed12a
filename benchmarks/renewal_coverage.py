"""How often the renewal model's 90% interval holds the true R_t, on simulated branching epidemics.

    python benchmarks/renewal_coverage.py --epidemics 100 --out renewal.csv

R_t takes a random walk with weekly knots. With --daily it is rough from day to day, which the fit cannot follow. Half
of the infections are reported, and fewer on Mondays. Each row is saved, and a second run goes on from the last.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import epigrad as eg

DAYS, BEFORE, MEAN, SD = 70, 30, 5.0, 2.5
SHARES = np.diff(stats.gamma((MEAN / SD) ** 2, scale=SD**2 / MEAN).cdf(np.append(0, np.arange(1.5, BEFORE + 1))))


def fitted(number: int, rough: bool) -> dict[str, object]:
    rng, counts = np.random.default_rng(number), np.zeros(1)
    while not 100 < counts.sum() < 1e6:
        steps = np.append(np.zeros(BEFORE), rng.uniform(0.01, 0.05) * rng.normal(size=DAYS))
        if not rough:
            steps[BEFORE:] = np.repeat(steps[BEFORE:].reshape(-1, 7).mean(axis=1), 7)
        r_t, infections = 1.2 * np.exp(0.15 * rng.normal() + steps.cumsum()), [10 ** rng.uniform(0.3, 2)] * BEFORE
        for r in r_t:
            infections.append(rng.poisson(min(r * SHARES @ infections[: -BEFORE - 1 : -1], 1e9)))
        counts = rng.binomial(infections[-DAYS:], np.resize([0.35, *[0.5] * 6], DAYS))
    cases = eg.read_counts(pd.Series(counts, pd.date_range("2031-01-06", periods=DAYS)), counts="daily", simulated=True)
    fit = eg.fit(eg.models.Renewal, cases, generation_time=(MEAN, SD))
    daily, truth = fit.tables["daily"], r_t[BEFORE:]
    inside = ((daily["r_t_q05"] <= truth) & (truth <= daily["r_t_q95"])).to_numpy()
    return {"cases": counts.sum(), "every_day": inside.mean(), "last_day": inside[-1], "converged": fit.converged}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--epidemics", type=int, default=100)
    parser.add_argument("--daily", action="store_true")
    parser.add_argument("--out", type=Path, required=True)
    given = parser.parse_args()
    table = pd.read_csv(given.out) if given.out.exists() else pd.DataFrame()
    for number in range(len(table), given.epidemics):
        table = pd.concat([table, pd.DataFrame([fitted(number, given.daily)])])
        table.to_csv(given.out, index=False)
    print(table.mean().round(3).to_dict(), f"of {len(table)}")


if __name__ == "__main__":
    main()

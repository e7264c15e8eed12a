"""How often a stochastic fit's 90% interval of r0 holds the truth, on exact simulated outbreaks.

    python benchmarks/chance_coverage.py --people 100 --outbreaks 200 --out coverage-100.csv

r0 comes from the fit's own prior, and each infection is reported on its day with the chance `--reporting`. Outbreaks
with under 10 cases are passed over, which selects on the data and so leaves the coverage as it should be. Each row is
saved as it ends, and a second run goes on from the last.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd

import epigrad as eg

DAYS, GENERATION, FIRST = 60, 5.0, 2


def gillespie(rng: np.random.Generator, people: int, r0: float) -> np.ndarray:
    """The infections on each day."""
    susceptible, infectious, t, new = people - FIRST, FIRST, 0.0, np.zeros(DAYS, int)
    while infectious:
        infecting, leaving = r0 * susceptible * infectious / people, infectious
        t += rng.exponential(GENERATION / (infecting + leaving))
        if t >= DAYS:
            break
        if rng.random() < infecting / (infecting + leaving):
            susceptible, infectious = susceptible - 1, infectious + 1
            new[int(t)] += 1
        else:
            infectious -= 1
    return new


def fitted(number: int, people: int, reporting: float, drift: bool) -> list[dict[str, object]]:
    """One outbreak's fits, with chance and without."""
    rng, counts = np.random.default_rng([people, number]), np.zeros(1)
    while counts.sum() < 10:
        r0 = 1.5 * np.exp(0.4 * rng.normal())
        counts = rng.binomial(gillespie(rng, people, r0), reporting)
    series = pd.Series(counts, pd.date_range("2031-01-01", periods=DAYS))
    cases, rows = eg.read_counts(series, counts="daily", population=people, simulated=True), []
    for stochastic in (True, False):
        began = time.perf_counter()
        fit = eg.fit(
            eg.models.SIR,
            cases,
            generation_time=GENERATION,
            drift=drift,
            stochastic=stochastic,
            priors={"reporting": reporting},
        )
        low, high = (fit.summary["parameters"]["r0"][end] for end in ("q05", "q95"))
        rows.append(
            {"outbreak": number, "stochastic": stochastic, "cases": counts.sum(), "r0": r0, "q05": low, "q95": high}
            | {"covered": low <= r0 <= high, "width": np.log(high / low), "converged": fit.converged}
            | {"misfit": any(each["code"] == "misfit" for each in fit.warnings), "seconds": time.perf_counter() - began}
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=100)
    parser.add_argument("--outbreaks", type=int, default=200)
    parser.add_argument("--reporting", type=float, default=1.0)
    parser.add_argument("--drift", action="store_true")
    parser.add_argument("--out", type=Path, required=True)
    given = parser.parse_args()
    table = pd.read_csv(given.out) if given.out.exists() else pd.DataFrame()
    for number in range(len(table) // 2, given.outbreaks):
        table = pd.concat([table, pd.DataFrame(fitted(number, given.people, given.reporting, given.drift))])
        table.to_csv(given.out, index=False)
    print(table.groupby("stochastic")[["covered", "width", "converged", "misfit", "seconds"]].mean())


if __name__ == "__main__":
    main()

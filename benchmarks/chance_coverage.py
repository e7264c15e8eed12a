"""How often a default fit's 90% interval of r0 holds the truth, on exact simulated outbreaks.

    python benchmarks/chance_coverage.py --people 100 --outbreaks 200 --out coverage-100.csv

r0 and any fitted share reported come from the fit's own priors. Outbreaks with under 10 cases are passed over, which
selects on the data and so leaves the coverage as it should be. The first `--exact` outbreaks also get the exact
posterior, on a grid, with all but r0 known. Each row is saved as it ends, and a second run goes on from the last.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import special, stats

import epigrad as eg

DAYS, GENERATION, FIRST, REPORTING, DELAY = 60, 5.0, 2, 0.5, (3.0, 1.5)
#: A million people's window ends with the day on which so many have been infected, or the simulation would be slow.
MOST = 20_000
CV2 = 1.0


def gillespie(rng: np.random.Generator, people: int, r0: float) -> np.ndarray:
    """The infections on each day."""
    susceptible, infectious, t, new = people - FIRST, FIRST, 0.0, np.zeros(DAYS, int)
    while infectious:
        infecting, leaving, before = r0 * susceptible * infectious / people, infectious, int(t)
        t += rng.exponential(GENERATION / (infecting + leaving))
        if t >= DAYS or (people - susceptible > MOST and int(t) > before >= 14):
            return new[: min(int(t), DAYS)]
        if rng.random() < infecting / (infecting + leaving):
            susceptible, infectious = susceptible - 1, infectious + 1
            new[int(t)] += 1
        else:
            infectious -= 1
    return new


def with_superspreaders(rng: np.random.Generator, people: int, r0: float) -> np.ndarray:
    """The same for individuals with gamma-distributed activity, by which they both infect and are infected."""
    activity, t, new = rng.gamma(1 / CV2, CV2, people), 0.0, np.zeros(DAYS, int)
    ill = list(rng.choice(people, FIRST, replace=False, p=activity / activity.sum()))
    open_to = activity * ~np.isin(np.arange(people), ill)
    while ill:
        infecting = r0 / (1 + CV2) * activity[ill].sum() * open_to.sum() / people
        t += rng.exponential(GENERATION / (infecting + len(ill)))
        if t >= DAYS:
            break
        if rng.random() < infecting / (infecting + len(ill)):
            ill.append(rng.choice(people, p=open_to / open_to.sum()))
            open_to[ill[-1]], new[int(t)] = 0, new[int(t)] + 1
        else:
            ill.pop(rng.integers(len(ill)))
    return new


def exact_width(cases: eg.Counts, low: float, high: float) -> float:
    """Of the 90% interval of log r0."""
    held = {"reporting": REPORTING, "weekday": 0, "dispersion": 1e-6, "i0": FIRST / (cases.population or 1)}
    joint = eg.joint(eg.models.SIR, cases, generation_time=GENERATION, drift=False, stochastic=True, priors=held)
    grid, fine = (np.log(low * high) / 2 + np.log(high / low) * np.linspace(-1.2, 1.2, count) for count in (9, 400))
    found = [joint.particle_log_likelihood({"r0": np.exp(each)}, 4000, seed=k) for k, each in enumerate(grid)]
    curve = np.polynomial.Polynomial.fit(grid, found, 3)(fine) + stats.norm.logpdf(fine, np.log(1.5), 0.4)
    return float(np.ptp(np.interp([0.05, 0.95], special.softmax(curve).cumsum(), fine)))


def fitted(number: int, given: argparse.Namespace) -> dict[str, object]:
    rng, counts, kind = np.random.default_rng([given.people, number]), np.zeros(1), given.kind
    while counts.sum() < 10:
        r0, prior = 1.5 * np.exp(0.4 * rng.normal()), (1, 1) if given.people <= 10_000 else (3, 9)
        share = rng.beta(*prior) if kind == "reporting" else REPORTING
        counts = rng.binomial(
            (with_superspreaders if kind == "superspreading" else gillespie)(rng, given.people, r0), share
        )
        if kind == "delay":
            days, (mean, sd) = np.repeat(np.arange(len(counts)), counts), DELAY
            days = days + rng.random(len(days)) + rng.gamma((mean / sd) ** 2, sd**2 / mean, len(days))
            counts = np.bincount(days.astype(int), minlength=len(counts))[: len(counts)]
    series = pd.Series(counts, pd.date_range("2031-01-01", periods=len(counts)))
    cases, began = eg.read_counts(series, counts="daily", population=given.people, simulated=True), time.perf_counter()
    fit = eg.fit(
        eg.models.Network(cv2=CV2) if kind == "superspreading" else eg.models.SIR,
        cases,
        generation_time=GENERATION,
        drift=None if kind == "drift" else False,
        delay=DELAY if kind == "delay" else None,
        priors={} if kind == "reporting" else {"reporting": share},
    )
    low, high = (fit.summary["parameters"]["r0"][end] for end in ("q05", "q95"))
    row = {"outbreak": number, "cases": counts.sum(), "r0": r0, "q05": low, "q95": high, "covered": low <= r0 <= high}
    row |= {
        "stochastic": fit.summary["stochastic"],
        "converged": fit.converged,
        "mcmc": fit.summary["method"] == "particle-mcmc",
    }
    row |= {"misfit": any(each["code"] == "misfit" for each in fit.warnings), "seconds": time.perf_counter() - began}
    compared = kind == "plain" and number < given.exact
    return row | {"width_ratio": np.log(high / low) / exact_width(cases, low, high) if compared else np.nan}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--people", type=int, default=100)
    parser.add_argument("--outbreaks", type=int, default=200)
    parser.add_argument("--exact", type=int, default=20)
    parser.add_argument("--kind", choices=["plain", "drift", "reporting", "delay", "superspreading"], default="plain")
    parser.add_argument("--out", type=Path, required=True)
    given = parser.parse_args()
    table = pd.read_csv(given.out) if given.out.exists() else pd.DataFrame()
    for number in range(len(table), given.outbreaks):
        table = pd.concat([table, pd.DataFrame([fitted(number, given)])])
        table.to_csv(given.out, index=False)
    print(table.loc[:, "covered":].mean().round(3).to_dict(), f"of {len(table)}")


if __name__ == "__main__":
    main()

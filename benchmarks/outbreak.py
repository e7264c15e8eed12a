"""A stochastic fit of a small outbreak, against particle MCMC: `python -m benchmarks.outbreak PYTHON`.

PYTHON has pypomp 1.1 installed. Both sides fit r0 and the share reported to simulated SIR outbreaks among 400 people,
under the same priors. pypomp is given epigrad's posterior mean and covariance, and runs with each number of particles.
"""

import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats
from scipy.special import logit

import epigrad as eg
from benchmarks.chance_coverage import FIRST, GENERATION, REPORTING, gillespie

PEOPLE, R0, OUTBREAKS, PARTICLES = 400, 2.0, 3, (30, 100, 300)
NAMES = ("r0", "reporting")
PRIORS = {"r0": "LogNormal(log(1.5), 0.4)", "reporting": "Beta(1, 1)", "weekday": 0, "dispersion": 1e-6}


def outbreak(number: int) -> np.ndarray:
    """The daily reports of one that took off."""
    rng, counts = np.random.default_rng(number), np.zeros(1)
    while counts.sum() < 30:
        counts = rng.binomial(gillespie(rng, PEOPLE, R0), REPORTING)
    return counts


def compared(number: int, python: str) -> dict[str, float]:
    """Each side's least bulk ESS a second, less compiling, and its median of r0."""
    counts = outbreak(number)
    series = pd.Series(counts, pd.date_range("2031-01-01", periods=len(counts)))
    cases = eg.read_counts(series, counts="daily", population=PEOPLE, simulated=True)
    for seed in range(2):
        priors = PRIORS | {"i0": FIRST / PEOPLE}
        fit = eg.fit(eg.models.SIR, cases, generation_time=GENERATION, drift=False, priors=priors, seed=seed)
    if not fit.converged:
        raise RuntimeError(f"The fit of outbreak {number} did not converge.")
    ours, found = fit.summary["parameters"], fit.posterior
    seconds = fit.summary["seconds"]["sampling"]
    row = {"epigrad": min(ours[name]["ess_bulk"] for name in NAMES) / seconds, "seconds": seconds}
    row["r0"] = ours["r0"]["q50"]
    free = np.stack([np.log(np.ravel(found["r0"])), logit(np.ravel(found["reporting"]))])
    given = {"counts": counts.tolist(), "mean": free.mean(axis=1).tolist(), "covariance": np.cov(free).tolist()}
    given |= {"people": PEOPLE, "first": FIRST, "generation": GENERATION, "particles": PARTICLES}
    # Only the path is passed on: epigrad's settings for JAX would slow pypomp down.
    peer = [python, str(Path(__file__).with_name("pypomp_outbreak.py")), json.dumps(given)]
    done = subprocess.run(peer, check=True, env={"PATH": "/usr/bin:/bin"}, stdout=subprocess.PIPE, text=True)
    rates = []
    for run in map(json.loads, done.stdout.splitlines()):
        draws = np.array(run["draws"])
        rates.append((min(float(array_stats.ess(each)) for each in draws) / run["seconds"], run["particles"], draws[0]))
    rate, particles, logs = max(rates, key=lambda each: each[0])
    row |= {"pypomp": rate, "particles": particles, "their r0": float(np.exp(np.median(logs)))}
    return row | {"ratio": row["epigrad"] / rate}


if __name__ == "__main__":
    print(pd.DataFrame([compared(number, sys.argv[1]) for number in range(OUTBREAKS)]).round(2).to_string())

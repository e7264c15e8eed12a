"""Simulation-based calibration: draw parameters from the prior, simulate a wave, fit it, and rank the truth.

python -m benchmarks.calibration [WAVES] [default|drift|streams]...

It saves in calibration-ranks/ as it goes, and resumes from there.
"""

import json
import sys
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

import epigrad as eg
from benchmarks.simulated import GAMMA, day_shares, infections, noisy, wave
from epigrad.writing import write_whole

MODELS = ("default", "drift", "streams")
POPULATION, DAYS = 5_000_000, 112
#: The default prior of first_count looks at the counts, which a calibration must not do.
PRIORS = {"first_count": "LogNormal(log(100), 1)"}


def simulate(rng: np.random.Generator, drift: bool) -> tuple[dict[str, float], pd.Series]:
    """Parameters from the default priors, drawn by NumPy, and the simulated counts that they give."""
    truth = {
        "r0": rng.lognormal(np.log(1.5), 0.4),
        "cv2": rng.lognormal(0, 2),
        "reporting": rng.beta(3, 9),
        "first_count": rng.lognormal(np.log(100), 1),
        "dispersion": abs(rng.normal(0, 0.5)),
    }
    truth["damping"] = (1 + 2 * truth["cv2"]) / truth["reporting"]
    week, knots = rng.normal(0, 0.3, 7), np.arange(0, DAYS + 1, 14)
    walk = np.zeros(len(knots))
    if drift:
        truth["drift_scale"] = abs(rng.normal(0, 0.2))
        walk[1:] = rng.normal(0, truth["drift_scale"], len(knots) - 1).cumsum()
    return truth, wave(truth, POPULATION, rng, DAYS, week - week.mean(), lambda t: np.exp(np.interp(t, knots, walk)))[0]


def with_streams(rng: np.random.Generator) -> tuple[dict[str, float], pd.Series, dict[str, Any]]:
    """Cases, deaths after a delay of unknown mean, and a weekly count of severe cases, which is a stock."""
    truth, cases = simulate(rng, drift=False)
    truth |= {
        "earlier_growth": rng.normal(0, 0.03),
        "fatality": rng.lognormal(np.log(0.002), 0.7),
        "death_delay_mean": rng.lognormal(np.log(18), 0.2),
        "death_dispersion": abs(rng.normal(0, 0.5)),
        "severe_scale": rng.lognormal(np.log(0.005), 0.7),
    }
    i0 = truth["first_count"] / (truth["reporting"] * POPULATION * truth["r0"] * GAMMA)
    new = POPULATION * infections(truth["r0"], truth["cv2"], i0, DAYS)
    history = np.append(new[0] * np.exp(truth["earlier_growth"] * np.arange(-240, 0)), new)
    deaths = truth["fatality"] * np.convolve(history, day_shares(truth["death_delay_mean"], 6))[240:][:DAYS]
    present = np.append(0, 1 - day_shares(10, 5).cumsum())
    severe = truth["severe_scale"] * np.convolve(history, np.convolve(day_shares(8, 3), present))[240:][:DAYS]
    in_care = pd.Series(rng.poisson(severe), cases.index)
    scale = "LogNormal(log(0.005), 0.7)"
    return (
        truth,
        cases,
        {
            "priors": PRIORS | {"earlier_growth": "Normal(0, 0.03)", "fatality": "LogNormal(log(0.002), 0.7)"},
            "deaths": eg.data.read_deaths(
                noisy(deaths, truth["death_dispersion"], rng).rename("simulated_deaths"), counts="daily"
            ),
            "death_delay": ("LogNormal(log(18), 0.2)", 6),
            "streams": {
                "severe": eg.Stream(in_care, scale=scale, delay=(8, 3), stay=(10, 5), every=7, likelihood="poisson")
            },
        },
    )


def _usable(fit: eg.Fit) -> bool:
    checks = fit.summary["checks"]
    return checks["max_r_hat"] <= 1.05 and checks["min_ess_bulk"] >= 100 and checks["divergent_share"] <= 0.01


def rank(seed: int, model: str) -> dict[str, Any]:
    """For one data set, the share of draws below each true value. A fit that stays poor is kept, and is counted."""
    rng, drift = np.random.default_rng([MODELS.index(model), seed]), model == "drift"
    truth, cases, options = with_streams(rng) if model == "streams" else (*simulate(rng, drift), {"priors": PRIORS})
    counts = eg.read_counts(cases, population=POPULATION, simulated=True, counts="daily")
    fit_wave = partial(
        eg.fit, eg.models.Network(gamma=GAMMA), counts, full=False, drift=drift, seed=seed, cores=1, **options
    )
    # A rank needs about a hundred effective draws, so the chains are short unless they then disagree.
    fit = fit_wave(warmup=120, draws=200)
    # With drift, a second fit of a wave that needs long trajectories or finer steps would take many minutes.
    slow = fit.groups["sample_stats"]["n_steps"].mean() > 40 or "Bosh3" not in fit.summary["settings"]["steps"]
    if not (_usable(fit) or (drift and slow)):
        fit = fit_wave(draws=500, retries=1)
    row = {name: float((fit.posterior[name] < value).mean()) for name, value in truth.items()}
    return row | {"usable": bool(_usable(fit)), "misfit": any(w["code"] == "misfit" for w in fit.warnings)}


def ranks(seeds: range, model: str, folder: Path | None = None) -> pd.DataFrame:
    """The ranks for each seed. In a `folder`, each is saved as it ends and is not made again."""
    rows = []
    for seed in seeds:
        file = folder and folder / f"{model}-{seed}.json"
        rows.append(json.loads(file.read_text()) if file and file.exists() else rank(seed, model))
        if file:
            write_whole(file, json.dumps(rows[-1]).encode())
        print(seed, rows[-1], file=sys.stderr, flush=True)
    return pd.DataFrame(rows)


def judge(found: pd.DataFrame, level: float = 0.05) -> pd.DataFrame:
    """Kolmogorov-Smirnov tests of uniform ranks and binomial tests of coverage, with Bonferroni's correction."""
    rows = {}
    for name, shares in found.drop(columns=["usable", "misfit"]).items():
        inside = int(shares.between(0.05, 0.95).sum())
        rows[name] = {
            "uniform_p": stats.kstest(shares, "uniform").pvalue,
            "coverage_90": inside / len(shares),
            "coverage_p": stats.binomtest(inside, len(shares), 0.9).pvalue,
        }
    table = pd.DataFrame(rows).T
    return table.assign(passed=table[["uniform_p", "coverage_p"]].min(axis=1) > level / len(table))


if __name__ == "__main__":
    for model in sys.argv[2:] or MODELS:
        found = ranks(range(int(sys.argv[1]) if sys.argv[1:] else 200), model, Path("calibration-ranks"))
        print(f"\n{model}: {len(found)} simulated waves, {found.usable.sum()} usable, {found.misfit.sum()} misfit")
        print(judge(found).round(3).to_string(), flush=True)

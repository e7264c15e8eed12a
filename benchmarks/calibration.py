"""Simulation-based calibration: draw parameters from the prior, simulate a wave, fit it, and rank the truth.

python -m benchmarks.calibration [WAVES] [default|drift]...
"""

import sys
from functools import partial

import numpy as np
import pandas as pd
from scipy import stats

import epigrad as eg
from benchmarks.simulated import wave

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


def _usable(fit: eg.Fit) -> bool:
    checks = fit.summary["checks"]
    return checks["max_r_hat"] <= 1.05 and checks["min_ess_bulk"] >= 100 and checks["divergent_share"] <= 0.01


def ranks(seeds: range, drift: bool) -> pd.DataFrame:
    """For each wave, the share of draws below each true value. Fits that stay poor are kept, and are counted."""
    rows = []
    for seed in seeds:
        truth, cases = simulate(np.random.default_rng([int(drift), seed]), drift)
        counts = eg.read_counts(cases, population=POPULATION, simulated=True)
        fit_wave = partial(eg.fit, eg.models.Network, counts, priors=PRIORS, drift=drift, seed=seed, cores=1)
        # A rank needs about a hundred effective draws, so the chains are short unless they then disagree.
        fit = fit_wave(warmup=120, draws=200)
        # With drift, a second fit of a wave that needs long trajectories or finer steps would take many minutes.
        slow = fit.groups["sample_stats"]["n_steps"].mean() > 40 or "Bosh3" not in fit.summary["settings"]["steps"]
        if not (_usable(fit) or (drift and slow)):
            fit = fit_wave(draws=500, retries=1)
        row = {name: float((fit.posterior[name] < value).mean()) for name, value in truth.items()}
        rows.append(row | {"usable": _usable(fit), "misfit": any(w["code"] == "misfit" for w in fit.warnings)})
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
    for model in sys.argv[2:] or ["default", "drift"]:
        found = ranks(range(int(sys.argv[1]) if sys.argv[1:] else 200), model == "drift")
        print(f"\n{model}: {len(found)} simulated waves, {found.usable.sum()} usable, {found.misfit.sum()} misfit")
        print(judge(found).round(3).to_string(), flush=True)

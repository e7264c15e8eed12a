"""A slider's redraw, an equilibrium over a real fit, and a lever's recovery from simulated counts.

python -m benchmarks.economics explore | equilibrium | lever FILE
"""

import sys
import time
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

import epigrad as eg
from benchmarks.saved_rows import Row, saved_rows

EFFECT, DELAY, WAVES = 0.012, 12.0, 10


def tokyo() -> eg.Fit:
    return eg.fit(eg.models.Network, eg.read_counts("mhlw", region="Tokyo").between("2021-06-21", "2021-09-05"))


def explore() -> None:
    explorer = tokyo().explore()
    for name, slider in explorer.sliders.items():
        seconds = []
        for value in np.linspace(slider.min, slider.max, 7)[1:]:
            began, slider.value = time.perf_counter(), value
            seconds.append(time.perf_counter() - began)
        print(f"{name}: median {np.median(seconds):.2f} s, at most {max(seconds):.2f} s")


def equilibrium() -> None:
    problem = eg.problems.Lockdown(tokyo().draws(50, at="2021-07-12"), weeks=26, ifr=0.002)
    began, summary = time.perf_counter(), eg.optimize(problem, equilibrium=True).summary
    print({name: round(row["objective"], 4) for name, row in summary["policies"].items()}, summary["converged"])
    print(
        f"gain from deviating {summary['equilibrium']['gain_from_deviation']:.1e}; {time.perf_counter() - began:.0f} s"
    )


def lever(seed: int) -> Row:
    """An SIR epidemic whose transmission follows mobility and a walk of its own, reported after a gamma delay."""
    rng, days = np.random.default_rng(seed), pd.date_range("2030-01-01", periods=230)
    mobility = pd.Series(np.repeat(rng.choice([0, -15, -40], 10), 23) + rng.normal(0, 1, 230), days)
    beta = 1.1 / 6 * np.exp(EFFECT * (mobility - mobility.mean()).to_numpy())
    beta, s, i, new = beta * np.exp(np.repeat(rng.normal(0, 0.02, 17).cumsum(), 14)[:230]), 1.0, 2e-4, []
    for rate in np.repeat(beta, 20):
        new.append(rate * s * i / 20)
        s, i = s - new[-1], i + new[-1] - i / 120
    lags = np.diff(stats.gamma(DELAY**2 / 16, scale=16 / DELAY).cdf(np.arange(60) - 0.5))
    mean = 0.25e7 * np.convolve(np.reshape(new, (-1, 20)).sum(axis=1), lags)[:230]
    counts = pd.Series(rng.negative_binomial(100, 100 / (100 + mean)), days)[40:]
    cases = eg.read_counts(counts, population=1e7, counts="daily", simulated=True)
    fit = eg.fit(eg.models.Network, cases, generation_time=6, covariates={"mobility": mobility})
    found = {name: fit.summary["parameters"][name] for name in ("effect_mobility", "delay_mean")}
    return {name: [each[end] for end in ("q05", "q50", "q95")] for name, each in found.items()} | {"ok": fit.converged}


if __name__ == "__main__":
    if sys.argv[1] == "lever":
        rows = saved_rows(Path(sys.argv[2]), {str(seed): partial(lever, seed) for seed in range(WAVES)})
        for name, truth in {"effect_mobility": EFFECT, "delay_mean": DELAY}.items():
            low, middle, high = np.transpose(rows[name].tolist())
            covered = np.sum((low < truth) & (truth < high))
            print(
                f"{name}: true {truth}, fitted {middle.mean():.3g} ({low.mean():.3g}–{high.mean():.3g}), in {covered}"
            )
    else:
        {"explore": explore, "equilibrium": equilibrium}[sys.argv[1]]()

"""Simulated data that each need one part of the framework, made by SciPy alone, with the fit that should recover them.

python -m benchmarks.recovery [NAME]...
"""

import sys
import time
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.integrate import solve_ivp

import epigrad as eg
from benchmarks.simulated import FIRST_DAY, GAMMA, day_shares, infections, noisy

PEOPLE = 5e6
AGES, SHARES = ("0-19", "20-64", "65+"), np.array([0.2, 0.55, 0.25])
CONTACTS = np.array([[9.0, 5.5, 0.75], [2.0, 8.0, 1.0], [0.6, 2.2, 2.5]])
#: A fit, and the true values of some of its draws.
Recovery = tuple[eg.Fit, dict[str, Any]]


def counts(mean: np.ndarray, dispersion: float, rng: np.random.Generator) -> eg.Counts:
    return eg.read_counts(noisy(mean, dispersion, rng), population=PEOPLE, simulated=True, counts="daily")


def daily(rates: Callable[[float, np.ndarray], np.ndarray], start: np.ndarray, days: int) -> np.ndarray:
    """The state as each day begins, and as the last one ends."""
    return solve_ivp(rates, (0, days), start, "DOP853", np.arange(days + 1), rtol=1e-10, atol=1e-14).y.T


def cases_by_age(r0: float, reporting: np.ndarray, rng: np.random.Generator) -> dict[str, eg.Counts]:
    force = r0 * GAMMA * CONTACTS / SHARES / np.abs(np.linalg.eigvals(CONTACTS)).max()
    seeds = 2e-5 * CONTACTS.sum(axis=1) * SHARES / (CONTACTS.sum(axis=1) @ SHARES)

    def rates(t: float, y: np.ndarray) -> np.ndarray:
        new = y[:3] * (force @ y[3:])
        return np.append(-new, new - GAMMA * y[3:])

    new = -np.diff(daily(rates, np.append(SHARES - seeds, seeds), 112)[:, :3], axis=0)
    return {age: counts(PEOPLE * reporting[k] * new[:, k], 0.1, rng) for k, age in enumerate(AGES)}


def by_age(rng: np.random.Generator) -> Recovery:
    truth = {"r0": 1.8, "reporting": np.array([0.15, 0.3, 0.5]), "dispersion": 0.1}
    model = eg.models.NetworkClasses(contacts=CONTACTS, shares=SHARES)
    cases = cases_by_age(truth["r0"], truth["reporting"], rng)
    priors = {"reporting": "Beta([3, 3, 3], 9)", "weekday": 0}
    return eg.fit(model, cases, priors=priors, full=False, generation_time=6), truth


def reporting_halves(rng: np.random.Generator) -> Recovery:
    reporting = np.where(np.arange(112) < 56, 0.4, 0.2)
    cases = counts(PEOPLE * reporting * infections(1.6, 0.0, 1e-4), 0.1, rng)
    halving = eg.processes.Changes([cases.series.index[56]])
    fit = eg.fit(eg.models.SIR, cases, varying={"reporting": halving}, full=False, generation_time=6)
    return fit, {"r0": 1.6, "reporting": 0.4, "reporting_change": np.log([0.5])}


def delay_mean(rng: np.random.Generator) -> Recovery:
    new = PEOPLE * infections(1.6, 1.0, 1e-10, 232)
    cases, deaths = counts(0.35 * new[120:], 0.1, rng), 0.01 * np.convolve(new, day_shares(21, 8))[120:232]
    delay = eg.Delay("LogNormal(log(15), 0.4)", 8)
    fit = eg.fit(
        eg.models.Network,
        cases,
        deaths=counts(deaths, 0.1, rng),
        death_delay=delay,
        priors={"reporting": 0.35},
        full=False,
        generation_time=6,
    )
    return fit, {"death_delay_mean": 21.0, "fatality": 0.01}


class SIRS(eg.Model):
    r0: float = eg.parameter(2.0, above=0, prior="LogNormal(log(2), 0.3)")
    waning: float = eg.parameter(1 / 300, above=0)
    i0: float = 1e-3

    def start(self) -> dict[str, Any]:
        return {"S": 0.5, "I": self.i0, "R": 0.5 - self.i0}

    def flows(self, t: Any, y: Any, u: Any) -> list[Any]:
        new = self.r0 * GAMMA * y.S * y.I
        return [eg.infection("S", "I", new), eg.flow("I", "R", GAMMA * y.I), eg.flow("R", "S", self.waning * y.R)]


def yearly_cycle(rng: np.random.Generator) -> Recovery:
    """Three years of weekly totals, with transmission highest in mid January."""
    since_new_year, amplitude, peak = pd.Timestamp(FIRST_DAY).day_of_year - 1, 0.15, 15

    def season(t: float) -> float:
        return amplitude * np.cos(2 * np.pi * (t + since_new_year - peak) / 365.25)

    def rates(t: float, y: np.ndarray) -> np.ndarray:
        new = 2.2 * np.exp(season(t) - season(0)) * GAMMA * y[0] * y[1]
        return np.array([(1 - y[0] - y[1]) / 300 - new, new - GAMMA * y[1], new])

    new = np.diff(daily(rates, np.array([0.5, 0.005, 0]), 156 * 7)[:, 2])
    weekly = noisy(0.1 * PEOPLE * new, 0.3, rng).resample("W").sum()
    cases = eg.read_counts(weekly, population=PEOPLE, simulated=True)
    phase = 2 * np.pi * peak / 365.25
    truth = {"r0": 2.2, "cycle_amplitude": amplitude, "cycle": amplitude * np.array([np.cos(phase), np.sin(phase)])}
    return eg.fit(SIRS, cases, varying={"transmission": eg.processes.Cycle()}, full=False), truth


class Learned(eg.Model):
    """An SIR whose rate of transmission is a network's function of prevalence."""

    network: eqx.nn.MLP
    i0: float = 1e-4

    def beta(self, prevalence: Any) -> Any:
        return 0.3 * jnp.exp(self.network(prevalence / 0.02 - 1))

    def start(self) -> dict[str, Any]:
        return {"S": 1 - self.i0, "I": self.i0, "R": 0.0}

    def flows(self, t: Any, y: Any, u: Any) -> list[Any]:
        return [eg.infection("S", "I", self.beta(y.I) * y.S * y.I), eg.flow("I", "R", GAMMA * y.I)]


def cautious_beta(prevalence: Any) -> Any:
    """The truth behind `network_force`: people grow careful as prevalence rises."""
    return 0.35 / (1 + 20 * prevalence)


def network_force(rng: np.random.Generator, **sampler: int) -> Recovery:
    def rates(t: float, y: np.ndarray) -> np.ndarray:
        new = cautious_beta(y[1]) * y[0] * y[1]
        return np.array([-new, new - GAMMA * y[1]])

    cases = counts(-0.3 * PEOPLE * np.diff(daily(rates, np.array([1 - 1e-4, 1e-4]), 112)[:, 0]), 0.15, rng)
    model = Learned(eqx.nn.MLP("scalar", "scalar", 3, 1, jnp.tanh, key=jax.random.key(0)))
    fit = eg.fit(
        model, cases, priors={"network": "Normal(0, 0.5)", "reporting": 0.3, "weekday": 0}, full=False, **sampler
    )
    levels, models = np.array([0.002, 0.01, 0.02, 0.03]), fit.draws().models
    betas = jax.vmap(lambda model: jax.vmap(model.beta)(levels))(models)
    fit.posterior["beta"] = ("chain", "draw", "level"), np.reshape(betas, (*fit.posterior["dispersion"].shape, -1))
    return fit, {"beta": cautious_beta(levels), "dispersion": 0.15}


RECOVERIES = {each.__name__: each for each in (by_age, reporting_halves, delay_mean, yearly_cycle, network_force)}

if __name__ == "__main__":
    for name in sys.argv[1:] or RECOVERIES:
        began = time.perf_counter()
        fit, truth = RECOVERIES[name](np.random.default_rng(0))
        warned = ", ".join(entry["code"] for entry in fit.warnings) or "no warnings"
        print(f"\n{name}, simulated: {time.perf_counter() - began:.0f} s, {warned}")
        for key, value in truth.items():
            ends = fit.posterior[key].quantile([0.05, 0.5, 0.95], ("chain", "draw")).values.reshape(3, -1).T
            for true, (low, median, high) in zip(np.ravel(value), ends, strict=True):
                print(f"  {key}: true {true:.3g}, fitted {median:.3g} ({low:.3g} to {high:.3g})", flush=True)

"""What a draw implies, day by day: expected counts, R_t, Factor X, and why R_t fell."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epigrad.analysis.reproduction import reproduction_at
from epigrad.core.dynamics import Dynamics
from epigrad.core.model import State
from epigrad.inference.epidemic import Values
from epigrad.inference.posterior import Posterior


def expectations(posterior: Posterior, values: Values) -> dict[str, Any]:
    """For a batch of draws: each series' mean, concentration, mean without the calendar, and each survey's share."""

    def one(values: Values) -> dict[str, Any]:
        infections = posterior.epidemic.infections(values)
        people = posterior.epidemic.population * infections
        found: dict[str, Any] = {}
        for name, reports in posterior.reports.items():
            mean, concentration = reports.distribution(values, people)
            found[name] = {
                "mean": mean,
                "concentration": jnp.broadcast_to(concentration, mean.shape),
                "smooth": reports.distribution(values, people, calendar=False)[0],
                "log_likelihood": reports.log_likelihood(values, people),
            }
        if posterior.surveys is not None:
            found["surveys"] = posterior.surveys.expected(values, infections)
        return found

    return jax.vmap(one)(values)


def replicate(expected: dict[str, np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """Counts simulated from each draw's negative binomial; NaN for a draw at which the model cannot be solved."""
    valid = np.isfinite(expected["mean"]) & (expected["mean"] >= 0) & (expected["mean"] < 1e12)
    concentration = expected["concentration"]
    rates = rng.gamma(concentration, np.where(valid, expected["mean"], 0) / concentration)
    return np.where(valid, rng.poisson(np.minimum(rates, 1e15)), np.nan)


def courses(posterior: Posterior, values: Values) -> tuple[dict[str, Any], dict[str, Any]]:
    """For a batch of draws: the daily series, and the fall in log R_t up to the peak of infections, by cause."""
    return jax.vmap(lambda values: _course(posterior, values))(values)


def _course(posterior: Posterior, values: Values) -> tuple[dict[str, Any], dict[str, Any]]:
    epidemic = posterior.epidemic
    infections, states = epidemic.run(values, epidemic.model_at(values))
    dynamics, inputs = Dynamics.of(epidemic.model_at(values)), epidemic.daily_inputs(values)
    days = jnp.arange(epidemic.length, dtype=float)

    def today(t: Any, state: State, inputs: dict[str, Any]) -> tuple[Any, Any]:
        now = dynamics.under(inputs)
        return reproduction_at(now, t, state), _factor_x(now, t, state)

    r_t, factor_x = jax.vmap(today)(days, states, inputs)
    first_r, first_factor = today(days[0], dynamics.start(), {})
    infected = getattr(dynamics.model, "i0", 0.0) + infections.cumsum() - infections
    daily = {"r_t": r_t, "factor_x": factor_x / first_factor, "infected": infected}
    if "transmission" in inputs:
        daily["transmission"] = inputs["transmission"]

    peak = jnp.argmax(infections)
    at_peak = jax.tree.map(lambda series: series[peak], (states, inputs))
    fall = {"depletion": jnp.log1p(-infected[0]) - jnp.log1p(-infected[peak])}
    if "transmission" in inputs:
        fall["drift"] = -jnp.log(inputs["transmission"][peak])
    if "delta" in dynamics.model.declarations() and "psi" in {*dynamics.model.declarations(), *dynamics.model.inputs}:
        fall["vaccination"] = jnp.log(today(days[peak], at_peak[0], {**at_peak[1], "delta": 1.0})[0] / r_t[peak])
    total = jnp.log(first_r / r_t[peak])
    fall["heterogeneity" if "cv2" in dynamics.model.declarations() else "other"] = total - sum(fall.values())
    return daily, fall | {"total": total, "peak_day": peak}


def _factor_x(dynamics: Dynamics, t: Any, state: State) -> Any:
    """New infections over S I. A model with no such states has none."""
    if not {"S", "I"} <= set(state):
        return jnp.nan
    return dynamics.rates(t, state)[1] / (state["S"].sum() * state["I"].sum())

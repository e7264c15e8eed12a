"""What draws imply, day by day: each stream's expectation, R_t, Factor X, and why R_t fell."""

from collections.abc import Mapping
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from epigrad._xla.mapping import over_rows
from epigrad.analysis.reproduction import herd_immunity_threshold, reproduction_at
from epigrad.analysis.wave import derived_wave
from epigrad.core.arrays import Array, Number
from epigrad.core.dynamics import Dynamics
from epigrad.core.jumps import Jumps
from epigrad.core.model import Model, State
from epigrad.core.roles import Roles, total
from epigrad.core.signals import Signal, find_signal, measurable
from epigrad.core.simulate import MAX_DAYS
from epigrad.core.solver import Solver
from epigrad.core.transformations.base import axes_of
from epigrad.generative.chance.density import FilteredDensity
from epigrad.generative.chance.epidemic import LUCK
from epigrad.generative.density import JointDensity
from epigrad.generative.epidemic import Paths, first_inputs
from epigrad.generative.observation import Observation, sample
from epigrad.generative.registry import own_values
from epigrad.generative.varying import TRANSMISSION
from epigrad.infer.parameter import Values
from epigrad.models import conventions

#: The most entries of the state after infection with which a fit still computes each outcome.
_MOST_ENTRIES = {"herd_immunity_threshold": 12, "final_size": 100}


class Implied(NamedTuple):
    """What each draw implies for one stream. `smooth` is the mean without the effects of weekdays and holidays."""

    mean: np.ndarray
    smooth: np.ndarray
    log_likelihood: np.ndarray
    #: The likelihood's parameters, and its inputs for each row, such as the number of trials.
    noise: dict[str, np.ndarray]
    by_row: dict[str, np.ndarray]

    def at(self, rows: np.ndarray | slice) -> "Implied":
        """Only those rows."""
        by_row = {name: value[:, rows] if value.ndim > 1 else value for name, value in self.by_row.items()}
        return Implied(self.mean[:, rows], self.smooth[:, rows], self.log_likelihood[:, rows], self.noise, by_row)

    def simulated(self, observation: Observation, rng: np.random.Generator) -> np.ndarray:
        """Observations simulated from each draw; NaN for a draw at which the model cannot be solved."""
        return sample(observation.likelihood, rng, self.mean, {**self.noise, **self.by_row})


jax.export.register_namedtuple_serialization(Implied, serialized_name="epigrad.Implied")


def implications(density: JointDensity, draws: Values) -> tuple[dict[str, Implied], Paths]:
    """For a batch of draws: what each stream should show, and the path of whatever varies."""

    def one(values: Values) -> tuple[dict[str, Implied], Paths]:
        signals, paths = density.run(values, "quick")
        expected, smooth = (density.expected(values, signals, paths, calendar=on) for on in (True, False))
        found = {}
        for name, observation in density.observations.items():
            terms, noise = observation.log_likelihood(values, expected[name]), own_values(observation.noise, values)
            found[name] = Implied(expected[name].mean, smooth[name].mean, terms, noise, expected[name].by_row)  # type: ignore[arg-type]
        return found, paths

    return over_rows(one, draws)


def one_step_ahead(density: FilteredDensity, draws: Values) -> dict[str, tuple[Array, ...]]:
    """For a batch of draws: each count's mean and variance given the earlier counts, and its log probability."""
    return {name: tuple(each) for name, each in over_rows(density.predictions, draws).items()}


def courses(density: JointDensity, draws: Values) -> tuple[Paths, Paths, Values, Values]:
    """For a batch of draws: the signals, further series, the fall in log R_t to the peak by cause, and the latest."""
    return over_rows(lambda values: _course(density, values), draws)


def _course(density: JointDensity, values: Values) -> tuple[Paths, Paths, Values, Values]:
    wanted = [Signal(), *density.epidemic.signals]
    if conventions.EVER_INFECTED in measurable(density.epidemic.model):
        wanted.append(find_signal(density.epidemic.model, conventions.EVER_INFECTED))
    epidemic = replace(density.epidemic, signals=tuple(dict.fromkeys(wanted)))
    model, inputs = epidemic.model_at(values), density.inputs(density.paths(values))
    signals, states = epidemic.run_with_states(model, inputs)
    inputs.pop(LUCK, None)
    dynamics, days, infections = Dynamics.of(model), jnp.arange(epidemic.length, dtype=float), signals[Signal().key]

    def today(t: Array, state: State, inputs: Mapping[str, Number]) -> tuple[Array, Array]:
        now = dynamics.under(inputs)
        return jnp.asarray(reproduction_at(now, t, state)), _factor_x(now, t, state)

    r_t, factor_x = jax.vmap(today)(days, states, inputs)
    at_start = first_inputs(model, density.varying)
    start = epidemic.start(dynamics)
    first_r, first_factor = today(days[0], start, at_start)
    seeded = total(start, Roles.of(dynamics).touched) if axes_of(model) else getattr(model, conventions.SEED, 0.0)
    infected = jnp.sum(seeded) + infections.cumsum() - infections
    infected /= Roles.of(dynamics).everyone(start)
    daily = {"r_t": r_t, "factor_x": factor_x / first_factor, "infected": infected}
    daily |= {name: signals[name] for name in [conventions.EVER_INFECTED] if name in signals}

    peak, last = jnp.argmax(infections), jnp.asarray(epidemic.days, int) - 1
    # A measure that turns the wave at once begins on the day after the peak, so behaviour is that day's.
    after = jnp.minimum(peak + (peak > 0), last)
    state, at_peak = jax.tree.map(itemgetter(peak), states), jax.tree.map(itemgetter(after), inputs)
    turned = today(days[after], state, at_peak)[0]
    fall: Values = {"depletion": jnp.log1p(-infected[0]) - jnp.log1p(-infected[peak])}
    if not model.has_population:
        del daily["infected"]
        fall["depletion"] = jnp.zeros(())
    elif (roles := Roles.of(dynamics)).reinfects:
        # With reinfection, infections per person may exceed 1. So depletion is measured by the share who are ill or
        # immune at the time.
        first, then = (total(each, roles.touched) / total(each, roles.people) for each in (start, state))
        fall["depletion"] = jnp.log1p(-first) - jnp.log1p(-then)
    if (jumps := Jumps.of(dynamics, start)).timed or jumps.times is not None:
        # A measure or a season may be written into the flows.
        fall["drift"] = jnp.log(today(days[0], state, at_start)[0] / turned)
    elif set(inputs) == {TRANSMISSION}:
        fall["drift"] = jnp.log(at_start.get(TRANSMISSION, 1.0) / at_peak[TRANSMISSION])
    elif set(inputs) - {conventions.VACCINATION}:
        fall["drift"] = jnp.log(today(days[after], state, at_start)[0] / turned)
    if (useless := conventions.useless_vaccine(model)) is not None:
        fall["vaccination"] = jnp.log(today(days[after], state, at_peak | useless)[0] / turned)
    whole = jnp.log(first_r / turned)
    rest = "heterogeneity" if conventions.HETEROGENEITY in model.declarations() else "other"
    state, now = jax.tree.map(lambda series: series[last], (states, inputs))
    latest = {"r_t": r_t[last], "growth_rate": _growth_rate(dynamics.under(now), days[last], state)}
    return signals, daily, fall | {rest: whole - sum(fall.values()), "total": whole, "peak_day": peak}, latest


def _growth_rate(dynamics: Dynamics, t: Array, state: State) -> Array:
    """Of the logarithm of new infections, a day, under that day's behaviour. NaN if there are none."""
    change, new = dynamics.rates(t, state)
    if dynamics.model.discrete:
        return jnp.log(dynamics.rates(t, jax.tree.map(jnp.add, state, change))[1] / new)
    return jax.jvp(lambda state: dynamics.rates(t, state)[1], (state,), (change,))[1] / jnp.where(new > 0, new, jnp.nan)


def _factor_x(dynamics: Dynamics, t: Array, state: State) -> Array:
    """New infections over S I. A model with no such states has none."""
    if not {"S", "I"} <= set(state):
        return jnp.full((), jnp.nan)
    return dynamics.rates(t, state)[1] / (jnp.sum(state["S"]) * jnp.sum(state["I"]))


def cheap_outcomes(model: Model) -> tuple[str, ...]:
    """Those of a wave's outcomes that take a fit no more than seconds. The threshold solves a matrix at each step."""
    start = jax.eval_shape(lambda: Dynamics.of(model).start())
    infected = sum(start[name].size for name in Roles.of(Dynamics.of(model)).touched)
    return tuple(name for name, most in _MOST_ENTRIES.items() if infected <= most)


def waves(density: JointDensity, draws: Values) -> Values:
    """The `cheap_outcomes` of a model that has no closed form for them."""
    solver = Solver(rtol=1e-6, max_steps=4096, adjoint=diffrax.ForwardMode())

    def final_size(dynamics: Dynamics) -> Array:
        wave, _, ok = derived_wave(dynamics, solver)
        return jnp.where(ok, wave["final_size"], jnp.nan)

    def one(values: Values) -> Values:
        model = density.epidemic.model_at(values)
        dynamics = Dynamics.of(model)
        # Showing by simulation that an endemic disease never ends would take years of waves, whereas the flows show it
        # at once.
        size = jax.lax.cond(_always_renewed(dynamics), lambda: jnp.full((), jnp.nan), lambda: final_size(dynamics))
        size = density.final_size(values, size)
        if "herd_immunity_threshold" not in cheap_outcomes(density.epidemic.model):
            return {"final_size": size}
        return {"herd_immunity_threshold": jnp.asarray(herd_immunity_threshold(model, solver)), "final_size": size}

    return jax.lax.map(one, draws)


def _always_renewed(dynamics: Dynamics) -> Array:
    """Whether births or the loss of immunity refill the susceptible, both at the start and in the far future."""
    roles, everywhere = Roles.of(dynamics), jax.tree.map(lambda state: jnp.full_like(state, 0.1), dynamics.start())
    first, last = (roles.renewal(dynamics.flows(jnp.asarray(t, float), everywhere)) for t in (0, MAX_DAYS))
    return jnp.minimum(first, last) > 0

"""A problem together with the epidemic that it is solved for: one model, or a batch of posterior draws."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from epigrad.control.form import Form, Ruled
from epigrad.control.problem import Horizon, Problem
from epigrad.control.shares import Bounds, Controls, Shares, shares_of, within
from epigrad.core.arrays import Array, Indices, Number, Scalar
from epigrad.core.draws import Draws, Reports
from epigrad.core.dynamics import Dynamics, incidence, named_rates
from epigrad.core.flows import Flow
from epigrad.core.model import Model, Names, State
from epigrad.core.module import as_arrays, as_float, with_values
from epigrad.core.signals import Signal
from epigrad.core.simulate import MAX_DAYS
from epigrad.errors import InputError

T = TypeVar("T")

#: Marks a path that takes the place of a control.
_IN_FORCE = "in force: "
_LARGE = 300

# What differs from draw to draw: the model, its state, the fitted transmission, parameters of the problem, the inputs
# that change in time, and how streams are reported.
_Drawn = tuple[Model, State | None, Array | None, dict[str, Array], dict[str, Array], dict[str, Reports]]


class Past(NamedTuple):
    """The first `steps` of these `controls` have been applied, so they cannot be changed and no limit judges them."""

    steps: Scalar
    controls: Controls


class Instance(eqx.Module):
    """`problem.model` starts from `state`, or from its own start. If `batched`, draws lie on the first axis."""

    problem: Problem
    state: State | None = None
    transmission: Array | None = None
    batched: bool = eqx.field(static=True, default=False)
    #: In a batch, the parameters of the problem that take the place of its own in each draw.
    measured: dict[str, Array] = eqx.field(default_factory=dict)
    #: Inputs that change by themselves, with a row for each day: the fit's, and the problem's own.
    paths: dict[str, Array] = eqx.field(default_factory=dict)
    #: The streams that a rule may look at, and further signals to record.
    reports: dict[str, Reports] = eqx.field(default_factory=dict)
    recorded: tuple[Signal, ...] = eqx.field(static=True, default=())
    #: The form that the policy must take, unless it is a free schedule.
    form: Form | None = None
    past: Past | None = None
    #: For a run by chance, the population and the leaps a day.
    chance: Array | None = None
    #: If the horizon is `padded`, the number of its steps that count. Nothing moves or costs in the others.
    steps: Array | None = None

    @classmethod
    def of(cls, problem: Problem, source: Model | Draws, streams: Iterable[str] = ()) -> "Instance":
        """Pose `problem` on `source`. A batch of one draw is held as a single model.

        `streams` are those of the fit that rules look at.
        """
        if isinstance(source, Model):
            return cls(as_arrays(with_values(problem, {"model": as_arrays(source)})))
        states, transmission = jax.tree.map(as_float, (source.states, source.transmission))
        measured = jax.tree.map(as_float, {**problem._measured(source), **source._economic})
        shared = {name: draws for name, draws in source._economic.items() if name in source.models.declarations()}
        posed = as_arrays(with_values(problem, {"model": with_values(source.models, shared)}))
        batch = cls(posed, states, transmission, True, measured)
        horizon = batch[0].problem.horizon()
        # Any other horizon is in another unit than the fit, or is about to be refused.
        in_days = isinstance(horizon, Horizon) and horizon.unit == "day" and isinstance(horizon.steps, int | np.integer)
        if in_days and horizon.steps > 0 and 0 < horizon.length <= MAX_DAYS:
            if streams and not float(horizon.every).is_integer():
                raise InputError("A stream is reported by the day, so a trigger on one needs steps of whole days.")
            days, every, origin = math.ceil(horizon.length), round(horizon.every), source._origin
            reports = {
                name: origin.reports(source._numbers, name, every, horizon.steps)
                for name in streams
                if origin is not None
            }
            paths: dict[str, Array] = {
                name: path for name, path in source._paths(days).items() if name not in posed.declarations()
            }
            paths |= jax.tree.map(as_float, dict(problem._daily(source, days)))
            batch = replace(batch, paths=paths, reports=reports)
        return batch if len(source) > 1 else batch[0]

    def recording(self, draws: Draws) -> "Instance":
        """The same, set to record the signals that the streams of the draws' fit count."""
        if draws._origin is None or self[0].problem.horizon().unit != "day":
            return self
        return replace(self, recorded=draws._origin.measured())

    def as_fitted(self, draws: Draws) -> "Instance":
        """The same, but each control that was in force in the fit follows it day by day, whatever the policy."""
        if draws._origin is None or self[0].problem.horizon().unit != "day":
            return self
        days = math.ceil(self[0].problem.horizon().length)
        bounds, paths = self.bounds(), self[0].problem._in_force(draws, days)
        own = {_IN_FORCE + name: path for name, path in paths.items() if np.any(path != np.max(bounds[name][2]))}
        own = own if self.batched else {name: path[0] for name, path in own.items()}
        return replace(self, paths=self.paths | own) if own else self

    def padded(self) -> "Instance":
        """A schedule for one model, on the longer horizon that its problem offers. Any other is left as it is."""
        others = self.form, self.past, self.chance
        if self.batched or self.paths or self.recorded or any(each is not None for each in others):
            return self
        longer, steps = self.problem._padded(), np.asarray(self.problem.horizon().steps, float)
        return self if longer is None else replace(self, problem=longer, steps=steps)

    def __len__(self) -> int:
        return len(self.transmission) if self.batched and self.transmission is not None else 1

    def __getitem__(self, index: int) -> "Instance":
        if not self.batched:
            return self
        return self._single(jax.tree.map(lambda leaf: leaf[index], self._drawn()))

    def rows(self, draws: Indices) -> "Instance":
        """A batch of these draws. A single model is repeated."""
        drawn = self._drawn() if self.batched else jax.tree.map(lambda leaf: np.asarray(leaf)[None], self._drawn())
        model, state, transmission, measured, paths, reports = jax.tree.map(lambda leaf: np.asarray(leaf)[draws], drawn)
        own = {"state": state, "transmission": transmission, "measured": measured, "paths": paths, "reports": reports}
        return replace(self, problem=with_values(self.problem, {"model": model}), batched=True, **own)

    def each(self, function: Callable[..., T], *batches: PyTree) -> T:
        """`function(instance, *rows)` for every draw, stacked on a first axis."""
        if self.batched:
            return jax.vmap(lambda drawn, *rows: function(self._single(drawn), *rows))(self._drawn(), *batches)
        return jax.tree.map(lambda leaf: leaf[None], function(self, *jax.tree.map(lambda leaf: leaf[0], batches)))

    def dynamics(self) -> Dynamics:
        """The model, with no control set yet and no path."""
        return Dynamics.of(self.problem.model, {} if self.transmission is None else {"transmission": self.transmission})

    def inputs_at(self, t: Scalar) -> dict[str, Array]:
        """Read the paths on the day of time `t`. Past their end, the last day holds."""
        return {name: jnp.asarray(path).at[day_of(t)].get(mode="clip") for name, path in self.paths.items()}

    def mean_inputs(self, t: Scalar, length: Scalar, days: int) -> dict[str, Array]:
        """Average the paths from `t` to `t + length`, an interval that touches at most `days` days."""
        if days == 1 or not self.paths:
            return self.inputs_at(t)
        rows = day_of(t) + jnp.arange(days)
        # An empty interval still reads its own day.
        overlap = jnp.diff(jnp.clip(jnp.append(rows, rows[-1] + 1) - t, 0, length)) + 1e-12 * (rows == rows[0])
        return {
            name: ((overlap / overlap.sum()) * jnp.asarray(path).at[rows].get(mode="clip").T).sum(axis=-1).T
            for name, path in self.paths.items()
        }

    @property
    def signals(self) -> tuple[Signal, ...]:
        """Those that a run must add up."""
        return tuple(dict.fromkeys([*self.recorded, *(each.signal for each in self.reports.values())]))

    def start(self) -> State:
        """The model's states and the problem's stocks at time 0."""
        state = {**self.problem.stocks(), **(self.state or self.dynamics().start())}
        return {name: jnp.asarray(value, dtype=jnp.float64) for name, value in state.items()}

    @property
    def is_large(self) -> bool:
        return is_large(self[0].state or jax.eval_shape(self[0].start))

    def bounds(self) -> Bounds:
        """Each control's lowest, highest and idle values, in one shape."""
        bounds: Bounds = {}
        for name, control in self[0].problem.controls().items():
            low, high = map(_floats, (control.low, control.high))
            idle = jnp.clip(0.0, low, high) if control.idle is None else _floats(control.idle)
            low, high, idle = jnp.broadcast_arrays(low, high, idle)
            bounds[name] = (low, high, idle)
        return bounds

    def policy(self, shares: Shares) -> Controls | Ruled:
        """The policy at `shares` of the ranges of its numbers."""
        if self.form is not None:
            return self.form.policy(shares, self.bounds(), self[0].problem.horizon().steps)
        controls = within(self.bounds(), shares)
        if self.past is None:
            return controls
        applied = jnp.arange(len(shares)) < self.past.steps
        return {name: jnp.where(applied, self.past.controls[name].T, free.T).T for name, free in controls.items()}

    def shares(self, controls: Controls) -> Shares:
        """For a schedule, the inverse of `policy`."""
        return shares_of(self.bounds(), controls)

    def _drawn(self) -> _Drawn:
        return self.problem.model, self.state, self.transmission, self.measured, self.paths, self.reports

    def _single(self, drawn: _Drawn) -> "Instance":
        model, state, transmission, measured, paths, reports = drawn
        problem = with_values(self.problem, {"model": model, **measured})
        shared = self.recorded, self.form, self.past, self.chance, self.steps
        return Instance(problem, state, transmission, False, {}, paths, reports, *shared)


def is_large(state: State, draws: int = 1) -> bool:
    """Whether a model has so many strata that its search and its records must be sparing."""
    return sum(np.size(each) for each in state.values()) > _LARGE * draws


def day_of(t: Scalar) -> Array:
    """Find the day in which a time lies, allowing for rounding at midnight."""
    return jnp.floor(t + 1e-9).astype(int)


def moment(
    problem: Problem,
    dynamics: Dynamics,
    t: Scalar,
    state: State,
    inputs: Mapping[str, Number],
    flows: list[Flow] | None = None,
) -> tuple[Problem, Names, Names, list[Flow]]:
    """The problem at time `t`, the `y` and `u` that its methods take, and the model's flows unless they are given."""
    model, _, u = _steered(dynamics, _in_force(dynamics, inputs)).at(t, state)
    flows = flows or acted_on(problem, dynamics, inputs).flows(t, state)
    rates = {"incidence": incidence(flows), "removals": removals(model, state, flows)}
    infections = [(flow.source, flow.rate) for flow in flows if flow.transmits and flow.people]
    y = Names("state", {**rates, "_infections": infections, "_named": named_rates(flows), **state})
    return with_values(problem, {"model": model}), y, u, flows


def acted_on(problem: Problem, dynamics: Dynamics, inputs: Mapping[str, Number]) -> Dynamics:
    """The model under the problem's inputs."""
    return _steered(dynamics, problem._acting(_in_force(dynamics, inputs)))


def _in_force(dynamics: Dynamics, inputs: Mapping[str, Number]) -> dict[str, Any]:
    return {name: dynamics.inputs.get(_IN_FORCE + name, value) for name, value in inputs.items()}


def _steered(dynamics: Dynamics, inputs: Mapping[str, Number]) -> Dynamics:
    """A policy's `transmission` multiplies the fitted one."""
    fitted = dynamics.inputs.get("transmission")
    if fitted is not None and not callable(fitted) and "transmission" in inputs:
        inputs = {**inputs, "transmission": inputs["transmission"] * fitted}
    return dynamics.under(inputs)


def removals(model: Model, state: State, flows: list[Flow]) -> Number:
    """The flow of people out of the infectious states, by class if the model has classes."""
    infectious = infectious_states(model, state)
    rates = [flow.rate for flow in flows if flow.source in infectious and flow.target not in infectious]
    if len({jnp.shape(rate) for rate in rates}) > 1:
        rates = [jnp.sum(rate) for rate in rates]
    return sum(rates[1:], rates[0]) if rates else 0.0


def infectious_states(model: Model, state: State) -> set[str]:
    """The states that the model's prevalence rises with, or none if it has no prevalence."""
    if type(model).prevalence is Model.prevalence:
        return {"I"} & set(state)
    with jax.ensure_compile_time_eval():
        # Neutral stand-ins for values that may be traced: only the signs matter.
        neutral, ones = jax.tree.map(lambda leaf: jnp.full(jnp.shape(leaf), 0.5), (model, state))
        try:
            slopes = jax.grad(lambda y: neutral.prevalence(Names("state", y)))(ones)
        except InputError:
            return set()
        return {name for name, slope in slopes.items() if jnp.any(slope > 0)}


def _floats(value: Number) -> Array:
    return jnp.asarray(value, dtype=jnp.float64)

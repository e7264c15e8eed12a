"""A scenario is a problem with the epidemic that it faces: one model, or a batch of a posterior's draws."""

from collections.abc import Callable, Mapping
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from epigrad.control.problem import Problem
from epigrad.core.arrays import Array, Indices, Number, Scalar
from epigrad.core.draws import Draws
from epigrad.core.dynamics import Dynamics, incidence
from epigrad.core.flows import Flow
from epigrad.core.model import Model, Names, State
from epigrad.core.module import as_arrays, as_float, with_values
from epigrad.errors import InputError

T = TypeVar("T")

#: Each control's values, with a row for each step.
Policy = dict[str, Array]
#: A policy as shares of the controls' ranges, with a column for each control and class.
Shares: TypeAlias = Float[Array, "steps controls"]
# What differs from draw to draw: the model, its state, the fitted transmission, and parameters of the problem.
_Drawn = tuple[Model, State | None, Array | None, dict[str, Array]]


class Scenario(eqx.Module):
    """`problem.model` starts from `state`, or from its own start. If `batched`, draws lie on the first axis."""

    problem: Problem
    state: State | None = None
    transmission: Array | None = None
    batched: bool = eqx.field(static=True, default=False)
    #: In a batch, the parameters of the problem that take the place of its own in each draw.
    measured: dict[str, Array] = eqx.field(default_factory=dict)

    @classmethod
    def of(cls, problem: Problem, source: Model | Draws) -> "Scenario":
        """`problem` facing `source`. A batch of one draw is held as a single model."""
        if isinstance(source, Model):
            return cls(as_arrays(with_values(problem, {"model": as_arrays(source)})))
        states, transmission = jax.tree.map(as_float, (source.states, source.transmission))
        measured = {name: as_float(draws) for name, draws in problem._measured(source).items()}
        batch = cls(as_arrays(with_values(problem, {"model": source.models})), states, transmission, True, measured)
        return batch if len(source) > 1 else batch[0]

    def __len__(self) -> int:
        return len(self.transmission) if self.batched and self.transmission is not None else 1

    def __getitem__(self, index: int) -> "Scenario":
        if not self.batched:
            return self
        return self._single(jax.tree.map(lambda leaf: leaf[index], self._drawn()))

    def rows(self, draws: Indices) -> "Scenario":
        """A batch of these draws. A single model is repeated."""
        drawn = self._drawn() if self.batched else jax.tree.map(lambda leaf: np.asarray(leaf)[None], self._drawn())
        model, state, transmission, measured = jax.tree.map(lambda leaf: np.asarray(leaf)[draws], drawn)
        return Scenario(with_values(self.problem, {"model": model}), state, transmission, True, measured)

    def each(self, function: Callable[..., T], *batches: PyTree) -> T:
        """`function(scenario, *rows)` for every draw, stacked on a first axis."""
        if self.batched:
            return jax.vmap(lambda drawn, *rows: function(self._single(drawn), *rows))(self._drawn(), *batches)
        return jax.tree.map(lambda leaf: leaf[None], function(self, *jax.tree.map(lambda leaf: leaf[0], batches)))

    def dynamics(self) -> Dynamics:
        """The model, with no control set yet."""
        return Dynamics.of(self.problem.model, {} if self.transmission is None else {"transmission": self.transmission})

    def start(self) -> State:
        """The model's states and the problem's stocks at time 0."""
        state = {**self.problem.stocks(), **(self.state or self.dynamics().start())}
        return {name: jnp.asarray(value, dtype=jnp.float64) for name, value in state.items()}

    def bounds(self) -> dict[str, tuple[Array, Array, Array]]:
        """Each control's lowest, highest and idle values, in one shape."""
        bounds: dict[str, tuple[Array, Array, Array]] = {}
        for name, control in self[0].problem.controls().items():
            low, high = map(_floats, (control.low, control.high))
            idle = jnp.clip(0.0, low, high) if control.idle is None else _floats(control.idle)
            low, high, idle = jnp.broadcast_arrays(low, high, idle)
            bounds[name] = (low, high, idle)
        return bounds

    def policy(self, shares: Shares) -> Policy:
        """The controls at `shares` of their ranges. `shares` has a row a step, and a column a control and class."""
        policy: Policy = {}
        first = 0
        for name, (low, high, _) in self.bounds().items():
            share = shares[:, first : first + low.size].reshape(-1, *low.shape)
            # Only a control that rests on a bound follows it, so a bound that does not bind has a derivative of 0.
            resting = jnp.minimum(share, 1 - share) < 1e-3
            low_now, high_now = (jnp.where(resting, side, jax.lax.stop_gradient(side)) for side in (low, high))
            policy[name] = low_now + (high_now - low_now) * share
            first += low.size
        return policy

    def shares(self, policy: Policy) -> Shares:
        """The inverse of `policy`."""
        columns = []
        for name, (low, high, _) in self.bounds().items():
            share = (policy[name] - np.asarray(low)) / np.where(high > low, high - low, 1)
            columns.append(share.reshape(len(share), -1))
        return np.concatenate(columns, axis=1).clip(0, 1)

    def _drawn(self) -> _Drawn:
        return self.problem.model, self.state, self.transmission, self.measured

    def _single(self, drawn: _Drawn) -> "Scenario":
        return Scenario(with_values(self.problem, {"model": drawn[0], **drawn[3]}), drawn[1], drawn[2])


def moment(
    problem: Problem, dynamics: Dynamics, t: Scalar, state: State, inputs: Mapping[str, Number]
) -> tuple[Problem, Names, Names, list[Flow]]:
    """The problem at time `t`, the `y` and `u` that its methods take, and the model's flows."""
    fitted = dynamics.inputs.get("transmission")
    if fitted is not None and not callable(fitted) and "transmission" in inputs:
        inputs = {**inputs, "transmission": inputs["transmission"] * fitted}
    dynamics = dynamics.under(inputs)
    model, _, u = dynamics.at(t, state)
    flows = dynamics.flows(t, state)
    y = Names("state", {"incidence": incidence(flows), "removals": removals(model, state, flows), **state})
    return with_values(problem, {"model": model}), y, u, flows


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

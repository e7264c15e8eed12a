"""From a model's flows to the right-hand side of its differential equation."""

from collections.abc import Mapping
from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp

from epigrad.core.arrays import Array, Input, Number, Scalar
from epigrad.core.flows import Flow
from epigrad.core.inputs import Steps
from epigrad.core.model import Model, Names, State
from epigrad.core.module import path_as_parameter, values_of, with_values
from epigrad.errors import InputError, unknown_name

NOT_TRACEABLE = (jax.errors.ConcretizationTypeError, jax.errors.TracerArrayConversionError)
_INPUT = "input (a model declares its own in `inputs`)"
#: The input that holds the model's own time at time 0, where a run goes on from a day of a fit.
ELAPSED = "_elapsed"


class Dynamics(eqx.Module):
    """A model under given inputs. Nothing is checked here that would need concrete values."""

    model: Model
    inputs: dict[str, Input]
    constants: dict[str, Number]

    @classmethod
    def of(cls, model: Model, inputs: Mapping[str, Input] | None = None) -> "Dynamics":
        """Compute the model's constants, once."""
        return cls(model, dict(inputs or {}), model.constants())

    def under(self, inputs: Mapping[str, Input]) -> "Dynamics":
        """The same, with some inputs added or replaced."""
        return Dynamics(self.model, {**self.inputs, **inputs}, self.constants)

    def start(self) -> State:
        """The model's starting state, as arrays."""
        state = self.model.start()
        if not isinstance(state, Mapping) or not state:
            raise InputError(f"{type(self.model).__name__}.start must return a dict from each state to its value.")
        return {name: jnp.asarray(value, dtype=jnp.float64) for name, value in state.items()}

    def at(self, t: Scalar, state: State) -> tuple[Model, Names, Names]:
        """The model with the parameters of time `t`, and the `y` and `u` that its methods take."""
        now = {name: path(t) if callable(path) else path for name, path in self.inputs.items()}
        parameters = {name: now[name] for name in self.model.declarations() if name in now}
        u = {"transmission": 1.0, **self.model.inputs, **self.constants, **now}
        return with_values(self.model, parameters), Names("state", state), Names(_INPUT, u)

    def clock(self, t: Scalar) -> Scalar:
        """The model's own time."""
        elapsed = self.inputs.get(ELAPSED)
        return t if elapsed is None else t + (elapsed(t) if callable(elapsed) else elapsed)

    def flows(self, t: Scalar, state: State) -> list[Flow]:
        """The model's flows, with `transmission` applied."""
        model, y, u = self.at(t, state)
        try:
            flows = model.flows(self.clock(t), y, u)
        except NOT_TRACEABLE as error:
            raise InputError(
                f"{type(model).__name__}.flows uses the time, a state or a parameter where Python needs a plain "
                "number. Write jnp.where for `if`, and jax.numpy for math or numpy."
            ) from error
        except TypeError as error:
            if paths := [name for name, value in values_of(model).items() if isinstance(value, Steps)]:
                raise path_as_parameter(paths[0]) from error
            raise
        if not isinstance(flows, list | tuple) or not all(isinstance(flow, Flow) for flow in flows):
            raise InputError(f"{type(model).__name__}.flows must return a list of flow, infection and change.")
        if "transmission" not in self.inputs:
            return list(flows)
        return [replace(flow, rate=flow.rate * u.transmission) if flow.transmits else flow for flow in flows]

    def rates(self, t: Scalar, state: State) -> tuple[State, Array]:
        """Each state's rate of change, and the rate of new infections."""
        flows = self.flows(t, state)
        return net_rates(flows, state), incidence(flows)


def net_rates(flows: list[Flow], state: State) -> State:
    """What `flows` add to each state, less what they take."""
    terms: dict[str, list[Array]] = {name: [] for name in state}
    for flow in flows:
        for name, sign in ((flow.source, -1), (flow.target, 1)):
            if name is None:
                continue
            if name not in state:
                raise unknown_name("state in a flow (each must be in `start`)", name, state)
            rate = _shaped_like(flow, name, state[name])
            terms[name].append(_arriving(flow, rate) if sign > 0 else -rate)
    return {name: sum(parts[1:], parts[0]) if parts else jnp.zeros_like(state[name]) for name, parts in terms.items()}


def incidence(flows: list[Flow]) -> Array:
    """The sum of the infection flows."""
    rates = [jnp.sum(flow.rate) for flow in flows if flow.transmits and flow.people]
    return sum(rates[1:], rates[0]) if rates else jnp.zeros(())


def named_rates(flows: list[Flow]) -> dict[str, Number]:
    """The rate of each named flow, by class if it has classes."""
    rates: dict[str, Number] = {}
    for flow in flows:
        if flow.name is not None:
            rates[flow.name] = rates.get(flow.name, 0.0) + jnp.asarray(flow.rate, dtype=float)
    return rates


def _arriving(flow: Flow, rate: Array) -> Array:
    if flow.into is None:
        return rate
    axis, goals = flow.into
    leaving = jnp.moveaxis(rate, axis, 0)
    # Slices fuse into the loop around them, as a scatter does not.
    sources = [[leaving[k] for k, goal in enumerate(goals) if goal == place != k] for place in range(len(goals))]
    return jnp.stack([sum(each, jnp.zeros_like(leaving[0])) for each in sources], axis)


def _shaped_like(flow: Flow, name: str, value: Number) -> Array:
    rate = jnp.asarray(flow.rate, dtype=jnp.float64)
    if rate.shape == jnp.shape(value):
        return rate
    if (further := rate.ndim - jnp.ndim(value)) > 0 and rate.shape[further:] == jnp.shape(value):
        return rate.sum(axis=tuple(range(further)))
    raise InputError(
        f"The flow from {flow.source} to {flow.target} has shape {rate.shape}, but {name} has shape "
        f"{jnp.shape(value)}. Give one rate for each class."
    )

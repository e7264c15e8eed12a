"""What can be measured in a model: its infections, a named flow, a state, or one of its series."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Array, Scalar
from epigrad.core.dynamics import Dynamics, incidence, named_rates
from epigrad.core.flows import Flow
from epigrad.core.model import Model, State
from epigrad.core.transformations.base import aligned, axes_of, plain_class
from epigrad.core.transformations.labels import matched
from epigrad.errors import InputError, unknown_name

INFECTIONS = "infections"


@jax.tree_util.register_static
@dataclass(frozen=True)
class Signal:
    """A flow is integrated over each day, and a stock is read as the day begins. Both are shares of the population.

    With a number of `classes` it keeps them apart; otherwise they are added up.
    """

    name: str = INFECTIONS
    is_flow: bool = True
    classes: int | None = None
    #: The strata on the model's last axis, which are kept apart too.
    strata: int | None = None
    #: The axes that the classes are made of, counted from the end.
    axes: tuple[int, ...] = (-1,)
    #: What each entry of a flow counts for, flattened, and the shape in which these multiply it.
    weights: tuple[float, ...] = ()
    weights_shape: tuple[int, ...] = ()

    @property
    def key(self) -> str:
        """Its name among the signals of a run."""
        if self.weights:
            return f"{self.name}_weighted"
        places = "" if self.axes == (-1,) else "".join(f"_{-place}" for place in self.axes)
        return self.name if self.classes is None else f"{self.name}_by_class{places}"

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(size for size in (self.classes, self.strata) if size is not None)

    def rate(self, flows: list[Flow]) -> Array:
        """A flow's rate."""
        if self == Signal():
            return incidence(flows)
        rate = _flow_rates(flows)[self.name]
        return self._summed(rate * self.weight if self.weights else rate)

    @property
    def weight(self) -> np.ndarray:
        """The `weights` in their shape, or 1."""
        return np.reshape(self.weights or 1.0, self.weights_shape + (1,) * (self.strata is not None))

    def weighted(self, weights: np.ndarray | list[float] | None) -> "Signal":
        if weights is None:
            return self
        return replace(self, weights=tuple(np.ravel(weights).tolist()), weights_shape=np.shape(weights))

    def now(self, dynamics: Dynamics, t: Scalar, state: State) -> Array:
        """A flow's rate, or a stock's level."""
        if self.is_flow:
            return self.rate(dynamics.flows(t, state))
        return self._summed(state[self.name] if self.name in state else _series(dynamics, t, state)[self.name])

    def by_class(self, model: Model, labels: list[str]) -> "Signal":
        """The same signal with its classes apart, which must be as many as the `labels` of the counts."""
        shape = measurable(model)[self.name][1]
        if len(shape) >= len(axes_of(model)) > 0:
            return replace(self, classes=len(labels), axes=matched(model, tuple(labels))[1])
        if shape != (len(labels),):
            has = f"{shape[0]} classes" if len(shape) == 1 else "no classes"
            raise InputError(
                f"The counts come in {len(labels)} classes ({', '.join(labels[:20])}), but {self.name} has {has} in "
                f"{type(model).__name__}. Use a model with the same classes, such as network-classes with its shares."
            )
        return replace(self, classes=len(labels))

    def class_of(self, shape: tuple[int, ...]) -> np.ndarray:
        """For each entry of a flow, the class in which it counts."""
        if self.classes is None:
            return np.zeros(shape, int).ravel()
        places = np.indices(shape)[list(self.axes)].reshape(len(self.axes), -1)
        return np.asarray(np.ravel_multi_index(tuple(places), [shape[axis] for axis in self.axes]))

    def _summed(self, value: Array) -> Array:
        pooled = self.strata is not None
        kept = [axis - pooled for axis in self.axes] * (self.classes is not None) + [-1] * pooled
        return jnp.sum(value, axis=tuple(axis for axis in range(-jnp.ndim(value), 0) if axis not in kept)).reshape(
            self.shape
        )


def find_signal(model: Model, name: str) -> Signal:
    """The signal of that name, added up over classes."""
    if name == INFECTIONS:
        return Signal()
    known = measurable(model)
    if name not in known:
        raise unknown_name(f"signal of {type(model).__name__}", name, known)
    return Signal(name, known[name][0])


def relative_fatality(model: Model) -> np.ndarray | None:
    """Each class's `ifr` over the mean of all people, if they differ."""
    if "ifr" not in plain_class(type(model)).declarations():
        return None
    ifr, people = np.asarray(aligned(model, "ifr")), model.start().get("S")
    if people is None or not np.ptp(ifr) > 0:
        return None
    return ifr * np.sum(people) / np.sum(ifr * people)


def measurable(model: Model) -> dict[str, tuple[bool, tuple[int, ...]]]:
    """For each signal of a model, whether it is a flow, and its shape."""

    def everything() -> tuple[State, State]:
        dynamics, t = Dynamics.of(model), jnp.zeros(())
        state = dynamics.start()
        return _series(dynamics, t, state) | state, _flow_rates(dynamics.flows(t, state))

    stocks, flows = jax.eval_shape(everything)
    return {name: (name in flows, value.shape) for name, value in (stocks | flows).items()}


def _flow_rates(flows: list[Flow]) -> State:
    return named_rates(
        [flow for flow in flows if flow.name != INFECTIONS]
        + [replace(flow, name=INFECTIONS) for flow in flows if flow.transmits and flow.people]
    )


def _series(dynamics: Dynamics, t: Scalar, state: State) -> State:
    model, y, u = dynamics.at(t, state)
    known = "I" in y or type(model).prevalence is not Model.prevalence
    found = ({"prevalence": model.prevalence(y)} if known else {}) | model.series(dynamics.clock(t), y, u)
    return {name: jnp.asarray(value, float) for name, value in found.items()}

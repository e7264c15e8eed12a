"""The Markov jump process of a model: each entry of a flow is a kind of event, at the rate population × its share."""

from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from epigrad.core.arrays import Array, Matrix, Scalar, Vector
from epigrad.core.chance.variates import uniform
from epigrad.core.dynamics import Dynamics, net_rates
from epigrad.core.flows import Flow
from epigrad.core.model import State
from epigrad.core.roles import Roles
from epigrad.core.signals import INFECTIONS, Signal
from epigrad.errors import InputError

#: The source of a birth, and the target of a death.
_OUTSIDE = -1


class Kind(NamedTuple):
    """A flow of people, without its rate."""

    source: str | None
    target: str | None
    shape: tuple[int, ...]
    names: tuple[str, ...]
    noisy: bool
    into: tuple[int, tuple[int, ...]] | None


class Rates(NamedTuple):
    """The events in a unit of time; each flow's environmental noise; and the change in states that are not people."""

    events: Vector
    noise: Vector
    drift: Vector


@dataclass(frozen=True)
class Layout:
    """Where the states lie in one vector, and which entries each kind of event moves."""

    shapes: tuple[tuple[str, tuple[int, ...]], ...]
    kinds: tuple[Kind, ...]
    other: tuple[str, ...]

    @classmethod
    def of(cls, dynamics: Dynamics) -> Self:
        """Trace the flows once. A `change` that cannot be an event's effect, or go on between events, is refused."""
        shapes, kinds, roles = list[tuple[str, tuple[int, ...]]](), [], Roles.of(dynamics)

        def trace() -> None:
            state = dynamics.start()
            shapes.extend((name, state[name].shape) for name in sorted(state))
            for flow in dynamics.flows(jnp.zeros(()), state):
                if flow.people:
                    names = (*[INFECTIONS] * flow.transmits, *filter(None, [flow.name]))
                    kinds.append(
                        Kind(flow.source, flow.target, jnp.shape(flow.rate), names, flow.noise is not None, flow.into)
                    )
                elif flow.transmits or flow.target not in roles.other:
                    why = "comes with each infection" if flow.transmits else "moves people"
                    raise InputError(
                        f"{type(dynamics.model).__name__} cannot be run by chance: its change in {flow.target} {why}, "
                        "and does not say who is moved. Write it as flows between classes of people."
                    )

        jax.eval_shape(trace)
        return cls(tuple(shapes), tuple(kinds), roles.other)

    @property
    def size(self) -> int:
        return sum(int(np.prod(shape)) for _, shape in self.shapes)

    def unravel(self, flat: Array) -> State:
        """The states, from a vector or from the last axis of a batch."""
        ends = np.cumsum([0, *(int(np.prod(shape)) for _, shape in self.shapes)])
        parts = zip(self.shapes, ends, ends[1:], strict=False)
        return {name: flat[..., first:end].reshape((*flat.shape[:-1], *shape)) for (name, shape), first, end in parts}

    def places(self, end: str) -> np.ndarray:
        """Each event's "source" or "target" in the vector."""
        places = self.unravel(np.arange(self.size))
        found = [np.broadcast_to(places.get(getattr(kind, end), _OUTSIDE), kind.shape) for kind in self.kinds]
        into = [kind.into if end == "target" else None for kind in self.kinds]
        return np.concatenate(
            [np.ravel(each.take(to[1], to[0]) if to else each) for each, to in zip(found, into, strict=True)]
        )

    @property
    def flow_of(self) -> np.ndarray:
        """Each event's place in `kinds`."""
        return np.repeat(np.arange(len(self.kinds)), [int(np.prod(kind.shape)) for kind in self.kinds])

    @property
    def is_people(self) -> np.ndarray:
        return np.concatenate([np.full(shape, name not in self.other).ravel() for name, shape in self.shapes])

    @property
    def jumps(self) -> np.ndarray:
        """The stoichiometry: by state and event, what the event adds."""
        entries = np.arange(self.size)[:, None]
        return 1.0 * (entries == self.places("target")) - (entries == self.places("source"))

    def counting(self, signal: Signal) -> np.ndarray:
        """By the signal's class and event, what the event counts for."""
        rows = np.arange(signal.classes or 1)[:, None]
        own = [
            signal.class_of(kind.shape) if signal.name in kind.names else np.zeros(kind.shape).ravel()
            for kind in self.kinds
        ]
        weights = [
            np.broadcast_to(signal.weight if signal.name in kind.names else 0.0, kind.shape).ravel()
            for kind in self.kinds
        ]
        return np.hstack([(rows == k) * weight for k, weight in zip(own, weights, strict=True)])

    def describe(self, place: int) -> str:
        """One of the `kinds`, for an error."""
        kind = self.kinds[place]
        return f"The flow from {kind.source} to {kind.target}"


def product(matrix: np.ndarray, vector: Array) -> Array:
    """`matrix @ vector` for a constant sparse matrix. A few additions fuse into a loop, as a product does not."""
    if np.count_nonzero(matrix) > 40:
        return matrix @ vector
    rows = [[float(row[k]) * vector[k] for k in np.flatnonzero(row)] for row in matrix]
    return jnp.stack([sum(terms[1:], terms[0]) if terms else jnp.zeros(vector.shape[1:]) for terms in rows])


def joined(flows: list[Flow]) -> Vector:
    """The entries of the flows of people, as one vector of events."""
    return jnp.concatenate([jnp.ravel(jnp.asarray(flow.rate, float)) for flow in flows if flow.people])


class Events(eqx.Module):
    """A model among `population` people. A state is one vector, in people."""

    dynamics: Dynamics
    population: Scalar
    layout: Layout = eqx.field(static=True)

    def shares(self, people: Vector) -> State:
        return self.layout.unravel(people / self.population)

    def people(self, shares: State) -> Vector:
        return self.population * ravel_pytree(shares)[0]

    def whole(self, people: Vector, seed: Array) -> Vector:
        """Round at random, so that each entry keeps its mean, and each state's total moves by less than one."""
        counted = jnp.where(self.layout.is_people, people, 0)
        ends = jnp.floor(jnp.round(jnp.cumsum(counted), 6) + uniform(seed))
        return jnp.where(self.layout.is_people, jnp.diff(ends, prepend=0.0), people)

    def flows(self, t: Scalar, people: State) -> list[Flow]:
        """The flows in people, from the states in people."""
        flows = self.dynamics.flows(t, jax.tree.map(lambda each: each * (1 / self.population), people))
        return [replace(flow, rate=self.population * jnp.asarray(flow.rate, float)) for flow in flows]

    def rates(self, t: Scalar, people: Vector) -> Rates:
        state = self.shares(people)
        flows = self.dynamics.flows(t, state)
        moves = [flow for flow in flows if flow.people]
        events = self.population * joined(flows)
        noise = jnp.array([0.0 if flow.noise is None else flow.noise for flow in moves])
        return Rates(events, noise, self.people(net_rates([flow for flow in flows if not flow.people], state)))

    def change(self, rates: Rates) -> Vector:
        """The mean rate of change of the state."""
        return product(self.layout.jumps, rates.events) + rates.drift

    def diffusion(self, rates: Rates, jumps: np.ndarray) -> Matrix:
        """The covariance that the events add in a unit of time, if they move entries by `jumps`."""
        pairs = (jumps[:, None] * jumps).reshape(-1, jumps.shape[1])
        found = product(pairs, jnp.maximum(rates.events, 0)).reshape(len(jumps), len(jumps))
        for place, kind in enumerate(self.layout.kinds):
            if kind.noisy:
                moved = rates.noise[place] * product(jumps * (self.layout.flow_of == place), rates.events)
                found += jnp.outer(moved, moved)
        return found

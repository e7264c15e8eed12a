"""The role of each state in the epidemic, worked out from the flows between the states."""

from collections.abc import Collection
from dataclasses import dataclass

import jax
import jax.numpy as jnp

from epigrad.core.arrays import Scalar
from epigrad.core.dynamics import Dynamics
from epigrad.core.flows import Flow
from epigrad.core.model import State

#: Shares may add up to a little over 1, as when S starts at 1 beside the first infected.
ROUGHLY_ONE = 1.1


@dataclass(frozen=True)
class Roles:
    """The names of the states, by role.

    `susceptible` are the states that infection flows leave. `touched` are the states that people pass through after
    infection and before they are susceptible again, such as E, I and R. `other` are the states that are not people.
    `renewing` says whether births or the loss of immunity refill the susceptible.
    """

    people: tuple[str, ...]
    susceptible: tuple[str, ...]
    touched: tuple[str, ...]
    other: tuple[str, ...]
    births: bool
    renewing: bool
    #: Whether some are open to infection again with no spell of full immunity.
    unprotected: bool
    #: Whether anyone can be infected twice.
    reinfects: bool
    #: The people whom some flow moves on. The others may be mere tallies, as the dead are.
    living: tuple[str, ...]
    #: Whether flows link all people, as they do not link hosts and vectors.
    connected: bool

    @classmethod
    def of(cls, dynamics: Dynamics) -> "Roles":
        """Trace the flows once, without computing them."""
        flows: list[Flow] = []
        names: list[str] = []

        def trace() -> None:
            state = dynamics.start()
            names.extend(state)
            flows.extend(dynamics.flows(jnp.zeros(()), state))
            dynamics.rates(jnp.zeros(()), state)

        jax.eval_shape(trace)
        moves = [flow for flow in flows if flow.people]
        other = {flow.target for flow in flows if not flow.people} - {
            end for m in moves for end in (m.source, m.target)
        }
        touched = {flow.target for flow in moves if flow.transmits}
        ill = touched | {"I"}
        susceptible = {flow.source for flow in moves if flow.transmits} - touched - {None}
        for _ in names:
            touched |= {flow.target for flow in moves if flow.source in touched} - susceptible - {None}
        linked = set([name for name in names if name not in other][:1])
        for _ in names:
            linked |= {end for m in moves if {m.source, m.target} & linked for end in (m.source, m.target) if end}

        def ordered(chosen: Collection[str | None]) -> tuple[str, ...]:
            return tuple(name for name in names if name in chosen)

        return cls(
            people=ordered(set(names) - other),
            susceptible=ordered(susceptible),
            touched=ordered(touched),
            other=ordered(other),
            births=any(flow.source is None and flow.target not in touched for flow in moves),
            renewing=any(_renews(flow, susceptible, touched) for flow in moves),
            unprotected=any(
                flow.source in touched if flow.transmits else flow.source in ill and flow.target in susceptible
                for flow in moves
            ),
            reinfects=any(flow.source in touched and (flow.transmits or flow.target in susceptible) for flow in moves),
            living=ordered({flow.source for flow in moves}),
            connected=linked >= set(names) - other,
        )

    def everyone(self, start: State) -> jax.Array:
        """What the states must be divided by to be shares of the population.

        That is 1 if they are shares, and their sum if they count heads. It is NaN if they hold several populations,
        such as hosts and vectors, or classes that each add up to 1.
        """
        people = total(start, self.people)
        largest = jnp.array([0.0, *(start[name].max() for name in self.people)]).max()
        heads = self.connected & (largest > ROUGHLY_ONE)
        return jnp.where(people <= ROUGHLY_ONE, 1.0, jnp.where(heads, people, jnp.nan))

    def renewal(self, flows: list[Flow]) -> Scalar:
        """The rate at which births and the loss of immunity refill the susceptible."""
        return sum(jnp.sum(flow.rate) for flow in flows if _renews(flow, self.susceptible, self.touched))


def total(state: State, names: tuple[str, ...]) -> jax.Array:
    """The sum of some states, over their classes too."""
    return sum((jnp.sum(state[name]) for name in names), jnp.zeros(()))


def _renews(flow: Flow, susceptible: Collection[str | None], touched: Collection[str | None]) -> bool:
    return flow.people and flow.target in susceptible and (flow.source is None or flow.source in touched)

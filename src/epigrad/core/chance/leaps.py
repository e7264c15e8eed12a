"""One leap of the jump process: multinomial exits from each state, and Poisson births.

It works flow by flow, and never joins their entries into one vector. XLA vectorises it over particles only so.
"""

from collections.abc import Sequence
from dataclasses import replace

import jax
import jax.numpy as jnp

from epigrad.core.arrays import Array, Scalar
from epigrad.core.chance.events import Events
from epigrad.core.chance.variates import COUNTLESS, binomial, branch, gamma_factor, uniform
from epigrad.core.dynamics import net_rates
from epigrad.core.flows import Flow
from epigrad.core.model import State

#: A run's fault is otherwise the place of a flow of people whose rate was negative or not finite.
SOUND, TOO_FAST = -1, -2


def leap(
    events: Events, seed: Array, t: Scalar, length: Scalar, people: State, method: str = "midpoint"
) -> tuple[list[Flow], Array]:
    """What each flow moves, in people, and the fault.

    By "midpoint", the rates are those of the leap's middle. By "euler", they are competing hazards at its start, as in
    pomp's Euler-multinomial. By "discrete", they are the step's own means.
    """
    flows = now = events.flows(t, people)
    if method == "midpoint":
        middle = jax.tree.map(lambda each, rate: each + length / 2 * rate, people, net_rates(now, people))
        middle = {name: each if name in events.layout.other else each.clip(0) for name, each in middle.items()}
        flows = events.flows(t + length / 2, middle)
    moved = [replace(flow, rate=length * _noisy(flow, seed, place, length)) for place, flow in enumerate(flows)]
    for source in dict.fromkeys(flow.source for flow in flows if flow.people):
        places = [place for place, flow in enumerate(flows) if flow.people and flow.source == source]
        expected = [jnp.maximum(moved[place].rate, 0) for place in places]
        chances = [uniform(seed, each.shape, place << 32) for place, each in zip(places, expected, strict=True)]
        if source is None:
            found = [binomial(u, COUNTLESS, each / COUNTLESS) for u, each in zip(chances, expected, strict=True)]
        else:
            found = _exits(chances, people[source], expected, competing=method == "euler")
        for place, each in zip(places, found, strict=True):
            moved[place] = replace(moved[place], rate=each)
    return moved, fault_of(now)


def fault_of(flows: list[Flow]) -> Array:
    """The last flow of people whose rate cannot be that of an event, or `SOUND`."""
    fault = jnp.array(SOUND)
    for place, flow in enumerate(each for each in flows if each.people):
        fault = jnp.where(jnp.all((flow.rate > -1e-9) & (flow.rate < jnp.inf)), fault, place)
    return fault


def _noisy(flow: Flow, seed: Array, place: int, length: Scalar) -> Array:
    if flow.noise is None:
        return jnp.asarray(flow.rate)
    return flow.rate * gamma_factor(branch(seed, (place + 1) << 48), length / jnp.maximum(flow.noise**2, 1e-12))


def _exits(chances: Sequence[Array], present: Array, expected: Sequence[Array], competing: bool) -> list[Array]:
    """A multinomial, as each flow's binomial among those whom the earlier flows left."""
    every = sum(each.reshape(-1, *present.shape).sum(axis=0) for each in expected) / jnp.maximum(present, 1)
    if competing:
        hazard = jnp.maximum(every, 1e-9).astype(jnp.float32)
        unit = -jnp.expm1(-hazard) / hazard / jnp.maximum(present, 1)
    else:
        unit = 1 / jnp.maximum(every, 1) / jnp.maximum(present, 1)

    def take(left: tuple[Array, Array], row: tuple[Array, Array]) -> tuple[tuple[Array, Array], Array]:
        gone = binomial(row[0], left[0], unit * row[1] / jnp.maximum(left[1], 1e-300))
        return (left[0] - gone, left[1] - unit * row[1]), gone

    left: tuple[Array, Array] = present, jnp.ones_like(present)
    found = []
    for row in zip(chances, expected, strict=True):
        if row[1].shape == present.shape:
            left, gone = take(left, row)
        else:
            left, gone = jax.lax.scan(take, left, jax.tree.map(lambda each: each.reshape(-1, *present.shape), row))
        found.append(gone.reshape(row[1].shape))
    return found

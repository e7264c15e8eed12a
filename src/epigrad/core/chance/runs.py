"""Runs of the jump process: one event at a time while they are few (Gillespie), and otherwise by midpoint leaps."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Array, Scalar, Vector
from epigrad.core.chance.events import Events, Rates, joined, product
from epigrad.core.chance.leaps import SOUND, TOO_FAST, leap
from epigrad.core.chance.variates import branch, uniform
from epigrad.core.jumps import Jumps
from epigrad.core.model import Model

#: A leap lasts at most this share of the time to the next event of the quickest people.
_LEAP = 0.05
#: Where a leap would hold fewer events than this, they are drawn singly.
_FEW = 3.0
#: The longest step where rates change with time, and the shortest in any case, in days.
_LONGEST, _SHORTEST = 0.25, 1e-4


class Run(NamedTuple):
    """A run so far: its people, the events since it was last observed, and what has gone wrong."""

    people: Vector
    events: Vector
    fault: Array

    @classmethod
    def of(cls, events: Events, people: Vector) -> "Run":
        return cls(people, jnp.zeros(len(events.layout.flow_of)), jnp.array(SOUND))

    def after(self, events: Events, found: Vector, drifted: Vector, fault: Array) -> "Run":
        return Run(self.people + product(events.layout.jumps, found) + drifted, self.events + found, fault)


def run_on(events: Events, seed: Array, t: Scalar, end: Scalar, run: Run) -> Run:
    """From `t` to `end`, in steps that suit the rates. A model that is `discrete` takes one step a day."""
    layout, discrete = events.layout, events.dynamics.model.discrete
    jumps = Jumps.of(events.dynamics, events.shares(run.people))
    noisy = any(kind.noisy for kind in layout.kinds)

    def step(carry: tuple[Scalar, Array, Run]) -> tuple[Scalar, Array, Run]:
        t, count, run = carry
        stop = end if jumps.times is None else jnp.minimum(end, jnp.where(jumps.times > t, jumps.times, end).min())
        own, began, people = branch(seed, count), t if discrete else t + (stop - t) * 1e-9, layout.unravel(run.people)
        now = events.rates(began, run.people)
        if discrete:
            moved, fault = leap(events, own, t, 1.0, people, "discrete")
            return t + 1, count + 1, run.after(events, joined(moved), now.drift, fault)
        wanted = jnp.minimum(_LEAP / pace(events, t, run.people, now), _LONGEST if jumps.timed else jnp.inf)
        length = jnp.minimum(jnp.maximum(wanted, _SHORTEST), stop - t)
        middle = run.people + length / 2 * events.change(now)
        mean = events.rates(t + length / 2, jnp.where(layout.is_people, jnp.maximum(middle, 0), middle))
        moved, fault = leap(events, own, began, length, people)
        found = joined(moved)
        if not noisy:
            steady = not (jumps.timed or layout.other)
            rates = now if steady else events.rates(t + length / 2, jnp.where(layout.is_people, run.people, middle))
            single, wait = _next_event(events, own, run.people, rates.events, stop - t if steady else length)
            few = rates.events.sum() * wanted < _FEW if not steady else ~(now.events.sum() * wanted >= _FEW)
            found, length = jnp.where(few, single, found), jnp.where(few, wait, length)
        fault = jnp.where((fault == SOUND) & (wanted < _SHORTEST), TOO_FAST, fault)
        run = run.after(events, found, length * mean.drift, fault)
        return jnp.where(length >= stop - t, stop, t + length), count + 1, run

    first: tuple[Scalar, Array, Run] = jnp.asarray(t, float), jnp.array(0), run
    return jax.lax.while_loop(lambda carry: (carry[0] < end) & (carry[2].fault == SOUND), step, first)[2]


def pace(events: Events, t: Scalar, people: Vector, rates: Rates) -> Scalar:
    """The highest rate a head: of leaving a state, of infecting others, or at which another kind of state decays."""
    layout, (model, y, _) = events.layout, events.dynamics.at(t, events.shares(people))
    leaving = product(np.maximum(-layout.jumps, 0), jnp.abs(rates.events)) / jnp.maximum(people, 1)
    paces = [jnp.where(people > 0, leaving, 0).max()]
    if "I" in y or type(model).prevalence is not Model.prevalence:
        transmitting = np.array(["infections" in layout.kinds[place].names for place in layout.flow_of])
        paces.append((rates.events * transmitting).sum() / jnp.maximum(events.population * model.prevalence(y), 1))
    else:
        paces.append(3 * paces[0])
    if layout.other:
        decay = jax.jvp(lambda each: events.rates(t, each).drift, (people,), (1.0 * ~layout.is_people,))[1]
        paces.append(jnp.abs(decay).max())
    return jnp.maximum(jnp.nan_to_num(jnp.array(paces)).max(), 1e-12)


def _next_event(events: Events, seed: Array, people: Vector, rates: Vector, longest: Scalar) -> tuple[Vector, Scalar]:
    """The next event and the time until it; or no event, if none comes within `longest`."""
    source = events.layout.places("source")
    rates = jnp.where((source < 0) | (people[source] >= 1), jnp.maximum(rates, 0), 0)
    so_far, (when, which) = jnp.cumsum(rates), uniform(seed, (2,)).astype(float)
    wait = -jnp.log(when) / so_far[-1]
    chosen = jnp.arange(len(rates)) == (so_far <= which * so_far[-1]).sum()
    return 1.0 * (chosen & (wait < longest)), jnp.minimum(wait, longest)

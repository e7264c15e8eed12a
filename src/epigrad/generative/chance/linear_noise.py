"""The linear noise approximation, filtered: a likelihood of a stochastic epidemic that has a gradient.

It carries the mean x and the covariance P of the states, with x' = V a and P' = J P + P Jᵀ + V diag(a) Vᵀ. A count is
scored by the negative binomial that has its predicted mean and variance, and then makes a Kalman update.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from epigrad.core.arrays import Array, Matrix, Scalar, Vector
from epigrad.core.chance.events import Events, Layout, product
from epigrad.core.rollout import FixedSteps, advance, rollout
from epigrad.core.signals import INFECTIONS
from epigrad.generative.chance.epidemic import ChanceEpidemic, level, under
from epigrad.generative.chance.reports import Day, Memory, Reports, Streams
from epigrad.generative.epidemic import Paths, Route
from epigrad.generative.likelihoods import two_moments

#: Far less than one person. It keeps a density finite where the epidemic has died out.
_TINY = 1e-10
#: The highest rate a head, times the length of a step, at which the covariance's steps are stable.
_STABLE = 1.1
#: The mean and the covariance.
Belief = tuple[Vector, Matrix]


class Hidden(NamedTuple):
    """What the filter tracks: the states that matter, the day's signals, and what each stream remembers."""

    people: Vector
    signals: Paths
    memories: dict[str, Memory]


class Prediction(NamedTuple):
    """A count's moments given all earlier counts, and its log probability."""

    mean: Array
    variance: Array
    log_probability: Array


def predictions(
    epidemic: ChanceEpidemic,
    events: Events,
    start: Vector,
    inputs: Paths,
    streams: Streams,
    route: Route,
) -> dict[str, Prediction]:
    """For each stream, by day. The route "adaptive" takes far finer steps, as a check."""
    layout, signals = epidemic.layout, sorted(epidemic.signals, key=lambda each: each.key)
    kept = np.concatenate([np.full(shape, name not in epidemic.idle).ravel() for name, shape in layout.shapes])
    counting = [layout.counting(each) * each.is_flow for each in signals]
    jumps, placed = np.vstack([layout.jumps[kept], *counting]), np.eye(layout.size)[:, kept]
    moving, solver = len(jumps), FixedSteps(*epidemic.steps)
    if route == "adaptive":
        solver = FixedSteps(diffrax.Tsit5, 4 * solver.substeps, looped=True)
    reports, days, memories = streams
    first = Hidden(start[kept], {each.key: jnp.zeros(each.shape) for each in signals}, memories)
    mean, unravel = ravel_pytree(first)

    def field(t: Scalar, belief: Belief, events: Events) -> Belief:
        def change(x: Vector) -> tuple[Vector, object]:
            people = product(placed, x)
            rates = events.rates(t, people)
            rates = rates._replace(events=_stable(layout, rates.events, people, _STABLE * solver.substeps))
            drift = jnp.pad(rates.drift[kept], (0, moving - kept.sum())) if layout.other else 0.0
            return product(jumps, rates.events) + drift, rates

        rate, linear, rates = jax.linearize(change, belief[0][:moving], has_aux=True)
        spread = jax.vmap(linear, 1, 1)(belief[1])
        own = spread[:, :moving] + spread[:, :moving].T + events.diffusion(rates, jumps)
        return rate, jnp.concatenate([own, spread[:, moving:]], axis=1)

    def step(
        t: Scalar, belief: Belief, shared: tuple[Events, dict[str, Reports]], row: tuple[Paths, dict[str, Day]]
    ) -> tuple[Belief, dict[str, Prediction]]:
        events, reports, days = under(shared[0], row[0]), shared[1], row[1]

        def with_stocks(z: jax.Array) -> Vector:
            hidden = unravel(z)
            people = layout.unravel(product(placed, hidden.people))
            stocks = {each.key: level(each, events, t, people) for each in signals if not each.is_flow}
            return ravel_pytree(hidden._replace(signals=hidden.signals | stocks))[0]

        def next_day(z: jax.Array) -> Vector:
            people, today, memories = unravel(z)
            later = {
                name: each.remembered(days[name], memories[name], today[each.key]) for name, each in reports.items()
            }
            return ravel_pytree(Hidden(people, jax.tree.map(jnp.zeros_like, today), later))[0]

        z, spread = belief if all(each.is_flow for each in signals) else _mapped(with_stocks, belief)
        x, rows = advance(field, t, 1.0, (z[:moving], spread[:moving]), events, solver)
        belief = (
            jnp.concatenate([x, z[moving:]]),
            jnp.block([[rows], [rows[:, moving:].T, spread[moving:, moving:]]]) if len(z) > moving else rows,
        )
        found = {}
        for name, each in reports.items():

            def expected(z: jax.Array, name: str = name, each: Reports = each) -> Array:
                hidden = unravel(z)
                return each.mean(days[name], hidden.memories[name], hidden.signals[each.key])

            update = partial(_updated, expected=expected, reports=each, day=days[name], signed=signed)
            if memories[name].so_far is None:
                belief, found[name] = update(belief)
            else:
                blank = Prediction(*[jnp.zeros(days[name].observed.shape)] * 3)
                belief, found[name] = jax.lax.cond(
                    days[name].ends, update, lambda old, blank=blank: (old, blank), belief
                )
        return _mapped(next_day, belief), found

    signed = np.pad(~layout.is_people[kept], (0, len(mean) - kept.sum()))
    # Rounding a fitted number of people at random adds about this variance.
    rounding = jnp.pad(start[kept] / (1 + 6 * start[kept]), (0, len(mean) - kept.sum())) * ~signed
    belief: Belief = mean, jnp.diag(rounding if epidemic.seeding is not None else 0 * mean)
    given = belief, (events, reports), (inputs, days)
    if route == "quick":
        blank = {name: Prediction(*[jnp.zeros(each.observed.shape)] * 3) for name, each in days.items()}
        return rollout(given, jnp.asarray(epidemic.days, int), step, blank)

    def padded(belief: Belief, row: Any) -> tuple[Belief, dict[str, Prediction]]:
        after, found = step(row[0], belief, given[1], row[1])
        return jax.tree.map(lambda new, old: jnp.where(row[0] < epidemic.days, new, old), after, belief), found

    return jax.lax.scan(padded, belief, (jnp.arange(epidemic.length, dtype=float), given[2]))[1]


def _stable(layout: Layout, events: Vector, people: Vector, most: float) -> Vector:
    """With each force of infection held smoothly below `most`. Beyond it the steps would blow up, which a sampler
    meets as a wall. The check by finer steps shows if that matters at any draw."""
    sources, first, parts = layout.places("source"), 0, []
    for kind in layout.kinds:
        own = slice(first, first + int(np.prod(kind.shape)))
        part, first = events[own], own.stop
        if INFECTIONS in kind.names and kind.source is not None:
            exposed = people[sources[own][0] : sources[own][-1] + 1]
            share = jnp.minimum((part / most) ** 2 / (exposed**2 + _TINY), 1e6)
            part *= jax.lax.rsqrt(jnp.sqrt(jnp.sqrt(1 + share**4)))
        parts.append(part)
    return jnp.concatenate(parts)


def _mapped(function: Callable[[Any], Vector], belief: Belief) -> Belief:
    mean, linear = jax.linearize(function, belief[0])
    return mean, jax.vmap(linear, 1, 1)(jax.vmap(linear)(belief[1]))


def _updated(
    belief: Belief, expected: Callable[[Any], Array], reports: Reports, day: Day, signed: np.ndarray
) -> tuple[Belief, Prediction]:
    """Score each class's count in turn, and condition on it. Entries that are not `signed` stay above 0."""
    found, (z, spread) = [], belief
    for index in np.ndindex(day.observed.shape):
        due, count = day.due[index], day.observed[index]
        with_count = jax.vmap(lambda column, index=index: expected(column)[index])(spread)
        # A missing count is predicted too.
        mean, own = jnp.maximum(expected(z)[index], 0) + _TINY, jnp.maximum(expected(with_count)[index], 0)
        noise = reports.likelihood.variance(jnp.full(day.observed.shape, mean), own, reports.noise | {"days": day.days})
        variance = own + noise[index] + _TINY
        gain = jnp.where(due, with_count / variance, 0.0)
        shift = gain * (count - mean)
        # A fall is taken as a share of what is there.
        falls = (shift < 0) & (z > 0) & ~signed
        z = jnp.where(falls, z * jnp.exp(jnp.where(falls, shift, 0) / jnp.where(falls, z + _TINY, 1)), z + shift)
        spread = spread - gain[:, None] * with_count
        found.append(Prediction(mean, variance, jnp.where(due, two_moments(count, mean, variance), 0.0)))
    return (z, spread), jax.tree.map(lambda *parts: jnp.stack(parts).reshape(day.observed.shape), *found)

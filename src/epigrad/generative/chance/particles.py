"""The bootstrap particle filter: an unbiased estimate of the exact likelihood, and one history that fits the counts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from epigrad.core.arrays import Array, Vector
from epigrad.core.chance.events import Events
from epigrad.core.chance.runs import SOUND, Run
from epigrad.core.chance.variates import uniform
from epigrad.generative.chance.epidemic import MOST_LUCK, ChanceEpidemic, under
from epigrad.generative.chance.reports import Day, Memory, Reports
from epigrad.generative.epidemic import Paths


class Filtered(NamedTuple):
    """By day: the log likelihood of its counts, the effective particles left, and the luck of one history."""

    log_likelihoods: Vector
    survivors: Vector
    luck: Vector
    #: As in a `Run`.
    fault: Array


jax.export.register_namedtuple_serialization(Filtered, serialized_name="epigrad.Filtered")


def filtered(
    epidemic: ChanceEpidemic,
    events: Events,
    start: Vector,
    inputs: Paths,
    streams: dict[str, tuple[Reports, Day, Memory]],
    key: Array,
    count: int,
) -> Filtered:
    """Filter with `count` particles, resampled systematically each day."""
    reports, days, memories = ({name: each[part] for name, each in streams.items()} for part in range(3))

    def luck_of(day: Array) -> Vector:
        return 1.0 * (jax.random.bits(jax.random.fold_in(key, day), (count,), jnp.uint32) % MOST_LUCK)

    offsets, every = uniform(jax.random.fold_in(key, epidemic.length), (epidemic.length + 1,)), jnp.arange(count)

    def step(
        day: Array, carry: tuple[tuple[Run, dict[str, Memory]], Filtered, Array]
    ) -> tuple[tuple[Run, dict[str, Memory]], Filtered, Array]:
        particles, found, parents = carry
        today, own = jax.tree.map(lambda each: jnp.asarray(each)[day], (inputs, days))

        def move(run: Run, memories: dict[str, Memory], luck: Array) -> tuple[tuple[Run, dict[str, Memory]], Array]:
            run, signals = epidemic.day(under(events, today), 1.0 * day, run, luck)
            parts = [(name, each, (own[name], memories[name], signals[each.key])) for name, each in reports.items()]
            log_weight = sum(each.log_probability(given[0], each.mean(*given)) for _, each, given in parts)
            return (run, {name: each.remembered(*given) for name, each, given in parts}), jnp.asarray(log_weight)

        moved, log_weights = jax.vmap(move)(*particles, luck_of(day))
        log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
        top = log_weights.max()
        # If no particle can give the counts, the likelihood is 0 and any may go on.
        weights = jnp.where(jnp.isfinite(top), jnp.exp(log_weights - top), 1.0)
        so_far = jnp.cumsum(weights)
        copies = jnp.ceil(so_far * (count / so_far[-1]) - offsets[day]).astype(int)
        chosen = jnp.minimum(jnp.zeros(count, int).at[copies].add(1, mode="drop").cumsum(), count - 1)
        found = found._replace(
            log_likelihoods=found.log_likelihoods.at[day].set(top + jnp.log(so_far[-1] / count)),
            survivors=found.survivors.at[day].set(jnp.isfinite(top) * so_far[-1] ** 2 / (weights @ weights)),
            fault=jnp.maximum(found.fault, moved[0].fault.max()),
        )
        return jax.tree.map(lambda each: each[chosen], moved), found, parents.at[day].set(chosen)

    first = jax.vmap(lambda luck: (epidemic.first(events, start, luck), memories))(luck_of(jnp.array(0)))
    zeros, last = jnp.zeros(epidemic.length), jnp.asarray(epidemic.days, int)
    blank = Filtered(zeros, zeros + count, zeros, jnp.array(SOUND))
    _, found, parents = jax.lax.fori_loop(0, last, step, (first, blank, jnp.tile(every, (epidemic.length, 1))))

    def back(done: Array, carry: tuple[Array, Vector]) -> tuple[Array, Vector]:
        day = last - 1 - done
        particle = parents[day, carry[0]]
        return particle, carry[1].at[day].set(luck_of(day)[particle])

    return found._replace(luck=jax.lax.fori_loop(0, last, back, ((offsets[-1] * count).astype(int), zeros))[1])

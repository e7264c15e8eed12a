"""The bootstrap particle filter: an unbiased estimate of the exact likelihood, and one history that fits the counts."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from epigrad.core.arrays import Array, Vector
from epigrad.core.chance.events import Events
from epigrad.core.chance.runs import SOUND, Run
from epigrad.core.chance.variates import uniform
from epigrad.generative.chance.epidemic import MOST_LUCK, ChanceEpidemic, level, under
from epigrad.generative.chance.reports import Memory, Streams
from epigrad.generative.epidemic import Paths

T = TypeVar("T")
#: A run, what each stream remembers of it, and its log weight.
_Particle = tuple[Run, dict[str, Memory], Array]


class Filtered(NamedTuple):
    """By day: the log likelihood of its counts, the effective particles left, and the luck of one history."""

    log_likelihoods: jax.Array
    survivors: jax.Array
    luck: jax.Array
    #: As in a `Run`.
    fault: Array


jax.export.register_namedtuple_serialization(Filtered, serialized_name="epigrad.Filtered")


def filtered(
    epidemic: ChanceEpidemic,
    events: Events,
    start: Vector,
    inputs: Paths,
    streams: Streams,
    key: Array,
    count: int,
) -> Filtered:
    """Filter with `count` particles, resampled systematically each day."""
    reports, days, memories = streams

    def luck_of(day: Array) -> Vector:
        return 1.0 * (jax.random.bits(jax.random.fold_in(key, day), (count,), jnp.uint32) % MOST_LUCK)

    offsets, every = uniform(jax.random.fold_in(key, epidemic.length), (epidemic.length + 1,)), jnp.arange(count)

    stocks = {each.key: each for each in epidemic.signals if not each.is_flow}

    def scored(particle: _Particle, day: Array, signals: Paths) -> _Particle:
        """With the counts of those streams whose signal is among these."""
        run, memories, log_weight = particle
        for name, each in ((name, each) for name, each in reports.items() if each.key in signals):
            own = _on(day, days[name]), memories[name], signals[each.key]
            log_weight += jnp.where(day < last, each.log_probability(own[0], each.mean(*own)), 0.0)
            memories = memories | {name: each.remembered(*own)}
        return run, memories, log_weight

    def opened(particle: _Particle, day: Array) -> _Particle:
        """A stock is scored before the particles move on, so that the copies of one go their own ways."""
        now = under(events, _on(day, inputs))
        return scored(
            particle, day, {key: level(each, now, 1.0 * day, particle[0].people) for key, each in stocks.items()}
        )

    def step(day: Array, carry: tuple[_Particle, Filtered, jax.Array]) -> tuple[_Particle, Filtered, jax.Array]:
        particles, found, parents = carry

        def move(particle: _Particle, luck: Array) -> _Particle:
            run, signals = epidemic.day(under(events, _on(day, inputs)), 1.0 * day, particle[0], luck)
            flows = {key: each for key, each in signals.items() if key not in stocks}
            return opened(scored((run, *particle[1:]), day, flows), day + 1)

        runs, remembered, log_weights = jax.vmap(move)(particles, luck_of(day))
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
            fault=jnp.maximum(found.fault, runs.fault.max()),
        )
        return _on(chosen, (runs, remembered, jnp.zeros(count))), found, parents.at[day].set(chosen)

    zeros, last, zero = jnp.zeros(epidemic.length), jnp.asarray(epidemic.days, int), jnp.array(0)
    first = jax.vmap(lambda luck: opened((epidemic.first(events, start, luck), memories, zeros[0]), zero))(
        luck_of(zero)
    )
    blank = Filtered(zeros, zeros + count, zeros, jnp.array(SOUND))
    _, found, parents = jax.lax.fori_loop(0, last, step, (first, blank, jnp.tile(every, (epidemic.length, 1))))

    def back(done: Array, carry: tuple[Array, jax.Array]) -> tuple[Array, jax.Array]:
        day = last - 1 - done
        particle = parents[day, carry[0]]
        return particle, carry[1].at[day].set(luck_of(day)[particle])

    return found._replace(luck=jax.lax.fori_loop(0, last, back, ((offsets[-1] * count).astype(int), zeros))[1])


def _on(row: Array, arrays: T) -> T:
    return jax.tree.map(lambda each: jnp.asarray(each).at[row].get(mode="clip"), arrays)

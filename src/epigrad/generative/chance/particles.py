"""The bootstrap particle filter: an unbiased estimate of the exact likelihood, and one history that fits the counts."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from epigrad.core.arrays import Array, Vector
from epigrad.core.chance.events import Events
from epigrad.core.chance.leaps import SOUND
from epigrad.core.chance.variates import branch, uniform
from epigrad.core.model import State
from epigrad.generative.chance.epidemic import MOST_LUCK, ChanceEpidemic, level, under
from epigrad.generative.chance.reports import Day, Memory, Streams
from epigrad.generative.epidemic import Paths

T = TypeVar("T")
#: Particles are resampled when their effective number falls below this share.
_UNEVEN = 0.6
#: The people, and what each stream remembers of them.
_Particle = tuple[State, dict[str, Memory]]
#: The particles with their log weights and parents; the counts' log likelihood; and the effective particles left.
_Weighed = tuple[_Particle, Array, Array, Array, Array]
_Carry = tuple[_Particle, Array, "Filtered", jax.Array]


class Filtered(NamedTuple):
    """By day: the log likelihood of its counts, the effective particles left, and the luck of one history."""

    log_likelihoods: jax.Array
    survivors: jax.Array
    luck: jax.Array
    #: As from a `leap`.
    fault: Array


jax.export.register_namedtuple_serialization(Filtered, serialized_name="epigrad.Filtered")


def filtered(
    epidemic: ChanceEpidemic,
    events: Events,
    start: Vector,
    inputs: Paths,
    streams: Streams,
    seed: Array,
    count: int,
) -> Filtered:
    """Filter with `count` particles, resampled systematically whenever their weights have grown uneven."""
    (reports, days, memories), every = streams, jnp.arange(count, dtype=jnp.int32)
    stocks = {each.key: each for each in epidemic.signals if not each.is_flow}
    # A stock is scored before the particles move on, so that the copies of one go their own ways.
    ahead = {name: int(each.key in stocks) for name, each in reports.items()}
    last, offsets = jnp.asarray(epidemic.days, int), uniform(branch(seed, 2**31), (epidemic.length + 1,))

    def luck_of(day: Array, particle: Array) -> Array:
        return (branch(branch(seed, day), particle) % MOST_LUCK).astype(jnp.int32)

    def seen(day: Array, people: State, flows: Paths, memories: dict[str, Memory]) -> tuple[_Particle, Paths]:
        """And the means of the day's counts of flows, and of the next day's counts of stocks."""
        now, means = under(events, _on(day + 1, inputs)), {}
        signals = flows | {key: level(each, now, day + 1.0, people) for key, each in stocks.items()}
        for name, each in ((name, each) for name, each in reports.items() if each.key in signals):
            own = _on(day + ahead[name], days[name]), memories[name], signals[each.key]
            means[name], memories = each.mean(*own), memories | {name: each.remembered(*own)}
        return (people, memories), means

    def counts_of(day: Array, name: str) -> Day:
        today = _on(day + ahead[name], days[name])
        return today._replace(due=today.due & (day + ahead[name] < last))

    def scores(day: Array, means: Paths) -> Array:
        terms = [
            jax.vmap(reports[name].log_probability, (None, 0))(counts_of(day, name), means[name]) for name in means
        ]
        return sum(terms, jnp.zeros(count))

    def weigh(day: Array, means: Paths, particles: _Particle, log_weights: Array) -> _Weighed:
        log_weights = jnp.nan_to_num(log_weights + scores(day, means), nan=-jnp.inf, neginf=-jnp.inf)
        top = log_weights.max()
        # If no particle can give the counts, the likelihood is 0 and any may go on.
        log_weights = jnp.where(jnp.isfinite(top), log_weights - top, 0.0)
        weights = jnp.exp(log_weights)
        mean = weights.mean()
        left = jnp.isfinite(top) * (count * mean) ** 2 / jnp.sum(weights**2)

        def resampled() -> tuple[_Particle, Array, Array]:
            chosen = _systematic(weights / mean, offsets[day])
            return _on(chosen, particles), jnp.zeros(count), chosen

        uneven = (left < _UNEVEN * count) | (day == last - 1)
        kept: tuple[_Particle, Array, Array] = jax.lax.cond(
            uneven, resampled, lambda: (particles, log_weights - jnp.log(mean), every)
        )
        return *kept, top + jnp.log(mean), left

    def step(day: Array, carry: _Carry) -> _Carry:
        particles, log_weights, found, parents = carry

        def move(particle: _Particle, number: Array) -> tuple[tuple[_Particle, Paths], Array]:
            now = under(events, _on(day, inputs))
            people, signals, fault = epidemic.day(now, 1.0 * day, particle[0], luck_of(day, number))
            return seen(day, people, {key: signals[key] for key in signals.keys() - stocks}, particle[1]), fault

        (moved, means), faults = jax.vmap(move)(particles, every)
        due = jnp.array([day == last - 1, *(counts_of(day, name).due.any() for name in means)]).any()
        particles, log_weights, chosen, term, left = jax.lax.cond(
            due, lambda: weigh(day, means, moved, log_weights), lambda: (moved, log_weights, every, 0.0, 1.0 * count)
        )
        terms, survivors = found.log_likelihoods.at[day].set(term), found.survivors.at[day].set(left)
        found = Filtered(terms, survivors, found.luck, jnp.maximum(found.fault, faults.max()))
        return particles, log_weights, found, parents.at[day].set(chosen)

    zeros, before = jnp.zeros(epidemic.length), jnp.array(-1)
    first, means = jax.vmap(
        lambda k: seen(before, epidemic.first(events, start, luck_of(before + 1, k)), {}, memories)
    )(every)
    blank = Filtered(zeros, zeros + count, zeros, jnp.array(SOUND)), jnp.tile(every, (epidemic.length, 1))
    found, parents = jax.lax.fori_loop(0, last, step, (first, scores(before, means), *blank))[2:]

    # A normal approximation can draw a start that needs more people than there are. It has no weight, and no fault.
    found = found._replace(fault=jnp.where(jnp.isfinite(start).all(), found.fault, SOUND))

    def back(done: Array, carry: tuple[Array, jax.Array]) -> tuple[Array, jax.Array]:
        day = last - 1 - done
        particle = parents[day, carry[0]]
        return particle, carry[1].at[day].set(luck_of(day, particle))

    return found._replace(luck=jax.lax.fori_loop(0, last, back, ((offsets[-1] * count).astype(jnp.int32), zeros))[1])


def _systematic(weights: Array, offset: Array) -> Array:
    """The parent of each new particle, from weights whose mean is 1."""
    count = len(weights)
    copies = jnp.ceil(jnp.cumsum(weights) - offset).astype(jnp.int32)
    return jnp.minimum(jnp.zeros(count, jnp.int32).at[copies].add(1, mode="drop").cumsum(dtype=jnp.int32), count - 1)


def _on(row: Array, arrays: T) -> T:
    return jax.tree.map(lambda each: jnp.asarray(each).at[row].get(mode="clip"), arrays)

"""A stream of counts as a filter meets it, one day at a time."""

from dataclasses import replace
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import pandas as pd

from epigrad.core.arrays import Array, Daily, Vector
from epigrad.errors import InputError, option
from epigrad.generative.epidemic import Paths
from epigrad.generative.likelihoods import Likelihood
from epigrad.generative.observation import Observed
from epigrad.generative.registry import own_values
from epigrad.generative.streams import EARLIER_GROWTH, CountObservation, lag_weights
from epigrad.infer.parameter import Values

#: Keeps a logarithm finite where an epidemic has died out.
FLOOR = 1e-100


class Day(NamedTuple):
    """What one day holds for a stream. A count is `due` on the last day of its period, if it is known."""

    #: The reports for each person in the delayed signal.
    factor: Array
    ends: Array
    due: Array
    observed: Array
    log_constant: Array
    #: The days in the count's period.
    days: Array


class Memory(NamedTuple):
    """The signal on earlier days, the latest first; and the period's reports so far, unless each day is a period."""

    earlier: Array
    so_far: Array | None


class Reports(eqx.Module):
    """A stream at one value of the parameters. The mean of a count is linear in its signal and its `Memory`."""

    weights: Vector
    likelihood: Likelihood
    noise: Values
    key: str = eqx.field(static=True)

    @classmethod
    def of(cls, stream: CountObservation, values: Values, paths: Paths, first: Array) -> tuple[Self, Day, Memory]:
        """And its days and first memory. `first` is the signal at the start, in people."""
        plain, length = replace(stream, delay=None, stay=None, period=None, trials=jnp.ones(())), len(stream.known)
        factor = plain.expected(values, jnp.ones((length, *first.shape)), paths).mean
        weights = jnp.asarray(lag_weights(stream.delay, stream.stay, values))
        lags = jnp.arange(1, len(weights))
        earlier = jnp.multiply.outer(jnp.exp(-values.get(EARLIER_GROWTH, 0.0) * lags), first)
        rows, ends = _rows(stream)
        counted = (rows < length) & ends
        due = jnp.asarray(stream.known).at[rows].get(mode="clip") & counted.reshape(-1, *(1,) * first.ndim)
        observed, constant = (
            jnp.asarray(each)[rows.clip(0, length - 1)] for each in (stream.observed, stream.log_constant)
        )
        days = jnp.zeros(length + 1).at[rows].add(1.0)[rows]
        noise = own_values(stream.noise, values) | {"trials": stream.trials}
        memory = Memory(earlier, None if stream.period is None else 0 * first)
        reports = cls(weights, stream.likelihood, noise, stream.signal.key)
        return reports, Day(factor, ends, due, observed, constant, days), memory

    def mean(self, day: Day, memory: Memory, signal: Array) -> Array:
        """The period's expected reports up to the end of this day."""
        today = day.factor * (self.weights[0] * signal + (self.weights[1:] * memory.earlier.T).T.sum(axis=0))
        return today if memory.so_far is None else memory.so_far + today

    def remembered(self, day: Day, memory: Memory, signal: Array) -> Memory:
        so_far = None if memory.so_far is None else jnp.where(day.ends, 0.0, self.mean(day, memory, signal))
        return Memory(jnp.concatenate([signal[None], memory.earlier])[:-1], so_far)

    def log_probability(self, day: Day, mean: Array) -> Array:
        """Of the day's counts, given the epidemic."""
        mean = jnp.where(day.due, mean + FLOOR, 1.0)
        kernel = self.likelihood.log_kernel(day.observed, mean, self.noise | {"days": day.days})
        return jnp.where(day.due, kernel + day.log_constant, 0.0).sum()


#: By stream.
Streams = tuple[dict[str, Reports], dict[str, Day], dict[str, Memory]]


def refuse_lone_spike(stream: Observed) -> None:
    """Given a count ten times those around it, a fit would take all counts for noise, and pass its checks."""
    if stream.counts is None or stream.counts.literal:
        return
    counts = pd.Series(stream.values.reshape(len(stream.dates), -1).sum(axis=1), stream.dates)
    around = pd.concat([counts.shift(shift) for shift in range(-7, 8) if shift], axis=1).max(axis=1)
    for day, count in counts[(counts >= 10 * around + 50) & counts.shift(-3).notna()].items():
        raise InputError(
            f"The count of {count:,.0f} on {day:%Y-%m-%d} is ten times those around it, which spread from person to "
            f"person cannot give. Correct it if it is a mistake, or leave it out with {option('skip')}. To fit it as "
            f"it stands, read the file with {option('counts', 'daily')}."
        )


def by_row(stream: CountObservation, daily: Daily) -> Daily:
    """Put what a filter found on the last day of each period into that period's row."""
    rows, ends = _rows(stream)
    return jnp.ones_like(daily).at[jnp.where(ends, rows, len(rows))].set(daily, mode="drop")


def _rows(stream: CountObservation) -> tuple[Array, Array]:
    """Each day's row, and whether it is that row's last day."""
    rows = jnp.arange(len(stream.known)) if stream.period is None else jnp.asarray(stream.period)
    return rows, rows != jnp.append(rows[1:], -1)

"""What every kind of stream gives to a fit: arrays for the density, and labels for the results."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pandas as pd

from epigrad.core.arrays import Array, Daily
from epigrad.core.model import Model
from epigrad.core.signals import Signal
from epigrad.data import Counts
from epigrad.generative.epidemic import Paths
from epigrad.generative.likelihoods import Likelihood
from epigrad.generative.registry import Names, Registry, own_values
from epigrad.generative.timeline import Timeline
from epigrad.infer.parameter import Values
from epigrad.results import Json

#: A mean above this is a failed solve, and too large for a simulated count.
_ABSURD = 1e12


class Expected(NamedTuple):
    """The mean of each row, and the likelihood's other inputs for each row."""

    mean: Array
    by_row: Values


class Observation(eqx.Module):
    """A stream in the density. Its rows are padded, and only those that are `known` count.

    A subclass says how the signal leads to each row's mean.
    """

    observed: Array
    known: Array
    log_constant: Array
    likelihood: Likelihood
    #: The likelihood's parameters.
    noise: Names = eqx.field(static=True)
    signal: Signal = eqx.field(static=True)

    def expected(self, values: Values, signal: Daily, paths: Paths, *, calendar: bool = True) -> Expected:
        """The expected rows, given the signal and the paths. `calendar=False` leaves out weekdays and holidays."""
        raise NotImplementedError

    def log_likelihood(self, values: Values, expected: Expected) -> Array:
        """The log probability of each row, and 0 where it is not known."""
        # The mean of a missing row is masked out below, but could still put NaN into the gradient.
        mean = jnp.where(self.known, expected.mean, 1.0)
        kernel = self.likelihood.log_kernel(self.observed, mean, own_values(self.noise, values) | expected.by_row)
        return jnp.where(self.known, kernel + self.log_constant, 0.0)


def sample(likelihood: Likelihood, rng: np.random.Generator, mean: np.ndarray, values: Values) -> np.ndarray:
    """Sample observations about `mean`, by draw; NaN for a draw at which the model could not be solved."""
    valid = (mean >= 0) & (mean < _ABSURD)
    values = {
        name: np.nan_to_num(value, nan=1.0).reshape(len(value), *(1,) * (valid.ndim - value.ndim), *value.shape[1:])
        for name, value in values.items()
    }
    return np.where(valid, likelihood.simulate(rng, np.where(valid, mean, 1.0), values), np.nan)


@dataclass(frozen=True)
class Reach:
    """How a stream's counts relate to the epidemic's size. The first stream that has one anchors the fit."""

    #: The name of the parameter that scales the signal.
    scale: str
    #: Roughly what scale · population · signal is on the stream's first days. It is above 0.
    first: float
    #: The days from the fit's first day to the stream's.
    lead: int
    #: Roughly the infections per person that the counts imply at a scale of 1; None if the signal says nothing of
    #: infections.
    reported: float | None
    #: The counts per person of the whole series, inside the window or not, by date; None unless they are a share of
    #: infections.
    history: pd.Series | None


@dataclass(frozen=True, eq=False)
class Observed:
    """A stream in a fit. `rows` are the places of its `dates` in the padded arrays."""

    observation: Observation
    dates: pd.DatetimeIndex
    rows: np.ndarray
    #: What a summary records of it.
    about: Json
    #: The first day of each row.
    starts: pd.DatetimeIndex
    #: As it was given, with any settings and priors.
    likelihood: Likelihood
    classes: tuple[str, ...] | None = None
    reach: Reach | None = None
    #: Its counts in the window, added up over any classes.
    counts: Counts | None = None
    #: Further columns for its table.
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    warnings: tuple[Json, ...] = ()

    @property
    def values(self) -> np.ndarray:
        """What was observed on each of `dates`, with NaN where it is missing."""
        return np.where(self.observation.known, self.observation.observed, np.nan)[self.rows]


@dataclass(frozen=True)
class Setting:
    """What a stream needs to know of the fit. `anchor` is the `Reach` of the first earlier stream that has one."""

    model: Model
    population: float
    timeline: Timeline
    registry: Registry
    anchor: Reach | None = None
    #: The classes of the first earlier stream that has any.
    classes: tuple[str, ...] | None = None


class Source:
    """The base of every kind of stream."""

    def read(self, model: Model) -> Self:
        """The stream with its data read and checked, now that the model tells what they measure."""
        return self

    def span(self) -> tuple[pd.Timestamp, pd.Timestamp]:
        """The first and the last day that the data cover."""
        raise NotImplementedError

    def population(self) -> float | None:
        """The population that came with the data."""
        return None

    def check_as_first(self, population: float) -> None:
        """Refuse data that are too few to be the first stream, which sets the window."""

    def declare(self, name: str, setting: Setting) -> Observed:
        """Register the stream's parameters, and lay its data on the timeline."""
        raise NotImplementedError

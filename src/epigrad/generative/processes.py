"""Processes by which a quantity changes in time. Several on one target add up, usually on its log scale."""

import math
from collections.abc import Callable, Mapping, Sequence, Sized
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import scipy

from epigrad.core.arrays import Array, Matrix, Vector
from epigrad.core.logarithms import log1p
from epigrad.core.module import WithSettings
from epigrad.core.parameters import Declaration, checked_number
from epigrad.core.priors import NamedFamily, Prior, parse_prior
from epigrad.data import Counts
from epigrad.data.counts import DAY, Day, as_day
from epigrad.errors import InputError
from epigrad.generative.registry import POSITIVE, ParameterSpec
from epigrad.generative.timeline import Timeline
from epigrad.infer.parameter import Traits, Values
from epigrad.results import Json

KNOT_SPACING = Declaration(low=3, high=365)
_YEAR = 365.25
#: A cycle's phase is counted from a New Year's Day, so that its coefficients mean the same in every window.
_NEW_YEAR = pd.Timestamp("2000-01-01")
#: Past the data, a walk is reflected when it has changed its target by this factor. Over years it would otherwise
#: reach impossible rates.
FURTHEST = 5.0
#: Gives a random generator for each draw.
Generators: TypeAlias = Callable[[], list[np.random.Generator]]


class Process(WithSettings):
    """How a quantity, its target, changes in time. A subclass needs only `parameters` and `path`."""

    def parameters(self, timeline: Timeline) -> Mapping[str, Prior | ParameterSpec]:
        """The prior of each parameter, by name. A fit prefixes the target's name, unless that is transmission.

        `len(timeline)` is the number of days that `path` will be asked for, and `timeline.dates` are their dates.
        """
        return {}

    def path(self, values: Values, t: Vector) -> Vector:
        """The change in the target's logarithm at the times `t`, which are the middles of the days since the start.

        It should begin at 0, so that the target's own value is that of the first day.
        """
        raise InputError(f"{type(self).__name__} needs a method path(self, values, t).")

    def extend(self, values: Values, timeline: Timeline, generators: Generators) -> Values:
        """Carry posterior draws on to a longer timeline, so that `path` runs past the data.

        A parameter that has more entries there, such as one for each day, draws the new ones from its prior.

        Args:
            values: The parameters, with the draws on their first axis.
            timeline: The fit's window, followed by the days to simulate.
            generators: A function that gives a NumPy random generator for each draw.
        """
        found = dict(values)
        for name, wanted in self.parameters(timeline).items():
            prior = parse_prior(name, wanted.prior if isinstance(wanted, ParameterSpec) else wanted)
            known = values[name].shape[1:]
            if isinstance(prior, dist.Distribution) and prior.shape()[:1] > known[:1]:
                new = _from_prior(type(self).__name__, name, prior, generators())
                found[name] = np.concatenate([values[name], new[:, known[0] :]], axis=1)
        return found

    def carried_on(self, timeline: Timeline) -> "Process":
        """The same, with any series of its own filled in for every date, as it would be in a simulation."""
        return self

    def cut_short(self, timeline: Timeline) -> str | None:
        """The name of what is held at its last value after the window, although it was still changing."""
        return None

    def derived(self, values: Values) -> Values:
        """Further quantities to report."""
        return {}

    def on(self, timeline: Timeline) -> "Process":
        """The process as it runs on this timeline. A process that holds dates turns them into arrays here."""
        return self

    def describe(self, timeline: Timeline) -> Json:
        """What a summary records of it."""
        return {"kind": type(self).__name__}


def _from_prior(process: str, name: str, prior: dist.Distribution, generators: list[np.random.Generator]) -> np.ndarray:
    entries = prior
    while isinstance(entries, dist.Independent | dist.ExpandedDistribution):
        entries = entries.base_dist
    if entries.event_shape and entries.event_shape == prior.shape():
        raise InputError(
            f"The entries of {name} are not independent under its prior, so {process} cannot be run past the fitted "
            "days. Give it a method extend(self, values, timeline, generators), or make its steps the parameter."
        )
    own = [np.random.default_rng([each.integers(2**63), *name.encode()]) for each in generators]
    if (family := NamedFamily.of(prior)) is not None:
        return np.array([family.draw(each, prior.shape()) for each in own])
    return np.asarray(
        jax.vmap(lambda seed: prior.sample(jax.random.key(seed)))(np.array([each.integers(2**31) for each in own]))
    )


class Unavailable(Process):
    """A saved process that cannot be built again, as when its class is not defined. The recorded path stands in.

    If it is `held`, it keeps its last value after the window. Otherwise it cannot be run past the window.
    """

    name: str
    held: bool = False
    #: Whether it had stopped changing by the window's end.
    settled: bool = False

    def path(self, values: Values, t: Vector) -> Vector:
        return 0 * t

    def cut_short(self, timeline: Timeline) -> str | None:
        return None if self.settled else self.name


class Linear(Process):
    """A path that is linear in its parameters: the sum of each one times its own daily columns."""

    columns: dict[str, Vector | Matrix]

    def path(self, values: Values, t: Vector) -> Vector:
        return sum((jnp.dot(columns, values[name]) for name, columns in self.columns.items()), 0 * t)


class Factor(Process):
    """A known factor on each day, given by its `logarithm`. It multiplies the target, whatever the target's link."""

    logarithm: Vector

    def path(self, values: Values, t: Vector) -> Vector:
        return self.logarithm


class RandomWalk(Process):
    """A random walk that takes a normal step from each knot to the next, and is linear between knots.

    Args:
        every: The days between knots.
        scale: The sd of a step, as a number or a prior; HalfNormal(0.2 √(every / 14)) unless given. In the fit it is
            named `<name>_scale`.
        name: The name of the steps in the fit.
    """

    every: int = 14
    scale: Prior | None = None
    name: str = "drift"

    def __check_init__(self) -> None:
        checked_number("The days between knots", self.every, KNOT_SPACING)

    def parameters(self, timeline: Timeline) -> Mapping[str, ParameterSpec]:
        scale = f"HalfNormal({0.2 * math.sqrt(self.every / 14)})" if self.scale is None else self.scale
        steps, knots = Traits(listed=False, start="zero", scale=self._scale_name), self._knots(timeline)
        return {
            self._scale_name: ParameterSpec(scale, POSITIVE, Traits(nuisance=True)),
            self.name: ParameterSpec(None, traits=steps, length=self.columns(timeline).shape[1], axis=("knot", knots)),
        }

    def on(self, timeline: Timeline) -> Process:
        return Linear({self.name: self.columns(timeline)})

    def extend(self, values: Values, timeline: Timeline, generators: Generators) -> Values:
        fitted = values[self.name][:, : len(self._knots(timeline))]
        count = self.columns(timeline).shape[1] - fitted.shape[1]
        walk = values[self._scale_name][:, None] * np.cumsum([each.normal(size=count) for each in generators()], axis=1)
        wall = np.log(FURTHEST)
        reflected = wall - np.abs((walk + wall) % (4 * wall) - 2 * wall)
        return values | {self.name: np.hstack([fitted, np.diff(reflected, axis=1, prepend=0)])}

    def describe(self, timeline: Timeline) -> Json:
        return {"kind": "walk", "every": self.every, "name": self.name}

    @property
    def _scale_name(self) -> str:
        return f"{self.name}_scale"

    def _knots(self, timeline: Timeline) -> pd.DatetimeIndex:
        return timeline.first + DAY * self.every * pd.RangeIndex(1, math.ceil(timeline.days / self.every) + 1)

    def columns(self, timeline: Timeline) -> np.ndarray:
        """What each step adds on each day."""
        return np.clip(timeline.t[:, None] / self.every - np.arange(math.ceil(len(timeline) / self.every)), 0, 1)


class Spline(RandomWalk):
    """A smooth path: a cubic B-spline whose coefficients take a random walk (Lang and Brezger 2004).

    It takes the arguments of `RandomWalk`.
    """

    name: str = "spline"

    def describe(self, timeline: Timeline) -> Json:
        return {"kind": "spline", "every": self.every, "name": self.name}

    def _knots(self, timeline: Timeline) -> pd.DatetimeIndex:
        return timeline.first + DAY * self.every * pd.RangeIndex(math.ceil(timeline.days / self.every) + 2)

    def columns(self, timeline: Timeline) -> np.ndarray:
        knots = self.every * np.arange(-3.0, math.ceil(len(timeline) / self.every) + 4)
        splines = scipy.interpolate.BSpline.design_matrix(np.append(0, timeline.t), knots, 3).toarray()
        # A step moves its own coefficient and all later ones.
        steps = splines[:, ::-1].cumsum(axis=1)[:, -2::-1]
        return steps[1:] - steps[0]


class WhiteNoise(Process):
    """Independent standard normal numbers, one a day, of which only the mean over each `every` days is fitted.

    Args:
        every: The days that share one value.
    """

    every: int = 7

    def __check_init__(self) -> None:
        checked_number("The days that share a value", self.every, Declaration(low=1, high=365))

    def parameters(self, timeline: Timeline) -> Mapping[str, ParameterSpec]:
        starts, traits = timeline.dates[: timeline.days : self.every], Traits(listed=False, start="zero")
        count = self._columns(timeline).shape[1]
        return {"noise": ParameterSpec("Normal(0, 1)", traits=traits, length=count, axis=("period", starts))}

    def on(self, timeline: Timeline) -> Process:
        return Linear({"noise": self._columns(timeline)})

    def extend(self, values: Values, timeline: Timeline, generators: Generators) -> Values:
        fitted = values["noise"][:, : math.ceil(timeline.days / self.every)]
        count = self._columns(timeline).shape[1] - fitted.shape[1]
        return {"noise": np.hstack([fitted, [each.normal(size=count) for each in generators()]])}

    def describe(self, timeline: Timeline) -> Json:
        return {"kind": "white-noise", "every": self.every}

    def _columns(self, timeline: Timeline) -> np.ndarray:
        periods = np.arange(len(timeline)) // self.every
        return np.eye(periods[-1] + 1)[periods] / math.sqrt(self.every)


class Changes(Process):
    """A step on each of some dates, which lasts from that day on. `change[k]` is the log of the k-th step's factor.

    Args:
        dates: The first day of each new level, in rising order.
        change: The prior of a step, or of each.
    """

    dates: Sequence[Day]
    change: Prior = "Normal(0, 0.5)"

    def parameters(self, timeline: Timeline) -> Mapping[str, ParameterSpec]:
        days = self._days(timeline)
        return {"change": ParameterSpec(self.change, length=len(days), axis=("change_date", days))}

    def on(self, timeline: Timeline) -> Process:
        days = self._days(timeline)
        return Linear({"change": 1.0 * (timeline.dates.values[:, None] >= days.values) * (days > timeline.first)})

    def describe(self, timeline: Timeline) -> Json:
        return {"kind": "changes", "dates": list(self._days(timeline))}

    def _days(self, timeline: Timeline) -> pd.DatetimeIndex:
        if isinstance(self.dates, str) or not isinstance(self.dates, Sized) or not len(self.dates):
            raise InputError('The changes must be a list of dates, such as ["2021-07-12", "2021-09-30"].')
        days = pd.DatetimeIndex([as_day(day, "The date of a change") for day in self.dates])
        if not (days.is_unique and days.is_monotonic_increasing):
            raise InputError("The dates of the changes must be different, and in rising order.")
        inside = (days > timeline.first) & (days <= timeline.last)
        # A forecast chooses its own window. A change before it is part of the start, and one after it is yet to come.
        if not (inside.all() or timeline.horizon):
            raise InputError(
                f"The change on {days[~inside][0].date()} is not after the first day of the window, {timeline}, and "
                "within it. Leave it out, or widen the window."
            )
        return days


class Cycle(Process):
    """A cycle, by default yearly: `cycle` holds the coefficients of the cosine and the sine of each harmonic.

    `cycle_amplitude` is the first harmonic's, so the target swings by the factor exp(±amplitude) about its mean.

    Args:
        period: Its length in days. A yearly cosine peaks on 1 January.
        harmonics: 1 for a sine wave; more allow a sharper peak.
        coefficient: The prior of each coefficient.
    """

    period: float = _YEAR
    harmonics: int = 1
    coefficient: Prior = "Normal(0, 0.2)"

    def __check_init__(self) -> None:
        checked_number("A cycle's period", self.period, Declaration(low=2, low_included=False))
        if self.harmonics not in range(1, 13):
            raise InputError(f"A cycle's harmonics must be a whole number from 1 to 12, not {self.harmonics!r}.")

    def parameters(self, timeline: Timeline) -> Mapping[str, ParameterSpec]:
        terms = [f"{wave}{k + 1}" for k in range(self.harmonics) for wave in ("cos", "sin")]
        return {"cycle": ParameterSpec(self.coefficient, length=len(terms), axis=("cycle_term", terms))}

    def on(self, timeline: Timeline) -> Process:
        turns = ((timeline.first - _NEW_YEAR).days + np.append(0, timeline.t)) / self.period
        waves = [wave(2 * np.pi * (k + 1) * turns) for k in range(self.harmonics) for wave in (np.cos, np.sin)]
        columns = np.column_stack(waves)
        return _Waves({"cycle": columns[1:] - columns[0]})

    def describe(self, timeline: Timeline) -> Json:
        return {"kind": "cycle", "period": self.period, "harmonics": self.harmonics}


class _Waves(Linear):
    def derived(self, values: Values) -> Values:
        return {"cycle_amplitude": jnp.linalg.norm(values["cycle"][:2])}


class TermTime(Process):
    """Term-time forcing: the target is lower by the share `amplitude` in the holidays, and so much higher in term that
    its own value is the year's mean (Schenzle 1984).

    Args:
        terms: The first and the last day of each term, as days of the year; by default England's in the 1950s. With one
            term of one day on births, `amplitude` is the share of children who enter school together.
        amplitude: Its prior, or its value.
    """

    terms: Sequence[Sequence[int]] = ((7, 100), (115, 199), (252, 300), (308, 356))
    amplitude: Prior = "Beta(2, 2)"

    def parameters(self, timeline: Timeline) -> Mapping[str, ParameterSpec]:
        return {"amplitude": ParameterSpec(self.amplitude, Declaration(low=0, high=1, high_included=False))}

    def on(self, timeline: Timeline) -> Process:
        days, ends = np.arange(1, 367)[:, None], self._ends()
        in_term = np.sum((days >= ends[:, 0]) & (days <= ends[:, 1]), axis=1) > 0
        return _Terms(in_term[timeline.dates.day_of_year - 1] / in_term[:365].mean() - 1)

    def describe(self, timeline: Timeline) -> Json:
        return {"kind": "term-time", "terms": self._ends()}

    def _ends(self) -> np.ndarray:
        pairs = np.array(self.terms, object)
        if (
            pairs.ndim != 2
            or pairs.shape[1] != 2
            or not all(a in range(1, 366) and b in range(int(a), 367) for a, b in pairs)
        ):
            raise InputError(
                "The terms must be pairs of days of the year, first and last, such as [(7, 100), (115, 199)]. Split a "
                "term at New Year."
            )
        return pairs.astype(int)


class _Terms(Process):
    #: The change on each day at an amplitude of 1.
    change: Vector

    def path(self, values: Values, t: Vector) -> Vector:
        return log1p(values["amplitude"] * self.change)


class Regression(Process):
    """The effect of covariates: the parameter `effect_<name>` times each one's change since the first day.

    Args:
        covariates: A daily series for each name. It must cover the window; straight lines bridge its gaps.
            Past the window it keeps its last value, unless it is a measure (only 0 and 1) with later dates.
    """

    covariates: Mapping[str, pd.Series]

    def parameters(self, timeline: Timeline) -> Mapping[str, Prior]:
        return {name: f"Normal(0, {0.5 / np.ptp(column)})" for name, column in self._columns(timeline).items()}

    def on(self, timeline: Timeline) -> Process:
        return Linear(dict[str, Array](self._columns(timeline)))

    def carried_on(self, timeline: Timeline) -> Process:
        covariates = self.covariates.items()
        return Regression(
            {name: pd.Series(timeline.covariate(name, each), timeline.dates) for name, each in covariates}
        )

    def describe(self, timeline: Timeline) -> Json:
        return {"kind": "regression", "covariates": list(self.covariates)}

    def _columns(self, timeline: Timeline) -> dict[str, np.ndarray]:
        if not isinstance(self.covariates, Mapping):
            raise InputError('The covariates must map a name to each series, as in {"mobility": series}.')
        columns = {}
        for name, series in self.covariates.items():
            daily = timeline.covariate(f"The covariate {name}", series)
            if np.ptp(daily[: timeline.days]) == 0:
                raise InputError(f"The covariate {name} does not change {timeline}, so its effect cannot be fitted.")
            columns[f"effect_{name}"] = daily - daily[0]
        return columns


class Known(Process):
    """A path that is known, and so is not fitted. Any other processes on the same target act on top of it.

    Args:
        series: A daily series that covers the window, with straight lines over its gaps; or one number.
        after: The value after the window, in a forecast or a plan that starts then. Unless given, the last one holds.
    """

    series: pd.Series | Counts | float
    after: float | None = eqx.field(default=None, kw_only=True)

    def daily(self, target: str, timeline: Timeline) -> np.ndarray:
        """The value on every date."""
        series = self.series
        if isinstance(series, int | float):
            series = pd.Series(series, timeline.dates)
        daily = timeline.daily(f"The known path of {target}", series)
        return daily if self.after is None else np.where(timeline.t < timeline.days, daily, self.after)

    def carried_on(self, timeline: Timeline) -> Process:
        return type(self)(pd.Series(self.daily("the target", timeline), timeline.dates), after=self.after)

    def constant(self, daily: np.ndarray) -> float:
        """The single value that stands for the path in derived quantities, such as the herd immunity threshold."""
        return daily[0]

    def describe(self, timeline: Timeline) -> Json:
        return {"kind": "known", "after": self.after}


class Doses(Known):
    """The rate of vaccination. Past the doses, as in a plan or the final size, nobody else is vaccinated."""

    def constant(self, daily: np.ndarray) -> float:
        return 0.0

    def describe(self, timeline: Timeline) -> Json:
        return {"kind": "doses"}


#: Those that a study file can name. The others need a series.
CATALOGUE: dict[str, type[Process]] = {
    "walk": RandomWalk,
    "spline": Spline,
    "white-noise": WhiteNoise,
    "changes": Changes,
    "cycle": Cycle,
    "term-time": TermTime,
}

"""The trend as a joint model, and posterior draws run through it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import ndtri

from epigrad._xla.compile import Compiler, in_batches
from epigrad.core.arrays import Array, Matrix, Vector
from epigrad.errors import InputError, unknown_name
from epigrad.generative.draws import PosteriorDraws
from epigrad.generative.joint import Simulation
from epigrad.generative.realisation import extended, with_held
from epigrad.generative.registry import POSITIVE
from epigrad.generative.state_space import WEEK, StateSpaceJoint
from epigrad.generative.timeline import Timeline
from epigrad.generative.trend.density import TrendDensity
from epigrad.generative.trend.filter import IS_STRAY, IS_UPSET, KINDS
from epigrad.generative.trend.weeks import WeeklyCounts
from epigrad.generative.varying import TRANSMISSION
from epigrad.infer.parameter import Values
from epigrad.results import Json

#: NumPy's Poisson refuses a much larger mean.
_LOG_MOST = 35.0
#: One program serves all horizons up to so many weeks.
_WEEKS_AHEAD = 4
_ByDraw = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class TrendJoint(StateSpaceJoint[TrendDensity]):
    """A trend model of one stream's weekly totals. Unless it is `conditioned` on them, it simulates from the priors."""

    kind: ClassVar[str] = "trend"

    weeks: WeeklyCounts
    stream: str
    conditioned: bool = True

    def simulate(self, draws: PosteriorDraws, last: pd.Timestamp) -> "TrendSimulation":
        return TrendSimulation(self, draws, last)

    def specification(self) -> Json:
        weeks = vars(self.weeks) | {"ends": list(self.weeks.ends)}
        return self._specification(weeks=weeks, stream=self.stream, conditioned=self.conditioned)

    @classmethod
    def restore(cls, specification: Json, model: Any = None) -> Self:
        common, timeline, processes = cls._restored(specification, model)
        weeks, stream = WeeklyCounts.restore(specification["weeks"]), specification["stream"]
        return cls(TrendDensity.of(common, weeks), timeline, processes, weeks, stream, specification["conditioned"])


@dataclass(frozen=True, eq=False, repr=False)
class TrendSimulation(Simulation):
    """A run of a trend: the filter's estimates in the window, and after it a path drawn from the last of them.

    A change keeps each week's correction by the filter, and the same shocks.
    """

    joint: TrendJoint

    @property
    def infections(self) -> None:
        return None

    @cached_property
    def expected(self) -> _ByDraw:
        shares = self.joint.weeks.shares(self._by_week(1))
        daily = self.weekly_expected[..., None] * shares / shares.sum(axis=-1, keepdims=True)
        return {self.joint.stream: daily.reshape(len(self), -1)[:, : len(self.dates)]}

    @property
    def weekly_expected(self) -> np.ndarray:
        """Each week's expected total, before the noise of its reports."""
        reporting = self._filtered["reporting"][self._rows]
        level = self._by_week(0)
        return np.exp(np.minimum(level + reporting[:, : level.shape[1]], _LOG_MOST))

    @property
    def latest_growth(self) -> np.ndarray:
        """The growth of the log count in the window's last week."""
        return self._latest[:, 1]

    @property
    def log_likelihood(self) -> np.ndarray:
        return self._filtered["log_likelihood"][self._rows]

    def counts(self, stream: str, first: pd.Timestamp | None = None) -> np.ndarray:
        if stream != self.joint.stream:
            raise unknown_name("stream of counts", stream, [self.joint.stream])
        day, weeks = 0 if first is None else (first - self.dates[0]).days, [np.zeros((len(self), 0))]
        for week in range(day // WEEK, math.ceil(len(self.dates) / WEEK)):
            totals, rng = self.totals(week), self.draws.generator(f"days of week {week}", self.draws.numbers[0])
            days = self.joint.weeks.by_day(np.nan_to_num(totals).astype(int), np.nan_to_num(self._state(week)[1]), rng)
            weeks.append(np.where(np.isnan(totals)[:, None], np.nan, days))
        return np.hstack(weeks)[:, day % WEEK : day % WEEK + max(len(self.dates) - day, 0)]

    def totals(self, week: int) -> np.ndarray:
        """Sample one week's total count by draw; NaN where the model's equations failed."""
        (level, growth), (shocks, noise, kind), found = self._state(week), self._noise(week), self._filtered
        if week < self._known:
            level = level + found["sd"][self._rows, week] * shocks[:, 0]
        sd = np.hypot(self._values["noise"], IS_STRAY[kind] * self._values["stray_noise"])
        log_mean = np.minimum(level + found["reporting"][self._rows, week] + sd * noise, _LOG_MOST)
        sound, rng = np.isfinite(log_mean + growth), self.draws.generator(f"week {week}", self.draws.numbers[0])
        return np.where(sound, rng.poisson(np.exp(np.where(sound, log_mean, 0))), np.nan)

    @property
    def _known(self) -> int:
        """The number of weeks in the window."""
        return len(self.joint.weeks.ends)

    @property
    def _ahead(self) -> int:
        """The number of weeks that are run after it."""
        return _WEEKS_AHEAD * max(math.ceil((len(self.dates) / WEEK - self._known) / _WEEKS_AHEAD), 1)

    @property
    def _timeline(self) -> Timeline:
        return self.joint.timeline.holding(WEEK * (self._known + self._ahead))

    @cached_property
    def _extended(self) -> tuple[TrendDensity, _ByDraw]:
        """The density on the run's timeline, and each draw's parameters for it."""
        joint, timeline = self.joint, self._timeline
        density = joint.density if joint.conditioned else joint.density.without_counts()
        values = with_held(self.draws, density.held)
        varying, used = extended(density.varying, joint.processes, values, self.draws, timeline)
        values = {name: np.asarray(used.get(name, values[name])) for name in (*density.names, *density.held)}
        return replace(density, varying=varying, t=timeline.t), values

    @property
    def _values(self) -> _ByDraw:
        return self._extended[1]

    @cached_property
    def _rows(self) -> np.ndarray:
        """Each draw's row in `_filtered`. Repeats share one, as when a forecast gives a draw several futures."""
        table = np.hstack([each.reshape(len(self), -1) for each in self._values.values()])
        return np.append(0, np.cumsum((table[1:] != table[:-1]).any(axis=1)))

    @property
    def _distinct(self) -> _ByDraw:
        firsts = np.flatnonzero(np.diff(self._rows, prepend=-1))
        return {name: each[firsts] for name, each in self._values.items()}

    @cached_property
    def _filtered(self) -> _ByDraw:
        if self.unchanged is not None:
            return self.unchanged._filtered
        return in_batches(Compiler().bind(_filter, self._extended[0]), self._distinct)

    @cached_property
    def _transmission(self) -> np.ndarray:
        """Log transmission by row and week, under the scenarios."""
        factor = np.ones((1, len(self._timeline)))
        for scenario in self.scenarios:
            if scenario.shift or scenario.set or set(scenario.scale) - {TRANSMISSION}:
                raise InputError(
                    "A scenario on the trend model can only scale transmission. For any other change, fit a model with "
                    "compartments."
                )
            for change in scenario.changes(self._timeline.dates):
                factor = change.applied(factor, 2, POSITIVE)
        return self._filtered[TRANSMISSION] + np.log(factor.reshape(-1, WEEK).mean(axis=1))

    @cached_property
    def _past(self) -> np.ndarray:
        """The states by row and week of the window."""
        found, known = self._filtered, slice(self._known)
        if not self.scenarios:
            return found["states"][:, known]
        corrections = found["corrections"][:, known]
        weeks = self._transmission[:, known], 0 * corrections, 0 * corrections[..., 0], corrections
        return self._unrolled(self._distinct, found["start"], weeks)

    @cached_property
    def _latest(self) -> np.ndarray:
        """A draw of the states in the window's last week."""
        error = np.einsum("dij,dj->di", self._filtered["root"][self._rows], self._noise(self._known - 1)[0])
        return self._past[self._rows, -1] + error

    @cached_property
    def _future(self) -> np.ndarray:
        """The states by draw and week after the window."""
        weeks = range(self._known, self._known + self._ahead)
        shocks, _, kinds = (np.stack(each, axis=1) for each in zip(*map(self._noise, weeks), strict=True))
        transmission = self._transmission[:, weeks][self._rows]
        return self._unrolled(self._values, self._latest, (transmission, shocks, IS_UPSET[kinds], 0 * shocks))

    def _unrolled(self, values: _ByDraw, start: np.ndarray, weeks: tuple[np.ndarray, ...]) -> np.ndarray:
        own = {name: values[name] for name in self.joint.model.declarations() if name in values}
        return in_batches(Compiler().bind(_unroll, self.joint.density), (own, start, weeks))

    def _state(self, week: int) -> np.ndarray:
        """The level and the growth, each by draw."""
        return (self._past[self._rows, week] if week < self._known else self._future[:, week - self._known]).T[:2]

    def _by_week(self, state: int) -> np.ndarray:
        return np.stack([self._state(week)[state] for week in range(math.ceil(len(self.dates) / WEEK))], axis=1)

    @cached_property
    def _noise(self) -> Callable[[int], tuple[np.ndarray, np.ndarray, np.ndarray]]:
        return cache(self._noise_in)

    def _noise_in(self, week: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """By draw: a normal shock for each state, one for the count, and the kind of week."""
        numbers, size = self.draws.numbers, len(self.joint.density.states)
        normals = self.draws.generator("shocks", week).normal(size=(numbers.max() + 1, size + 2))[numbers]
        return normals[:, :size], normals[:, size], np.searchsorted(ndtri(np.cumsum(KINDS)[:-1]), normals[:, -1])


def _filter(density: TrendDensity, draws: Values) -> Values:
    size = len(density.states)

    def one(values: Values) -> Values:
        (last, records), (transmission, reporting) = density.filtered(values), density.weekly_paths(values)
        return {
            TRANSMISSION: transmission,
            "reporting": reporting,
            "start": density.start(values).mean[:size],
            "states": records.mean[:, :size],
            "corrections": records.correction[:, :size],
            "sd": jnp.sqrt(records.level_variance),
            "root": jnp.linalg.cholesky(last.covariance[:size, :size] + 1e-12 * np.eye(size)),
            "log_likelihood": records.log_density.sum(),
        }

    return jax.vmap(one)(draws)


def _unroll(density: TrendDensity, rows: tuple[Values, Matrix, tuple[Array, ...]]) -> Array:
    """Step each draw's states through weeks that each have a transmission, shocks, an upset and a correction."""

    def one(values: Values, start: Vector, weeks: tuple[Array, ...]) -> Matrix:
        def step(state: Vector, week: tuple[Array, ...]) -> tuple[Vector, Vector]:
            transmission, shocks, upset, correction = week
            later = density.transition(values).step(state, transmission, (shocks, upset))[0] + correction
            return later, later

        return jax.lax.scan(step, start, weeks)[1]

    return jax.vmap(one)(*rows)

"""The posterior of a trend model's parameters, with its weekly states integrated out."""

from dataclasses import dataclass, replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Array, Vector
from epigrad.core.model import Names
from epigrad.errors import InputError
from epigrad.generative.epidemic import with_fitted
from epigrad.generative.state_space import WEEK, Common, StateSpaceDensity
from epigrad.generative.trend.filter import MixtureKalmanFilter, Observations, Record
from epigrad.generative.trend.weeks import WeeklyCounts
from epigrad.generative.varying import TRANSMISSION
from epigrad.infer.filter import Gaussian, run_filter
from epigrad.infer.parameter import Values
from epigrad.models.trend import Trend

REPORTING = "reporting"
#: Weekday effects tilt a week's counts even without growth. These are the sd of that tilt at the start, and of its
#: weekly change.
_TILT_START, _TILT_DRIFT = 0.5, 0.055


@dataclass(frozen=True)
class TrendTransition:
    """The `Transition` of a trend. A state is a vector of the model's `states`, and then perhaps the weekdays' tilt."""

    model: Trend
    states: tuple[str, ...]
    log_peak: Array

    def step(self, state: Vector, inputs: Array, noise: tuple[Vector, Array | float]) -> tuple[Vector, Array]:
        """Step a week under the log transmission `inputs`. Give the state and its level.

        The noise is a standard normal shock for each state, and whether the week is upset.
        """
        (shocks, upset), size = noise, len(self.states)
        y, shock = (Names("state", dict(zip(self.states, each, strict=False))) for each in (state, shocks))
        later = self.model.week(
            y, Names("input", {"transmission": inputs, "log_peak": self.log_peak, "upset": upset}), shock
        )
        stacked = jnp.stack([*(later[name] for name in self.states), *(state[size:] + _TILT_DRIFT * shocks[size:])])
        return stacked, stacked[0]


class TrendDensity(StateSpaceDensity):
    """A trend model with its data. `t` covers the weeks of the `observations`, and some after them."""

    observations: Observations
    first_level: Array
    log_peak: Array
    states: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, common: Common, weeks: WeeklyCounts) -> Self:
        """Lay out the counts. Windows of similar length are padded to one shape, and so share compiled programs."""
        levels = (weeks.totals / np.maximum(weeks.share, 1e-9))[np.isfinite(weeks.totals)]
        first_level, model = np.log(levels[0] + 0.5), common[2]
        names = list(jax.eval_shape(model.start, first_level, first_level))
        if not {"level", "growth"} <= set(names):
            raise InputError(f"The start of {type(model).__name__} must give the states level and growth.")
        states = ("level", "growth", *(name for name in names if name not in ("level", "growth")))
        return cls(*common, _padded(weeks), np.asarray(first_level), np.asarray(np.log(levels.max() + 10)), states)

    def without_counts(self) -> Self:
        """Forget the counts, to show what the priors alone expect."""
        return replace(self, observations=self.observations._replace(known=0 * self.observations.known, tilt=None))

    def derived(self, values: Values) -> Values:
        return {}

    def solver_error(self, values: Values) -> Array:
        return jnp.zeros(())

    def log_likelihood(self, values: Values) -> Array:
        """Compute the log likelihood, less a constant."""
        return self.filtered(values)[1].log_density.sum()

    def transition(self, values: Values) -> TrendTransition:
        return TrendTransition(with_fitted(self.model, values), self.states, self.log_peak)

    def start(self, values: Values) -> Gaussian[Vector]:
        """Give the distribution of the state a week before the first count."""
        start = self.transition(values).model.start(self.first_level, self.log_peak)
        pairs = [start[name] for name in self.states] + [(0.0, _TILT_START)] * (self.observations.tilt is not None)
        mean, sd = (jnp.stack([jnp.asarray(pair[k], float) for pair in pairs]) for k in (0, 1))
        return Gaussian(mean, jnp.diag(sd**2))

    def filtered(self, values: Values) -> tuple[Gaussian[Vector], Record]:
        """Run the filter. Give the distribution of the state in the window's last week, and each week's record."""
        paths = (path[: len(self.observations.total)] for path in self.weekly_paths(values))
        method = MixtureKalmanFilter(self.transition(values), values)
        return run_filter(method, self.start(values), (self.observations, *paths))

    def weekly_paths(self, values: Values) -> tuple[Vector, Vector]:
        """Average log transmission and log reporting over each week, about their means in the window."""
        paths, inside = self.paths(values), self.observations.inside

        def weekly(target: str) -> Vector:
            path = (jnp.log(paths[target]) if target in paths else 0 * self.t).reshape(-1, WEEK).mean(axis=1)
            return path - (path[: len(inside)] * inside).sum() / inside.sum()

        return weekly(TRANSMISSION), weekly(REPORTING)


def _padded(weeks: WeeklyCounts) -> Observations:
    def padded(values: np.ndarray, blank: float = 0.0) -> np.ndarray:
        return np.pad(np.nan_to_num(values, nan=blank), (0, weeks.padded_length - len(values)), constant_values=blank)

    known = np.isfinite(weeks.totals)
    tilt, variance = weeks.tilts()
    return Observations(
        np.arange(weeks.padded_length) < len(known),
        padded(1.0 * known),
        padded(weeks.totals),
        padded(np.log(np.where(known, weeks.share, 1))),
        padded(weeks.doubt),
        (padded(1.0 * np.isfinite(tilt)), padded(tilt), padded(variance, 1.0)) if weeks.shaped.any() else None,
    )

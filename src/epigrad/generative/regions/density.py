"""The density of regions together, in terms of the parameters' own values."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

from epigrad.core.arrays import Array, Matrix, Vector
from epigrad.core.dynamics import Dynamics
from epigrad.core.signals import Signal
from epigrad.generative.delays import DailyShares, lagged
from epigrad.generative.epidemic import with_fitted
from epigrad.generative.regions.distance import TRAVEL_DECAY, correlations, destinations, log_copula
from epigrad.generative.regions.exact import FIRST_ERROR, REPORTING_STEPS, given_paths
from epigrad.generative.regions.filter import Course, Estimate, filtered
from epigrad.generative.regions.kinds import Kinds
from epigrad.generative.regions.latent import FIRST_SD
from epigrad.generative.regions.streams import Followed, RegionalStream, in_weeks
from epigrad.generative.regions.surveys import Surveys
from epigrad.generative.regions.transition import GRIDS, CoupledRegions, RegionalState, Week
from epigrad.generative.state_space import WEEK, StateSpaceDensity
from epigrad.generative.streams import lag_weights
from epigrad.generative.varying import TRANSMISSION
from epigrad.infer.parameter import Values
from epigrad.models import conventions

REPORTING, SHARED, BY_REGION = "reporting", "shared", "reporting_by_region"
#: In weeks, for caution alone.
_LONGEST_DELAY = 3


class RegionalDensity(StateSpaceDensity):
    """Arrays have a row for each week and a column for each region. `covariates` have one for each day.

    Its values include the `shared` path, and if it is `exact` each region's own paths. The model runs in the time of
    the reports, so whatever acts on infection acts on it after the `delay`.
    """

    covariates: dict[str, Matrix]
    counts: Matrix
    known: Array
    scored: Array
    populations: Vector
    #: The median region's largest count, a head and a day.
    usual_peak: Array
    #: Roughly the rate at which the infected are removed, for a first guess at their number.
    removal: Array
    kinds: Kinds
    surveys: Surveys | None
    delay: DailyShares | None
    #: The kilometres between the regions, if their centres are known.
    km: Matrix | None
    streams: dict[str, RegionalStream]
    exact: bool = eqx.field(static=True)
    grid: int = eqx.field(static=True, default=0)

    def on_grid(self, grid: int) -> Self:
        """Take finer steps. Those solve the states that seemed empty too, so that the check on steps covers them."""
        return replace(self, grid=grid, kinds=replace(self.kinds, empty=()) if grid else self.kinds)

    def transition(self, values: Values) -> CoupledRegions:
        """Build the regions' dynamics."""
        dynamics, shares = Dynamics.of(with_fitted(self.model, values)), self.populations / self.populations.sum()
        daily = lag_weights(self.delay, None, values)
        delay = in_weeks(daily, np.arange(len(daily)), range(min(len(daily) // WEEK, _LONGEST_DELAY) + 1))
        km = self.km if self.travels_by_distance else None
        travel = None if km is None else destinations(km, shares, values[TRAVEL_DECAY])
        signals = tuple(dict.fromkeys(each.signal for each in self.streams.values() if each.signal != Signal()))
        steps = GRIDS[self.grid]
        return CoupledRegions(dynamics, values, shares, self.usual_peak, self.kinds, steps, delay, travel, signals)

    @property
    def travels_by_distance(self) -> bool:
        return TRAVEL_DECAY in {*self.names, *self.held}

    @property
    def scales(self) -> list[str]:
        """The names of the streams' scales, which are dated by report."""
        return [REPORTING, *(each.scale for each in self.streams.values())]

    def mean_delay(self, values: Values) -> Array:
        """The days from infection to report."""
        daily = lag_weights(self.delay, None, values)
        return daily @ np.arange(len(daily))

    def weeks(self, values: Values) -> Week:
        """Lay out the window's weeks."""
        count, paths = len(self.counts), self.paths(values)
        change = weekly_means(paths[REPORTING]) / values[REPORTING] if REPORTING in paths else jnp.ones(count)
        paths = {name: each for name, each in paths.items() if name not in self.scales}
        if self.delay is None:
            reported = weekly_means
        else:

            def reported(daily: Array) -> Array:
                return weekly_means(lagged(daily, self.delay(values), jnp.zeros(()), daily[0]))  # type: ignore[misc]

        inputs = {name: reported(each) for name, each in paths.items()}
        effects = (
            inputs.pop(name, values[name])[..., None] * reported(each[: WEEK * count])
            for name, each in self.covariates.items()
        )
        named = sum(effects, jnp.zeros(self.counts.shape)) + jnp.log(inputs.pop(TRANSMISSION, jnp.ones(count)))[:, None]
        t = WEEK * jnp.arange(count, dtype=float) - self.mean_delay(values)
        before, reporting = (
            jnp.concatenate([self.counts[:1], self.counts[:-1]]),
            change[:, None] * reporting_by_region(values),
        )
        return Week(t, self.counts, before, self.known, self.scored, named, reporting, inputs)

    def correlated(self, values: Values, normals: Array) -> Array:
        """Give independent `normals`, with the regions last, the correlations of the regions' paths."""
        return (
            normals
            if self.km is None
            else normals @ jnp.linalg.cholesky(correlations(self.km, self.populations, values)).T
        )

    def followed(self, values: Values, course: Course) -> dict[str, Followed]:
        """Predict each further stream."""
        paths, found = self.paths(values), {}
        for name, each in self.streams.items():
            scale = weekly_means(paths[each.scale])[:, None] if each.scale in paths else values[each.scale]
            signal = self.populations * course.signals[each.signal.key]
            found[name] = each.follow(values, signal, scale, self.mean_delay(values))
        return found

    def start(self, regions: CoupledRegions, weeks: Week, factor: Vector | float = 1.0) -> RegionalState:
        """Start with `factor` times the infected that the first count suggests, apart from any sampled error."""
        first = jax.tree.map(lambda each: each[0], weeks)
        reported = (first.cases + 0.5) / (WEEK * self.populations)
        factor = factor * jnp.exp(FIRST_SD * regions.values[FIRST_ERROR]) if self.exact else factor
        return regions.start(factor * reported / (first.reporting * self.removal), reported, first.inputs)

    def run(self, values: Values, net: bool = False) -> tuple[Course, Estimate]:
        """Run through the window. If the paths among the values are `net`, they are the sampler's coordinates."""
        regions, weeks, method = self.transition(values), self.weeks(values), given_paths if self.exact else filtered
        return method(regions, self.populations, self.start(regions, weeks), weeks, values[SHARED], net)

    def log_likelihood(self, values: Values, course: Course | None = None) -> Array:
        """Score the counts, the streams and the surveys, and the shared path as a random walk."""
        course = course or self.run(values)[0]
        total = course.log_density.sum()
        total += norm.logpdf(jnp.diff(course.shared, prepend=0.0), 0, values["shared_scale"]).sum()
        if self.km is not None:
            correlation = correlations(self.km, self.populations, values)
            total += log_copula(course.errors, course.loadings, correlation)
            if self.exact:
                total += log_copula(values[REPORTING_STEPS], jnp.ones_like(course.loadings), correlation)
        for name, followed in self.followed(values, course).items():
            total += self.streams[name].log_likelihood(followed)
        if self.surveys is not None:
            total += self.surveys.log_likelihood(course, self.weeks(values).reporting, values["survey_bias"]).sum()
        return total

    def derived(self, values: Values) -> Values:
        """Compute what follows from the parameters alone."""
        model = with_fitted(self.model, values)
        found: Values = {BY_REGION: reporting_by_region(values)}
        for name, days in conventions.PROTECTIONS.items():
            if (protection := conventions.protection(model, days)) is not None:
                found[name] = protection
        for varying in self.varying.values():
            found |= varying.derived(values)
        return found

    def solver_error(self, values: Values) -> Array:
        """Measure how much finer steps change the mean region's log likelihood, net of what the shared path takes up.

        The exact model is judged by the filter too. Its drifts take up any error that would build from week to week.
        """
        own = replace(self, exact=False)
        course, finer = (each.run(values)[0] for each in (own, own.on_grid(self.grid + 1)))
        weights = (self.known if self.exact else self.scored) / course.variance
        change = finer.log_expected - course.log_expected
        change -= (weights * change).sum(axis=1, keepdims=True) / (weights.sum(axis=1, keepdims=True) + 1e-300)
        error = jnp.log(self.counts + 0.5) - course.log_expected
        return jnp.abs((weights * change * (error - change / 2)).sum(axis=0)).mean()


def weekly_means(daily: Array) -> Array:
    return daily.reshape(-1, WEEK, *daily.shape[1:]).mean(axis=1)


def reporting_by_region(values: Values) -> Vector:
    """Give each region's share of infections reported: normal on the logit scale, about that of the typical one."""
    odds = jnp.exp(values["reporting_spread"] * values["reporting_deviation"])
    return values[REPORTING] * odds / (1 - values[REPORTING] + values[REPORTING] * odds)

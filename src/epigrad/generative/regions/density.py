"""The density of regions together, in terms of the parameters' own values."""

from dataclasses import replace
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

from epigrad.core.arrays import Array, Matrix, Vector
from epigrad.core.dynamics import Dynamics
from epigrad.core.model import Model
from epigrad.generative.epidemic import with_fitted
from epigrad.generative.regions.exact import FIRST_ERROR, given_paths
from epigrad.generative.regions.filter import Course, Estimate, filtered
from epigrad.generative.regions.kinds import Kinds
from epigrad.generative.regions.latent import FIRST_SD
from epigrad.generative.regions.surveys import Surveys
from epigrad.generative.regions.transition import GRIDS, CoupledRegions, RegionalState, Week
from epigrad.generative.state_space import WEEK, StateSpaceDensity
from epigrad.generative.varying import TRANSMISSION
from epigrad.infer.parameter import Values
from epigrad.models import conventions

REPORTING, SHARED, BY_REGION = "reporting", "shared", "reporting_by_region"


class RegionalDensity(StateSpaceDensity):
    """Arrays have a row for each week and a column for each region. `covariates` are by the names of their effects.

    Its values include the `shared` path, and if it is `exact` each region's own paths.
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
    exact: bool = eqx.field(static=True)
    grid: int = eqx.field(static=True, default=0)

    def on_grid(self, grid: int) -> Self:
        """Take finer steps. Those solve the states that seemed empty too, so that the check on steps covers them."""
        return replace(self, grid=grid, kinds=replace(self.kinds, empty=()) if grid else self.kinds)

    def transition(self, values: Values, model: Model | None = None) -> CoupledRegions:
        """Build the regions' dynamics, with the fitted model unless another is given."""
        dynamics = Dynamics.of(with_fitted(self.model, values) if model is None else model)
        shares = self.populations / self.populations.sum()
        return CoupledRegions(dynamics, values, shares, self.usual_peak, self.kinds, GRIDS[self.grid])

    def weeks(self, values: Values, paths: Values | None = None, count: int | None = None) -> Week:
        """Lay out `count` weeks under daily `paths`; by default the window's. After it, the data's last row holds."""
        count = count or len(self.counts)
        daily = self.paths(values) if paths is None else paths
        inputs = {name: each.reshape(count, WEEK, *each.shape[1:]).mean(axis=1) for name, each in daily.items()}

        def rows(table: Array) -> Array:
            return jnp.pad(table, [(0, count - len(table)), (0, 0)], "edge") if count > len(table) else table[:count]

        counts = rows(self.counts)
        effects = (inputs.pop(name, values[name])[..., None] * rows(each) for name, each in self.covariates.items())
        named = sum(effects, jnp.zeros(counts.shape)) + jnp.log(inputs.pop(TRANSMISSION, jnp.ones(count)))[:, None]
        change = inputs.pop(REPORTING) / values[REPORTING] if REPORTING in inputs else jnp.ones(count)
        t, before = WEEK * jnp.arange(count, dtype=float), jnp.concatenate([counts[:1], counts[:-1]])
        reporting = change[:, None] * reporting_by_region(values)
        return Week(t, counts, before, rows(self.known), rows(self.scored), named, reporting, inputs)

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
        """Score the counts and the surveys, and the shared path as a random walk."""
        course = course or self.run(values)[0]
        total = course.log_density.sum()
        total += norm.logpdf(jnp.diff(course.shared, prepend=0.0), 0, values["shared_scale"]).sum()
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


def reporting_by_region(values: Values) -> Vector:
    """Give each region's share of infections reported: normal on the logit scale, about that of the typical one."""
    odds = jnp.exp(values["reporting_spread"] * values["reporting_deviation"])
    return values[REPORTING] * odds / (1 - values[REPORTING] + values[REPORTING] * odds)

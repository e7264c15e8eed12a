"""The posterior of regions together, in the coordinates in which it is sampled."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
from jax.scipy.stats import norm

from epigrad.core.arrays import Array, Vector
from epigrad.generative.epidemic import with_fitted
from epigrad.generative.regions import coordinates
from epigrad.generative.regions.filtered import Course, filtered
from epigrad.generative.regions.setting import Setting, reporting_by_region
from epigrad.generative.regions.surveys import Surveys
from epigrad.infer.parameter import Parameter, Values
from epigrad.models import conventions

SHARED, BY_REGION = "shared", "reporting_by_region"


class Together(eqx.Module):
    """The sampled vector holds the parameters, and then the shared path in its net form (see `shared_of`)."""

    fitted: tuple[Parameter, ...]
    held: Values
    setting: Setting
    surveys: Surveys | None

    @property
    def parameters(self) -> list[Parameter]:
        """In the vector's order."""
        return sorted(self.fitted, key=coordinates.order)

    @property
    def latent(self) -> int:
        """How many numbers follow the shared path in the vector."""
        return 0

    def on_grid(self, grid: int) -> "Together":
        return replace(self, setting=self.setting.on_grid(grid))

    def constrain(self, free: Vector) -> tuple[Values, Array, Vector]:
        """The parameters, held ones too; the log Jacobian; and the rest of the vector."""
        values, log_jacobian = dict(self.held), jnp.zeros(())
        for each in self.parameters:
            block, free = free[: each.size].reshape(each.free_shape), free[each.size :]
            values[each.name], term = coordinates.constrain(each, block, values)
            log_jacobian += term
        return values, log_jacobian, free

    def run(self, values: Values, rest: Vector) -> tuple[Course, Values]:
        """The course for the rest of the vector, and the paths that it stands for."""
        course = filtered(self.setting, values, rest, net=True)[0]
        return course, {SHARED: course.shared}

    def course(self, values: Values) -> Course:
        """The course for values that include the paths."""
        return filtered(self.setting, values, values[SHARED], net=False)[0]

    def log_priors(self, values: Values) -> Values:
        return {each.name: each.prior(values).log_prob(values[each.name]) for each in self.fitted}

    def log_likelihood(self, values: Values, course: Course) -> Array:
        """Of the counts and the surveys, with the law of the shared path: a random walk."""
        total = course.log_density.sum()
        total += norm.logpdf(jnp.diff(course.shared, prepend=0.0), 0, values["shared_scale"]).sum()
        if self.surveys is not None:
            reporting = self.setting.weeks(values).reporting
            total += self.surveys.log_likelihood(course, reporting, values["survey_bias"]).sum()
        return total

    def log_density(self, free: Vector) -> Array:
        values, log_jacobian, rest = self.constrain(free)
        return sum(self.log_priors(values).values(), log_jacobian) + self.log_likelihood(
            values, self.run(values, rest)[0]
        )

    def describe(self, free: Vector) -> tuple[Values, Array]:
        values, _, rest = self.constrain(free)
        priors = self.log_priors(values)
        top = [priors[each.name] for each in self.fitted if each.traits.scale is None and not each.shape]
        return values | self.run(values, rest)[1] | self.derived(values), sum(top, jnp.zeros(()))

    def derived(self, values: Values) -> Values:
        """What follows from the parameters alone."""
        model = with_fitted(self.setting.model, values)
        found: Values = {BY_REGION: reporting_by_region(values)}
        for name, days in conventions.PROTECTIONS.items():
            if (protection := conventions.protection(model, days)) is not None:
                found[name] = protection
        for varying in self.setting.varying.values():
            found |= varying.derived(values)
        return found

    def solver_error(self, values: Values) -> Array:
        """By how much finer steps change the mean region's log likelihood, net of what the shared path takes up.

        The exact model is judged by the filter too. Its drifts take up any error that would build from week to week.
        """
        settings = self.setting, self.setting.on_grid(self.setting.grid + 1)
        course, finer = (filtered(each, values, values[SHARED], net=False)[0] for each in settings)
        weights = (self.setting.known if self.latent else self.setting.scored) / course.variance
        change = finer.log_expected - course.log_expected
        change -= (weights * change).sum(axis=1, keepdims=True) / (weights.sum(axis=1, keepdims=True) + 1e-300)
        error = jnp.log(self.setting.counts + 0.5) - course.log_expected
        return jnp.abs((weights * change * (error - change / 2)).sum(axis=0)).mean()

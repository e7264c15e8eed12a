"""The posterior of regions together, in the coordinates in which it is sampled."""

import equinox as eqx
import jax.numpy as jnp

from epigrad.core.arrays import Array, Vector
from epigrad.generative.regions import coordinates
from epigrad.generative.regions.density import SHARED, RegionalDensity
from epigrad.generative.regions.exact import FIRST_ERROR, LOCAL, REPORTING_STEPS
from epigrad.generative.regions.filter import Course
from epigrad.infer.parameter import Parameter, Values


class RegionalPosterior(eqx.Module):
    """The sampled vector holds the parameters, and then the shared path in its net form (see `shared_of`).

    For the exact model it goes on with the `local` log transmission and two sets of standard normals.
    """

    density: RegionalDensity

    @property
    def parameters(self) -> list[Parameter]:
        """In the vector's order."""
        return sorted(self.density.parameters, key=coordinates.order)

    @property
    def latent(self) -> int:
        """How many numbers follow the shared path in the vector."""
        weeks, regions = self.density.counts.shape
        return (2 * weeks + 1) * regions * self.density.exact

    def constrain(self, free: Vector) -> tuple[Values, Array, Vector]:
        """Give the parameters, held ones too; the log Jacobian; and the rest of the vector."""
        values, log_jacobian = dict(self.density.held), jnp.zeros(())
        for each in self.parameters:
            block, free = free[: each.size].reshape(each.free_shape), free[each.size :]
            values[each.name], term = coordinates.constrain(each, block, values)
            log_jacobian += term
        return values, log_jacobian, free

    def run(self, values: Values, rest: Vector) -> tuple[Course, Values]:
        """Give the course for the rest of the vector, and the paths that it stands for."""
        weeks, regions = self.density.counts.shape
        paths: Values = {SHARED: rest[:weeks]}
        if self.density.exact:
            rows = rest[weeks:].reshape(-1, regions)
            paths |= {LOCAL: rows[:weeks], REPORTING_STEPS: rows[weeks:-1], FIRST_ERROR: rows[-1]}
        course = self.density.run(values | paths, net=True)[0]
        return course, paths | {SHARED: course.shared} | ({LOCAL: course.local} if self.density.exact else {})

    def log_density(self, free: Vector) -> Array:
        values, log_jacobian, rest = self.constrain(free)
        course, paths = self.run(values, rest)
        log_likelihood = self.density.log_likelihood(values | paths, course)
        return sum(self.density.log_priors(values).values(), log_jacobian) + log_likelihood

    def describe(self, free: Vector) -> tuple[Values, Values]:
        values, _, rest = self.constrain(free)
        priors = self.density.log_priors(values)
        top = [each.name for each in self.density.parameters if each.traits.scale is None and not each.shape]
        return values | self.run(values, rest)[1] | self.density.derived(values), {name: priors[name] for name in top}

    def solver_error(self, values: Values) -> Array:
        return self.density.solver_error(values)

"""The model of regions together with nothing approximated. It is the reference for testing the filter.

Each region's weekly transmission is sampled relative to the value that best explains that week's count. This does not
change the posterior, and it spares the sampler from compensating for each change in all the later weeks.
"""

from dataclasses import dataclass
from typing import TypeAlias

import jax.numpy as jnp
from jax.scipy.stats import norm

from epigrad.core.arrays import Array, Vector
from epigrad.core.signals import INFECTIONS
from epigrad.generative.likelihoods import NegativeBinomial
from epigrad.generative.regions import latent
from epigrad.generative.regions.filter import Course, Estimate, shared_of
from epigrad.generative.regions.latent import Innovation, LatentState, Response
from epigrad.generative.regions.transition import CoupledRegions, RegionalState, Week
from epigrad.infer.filter import Gaussian, run_filter
from epigrad.infer.parameter import Values

#: Regions times weeks. The sampler's dense metric grows with the square of it.
MOST_COUNTS = 1500
LOCAL, REPORTING_STEPS, FIRST_ERROR = "local", "reporting_steps", "first_error"
#: The compartments, the distribution of level and drift, and the drift of log reporting.
_State: TypeAlias = tuple[RegionalState, Gaussian[LatentState], Array]
#: A week, and its sampled values: the shared path, each region's own transmission, and a step of its reporting.
_Period: TypeAlias = tuple[Week, Array, Array, Array]
_Prediction: TypeAlias = tuple[_State, Array, Innovation, Vector]


@dataclass(frozen=True)
class ConditionalKalmanFilter:
    """The `Filter` of a region's level and drift, given its sampled transmission. They are normal, so it is exact.

    If the paths are `net`, they are the sampler's coordinates, and the density has their Jacobian.
    """

    transition: CoupledRegions
    people: Vector
    net: bool

    @property
    def values(self) -> Values:
        """The parameters as this filter sees them: reporting is sampled, and so has no variance in it."""
        return self.transition.values | {"local_reporting_scale": jnp.zeros(())}

    def predict(self, state: _State, period: _Period) -> _Prediction:
        """Give the shared transmission, and the variance of each region's own."""
        (now, gaussian, _), (week, shared, own, _), regions = state, period, self.transition
        infectivity = regions.rescaled(now, 0 * own, week.t, week.inputs)[1] + regions.explained(now, week)
        zero, chance = jnp.zeros(()), latent.chance_variance(self.values, week.before)
        seen = Innovation(0 * own, True, Response(zero, zero + 1), Response(zero, zero), chance, zero)
        return state, shared_of(shared, infectivity, self.net), seen, latent.updated(gaussian, self.values, seen)[1]

    def update(self, prediction: _Prediction, period: _Period) -> tuple[_State, Course]:
        """Score the sampled paths and the counts, and update the level and the drift."""
        ((now, gaussian, wandered), shared, seen, variance), (week, _, own, wander) = prediction, period
        regions, mean, dispersion = self.transition, gaussian.mean.transmission, self.values["weekly_dispersion"]
        reported = self.people * week.reporting * jnp.exp(wandered)
        noise, log_density = dispersion**2 + 1 / (week.cases + 0.5), norm.logpdf(wander)
        if self.net:
            passed = regions.step(now, week, shared + mean)[1]
            response = latent.responses(passed.new / passed.infected, regions.own_force(passed.infected))[0]
            error, slope = jnp.log((week.cases + 0.5) / jnp.hypot(reported * passed.new, 0.5)), response.to_transmission
            precision = 1 / variance + week.known * slope**2 / noise
            own = mean + week.known * slope * error / (noise * precision) + own / jnp.sqrt(precision)
            log_density -= 0.5 * jnp.log(precision)
        after, passed = regions.step(now, week, shared + own)
        expected = reported * passed.new
        counted = NegativeBinomial().log_kernel(week.cases, expected, {"dispersion": dispersion, "days": jnp.ones(())})
        log_density += norm.logpdf(own, mean, jnp.sqrt(variance)) + jnp.where(week.known, counted, 0.0)
        cases, ever = jnp.where(week.known, week.cases, expected), regions.ever_infected(after, week.t, week.inputs)
        errors = (own - mean) / jnp.sqrt(variance), jnp.sqrt(jnp.maximum(1 - seen.chance / variance, 1e-12))
        signals = regions.measured(now, week.t, week.inputs) | {INFECTIONS: passed.new}
        found = own, wandered, regions.infected(after), after.infections, ever
        left, added = latent.reversion(regions.values)
        return (
            regions.having_seen(after, passed, cases / self.people),
            latent.updated(gaussian, self.values, seen._replace(error=own - mean))[0],
            left.reporting * wandered + jnp.sqrt(added.reporting + 1e-300) * wander,
        ), Course(shared, log_density, jnp.log(expected), noise, errors[0], errors[1], *found, signals=signals)


def given_paths(
    regions: CoupledRegions, people: Vector, start: RegionalState, weeks: Week, path: Vector, net: bool
) -> tuple[Course, Estimate]:
    """Run along a shared `path` and the sampled paths among the regions' values, as `filtered` does without those."""
    method, values = ConditionalKalmanFilter(regions, people, net), regions.values
    # The last step of reporting would act after the window, so it sets the first week's instead.
    steps, (left, added) = values[REPORTING_STEPS], latent.reversion(values)
    first = start, latent.initial(method.values, len(people)), values["local_reporting_scale"] * steps[-1]
    (now, (mean, rows), _), course = run_filter(method, first, (weeks, path, values[LOCAL], steps), recompute=True)
    mean = mean._replace(reporting=left.reporting * course.reporting[-1])
    end = Gaussian(mean, (*rows[:-1], rows[-1]._replace(reporting=rows[-1].reporting + added.reporting)))
    return course._replace(log_density=course.log_density.at[0].add(norm.logpdf(values[FIRST_ERROR]))), (now, end)

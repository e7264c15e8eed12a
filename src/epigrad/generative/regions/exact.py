"""The model of regions together with nothing integrated out. It is the reference for testing the filter.

Each region's weekly transmission is sampled relative to the value that best explains that week's count. This does not
change the posterior, and it spares the sampler from compensating for each change in all the later weeks.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

from epigrad.core.arrays import Array, Vector
from epigrad.generative.likelihoods import NegativeBinomial
from epigrad.generative.regions import local
from epigrad.generative.regions.filtered import Course, shared_of
from epigrad.generative.regions.local import Belief, Response, Sighting
from epigrad.generative.regions.posterior import SHARED, Together
from epigrad.generative.regions.regions import Now
from epigrad.generative.regions.setting import Setting, Week
from epigrad.infer.parameter import Values

#: Regions times weeks. The sampler's dense metric grows with the square of it.
MOST_COUNTS = 1500
LOCAL, REPORTING_STEPS, FIRST_ERROR = "local", "reporting_steps", "first_error"


class Exact(Together):
    """After the shared path, the vector holds the `local` log transmission and two sets of standard normals."""

    @property
    def latent(self) -> int:
        weeks, regions = self.setting.counts.shape
        return (2 * weeks + 1) * regions

    def run(self, values: Values, rest: Vector) -> tuple[Course, Values]:
        weeks, regions = self.setting.counts.shape
        rows = rest[weeks:].reshape(-1, regions)
        paths: Values = {
            SHARED: rest[:weeks],
            LOCAL: rows[:weeks],
            REPORTING_STEPS: rows[weeks:-1],
            FIRST_ERROR: rows[-1],
        }
        course = _run(self.setting, values | paths, net=True)
        return course, paths | {SHARED: course.shared, LOCAL: course.local}

    def course(self, values: Values) -> Course:
        return _run(self.setting, values, net=False)


def _run(setting: Setting, values: Values, net: bool) -> Course:
    """If the paths are `net`, they are the sampler's coordinates, and the density has their Jacobian."""
    regions, weeks = setting.regions(values), setting.weeks(values)
    left, added = local.reversion(values)
    # Given its own transmission, a region's level and drift are normal, and the filter for them is exact.
    of_transmission = values | {"local_reporting_scale": jnp.zeros(())}
    itself, nothing = Response(jnp.zeros(()), jnp.ones(())), Response(jnp.zeros(()), jnp.zeros(()))

    @partial(jax.checkpoint, prevent_cse=False)
    def step(
        carry: tuple[Now, Belief, Array], given: tuple[Week, Array, Array, Array]
    ) -> tuple[tuple[Now, Belief, Array], Course]:
        (now, belief, wandered), (week, shared, own, wander) = carry, given
        named = week.named - regions.caution(now)
        shared = shared_of(shared, regions.rescaled(now, 0 * own, week.t, week.inputs)[1] + named, net)
        reported = setting.populations * week.reporting * jnp.exp(wandered)
        seen = Sighting(0 * own, True, itself, nothing, local.chance_variance(values, week.before), jnp.zeros(()))
        mean, variance = belief.log_transmission, local.updated(belief, of_transmission, seen)[1]
        noise, log_density = values["weekly_dispersion"] ** 2 + 1 / (week.cases + 0.5), norm.logpdf(wander)
        if net:
            passed = regions.week(now, shared + named + mean, week.t, week.inputs)[1]
            slope = local.responses(passed.new / passed.infected, regions.own_force(passed.infected))[0].to_transmission
            error = jnp.log((week.cases + 0.5) / jnp.hypot(reported * passed.new, 0.5))
            precision = 1 / variance + week.known * slope**2 / noise
            own = mean + week.known * slope * error / (noise * precision) + own / jnp.sqrt(precision)
            log_density -= 0.5 * jnp.log(precision)
        after, passed = regions.week(now, shared + named + own, week.t, week.inputs)
        expected = reported * passed.new
        counted = NegativeBinomial().log_kernel(
            week.cases, expected, {"dispersion": values["weekly_dispersion"], "days": jnp.ones(())}
        )
        log_density += norm.logpdf(own, mean, jnp.sqrt(variance)) + jnp.where(week.known, counted, 0.0)
        ever = regions.ever_infected(after, week.t, week.inputs)
        course = Course(shared, log_density, jnp.log(expected), noise, own, after.infections, ever)
        now = regions.having_seen(after, passed, jnp.where(week.known, week.cases, expected) / setting.populations)
        belief = local.updated(belief, of_transmission, seen._replace(error=own - mean))[0]
        return (now, belief, left.reporting * wandered + jnp.sqrt(added.reporting + 1e-300) * wander), course

    # The last step of reporting would act after the window, so it sets the first week's instead.
    steps, first = values[REPORTING_STEPS], values[FIRST_ERROR]
    now = setting.start(regions, weeks, local.FIRST_SD * first)
    start = now, Belief.first(of_transmission, len(first)), values["local_reporting_scale"] * steps[-1]
    course = jax.lax.scan(step, start, (weeks, values[SHARED], values[LOCAL], steps))[1]
    return course._replace(log_density=course.log_density.at[0].add(norm.logpdf(first)))

"""The likelihood with each region's own unseen paths integrated out, by an extended Kalman filter.

Each week the model predicts every region's count from the earlier counts alone. The errors are scored, and correct the
infected and the beliefs. So no count helps to predict itself, which would pass noise off as depletion.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from epigrad.core.arrays import Array, Matrix, Vector
from epigrad.inference.parameter import Values
from epigrad.inference.together import local
from epigrad.inference.together.local import Belief
from epigrad.inference.together.regions import Now
from epigrad.inference.together.setting import Setting, Week

#: How many numbers the widest vectors of a processor hold.
_VECTOR = 8
_BY_REGION = ("cases", "before", "known", "scored", "named", "reporting")


class Course(NamedTuple):
    """By week, and but for the `shared` path by region. `ever_infected` and `infections` are as each week ends.

    `log_density` is that of the counts, and of whatever else the run drew. The log of a count was expected to be
    `log_expected`, with that `variance`. `local` is the region's own part of log transmission.
    """

    shared: Vector
    log_density: Matrix
    log_expected: Matrix
    variance: Matrix
    local: Matrix
    infections: Matrix
    ever_infected: Matrix


def filtered(setting: Setting, values: Values, path: Vector, net: bool) -> tuple[Course, tuple[Now, Belief]]:
    """The run along a shared `path`, and where it ends. See `shared_of` for a path that is `net`."""
    regions, weeks, count = setting.regions(values), setting.weeks(values), len(setting.populations)
    start, spare = (setting.start(regions, weeks), Belief.first(values, count)), -count % _VECTOR

    def filled(each: Array) -> Array:
        """With copies of the last region, whom nobody meets. XLA is slow on a vector that is partly full."""
        return jnp.concatenate([each, jnp.repeat(each[..., -1:], spare, axis=-1)], axis=-1)

    people = filled(setting.populations)
    weeks = Week._make(filled(each) if name in _BY_REGION else each for name, each in weeks._asdict().items())
    # With a copy for each region, a parameter's gradient is summed over the regions once, and not every week.
    values = {name: jnp.full(len(people), value) for name, value in values.items() if not jnp.ndim(value)}
    regions = replace(regions, values=values, shares=jnp.pad(regions.shares, (0, spare)))

    # Running each week again costs a gradient less than keeping all that it computed.
    @partial(jax.checkpoint, prevent_cse=False)
    def step(carry: tuple[Now, Belief], given: tuple[Week, Array]) -> tuple[tuple[Now, Belief], Course]:
        (now, belief), (week, shared) = carry, given
        now, infectivity = regions.rescaled(now, belief.mean.infected, week.t, week.inputs)
        named = week.named - regions.caution(now)
        shared = shared_of(shared, (infectivity + named)[:count], net)
        reporting = week.reporting * jnp.exp(belief.mean.reporting)
        after, passed = regions.week(now, shared + named + belief.log_transmission, week.t, week.inputs)
        passed = local.computed_once(passed, people)
        # Half a case keeps the log of 0 finite, and offsets the mean of the log of a Poisson count.
        expected = jnp.sqrt((people * reporting * passed.new) ** 2 + 0.5**2)
        error = jnp.where(week.known, jnp.log((week.cases + 0.5) / expected), 0.0)
        noise = values["weekly_dispersion"] ** 2 + 1 / jnp.where(week.scored, expected, week.cases + 0.5)
        responses = local.responses(passed.new / passed.infected, regions.own_force(passed.infected))
        chance = local.chance_variance(values, week.before)
        later, variance = local.updated(belief, values, local.Sighting(error, week.known, *responses, chance, noise))
        log_density = jnp.where(week.scored, -0.5 * (error**2 / variance + jnp.log(2 * jnp.pi * variance)), 0.0)
        ever = regions.ever_infected(after, week.t, week.inputs)
        course = Course(
            shared, log_density, jnp.log(expected), variance, later.log_transmission, after.infections, ever
        )
        return (regions.having_seen(after, passed, jnp.where(week.known, week.cases, expected) / people), later), course

    end, course = jax.lax.scan(step, jax.tree.map(filled, start), (weeks, path))
    by_region, end = jax.tree.map(lambda each: each[..., :count], (course[1:], end))
    return Course(course.shared, *by_region), end


def shared_of(path: Array, infectivity: Vector, net: bool) -> Array:
    """A week's shared log transmission. A `net` path is instead the mean log of infections a day by each infected.

    The counts fix that whatever the parameters are, so it is what the sampler moves. The shift has a Jacobian of 1.
    """
    return path - jnp.mean(infectivity) if net else path

"""The likelihood with each region's latent paths integrated out, by an extended Kalman filter.

Each week the model predicts every region's count from the earlier counts alone. The prediction errors give the
likelihood, and then update the number infected and the latent paths. No count helps to predict itself, since that would
mistake noise for depletion.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from epigrad.core.arrays import Array, Matrix, Vector
from epigrad.generative.regions import local
from epigrad.generative.regions.local import Belief
from epigrad.generative.regions.regions import Now
from epigrad.generative.regions.setting import Setting, Week
from epigrad.infer.parameter import Values

#: How many numbers the widest vectors of a processor hold.
_VECTOR = 8
_BY_REGION = ("cases", "before", "known", "scored", "named", "reporting")


class Course(NamedTuple):
    """The epidemic by week and region; only the `shared` path is by week alone.

    `ever_infected` and `infections` are at the end of each week. `log_density` is that of the counts and of any latent
    values that were sampled. `log_expected` and `variance` are the predicted mean and variance of a log count. `local`
    is the region's own part of log transmission.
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
        """Padded with copies of the last region, which infect nobody. XLA is slow on partial vectors."""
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
    """A week's shared log transmission.

    A `net` path holds instead the mean over regions of the log of daily infections per infected person. The counts fix
    that whatever the parameters are, so the sampler moves it. The shift between the two has a Jacobian of 1.
    """
    return path - jnp.mean(infectivity) if net else path

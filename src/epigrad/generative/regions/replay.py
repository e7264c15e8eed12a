"""One draw of regions together, run again under the disturbances that the filter found, and on past the data."""

from dataclasses import replace
from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Array, Matrix, Vector
from epigrad.core.parameters import Declaration
from epigrad.generative.regions import latent
from epigrad.generative.regions.density import RegionalDensity
from epigrad.generative.regions.filter import Course, Disturbances
from epigrad.generative.regions.transition import COUPLING, Incidence, RegionalState, Week
from epigrad.infer.parameter import Values

#: The regions' own parameters that a scenario can change from week to week, with their ranges.
BEHAVIOUR = {"coupling": COUPLING, "caution": Declaration()}
#: A region's first count depends on the others' infected too, so the start is matched to them by iteration.
_MATCHING_STEPS = 8
#: The compartments, and the last week's counts.
_State = tuple[RegionalState, Array]


def replay(
    density: RegionalDensity,
    fitted: Values,
    values: Values,
    model: list[Array],
    paths: Values,
    shared: Vector,
    normals: Array,
    noise: Matrix,
    new: Array,
) -> tuple[Values, Array]:
    """Step through every week of `shared`. Give the weekly series, and the steps' largest error in the `new` weeks.

    The disturbances come from the `fitted` values, and after the window from `normals` (weeks, 5, regions) and the
    counts' `noise`. The run itself takes `values`, the leaves of `model`, and the daily `paths`.
    """
    (course, (_, last)), known, people = density.run(fitted), len(density.counts), density.populations
    # A change may fill a state that was empty in the fit.
    density = replace(density, kinds=replace(density.kinds, empty=()))
    factor, found, remainder = _with_better_start(density, fitted, course)
    ahead = latent.simulate(last, fitted, normals[known:, :4])
    drawn = Disturbances(ahead.infected, ahead.transmission, ahead.reporting, noise[known:])
    disturbances = jax.tree.map(lambda *parts: jnp.concatenate(parts), found, drawn)
    usual = density.transition(values, jax.tree.unflatten(jax.tree.structure(density.model), model))
    weeks = density.weeks(values, paths, len(shared))
    behaviour = {name: weeks.inputs.pop(name) for name in BEHAVIOUR}

    def step(state: _State, period: tuple[Array, Week, Values, Disturbances]) -> tuple[_State, tuple[Array, ...]]:
        (now, before), (number, week, own, held) = state, period
        regions, is_new = replace(usual, values=values | own), new[number]
        corrected = regions.rescaled(now, held.correction, week.t, week.inputs)[0]
        corrected = jax.tree.map(lambda each, more: each + (number == 1) * more, corrected, remainder)
        # Under a large change, a correction can ask for more people than are left.
        pairs = zip(jax.tree.leaves(now.states), jax.tree.leaves(corrected.states), strict=True)
        short = sum(((old >= 0) & (each < -1 / people)).reshape(-1, len(people)).any(axis=0) for old, each in pairs)
        now = jax.tree.map(lambda old, each: jnp.where(is_new & (short > 0), old, each), now, corrected)
        clusters = (number >= known) * jnp.sqrt(latent.chance_variance(values, before)) * normals[number, 4]
        chance, finer = shared[number] + held.transmission + clusters, replace(regions, steps=2 * regions.steps)
        after, passed = regions.step(now, week, chance)
        again = jax.lax.cond(is_new, lambda: finer.step(now, week, chance)[1].new, lambda: passed.new)
        error = jnp.where(is_new, jnp.abs(passed.new - again) / (jnp.abs(again) + 1e-3 / people), 0.0).max()
        mean = people * week.reporting * jnp.exp(held.reporting) * passed.new
        cases = mean * held.residual
        return (regions.having_seen(after, passed, cases / people), cases), (people * passed.new, mean, error)

    start = density.start(usual, weeks, factor), weeks.before[0]
    infections, mean, errors = jax.lax.scan(step, start, (np.arange(len(shared)), weeks, behaviour, disturbances))[1]
    return {"infections": infections, "mean": mean, "rate": jnp.maximum(mean, 0) * noise}, errors.max()


def _with_better_start(
    density: RegionalDensity, values: Values, course: Course
) -> tuple[Vector, Disturbances, RegionalState]:
    """Move the filter's first correction back to the start, whose rough guess it mends.

    Left after the first week, it would be wrong under any change to that week. Give the factor on the first infected,
    the disturbances that then remain, and what to add to the second week's state to make it exactly the filter's.
    """
    assert course.disturbances is not None
    regions, weeks, held = density.transition(values), density.weeks(values), course.disturbances
    first, second = (jax.tree.map(itemgetter(week), weeks) for week in (0, 1))
    reporting = first.reporting * jnp.exp(held.reporting[0])

    def first_week(factor: jax.Array, _: None) -> tuple[jax.Array, tuple[Vector, RegionalState, Incidence]]:
        after, passed = regions.step(
            density.start(regions, weeks, factor), first, course.shared[0] + held.transmission[0]
        )
        ratio = (first.cases + 0.5) / (density.populations * reporting * passed.new + 0.5)
        return factor * ratio, (factor, after, passed)

    # The exact model samples its start, and so needs no mending.
    tries = jax.lax.scan(first_week, jnp.ones_like(reporting), length=1 if density.exact else _MATCHING_STEPS)[1]
    (_, rough, usual), (factor, better, passed) = (jax.tree.map(itemgetter(row), tries) for row in (0, -1))
    seen = reporting * usual.new * held.residual[0]
    rough, better = regions.having_seen(rough, usual, seen), regions.having_seen(better, passed, seen)
    correction = held.correction[1] + jnp.log(regions.infected(rough) / regions.infected(better))
    pairs = (rough, held.correction[1]), (better, correction)
    states = (regions.rescaled(*pair, second.t, second.inputs)[0] for pair in pairs)
    held = held._replace(
        correction=jnp.asarray(held.correction).at[1].set(correction),
        residual=jnp.asarray(held.residual).at[0].multiply(usual.new / passed.new),
    )
    return factor, held, jax.tree.map(jnp.subtract, *states)

"""Counts simulated from the model, in which the shared path keeps the regions' total to the one observed.

They show how the model would have divided the same epidemic among the regions.
"""

import jax
import jax.numpy as jnp

from epigrad.core.arrays import Array, Matrix
from epigrad.generative.regions import local
from epigrad.generative.regions.filtered import filtered
from epigrad.generative.regions.local import Belief, Unseen
from epigrad.generative.regions.posterior import SHARED
from epigrad.generative.regions.regions import Now, Passed
from epigrad.generative.regions.setting import Setting, Week
from epigrad.infer.parameter import Values

_NEWTON_STEPS = 4
_Carry = tuple[Now, Unseen, Array, Array]


def replicated(setting: Setting, values: Values, seed: Array, earlier: Setting | None = None) -> Matrix:
    """Counts by week and region, with levels and drifts of their own.

    If `values` were fitted to the `earlier` weeks alone, it simulates the later ones from where those ended.
    """
    regions, weeks, people = setting.regions(values), setting.weeks(values), setting.populations
    if earlier is None:
        now, belief = setting.start(regions, weeks), Belief.first(values, len(people))
    else:
        now, belief = filtered(earlier, values, values[SHARED], net=False)[1]
        weeks = jax.tree.map(lambda each: each[len(earlier.counts) :], weeks)
    left, added = local.reversion(values)

    def step(carry: _Carry, given: tuple[Week, Array]) -> tuple[_Carry, Array]:
        (now, unseen, before, shared), (week, key) = carry, given
        keys = jax.random.split(key, 3)
        normals = jax.random.normal(keys[0], (4, len(people)))
        now = regions.rescaled(now, unseen.infected, week.t, week.inputs)[0]
        own = week.named - regions.caution(now) + unseen.level + unseen.drift
        own += jnp.sqrt(local.chance_variance(values, before)) * normals[0]
        reported = people * week.reporting * jnp.exp(unseen.reporting)

        def nearer(_: int, tried: tuple[Array, tuple[Now, Passed]]) -> tuple[Array, tuple[Now, Passed]]:
            after, passed = regions.week(now, tried[0] + own, week.t, week.inputs)
            expected = jnp.sum(reported * passed.new)
            slope = 1 + 0.5 * jnp.sum(reported * passed.new**2 / passed.infected) / expected
            gap = jnp.log((week.cases.sum() + 0.5) / expected)
            return tried[0] + jnp.clip(gap / slope, -1, 1), (after, passed)

        shared, (after, passed) = jax.lax.fori_loop(0, _NEWTON_STEPS, nearer, (shared, (now, Passed(own, own))))
        concentration = values["weekly_dispersion"] ** -2
        rate = reported * passed.new * jax.random.gamma(keys[1], concentration, people.shape) / concentration
        counts = jnp.where(jnp.isfinite(rate), jax.random.poisson(keys[2], jnp.nan_to_num(rate)), jnp.nan)
        parts = zip(left, unseen, added, normals, strict=True)
        unseen = Unseen(*(kept * each + jnp.sqrt(variance) * normal for kept, each, variance, normal in parts))
        return (regions.having_seen(after, passed, counts / people), unseen, counts, shared), counts

    keys = jax.random.split(jax.random.key(seed), len(weeks.t) + 1)
    start: _Carry = now, _drawn(belief, keys[0]), weeks.before[0], jnp.zeros(())
    return jax.lax.scan(step, start, (weeks, keys[1:]))[1]


def _drawn(belief: Belief, key: Array) -> Unseen:
    """One draw, by conditioning on each of the unseen in turn, which a variance of 0 does not upset."""
    drawn, covariance = jnp.array(belief.mean), jnp.array(belief.covariance)
    for row, normal in enumerate(jax.random.normal(key, drawn.shape)):
        loading = covariance[row] / jnp.sqrt(jnp.maximum(covariance[row, row], 1e-14))
        drawn, covariance = drawn + loading * normal, covariance - loading[:, None] * loading
    return Unseen(*drawn)

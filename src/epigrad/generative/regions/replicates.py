"""Counts simulated from the model, in which the shared path keeps the regions' total to the one observed.

They show how the model would have divided the same epidemic among the regions.
"""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from epigrad.core.arrays import Array, Matrix
from epigrad.generative.regions import latent
from epigrad.generative.regions.density import RegionalDensity
from epigrad.generative.regions.latent import LatentState
from epigrad.generative.regions.transition import Incidence, RegionalState, Week
from epigrad.infer.parameter import Values

_NEWTON_STEPS = 4
#: The compartments, and the last week's counts and shared transmission.
_Carry = tuple[RegionalState, Any, Any]
_Tried = tuple[Array, tuple[RegionalState, Incidence]]


def replicated(density: RegionalDensity, values: Values, seed: Array, earlier: RegionalDensity | None = None) -> Matrix:
    """Simulate counts by week and region, with levels and drifts of their own.

    If `values` were fitted to the `earlier` weeks alone, it simulates the later ones from where those ended.
    """
    regions, weeks, people = density.transition(values), density.weeks(values), density.populations
    if earlier is None:
        now, first = replace(density, exact=False).start(regions, weeks), latent.initial(values, len(people))
    else:
        now, first = earlier.run(values)[1]
        weeks = jax.tree.map(lambda each: each[len(earlier.counts) :], weeks)

    def step(carry: _Carry, given: tuple[Week, LatentState, jax.Array, jax.Array]) -> tuple[_Carry, Array]:
        (now, before, shared), (week, state, cluster, keys) = carry, given
        now = regions.rescaled(now, state.infected, week.t, week.inputs)[0]
        own = state.transmission + jnp.sqrt(latent.chance_variance(values, before)) * cluster
        reported = people * week.reporting * jnp.exp(state.reporting)

        def nearer(_: int, tried: _Tried) -> _Tried:
            after, passed = regions.step(now, week, tried[0] + own)
            expected = jnp.sum(reported * passed.new)
            slope = 1 + 0.5 * jnp.sum(reported * passed.new**2 / passed.infected) / expected
            gap = jnp.log((week.cases.sum() + 0.5) / expected)
            return tried[0] + jnp.clip(gap / slope, -1, 1), (after, passed)

        shared, (after, passed) = jax.lax.fori_loop(0, _NEWTON_STEPS, nearer, (shared, (now, Incidence(own, own))))
        concentration = values["weekly_dispersion"] ** -2
        rate = reported * passed.new * jax.random.gamma(keys[0], concentration, people.shape) / concentration
        counts = jnp.where(jnp.isfinite(rate), jax.random.poisson(keys[1], jnp.nan_to_num(rate)), jnp.nan)
        return (regions.having_seen(after, passed, counts / people), counts, shared), counts

    keys = jax.random.split(jax.random.key(seed), (len(weeks.t) + 1, 2))
    normals = jax.random.normal(keys[0, 0], (len(weeks.t), 5, len(people)))
    given = weeks, latent.simulate(first, values, density.correlated(values, normals[:, :4])), normals[:, 4], keys[1:]
    return jax.lax.scan(step, (now, weeks.before[0], jnp.zeros(())), given)[1]

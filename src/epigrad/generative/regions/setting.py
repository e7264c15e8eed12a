"""What every way of running the regions starts from: the data as arrays, and one draw's inputs week by week."""

from dataclasses import replace
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Array, Matrix, Vector
from epigrad.core.dynamics import Dynamics
from epigrad.core.model import Model
from epigrad.generative.epidemic import with_fitted
from epigrad.generative.regions.kinds import Kinds
from epigrad.generative.regions.regions import GRIDS, Now, Regions
from epigrad.generative.regions.weeks import WEEK
from epigrad.generative.varying import TRANSMISSION, Varying
from epigrad.infer.parameter import Values

REPORTING = "reporting"


class Week(NamedTuple):
    """One week, or all of them on a first axis. `cases` bridges gaps, and `before` is that of the week before.

    `named` is the part of log transmission that covariates and processes give.
    """

    t: Array
    cases: Array
    before: Array
    known: Array
    scored: Array
    named: Array
    reporting: Array
    inputs: Values


class Setting(eqx.Module):
    """Arrays have a row for each week and a column for each region. `covariates` are by the names of their effects."""

    model: Model
    varying: dict[str, Varying]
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
    grid: int = eqx.field(static=True, default=0)

    def on_grid(self, grid: int) -> "Setting":
        """With finer steps. Those solve the states that seemed empty too, so that the check on steps covers them."""
        return replace(self, grid=grid, kinds=replace(self.kinds, empty=()) if grid else self.kinds)

    def regions(self, values: Values) -> Regions:
        shares, dynamics = self.populations / self.populations.sum(), Dynamics.of(with_fitted(self.model, values))
        return Regions(dynamics, values, shares, self.usual_peak, self.kinds, GRIDS[self.grid])

    def weeks(self, values: Values) -> Week:
        count = len(self.counts)
        t = np.arange(WEEK * count) + 0.5
        daily = {target: varying.path(values, t) for target, varying in self.varying.items()}
        inputs = {target: path.reshape(count, WEEK, *path.shape[1:]).mean(axis=1) for target, path in daily.items()}
        named = sum((values[name] * each for name, each in self.covariates.items()), jnp.zeros(self.counts.shape))
        named += jnp.log(inputs.pop(TRANSMISSION, jnp.ones(count)))[:, None]
        change = inputs.pop(REPORTING) / values[REPORTING] if REPORTING in inputs else jnp.ones(count)
        before = jnp.concatenate([self.counts[:1], self.counts[:-1]])
        reporting = change[:, None] * reporting_by_region(values)
        return Week(
            WEEK * jnp.arange(count, dtype=float),
            self.counts,
            before,
            self.known,
            self.scored,
            named,
            reporting,
            inputs,
        )

    def start(self, regions: Regions, weeks: Week, error: Array | float = 0.0) -> Now:
        """With as many infected as the first count suggests, times exp(`error`)."""
        first = jax.tree.map(lambda each: each[0], weeks)
        reported = (first.cases + 0.5) / (WEEK * self.populations)
        return regions.start(jnp.exp(error) * reported / (first.reporting * self.removal), reported, first.inputs)


def reporting_by_region(values: Values) -> Vector:
    """Each region's share of infections reported: normal on the logit scale, about that of the typical one."""
    odds = jnp.exp(values["reporting_spread"] * values["reporting_deviation"])
    return values[REPORTING] * odds / (1 - values[REPORTING] + values[REPORTING] * odds)

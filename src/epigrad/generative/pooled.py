"""Regions that do not infect each other, each with a joint model of its own, under hierarchical priors."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from epigrad.core.arrays import Array, Vector
from epigrad.generative.compartmental import CompartmentalJoint
from epigrad.generative.density import JointDensity
from epigrad.generative.draws import PosteriorDraws
from epigrad.generative.joint import Joint, Simulation
from epigrad.generative.simulation import CompartmentalSimulation
from epigrad.generative.specification import restore_parameter, specify_parameter
from epigrad.infer.parameter import Parameter, Values
from epigrad.infer.posterior import Posterior
from epigrad.messages import Message, joined
from epigrad.results import Json, to_json

T = TypeVar("T")

SPREAD = "_spread"


class Hierarchy(eqx.Module):
    """Each region's parameters are normal about common centres, on their unconstrained scales.

    Each centre takes the parameter's own prior, and its spread is the sd between regions.
    """

    centres: tuple[Parameter, ...]
    spreads: tuple[Parameter, ...]

    @property
    def common(self) -> dict[str, Parameter]:
        return {f"{each.name}_centre": each for each in self.centres} | {each.name: each for each in self.spreads}

    def log_density(self, regions: JointDensity, values: Values) -> Array:
        """Every leaf of `regions`, and every value that is not common, has the regions on its first axis."""
        priors = self.each(JointDensity.log_priors, regions, values)
        for parameter in self.centres:
            name = parameter.name
            own, centre = (parameter.unconstrain(values[key]) for key in (name, f"{name}_centre"))
            priors[name] = (
                jax.scipy.stats.norm.logpdf(own, centre, values[name + SPREAD]).sum() - parameter.constrain(own)[1]
            )
        total = sum(self.log_priors(values).values()) + sum(term.sum() for term in priors.values())
        return total + self.each(JointDensity.log_likelihood, regions, values).sum()

    def log_priors(self, values: Values) -> Values:
        """Of the centres and the spreads."""
        return {name: each.prior(values).log_prob(values[name]) for name, each in self.common.items()}

    def each(self, method: Callable[[JointDensity, Values], T], regions: JointDensity, values: Values) -> T:
        """Apply a method of the density to every region."""
        return jax.vmap(method)(regions, {name: each for name, each in values.items() if name not in self.common})  # type: ignore[arg-type]


class PooledPosterior(eqx.Module):
    """The sampled vector holds the centres, then the spreads, and then each region's own vector."""

    hierarchy: Hierarchy
    #: Every leaf has the regions on its first axis.
    regions: Posterior

    @property
    def parameters(self) -> list[Parameter]:
        return self.regions.parameters

    def constrain(self, free: Vector) -> tuple[Values, Array]:
        """The common values, each region's with the regions on the first axis, and the log Jacobian."""
        common = self.hierarchy.common
        blocks = free[len(common) :].reshape(-1, self.regions.size)
        values, log_jacobians = jax.vmap(Posterior.constrain)(self.regions, blocks)
        log_jacobian = log_jacobians.sum()
        for place, (name, parameter) in enumerate(common.items()):
            values[name], term = parameter.constrain(free[place])
            log_jacobian += term
        return values, log_jacobian

    def log_density(self, free: Vector) -> Array:
        values, log_jacobian = self.constrain(free)
        return log_jacobian + self.hierarchy.log_density(self._densities, values)

    def describe(self, free: Vector) -> tuple[Values, Values]:
        values = self.constrain(free)[0]
        derived = self.hierarchy.each(JointDensity.derived, self._densities, values)
        return values | derived, self.hierarchy.log_priors(values)

    def solver_error(self, values: Values) -> Array:
        return jnp.abs(self.hierarchy.each(JointDensity.solver_error, self._densities, values)).max()

    @property
    def _densities(self) -> Any:
        return self.regions.density


@dataclass(frozen=True, eq=False)
class PooledJoint(Joint):
    """The regions' own joint models, tied by a hierarchy. Their windows may differ."""

    kind: ClassVar[str] = "pooled"

    regions: dict[str, CompartmentalJoint]
    hierarchy: Hierarchy

    @property
    def window(self) -> pd.DatetimeIndex:
        windows = [joint.window for joint in self.regions.values()]
        return pd.date_range(min(each[0] for each in windows), max(each[-1] for each in windows))

    def log_density(self, values: Mapping[str, Array]) -> Array:
        """A region's parameters have the regions on their first axis."""
        regions = jax.tree.map(lambda *leaves: np.stack(leaves), *(each.density for each in self.regions.values()))
        names = (*regions.names, *self.hierarchy.common)
        return self.hierarchy.log_density(regions, regions.held | {name: jnp.asarray(values[name]) for name in names})

    def simulate(self, draws: PosteriorDraws, last: pd.Timestamp) -> "PooledSimulation":
        return PooledSimulation(self, draws, last)

    def specification(self) -> Json:
        hierarchy = {key: [specify_parameter(each) for each in getattr(self.hierarchy, key)] for key in _HIERARCHY}
        regions = {name: joint.specification() for name, joint in self.regions.items()}
        return {"kind": self.kind, **to_json(hierarchy), "regions": regions}

    @classmethod
    def restore(cls, specification: Json, model: Any = None) -> Self:
        regions = {name: CompartmentalJoint.restore(each, model) for name, each in specification["regions"].items()}
        return cls(regions, Hierarchy(*(tuple(map(restore_parameter, specification[key])) for key in _HIERARCHY)))


_HIERARCHY = ("centres", "spreads")


@dataclass(frozen=True, eq=False, repr=False)
class PooledSimulation(Simulation):
    """Each region's run, and their sum. A region adds nothing before its own first day."""

    joint: PooledJoint
    #: Runs that replace the regions' own, as those under a policy do.
    given: Mapping[str, CompartmentalSimulation] | None = None

    @cached_property
    def regions(self) -> Mapping[str, CompartmentalSimulation]:
        if self.given is not None:
            return self.given
        if self.unchanged is not None:
            return {
                name: replace(run, scenarios=self.scenarios, unchanged=run)
                for name, run in self.unchanged.regions.items()
            }
        regions, draws, found = self.joint.regions, self.draws, {}
        first = self.joint.window[0]
        for place, (name, joint) in enumerate(regions.items()):
            values = {
                key: each[:, place] for key, each in draws.values.items() if key not in self.joint.hierarchy.common
            }
            days = slice((joint.window[0] - first).days, (joint.window[-1] - first).days + 1)
            paths = {key: each[:, place, days] for key, each in draws.paths.items()}
            own = replace(draws, values=joint.without_gaps(values), paths=paths, region=name)
            found[name] = joint.simulate(own, self.last)
        return found

    @property
    def infections(self) -> np.ndarray:
        return self._total(lambda run: run.infections)

    @cached_property
    def expected(self) -> dict[str, np.ndarray]:
        return {name: self._total(lambda run, name=name: run.expected[name]) for name in self._one.expected}  # type: ignore[misc]

    def counts(self, stream: str, first: pd.Timestamp | None = None) -> np.ndarray:
        days = len(self.dates) if first is None else (self.last - first).days + 1
        return self._total(lambda run: run.counts(stream, first and max(first, run.dates[0])))[:, -days:]

    @property
    def stocks(self) -> frozenset[str]:
        return self._one.stocks

    def first_day(self, stream: str) -> pd.Timestamp:
        return min(run.first_day(stream) for run in self.regions.values())

    def cautions(self) -> dict[str, Message]:
        own = {name: run.cautions() for name, run in self.regions.items()}
        return {
            code: joined(
                Message("{region}: {said}").format(region=name, said=each[code])
                for name, each in own.items()
                if code in each
            )
            for code in dict.fromkeys(code for each in own.values() for code in each)
        }

    @property
    def _one(self) -> CompartmentalSimulation:
        return next(iter(self.regions.values()))

    def _total(self, series: Callable[[CompartmentalSimulation], np.ndarray]) -> np.ndarray:
        total = np.zeros((len(self), len(self.dates)))
        for run in self.regions.values():
            own = series(run)
            total[:, total.shape[1] - own.shape[1] :] += own
        return total

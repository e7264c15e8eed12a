"""The joint density of a model, its processes and its streams."""

from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from epigrad._xla.compile import SOME_EFFORT
from epigrad.analysis.reproduction import derived_r0
from epigrad.core.arrays import Array
from epigrad.core.dynamics import Dynamics
from epigrad.core.roles import Roles, total
from epigrad.core.signals import INFECTIONS
from epigrad.core.transformations.base import axes_of
from epigrad.core.transformations.stratified import by_stratum
from epigrad.generative.alike_streams import log_likelihoods
from epigrad.generative.epidemic import Epidemic, Paths, Route
from epigrad.generative.finite_population import log_correction
from epigrad.generative.observation import Expected, Observation
from epigrad.generative.priors import WithPriors
from epigrad.generative.varying import Varying
from epigrad.infer.parameter import Values
from epigrad.models import conventions

#: The name under which the signals on a few days are recorded. Convergence is checked on these in place of a neural
#: network's weights, on which chains need not agree.
CURVE = "fitted_curve"
_CURVE_DAYS = 12


class JointDensity(WithPriors):
    """The prior times the likelihood, in terms of the parameters' own values.

    All data are leaves of the pytree, so one compiled program serves every region and window. The sampler's coordinates
    are in `infer/posterior.py`.
    """

    epidemic: Epidemic
    varying: dict[str, Varying]
    observations: dict[str, Observation]
    #: The parameter that is the share of infections reported as cases, if one is.
    reporting: str | None = eqx.field(static=True)
    #: The stream of cases, if they are most of a small population.
    nearly_counted: str | None = eqx.field(static=True, default=None)
    #: The compiler's level of optimisation, for what is computed from a fit's draws.
    effort: ClassVar[int] = SOME_EFFORT

    def on_grid(self, grid: int) -> "JointDensity":
        """The same with other fixed steps."""
        return replace(self, epidemic=replace(self.epidemic, grid=grid))

    def paths(self, values: Values) -> Paths:
        """The value on each day of whatever varies."""
        t = np.arange(self.epidemic.length) + 0.5
        return {target: varying.path(values, t) for target, varying in self.varying.items()}

    def inputs(self, paths: Paths) -> Paths:
        """Those of the paths that act on the model, and not on a stream."""
        model = self.epidemic.model
        return {
            name: path for name, path in paths.items() if name in {"transmission", *model.inputs, *model.declarations()}
        }

    def run(self, values: Values, route: Route = "plain") -> tuple[Paths, Paths]:
        """The signals and the paths."""
        paths = self.paths(values)
        return self.epidemic.run(values, self.inputs(paths), route), paths

    def expected(self, values: Values, signals: Paths, paths: Paths, *, calendar: bool = True) -> dict[str, Expected]:
        """What each stream should show."""
        return {
            name: observation.expected(values, signals[observation.signal.key], paths, calendar=calendar)
            for name, observation in self.observations.items()
        }

    def log_likelihood(self, values: Values, route: Route = "plain") -> Array:
        """The log probability of all observations."""
        signals, paths = self.run(values, route)
        terms = log_likelihoods(self.observations.values(), values, signals, paths)
        if self.nearly_counted is not None:
            terms += self.corrections(values, self.expected(values, signals, paths))
        return sum(terms[1:], terms[0])

    def corrections(self, values: Values, expected: dict[str, Expected]) -> list[Array]:
        """The terms of the log likelihood that belong to no one observation."""
        if (name := self.nearly_counted) is None:
            return []
        return [log_correction(self.observations[name], values, expected[name], self.epidemic.population)]

    def final_size(self, values: Values, unchanged: Array) -> Array:
        """That with `unchanged` behaviour. Where most people were counted, it is at least the share infected so far."""
        if self.nearly_counted is None:
            return unchanged
        dynamics = Dynamics.of(self.epidemic.model_at(values))
        first = total(self.epidemic.start(dynamics), Roles.of(dynamics).touched)
        cases = self.observations[self.nearly_counted]
        counted = jnp.where(cases.known, cases.observed, 0).sum() / self.epidemic.population
        return jnp.maximum(unchanged, jnp.maximum(counted, first + self.run(values)[0][INFECTIONS].sum()))

    def log_density(self, values: Values, route: Route = "quick") -> Array:
        """The log of the prior times the likelihood. `values` has the held parameters too."""
        return sum(self.log_priors(values).values(), self.log_likelihood(values, route))

    def solver_error(self, values: Values) -> Array:
        """The log likelihood on fixed steps, less that from a tight adaptive solve."""
        return self.log_likelihood(values) - self.log_likelihood(values, "adaptive")

    def derived(self, values: Values) -> Values:
        """What follows from the parameters at little cost."""
        model = self.epidemic.model_at(values)
        name, dynamics = conventions.REPRODUCTION, Dynamics.of(model)
        r0: Any = model.closed_forms().get(name, getattr(model, name, None))
        if axes_of(model):
            # With strata the parameter is each one's own, and there is no one threshold of equals.
            r0 = None if name in model.declarations() else r0
        elif r0 is None and any(flow.transmits for flow in dynamics.flows(jnp.zeros(()), dynamics.start())):
            r0 = derived_r0(dynamics)
        found = conventions.derived(
            model, r0 if model.has_population else None, None if self.reporting is None else values[self.reporting]
        )
        if "final_size" in found:
            found["final_size"] = self.final_size(values, found["final_size"])
        if r0 is not None and name not in model.declarations():
            found[name] = r0
        if self.epidemic.seeding is not None:
            found[conventions.SEED] = getattr(model, conventions.SEED)
        found |= by_stratum(model)
        for varying in self.varying.values():
            found |= varying.derived(values)
        if any(parameter.traits.interchangeable for parameter in self.parameters):
            days = jnp.linspace(0, self.epidemic.days - 1, _CURVE_DAYS).astype(int)
            found[CURVE] = jnp.concatenate([signal[days].ravel() for signal in self.run(values)[0].values()])
        return found

"""A density in the coordinates in which it is sampled: one unbounded vector."""

from typing import ClassVar, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp

from epigrad._xla.compile import SOME_EFFORT
from epigrad.core.arrays import Array, Vector
from epigrad.infer.parameter import Parameter, Values
from epigrad.infer.reparameterisation import Density, Reparameterisation
from epigrad.infer.shear import Shear
from epigrad.infer.walk_coordinates import ConditionalNormals, node_weights, step_unit


class Target(Protocol):
    """What the chains run on. It must be a pytree."""

    @property
    def parameters(self) -> list[Parameter]: ...

    def log_density(self, free: Vector) -> Array:
        """The log density of the vector."""

    def describe(self, free: Vector) -> tuple[Values, Values]:
        """The parameters with what follows from them, and by name the log priors that power-scaling varies."""

    def solver_error(self, values: Values) -> Array:
        """By how much the numerical method changes the log likelihood."""


class Posterior(eqx.Module):
    """A density with the reparameterisations that it offers.

    The sampled vector holds the main random walk's scale, any delay that shifts the walk, the leading parameters, the
    other parameters, and last that walk's steps.
    """

    density: Density
    reparameterisation: Reparameterisation = eqx.field(default_factory=Reparameterisation)
    normals: ConditionalNormals | None = None
    #: How far each later coordinate moves with the one across the ridge, which straightens the valley between them.
    bend: Vector | None = None
    #: Acts before `normals`, which are measured at one value of the delay.
    shear: Shear | None = None
    #: The compiler's level of optimisation. Full effort takes longer with each stream, and the sampler runs no faster
    #: for it.
    effort: ClassVar[int] = SOME_EFFORT

    @property
    def parameters(self) -> list[Parameter]:
        """In the vector's order. Steps come after their scale."""
        by_name, walk = {each.name: each for each in self.density.parameters}, self.reparameterisation.walk
        head = [by_name[walk].traits.scale, self.reparameterisation.delay] if walk else []
        first = [*filter(None, head), *self.reparameterisation.leading]
        others = sorted(by_name.values(), key=lambda each: (each.traits.scale is not None, each.name == walk))
        return [*(by_name[name] for name in first), *(each for each in others if each.name not in first)]

    @property
    def size(self) -> int:
        return sum(parameter.size for parameter in self.density.parameters)

    @property
    def lead(self) -> slice:
        """Where the leading parameters lie in the vector, and among `parameters`."""
        first = (self.reparameterisation.walk is not None) + (self.reparameterisation.delay is not None)
        return slice(first, first + len(self.reparameterisation.leading))

    @property
    def mimicking(self) -> int:
        """How many steps can mimic the leading parameters."""
        return 0 if self.reparameterisation.mimicry is None else self.parameters[-1].size

    def constrain(self, free: Vector) -> tuple[Values, Array]:
        """Every parameter's value, held ones too, and the log Jacobian."""
        values, terms, parameters = dict(self.density.held), [], self.parameters
        if self.shear is not None:
            free, term = self.shear(free)
            terms.append(term)
        for place, parameter in enumerate(parameters[: self.lead.start]):
            values[parameter.name], term = parameter.constrain(free[place])
            terms.append(term)
        lead, rest = free[self.lead], free[self.lead.stop :]
        if self.normals is not None:
            weights = node_weights(jnp.log(values[parameters[0].name]))
            lead, term = self.normals.lead(weights, lead)
            terms.append(term)
        leading, term = self._leading(lead)
        values, terms = values | leading, [*terms, term]
        if self.normals is not None:
            rest, term = self.normals.rest(weights, rest, self.mimicking_steps(lead))
            terms.append(term)
        if self.bend is not None:
            rest = rest + self.bend * jax.nn.softplus(lead[0])
        for parameter in parameters[self.lead.stop :]:
            block, rest = rest[: parameter.size].reshape(parameter.free_shape), rest[parameter.size :]
            if (unit := self._unit(parameter, values)) is None:
                values[parameter.name], term = parameter.constrain(block + self._offset(parameter, values))
            else:
                values[parameter.name], term = unit * block, parameter.size * jnp.log(unit)
            terms.append(term)
        if (compensation := self.reparameterisation.compensation) is not None:
            # A shift that depends only on the other parameters leaves the Jacobian as it is.
            values[compensation.walk] += compensation.steps(self.density, values)
        return values, sum(terms[1:], terms[0])

    def unconstrain(self, values: Values) -> Vector:
        """The inverse of `constrain`, with no `normals`, `shear` or `bend`, and no compensation."""
        blocks = {}
        for parameter in self.parameters:
            free, unit = parameter.unconstrain(values[parameter.name]), self._unit(parameter, values)
            blocks[parameter.name] = free - self._offset(parameter, values) if unit is None else free / unit
        if (ridge := self.reparameterisation.ridge) is not None:
            first, second = self.reparameterisation.leading
            blocks[first], blocks[second] = ridge.coordinates(values[first], values[second])
        return jnp.concatenate([jnp.ravel(block) for block in blocks.values()])

    def mimicking_steps(self, lead: Vector) -> Vector:
        """The walk's steps that would mimic these leading coordinates."""
        mimicry = self.reparameterisation.mimicry
        return jnp.zeros(0) if mimicry is None else mimicry.steps(self._leading(lead)[0])

    def log_density(self, free: Vector) -> Array:
        values, log_jacobian = self.constrain(free)
        return self.density.log_density(values) + log_jacobian

    def describe(self, free: Vector) -> tuple[Values, Values]:
        values = self.constrain(free)[0]
        priors = self.density.log_priors(values)
        # The distribution of a walk's steps is part of the model, so the analysis of prior sensitivity leaves it out.
        top = {each.name: priors[each.name] for each in self.density.parameters if each.traits.scale is None}
        return values | self.density.derived(values), top

    def solver_error(self, values: Values) -> Array:
        return self.density.solver_error(values)

    def _leading(self, lead: Vector) -> tuple[Values, Array]:
        if (ridge := self.reparameterisation.ridge) is not None:
            *pair, log_jacobian = ridge.values(lead[0], lead[1])
            return dict(zip(self.reparameterisation.leading, pair, strict=True)), log_jacobian
        pairs = {each.name: each.constrain(lead[k]) for k, each in enumerate(self.parameters[self.lead])}
        return {name: value for name, (value, _) in pairs.items()}, sum((t for _, t in pairs.values()), jnp.zeros(()))

    def _unit(self, parameter: Parameter, values: Values) -> Array | None:
        """A walk's steps are sampled in a unit that follows their scale, which would otherwise make a funnel."""
        if parameter.traits.scale is None:
            return None
        scale = values[parameter.traits.scale]
        return step_unit(scale) if parameter.traits.centred or parameter.name == self.reparameterisation.walk else scale

    def _offset(self, parameter: Parameter, values: Values) -> Array | float:
        other = dict(self.reparameterisation.ratios).get(parameter.name)
        return 0.0 if other is None else jnp.log(values[other])

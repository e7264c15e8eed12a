"""A fitted parameter: its prior, truncated to its range, and its transform to unconstrained numbers."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import Distribution, constraints, transforms

from epigrad.core.arrays import Array
from epigrad.core.parameters import Declaration, is_distribution
from epigrad.core.priors import EXAMPLE, NamedFamily
from epigrad.errors import InputError

#: Parameters by name.
Values: TypeAlias = dict[str, Array]

_MOST_REJECTIONS = 10_000


@dataclass(frozen=True)
class Traits:
    """How the sampler and the summary should treat a parameter, so that they need not know it by name."""

    #: Whether it has a row in the table of results. The steps of a walk, for one, would only crowd that.
    listed: bool = True
    #: It describes noise or bookkeeping, so nobody is warned that it follows its prior.
    nuisance: bool = False
    #: Where the search for modes starts it: at draws of its prior, at 0, or (for a noise) at a large value.
    start: Literal["prior", "zero", "wide"] = "prior"
    #: Its entries add up to 0, and its prior is that of their orthonormal contrasts.
    zero_sum: bool = False
    #: Its entries are normal about 0, with the parameter of this name as their sd.
    scale: str | None = None
    #: Data will likely decide those entries, so they are sampled as they are, and not in units of that sd.
    centred: bool = False
    #: Its entries can trade places, as a network's weights can, so chains need not agree on them.
    interchangeable: bool = False


class Parameter(eqx.Module):
    """`low` and `high` are the ends of its range, or None where it has none."""

    law: NamedFamily | Distribution | None
    low: Array | None
    high: Array | None
    name: str = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    traits: Traits = eqx.field(static=True)

    @classmethod
    def of(cls, name: str, prior: Distribution, declaration: Declaration, traits: Traits | None = None) -> "Parameter":
        """Refuses a prior that NUTS cannot sample, or that misses the parameter's range."""
        if not is_distribution(prior) or prior.support.is_discrete:
            raise InputError(f"The prior of {name} must be a continuous distribution. {EXAMPLE}")
        traits, support, low, high = traits or Traits(), _of_each_entry(prior.support), None, None
        if not support.event_dim:
            low = np.maximum(getattr(support, "lower_bound", -np.inf), declaration.low)
            high = np.minimum(getattr(support, "upper_bound", np.inf), declaration.high)
            if np.any(low >= high):
                raise InputError(f"The prior of {name} lies wholly outside its range: it must be {declaration.range}.")
            low, high = (np.asarray(end, float) if np.isfinite(end).all() else None for end in (low, high))
        shape = (prior.shape()[0] + 1,) if traits.zero_sum else tuple(prior.shape())
        return cls(NamedFamily.of(prior) or prior, low, high, name, shape, traits)

    @property
    def text(self) -> str:
        """The prior as `parse_prior` reads it back; for one that text cannot give, its family alone."""
        return self.law.text if isinstance(self.law, NamedFamily) else type(self.law).__name__

    @property
    def free_shape(self) -> tuple[int, ...]:
        is_box = self.low is not None or self.high is not None
        return self.shape if is_box and not self.traits.zero_sum else self._transform().inverse_shape(self.shape)

    @property
    def size(self) -> int:
        """How many unbounded numbers it takes."""
        return math.prod(self.free_shape)

    def prior(self, values: Values) -> Distribution:
        """Its distribution, given the `values` of the parameters before it."""
        if self.traits.scale is not None:
            return dist.Normal(0.0, values[self.traits.scale], validate_args=False).expand(self.shape).to_event()
        prior = self._uncut()
        if self.low is not None or self.high is not None:
            prior = _Cut(prior, self._range())
        if self.traits.zero_sum:
            return dist.TransformedDistribution(prior, transforms.ZeroSumTransform(1), validate_args=False)
        return prior

    def log_mass(self) -> float:
        """The log of the prior's mass within the range, which `prior` leaves out; 0 if it has no known CDF."""
        if self.law is None or (self.low is None and self.high is None):
            return 0.0
        law = self.law
        while isinstance(law, dist.Independent | dist.ExpandedDistribution):
            law = law.base_dist
        try:
            below, within = (
                (0.0 if self.low is None else law.cdf(self.low)),
                (1.0 if self.high is None else law.cdf(self.high)),
            )
        except NotImplementedError:
            return 0.0
        return float(np.log(np.broadcast_to(within - below, self.shape)).sum())

    def constrain(self, free: Array) -> tuple[Array, Array]:
        """The value for unbounded numbers, and the log Jacobian."""
        transform = self._transform()
        value = transform(free)
        return value, jnp.sum(transform.log_abs_det_jacobian(free, value))

    def unconstrain(self, value: Array) -> Array:
        """The inverse of `constrain`."""
        return self._transform().inv(value)

    def sample(self, rng: np.random.Generator, count: int, values: Values) -> Array:
        """Prior draws, given those of earlier parameters. Draws out of range are replaced by repeating the others."""
        if self.traits.scale is not None:
            return values[self.traits.scale][:, None] * rng.normal(size=(count, *self.shape))
        if isinstance(self.law, NamedFamily):
            draws = self.law.draw(rng, (4 * count, *self.free_shape))
        else:
            draws = np.asarray(self._uncut().sample(jax.random.key(rng.integers(2**31)), (4 * count,)))
        low, high = (-np.inf if self.low is None else self.low), (np.inf if self.high is None else self.high)
        inside = draws[((draws > low) & (draws < high)).reshape(len(draws), -1).all(axis=1)]
        if not len(inside):
            raise InputError(f"Almost all of the prior of {self.name} lies outside its range. Move the prior inside.")
        draws = np.resize(inside, (count, *inside.shape[1:]))
        return draws @ zero_sum_basis(self.shape[0]).T if self.traits.zero_sum else draws

    def typical(self) -> np.ndarray:
        """A value inside the range, for checks that need a number."""
        if not isinstance(self.law, NamedFamily):
            return np.asarray(self.constrain(np.zeros(self.free_shape))[0])
        if self.low is None:
            return np.full(self.shape, 1.0 if self.high is None else self.high - 1)
        return np.full(self.shape, self.low + 1 if self.high is None else (self.low + self.high) / 2)

    def _uncut(self) -> Distribution:
        law: Distribution = (
            self.law.in_numpyro().expand(self.free_shape) if isinstance(self.law, NamedFamily) else self.law
        )
        return law.to_event()

    def _range(self) -> constraints.Constraint:
        if self.low is None:
            return constraints.real if self.high is None else constraints.less_than(self.high)
        return constraints.greater_than(self.low) if self.high is None else constraints.interval(self.low, self.high)

    def _transform(self) -> transforms.Transform:
        if self.traits.zero_sum:
            if self.low is not None or self.high is not None:
                raise InputError(f"The effects in {self.name} add up to 0, so their prior must allow either sign.")
            return transforms.ZeroSumTransform(1)
        if isinstance(self.law, Distribution) and _of_each_entry(self.law.support).event_dim:
            return dist.biject_to(self.law.support)
        return dist.biject_to(self._range())


def zero_sum_basis(length: int) -> np.ndarray:
    """The matrix of NumPyro's `ZeroSumTransform`, which spares NumPy code a compilation."""
    root = math.sqrt(length)
    return np.vstack([np.eye(length - 1) - 1 / (root + length), np.full(length - 1, -1 / root)])


def _of_each_entry(support: constraints.Constraint) -> constraints.Constraint:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


class _Cut(Distribution):
    """A truncated distribution. Its density is not renormalised, since a constant does not change the posterior."""

    pytree_data_fields = ("base", "each")

    def __init__(self, base: Distribution, each: constraints.Constraint) -> None:
        self.base, self.each = base, each
        super().__init__(event_shape=base.event_shape, validate_args=False)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:
        return constraints.independent(self.each, len(self.event_shape)) if self.event_shape else self.each

    def log_prob(self, value: Array) -> Array:
        return self.base.log_prob(value)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> Array:
        def redraw(carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            tries, draws = carry
            kept = self.support(draws).reshape(sample_shape + (1,) * len(self.event_shape))
            return tries + 1, jnp.where(kept, draws, self.base.sample(jax.random.fold_in(key, tries), sample_shape))

        def outside(carry: tuple[jax.Array, jax.Array]) -> Array:
            return ~jnp.all(self.support(carry[1])) & (carry[0] < _MOST_REJECTIONS)

        return jax.lax.while_loop(outside, redraw, (jnp.ones((), int), self.base.sample(key, sample_shape)))[1]


def sample_prior(parameters: Sequence[Parameter], held: Values, rng: np.random.Generator, count: int) -> Values:
    """Draws of each parameter in turn, and the held values repeated, with the draws on the first axis."""
    values: Values = {name: np.broadcast_to(value, (count, *value.shape)) for name, value in held.items()}
    for parameter in parameters:
        values[parameter.name] = parameter.sample(rng, count, values)
    return values

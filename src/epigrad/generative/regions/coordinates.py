"""Coordinates in which the posterior of regions together is nearly normal. They do not change that posterior.

The predictions are nearly linear in heterogeneity, in waning, and in the other parameters that explain differences
between regions. On a log scale such a parameter's posterior has a long left tail and a steep right side. So its
coordinate is logarithmic below a small unit, and linear above it.
"""

import jax
import jax.numpy as jnp

from epigrad.core.arrays import Array
from epigrad.infer.parameter import Parameter, Values
from epigrad.models import conventions

_UNITS = {
    conventions.HETEROGENEITY: 0.2,
    conventions.WANING: 0.002,
    "coupling": 0.02,
    "local_level_scale": 0.03,
    "local_reporting_scale": 0.02,
}
#: The counts see heterogeneity over about this many days, so the sooner it fades the more of it they allow.
_DAYS_SEEN = 60


def order(parameter: Parameter) -> int:
    """A parameter comes after those on which its coordinate depends."""
    return 2 if parameter.traits.scale is not None else int(parameter.name == conventions.HETEROGENEITY)


def constrain(parameter: Parameter, block: Array, earlier: Values) -> tuple[Array, Array]:
    """The value at a coordinate, and the log Jacobian."""
    if parameter.traits.scale is not None:
        return earlier[parameter.traits.scale] * block, parameter.size * jnp.log(earlier[parameter.traits.scale])
    if (unit := _unit(parameter, earlier)) is None:
        return parameter.constrain(block)
    logarithm = jnp.log(jax.nn.softplus(block))
    value, log_jacobian = parameter.constrain(jnp.log(unit) + logarithm)
    return value, log_jacobian + jax.nn.log_sigmoid(block) - logarithm


def unconstrain(parameter: Parameter, values: Values) -> Array:
    """The inverse of `constrain`."""
    if parameter.traits.scale is not None:
        return values[parameter.name] / values[parameter.traits.scale]
    free = parameter.unconstrain(values[parameter.name])
    if (unit := _unit(parameter, values)) is None:
        return free
    units = jnp.exp(free) / unit
    return units + jnp.log(-jnp.expm1(-units))


def _unit(parameter: Parameter, earlier: Values) -> Array | float | None:
    if parameter.name not in _UNITS or parameter.shape or parameter.low is None:
        return None
    fading = earlier.get(conventions.RESHUFFLE, 0.0) if parameter.name == conventions.HETEROGENEITY else 0.0
    return _UNITS[parameter.name] * (1 + _DAYS_SEEN * jnp.abs(fading).mean())

"""Coordinates in which the posterior of regions together is nearly normal. They do not change that posterior.

The predictions are nearly linear in heterogeneity, in waning, and in the other parameters that explain differences
between regions. On a log scale such a parameter's posterior has a long left tail and a steep right side. So its
coordinate is logarithmic below a small unit, and linear above it.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

from epigrad.core.arrays import Array
from epigrad.generative.keywords import FATALITY
from epigrad.generative.regions.density import REPORTING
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
_FATALITY_STEP = 0.3


def order(parameter: Parameter) -> int:
    """A parameter comes after those on which its coordinate depends."""
    return 2 if parameter.traits.scale is not None else int(parameter.name in (conventions.HETEROGENEITY, FATALITY))


def constrain(parameter: Parameter, block: Array, earlier: Values) -> tuple[Array, Array]:
    """The value at a coordinate, and the log Jacobian."""
    if parameter.traits.scale is not None:
        scale = _step(parameter, earlier)
        return scale * block, parameter.size * jnp.log(scale)
    if (unit := _unit(parameter, earlier)) is None:
        return parameter.constrain(block + _offset(parameter, earlier))
    logarithm, slope = jax.jvp(partial(_log_units, parameter), (block,), (jnp.ones(()),))
    value, log_jacobian = parameter.constrain(jnp.log(unit) + logarithm)
    return value, log_jacobian + jnp.log(slope)


def unconstrain(parameter: Parameter, values: Values) -> Array:
    """The inverse of `constrain`."""
    if parameter.traits.scale is not None:
        return values[parameter.name] / _step(parameter, values)
    free = parameter.unconstrain(values[parameter.name])
    if (unit := _unit(parameter, values)) is None:
        return free - _offset(parameter, values)
    target = float(free - np.log(unit))
    ends = min(target, 0) - 1, np.exp(target) + 3
    return np.asarray(brentq(lambda block: float(_log_units(parameter, block)) - target, *ends))


def is_centred(parameter: Parameter) -> bool:
    """Whether a walk's steps are sampled as they are. The deaths of all regions measure those of fatality well."""
    return parameter.traits.scale is not None and parameter.name.startswith(FATALITY)


def _step(parameter: Parameter, earlier: Values) -> Array | float:
    return _FATALITY_STEP if is_centred(parameter) else earlier[str(parameter.traits.scale)]


def _offset(parameter: Parameter, earlier: Values) -> Array | float:
    """The counts fix fatality over reporting."""
    return jnp.log(earlier[REPORTING]) if parameter.name == FATALITY else 0.0


def _log_units(parameter: Parameter, block: Array) -> Array:
    """The prior of heterogeneity has a left tail three times as long as usual, which this shortens."""
    shortened = 2 * jax.nn.log_sigmoid(block) if parameter.name == conventions.HETEROGENEITY else 0.0
    return jnp.log(jax.nn.softplus(block)) + shortened


def _unit(parameter: Parameter, earlier: Values) -> Array | float | None:
    if parameter.name not in _UNITS or parameter.shape or parameter.low is None:
        return None
    fading = earlier.get(conventions.RESHUFFLE, 0.0) if parameter.name == conventions.HETEROGENEITY else 0.0
    return _UNITS[parameter.name] * (1 + _DAYS_SEEN * jnp.abs(fading).mean())

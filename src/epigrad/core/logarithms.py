"""Logarithms made of plain arithmetic, for the rows of a likelihood.

On a processor XLA calls the C library for each 64-bit logarithm, which also keeps the code around it out of the vector
units. With these a negative binomial's gradient takes half as long. They are right to within a few roundings.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Array, Number

_MANTISSA_BITS = 52
_BITS_OF_ROOT_HALF = np.float64(math.sqrt(0.5)).view(np.int64)
#: The series is in powers of at most 0.03, so this many terms reach the last bit.
_TERMS = 10


@jax.custom_jvp
def log(x: Number) -> Array:
    """As `jnp.log`. With x = m · 2ᵉ and m between √½ and √2, it is e log 2 + 2 artanh((m − 1) / (m + 1))."""
    x = jnp.asarray(x, jnp.float64)
    bits = jax.lax.bitcast_convert_type(x, jnp.int64)
    exponent = (bits - _BITS_OF_ROOT_HALF) >> _MANTISSA_BITS
    mantissa = jax.lax.bitcast_convert_type(bits - (exponent << _MANTISSA_BITS), jnp.float64)
    ratio = (mantissa - 1) / (mantissa + 1)
    tail: Number = 0.0
    for power in range(_TERMS, 0, -1):
        tail = (tail + 1 / (2 * power + 1)) * (ratio * ratio)
    # AVX2 converts only 32-bit integers to floats.
    value = 2 * ratio * (1 + tail) + exponent.astype(jnp.int32).astype(jnp.float64) * math.log(2)
    return jax.lax.select(x > 0, jnp.where(x < jnp.inf, value, x), jnp.where(x == 0, -jnp.inf, x * jnp.nan))


@jax.custom_jvp
def log1p(x: Number) -> Array:
    """As `jnp.log1p`."""
    rounded = 1 + jnp.asarray(x, jnp.float64)
    # XLA would simplify (1 + x) − 1 to x. The clip hides that from it, and keeps the ends of the range from NaN.
    safe = jnp.clip(rounded, 1e-300, 1e300)
    return log(rounded) + jnp.where(safe == rounded, (x - (safe - 1)) / safe, 0.0)


log.defjvps(lambda change, _, x: change / x)
log1p.defjvps(lambda change, _, x: change / (1 + x))

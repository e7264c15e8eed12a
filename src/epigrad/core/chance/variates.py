"""Binomial variates by inversion, which is quick in batches and gives two runs common random numbers."""

import jax
import jax.numpy as jnp

from epigrad.core.arrays import Array

#: Below this mean the probabilities are added up. The chance of more successes than `_TERMS` is then under 1e-8.
_SMALL, _TERMS = 6.0, 24
#: With so many trials a binomial is a Poisson.
COUNTLESS = 2.0**50


def binomial_quantile(u: Array, n: Array, p: Array) -> Array:
    """The quantile `u` of Binomial(n, p): exact for a small mean, and otherwise by the Cornish–Fisher expansion."""
    flipped = p > 0.5
    p, u = jnp.clip(jnp.where(flipped, 1 - p, p), 0, 0.5), jnp.where(flipped, 1 - u, u)
    mean, odds = n * p, p / (1 - p)
    term = below = jnp.exp(n * jnp.log1p(-p))
    few = jnp.zeros_like(mean)
    for k in range(_TERMS):
        few += u > below
        term *= (n - k) * odds * (1 / (k + 1))
        below += term
    z, sd = jax.scipy.special.ndtri(u), jnp.sqrt(jnp.maximum(mean * (1 - p), 1.0))
    pq = p * (1 - p)
    # The last term has Sheppard's correction for rounding.
    many = mean + sd * z + (1 - 2 * p) * (z * z - 1) / 6 - (z * z * z * (1 + 2 * pq) + z * (2 - 14 * pq)) / (72 * sd)
    found = jnp.clip(jnp.where(mean < _SMALL, few, jnp.round(many)), 0, n)
    return jnp.where(flipped, n - found, found)


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """Strictly between 0 and 1. 32 bits are enough, and cost half as much."""
    return (jax.random.bits(key, shape, jnp.uint32) + 0.5) * 2.0**-32

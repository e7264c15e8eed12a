"""Random variates by inversion, as plain arithmetic on a counter.

A batch of them is then one vectorised loop, and two runs with the same seed have common random numbers. With
`jax.random` they take ten times as long.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Array, Number

#: Below this mean the probabilities are added up. The chance of more successes than `_TERMS` is then under 1e-7.
_SMALL, _TERMS, _AT_A_TIME = 6.0, 24, 4
_NEARLY_ONE = 1 - 2.0**-23
#: With so many trials a binomial is a Poisson.
COUNTLESS = 2.0**50
#: From this shape on, the cube root of a gamma is as good as normal.
_RAISED = 3
_STRIDE, _FIRST, _SECOND = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)
#: How many terms have been added, the successes so far, the last term, and how far the tail is above `u`.
_Sum = tuple[jax.Array, jax.Array, jax.Array, jax.Array]


def branch(seed: Number, number: Number) -> jax.Array:
    """The seed of another stream: output `number` of SplitMix64 (Steele, Lea and Flood 2014) from `seed`."""
    z = jnp.asarray(seed).astype(jnp.uint64) + (jnp.asarray(number).astype(jnp.uint64) + 1) * _STRIDE
    z = (z ^ (z >> 30)) * _FIRST
    z = (z ^ (z >> 27)) * _SECOND
    return z ^ (z >> 31)


def uniform(seed: Array, shape: tuple[int, ...] = (), first: Number = 0) -> jax.Array:
    """The stream's numbers from `first` on, strictly between 0 and 1. Single precision is finest near 0."""
    bits = branch(seed, first + jnp.arange(math.prod(shape)).reshape(shape)) >> 33
    return jnp.minimum((bits.astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31, _NEARLY_ONE)


def binomial(u: Array, n: Number, p: Array) -> Array:
    """The Binomial(n, p) that is passed with the chance `u`: exact for a small mean, and else by Cornish–Fisher."""
    flipped = p > 0.5
    p, u = jnp.clip(jnp.where(flipped, 1 - p, p), 0, 0.5), jnp.where(flipped, 1 - u, u)
    whole = jnp.floor(jnp.where(n * p < _SMALL, 0, n * p))
    found = jnp.minimum(whole + _beyond(*map(_single, jnp.broadcast_arrays(u, n, p, n * p - whole))), n).clip(0)
    return jnp.where(flipped, n - found, found)


@jax.custom_batching.custom_vmap
def _beyond(u: jax.Array, n: jax.Array, p: jax.Array, rest: jax.Array) -> jax.Array:
    """A binomial, less all of its mean but `rest`. A whole batch skips what none of its members needs."""
    shape, (u, n, p, rest) = u.shape, (each.ravel() for each in (u, n, p, rest))
    many = n * p > rest + 1

    def by_expansion() -> jax.Array:
        z, sd, pq = _normal(u), jnp.sqrt(jnp.maximum(n * p * (1 - p), 1)), p * (1 - p)
        # The last term has Sheppard's correction for rounding.
        more = sd * z + (1 - 2 * p) * (z * z - 1) / 6 - (z * z * z * (1 + 2 * pq) + z * (2 - 14 * pq)) / (72 * sd)
        return jnp.where(many, jnp.round(rest + more), 0)

    def by_terms(found: jax.Array) -> jax.Array:
        odds, log_none = p / (1 - p), n * jnp.log1p(-p)

        def further(carry: _Sum) -> _Sum:
            k, found, term, above = carry
            for _ in range(_AT_A_TIME):
                found, term = found + (above > 0), term * (n - k) * odds * (1 / (k + 1))
                k, above = k + 1, above - term
            return k, found, term, above

        first = _single(0), found, jnp.exp(log_none), jnp.where(many, -1, -jnp.expm1(log_none) - u)
        return jax.lax.while_loop(lambda carry: (carry[0] < _TERMS) & (carry[3] > 0).any(), further, first)[1]

    found = jax.lax.cond(many.any(), by_expansion, lambda: jnp.zeros_like(u))
    return jax.lax.cond(~many.all(), by_terms, lambda found: found, found).reshape(shape)


@_beyond.def_vmap
def _beyond_at_once(size: int, batched: list[bool], *arrays: jax.Array) -> tuple[jax.Array, bool]:
    rows = zip(arrays, batched, strict=True)
    return _beyond(*(each if own else jnp.broadcast_to(each, (size, *each.shape)) for each, own in rows)), True


def gamma_factor(seed: Array, shape: Number) -> Array:
    """A gamma variate with a mean of 1: Wilson and Hilferty's at a higher shape, lowered by powers of uniforms."""
    shape = _single(shape)
    spread, lowered = (
        1 / (9 * (shape + _RAISED)),
        sum(jnp.log(uniform(seed, first=k)) / (shape + k) for k in range(_RAISED)),
    )
    root = jnp.maximum(1 - spread + jnp.sqrt(spread) * _normal(uniform(seed, first=_RAISED)), 0)
    return (root**3 * (1 + _RAISED / shape) * jnp.exp(lowered)).astype(float)


def _normal(u: Array) -> Array:
    """It reaches 5.3 standard deviations."""
    return 2**0.5 * jax.lax.erf_inv(jnp.clip(1 - 2 * u, -_NEARLY_ONE, _NEARLY_ONE))


def _single(value: Number) -> jax.Array:
    return jnp.asarray(value, jnp.float32)

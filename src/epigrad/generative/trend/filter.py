"""One week of an extended Kalman filter.

Its noises are mixtures of normals. After each update, the mixture is replaced by one normal of the same mean and
covariance.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from epigrad.core.arrays import Array, Matrix, Vector

#: The probabilities of the three kinds of week: ordinary; stray, whose count is an outlier that says little of the
#: epidemic; and upset, in which the epidemic itself takes a large and lasting shock.
KINDS = np.array([0.85, 0.05, 0.10])
IS_STRAY, IS_UPSET = np.array([0.0, 1.0, 0.0]), np.array([0.0, 0.0, 1.0])
#: The probabilities that a week's daily pattern is ordinary, or distorted by a holiday or a backlog; and the factor on
#: the variance of its tilt in each case.
_SHAPES, _SHAPE_FACTORS = np.array([0.85, 0.15]), np.array([1.0, 25.0])


class Belief(NamedTuple):
    """A normal distribution of the states. The first is the log of the expected count."""

    mean: Vector
    covariance: Matrix


#: From the states, a standard normal shock for each, and whether the week is upset, to the next week's states.
Step = Callable[[Vector, Vector, Array | float], Vector]


def predicted(step: Step, belief: Belief) -> Belief:
    """The filter's prediction for a week later, with a covariance for each kind of week."""
    calm = jnp.zeros_like(belief.mean)
    slopes = jax.jacfwd(step)(belief.mean, calm, 0.0)
    ordinary, upset = (jax.jacfwd(step, 1)(belief.mean, calm, flag) for flag in (0.0, 1.0))
    carried = _by_transposed(_by_transposed(slopes, belief.covariance), slopes)
    shocks = jnp.where(IS_UPSET[:, None, None], _by_transposed(upset, upset), _by_transposed(ordinary, ordinary))
    return Belief(step(belief.mean, calm, 0.0), carried + shocks)


def after_count(belief: Belief, count: Array, offset: Array, noise: Vector, known: Array) -> tuple[Belief, Array]:
    """The belief once a count is seen, and the count's log probability less a constant.

    The count is Poisson about exp(level + offset + a normal error), whose variance `noise` is by kind of week.
    """
    towards = belief.covariance[:, 0]
    log_weights, pull, shrink = poisson_lognormal(count, belief.mean[0] + offset, towards[:, 0] + noise)
    weights, log_total = _normalised(np.log(KINDS) + known * log_weights)
    moves = known * pull[:, None] * towards
    move = (weights[:, None] * moves).sum(axis=0)
    each = belief.covariance + (known * (pull**2 - shrink))[:, None, None] * towards[:, :, None] * towards[:, None, :]
    return Belief(belief.mean + move, (weights[:, None, None] * each).sum(axis=0) - jnp.outer(move, move)), log_total


def after_tilt(
    belief: Belief, read: np.ndarray, tilt: Array, variance: Array, noise: Array, known: Array
) -> tuple[Belief, Array]:
    """The belief once a week's tilt is seen, and the tilt's log density less a constant.

    The tilt is `read` times the states, plus errors with the known `variance` and with the sd `noise`.
    """
    towards = (belief.covariance * read).sum(axis=1)
    error, spread = tilt - (belief.mean * read).sum(), (towards * read).sum() + variance + noise**2 * _SHAPE_FACTORS
    weights, log_total = _normalised(np.log(_SHAPES) - known * (error**2 / spread + jnp.log(spread)) / 2)
    pull = known * error / spread
    mean_pull = (weights * pull).sum()
    shrink = (weights * (known / spread - pull**2)).sum() + mean_pull**2
    return Belief(
        belief.mean + mean_pull * towards, belief.covariance - shrink * jnp.outer(towards, towards)
    ), log_total


def poisson_lognormal(count: Array, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
    """Laplace's approximation for a Poisson count whose log mean is normal.

    The first result is the count's log probability, less its Poisson log probability at a mean equal to the count. The
    other two update the normal: its mean rises by `variance` times the second, and its variance falls by `variance`²
    times the third.
    """
    # The mode η solves w + log w = x, with w = variance × exp(η).
    log_variance = jnp.log(variance)
    x = log_variance + mean + variance * count
    log_w = jnp.log(jax.nn.softplus(jnp.maximum(x, -500.0)))
    for _ in range(2):
        w = jnp.exp(log_w)
        log_w -= (w + log_w - x) / (w + 1)
    w, mode = jnp.exp(log_w), log_w - log_variance
    poisson = count * (mode - jnp.log(jnp.maximum(count, 1e-10))) - (w / variance - count)
    log_probability = poisson - (mode - mean) ** 2 / (2 * variance) - jnp.log1p(w) / 2
    # Where counts are few the distribution is skewed, and its mean lies below its mode.
    return log_probability, (mode - mean) / variance - w / (1 + w) ** 2 / 2, w / (1 + w) / variance


def _normalised(log_weights: Vector) -> tuple[Vector, Array]:
    log_total = logsumexp(log_weights)
    return jnp.exp(log_weights - log_total), log_total


def _by_transposed(left: Matrix, right: Matrix) -> Matrix:
    """left · rightᵀ, as sums that the compiler can fuse. A matrix product of this size costs more to call."""
    return (left[:, None, :] * right[None, :, :]).sum(axis=2)

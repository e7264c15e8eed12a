"""An extended Kalman filter whose noises are mixtures of normals.

After each update, the mixture is replaced by one normal of the same mean and covariance (moment matching).
"""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp

from epigrad.core.arrays import Array, Matrix, Vector
from epigrad.infer.filter import Gaussian, Transition
from epigrad.infer.parameter import Values

#: The probabilities of the three kinds of week: ordinary; stray, whose count is an outlier that says little of the
#: epidemic; and upset, in which the epidemic itself takes a large and lasting shock.
KINDS = np.array([0.85, 0.05, 0.10])
IS_STRAY, IS_UPSET = np.array([0.0, 1.0, 0.0]), np.array([0.0, 0.0, 1.0])
#: The probabilities that a week's daily pattern is ordinary, or distorted by a holiday or a backlog; and the factor on
#: the variance of its tilt in each case.
_SHAPES, _SHAPE_FACTORS = np.array([0.85, 0.15]), np.array([1.0, 25.0])


class Observations(NamedTuple):
    """The data by week. `offset` is the log of the share of the week that `total` covers, and `doubt` its variance."""

    #: Whether the week is in the window, and not padding after it.
    inside: Vector
    known: Vector
    total: Vector
    offset: Vector
    doubt: Vector
    #: For daily counts: whether the tilt is known, the tilt, and its variance from counting.
    tilt: tuple[Vector, Vector, Vector] | None


class Record(NamedTuple):
    """One week of the filter. The `correction` is what its observations added to the predicted `mean`."""

    log_density: Array
    mean: Vector
    correction: Vector
    level_variance: Array


#: A week's observations, log transmission and log reporting.
_Week = tuple[Observations, Array, Array]


@dataclass(frozen=True)
class MixtureKalmanFilter:
    """The `Filter` of a trend. Its states begin with the level and the growth, and end with any weekdays' tilt."""

    transition: Transition[Vector]
    values: Values

    def predict(self, state: Gaussian, period: _Week) -> tuple[Gaussian, Gaussian]:
        """Linearise the transition at the mean. Give the state, and its prediction for each kind of week."""

        def step(mean: Vector, shocks: Vector, upset: float) -> Vector:
            return self.transition.step(mean, period[1], (shocks, upset))[0]

        calm = jnp.zeros_like(state.mean)
        slopes = jax.jacfwd(step)(state.mean, calm, 0.0)
        ordinary, upset = (jax.jacfwd(step, 1)(state.mean, calm, flag) for flag in (0.0, 1.0))
        carried = _by_transposed(_by_transposed(slopes, state.covariance), slopes)
        shocks = jnp.where(IS_UPSET[:, None, None], _by_transposed(upset, upset), _by_transposed(ordinary, ordinary))
        return state, Gaussian(step(state.mean, calm, 0.0), carried + shocks)

    def update(self, prediction: tuple[Gaussian, Gaussian], period: _Week) -> tuple[Gaussian, Record]:
        """Condition on the week's count and then on its tilt. A week of padding leaves the state as it was."""
        (before, predicted), (seen, _, reporting) = prediction, period
        noise = self.values["noise"] ** 2 + IS_STRAY * self.values["stray_noise"] ** 2 + seen.doubt
        later, score = after_count(predicted, seen.total, seen.offset + reporting, noise, seen.known)
        if seen.tilt is not None:
            (known, tilt, variance), size = seen.tilt, len(later.mean)
            read = 1.0 * np.isin(np.arange(size), (1, size - 1))
            later, more = after_tilt(later, read, tilt, variance, self.values["shape_noise"], known)
            score += more
        record = Record(score, later.mean, later.mean - predicted.mean, later.covariance[0, 0])
        return jax.tree.map(lambda new, old: jnp.where(seen.inside, new, old), later, before), record


def after_count(state: Gaussian, count: Array, offset: Array, noise: Vector, known: Array) -> tuple[Gaussian, Array]:
    """Update the Gaussian state with a count. Give the count's log probability less a constant.

    The count is Poisson about exp(level + offset + a normal error), whose variance `noise` is by kind of week.
    """
    towards = state.covariance[:, 0]
    log_weights, pull, shrink = poisson_lognormal(count, state.mean[0] + offset, towards[:, 0] + noise)
    weights, log_total = _normalised(np.log(KINDS) + known * log_weights)
    moves = known * pull[:, None] * towards
    move = (weights[:, None] * moves).sum(axis=0)
    each = state.covariance + (known * (pull**2 - shrink))[:, None, None] * towards[:, :, None] * towards[:, None, :]
    return Gaussian(state.mean + move, (weights[:, None, None] * each).sum(axis=0) - jnp.outer(move, move)), log_total


def after_tilt(
    state: Gaussian, read: np.ndarray, tilt: Array, variance: Array, noise: Array, known: Array
) -> tuple[Gaussian, Array]:
    """Update the Gaussian state with the slope of counts within a week. Give that tilt's log density less a constant.

    The tilt is `read` times the states, plus errors with the known `variance` and with the sd `noise`.
    """
    towards = (state.covariance * read).sum(axis=1)
    error, spread = tilt - (state.mean * read).sum(), (towards * read).sum() + variance + noise**2 * _SHAPE_FACTORS
    weights, log_total = _normalised(np.log(_SHAPES) - known * (error**2 / spread + jnp.log(spread)) / 2)
    pull = known * error / spread
    mean_pull = (weights * pull).sum()
    shrink = (weights * (known / spread - pull**2)).sum() + mean_pull**2
    return Gaussian(
        state.mean + mean_pull * towards, state.covariance - shrink * jnp.outer(towards, towards)
    ), log_total


def poisson_lognormal(count: Array, mean: Array, variance: Array) -> tuple[Array, Array, Array]:
    """Apply Laplace's approximation to a Poisson count whose log mean is normal.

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

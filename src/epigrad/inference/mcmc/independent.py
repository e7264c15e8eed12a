"""Independence Metropolis, for a posterior of few dimensions that is nearly normal.

No proposal depends on the chain, so all are scored at once, in batches and with no gradient. The proposal is a
Student's t that is first fitted to the posterior by importance sampling.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from epigrad.core.arrays import Matrix, Vector
from epigrad.core.compile import BATCH, Compiler, in_batches
from epigrad.inference.mcmc.chains import Samples
from epigrad.inference.mcmc.posterior import Target
from epigrad.inference.mcmc.settings import Settled
from epigrad.inference.mcmc.start import Start

_FITTING_ROUNDS = 2
#: The share of proposals that are this many times wider, so that no tail of the posterior can hold a chain for long.
_WIDE_SHARE, _WIDER = 0.1, 1.5


class IndependentChains:
    """Chains about the heaviest mode, which can be run on for more draws."""

    def __init__(self, start: Start[Target], compiler: Compiler, settings: Settled) -> None:
        self._score: Callable[[np.ndarray], Vector] = compiler.bind(_log_densities, start.target)
        self._rng, self._centre, self._scale = settings.rng("chains"), start.modes[0].centre, start.modes[0].scale
        size = len(self._centre)
        self._freedom = 6 + size
        for _ in range(_FITTING_ROUNDS):
            points, log_weights = self._propose(BATCH * (1 + size // 12))
            self._refit(points, softmax(log_weights))
        chosen = self._rng.choice(len(points), settings.chains, p=softmax(log_weights))
        self._points = points[chosen]
        self._log_weights = self._weigh(self._points)

    def draw(self, count: int) -> Samples:
        """So many more draws of each chain."""
        chains = len(self._points)
        points, log_weights = self._propose(chains * count)
        points = np.concatenate([self._points, points]).reshape(count + 1, chains, -1)
        log_weights = np.append(self._log_weights, log_weights).reshape(count + 1, chains)
        hurdles = log_weights + self._rng.exponential(size=log_weights.shape)
        at, each = np.zeros((count + 1, chains), int), np.arange(chains)
        for step in range(1, count + 1):
            at[step] = np.where(hurdles[step] > log_weights[at[step - 1], each], step, at[step - 1])
        self._points, self._log_weights = points[at[-1], each], log_weights[at[-1], each]
        return Samples(points[at[1:], each].swapaxes(0, 1), {"diverging": np.zeros((chains, count), bool)})

    def _propose(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        widths = np.sqrt(self._freedom / self._rng.chisquare(self._freedom, count))
        widths *= np.where(self._rng.random(count) < _WIDE_SHARE, _WIDER, 1)
        points = self._centre + widths[:, None] * self._rng.normal(size=(count, len(self._centre))) @ self._scale.T
        return points, self._weigh(points)

    def _weigh(self, points: np.ndarray) -> np.ndarray:
        """The log of the posterior's density over the proposal's, less a constant."""
        size = len(self._centre)
        distance = (np.linalg.solve(self._scale, (points - self._centre).T) ** 2).sum(axis=0)
        usual, wide = (
            np.log(share / width**size) - (self._freedom + size) / 2 * np.log1p(distance / width**2 / self._freedom)
            for share, width in ((1 - _WIDE_SHARE, 1.0), (_WIDE_SHARE, _WIDER))
        )
        return in_batches(self._score, points) - np.logaddexp(usual, wide)

    def _refit(self, points: np.ndarray, weights: np.ndarray) -> None:
        """Move towards the weighted points' mean and covariance, as far as their effective number allows."""
        effective, size = 1 / (weights**2).sum(), len(self._centre)
        mean = weights @ points
        covariance = (points - mean).T @ (weights[:, None] * (points - mean))
        trust = effective / (effective + 5 * size)
        self._centre = self._centre + effective / (effective + size) * (mean - self._centre)
        self._scale = np.linalg.cholesky(trust * covariance + (1 - trust) * self._scale @ self._scale.T)


def _log_densities(target: Target, free: Matrix) -> Vector:
    return jnp.nan_to_num(jax.vmap(target.log_density)(free), nan=-1e300, posinf=-1e300, neginf=-1e300)

"""Independence Metropolis, for a posterior of few dimensions, which may have several modes.

No proposal depends on the chain, so all are scored at once, in batches and with no gradient, which NumPyro's samplers
cannot do. The proposal is a mixture of Student's t, fitted by importance sampling (Cappé et al. 2008).
"""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp, softmax

from epigrad._xla.compile import BATCH, Compiler, in_batches
from epigrad.core.arrays import Matrix, Vector
from epigrad.infer.chains import Samples
from epigrad.infer.posterior import Target
from epigrad.infer.settings import Settled
from epigrad.infer.start import Start

_FITTING_ROUNDS = 3
#: The share of proposals that are this many times wider, so that no tail of the posterior can hold a chain for long.
_WIDE_SHARE, _WIDER = 0.1, 1.6
_LEAST_SHARE = 0.03
#: A component moves half-way to its weighted points when their effective number is this many for each dimension.
_INERTIA = 4


@dataclass(frozen=True)
class _Mixture:
    """Each component's share, centre and lower Cholesky factor."""

    shares: np.ndarray
    centres: np.ndarray
    scales: np.ndarray

    @property
    def _freedom(self) -> int:
        return 6 + self.centres.shape[1]

    def sample(self, count: int, rng: np.random.Generator) -> np.ndarray:
        which = rng.choice(len(self.shares), count, p=self.shares)
        widths = np.sqrt(self._freedom / rng.chisquare(self._freedom, count))
        widths *= np.where(rng.random(count) < _WIDE_SHARE, _WIDER, 1)
        noise = widths[:, None] * rng.normal(size=(count, self.centres.shape[1]))
        return self.centres[which] + np.einsum("nij,nj->ni", self.scales[which], noise)

    def log_parts(self, points: np.ndarray) -> np.ndarray:
        """The log of each component's share times its density, less a constant; by component and point."""
        size, gaps = points.shape[1], points - self.centres[:, None]
        distance = ((gaps @ np.linalg.inv(self.scales).swapaxes(1, 2)) ** 2).sum(axis=2)
        usual, wide = (
            np.log(share / width**size) - (self._freedom + size) / 2 * np.log1p(distance / width**2 / self._freedom)
            for share, width in ((1 - _WIDE_SHARE, 1.0), (_WIDE_SHARE, _WIDER))
        )
        return np.logaddexp(usual, wide) + (np.log(self.shares) - np.linalg.slogdet(self.scales)[1])[:, None]

    def refitted(self, points: np.ndarray, log_weights: np.ndarray) -> "_Mixture":
        """Each component moved towards its own weighted points, as far as their effective number allows."""
        own = log_weights + (parts := self.log_parts(points)) - logsumexp(parts, axis=0)
        shares, weights = np.maximum(softmax(logsumexp(own, axis=1)), _LEAST_SHARE), softmax(own, axis=1)
        trust = (1 / (1 + _INERTIA * points.shape[1] * (weights**2).sum(axis=1)))[:, None]
        centres = self.centres + trust * (weights @ points - self.centres)
        gaps = points - centres[:, None]
        spread, before = (weights[..., None] * gaps).swapaxes(1, 2) @ gaps, self.scales @ self.scales.swapaxes(1, 2)
        return _Mixture(
            shares / shares.sum(), centres, np.linalg.cholesky(before + trust[..., None] * (spread - before))
        )


class IndependentChains:
    """Chains whose proposal begins with a component at each of the start's modes."""

    def __init__(self, start: Start[Target], compiler: Compiler, settings: Settled) -> None:
        self._score: Callable[[np.ndarray], Vector] = compiler.bind(_log_densities, start.target)
        self._rng, self._chains, modes = settings.rng("chains"), settings.chains, start.modes
        centres, scales = np.array([mode.centre for mode in modes]), np.array([mode.scale for mode in modes])
        self._proposal = _Mixture(np.full(len(modes), 1 / len(modes)), centres, scales)
        self._latest = self._propose(BATCH)
        for _ in range(_FITTING_ROUNDS - 1):
            self._proposal = self._proposal.refitted(*self._latest)
            self._latest = self._propose(BATCH * (1 + centres.shape[1] // 12))

    def draw(self, count: int) -> Samples:
        """New chains of so many draws, from a proposal that has learnt from all the last ones."""
        self._proposal = self._proposal.refitted(*self._latest)
        first = self._latest[0][self._rng.choice(len(self._latest[0]), self._chains, p=softmax(self._latest[1]))]
        points = np.concatenate([first, self._proposal.sample(self._chains * count, self._rng)])
        log_weights = self._weigh(points)
        self._latest = points[self._chains :], log_weights[self._chains :]
        points, log_weights = points.reshape(count + 1, self._chains, -1), log_weights.reshape(count + 1, -1)
        hurdles = log_weights + self._rng.exponential(size=log_weights.shape)
        at, each = np.zeros(log_weights.shape, int), np.arange(self._chains)
        for step in range(1, count + 1):
            at[step] = np.where(hurdles[step] > log_weights[at[step - 1], each], step, at[step - 1])
        return Samples(points[at[1:], each].swapaxes(0, 1), {"diverging": np.zeros((self._chains, count), bool)})

    def _propose(self, count: int) -> tuple[np.ndarray, np.ndarray]:
        points = self._proposal.sample(count, self._rng)
        return points, self._weigh(points)

    def _weigh(self, points: np.ndarray) -> np.ndarray:
        """The log of the posterior's density over the proposal's, less a constant."""
        return in_batches(self._score, points) - logsumexp(self._proposal.log_parts(points), axis=0)


def _log_densities(target: Target, free: Matrix) -> Vector:
    return jnp.nan_to_num(jax.vmap(target.log_density)(free), nan=-1e300, posinf=-1e300, neginf=-1e300)

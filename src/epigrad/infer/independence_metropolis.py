"""Independence Metropolis, for a posterior of few dimensions, which may have several modes.

No proposal depends on the chain, so many are scored at once, with no gradient. The proposal is a mixture of Student's
t, fitted by importance sampling (Cappé et al. 2008).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp, softmax

from epigrad.core.arrays import Array, Matrix
from epigrad.infer.kernel import Advance, ChainState, Kernel
from epigrad.infer.modes import Mode
from epigrad.infer.settings import Settled

#: Beyond so many unknowns too few proposals are accepted.
MOST_UNKNOWNS = 40
#: Fewer modes are repeated, so that their number causes no compilation.
_COMPONENTS = 5
#: The rounds of warm-up, and the proposals in each for every 12 unknowns.
_WINDOWS, _PROPOSALS = 3, 500
#: The share of proposals that are this many times wider, so that no tail of the posterior can hold a chain for long.
_WIDE_SHARE, _WIDER = 0.1, 1.6
_LEAST_SHARE = 0.03
#: A component moves half-way to its weighted points when their effective number is this many for each dimension.
_INERTIA = 4


class IndependenceMetropolis(Kernel):
    """Makes successive draws from one batch of proposals. A component has a share, a centre and a factor."""

    shares: np.ndarray
    centres: np.ndarray
    #: Lower Cholesky factors.
    factors: np.ndarray
    #: The factors' inverses. Batched LAPACK calls in compiled code can deadlock.
    inverses: np.ndarray
    method: ClassVar[str] = "metropolis"
    width: ClassVar[int] = 64
    retunes: ClassVar[bool] = True

    @classmethod
    def of(cls, modes: Sequence[Mode]) -> Self:
        """Put a component at each mode."""
        which = np.arange(max(_COMPONENTS, len(modes))) % len(modes)
        centres, factors = np.array([mode.centre for mode in modes]), np.array([mode.scale for mode in modes])
        shares = 1 / len(modes) / np.bincount(which)[which]
        return cls(factors[0], shares, centres[which], factors[which], np.linalg.inv(factors[which]))

    def adapt_state(self, num_warmup: int) -> Any:
        """Make room for the proposals, and for each one's log importance weight, split between the components."""
        return np.zeros((self.width, len(self.scale))), np.zeros((self.width, len(self.shares)))

    def transition(self, state: ChainState) -> ChainState:
        (rng_key, first, second), size = jax.random.split(state.rng_key, 3), len(self.scale)
        freedom = 6 + size
        noise, chi = jnp.split(jax.random.normal(first, (self.width, size + freedom)), [size], axis=1)
        component, wide, chance = jax.random.uniform(second, (3, self.width))
        which = (component[:, None] > jnp.cumsum(self.shares)[:-1]).sum(axis=1)
        noise *= (jnp.where(wide < _WIDE_SHARE, _WIDER, 1) / jnp.sqrt((chi**2).mean(axis=1)))[:, None]
        proposals = jnp.asarray(self.centres)[which] + (jnp.asarray(self.factors)[which] * noise[:, None]).sum(axis=2)
        # The chain's present point comes first.
        points = jnp.vstack([state.z[-1], proposals])
        energies = jnp.append(state.potential_energy[-1], jax.vmap(self.potential_fn)(proposals))
        energies, parts = jnp.where(jnp.isfinite(energies), energies, 1e300), self._log_parts(points, freedom)
        log_proposal = jax.nn.logsumexp(parts, axis=1)
        log_weights = -energies - log_proposal

        def metropolis(at: jax.Array, proposed: jax.Array) -> tuple[jax.Array, tuple[Array, Array]]:
            accept_prob = jnp.exp(jnp.minimum(log_weights[proposed] - log_weights[at], 0))
            at = jnp.where(chance[proposed - 1] < accept_prob, proposed, at)
            return at, (at, accept_prob)

        at, accept_prob = jax.lax.scan(metropolis, jnp.zeros((), int), 1 + jnp.arange(self.width))[1]
        return state._replace(
            z=points[at],
            potential_energy=energies[at],
            num_steps=jnp.ones(self.width, int),
            accept_prob=accept_prob,
            adapt_state=(proposals, (parts + (log_weights - log_proposal)[:, None])[1:]),
            rng_key=rng_key,
        )

    def warm_up(self, trace: ChainState, advance: Advance, settings: Settled) -> tuple[Self, ChainState]:
        """Refit the mixture to the proposals of any failed attempt, and then to those of each window."""
        kernel = self._refitted(trace) if trace.num_steps.any() else self
        for number in range(_WINDOWS):
            proposals = _PROPOSALS * (1 + len(self.scale) // 12 if number else 1)
            trace = advance(kernel, trace, -(-proposals // settings.chains))
            kernel = kernel._refitted(trace)
        return kernel, trace

    def _log_parts(self, points: Matrix, freedom: int) -> Matrix:
        """Give the log of each component's share times its density, less a constant; by point and component."""
        size, gaps = points.shape[1], points[:, None] - self.centres
        distance = ((self.inverses * gaps[:, :, None]).sum(axis=3) ** 2).sum(axis=2)
        usual, wide = (
            np.log(share / width**size) - (freedom + size) / 2 * jnp.log1p(distance / width**2 / freedom)
            for share, width in ((1 - _WIDE_SHARE, 1.0), (_WIDE_SHARE, _WIDER))
        )
        log_volumes = jnp.log(jnp.diagonal(self.factors, axis1=1, axis2=2)).sum(axis=1)
        return jnp.logaddexp(usual, wide) + jnp.log(self.shares) - log_volumes

    def _refitted(self, trace: ChainState) -> Self:
        """Move each component towards its own weighted proposals, as far as their effective number allows."""
        points, own = (each.reshape(-1, each.shape[-1]) for each in trace.adapt_state)
        shares, weights = np.maximum(softmax(logsumexp(own, axis=0)), _LEAST_SHARE), softmax(own.T, axis=1)
        trust = (1 / (1 + _INERTIA * points.shape[1] * (weights**2).sum(axis=1)))[:, None]
        centres = self.centres + trust * (weights @ points - self.centres)
        gaps = points - centres[:, None]
        spread, before = (weights[..., None] * gaps).swapaxes(1, 2) @ gaps, self.factors @ self.factors.swapaxes(1, 2)
        factors = np.linalg.cholesky(before + trust[..., None] * (spread - before))
        return replace(
            self, shares=shares / shares.sum(), centres=centres, factors=factors, inverses=np.linalg.inv(factors)
        )

"""Pseudo-marginal Metropolis, for a density that can only be estimated without bias (Andrieu and Roberts 2009).

The vector's last entry is the seed of the estimate, so a chain keeps an estimate until it moves. Proposals are
Crank–Nicolson steps about a Student's t, which range from a short walk to an independent draw.
"""

from dataclasses import replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np

from epigrad._xla.compile import Compiler
from epigrad.core.arrays import Array, Vector
from epigrad.infer.kernel import Advance, ChainState, Kernel
from epigrad.infer.modes import Energy, Mode
from epigrad.infer.posterior import Target
from epigrad.infer.settings import Settled

_FREEDOM, _WINDOWS = 8, 5
#: The noise of the estimates refuses half of even the shortest steps.
_ACCEPTED = 0.2
#: The proposals for each draw that is kept.
_THINNING = 3


class PseudoMarginal(Kernel):
    """`scale` and `centre` are those of the t, and `inverse` is the inverse of `scale`."""

    centre: np.ndarray
    inverse: np.ndarray
    #: The share of a proposal that is new.
    step_size: float | np.float64
    method: ClassVar[str] = "particle-mcmc"

    @classmethod
    def of(cls, draws: np.ndarray) -> tuple[Self, Mode]:
        """Tuned to draws that are roughly right; and the normal that they suggest. Their last column is for seeds."""
        mode = Mode(draws.mean(axis=0), np.linalg.inv(_covariance(draws)), 0.0)
        return cls(mode.scale, mode.centre, np.linalg.inv(mode.scale), np.float64(0.5)), mode

    def transition(self, state: ChainState) -> ChainState:
        size = len(self.centre) - 1
        scale, inverse, centre = self.scale[:-1, :-1], self.inverse[:-1, :-1], self.centre[:-1]

        def log_t(w: Vector) -> Array:
            return -(_FREEDOM + size) / 2 * jnp.log1p(w @ w / _FREEDOM)

        def metropolis(at: tuple[Vector, Array], key: Array) -> tuple[tuple[Vector, Array], Array]:
            (first, second), w = jax.random.split(key), inverse @ (at[0][:-1] - centre)
            noise, chi, seed = jnp.split(
                jax.random.normal(first, (2 * size + _FREEDOM + 1,)), [size, 2 * size + _FREEDOM]
            )
            jitter, chance = jax.random.uniform(second, (2,))
            new = jnp.minimum(self.step_size * 3 ** (2 * jitter - 1), 1)
            moved = jnp.sqrt(1 - new**2) * w + new * jnp.sqrt((_FREEDOM + w @ w) / (chi @ chi)) * noise
            z = jnp.append(centre + scale @ moved, seed)
            energy = self.potential_fn(z)
            ratio = jnp.nan_to_num(jnp.exp(jnp.minimum(at[1] - energy + log_t(w) - log_t(moved), 0)))
            return jax.tree.map(lambda a, b: jnp.where(chance < ratio, a, b), (z, energy), at), ratio

        keys = jax.random.split(state.rng_key, _THINNING + 1)
        (z, energy), ratios = jax.lax.scan(metropolis, (state.z[0], state.potential_energy[0]), keys[1:])
        return state._replace(
            z=z[None],
            potential_energy=energy[None],
            energy=energy[None],
            num_steps=jnp.full(1, _THINNING),
            accept_prob=ratios.mean(keepdims=True),
            step_size=jnp.full(1, self.step_size),
            rng_key=keys[0],
        )

    def warm_up(self, trace: ChainState, advance: Advance, settings: Settled) -> tuple[Self, ChainState]:
        """After each window, learn the step, and move the t towards the draws as far as their moves warrant."""
        kernel, seen = self, list[np.ndarray]()
        for number in range(_WINDOWS):
            trace = advance(kernel, trace, max(settings.warmup // _WINDOWS, 1))
            seen = [*seen[number == 1 :], trace.z.reshape(-1, len(self.centre))]
            draws, accepted = np.vstack(seen), trace.accept_prob.mean()
            trust = 1 / (1 + 3 * draws.shape[1] / (len(np.unique(draws[:, -1])) * kernel.step_size**2))
            scale = np.linalg.cholesky(trust * _covariance(draws) + (1 - trust) * kernel.scale @ kernel.scale.T)
            kernel = replace(
                kernel,
                scale=scale,
                inverse=np.linalg.inv(scale),
                centre=kernel.centre + trust**0.5 * (draws.mean(axis=0) - kernel.centre),
                step_size=np.clip(kernel.step_size * np.clip(accepted / _ACCEPTED, 0.5, 2), 0.1, 1),
            )
        return kernel, trace

    def energy_of(self, target: Target, compiler: Compiler) -> Energy:
        """There is no gradient."""
        estimate = compiler.bind(_potential, target)
        return lambda z: (estimate(z), np.zeros(len(z)))


def _potential(target: Target, z: Vector) -> Array:
    return jnp.nan_to_num(-target.log_density(z), nan=jnp.inf, posinf=jnp.inf)


def _covariance(draws: np.ndarray) -> np.ndarray:
    """The seeds are standard normals, apart from all else."""
    found = np.eye(draws.shape[1])
    found[:-1, :-1] = np.cov(draws[:, :-1], rowvar=False) + 1e-10 * found[:-1, :-1]
    return found

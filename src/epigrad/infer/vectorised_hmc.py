"""Vectorised Hamiltonian Monte Carlo, for a posterior that is nearly normal in its coordinates.

One gradient is a sequence of scalar operations, which leaves a processor's vector units idle. So each chain is made of
several short sub-chains, which run together with trajectories of one length. All start at the same point, so that R-hat
detects whether they still depend on it (Margossian et al. 2024).
"""

from dataclasses import replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc_util import IntegratorState, velocity_verlet

from epigrad._xla.compile import Compiler
from epigrad.core.arrays import Array, Matrix, Vector
from epigrad.infer.chunk import blank_state, pack, run_chunk
from epigrad.infer.kernel import Advance, ChainState, Kernel, adapt_mass_matrix
from epigrad.infer.modes import Energies, Energy, OneByOne
from epigrad.infer.posterior import Target
from epigrad.infer.settings import Settled

_WINDOWS, _MOST_STEPS = 5, 64
#: On a standard normal, a trajectory of this length gives an independent draw.
_QUARTER_TURN = np.float64(np.pi / 2)
#: The error in the energy at which a trajectory has diverged, as in NUTS.
_DIVERGED = 1000.0
#: With more unknowns than this, the short warm-up cannot learn their covariance.
_MOST_UNKNOWNS = 128


class VectorisedHMC(Kernel):
    """Makes one jittered trajectory of leapfrog steps for each sub-chain."""

    step_size: float | np.float64
    trajectory_length: float | np.float64 = _QUARTER_TURN
    method: ClassVar[str] = "hmc"
    width: ClassVar[int] = 8
    has_sub_chains: ClassVar[bool] = True
    #: A rejection wastes a whole trajectory.
    least_target_accept: ClassVar[float] = 0.93

    @classmethod
    def of(cls, scale: np.ndarray) -> Self:
        """Tune it for a normal posterior whose covariance is scale · scaleᵀ."""
        return cls(scale, np.float64(0.6 / len(scale) ** 0.25))

    def transition(self, state: ChainState) -> ChainState:
        """A sub-chain of infinite potential energy stays where it is and evaluates it, which `energies_of` uses."""
        rng_key, first, second = jax.random.split(state.rng_key, 3)
        momenta, (length, step, chance) = (
            jax.random.normal(first, state.z.shape),
            jax.random.uniform(second, (3, self.width)),
        )
        known = jnp.isfinite(state.potential_energy)
        # As in NUTS, trajectories run a little past a quarter turn. A small step now and then frees a stuck sub-chain.
        steps = jnp.round(self.trajectory_length * (0.9 + 0.8 * length[0]) / self.step_size) * known.any()
        steps, step_size = jnp.clip(steps, 1, _MOST_STEPS).astype(int), self.step_size * (0.7 + 0.45 * step) * known

        @jax.vmap
        def leapfrog(z: Vector, step_size: Array, at: IntegratorState) -> IntegratorState:
            return velocity_verlet(self.whitened(z), lambda _, r: r @ r / 2)[1](step_size, np.ones(()), at)

        old = IntegratorState(jnp.zeros_like(state.z), momenta, state.potential_energy, state.z_grad)
        new = jax.lax.fori_loop(0, steps, lambda _, at: leapfrog(state.z, step_size, at), old)
        before, after = (each.potential_energy + (each.r**2).sum(axis=1) / 2 for each in (old, new))
        error = jnp.where(jnp.isnan(after - before), jnp.inf, after - before)
        accept_prob = jnp.exp(-jnp.maximum(error, 0))
        moved = chance < accept_prob
        return state._replace(
            z=jnp.where(moved[:, None], state.z + new.z @ self.scale.T, state.z),
            potential_energy=jnp.where(moved, new.potential_energy, old.potential_energy),
            z_grad=jnp.where(moved[:, None], new.z_grad, old.z_grad),
            energy=jnp.where(moved, after, before),
            num_steps=jnp.full(self.width, steps),
            accept_prob=accept_prob,
            diverging=error > _DIVERGED,
            step_size=step_size,
            rng_key=rng_key,
        )

    def warm_up(self, trace: ChainState, advance: Advance, settings: Settled) -> tuple[Self, ChainState]:
        """Learn the step size after each window, and the mass matrix after all but the first and the last."""
        kernel = self
        seen: list[Matrix] = []
        for number, window in enumerate(np.array_split(np.arange(settings.warmup), _WINDOWS)):
            trace = advance(kernel, trace, max(len(window), 1))
            # The share that is rejected grows as the square of the step.
            excess = max(1 - trace.accept_prob.mean(), 1e-3) / (1 - settings.target_accept)
            kernel = replace(kernel, step_size=trace.step_size.mean() * np.clip(excess**-0.5, 0.4, 1.7))
            if 0 < number < _WINDOWS - 1:
                kernel, trace = adapt_mass_matrix(kernel, trace, seen)
                widest = np.linalg.solve(kernel.scale, np.concatenate(seen, axis=1)[0].T).std(axis=1).max()
                kernel = replace(kernel, trajectory_length=_QUARTER_TURN * widest)
        return kernel, trace

    def energy_of(self, target: Target, compiler: Compiler) -> Energy:
        return OneByOne(energies_of(target, len(self.scale), compiler))


def suits_hmc(target: Target, size: int) -> bool:
    """Tell whether it can sample a target of `size` unknowns, provided that the target has one mode."""
    return size <= _MOST_UNKNOWNS and not any(parameter.traits.interchangeable for parameter in target.parameters)


def compile_hmc(target: Target, size: int, compiler: Compiler) -> bool:
    """Start a fit's longest compilation in the background, and say whether it is still under way."""
    kernel = VectorisedHMC.of(np.eye(size))
    return compiler.precompile(run_chunk, target, kernel, pack(blank_state(kernel)), np.int64(1), np.int64(1))


def energies_of(target: Target, size: int, compiler: Compiler) -> Energies:
    """Give the energy and its gradient at any number of points by the sampler's own program, which spares another."""
    kernel, run, width = VectorisedHMC.of(np.eye(size)), compiler.bind(run_chunk, target), VectorisedHMC.width
    blank, (kernel, one) = pack(blank_state(kernel)), jax.device_put((kernel, np.int64(1)))

    def energies(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        # A row begins with z, the potential energy and its gradient.
        batches, end = np.resize(points, (-(-len(points) // width), width * size)), width * size
        rows = np.array([run(kernel, np.concatenate([z, blank[end:]]), one, one)[0][0] for z in batches])
        values, gradients = rows[:, end : end + width], rows[:, end + width : 2 * end + width]
        return values.ravel()[: len(points)], gradients.reshape(-1, size)[: len(points)]

    return energies

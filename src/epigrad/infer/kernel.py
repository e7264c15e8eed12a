"""What the samplers share: a NumPyro `MCMCKernel` on one unbounded vector, whose warm-up pools all chains."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.mcmc import MCMCKernel

from epigrad._xla.compile import Compiler
from epigrad.core.arrays import Array, Matrix, Vector
from epigrad.infer.modes import Energy, energy_of
from epigrad.infer.posterior import Target
from epigrad.infer.settings import Settled

K = TypeVar("K", bound="Kernel")


class ChainState(NamedTuple):
    """A chain after one transition. All but the last two fields have a row for each draw that a transition makes.

    A trace is the same with two leading axes: chain and transition.
    """

    z: Any
    potential_energy: Any
    #: The gradient in the whitened coordinates: with respect to w, at z + scale · w.
    z_grad: Any
    energy: Any
    num_steps: Any
    accept_prob: Any
    diverging: Any
    step_size: Any
    adapt_state: Any
    rng_key: Any


#: Continues every chain of a trace under a kernel, for at least so many draws, and returns the new part.
Advance = Callable[["Kernel", ChainState, int], ChainState]


class Kernel(eqx.Module, MCMCKernel):
    """A sampler and its tuning. `numpyro.infer.MCMC` runs it as tuned, on `potential_fn`; `Chains` also tunes it."""

    #: The mass matrix is the inverse of scale · scaleᵀ.
    scale: np.ndarray
    potential_fn: Any = eqx.field(static=True, default=None, kw_only=True)
    #: Its name in a summary.
    method: ClassVar[str]
    #: The draws that one transition makes.
    width: ClassVar[int] = 1
    #: Whether those belong to separate sub-chains, rather than follow each other.
    has_sub_chains: ClassVar[bool] = False
    #: Whether slow mixing calls for a new warm-up, as divergences do, rather than for longer chains.
    retunes: ClassVar[bool] = False
    least_target_accept: ClassVar[float] = 0.0

    @abstractmethod
    def transition(self, state: ChainState) -> ChainState:
        """Make one Markov transition of one chain."""

    @abstractmethod
    def warm_up(self, trace: ChainState, advance: Advance, settings: Settled) -> tuple[Self, ChainState]:
        """Tune the kernel on all chains together. Return it, and the trace to go on from."""

    def adapt_state(self, num_warmup: int) -> Any:
        """Make what the kernel carries between transitions for its tuning."""
        return ()

    def energy_of(self, target: Target, compiler: Compiler) -> Energy:
        """Give the potential energy and its gradient, by a program that the fit compiles anyway."""
        return energy_of(target, compiler)

    def state_at(self, z: Vector, value: Array, gradient: Vector, rng_key: Any, num_warmup: int = 0) -> ChainState:
        """Start a chain where the potential energy and its gradient are known. NumPy's arrays compile nothing."""
        zero = np.zeros(self.width)
        z, z_grad = z + zero[:, None], gradient @ self.scale + zero[:, None]
        statistics = zero, zero.astype(int), zero, zero.astype(bool), zero
        return ChainState(z, value + zero, z_grad, *statistics, self.adapt_state(num_warmup), rng_key)

    @property
    def sample_field(self) -> str:
        return "z"

    @property
    def default_fields(self) -> tuple[str, ...]:
        return "z", "diverging"

    def init(
        self, rng_key: Any, num_warmup: int, init_params: Any, model_args: Any = (), model_kwargs: Any = None
    ) -> ChainState:
        def start(z: Vector, rng_key: Any) -> ChainState:
            state = self.state_at(z, *jax.value_and_grad(self.potential_fn)(z), rng_key, num_warmup)
            return jax.tree.map(jnp.asarray, state)

        return (jax.vmap(start) if jnp.ndim(init_params) > 1 else start)(init_params, rng_key)

    def sample(self, state: ChainState, model_args: Any = (), model_kwargs: Any = None) -> ChainState:
        return (jax.vmap(self.transition) if state.z.ndim > 2 else self.transition)(state)

    def whitened(self, z: Vector) -> Callable[[Vector], Array]:
        """Give the potential energy as a function of w, at z + scale · w."""
        return lambda w: self.potential_fn(z + self.scale @ w)


def adapt_mass_matrix(kernel: K, trace: ChainState, seen: list[Matrix]) -> tuple[K, ChainState]:
    """Take the geometric mean of the draws' covariance and the gradients' inverse covariance, as nutpie does.

    That is exact for a normal posterior however few the draws, and the gradients reveal steep sides that draws miss.
    The trace's draws and gradients are added to those `seen`, and all are used.
    """
    size, inverse = len(kernel.scale), np.linalg.inv(kernel.scale)
    gradients = trace.z_grad.reshape(-1, size) @ inverse
    seen.append(np.stack([trace.z.reshape(-1, size), gradients]))
    points, slopes = np.concatenate(seen, axis=1)
    if len(points) < 2 * size:
        return kernel, trace
    spread, steepness = (
        np.cov(each, rowvar=False) + 1e-3 * np.eye(size) for each in (points @ inverse.T, slopes @ kernel.scale)
    )
    root, inverse_root = _power(steepness, 0.5), _power(steepness, -0.5)
    factor = _power(inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root, 0.5)
    last = jax.tree.map(lambda leaf: leaf[:, -1:], trace)
    return replace(kernel, scale=kernel.scale @ factor), last._replace(z_grad=last.z_grad @ factor)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12) ** exponent) @ vectors.T

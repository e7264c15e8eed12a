"""NumPyro's No-U-Turn Sampler, in whitened coordinates and with a warm-up that pools the chains."""

import math
from dataclasses import replace
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.infer
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import ParamInfo

from epigrad.core.arrays import Matrix
from epigrad.infer.kernel import Advance, ChainState, Kernel, adapt_mass_matrix
from epigrad.infer.settings import Settled

_FIRST_STEP, _MAX_TREE_DEPTH = 0.3, 9
#: The most iterations of warm-up between two estimates of the mass matrix.
_WINDOW = 250


class NUTS(Kernel):
    """Adapts its step size by dual averaging. Unlike NumPyro's own, its warm-up has any length in one program."""

    target_accept: float | np.float64 = np.float64(0.8)
    method: ClassVar[str] = "nuts"

    def adapt_state(self, num_warmup: int) -> np.ndarray:
        return _averaging(np.log(_FIRST_STEP), num_warmup)

    def transition(self, state: ChainState) -> ChainState:
        (z,), (left, *averaging) = state.z, state.adapt_state
        step_size = jnp.exp(jnp.where(left > 0, averaging[0], averaging[1]))
        nuts = numpyro.infer.NUTS(
            potential_fn=self.whitened(z),
            adapt_step_size=False,
            adapt_mass_matrix=False,
            max_tree_depth=_MAX_TREE_DEPTH,
        )
        old = nuts.init(state.rng_key, 0, ParamInfo(jnp.zeros(len(z)), state.potential_energy[0], state.z_grad[0]))
        old = old._replace(rng_key=state.rng_key, adapt_state=old.adapt_state._replace(step_size=step_size))
        new = nuts.sample(old, (), {})
        averaging = dual_averaging(gamma=0.15)[1](self.target_accept - new.accept_prob, averaging)
        draw = z + self.scale @ new.z, new.potential_energy, new.z_grad, new.energy, new.num_steps, new.accept_prob
        return ChainState._make([
            *(each[None] for each in (*draw, new.diverging, step_size)),
            jnp.where(left > 0, jnp.array([left - 1, *averaging]), state.adapt_state),
            new.rng_key,
        ])  # fmt: skip

    def warm_up(self, trace: ChainState, advance: Advance, settings: Settled) -> tuple[Self, ChainState]:
        """Learn the step size in each window, and the mass matrix after all but the last."""
        kernel = replace(self, target_accept=np.float64(settings.target_accept))
        windows = np.array_split(np.arange(settings.warmup), max(3, math.ceil(settings.warmup / _WINDOW)))
        seen: list[Matrix] = []
        for number, count in enumerate(filter(None, map(len, windows))):
            trace = advance(kernel, trace._replace(adapt_state=_averaging(_log_step(trace), count)), count)
            if number == 0:
                trace = jax.tree.map(lambda leaf, burn_in=count // 3: leaf[:, burn_in:], trace)
            if number < len(windows) - 1:
                kernel, trace = adapt_mass_matrix(kernel, trace, seen)
        # One step size for all, from all their evidence; the median ignores a chain that sat in a narrow spot.
        log_step = _log_step(trace)
        return kernel, trace._replace(adapt_state=_averaging(np.full_like(log_step, np.median(log_step)), 0))


def _averaging(log_step: np.ndarray, iterations: int) -> np.ndarray:
    """Give the iterations of warm-up that are left, and the state of `dual_averaging` about that step size."""
    return np.stack(np.broadcast_arrays(iterations, log_step, log_step, 0.0, 0.0, log_step), axis=-1)


def _log_step(trace: ChainState) -> np.ndarray:
    """Read the averaged step size of each chain's last transition."""
    return trace.adapt_state[:, -1:, 2]

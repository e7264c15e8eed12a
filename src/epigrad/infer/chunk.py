"""The one compiled loop of every sampler. A chain can pause after any transition, which changes no number."""

import math
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from epigrad._xla.compile import hot
from epigrad.core.arrays import Array, Vector
from epigrad.infer.kernel import ChainState, Kernel
from epigrad.infer.modes import potential_of
from epigrad.infer.posterior import Target

#: The most draws in one call, unless that is under eight transitions.
CHUNK = 128
_Carry = tuple[Vector, jax.Array, Array, Array]


@hot
def run_chunk(target: Target, kernel: Kernel, row: Vector, count: Array, budget: Array) -> tuple[Array, ...]:
    """Make up to `count` transitions from the state in `row`, stopping once `budget` gradients are spent.

    Return a row for each new state, their number, and the gradients spent. The tuning and the count are arguments, so
    no setting causes a compilation. States are packed into rows because a call pays for each array that it passes.
    """
    kernel = replace(kernel, potential_fn=potential_of(target))
    rows = jnp.zeros((max(CHUNK // kernel.width, 8), len(row)))

    def unfinished(carry: _Carry) -> Array:
        *_, done, spent = carry
        return (done < jnp.minimum(count, len(rows))) & (spent < budget)

    def step(carry: _Carry) -> _Carry:
        row, rows, done, spent = carry
        state = unpack(row, blank_state(kernel))
        state = kernel.sample(state._replace(rng_key=jax.random.wrap_key_data(state.rng_key, impl="threefry2x32")))
        row = ravel_pytree(state._replace(rng_key=jax.random.key_data(state.rng_key)))[0]
        return row, rows.at[done].set(row), done + 1, spent + state.num_steps[0]

    first: _Carry = row, rows, jnp.zeros_like(count), jnp.zeros_like(budget)
    return jax.lax.while_loop(unfinished, step, first)[1:]


def blank_state(kernel: Kernel) -> ChainState:
    """Make a state at the origin, whose potential energy is infinite."""
    origin = np.zeros(len(kernel.scale))
    return kernel.state_at(origin, np.array(np.inf), origin, np.zeros(2, np.uint32))


def pack(state: ChainState) -> np.ndarray:
    """Put a state's numbers in one row."""
    return np.concatenate(jax.tree.leaves(state), axis=None)


def unpack(rows: Array, like: ChainState) -> ChainState:
    """Undo `pack`, for rows with any leading axes."""
    (leaves, structure), parts, end = jax.tree.flatten(like), [], 0
    for leaf in leaves:
        start, end = end, end + math.prod(leaf.shape)
        parts.append(rows[..., start:end].reshape(rows.shape[:-1] + leaf.shape).astype(leaf.dtype))
    return jax.tree.unflatten(structure, parts)

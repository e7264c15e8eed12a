"""NumPyro's NUTS, compiled for one stretch of a chain. It can pause after any draw, which changes no number."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import ParamInfo

from epigrad.core.arrays import Array, Matrix, Vector
from epigrad.infer.modes import potential_in
from epigrad.infer.posterior import Target

#: The most draws in a stretch. The count is an argument, so no setting of the sampler causes a compilation.
STRETCH = 250
STATISTICS = ("lp", "energy", "n_steps", "acceptance_rate", "diverging")
_MAX_TREE_DEPTH = 9
#: The chain's state, that of the step size's averaging, the draws so far, their number, and the gradients spent.
_Carry = tuple[HMCState, tuple[Array, ...], jax.Array, Array, Array]


class Pause(NamedTuple):
    """All that a chain needs to go on, after `done` draws of a stretch."""

    z: Vector
    energy: Array
    gradient: Vector
    step: Array
    #: The step size that the averaging has arrived at.
    tuned: Array
    done: Array
    key: Array
    averaging: Vector

    @classmethod
    def before(cls, z: Vector, energy: Array, gradient: Vector, step: Array) -> "Pause":
        """At the start of a stretch, which sets the key and the averaging itself."""
        return cls(z, energy, gradient, step, step, np.zeros((), np.int64), np.zeros(2, np.uint32), np.zeros(5))


# Without this the traced program could not be kept on disk.
jax.export.register_namedtuple_serialization(Pause, serialized_name="epigrad.Pause")


def go_on(
    density: Target, frame: tuple[Vector, Matrix], pause: Pause, seed: Array, count: Array, target: Array, budget: Array
) -> tuple[Matrix, Pause]:
    """Draw until the stretch has `count` draws, or `budget` gradients are spent.

    The coordinates are free = centre + scale · z. The step size adapts to a `target` above 0. Each new draw fills its
    row of the result with z, the gradient and the `STATISTICS`.
    """
    centre, scale = frame
    potential = potential_in(density, centre, scale)
    initialise, transition = hmc(potential, algo="NUTS")
    state = initialise(
        ParamInfo(pause.z, pause.energy, pause.gradient),
        0,
        step_size=pause.step,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        max_tree_depth=_MAX_TREE_DEPTH,
        rng_key=jax.random.key(seed, impl="threefry2x32"),
    )
    begin_averaging, average = dual_averaging(gamma=0.15)
    fresh = pause.done == 0
    key = jnp.where(fresh, jax.random.key_data(state.rng_key), pause.key)
    state = state._replace(rng_key=jax.random.wrap_key_data(key, impl="threefry2x32"))
    averaging: tuple[Array, ...] = tuple(
        jnp.where(fresh, first, pause.averaging[place].astype(first.dtype))
        for place, first in enumerate(begin_averaging(jnp.log(pause.step)))
    )

    def unfinished(carry: _Carry) -> Array:
        *_, done, spent = carry
        return (done < count) & (spent < budget)

    def draw(carry: _Carry) -> _Carry:
        state, averaging, rows, done, spent = carry
        state = transition(state)
        averaging = average(target - state.accept_prob, averaging)
        next_step = jnp.where(target > 0, jnp.exp(averaging[0]), pause.step)
        statistics = jnp.array(
            [-state.potential_energy, state.energy, state.num_steps, state.accept_prob, state.diverging]
        )
        rows = rows.at[done].set(jnp.concatenate([state.z, state.z_grad, statistics]))
        state = state._replace(adapt_state=state.adapt_state._replace(step_size=next_step))
        return state, averaging, rows, done + 1, spent + state.num_steps

    rows = jnp.zeros((STRETCH, 2 * len(centre) + len(STATISTICS)))
    carry: _Carry = (state, averaging, rows, pause.done, jnp.zeros_like(budget))
    state, averaging, rows, done, _ = jax.lax.while_loop(unfinished, draw, carry)
    return rows, Pause(
        z=state.z,
        energy=state.potential_energy,
        gradient=state.z_grad,
        step=state.adapt_state.step_size,
        tuned=jnp.exp(averaging[1]),
        done=done,
        key=jax.random.key_data(state.rng_key),
        # The first entry is never read again. Keeping it would change XLA's rounding, and so every seed's draws.
        averaging=jnp.array([0.0, *averaging[1:]]),
    )

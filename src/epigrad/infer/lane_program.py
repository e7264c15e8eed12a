"""The one compiled program behind HMC in lanes. It makes transitions, and evaluates the gradient at given points."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpyro.infer.hmc_util import IntegratorState, velocity_verlet

from epigrad._xla.compile import Compiler
from epigrad.core.arrays import Array, Matrix, Vector
from epigrad.infer.modes import potential_in
from epigrad.infer.posterior import Target
from epigrad.infer.scouts import Energies

LANES = 8
#: The most transitions in one call. Their number is an argument, so that no setting causes a compilation.
STRETCH = 16
#: A call begins with a jump to where the lanes stand.
_SLOTS = 1 + STRETCH
STATISTICS = ("lp", "energy", "acceptance_rate", "diverging")
#: The error in the energy at which a trajectory has diverged, as in NUTS.
_DIVERGED = 1000.0
#: With more unknowns than this, the short warm-up of lanes cannot learn their covariance.
_MOST_UNKNOWNS = 64


def energies_of(target: Target, size: int, compiler: Compiler) -> Energies:
    """The energy and its gradient at any number of points, by the sampler's own program. Nothing else compiles."""
    go_on, (frame, (steps, sizes, _, hurdles), _) = compiler.bind(transitions, target), jax.device_put(_blank(size))

    def energies(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        parts = []
        for first in range(0, len(points), _SLOTS * LANES):
            some = points[first : first + _SLOTS * LANES]
            plan = steps, sizes, np.resize(some, (_SLOTS, LANES, size)), hurdles
            rows = go_on(frame, plan, np.int64(math.ceil(len(some) / LANES)))
            parts.append(rows.reshape(_SLOTS * LANES, -1)[: len(some)])
        rows = np.concatenate(parts)
        return -rows[:, 2 * size], rows[:, size : 2 * size]

    return energies


def suits_lanes(target: Target, size: int) -> bool:
    """Whether lanes can sample a target of `size` unknowns, provided that it has one mode."""
    return size <= _MOST_UNKNOWNS and not any(parameter.traits.interchangeable for parameter in target.parameters)


def compile_lanes(target: Target, size: int, compiler: Compiler) -> bool:
    """Start a fit's longest compilation in the background, and say whether it is still under way."""
    return compiler.ahead(transitions, target, *_blank(size))


def _blank(size: int) -> tuple[PyTree, ...]:
    """Arguments for `transitions` in which every slot is a jump, and z is the free vector itself."""
    shape = (_SLOTS, LANES)
    plan = np.zeros(_SLOTS, int), np.zeros(shape), np.zeros((*shape, size)), np.zeros(shape)
    return (np.zeros(size), np.eye(size)), plan, np.int64(0)


def transitions(target: Target, frame: tuple[Vector, Matrix], plan: tuple[Array, ...], count: Array) -> Array:
    """By slot and lane: z, the gradient and the `STATISTICS`. The coordinates are free = centre + scale · z.

    The first `count` slots of the plan are run. One with steps is a transition, and its vectors are the momenta. One
    without jumps to its vectors and finds the gradient there, which spares compiling that a second time.
    """
    (centre, scale), (steps, sizes, vectors, hurdles) = frame, map(jnp.asarray, plan)
    potential = potential_in(target, centre, scale)
    leapfrog = jax.vmap(velocity_verlet(potential, lambda _, r: r @ r / 2)[1], (0, None, 0))

    def transition(at: Array, carry: tuple[IntegratorState, jax.Array]) -> tuple[IntegratorState, jax.Array]:
        (before, rows), jumps = carry, steps[at] == 0
        before = before._replace(z=jnp.where(jumps, vectors[at], before.z), r=vectors[at])
        after = jax.lax.fori_loop(
            0, jnp.maximum(steps[at], 1), lambda _, state: leapfrog(~jumps * sizes[at], np.ones(()), state), before
        )
        old, new = (each.potential_energy + (each.r**2).sum(axis=1) / 2 for each in (before, after))
        error = jnp.nan_to_num(new - old, nan=jnp.inf)
        moved = (error < hurdles[at]) | jumps
        now = jax.tree.map(lambda a, b: jnp.where(moved.reshape(-1, *(1,) * (a.ndim - 1)), a, b), after, before)
        found = [-now.potential_energy, jnp.where(moved, new, old), jnp.exp(-jnp.maximum(error, 0)), error > _DIVERGED]
        return now, rows.at[at].set(jnp.column_stack([now.z, now.z_grad, *found]))

    nowhere = jnp.zeros((LANES, len(centre)))
    rows = jnp.zeros((_SLOTS, LANES, 2 * len(centre) + len(STATISTICS)))
    return jax.lax.fori_loop(0, count, transition, (IntegratorState(nowhere, nowhere, nowhere[:, 0], nowhere), rows))[1]

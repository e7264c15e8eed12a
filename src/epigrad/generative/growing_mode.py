"""Starting an epidemic in the dominant eigenvector of its linearised flows.

A window opens on an epidemic that is under way, so its latent stages are not empty. Starting them empty makes the
counts dip and recover, which a fit would explain by a wrong R0.
"""

from dataclasses import dataclass
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.flatten_util import ravel_pytree

from epigrad._xla.compile import Compiler
from epigrad.analysis.next_generation import Generations
from epigrad.core.arrays import Array, Matrix, Vector
from epigrad.core.dynamics import Dynamics
from epigrad.core.model import Model, State
from epigrad.core.roles import Roles
from epigrad.core.transformations.base import axes_of
from epigrad.core.transformations.stratified import differs_on
from epigrad.models import conventions

#: The power method squares its matrix this many times.
_SQUARINGS = 14
#: The share infected at which the flows are linearised. At 0, a power of prevalence would have no derivative.
_FEW = 1e-12


@dataclass(frozen=True)
class GrowingMode:
    """`groups` hold the places, in the flattened state, of entries that infect each other, a group a strain."""

    groups: tuple[tuple[int, ...], ...]

    @classmethod
    def of(cls, model: Model, compiler: Compiler) -> Self | None:
        """None if the model's own start leaves no stage empty, or if it is a parameter that leaves one so."""
        if not _may_leave_a_stage_empty(model):
            return None
        start, chosen, carries, people, jacobian = compiler.bind(_probe, model)()
        places = np.flatnonzero(carries)
        seed = _seeds(model)[places]
        linked = (np.abs(jacobian[np.ix_(places, places)]) > 0) & (seed == seed[:, None])
        count, labels = scipy.sparse.csgraph.connected_components(linked, connection="strong")
        groups = [places[labels == label] for label in range(count)]
        kept = [
            tuple(group.tolist())
            for group in groups
            if (start * people)[group].any() and (empty := start[group] == 0).any() and not chosen[group][empty].any()
        ]
        return cls(tuple(kept)) if kept else None

    def start(self, dynamics: Dynamics) -> State:
        """The model's own start, with as many infected, spread over the stages as the mode has them."""
        own, roles = dynamics.start(), Roles.of(dynamics)
        flat, unravel = ravel_pytree(own)
        people, places = _people(own, roles), np.concatenate(self.groups)
        jacobian, first = _jacobian(dynamics, own, places), 0
        for group in map(np.array, self.groups):
            mode = _perron_vector(jacobian[first : first + len(group), first : first + len(group)])
            flat = flat.at[group].set(mode * (flat[group] @ people[group]) / (mode @ people[group]))
            first += len(group)
        state = unravel(flat)
        # Each class keeps its size.
        moved = [state[name] - own[name] for name in roles.touched]
        if roles.susceptible and all(each.shape == own[roles.susceptible[0]].shape for each in moved):
            state[roles.susceptible[0]] -= sum(moved)
        return {name: state[name] for name in own}


def _perron_vector(jacobian: Matrix) -> Vector:
    """By the power method on one Euler step, which is a matrix with no negative entry. It needs no LAPACK."""
    step = jnp.eye(len(jacobian)) + jacobian / (2 * jax.lax.stop_gradient(jnp.abs(jnp.diag(jacobian)).max()))

    def squared(power: jax.Array, _: None) -> tuple[jax.Array, None]:
        # For a few stages, a sum that the compiler can fuse costs less than a call of a matrix product.
        power = power @ power if len(power) > 8 else (power[:, :, None] * power).sum(axis=1)
        return power / power.sum(), None

    return jax.lax.scan(squared, step, length=_SQUARINGS)[0].sum(axis=1)


def _jacobian(dynamics: Dynamics, state: State, places: np.ndarray, among: Array | bool = True) -> Matrix:
    """Of the rates of the entries at `places`, where those of them that are `among` the infected are all but 0."""
    flat, unravel = ravel_pytree(state)

    def rates(entries: Vector) -> Vector:
        return ravel_pytree(dynamics.rates(jnp.zeros(()), unravel(flat.at[places].set(entries)))[0])[0][places]

    return jax.jacfwd(rates)(jnp.where(among, _FEW, flat[places]))


def _seeds(model: Model) -> np.ndarray:
    """By entry, a number for the strata that share a seed. Those with seeds of their own each keep theirs."""
    axes, own = axes_of(model), differs_on(type(model), conventions.SEED)
    shape = [len(labels) if axis in own else 1 for axis, labels in axes]
    numbers, state = (
        np.arange(np.prod(shape, dtype=int)).reshape(shape),
        jax.eval_shape(lambda: Dynamics.of(model).start()),
    )
    return np.concatenate([np.broadcast_to(numbers, state[name].shape).ravel() for name in sorted(state)])


def _people(state: State, roles: Roles) -> np.ndarray:
    return np.concatenate([np.full(np.size(state[name]), 1.0 * (name in roles.people)) for name in sorted(state)])


def _probe(model: Model) -> tuple[Array, ...]:
    """By entry: the start, whether parameters move it, whether it carries infection or is people; and the Jacobian."""
    dynamics = Dynamics.of(model)
    state, rng = dynamics.start(), np.random.default_rng(0)
    kept = Generations(dynamics, jnp.zeros(()), state).cleared(jax.tree.map(jnp.ones_like, state))
    carries = ravel_pytree(kept)[0] == 0
    direction = jax.tree.map(lambda leaf: rng.random(jnp.shape(leaf)), model)
    start, moved = jax.jvp(lambda each: ravel_pytree(Dynamics.of(each).start())[0], (model,), (direction,))
    jacobian = _jacobian(dynamics, state, np.arange(len(start)), carries)
    return start, moved != 0, carries, _people(state, Roles.of(dynamics)), jacobian


def _may_leave_a_stage_empty(model: Model) -> bool:
    """False where that is plain without compiling anything."""
    roles, unsure = Roles.of(Dynamics.of(model)), []

    def trace() -> None:
        dynamics = Dynamics.of(model)
        left = {flow.source for flow in dynamics.flows(jnp.zeros(()), dynamics.start())}
        for name, value in model.start().items():
            if name in roles.other or (name in roles.touched and name in left):
                unsure.append(isinstance(value, jax.core.Tracer) or not np.all(value))

    jax.eval_shape(trace)
    return any(unsure)

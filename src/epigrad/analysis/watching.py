"""A solve that remembers one of its steps, in which a peak or a crossing can then be found exactly."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from epigrad.core.arrays import Scalar, Truth
from epigrad.core.dynamics import Dynamics
from epigrad.core.model import State
from epigrad.core.solver import Field, Solver
from epigrad.core.stepping import Wrapped, tailored

#: A state, and the infections so far.
Counted = tuple[State, Scalar]

# Stands for t → ∞. A wave at r0 = 1 from one case in a billion is over a hundred times sooner.
_FOREVER = 1e9


class Watched(NamedTuple):
    """Where a solve stopped, and the interpolation over the step that it remembered."""

    t: Scalar
    y: Counted
    step: diffrax.AbstractLocalInterpolation
    stopped: Truth
    ok: Truth


class _Remembering(Wrapped):
    """Carries the step of the highest score along, so that memory does not grow with the length of the run."""

    score: Callable[[diffrax.AbstractLocalInterpolation, Dynamics], Scalar]

    def init(self, terms: diffrax.AbstractTerm, t0: Scalar, t1: Scalar, y0: PyTree, args: PyTree) -> PyTree:
        inner = self.solver.init(terms, t0, t1, y0, args)
        shapes = jax.eval_shape(lambda: self.solver.step(terms, t0, t1, y0, args, inner, False)[2])
        blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
        return inner, (jnp.array(-jnp.inf, float), jnp.zeros(()), jnp.ones(()), blank)

    def step(
        self,
        terms: diffrax.AbstractTerm,
        t0: Scalar,
        t1: Scalar,
        y0: PyTree,
        args: PyTree,
        solver_state: PyTree,
        made_jump: Truth,
    ) -> tuple[PyTree, ...]:
        inner, best = solver_state
        y1, error, dense, inner, result = self.solver.step(terms, t0, t1, y0, args, inner, made_jump)
        score = self.score(*jax.lax.stop_gradient((self.interpolation_cls(t0=t0, t1=t1, **dense), args)))
        # Along a plateau, the solver's error must not move the choice on from the first step.
        better = score > best[0] * (1 + 1e-9)
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), (score, t0, t1, dense), best)
        return y1, error, dense, (inner, best), result


def watch(
    field: Field,
    dynamics: Dynamics,
    state: State,
    solver: Solver,
    score: Callable[[diffrax.AbstractLocalInterpolation, Dynamics], Scalar],
    stop: Callable[[Scalar, Counted, Dynamics], Truth],
) -> Watched:
    """Run from time 0 until `stop(t, y, dynamics)`, and keep the step with the highest `score(step, dynamics)`."""
    solver = tailored(solver, dynamics, state)
    solver = replace(solver, method=_Remembering(solver.method, score))
    event = diffrax.Event(lambda t, y, args, **_: stop(*jax.lax.stop_gradient((t, y, args))))
    saveat = diffrax.SaveAt(t1=True, solver_state=True)
    start = (state, jnp.zeros(()))
    solution, ok = solver.solve(field, start, 0.0, _FOREVER, dynamics, saveat, event)
    t, y = jax.tree.map(lambda leaf: leaf[0], (solution.ts, solution.ys))
    _, t0, t1, dense = solution.solver_state[1]  # type: ignore[index]
    step = solver.method.interpolation_cls(t0=t0, t1=t1, **dense)
    return Watched(t, y, step, solution.result == diffrax.RESULTS.event_occurred, ok)


def to_root(gap: Callable[[Scalar], Scalar], slope: Scalar, usable: Truth = True) -> jax.Array:
    """The shift that makes `gap` 0, by two steps of Newton's method with a fixed `slope`.

    It is applied at a root, where the shift is 0. Its purpose is the derivatives: after k steps, the first k are those
    of the root.
    """
    slope = jax.lax.stop_gradient(slope)
    usable = usable & (slope != 0)

    def step(shift: jax.Array, _: None) -> tuple[jax.Array, None]:
        return shift - jnp.where(usable, gap(shift) / jnp.where(usable, slope, 1), 0.0), None

    return jax.lax.scan(step, jnp.zeros(()), length=2)[0]

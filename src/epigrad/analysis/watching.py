"""A solve that remembers one of its steps, in which a peak or a crossing can then be found exactly."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp

from epigrad.core.dynamics import Dynamics
from epigrad.core.inputs import jump_times
from epigrad.core.model import State
from epigrad.core.solver import Field, Solver
from epigrad.core.stepping import Wrapped, tailored

#: A state, and the infections so far.
Counted = tuple[State, Any]

# Stands for t → ∞. A wave at r0 = 1 from one case in a billion is over a hundred times sooner.
_FOREVER = 1e9


class Watched(NamedTuple):
    """Where a solve stopped, and the interpolation over the step that it remembered."""

    t: Any
    y: Counted
    step: Any
    stopped: Any
    ok: Any


class _Remembering(Wrapped):
    """Carries the step of the highest score along, so that memory does not grow with the length of the run."""

    score: Callable[[Any, Any], Any]

    def init(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any) -> Any:
        inner = self.solver.init(terms, t0, t1, y0, args)
        shapes = jax.eval_shape(lambda: self.solver.step(terms, t0, t1, y0, args, inner, False)[2])
        blank = jax.tree.map(lambda shape: jnp.zeros(shape.shape, shape.dtype), shapes)
        return inner, (jnp.array(-jnp.inf, float), jnp.zeros(()), jnp.ones(()), blank)

    def step(self, terms: Any, t0: Any, t1: Any, y0: Any, args: Any, solver_state: Any, made_jump: Any) -> Any:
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
    score: Callable[[Any, Dynamics], Any],
    stop: Callable[[Any, Counted, Dynamics], Any],
) -> Watched:
    """Run from time 0 until `stop(t, y, dynamics)`, and keep the step with the highest `score(step, dynamics)`."""
    solver = tailored(solver, dynamics, state)
    solver = replace(solver, method=_Remembering(solver.method, score))
    event = diffrax.Event(lambda t, y, args, **_: stop(*jax.lax.stop_gradient((t, y, args))))
    saveat = diffrax.SaveAt(t1=True, solver_state=True)
    start = (state, jnp.zeros(()))
    solution, ok = solver.solve(field, start, 0.0, _FOREVER, dynamics, saveat, jump_times(dynamics.inputs), event)
    t, y = jax.tree.map(lambda leaf: leaf[0], (solution.ts, solution.ys))
    _, t0, t1, dense = solution.solver_state[1]  # type: ignore[index]
    step = solver.method.interpolation_cls(t0=t0, t1=t1, **dense)
    return Watched(t, y, step, solution.result == diffrax.RESULTS.event_occurred, ok)


def newton_step(value: Any, slope: Any, usable: Any = True) -> Any:
    """−value/slope. At a root it is nothing, but its derivative is the root's, by the implicit function theorem."""
    slope = jax.lax.stop_gradient(slope)
    usable = usable & (slope != 0)
    return jnp.where(usable, -value / jnp.where(usable, slope, 1), 0.0)

"""What epigrad adds to each step of a Diffrax method."""

from collections.abc import Callable

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import optimistix
from jaxtyping import PyTree

from epigrad.core.arrays import Array, Scalar, Truth
from epigrad.core.dynamics import Dynamics
from epigrad.core.jumps import Jumps
from epigrad.core.model import State
from epigrad.core.solver import Clipped, Solver

# Small enough for any trough that can come back; its square is still a float.
_NEGLIGIBLE = 1e-150
# The error allowed in a step in which a state grows from 0, where no relative tolerance can be met.
_SPRINGING = 1e-14
# So as not to pass over an event, where rates change with time a step is at most a day, and a run has at least so many.
_FEWEST_STEPS = 500


class Wrapped(diffrax.AbstractAdaptiveSolver, diffrax.AbstractWrappedSolver):
    """A Diffrax method that passes everything on to `solver`. A subclass overrides what it needs to change."""

    solver: diffrax.AbstractSolver  # type: ignore[misc]

    @property
    def term_structure(self) -> PyTree:  # type: ignore[override]
        return self.solver.term_structure

    @property
    def interpolation_cls(self) -> Callable[..., diffrax.AbstractLocalInterpolation]:  # type: ignore[override]
        return self.solver.interpolation_cls

    @property
    def root_finder(self) -> optimistix.AbstractRootFinder:
        return self.solver.root_finder  # type: ignore[attr-defined]

    @property
    def scan_kind(self) -> str | None:
        return self.solver.scan_kind  # type: ignore[attr-defined]

    def order(self, terms: diffrax.AbstractTerm) -> int | None:
        return self.solver.order(terms)

    def error_order(self, terms: diffrax.AbstractTerm) -> Scalar | None:
        return self.solver.error_order(terms)

    def func(self, terms: diffrax.AbstractTerm, t0: Scalar, y0: PyTree, args: PyTree) -> PyTree:
        return self.solver.func(terms, t0, y0, args)

    def init(self, terms: diffrax.AbstractTerm, t0: Scalar, t1: Scalar, y0: PyTree, args: PyTree) -> PyTree:
        return self.solver.init(terms, t0, t1, y0, args)


class _Relative(Wrapped):
    """Holds the error of the states in `names` relative to their size, however small they get.

    Under a long lockdown the infected fall below any absolute tolerance, yet the next wave grows from them.
    It also lets the model `slide`.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    susceptible: tuple[str | None, ...] = eqx.field(static=True)
    rtol: float = eqx.field(static=True)
    atol: float = eqx.field(static=True)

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
        y1, (errors, count_error), *rest = self.solver.step(terms, t0, t1, y0, args, solver_state, made_jump)  # type: ignore[misc]
        errors = {
            name: self._weighed(error, y0[0][name], y1[0][name], _NEGLIGIBLE if name in self.names else self.atol)
            for name, error in errors.items()
        }
        if isinstance(args, Dynamics):
            y1 = self._slid(args, t1, *y1)
        return y1, (errors, self._weighed(count_error, y0[1], y1[1], self.atol)), *rest

    def _slid(self, dynamics: Dynamics, t: Scalar, state: State, infections: Scalar) -> tuple[State, Scalar]:
        """Apply the model's `slide`. Anyone whom it moves back to the susceptible is taken off the infections."""
        model, y, u = dynamics.at(t, state)
        moved = model.slide(y, u)
        spared = sum(jnp.sum(moved[name] - state[name]) for name in moved if name in self.susceptible)
        # A policy's run has a vector of costs here, which so small a move leaves alone.
        return {**state, **moved}, infections if jnp.ndim(infections) else infections - spared

    def _weighed(self, error: Array, before: Array, after: Array, floor: float) -> Array:
        """`error`, so scaled that the controller judges it against `floor` in place of `atol`."""
        before, after = jax.lax.stop_gradient((jnp.abs(before), jnp.abs(after)))
        relative = self.rtol * jnp.maximum(before, after)
        return error * ((self.atol + relative) / (jnp.where(before <= 1e-3 * after, _SPRINGING, floor) + relative))


def tailored(solver: Solver, dynamics: Dynamics, state: State, span: Scalar = jnp.inf) -> Clipped:
    """`solver`, for the pair (state, infections so far) of this model, in a run that lasts `span`."""
    flows = [flow for flow in dynamics.flows(jnp.zeros(()), state) if flow.people or flow.transmits]
    names = tuple(name for name in sorted(state) if any(name in (flow.source, flow.target) for flow in flows))
    susceptible = tuple(flow.source for flow in flows if flow.transmits)
    method = solver.method
    if isinstance(solver.adjoint, diffrax.ForwardMode) and isinstance(method, diffrax.AbstractRungeKutta):
        # Diffrax does this itself, but not for a method inside a wrapper.
        method = eqx.tree_at(lambda method: method.scan_kind, method, "lax", is_leaf=lambda leaf: leaf is None)
    if isinstance(getattr(method, "root_finder", None), diffrax.VeryChord):
        # Near an equilibrium Diffrax's default takes rounding error for divergence, and the step never grows.
        method = eqx.tree_at(lambda method: method.root_finder, method, optimistix.Chord(rtol=1e-8, atol=1e-6))
    jumps, relative = Jumps.of(dynamics, state), _Relative(method, names, susceptible, solver.rtol, solver.atol)
    longest = jnp.clip(jax.lax.stop_gradient(span) / _FEWEST_STEPS, 1e-6, 1.0) if jumps.timed else None
    return Clipped(relative, solver.rtol, solver.atol, solver.max_steps, solver.adjoint, jumps.times, longest)

"""The settings of an adaptive solve by Diffrax, and the error when one fails."""

from collections.abc import Callable
from typing import Any, TypeVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from epigrad._xla.adjoints import PrecheckedTimes
from epigrad.core.arrays import Scalar, Truth, Vector
from epigrad.errors import SolveError, spelled

T = TypeVar("T")

#: A vector field: `field(t, y, args)`.
Field = Callable[[Scalar, PyTree, PyTree], PyTree]

UNSOLVED = "The differential equation could not be solved: it is stiff, a rate is not finite, or the run is very long."


def unsolved() -> str:
    """The message of a failed solve. Only Python can pass a `Solver`."""
    remedy = spelled(
        "Check the parameters; for a stiff model pass solver=Solver(method=diffrax.Kvaerno5()), and for a long run "
        "raise Solver(max_steps=...).",
        "Check the parameters and the flows.",
    )
    return f"{UNSOLVED} {remedy}"


class _Controller(diffrax.PIDController):
    """Diffrax's step-size controller, with two changes.

    Step sizes are not differentiated, except where a step ends on an input's jump. Otherwise a step cut short by a jump
    would pass a huge derivative to all later steps. And it gives up once a rejected step can be made no shorter, where
    Diffrax would go on until `max_steps`.
    """

    def adapt_step_size(self, *args: Any, **kwargs: Any) -> tuple[PyTree, ...]:
        keep, t0, t1, *rest, result = super().adapt_step_size(*args, **kwargs)
        tried_until = args[1]
        result = diffrax.RESULTS.where(keep | ((t0 < t1) & (t1 < tried_until)), result, diffrax.RESULTS.dt_min_reached)
        return keep, t0, jax.lax.stop_gradient(t1), *rest, result


class Solver(eqx.Module):
    """How to integrate: any Diffrax method, its tolerances, and any Diffrax adjoint.

    Args:
        method: By default Tsit5. A stiff model needs an implicit one, such as `diffrax.Kvaerno5()`.
        rtol: The relative error allowed in a step.
        atol: The absolute error allowed. It is tiny because an epidemic grows from as little as 1e-9, and an early
            error grows with it.
        max_steps: The most steps before the solve fails.
        adjoint: The default gives reverse mode (`jax.grad`); `diffrax.ForwardMode()` gives `jax.jvp` and `jax.jacfwd`.
    """

    method: diffrax.AbstractSolver = eqx.field(static=True, default=diffrax.Tsit5())
    rtol: float = eqx.field(static=True, default=1e-10, converter=float)
    atol: float = eqx.field(static=True, default=1e-18, converter=float)
    max_steps: int = eqx.field(static=True, default=2**17)
    adjoint: diffrax.AbstractAdjoint = eqx.field(static=True, default=diffrax.RecursiveCheckpointAdjoint(256))

    def solve(
        self,
        field: Field,
        y0: PyTree,
        t0: Scalar,
        t1: Scalar,
        args: PyTree,
        saveat: diffrax.SaveAt,
        event: diffrax.Event | None = None,
        prechecked: bool = False,
    ) -> tuple[diffrax.Solution, Truth]:
        """The solution and whether it succeeded.

        `prechecked` leaves out Diffrax's check of the times to save, which keeps a program out of the caches on disk.
        """
        solution = diffrax.diffeqsolve(
            diffrax.ODETerm(field),
            self.method,
            t0,
            t1,
            None,
            y0,
            args,
            saveat=saveat,
            stepsize_controller=self._controller(),
            adjoint=PrecheckedTimes(self.adjoint, saveat.subs.ts) if prechecked else self.adjoint,
            event=event,
            max_steps=self.max_steps,
            throw=False,
        )
        return solution, diffrax.is_okay(solution.result)

    def _controller(self) -> diffrax.AbstractStepSizeController:
        return _Controller(rtol=self.rtol, atol=self.atol)


class Clipped(Solver):
    """A solver that steps onto the `jumps`, and takes no step over `longest`."""

    jumps: Vector | None = None
    longest: Scalar | None = None

    def _controller(self) -> diffrax.AbstractStepSizeController:
        controller = _Controller(rtol=self.rtol, atol=self.atol, dtmax=self.longest)
        return controller if self.jumps is None else diffrax.ClipStepSizeController(controller, jump_ts=self.jumps)


def require(value: T, ok: Truth, message: str | None = None) -> T:
    """`value`, or an error unless all of `ok`. Under a JAX transformation the error comes when the code runs."""
    message = message or unsolved()
    if isinstance(ok, jax.core.Tracer):
        return eqx.error_if(value, ~jnp.all(ok), message)
    if not jax.device_get(ok).all():
        raise SolveError(message)
    return value

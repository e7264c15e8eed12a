"""Second derivatives through a solve.

Diffrax's reverse mode cannot be differentiated again once it saves at several times, and compiles for minutes where
it can. So under two derivatives the solve runs in forward mode, and its whole Jacobian stands in for reverse mode.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from epigrad._xla.introspection import derivative_order
from epigrad.core.arrays import Truth, Vector
from epigrad.core.solver import Solver

T = TypeVar("T")


def solved(solve: Callable[..., tuple[T, Truth]], *arguments: PyTree, solver: Solver) -> tuple[T, Truth]:
    """`solve(*arguments, solver)`, run so that it can be differentiated once or twice. It gives (result, success)."""
    leaves, structure = jax.tree.flatten(arguments)
    if max(map(derivative_order, leaves), default=0) < 2 or not isinstance(
        solver.adjoint, diffrax.RecursiveCheckpointAdjoint
    ):
        return solve(*arguments, solver)
    forward, traced = (
        replace(solver, adjoint=diffrax.ForwardMode()),
        [isinstance(each, jax.core.Tracer) for each in leaves],
    )
    flat, unflatten = ravel_pytree([leaf for leaf, moves in zip(leaves, traced, strict=True) if moves])

    def run(numbers: Vector) -> tuple[T, jax.Array]:
        moving = iter(unflatten(jnp.asarray(numbers)))
        placed = [next(moving) if moves else leaf for leaf, moves in zip(leaves, traced, strict=True)]
        found, ok = solve(*jax.tree.unflatten(structure, placed), forward)
        return found, jnp.asarray(ok, float)

    def with_jacobian(primals: tuple[Vector], tangents: tuple[Vector]) -> tuple[PyTree, PyTree]:
        jacobian, found = jax.jacfwd(lambda numbers: (run(numbers),) * 2, has_aux=True)(primals[0])
        # A result that does not exist is NaN, and must not spread to the derivatives of the others.
        return found, jax.tree.map(lambda slopes: jnp.where(jnp.isfinite(slopes), slopes, 0) @ tangents[0], jacobian)

    dense = jax.custom_jvp(run)
    dense.defjvp(with_jacobian)
    found, ok = dense(flat)
    return found, ok > 0

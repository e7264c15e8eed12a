"""A function over many rows, without the deadlock of batched LAPACK."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jaxtyping import PyTree

T = TypeVar("T")

_LAPACK = {"cholesky", "eig", "eigh", "geqrf", "lu", "qr", "schur", "svd", "triangular_solve"}


def over_rows(function: Callable[..., T], *rows: PyTree) -> T:
    """`jax.vmap(function)(*rows)`, but one row after another if the function calls LAPACK.

    A batched call blocks one of XLA's threads until the others have done its work. On two cores, two such calls in one
    program wait for each other for ever.
    """
    jitted = jax.jit(lambda *row: function(*row))
    first = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), rows)
    if _calls_lapack(jax.make_jaxpr(jitted)(*first)):
        return jax.lax.map(lambda row: jitted(*row), rows)
    return jax.vmap(jitted)(*rows)


def _calls_lapack(part: Any) -> bool:
    if isinstance(part, tuple):
        return any(map(_calls_lapack, part))
    equations = getattr(part, "eqns", ())
    return any(each.primitive.name in _LAPACK or _calls_lapack(tuple(each.params.values())) for each in equations)

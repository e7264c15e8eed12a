"""Like `jax.vmap` over the regions, but keeping them on the last axis of every intermediate array.

`jax.vmap` would move them to the first axis at most operations. XLA vectorises only the last axis, and a model's
classes are too few to fill a vector.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn, Literal, Var
from jaxtyping import PyTree

from epigrad.core.arrays import Array, Scalar

T = TypeVar("T")

_ELEMENTWISE = frozenset({"add", "sub", "mul", "div", "pow", "max", "min"})
#: These give 0 if an operand is 0, as the states that nobody enters are. XLA would compute them all the same.
_KEEP_ZERO = frozenset({"mul", "neg", "reduce_sum"})


def vmap_last_axis(function: Callable[..., T], *like: PyTree) -> Callable[..., T]:
    """Vectorise `function(t, *arguments)` over arguments that have the regions last, and the shapes of `like`.

    What depends on neither the time nor the region is computed now, and so outside any loop that calls the result.
    """
    regions = jax.tree.leaves(like)[0].shape[-1]
    one = jax.tree.map(lambda each: jax.ShapeDtypeStruct(each.shape[:-1], each.dtype), like)
    jaxpr, result = jax.make_jaxpr(function, return_shape=True)(np.zeros(()), *one)
    fixed, later = dict(zip(jaxpr.constvars, jaxpr.consts, strict=True)), []
    for equation in jaxpr.eqns:
        known = [_read(each, fixed) for each in equation.invars if isinstance(each, Literal) or each in fixed]
        if equation.primitive.name in _KEEP_ZERO and any(map(_is_zero, known)):
            fixed |= {each: np.zeros(_shape(each), each.aval.dtype) for each in equation.outvars}  # type: ignore[attr-defined]
        elif len(known) == len(equation.invars):
            fixed |= zip(equation.outvars, _applied(equation, *known), strict=True)
        else:
            later.append(equation)
    # With a copy for each region, a parameter's gradient is summed over the regions once, and not at every call.
    copies = {each: _repeated(value, regions) for each, value in fixed.items() if isinstance(value, jax.core.Tracer)}

    def call(t: Scalar, *arguments: PyTree) -> T:
        common = fixed | {jaxpr.invars[0]: jnp.asarray(t, float)}
        own = dict(zip(jaxpr.invars[1:], jax.tree.leaves(arguments), strict=True))

        def is_own(atom: Var | Literal) -> bool:
            return isinstance(atom, Var) and atom in own

        def by_region(atom: Var | Literal) -> Array:
            if isinstance(atom, Var) and (atom in own or atom in copies):
                return own[atom] if atom in own else copies[atom]
            return _repeated(_read(atom, common), regions)

        for equation in later:
            atoms, outputs = equation.invars, equation.outvars
            if not any(map(is_own, atoms)):
                common |= zip(outputs, _applied(equation, *(_read(each, common) for each in atoms)), strict=True)
            elif equation.primitive.name in _ELEMENTWISE:
                own[outputs[0]] = _applied(equation, *jnp.broadcast_arrays(*map(by_region, atoms)))[0]
            else:
                axes = [-1 if is_own(each) else None for each in atoms]
                operands = [_read(each, own if is_own(each) else common) for each in atoms]
                own |= zip(outputs, jax.vmap(partial(_applied, equation), axes, -1)(*operands), strict=True)
        return jax.tree.unflatten(jax.tree.structure(result), map(by_region, jaxpr.outvars))

    return call


def _applied(equation: JaxprEqn, *operands: Any) -> Sequence[Array]:
    primitive = equation.primitive
    found = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return found if primitive.multiple_results else [found]


def _read(atom: Var | Literal, values: dict[Var, Any]) -> Any:
    return atom.val if isinstance(atom, Literal) else values[atom]


def _shape(variable: Var) -> tuple[int, ...]:
    return variable.aval.shape  # type: ignore[attr-defined]


def _is_zero(value: Any) -> bool:
    return not isinstance(value, jax.core.Tracer) and not np.any(np.asarray(value))


def _repeated(value: Any, regions: int) -> Array:
    return jnp.broadcast_to(jnp.expand_dims(value, -1), (*jnp.shape(value), regions))

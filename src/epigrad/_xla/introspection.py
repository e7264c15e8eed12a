"""What can be learnt only from JAX's own objects: the data flow of a jaxpr, and the nesting of tracers."""

from collections.abc import Callable
from typing import Any

import jax
from jax.extend.core import Var

#: Primitives whose result changes by jumps.
_JUMPING = {"lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "rem", "le_to", "lt_to"}
_TIME = -1
#: What a value depends on: `_TIME`, and traced constants by their number.
_Sources = frozenset[int]


def uses_first_argument(function: Callable[..., object], first: object, *others: object) -> bool:
    """Trace `function`, and tell whether any operation or result takes the array `first`."""
    jaxpr = jax.make_jaxpr(function)(first, *others)
    used = [each for equation in jaxpr.eqns for each in equation.invars] + jaxpr.outvars
    return any(each is jaxpr.invars[0] for each in used)


def jump_thresholds(path: Callable[[Any], object]) -> list[jax.Array]:
    """Find the traced values that `path(t)` closes over and compares with the time, and so set where it jumps."""
    jaxpr = jax.make_jaxpr(lambda t: path(t))(0.0)
    constants = [frozenset([k] if isinstance(each, jax.core.Tracer) else []) for k, each in enumerate(jaxpr.consts)]
    setting: set[int] = set()
    if any(constants):
        _follow(jaxpr, constants, [frozenset([_TIME])], setting)
    return [jaxpr.consts[k] for k in setting - {_TIME}]


def _follow(jaxpr: Any, constants: list[_Sources], arguments: list[_Sources], setting: set[int]) -> list[_Sources]:
    """The sources of each result. Those that meet the time in a jump are added to `setting`."""
    sources = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

    def of(value: object) -> _Sources:
        return sources[value] if isinstance(value, Var) else frozenset()

    for equation in jaxpr.eqns:
        given = [of(value) for value in equation.invars]
        merged = frozenset[int]().union(*given)
        results = [merged] * len(equation.outvars)
        if equation.primitive.name in _JUMPING and _TIME in merged:
            setting |= merged
        inner = equation.params.get("jaxpr") or equation.params.get("call_jaxpr")
        if inner is not None and (len(inner.invars), len(inner.outvars)) == (len(given), len(results)):
            results = _follow(inner, [frozenset()] * len(inner.constvars), given, setting)
        sources |= zip(equation.outvars, results, strict=True)
    return [of(value) for value in jaxpr.outvars]


def derivative_order(value: object) -> int:
    """Count the derivatives that are being taken through a value, as far as the nearest `jit` lets that be seen."""
    if not isinstance(value, jax.core.Tracer):
        return 0
    inner = {name: getattr(value, name) for name in ("primal", "val") if hasattr(type(value), name)}
    return 1 + derivative_order(inner["primal"]) if "primal" in inner else derivative_order(inner.get("val"))

"""Finding an input that jumps at a time which is being differentiated.

The solver steps onto the jumps of `Steps`, and that makes their gradients right. It cannot know where a function
jumps, so the gradient by that time is silently 0 (Diffrax issue 363).
"""

import warnings
from collections.abc import Callable
from functools import partial

import jax
from jax.extend.core import Jaxpr, Var

from epigrad.core.arrays import Array, Number, Scalar

#: Primitives whose result changes by jumps.
_JUMPING = {"lt", "le", "gt", "ge", "floor", "ceil", "round", "sign", "rem", "le_to", "lt_to"}
_TIME = -1
#: What a value depends on: `_TIME`, and traced constants by their number.
_Sources = frozenset[int]


def warn_of_hidden_jumps(name: str, path: Callable[[Scalar], Number]) -> None:
    """Warn, if and when JAX differentiates by a value that sets where `path` jumps."""
    traced = jax.make_jaxpr(lambda t: path(t))(0.0)
    constants = [frozenset([k] if isinstance(each, jax.core.Tracer) else []) for k, each in enumerate(traced.consts)]
    setting: set[int] = set()
    if any(constants):
        _follow(traced.jaxpr, constants, [frozenset([_TIME])], setting)
    for k in setting - {_TIME}:
        _alarm(name, traced.consts[k])


def _follow(jaxpr: Jaxpr, constants: list[_Sources], arguments: list[_Sources], setting: set[int]) -> list[_Sources]:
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
        inner = getattr(inner, "jaxpr", inner)
        if inner is not None and (len(inner.invars), len(inner.outvars)) == (len(given), len(results)):
            results = _follow(inner, [frozenset()] * len(inner.constvars), given, setting)
        sources |= zip(equation.outvars, results, strict=True)
    return [of(value) for value in jaxpr.outvars]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _alarm(name: str, value: Array) -> Array:
    return value


@_alarm.defjvp
def _raise_alarm(name: str, values: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    warnings.warn(
        f"The input {name} compares the time with a value that is being differentiated. If it jumps there, the "
        "gradient by that time is wrong, and usually 0. Write the input as eg.Steps(values, times), whose gradient by "
        "its times is right.",
        stacklevel=2,
    )
    return values[0], tangents[0]

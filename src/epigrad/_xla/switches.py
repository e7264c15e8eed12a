"""Where a function of time jumps, read from the comparisons in its jaxpr."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Var
from jaxtyping import PyTree

_COMPARING, _ROUNDING = {"lt", "le", "gt", "ge"}, {"floor", "ceil", "round", "sign"}
_COPYING = {"broadcast_in_dim", "reshape", "squeeze", "convert_element_type", "copy"}
#: These compare inside, but their results are continuous, or as good as.
_CONTINUOUS = {"_interp", "remainder"}


@dataclass(frozen=True)
class _Value:
    """What is known of one variable. Its `sources` are those that reach it with a derivative."""

    #: Computes it. None if it changes with the time or the state.
    constant: Callable[[], Any] | None = None
    sources: frozenset[int] = frozenset()
    is_time: bool = False
    #: Whether it changes with the time anywhere but at the `times` that were found.
    timed: bool = False


@dataclass
class Switches:
    """How a function uses the time. The sets hold places in `values`: its parameters, then what it closes over."""

    values: list[Any]
    #: The constants with which the time itself is compared, and the values that set them.
    times: list[jax.Array] = field(default_factory=list)
    timing: set[int] = field(default_factory=set)
    #: The values that set any other jump. A derivative by one of them misses that jump.
    hidden: set[int] = field(default_factory=set)
    #: Whether the result changes with the time in between.
    timed: bool = False
    #: The values that only set where the result jumps with the state.
    thresholds: set[int] = field(default_factory=set)

    @classmethod
    def of(cls, function: Callable[[Any, Any, list[Any]], object], state: PyTree, values: list[Any]) -> "Switches":
        """Trace `function(t, state, values)`."""
        jaxpr = jax.make_jaxpr(function)(jnp.zeros(()), state, values)
        found = cls([*values, *jaxpr.consts])
        given = [_Value(_known(value), frozenset([place])) for place, value in enumerate(found.values)]
        moving = [_Value(is_time=True, timed=True), *[_Value()] * len(jax.tree.leaves(state))]
        results = found._follow(jaxpr, given[len(values) :], moving + given[: len(values)])
        found.timed = any(each.timed for each in results)
        # A threshold of the state that also enters the rates is most often a kink, across which derivatives hold.
        found.thresholds.difference_update(*(each.sources for each in results))
        return found

    def _follow(self, jaxpr: Any, constants: Sequence[_Value], arguments: Sequence[_Value]) -> list[_Value]:
        known = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*constants, *arguments], strict=True))

        def of(each: Any) -> _Value:
            return known[each] if isinstance(each, Var) else _Value(_known(each.val))

        for equation in jaxpr.eqns:
            known |= zip(equation.outvars, self._results(equation, list(map(of, equation.invars))), strict=True)
        return list(map(of, jaxpr.outvars))

    def _results(self, equation: Any, given: list[_Value]) -> list[_Value]:
        name, inner = equation.primitive.name, equation.params.get("call_jaxpr") or equation.params.get("jaxpr")
        fixed = all(each.constant for each in given)
        called = name in ("jit", "pjit") and equation.params["name"] not in _CONTINUOUS
        if called or (fixed and name.startswith(("custom_jvp", "custom_vjp"))):
            return self._follow(inner, [_Value(_known(each)) for each in inner.consts], given)
        sources = frozenset[int]().union(*(each.sources for each in given))
        if name in _COMPARING and any(each.is_time for each in given):
            for constant in (each.constant for each in given if each.constant):
                self.times.append(jnp.ravel(jnp.asarray(constant(), float)))
                self.timing |= sources
                return [_Value()]
        merged = _Value(None, sources, timed=any(each.timed for each in given))
        computed = cache(lambda: equation.primitive.bind(*(each.constant() for each in given), **equation.params))  # type: ignore[misc]
        results = []
        for place, result in enumerate(equation.outvars):
            value = replace(merged, is_time=name in _COPYING and given[0].is_time)
            if fixed:
                many = equation.primitive.multiple_results
                value = replace(value, constant=(lambda place=place: computed()[place]) if many else computed)  # type: ignore[misc]
            if name in _ROUNDING or not jnp.issubdtype(result.aval.dtype, jnp.floating):
                if not fixed and name not in ("eq", "ne", "is_finite"):
                    (self.hidden if merged.timed else self.thresholds).update(sources)
                value = replace(value, sources=frozenset(), is_time=False)
            results.append(value)
        return results


def _known(value: object) -> Callable[[], Any]:
    return lambda: value

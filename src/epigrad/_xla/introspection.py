"""What can be learnt only from JAX's own objects: the data flow of a jaxpr, and the nesting of tracers."""

from collections.abc import Callable

import jax


def uses_first_argument(function: Callable[..., object], first: object, *others: object) -> bool:
    """Trace `function`, and tell whether any result is computed from the array `first`."""
    jaxpr = jax.make_jaxpr(function)(first, *others)
    needed = set(map(id, jaxpr.outvars))
    for equation in reversed(jaxpr.eqns):
        if not needed.isdisjoint(map(id, equation.outvars)):
            needed.update(map(id, equation.invars))
    return id(jaxpr.invars[0]) in needed


def derivative_order(value: object) -> int:
    """Count the derivatives that are being taken through a value, as far as the nearest `jit` lets that be seen."""
    if not isinstance(value, jax.core.Tracer):
        return 0
    inner = {name: getattr(value, name) for name in ("primal", "val") if hasattr(type(value), name)}
    return 1 + derivative_order(inner["primal"]) if "primal" in inner else derivative_order(inner.get("val"))

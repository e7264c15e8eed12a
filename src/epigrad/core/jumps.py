"""Finding an input that jumps at a time which is being differentiated.

The solver steps onto the jumps of `Steps`, and that makes their gradients right. It cannot know where a function
jumps, so the gradient by that time is silently 0 (Diffrax issue 363).
"""

import warnings
from collections.abc import Callable
from functools import partial

import jax

from epigrad._xla.introspection import jump_thresholds
from epigrad.core.arrays import Array, Number, Scalar


def warn_of_hidden_jumps(name: str, path: Callable[[Scalar], Number]) -> None:
    """Warn, if and when JAX differentiates by a value that sets where `path` jumps."""
    for value in jump_thresholds(path):
        _alarm(name, value)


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

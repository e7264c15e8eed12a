"""Inputs that vary in time."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Array, Input, Inputs, Numbers, Scalar
from epigrad.core.model import Model
from epigrad.core.module import as_float
from epigrad.core.parameters import Declaration, checked_number
from epigrad.errors import InputError, unknown_name

RANGES = {"x": Declaration(low=0, high=1), "transmission": Declaration(low=0)}


class Steps(eqx.Module):
    """An input that changes in steps: `values[k]` applies from `times[k]`, and the last value applies from then on.

    Results can be differentiated with respect to both the values and the times.

    Args:
        values: One for each step: a number, or a list with one for each class.
        times: When each value begins, rising from 0.
        every: The length of every step, in place of `times`.
    """

    values: Array
    times: Array

    def __init__(self, values: Numbers, times: Numbers | None = None, *, every: float | None = None) -> None:
        self.values = checked_number("A path's values", values, Declaration())
        if np.ndim(self.values) == 0 or len(self.values) == 0:
            raise InputError("Steps needs a list of values. A constant input can be given as a plain number.")
        if (times is None) == (every is None):
            raise InputError("Steps needs either the times at which its values begin, or every=LENGTH.")
        if every is not None:
            times = checked_number("every", every, Declaration(low=0, low_included=False)) * np.arange(len(self.values))
        self.times = checked_number("A path's times", times, Declaration())
        if np.shape(self.times) != (len(self.values),):
            raise InputError(f"Steps needs one time for each of its {len(self.values)} values.")
        if isinstance(self.times, np.ndarray) and (self.times[0] != 0 or (np.diff(self.times) <= 0).any()):
            raise InputError("The times of Steps must start at 0 and rise.")

    def __call__(self, t: Scalar) -> Array:
        # `Jumps` finds the times in this comparison.
        return jnp.asarray(self.values)[(jnp.asarray(t)[..., None] >= self.times[1:]).sum(axis=-1)]


class Product(eqx.Module):
    """A fitted path, times a further input."""

    fitted: Steps
    factor: Input

    def __call__(self, t: Scalar) -> Array:
        return self.fitted(t) * (self.factor(t) if callable(self.factor) else self.factor)


def stem(name: str) -> str:
    """x, for x[east]."""
    return name.partition("[")[0]


def checked_inputs(model: Model, inputs: Inputs | None) -> dict[str, Input]:
    """The inputs as a pytree of arrays, each a constant, a `Steps` or a function of time.

    An input is one that the model declares, `transmission` (which scales every infection), or a parameter.
    """
    known = RANGES | model.declarations()
    ranges = {name: known.get(stem(name), Declaration()) for name in (*model.inputs, "transmission")}
    ranges |= model.declarations()
    checked: dict[str, Input] = {}
    for name, path in (inputs or {}).items():
        if name not in ranges:
            raise unknown_name(f"input of {type(model).__name__}", name, ranges)
        if isinstance(path, Steps):
            checked_number(name, path.values, ranges[name])
        elif callable(path):
            path = path if isinstance(path, eqx.Module | jax.tree_util.Partial) else jax.tree_util.Partial(path)
        else:
            path = checked_number(name, path, ranges[name])
        checked[name] = jax.tree.map(as_float, path)
    return checked

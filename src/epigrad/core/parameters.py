"""Declaring a parameter, and checking a value against its declaration."""

import dataclasses
import math
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import numpy as np

from epigrad.core.arrays import Number, Truth
from epigrad.errors import InputError

if TYPE_CHECKING:
    from numpyro.distributions import Distribution


class Unset(float):
    """A default that the user left alone, so that `fit` may put the model's prior in its place."""


class _UnsetRows(tuple[Any, ...]):
    """The same for a list, as its class holds it."""


class UnsetArray(np.ndarray):
    """The same as a model holds it. Whatever is computed from it is a plain array."""

    def __array_wrap__(self, array: np.ndarray, context: Any = None, return_scalar: bool = False) -> Any:
        return np.asarray(array)[()]


@dataclass(frozen=True)
class Declaration:
    """What a model or a problem says of one of its parameters."""

    doc: str = ""
    unit: str = ""
    low: float = -math.inf
    high: float = math.inf
    low_included: bool = True
    high_included: bool = True
    prior: "Distribution | str | None" = None

    @property
    def range(self) -> str:
        """The allowed values in words, or nothing if there is no limit."""
        low = f"{'at least' if self.low_included else 'above'} {self.low:g}" if self.low > -math.inf else ""
        high = f"{'at most' if self.high_included else 'below'} {self.high:g}" if self.high < math.inf else ""
        return " and ".join(filter(None, [low, high]))

    def allows(self, value: Number) -> Truth:
        """Which elements of `value` lie in the range. Works on traced values too."""
        above = value >= self.low if self.low_included else value > self.low
        return above & (value <= self.high if self.high_included else value < self.high)


def parameter(
    default: object = dataclasses.MISSING,
    doc: str = "",
    *,
    unit: str = "",
    at_least: float | None = None,
    above: float | None = None,
    at_most: float | None = None,
    below: float | None = None,
    prior: "Distribution | str | None" = None,
) -> Any:
    """Declare a parameter with its meaning, unit, range and default prior. A plain annotation needs none of this.

    Args:
        default: Its value if none is given. Without one, the parameter is required.
        doc: What it means, for `describe` and the report.
        unit: Its unit, such as "per day".
        at_least: The lowest value allowed.
        above: A value that it must exceed, in place of `at_least`.
        at_most: The highest value allowed.
        below: A value that it must stay under, in place of `at_most`.
        prior: What `fit` takes if the parameter is given no value: a NumPyro distribution, or its text, such as
            "LogNormal(0, 2)".
    """
    low = next(limit for limit in (above, at_least, -math.inf) if limit is not None)
    high = next(limit for limit in (below, at_most, math.inf) if limit is not None)
    if prior is not None and isinstance(default, int | float):
        default = Unset(default)
    if isinstance(default, list | np.ndarray | jax.Array):
        default = frozen(np.asarray(default))
        if prior is not None and isinstance(default, tuple):
            default = _UnsetRows(default)
    declaration = Declaration(doc, unit, low, high, above is None, below is None, prior)
    return eqx.field(default=default, metadata={"epigrad": declaration})


def frozen(numbers: object) -> object:
    """An array as nested tuples, since a dataclass refuses a default that can be changed."""
    numbers = numbers.tolist() if isinstance(numbers, np.ndarray) else numbers
    return tuple(map(frozen, numbers)) if isinstance(numbers, list) else numbers


def declaration_of(field: dataclasses.Field) -> Declaration:
    """The field's declaration; an empty one for a plain annotation."""
    return field.metadata.get("epigrad", Declaration())


def is_distribution(value: object) -> bool:
    """Whether `value` is a prior. Asked without importing NumPyro, which only a fit needs."""
    return hasattr(value, "log_prob") and hasattr(value, "support")


def checked_number(name: str, value: object, declaration: Declaration) -> Any:
    """`value` as a float or an array of floats, refused if it is not finite or out of range."""
    if value is None or is_distribution(value):
        return value
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return jax.numpy.asarray(value, dtype=float)
    try:
        array = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be a number or a list of numbers, not {value!r}.") from None
    shown = np.array2string(array, threshold=8, separator=", ", formatter={"float": "{:g}".format})
    if not np.isfinite(array).all():
        raise InputError(f"{name} must be finite, not {shown}.")
    if not np.all(declaration.allows(array)):
        raise InputError(f"{name} must be {declaration.range}, not {shown}.")
    if isinstance(value, Unset):
        return value
    if isinstance(value, _UnsetRows | UnsetArray):
        return array.view(UnsetArray)
    return array if array.ndim else float(array)

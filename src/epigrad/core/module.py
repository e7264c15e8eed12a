"""The base of models and problems: an immutable pytree of checked parameters."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from epigrad._xla.config import refuse_forked, require_float64
from epigrad._xla.staleness import forget_if_changed
from epigrad.core.arrays import Array, Numbers
from epigrad.core.parameters import Declaration, checked_number, declaration_of, is_distribution
from epigrad.errors import InputError, spelled, unknown_name

_SETTING_TYPES = {bool: bool, int: int, str: str, "bool": bool, "int": int, "str": str}
_SINGLE_TYPES = (float, float | None, "float", "float | None")


class WithSettings(eqx.Module):
    """Fields annotated `bool`, `int` or `str` are settings, fixed at compilation. Other fields are differentiable."""

    def __init_subclass__(cls, **kwargs: bool) -> None:
        super().__init_subclass__(**kwargs)
        for name, annotation in inspect.get_annotations(cls).items():
            if annotation in _SETTING_TYPES:
                given = cls.__dict__.get(name, dataclasses.MISSING)
                declared = isinstance(given, dataclasses.Field)
                metadata = {"epigrad": declaration_of(given)} if declared else {}
                setattr(
                    cls, name, eqx.field(default=given.default if declared else given, static=True, metadata=metadata)
                )


class Parameterised(WithSettings):
    """A module whose fields are checked against their declarations."""

    def __check_init__(self) -> None:
        for field in dataclasses.fields(self):
            object.__setattr__(self, field.name, _checked(field, getattr(self, field.name)))

    @classmethod
    def declarations(cls) -> dict[str, Declaration]:
        """Every parameter's and setting's meaning, unit and range, by name."""
        return {field.name: declaration_of(field) for field in dataclasses.fields(cls)}

    def replace(self, **values: object) -> Self:
        """A copy with some parameters changed, checked as a new one is."""
        return build(type(self), {**values_of(self), **values})


T = TypeVar("T", bound=Parameterised)
U = TypeVar("U")
W = TypeVar("W", bound=WithSettings)


def build(kind: type[W], values: Mapping[str, object]) -> W:
    """Construct `kind`, with a clear error for an unknown or a missing name."""
    fields = {field.name: field for field in dataclasses.fields(kind)}
    for name in values:
        if name not in fields:
            raise unknown_name(f"parameter of {kind.__name__}", name, fields)
    missing = [
        name
        for name, field in fields.items()
        if name not in values and field.default is field.default_factory is dataclasses.MISSING
    ]
    if missing:
        raise InputError(f"{kind.__name__} has no default for {', '.join(missing)}. Give each a value.")
    return kind(**values)


def values_of(module: Parameterised) -> dict[str, Any]:
    """Every field's value, by name."""
    return {field.name: getattr(module, field.name) for field in dataclasses.fields(module)}


def with_values(module: T, values: Mapping[str, object]) -> T:
    """`replace` without the checks, for use inside a solve."""
    changed = object.__new__(type(module))
    for name, value in {**values_of(module), **values}.items():
        object.__setattr__(changed, name, value)
    return changed


def as_arrays(module: T) -> T:
    """Every parameter as a float64 array, so that one compiled function serves all values."""
    refuse_forked()
    unfitted = [name for name, value in values_of(module).items() if is_distribution(value)]
    if unfitted:
        raise InputError(f"{', '.join(unfitted)} must be a number here; only `fit` takes a prior.")
    require_float64()
    forget_if_changed(module)
    return jax.tree.map(as_float, module)


def check_single_numbers(module: Parameterised) -> None:
    """Refuse a list for a field annotated `float`: the flows would add up its entries without a word."""
    for field in dataclasses.fields(module):
        if field.type in _SINGLE_TYPES and np.ndim(getattr(module, field.name)):
            raise InputError(
                f"{field.name} must be one number, not a list; its decimal mark is a point. For several values use a "
                "sweep or jax.vmap. A parameter that has one value a class is annotated Any, not float."
            )


def as_float(value: Numbers) -> Array:
    """A float64 array that is not weakly typed. Concrete values stay in NumPy, which compiles nothing."""
    if isinstance(value, jax.core.Tracer):
        return jnp.asarray(value, dtype=jnp.float64)
    return np.asarray(value, dtype=np.float64)


def with_static_functions(tree: U) -> U:
    """`tree`, with any function among its leaves (such as a network's activation) moved into its structure.

    Plain `jax.jit` and `jax.grad` take only arrays as leaves.
    """
    if not any(map(callable, jax.tree.leaves(tree))):
        return tree
    return jax.tree.map(lambda leaf: jax.tree_util.Partial(leaf) if callable(leaf) else leaf, tree)


def path_as_parameter(name: str) -> InputError:
    """The error for a path, such as `Steps`, where a model needs a number."""
    how = spelled(
        f'inputs={{"{name}": ...}}, or to fit as varying={{"{name}": ...}}', f"--set {name}=VALUE@0,VALUE@TIME"
    )
    return InputError(
        f"{name} must be a number in the model. To let it change in time, give the path to simulate as {how}."
    )


def _checked(field: dataclasses.Field, value: object) -> object:
    setting = _SETTING_TYPES.get(field.type)
    if setting is int:
        number = checked_number(field.name, value, declaration_of(field))
        if not isinstance(number, float) or not number.is_integer():
            raise InputError(f"{field.name} must be a whole number, not {value!r}.")
        return int(number)
    if setting is bool:
        if not isinstance(value, int | float | np.bool_) or value not in (0, 1):
            raise InputError(f"{field.name} must be true or false, not {value!r}.")
        return bool(value)
    if setting is str and not isinstance(value, str):
        raise InputError(f"{field.name} must be text, not {value!r}.")
    if field.metadata.get("static"):
        return value
    if isinstance(value, eqx.Module):
        if callable(value) and declaration_of(field).range:
            raise path_as_parameter(field.name)
        return with_static_functions(value)
    return checked_number(field.name, value, declaration_of(field))

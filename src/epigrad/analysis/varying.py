"""Changing a parameter or an input by its name."""

from collections.abc import Mapping, Sequence

import jax
import numpy as np

from epigrad.core.arrays import Array, Input, Inputs, Number, Numbers
from epigrad.core.inputs import Steps, checked_inputs
from epigrad.core.model import Model
from epigrad.core.module import as_float, values_of, with_values
from epigrad.errors import InputError, unknown_name


def set_to(model: Model, inputs: Inputs | None, values: Mapping[str, Numbers]) -> tuple[Model, dict[str, Input]]:
    """The model and its inputs with some parameters or inputs held at new values, which are checked."""
    parameters = model.declarations()
    for name in values:
        if name not in (known := [*parameters, *model.inputs, "transmission"]):
            raise unknown_name(f"parameter of {type(model).__name__}", name, known)
    kept = {name: path for name, path in (inputs or {}).items() if name not in values}
    held = {name: value for name, value in values.items() if name not in parameters}
    changed = model.replace(**{name: value for name, value in values.items() if name in parameters})
    return changed, checked_inputs(changed, kept | held)


def checked_range(model: Model, inputs: Inputs | None, name: str, between: Sequence[float]) -> tuple[float, float]:
    """Two rising values, both of which the parameter may take."""
    if np.shape(between) != (2,) or not between[0] < between[1]:
        raise InputError(f"The range of {name} must be a lower and a higher number, not {between}.")
    for end in between:
        changed = getattr(set_to(model, inputs, {name: end})[0], name, 0.0)
        if not isinstance(changed, float):
            raise InputError(f"{name} is a setting, which cannot vary smoothly. Sweep over its values instead.")
    return float(between[0]), float(between[1])


def variables(model: Model, inputs: dict[str, Input]) -> dict[str, Array]:
    """What derivatives are taken by: the parameters, and the values of the inputs."""
    found = {name: value for name, value in values_of(model).items() if isinstance(value, np.ndarray | jax.Array)}
    for name, path in inputs.items():
        if isinstance(path, Steps):
            found[name] = path.values
        elif not callable(path):
            found[name] = as_float(path)
    return found


def varied(model: Model, inputs: dict[str, Input], values: Mapping[str, Number]) -> tuple[Model, dict[str, Input]]:
    """The model and the inputs with some of their `variables` replaced, unchecked."""

    def moved(path: Input, value: Number) -> Input:
        return Steps(value, path.times) if isinstance(path, Steps) else value

    changed = {name: moved(path, values[name]) if name in values else path for name, path in inputs.items()}
    return with_values(model, {name: value for name, value in values.items() if name not in inputs}), changed

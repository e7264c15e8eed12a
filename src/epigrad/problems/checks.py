"""Refusing a model or a setting that does not suit a problem of the catalogue."""

import numpy as np

from epigrad.control import Problem
from epigrad.core.strata import Unmixed
from epigrad.errors import InputError


def require_inputs(problem: Problem, *names: str) -> None:
    """The model must have each of `names` as an input or a parameter."""
    model = problem.model
    model = model.strata if isinstance(model, Unmixed) else model
    _require(problem, "input", [name for name in names if name not in {*model.inputs, *model.declarations()}])


def require_states(problem: Problem, *names: str) -> None:
    """The model must have each of `names` as a state."""
    _require(problem, "state", [name for name in names if name not in problem.model.start()])


def require_numbers(problem: Problem, by_class: tuple[str, ...] = (), other: tuple[str, ...] = ()) -> None:
    """Each parameter but the `other` must be one number; those in `by_class` may have one for each class."""
    classes = max(np.size(value) for value in problem.model.start().values())
    for name in problem.declarations():
        shape = () if name in ("model", *other) else np.shape(getattr(problem, name))
        if shape and (name not in by_class or shape != (classes,)):
            each = f", or one for each of the {classes} classes" if name in by_class and classes > 1 else ""
            raise InputError(f"{name} must be one number{each}, not a list of {np.prod(shape)}.")


def _require(problem: Problem, what: str, missing: list[str]) -> None:
    if missing:
        raise InputError(
            f"{problem.name()} needs a model with the {what} {' and '.join(missing)}, which "
            f"{type(problem.model).__name__} lacks. Choose, or fit, a model that has it."
        )

"""Refusing a problem that is badly declared, before anything is compiled."""

from collections.abc import Mapping

import numpy as np

from epigrad.control.instance import Instance
from epigrad.control.problem import Control, Horizon, Problem
from epigrad.core.model import Model
from epigrad.core.module import check_single_numbers
from epigrad.core.parameters import Declaration, checked_number
from epigrad.core.probing import reads
from epigrad.core.simulate import MAX_DAYS, unread
from epigrad.errors import InputError

MAX_STEPS = 10_000


def validate(instance: Instance) -> None:
    """Raise InputError for the first fault of the problem, as it faces the instance's first model."""
    problem = instance[0].problem
    kind = type(problem).__name__
    if problem.model.discrete or (type(problem.model).slide is not Model.slide and not problem._takes_switches):
        raise InputError(
            f"A policy needs a model that moves smoothly in time, and {type(problem.model).__name__} moves by jumps or "
            "switches. Choose another, such as sir. For prevention there is the problem planner."
        )
    check_single_numbers(problem.model)
    check_single_numbers(problem)
    problem.check()
    _check_horizon(kind, problem.horizon())
    controls = problem.controls()
    if not isinstance(controls, Mapping) or not controls or not all(isinstance(c, Control) for c in controls.values()):
        raise InputError(f"{kind}.controls must return a dict from each name to its Control(low, high).")
    for name, control in controls.items():
        _check_control(name, control)
    # A problem with decisions or stocks of its own may pass the restriction on in another way.
    direct = type(problem).decide is Problem.decide and not problem.stocks()
    if direct and "x" in controls and "x" in problem.model.inputs and not reads(problem.model, {"x": 0.0}, "x"):
        raise unread(problem.model, "x")
    shared = set(problem.stocks()) & set(problem.model.start())
    if shared:
        raise InputError(f"{kind}.stocks repeats the model's state {', '.join(sorted(shared))}. Choose another name.")


def whole_number(name: str, value: object, low: int, high: float = np.inf) -> int:
    """`value`, refused unless it is a whole number in the range."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise InputError(f"{name} must be a whole number, not {value!r}.")
    checked_number(name, value, Declaration(low=low, high=high))
    return int(value)


def _check_horizon(kind: str, horizon: Horizon) -> None:
    if not isinstance(horizon, Horizon):
        raise InputError(f"{kind}.horizon must return a Horizon, such as Horizon(steps=26, every=7).")
    whole_number("The number of control steps", horizon.steps, 1, MAX_STEPS)
    for name, allowed in (("every", Declaration(low=0, low_included=False)), ("discount", Declaration())):
        if not isinstance(checked_number(f"The horizon's {name}", getattr(horizon, name), allowed), float):
            raise InputError(f"The horizon's {name} must be one number.")
    if horizon.length > MAX_DAYS:
        raise InputError(
            f"The horizon is {horizon.length:,g} {horizon.unit}s, and {MAX_DAYS:,} is the most. Shorten it."
        )


def _check_control(name: str, control: Control) -> None:
    given = {"low": control.low, "high": control.high, "idle": control.low if control.idle is None else control.idle}
    if control.low is None or control.high is None:
        raise InputError(f"The control {name} needs both a low and a high bound.")
    checked = [checked_number(f"The {side} value of {name}", value, Declaration()) for side, value in given.items()]
    checked_number(f"The change_cost of {name}", control.change_cost, Declaration(low=0))
    try:
        low, high, idle = np.broadcast_arrays(*checked)
    except ValueError:
        raise InputError(f"The bounds of {name} must be numbers, or lists of one length.") from None
    if not np.all((low <= idle) & (idle <= high)):
        raise InputError(f"The control {name} needs low ≤ idle ≤ high, but its bounds are {low} and {high}.")

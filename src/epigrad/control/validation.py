"""Refusing a problem that is badly declared, before anything is compiled."""

from collections.abc import Iterable, Mapping

import jax
import numpy as np

from epigrad.control.instance import Instance, moment
from epigrad.control.outcomes import check_outcomes, effects_of
from epigrad.control.problem import Control, Horizon, Problem
from epigrad.control.shooting import Shooting
from epigrad.core.model import Model
from epigrad.core.module import check_single_numbers, values_of
from epigrad.core.parameters import Declaration, checked_number
from epigrad.core.probing import reads
from epigrad.core.simulate import MAX_DAYS, unread
from epigrad.core.strata import Unmixed
from epigrad.errors import InputError

MAX_STEPS = 10_000
#: Controls of these names are meant for the model. Another may act on the costs alone.
_OF_THE_MODEL = ("x", "psi", "vaccination", "vaccinate", "vaccine")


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
    model = problem.model.strata if isinstance(problem.model, Unmixed) else problem.model
    for name in controls if _is_direct(problem) else ():
        usual = {**values_of(model), **model.inputs}.get(name)
        if usual is None and name in _OF_THE_MODEL and type(problem)._acting is Problem._acting:
            raise _lacking(problem, name)
        known = usual is not None and (name == "x" or model is problem.model)
        if known and not reads(problem.model, {name: np.asarray(usual, float)}, name):
            raise unread(model, name)
    if problem.currency or problem.gdp_per_head is not None or problem.outcomes() != {}:
        check_outcomes(problem, *_names(instance[0]))
    shared = set(problem.stocks()) & set(problem.model.start())
    if shared:
        raise InputError(f"{kind}.stocks repeats the model's state {', '.join(sorted(shared))}. Choose another name.")


def _names(one: Instance) -> tuple[set[str], set[str]]:
    """Those of the problem's costs, and of its tallies."""
    costs, tallies = set[str](), {"infections"}

    def look() -> None:
        shooting, state = Shooting(one, lambda *_: None), one.start()  # type: ignore[arg-type,return-value]
        problem, y, u = shooting._at(0.0, state, shooting.decided(0.0, state, shooting.idle))
        costs.update(problem.running_cost(0.0, y, u), problem.peak_cost(0.0, y, u), problem.terminal_cost(y))
        tallies.update(problem.tallies(0.0, y, u))

    if str(type(one.problem).outcomes.__module__).startswith("epigrad.problems"):
        return costs, tallies | set(one.problem.outcomes())
    jax.eval_shape(look)
    return costs, tallies


def require_effect(instance: Instance, moved: Iterable[str]) -> None:
    """Refuse to compare the outcomes of a control that reaches neither the model nor the problem's count of harm."""
    one = instance[0]
    model = one.problem.model.strata if isinstance(one.problem.model, Unmixed) else one.problem.model
    if not _is_direct(one.problem) or type(one.problem)._acting is not Problem._acting:
        return
    for name in sorted(set(moved) - {"transmission", *model.inputs, *model.declarations()}):
        bounds, state = one.bounds(), jax.tree.map(lambda each: each + 0.01, one.start())
        harms, harmful = [], effects_of(one.problem) or ("deaths", "infections")
        for value in bounds[name][:2]:
            controls = {key: value if key == name else idle for key, (_, _, idle) in bounds.items()}
            problem, y, u, _ = moment(one.problem, one.dynamics(), 0.0, state, controls)
            harms.append([float(np.sum(rate)) for key, rate in problem.tallies(0.0, y, u).items() if key in harmful])
        if harms[0] == harms[1]:
            raise _lacking(one.problem, name)


def _is_direct(problem: Problem) -> bool:
    """A problem with decisions or stocks of its own may pass a control on to the model in another way."""
    return type(problem).decide is Problem.decide and not problem.stocks()


def _lacking(problem: Problem, name: str) -> InputError:
    return InputError(
        f"{type(problem.model).__name__} has no input or parameter {name}, so that control would avert nothing. "
        f"Add {name} to its `inputs` and read u.{name} in its flows, or choose a model that has it."
    )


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

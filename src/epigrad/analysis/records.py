"""Running `simulate` or `analyze` from plain data, as a command line or a study file gives it."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import diffrax
import numpy as np
from pydantic import BaseModel, ConfigDict, ValidationError

from epigrad.analysis.overview import analyze
from epigrad.analysis.result import simulation
from epigrad.analysis.wave import WAVE_SOLVER
from epigrad.core.arrays import Input
from epigrad.core.inputs import Steps
from epigrad.core.model import Model
from epigrad.core.module import build
from epigrad.core.simulate import RUNS, prepared, simulate, simulate_once
from epigrad.core.solver import UNSOLVED, Solver, unsolved
from epigrad.errors import InputError, SolveError, option, spelled, unknown_name
from epigrad.models.lookup import find_model
from epigrad.results import Result

_OF_CHANCE = ("population", "runs", "seed")


class _Options(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    stiff: bool = False


class _Simulate(_Options):
    days: float = 365
    stochastic: bool = False
    population: float | None = None
    runs: int | None = None
    seed: int | None = None


class _Analyze(_Options):
    grad: bool = False
    sweep: dict[str, list[Any]] | None = None
    outcomes: list[str] = []
    continuation: dict[str, tuple[float, float]] | None = None
    bistability: dict[str, tuple[float, float]] | None = None
    solve: str | None = None
    target: dict[str, float] | None = None
    between: tuple[float, float] | None = None
    course: bool = True


def repeat(command: str, name: str | type[Model], settings: Mapping[str, Any], options: Mapping[str, object]) -> Result:
    """The result of `simulate` or `analyze` on the model `name`. `settings` are its parameters and its inputs."""
    asked = _checked(_Simulate if command == "simulate" else _Analyze, options)
    model, inputs = _configured(find_model(name) if isinstance(name, str) else name, settings)
    solver, stiff = Solver() if command == "simulate" else WAVE_SOLVER, asked.pop("stiff")
    if command == "simulate" and (asked["stochastic"] or any(asked[key] is not None for key in _OF_CHANCE)):
        return _by_chance(model, inputs, asked)
    if stiff:
        solver = replace(solver, method=diffrax.Kvaerno5())
    try:
        if command == "simulate":
            result = simulation(model, inputs, simulate_once(model, asked["days"], inputs, solver))
        else:
            result = analyze(model, inputs, solver=solver, **asked)
    except SolveError as error:
        implicit = spelled(f"{command}.stiff = true in the study", "--stiff")
        remedy = "Check the parameters and the flows." if stiff else f"Check the parameters, or try {implicit}."
        raise SolveError(str(error).replace(unsolved(), f"{UNSOLVED} {remedy}")) from None
    result.summary["study"][command]["stiff"] = stiff
    return result


def _by_chance(model: Model, inputs: dict[str, Input], asked: dict[str, Any]) -> Result:
    from epigrad.analysis.outbreaks import outbreaks

    if not asked["stochastic"]:
        given = next(key for key in _OF_CHANCE if asked[key] is not None)
        raise InputError(f"{option(given)} is for a run by chance. Give {option('stochastic', True)} too.")
    asked |= {"runs": RUNS if asked["runs"] is None else asked["runs"], "seed": asked["seed"] or 0}
    runs = simulate(model, asked["days"], inputs, **{key: asked[key] for key in _OF_CHANCE})
    return outbreaks(model, inputs, runs, asked)


def _checked(kind: type[_Options], options: Mapping[str, object]) -> dict[str, Any]:
    try:
        return dict(kind.model_validate(dict(options)))
    except ValidationError as error:
        first = error.errors()[0]
        if first["type"] == "extra_forbidden":
            raise unknown_name("option", first["loc"][0], kind.model_fields) from None
        raise InputError(f"{first['loc'][0]}: {first['msg']}, not {first['input']!r}.") from None


def _configured(kind: type[Model], settings: Mapping[str, Any]) -> tuple[Model, dict[str, Input]]:
    """A setting is an input if the model takes it as one, or if it is a path. Its parameter is then its first value."""
    values, inputs = {}, {}
    for name, value in settings.items():
        if isinstance(value, str) and "@" in value:
            inputs[name] = _steps(name, value)
            value = inputs[name].values[0]
        if name in kind.inputs or name == "transmission":
            inputs.setdefault(name, value)
        else:
            values[name] = value
    model = build(kind, values)
    return model, prepared(model, inputs)[1]


def _steps(name: str, text: str) -> Steps:
    """`0@0,0.5@30`: each value, or list of one value a class, and the time from which it holds."""
    step = r"([^@;]+)@([^@,;]+)(?:[,;]|$)"
    try:
        steps = re.findall(step, text) if re.fullmatch(f"(?:{step})+", text) else [("", "")]
        values = np.array([[float(item) for item in value.split(",")] for value, _ in steps])
        times = [float(time) for _, time in steps]
    except ValueError:
        raise InputError(f"A path is VALUE@TIME for each step, as in {name}=0@0,0.5@30,0@90, not {text!r}.") from None
    return Steps(values[:, 0] if values.shape[1] == 1 else values, times)

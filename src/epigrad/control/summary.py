"""A plan's summary and tables."""

from dataclasses import fields
from typing import Any

import pandas as pd

from epigrad.control import tables
from epigrad.control.choosing import Choice
from epigrad.control.comparing import NO_POLICY, OPTIMAL, SCHEDULE, Comparison
from epigrad.control.outcomes import conversion, effects_of, unit_of
from epigrad.control.prices import shadow_prices
from epigrad.control.problem import Problem
from epigrad.control.rule_search import BestRule
from epigrad.control.setup import Setup
from epigrad.core.draws import Draws
from epigrad.core.model import Model
from epigrad.core.module import Parameterised, values_of
from epigrad.core.parameters import is_distribution
from epigrad.core.strata import Unmixed
from epigrad.models.lookup import name_of
from epigrad.results import Json


def summarise(setup: Setup, choice: Choice, compared: Comparison) -> tuple[Json, dict[str, pd.DataFrame]]:
    """What every plan holds."""
    solution, declared, draws = choice.best, choice.single.instance.problem, setup.fitted
    horizon, best, idle = declared.horizon(), solution.score, compared.scores[NO_POLICY]
    date = draws.date if draws is not None and horizon.unit == "day" else None
    controls = {name: best.controls[name] for name in declared.controls()}
    others = {name: each for name, each in compared.scores.items() if name not in (OPTIMAL, NO_POLICY)}
    # A rule's loss is a step function of its thresholds, so it has no shadow prices.
    costates, derivatives = ({}, {}) if isinstance(solution, BestRule) else shadow_prices(solution)
    model = shown_model(setup, declared)
    parameters, of_model = _parameters(declared), _parameters(model)
    derivatives = {name: slope for name, slope in derivatives.items() if name in parameters or name in of_model}
    frames = {
        "policies": pd.DataFrame([{"policy": name, **each.row()} for name, each in compared.scores.items()]),
        "controls": tables.by_step(controls, best, date),
        "trajectory": tables.trajectory(best, idle, horizon, date),
    }
    if not isinstance(solution, BestRule):
        frames["costates"] = tables.by_step(costates, best, date)
        frames["derivatives"] = tables.derivatives(derivatives, parameters | of_model)
    frames["starts"] = solution.starts()
    frames |= {"other_controls": tables.other_controls(others, date)} if others else {}
    summary: dict[str, Any] = {
        "kind": "plan",
        "objective": best.objective,
        "objective_no_policy": idle.objective,
        "max_violation": best.violation,
        **(_rule(solution, compared) if isinstance(solution, BestRule) else {"policy": {"name": "schedule"}}),
        "controls": controls,
        "parts": best.parts(),
        "limits": best.limits(),
        "policies": {name: each.row() for name, each in compared.scores.items()},
        "evidence": solution.evidence(),
        "derivatives": derivatives,
        "problem": described(setup, declared),
        "model": {"name": name_of(type(model)), "parameters": of_model},
        "horizon": {"steps": horizon.steps, "every": horizon.every, "unit": horizon.unit, "first": date},
        "population": draws and draws.population,
        "simulated": draws is not None and draws.simulated,
        "seed": setup.seed,
    }
    if hasattr(declared.model, "isolated"):
        summary["answers_reports"] = True
    if not best.is_even:
        summary["horizon"]["times"] = best.times
    return summary, frames | dict(declared.tables(best.busiest_state()))


def described(setup: Setup, declared: Problem) -> Json:
    """The problem. A parameter that differs from draw to draw has its value in `declared`."""
    return {
        "name": declared.name(),
        "parameters": _parameters(declared),
        "uncertain": [name for name, value in values_of(setup.given).items() if is_distribution(value)],
        "unit": unit_of(declared),
        "effects": {name: {"unit": each.unit, "gain": each.gain} for name, each in effects_of(declared).items()},
        "money": _money(declared),
        "lever": setup.given._lever(),
        "welfare": declared.welfare,
        "controls": {name: control.doc for name, control in declared.controls().items()},
    }


def _money(problem: Problem) -> Json | None:
    """The currency, and how much of it one unit of the loss is."""
    if not problem.currency:
        return None
    return {"currency": problem.currency, "rate": 1 / conversion(problem, "", problem.currency)}


def shown_model(setup: Setup, declared: Problem) -> Model:
    """The model to report: the one that the user gave, if the problem has converted it to a private class."""
    if isinstance(declared.model, Unmixed):
        return declared.model.strata
    if hasattr(declared.model, "isolated"):
        return declared.model._model({})
    if not type(declared.model).__module__.startswith("epigrad.problems"):
        return declared.model
    given = setup.given.model
    return given.median()[0].models if isinstance(given, Draws) else given


def study_of(setup: Setup, declared: Problem, **search: object) -> Json | None:
    """The study that repeats a plan of a plain model, unless a parameter is None against its default."""
    parts = declared, shown_model(setup, declared)
    if any(getattr(part, each.name) is None and each.default is not None for part in parts for each in fields(part)):
        return None
    settings = {name: value for part in parts for name, value in _parameters(part).items() if value is not None}
    settings = {name: value for name, value in settings.items() if not (isinstance(value, str) and not value)}
    policy = {"problem": declared.name(), "set": settings} | {
        key: each for key, each in search.items() if each is not None
    }
    return {"command": "optimize", "model": {"name": name_of(type(parts[1]))}, "policy": policy}


def _rule(chosen: BestRule, compared: Comparison) -> Json:
    (rule, about), schedule = chosen.rule._describe(chosen.frame), compared.scores.get(SCHEDULE)
    return {
        "policy": {"name": chosen.rule.name(), **about, "scheduled": list(chosen.form.scheduled)},
        "rule": rule,
        "cost_over_schedule": schedule and chosen.score.loss - schedule.loss,
    }


def _parameters(module: Parameterised) -> dict[str, object]:
    return {name: value for name, value in values_of(module).items() if name != "model"}

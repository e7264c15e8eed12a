"""The verb: from a problem to a plan."""

import os
import time
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace
from typing import Any

import numpy as np
import optax
import pandas as pd

from epigrad.control import cautions, tables
from epigrad.control.descent import LBFGS
from epigrad.control.plan import Plan
from epigrad.control.prices import shadow_prices
from epigrad.control.problem import Problem
from epigrad.control.proposals import Proposal, read_policy
from epigrad.control.risk import MEAN, CVaR, read_risk
from epigrad.control.scenario import Scenario
from epigrad.control.scoring import score, score_shares
from epigrad.control.solve import Effort, InfeasibleError, Solution, agreeing, solve
from epigrad.control.transcription import Transcription
from epigrad.control.uncertainty import calibrated, judge
from epigrad.control.validation import validate, whole_number
from epigrad.core.draws import Draws
from epigrad.core.module import Parameterised, values_of
from epigrad.core.parameters import Declaration, checked_number
from epigrad.core.solver import Solver
from epigrad.errors import InputError, option, spelled
from epigrad.models.lookup import name_of
from epigrad.progress import Progress, quiet
from epigrad.results import Json, to_json, warning


def optimize(
    problem: Problem,
    *,
    risk: str | CVaR = "mean",
    chance: float = 0.9,
    compare: Mapping[str, Proposal] | Sequence[str | os.PathLike[str]] = (),
    vary: Mapping[str, Sequence[float]] | None = None,
    optimizer: optax.GradientTransformation | None = None,
    starts: int | None = None,
    max_iterations: int = 20_000,
    solver: Solver | None = None,
    seed: int = 0,
    progress: Progress | None = None,
) -> Plan:
    """The best policy for a problem, with the evidence that it is a local optimum and the best of several starts.

    Args:
        problem: A problem on a model, such as `Lockdown(Network())`, or on a fit's draws.
        risk: What to minimise over the draws: "mean", "median" (the loss of the median model), or the mean of the worst
            as a `CVaR`, "cvar" or "cvar:0.8".
        chance: The share of the draws on which the limits must hold.
        compare: Policies of your own to score beside the optimum: a list of words, such as "80% for four weeks", or of
            CSV files; or a dict from a name to one of those, to a table or to a dict of controls. The search starts
            from each of them too.
        vary: `{parameter: values}`, to solve again at each value, as in `{"vsl": [10, 34, 100]}`.
        optimizer: Any of Optax's; by default L-BFGS.
        starts: How many starting policies to search from; by default 8, or 4 over draws.
        max_iterations: The most iterations for each start.
        solver: The adaptive solver that checks the answer and gives the reported numbers.
        seed: For the random starting policies.
        progress: Called with `(stage, done, total)` as the work goes on.
    """
    began = time.perf_counter()
    if not isinstance(problem, Problem):
        raise InputError("optimize takes a problem, such as problems.Lockdown(model), and not a model or a class.")
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise InputError("optimizer must be one of Optax's, such as optax.adam(0.01).")
    share = Declaration(low=0, high=1, low_included=False)
    if not isinstance(checked_number(spelled("chance", "--chance"), chance, share), float):
        raise InputError("chance must be one number, such as 0.9.")
    measure = read_risk(risk)
    draws = problem.model if isinstance(problem.model, Draws) else None
    if draws is None and measure != MEAN:
        posterior = spelled("a problem on fit.draws(200)", "--posterior DIR")
        raise InputError(f"{option('risk', str(risk))} needs a posterior: give {posterior}.")
    starts = None if starts is None else whole_number(spelled("starts", "--starts"), starts, 1, 1000)
    effort = Effort(starts, whole_number(spelled("seed", "--seed"), seed, 0), solver or Solver(), progress or quiet)
    iterations = whole_number(spelled("max_iterations", "--max-iterations"), max_iterations, 1, 10**9)
    nlp = Transcription(_scenario(problem, measure), MEAN, chance, optimizer or LBFGS, iterations)
    proposals = {name: read_policy(proposal, nlp.scenario) for name, proposal in _named(compare).items()}
    proposed = {name: nlp.scenario.shares(policy) for name, policy in proposals.items()}
    variants = [
        (name, value, _scenario(problem.replace(**{name: value}), measure))
        for name, values in (vary or {}).items()
        for value in np.atleast_1d(checked_number(name, values, Declaration())).tolist()
    ]

    single = replace(nlp, scenario=_scenario(problem, None))
    spare = None if draws is None else draws.spare
    if nlp.scenario.batched:
        median, nlp = _median_solution(single, effort), replace(nlp, risk=measure or MEAN)
        guesses = [median.best.shares] if median else []
        if (
            median
            and median.score.limits()
            and chance < 1
            and spare is not None
            and len(spare) >= 2 * len(nlp.scenario)
        ):
            half, spare = spare[: len(spare) // 2], spare[len(spare) // 2 :]
            checked = Scenario.of(problem, problem.adopt(half))
            nlp, guesses[0] = calibrated(nlp, median.nlp, checked, guesses[0], effort.progress)
        solution = solve(nlp, effort, guesses=guesses, rivals=list(proposed.values()))
    else:
        median = solution = solve(nlp, effort, rivals=list(proposed.values()))
    nlp = solution.nlp

    effort.progress("Checking the answer", 0, 0)
    idle = score_shares(nlp, nlp.idle, effort.solver)
    warnings = [
        *cautions.of_solution(solution),
        *cautions.of_flatness(solution),
        *(warning(code, message) for code, message in problem._assumptions().items()),
        *(cautions.of_fit(draws) if draws is not None else []),
        *(warning(code, message) for code, message in single.scenario.problem.model.cautions().items()),
        *cautions.of_optima(solution, idle),
        *cautions.of_horizon(solution, effort.solver),
    ]
    others = {name: score(nlp, policy, effort.solver) for name, policy in proposals.items()}
    if median is not None and median is not solution:
        others["best at the median"] = score(nlp, median.score.policy, effort.solver)
    grid = nlp
    for name, narrower in problem.alternatives().items():
        try:
            found = solve(replace(grid, scenario=_scenario(narrower, measure)), effort, f"Optimising: {name}")
        except InfeasibleError:
            warnings.append(
                warning("alternative_infeasible", f"No {name!r} policy keeps the limits, so none is shown.")
            )
            continue
        others[name], grid = found.score, found.nlp
        warnings += cautions.of_solution(found, f"The search for the policy {name!r}")
    costates, derivatives = shadow_prices(solution)

    declared, best = single.scenario.problem, solution.score
    horizon = declared.horizon()
    date = draws.date if draws is not None and horizon.unit == "day" else None
    parameters, model_parameters = _parameters(declared), _parameters(declared.model)
    compared = {"optimal": best, "no policy": idle, **others}
    frames = {
        "policies": pd.DataFrame([{"policy": name, **each.row()} for name, each in compared.items()]),
        "controls": tables.by_step({name: best.policy[name] for name in declared.controls()}, horizon, date),
        "trajectory": tables.trajectory(best, idle, horizon, date),
        "costates": tables.by_step(costates, horizon, date),
        "derivatives": tables.derivatives(derivatives, parameters | model_parameters),
        "starts": tables.starts(solution),
        **({"other_controls": tables.other_controls(others, horizon, date)} if others else {}),
        **declared.tables(best.busiest_state()),
    }
    summary: dict[str, Any] = {
        "kind": "plan",
        "objective": best.objective,
        "objective_no_policy": idle.objective,
        "max_violation": best.violation,
        "controls": {name: best.policy[name] for name in declared.controls()},
        "parts": best.parts(),
        "limits": best.limits(),
        "policies": {name: each.row() for name, each in compared.items()},
        "evidence": _evidence(solution),
        "derivatives": derivatives,
        "problem": {
            "name": declared.name(),
            "parameters": parameters,
            "unit": declared.unit,
            "welfare": declared.welfare,
            "controls": {name: control.doc for name, control in declared.controls().items()},
        },
        "model": {"name": name_of(type(declared.model)), "parameters": model_parameters},
        "horizon": {"steps": horizon.steps, "every": horizon.every, "unit": horizon.unit, "first": date},
        "simulated": draws is not None and draws.simulated,
        "seed": seed,
    }
    if variants:
        frames["varied"], doubts = _varied(variants, solution, effort)
        summary["varied"] = frames["varied"].to_dict("records")
        warnings += doubts
    if draws is not None:
        summary["uncertainty"] = {"risk": str(measure or "median"), "chance": chance, "draws": len(nlp.scenario)}
        if spare is not None and len(spare):
            unseen = Scenario.of(problem, problem.adopt(spare))
            judged, frames["unseen"] = judge(
                solution, median, median.nlp if median else single, unseen, proposed, effort.progress
            )
            summary["uncertainty"] |= judged
            warnings += cautions.of_chance(judged, chance, measure is None)
    if optimizer is not None or solver is not None:
        message = "A study file cannot name an optimizer or a solver, so only your own code can repeat this plan."
        warnings.append(warning("not_repeatable", message))
    elif draws is None and not compare and not vary and not _clears_a_default(declared):
        settings = {name: value for name, value in (parameters | model_parameters).items() if value is not None}
        policy = {"problem": declared.name(), "set": settings, "starts": starts, "seed": seed}
        policy["max_iterations"] = max_iterations
        policy = {name: value for name, value in policy.items() if value is not None}
        summary["study"] = {"command": "optimize", "model": {"name": name_of(type(declared.model))}, "policy": policy}
    summary["converged"] = not any(entry["code"] == "not_converged" for entry in warnings)
    summary["seconds"] = {
        "compile": nlp.compiler.seconds,
        "solve": time.perf_counter() - began - nlp.compiler.seconds,
    }
    return Plan(to_json(summary | {"warnings": warnings}), frames)


def _scenario(problem: Problem, measure: CVaR | None) -> Scenario:
    at_median = measure is None and isinstance(problem.model, Draws)
    scenario = Scenario.of(problem, problem.adopt(problem.model.median() if at_median else problem.model))
    validate(scenario)
    return scenario


def _median_solution(single: Transcription, effort: Effort) -> Solution | None:
    """The optimum at the posterior's median, unless its limits cannot be kept there."""
    try:
        return solve(single, effort, "Optimising at the median")
    except InfeasibleError:
        return None


def _varied(
    variants: list[tuple[str, float, Scenario]], around: Solution, effort: Effort
) -> tuple[pd.DataFrame, list[Json]]:
    rows, warnings = [], []
    for number, (name, value, scenario) in enumerate(variants):
        effort.progress("Varying", number, len(variants))
        nlp, row = replace(around.nlp, scenario=scenario), {"parameter": name, "value": value}
        guesses = [around.best.shares] if nlp.idle.shape == around.best.shares.shape else []
        try:
            found = solve(nlp, replace(effort, progress=quiet), guesses=guesses)
        except InfeasibleError as error:
            raise InfeasibleError(f"At {name} = {value:g}: {error}") from None
        rows.append(row | found.score.row() | {"converged": not found.doubts()})
        warnings += cautions.of_solution(found, f"At {name} = {value:g}, the optimiser")
    return pd.DataFrame(rows), warnings


def _evidence(solution: Solution) -> dict[str, float | None]:
    losses = [optimum.loss for optimum in solution.optima if optimum.rank[0] <= solution.best.rank[0]]
    size = max(abs(solution.best.loss), solution.floor)
    return {
        "projected_gradient": solution.best.stationarity,
        "complementarity": solution.best.slack,
        "grid_error": solution.grid_error,
        "substeps": solution.nlp.substeps,
        "iterations": solution.best.iterations,
        "starts": len(solution.optima),
        "starts_agreeing": agreeing(solution.optima),
        "spread": np.ptp(losses) / size if len(losses) > 1 else None,
    }


def _named(compare: Mapping[str, Proposal] | Sequence[str | os.PathLike[str]]) -> Mapping[str, Proposal]:
    if not isinstance(compare, Mapping):
        listed = [compare] if isinstance(compare, str | os.PathLike) else list(compare)
        if not all(isinstance(each, str | os.PathLike) for each in listed):
            raise InputError('Name each policy that is given as numbers, as in compare={"mine": {"x": 0.3}}.')
        compare = {str(each): each for each in listed}
    if {"optimal", "no policy"} & set(compare):
        raise InputError("The names 'optimal' and 'no policy' are taken. Give your policy another.")
    return compare


def _clears_a_default(problem: Problem) -> bool:
    """Whether a parameter is None against its default, which a study file has no way to say."""
    parts = (problem, problem.model)
    return any(
        getattr(part, field.name) is None and field.default is not None for part in parts for field in fields(part)
    )


def _parameters(module: Parameterised) -> dict[str, object]:
    return {name: value for name, value in values_of(module).items() if name != "model"}

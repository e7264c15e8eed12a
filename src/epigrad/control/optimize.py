"""The function `optimize`, which takes a problem and gives a plan."""

import os
import time
from collections.abc import Mapping, Sequence
from typing import TypeAlias

import numpy as np
import optax

from epigrad.control import cautions, comparing
from epigrad.control.choosing import Choice, as_rule, choose, run_proposal
from epigrad.control.descent import LBFGS
from epigrad.control.equilibrium import find_equilibrium
from epigrad.control.framing import check_rule
from epigrad.control.information import check_learnable
from epigrad.control.orders import orders
from epigrad.control.person import check_exposure
from epigrad.control.plan import Plan
from epigrad.control.policy import Policy, Schedule
from epigrad.control.problem import Problem
from epigrad.control.proposals import Proposal
from epigrad.control.risk import MEAN, CVaR, read_risk
from epigrad.control.rule_search import BestRule
from epigrad.control.rules import read_rule
from epigrad.control.scoring import Score
from epigrad.control.setup import Setup
from epigrad.control.solve import Effort
from epigrad.control.summary import study_of, summarise
from epigrad.control.tables import by_step
from epigrad.control.transcription import Transcription
from epigrad.control.validation import whole_number
from epigrad.core.parameters import Declaration, checked_number
from epigrad.core.solver import Solver
from epigrad.errors import InputError, option, spelled
from epigrad.messages import Message
from epigrad.progress import Progress, quiet
from epigrad.results import Json, to_json, warning

Compared: TypeAlias = Mapping[str, Proposal | Policy] | Sequence[str | os.PathLike[str]]


def optimize(
    problem: Problem,
    *,
    policy: Policy | type[Policy] | str = "schedule",
    by: str | None = None,
    risk: str | CVaR = "mean",
    chance: float = 0.9,
    compare: Compared = (),
    guess: Proposal | Policy | None = None,
    vary: Mapping[str, Sequence[float]] | None = None,
    learn: Sequence[str] = (),
    equilibrium: bool = False,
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
        policy: The form of the answer: "schedule", "window", "levels" or "trigger", or one of `eg.policies`, or your
            own `Policy`. Text may hold settings, as in "trigger signal=cases level=0.3".
        by: An axis of the model's strata, such as "region". Each stratum then gets its own controls, and the plan is
            set beside the best that is the same for all.
        risk: What to minimise over the draws: "mean", "median" (the loss of the median model), or the mean of the worst
            as a `CVaR`, "cvar" or "cvar:0.8".
        chance: The share of the draws on which the limits must hold.
        compare: Policies of your own to compare with the optimum: a list of texts, such as "80% for four weeks", or of
            CSV files; or a dict from a name to one of those, to a table or to a dict of controls. The search starts
            from each of them too. A rule with all its numbers, such as "trigger on=0.01 off=0.002 level=0.3", will do.
        guess: A further policy to start from, in any form that `compare` takes.
        vary: `{parameter: values}`, to solve again at each value, as in `{"vsl": [10, 34, 100]}`.
        learn: Quantities of the fit, or parameters with priors. For each, the plan gives the expected saving from
            knowing it before choosing (the value of information).
        equilibrium: Also find what people choose for themselves if they look ahead but ignore the harm to others, and
            the subsidy under which they would choose the plan.
        optimizer: Any of Optax's; by default Newton's method where it suits, and otherwise L-BFGS.
        starts: How many starting policies to search from; by default 8, or 4 over draws, or 2 for many strata.
        max_iterations: The most iterations for each start.
        solver: The adaptive solver that checks the answer and gives the reported numbers.
        seed: For the random starting policies.
        progress: Called with `(stage, done, total)` as the work goes on.
    """
    began, form, compare = time.perf_counter(), read_rule(policy), _named(compare)
    learn, given = (
        [learn] if isinstance(learn, str) else list(learn),
        [*compare.values(), *[guess] * (guess is not None)],
    )
    effort = checked_effort(problem, starts, seed, solver, progress)
    if by is not None:
        if "by" not in problem.declarations():
            raise InputError(f"{problem.name()} takes no {option('by')}. Give it a control for each, such as x[east].")
        problem = problem.replace(by=by)
    setup = Setup.of(problem, [form, *filter(None, map(as_rule, given))], effort.seed)
    measure = _checked_risk(risk, setup, learn, form)
    nlp = transcribed(setup, measure, chance, optimizer, max_iterations)
    check_rule(form, nlp)
    if equilibrium:
        if not isinstance(form, Schedule):
            raise InputError(f"{option('equilibrium', True)} is of schedules. Leave {option('policy')} out.")
        check_exposure(nlp.instance)
    variants = [
        (name, value, setup.for_problem(problem.replace(**{name: value})))
        for name, values in (vary or {}).items()
        for value in np.atleast_1d(checked_number(name, values, Declaration())).tolist()
    ]
    for *_, variant in variants:
        variant.instance(at_median=True)

    effort.progress("Compiling", 0, 0)
    rivals = [run_proposal(nlp, proposal, effort.solver) for proposal in given]
    proposed = dict(zip(compare, rivals, strict=False))
    choice = choose(setup, nlp, form, effort, rivals)

    effort.progress("Checking the answer", 0, 0)
    compared = comparing.beside(setup, choice, measure, proposed, effort)
    warnings = [*_cautions(setup, choice, compared.scores[comparing.NO_POLICY], effort), *compared.warnings]
    further: Json = {}
    if equilibrium and choice.schedule is not None:
        people = find_equilibrium(choice.schedule, effort)
        further, warnings = people.summary(), [*warnings, *people.warnings()]
        compared.scores[comparing.EQUILIBRIUM] = people.score
    summary, tables = summarise(setup, choice, compared)
    summary |= further
    if further:
        tables["subsidy"] = by_step(further["subsidy"], choice.best.score, summary["horizon"]["first"])
    if choice.best is choice.schedule and (
        found_orders := orders(choice.best.score, summary["horizon"]["first"], effort.solver)
    ):
        summary["orders"] = found_orders
    if variants:
        tables["varied"], doubts = comparing.varied(variants, choice, measure, form, effort)
        summary["varied"] = tables["varied"].to_dict("records")
        warnings += doubts
    if setup.draws is not None:
        summary["uncertainty"] = {"risk": str(measure or "median"), "chance": chance, "draws": len(nlp.instance)}
        if choice.unseen:
            judged, tables["unseen"] = comparing.on_unseen(setup, choice, proposed, learn, effort)
            summary["uncertainty"] |= judged
            warnings += cautions.of_chance(judged, chance, measure is None)
        found, tables["trajectory"] = comparing.outcomes(setup, choice, compared, effort)
        summary |= found
    if optimizer is not None or solver is not None:
        message = Message(
            "A study file cannot name an optimizer or a solver, so only your own code can repeat this plan."
        )
        warnings.append(warning("not_repeatable", message))
    elif setup.draws is None and not given and not vary and isinstance(policy, str):
        named = None if isinstance(form, Schedule) else policy
        study = study_of(
            setup,
            choice.single.instance.problem,
            equilibrium=equilibrium or None,
            policy=named,
            starts=starts,
            seed=seed,
            max_iterations=max_iterations,
        )
        summary |= {"study": study} if study else {}
    summary["converged"] = not any(entry["code"] == "not_converged" for entry in warnings)
    summary["seconds"] = {"compile": nlp.compiler.seconds, "solve": time.perf_counter() - began - nlp.compiler.seconds}
    rule = choice.best.rule if isinstance(choice.best, BestRule) else None
    return Plan(to_json(summary | {"warnings": warnings}), tables, rule=rule)


def checked_effort(
    problem: Problem, starts: int | None, seed: int, solver: Solver | None, progress: Progress | None
) -> Effort:
    """The settings of the search, checked."""
    if not isinstance(problem, Problem):
        raise InputError("optimize takes a problem, such as problems.Lockdown(model), and not a model or a class.")
    starts = None if starts is None else whole_number(spelled("starts", "--starts"), starts, 1, 1000)
    return Effort(starts, whole_number(spelled("seed", "--seed"), seed, 0), solver or Solver(), progress or quiet)


def transcribed(
    setup: Setup,
    measure: CVaR | None,
    chance: float = 0.9,
    optimizer: optax.GradientTransformation | None = None,
    max_iterations: int = 20_000,
) -> Transcription:
    """The problem as a nonlinear program. If `measure` is None, it is posed for the posterior median alone."""
    if optimizer is not None and not isinstance(optimizer, optax.GradientTransformation):
        raise InputError("optimizer must be one of Optax's, such as optax.adam(0.01).")
    share = Declaration(low=0, high=1, low_included=False)
    if not isinstance(checked_number(spelled("chance", "--chance"), chance, share), float):
        raise InputError("chance must be one number, such as 0.9.")
    iterations = whole_number(spelled("max_iterations", "--max-iterations"), max_iterations, 1, 10**9)
    instance = setup.instance(at_median=measure is None)
    return Transcription(
        instance, measure if measure and instance.batched else MEAN, chance, optimizer or LBFGS, iterations
    )


def _checked_risk(risk: str | CVaR, setup: Setup, learn: Sequence[str], form: Policy) -> CVaR | None:
    measure = read_risk(risk)
    if setup.draws is None and measure != MEAN:
        posterior = spelled("a problem on fit.draws(200)", "--posterior DIR")
        raise InputError(f"{option('risk', str(risk))} needs a posterior: give {posterior}.")
    if learn and (measure != MEAN or not isinstance(form, Schedule)):
        raise InputError(
            f"{option('learn')} gives a mean saving, for a schedule. Leave {option('risk')} and {option('policy')} out."
        )
    check_learnable(learn, setup.draws)
    return measure


def _cautions(setup: Setup, choice: Choice, idle: Score, effort: Effort) -> list[Json]:
    best, schedule = choice.best, None if isinstance(choice.best, BestRule) else choice.best
    return [
        *cautions.of_solution(best),
        *(cautions.of_flatness(schedule) if schedule else []),
        *cautions.of_problem(setup, choice.single.instance.problem),
        *(cautions.of_optima(schedule, idle) if schedule else []),
        *cautions.of_horizon(best, effort.solver),
    ]


def _named(compare: Compared) -> Mapping[str, Proposal | Policy]:
    if not isinstance(compare, Mapping):
        listed = [compare] if isinstance(compare, str | os.PathLike) else list(compare)
        if not all(isinstance(each, str | os.PathLike) for each in listed):
            raise InputError('Name each policy that is given as numbers, as in compare={"mine": {"x": 0.3}}.')
        compare = {str(each): each for each in listed}
    if {"optimal", "no policy"} & set(compare):
        raise InputError("The names 'optimal' and 'no policy' are taken. Give your policy another.")
    return compare

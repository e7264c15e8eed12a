"""The warnings of a plan."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from epigrad.control.problem import Problem
from epigrad.control.rule_search import BestRule
from epigrad.control.scoring import Score, score
from epigrad.control.search import FEASIBLE
from epigrad.control.setup import Setup
from epigrad.control.shares import Controls
from epigrad.control.solve import Solution, same_optimum
from epigrad.core.draws import Draws
from epigrad.core.model import cautions_of
from epigrad.core.solver import Solver
from epigrad.errors import option, spelled
from epigrad.messages import AND, CLAUSES, COMMAS, Message, joined
from epigrad.results import UNTRUSTED, Json, warning

# The horizon shapes the answer if what comes after it would change the loss by more than this share.
_BEYOND = 0.005
#: The warnings of a fit that its draws do not allow for. A parameter that the data leave open is in the draws already.
_BEARING = {"misfit", "implausible_reporting", "prior_conflict", "prior_only", "approximate", "not_corrected"}
_BEARING |= {"not_new_cases", "not_new_deaths", "sentinel", "too_smooth", "negative_state", "negative_infectiousness"}
_PROBES = (0, 0.001, 0.01, 0.03, 0.1, 0.3, 0.6, 1)
_OPTIMISER = Message("The optimiser")
_WORKS = {"plan": Message("plan"), "scenario": Message("scenario")}


def of_solution(solution: Solution | BestRule, what: Message = _OPTIMISER) -> list[Json]:
    """A warning if the search did not converge. `what` names the search."""
    doubts = joined(solution.doubts(), CLAUSES)
    another = spelled(Message(" try another optimizer=,"), "")
    more = (
        Message("Try another {seed_option},").format(seed_option=option("seed"))
        if isinstance(solution, BestRule)
        else Message("Raise {max_iterations_option} or {starts_option},{another}").format(
            max_iterations_option=option("max_iterations"), starts_option=option("starts"), another=another
        )
    )
    message = Message("{what} did not converge: {doubts}. {more} or loosen a limit that can only just be met.").format(
        what=what, doubts=doubts, more=more
    )
    return [warning("not_converged", message)] if doubts else []


def of_flatness(solution: Solution) -> list[Json]:
    """A warning if the loss is a step function of a control, since a gradient of 0 then proves nothing."""
    nlp, best = solution.nlp, solution.best
    here, first = nlp.evaluate(best.shares), 0
    for name, (low, _, _) in nlp.instance.bounds().items():
        own, first = np.isin(np.arange(best.shares.shape[1]), first + np.arange(low.size)), first + low.size
        nudged = nlp.evaluate(best.shares + own * np.where(best.shares < 0.5, 1e-7, -1e-7))
        if not np.array_equal(nudged.last, here.last):
            continue
        tried = [nlp.evaluate(np.where(own, share, best.shares)) for share in _PROBES]
        moved = [each for each in tried if not np.array_equal(each.last, here.last)]
        kept = [nlp.risk.of(each.losses) for each in moved if each.excess.max(initial=0) <= FEASIBLE]
        if moved and (best.iterations == 0 or min(kept, default=np.inf) < best.loss - 1e-6 * best.terms.scale):
            message = Message(
                "The optimiser did not converge: {name} moves the epidemic only by jumps, so it has no gradient to "
                "follow. Take the switch out of the problem and give it as a {policy_option}, such as a trigger, whose "
                "search needs none."
            ).format(name=name, policy_option=option("policy"))
            return [warning("not_converged", message)]
    return []


def of_optima(solution: Solution, idle: Score) -> list[Json]:
    """Warnings if the starts reached different local optima, or if the controls have no effect."""
    found, nlp = [], solution.nlp
    worse = [other for other in solution.optima if other.settled and not same_optimum(solution.best, other)]
    if worse and solution.best.settled:
        message = Message(
            "{n_worse} of {n_optima} starts ended at other local optima, the nearest of them worse by {loss:.3g}. This "
            "plan is the best found; raise {starts_option} to be surer."
        ).format(
            n_worse=len(worse),
            n_optima=len(solution.optima),
            loss=worse[0].loss - solution.best.loss,
            starts_option=option("starts"),
        )
        found.append(warning("local_optima", message))
    # A control may act only on the costs, or only beyond some threshold.
    unmoved = nlp.evaluate(nlp.idle).last
    probes = (nlp.evaluate(np.full_like(nlp.idle, share)).last for share in _PROBES)
    gains = idle.loss - solution.score.loss > 1e-6 * solution.best.terms.scale
    if not gains and all(np.array_equal(unmoved, last) for last in probes):
        message = Message(
            "The controls ({controls}) change nothing in the model. Check that its flows read them from `u`, and that "
            "their bounds leave them room."
        ).format(controls=joined(idle.controls, COMMAS))
        found.append(warning("no_effect", message))
    return found


def of_horizon(solution: Solution | BestRule, solver: Solver) -> list[Json]:
    """A warning if the horizon's end affects the answer. The test holds the last controls for a second horizon."""
    nlp, now = solution.nlp, solution.score
    held: Controls = {name: np.broadcast_to(values[-1], values.shape).copy() for name, values in now.controls.items()}
    later = score(nlp, held, solver, after=now)
    # A later peak adds only what it rises above the earlier one.
    further = later.run.loss - np.minimum(later.run.peaks, now.run.peaks)
    share = abs(nlp.risk.of(further - now.run.terminal)) / solution.scale
    # A total has one value, and starts again from 0 in the later run; only limits along the path carry over.
    peaks = {name: excess.max(axis=1) for name, excess in later.run.excess().items() if excess.shape[1] > 1}
    broken = [name for name, peak in peaks.items() if np.median(peak) > 10 * FEASIBLE]
    if broken:
        outcome = Message("{broken} would be broken").format(broken=joined(broken, AND))
    elif share > _BEYOND:
        outcome = Message("the discounted costs and gains left out would be {share:,.1f}% of those counted").format(
            share=100 * share
        )
    else:
        return []
    horizon = nlp.instance[0].problem.horizon()
    unit = {
        "day": Message("day"),
        "week": Message("week"),
        "month": Message("cautions|month"),
        "year": Message("year"),
    }.get(horizon.unit, horizon.unit)
    message = Message(
        "The horizon shapes this answer. Nothing after {unit} {length:g} counts; if the policy's last step were held "
        "for as long again, {outcome}. Do not act on the last steps, and try a longer horizon or a terminal cost."
    ).format(unit=unit, length=horizon.length, outcome=outcome)
    return [warning("horizon", message)]


def of_chance(judged: dict[str, Any], chance: float, at_median: bool) -> list[Json]:
    """A warning if the limits hold on clearly fewer of the unseen draws than `chance` asks for."""
    held = judged["unseen"]["plan"]["limits_hold"]
    if held is None or held >= chance - 0.05:
        return []
    more = Message("Optimise over more draws, with {setting}").format(setting=spelled("fit.draws(N)", "--draws N"))
    remedy = (
        Message("Optimise over the draws, with {risk_option}").format(risk_option=option("risk", "mean"))
        if at_median
        else more
    )
    message = Message(
        "The limits hold on only {held:.0%} of the draws that the optimiser did not see. {remedy}."
    ).format(held=held, remedy=remedy)
    return [warning("chance_missed", message)]


def of_problem(setup: Setup, declared: Problem) -> list[Json]:
    """The warnings about the problem's assumptions, and those of the fit and the model behind it."""
    return [
        *(warning(code, message) for code, message in setup.problem._assumptions().items()),
        *(of_fit(setup.fitted) if setup.fitted is not None else []),
        *(warning(code, message) for code, message in cautions_of(declared.model).items()),
    ]


def of_fit(draws: Draws) -> list[Json]:
    """Warnings if the fit had warnings of its own, its model has changed, or it used counts from the plan's period."""
    found = of_doubts(draws.doubts, "plan")
    if draws.date and draws.last_fitted and draws.last_fitted > draws.date:
        message = Message(
            "This plan begins on {date}, but its fit saw the counts up to {last_fitted}, which nobody knew then. To "
            "plan on what was known, end the fit earlier, and set {at_option} to the day after."
        ).format(date=draws.date, last_fitted=draws.last_fitted, at_option=option("at"))
        found.append(warning("hindsight", message))
    return found


def of_doubts(doubts: Sequence[str], work: str) -> list[Json]:
    """The warnings that a "plan" or a "scenario" (the `work`) inherits from its fit, whose codes are the `doubts`."""
    found = []
    if doubts := [code for code in doubts if code in UNTRUSTED or code in _BEARING]:
        message = Message(
            "The fit behind this {work} warns {doubts}. The {work} is no surer than that fit; read it."
        ).format(work=_WORKS[work], doubts=joined(doubts, COMMAS))
        found.append(
            warning("not_converged" if UNTRUSTED & set(doubts) else "doubtful_fit", message, codes=list(doubts))
        )
    return found

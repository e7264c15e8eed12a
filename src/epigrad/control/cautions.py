"""The warnings of a plan."""

from typing import Any

import numpy as np

from epigrad.control.scenario import Policy
from epigrad.control.scoring import Score, score
from epigrad.control.search import FEASIBLE
from epigrad.control.solve import Solution, same_optimum
from epigrad.core.draws import MODEL_CHANGED, Draws
from epigrad.core.solver import Solver
from epigrad.errors import option, spelled
from epigrad.results import UNTRUSTED, Json, warning

# The horizon shapes the answer if what comes after it would change the loss by more than this share.
_BEYOND = 0.005


def of_solution(solution: Solution, what: str = "The optimiser") -> list[Json]:
    """That the evidence of optimality fails, if it does."""
    doubts = solution.doubts()
    another = spelled(" try another optimizer=,", "")
    remedy = (
        f"Raise {option('max_iterations')} or {option('starts')},{another} or loosen a limit that can only just be met."
    )
    return [warning("not_converged", f"{what} did not converge: {'; '.join(doubts)}. {remedy}")] if doubts else []


def of_optima(solution: Solution, idle: Score) -> list[Json]:
    """That there are several optima, or that the controls do nothing."""
    found, nlp = [], solution.nlp
    worse = [other for other in solution.optima if other.settled and not same_optimum(solution.best, other)]
    if worse and solution.best.settled:
        message = (
            f"{len(worse)} of {len(solution.optima)} starts ended at other local optima, the nearest of them worse by "
            f"{worse[0].loss - solution.best.loss:.3g}. This plan is the best found; "
            f"raise {option('starts')} to be surer."
        )
        found.append(warning("local_optima", message))
    if np.array_equal(nlp.evaluate(nlp.idle).last, nlp.evaluate(0.9 * nlp.idle + 0.05).last):
        message = (
            f"The controls ({', '.join(idle.policy)}) change nothing in the model. Check that its flows read them "
            "from `u`, and that their bounds leave them room."
        )
        found.append(warning("no_effect", message))
    return found


def of_horizon(solution: Solution, solver: Solver) -> list[Json]:
    """That the end of the horizon shapes the answer: judged by holding the last step's controls for as long again."""
    nlp, now = solution.nlp, solution.score
    held: Policy = {name: np.broadcast_to(values[-1], values.shape).copy() for name, values in now.policy.items()}
    later = score(nlp, held, solver, after=now)
    share = abs(nlp.risk.of(later.run.loss - now.run.terminal)) / solution.best.terms.scale
    # A total has one value, and starts again from 0 in the later run; only limits along the path carry over.
    peaks = {name: excess.max(axis=1) for name, excess in later.run.excess().items() if excess.shape[1] > 1}
    broken = [name for name, peak in peaks.items() if np.median(peak) > 10 * FEASIBLE]
    if broken:
        outcome = f"{' and '.join(broken)} would be broken"
    elif share > _BEYOND:
        outcome = f"the discounted costs and gains left out would be {100 * share:,.1f}% of those counted"
    else:
        return []
    horizon = nlp.scenario[0].problem.horizon()
    message = (
        f"The horizon shapes this answer. Nothing after {horizon.unit} {horizon.length:g} counts, so the policy lets "
        f"go towards the end; if its last step were held for as long again, {outcome}. Do not act on the last steps, "
        "and try a longer horizon or a terminal cost."
    )
    return [warning("horizon", message)]


def of_chance(judged: dict[str, Any], chance: float, at_median: bool) -> list[Json]:
    """That the limits hold on clearly fewer of the unseen draws than was asked."""
    held = judged["unseen"]["plan"]["limits_hold"]
    if held is None or held >= chance - 0.05:
        return []
    more = f"Optimise over more draws, with {spelled('fit.draws(N)', '--draws N')}"
    remedy = f"Optimise over the draws, with {option('risk', 'mean')}" if at_median else more
    message = f"The limits hold on only {held:.0%} of the draws that the optimiser did not see. {remedy}."
    return [warning("chance_missed", message)]


def of_fit(draws: Draws) -> list[Json]:
    """That the fit which gave the draws had warnings of its own, or was of another model."""
    found, doubts = [], [code for code in draws.doubts if code != MODEL_CHANGED]
    if MODEL_CHANGED in draws.doubts:
        message = (
            f"The code of {type(draws.models).__name__} has changed since the fit, so the draws are those of another "
            "model. Fit it again, or restore the code."
        )
        found.append(warning(MODEL_CHANGED, message))
    if doubts:
        message = f"The fit behind this plan warns {', '.join(doubts)}. The plan is no surer than that fit; read it."
        found.append(warning("not_converged" if UNTRUSTED & set(doubts) else "doubtful_fit", message))
    return found

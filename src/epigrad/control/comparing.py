"""What a plan compares its policy with: other policies, other values of a parameter, and unseen draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from epigrad.control import cautions, tables
from epigrad.control.chance import by_chance
from epigrad.control.choosing import Choice, choose
from epigrad.control.form import Form
from epigrad.control.framing import NOTHING
from epigrad.control.information import FORESEEN, mean_and_error, values_of_learning, with_foresight
from epigrad.control.policy import Policy, Schedule
from epigrad.control.risk import CVaR
from epigrad.control.rule_search import BestRule
from epigrad.control.scoring import Score, score, score_shares, sign_of
from epigrad.control.search import FEASIBLE, resumed
from epigrad.control.setup import Setup
from epigrad.control.shares import Shares
from epigrad.control.solve import Effort, InfeasibleError, Solution, solve
from epigrad.control.uncertainty import by_draw, each_draw, intervals, judge, with_mean
from epigrad.core.draws import Draws
from epigrad.messages import Message
from epigrad.progress import quiet
from epigrad.results import Json, warning

OPTIMAL, NO_POLICY, SCHEDULE, MEDIAN = "optimal", "no policy", "best schedule", "best at the median"
LIFTED, EQUILIBRIUM = "lifted", "equilibrium"
#: How many unseen draws are run with the adaptive solver, for the intervals of the outcomes.
FOR_INTERVALS = 500


@dataclass
class Comparison:
    """Every policy's score by name, the chosen one's first. Those of other problems have their own `setups`."""

    scores: dict[str, Score]
    setups: dict[str, Setup] = field(default_factory=dict)
    warnings: list[Json] = field(default_factory=list)


def beside(
    setup: Setup, choice: Choice, measure: CVaR | None, proposed: Mapping[str, Score], effort: Effort
) -> Comparison:
    """The chosen policy, no policy, the user's, and those that the problem itself offers."""
    best, nlp = choice.best, choice.best.nlp.of(None)
    found = Comparison({OPTIMAL: best.score, NO_POLICY: score_shares(nlp, nlp.idle, effort.solver)})
    if setup.fitted is not None:
        fitted = nlp.instance.as_fitted(setup.fitted.median() if measure is None else setup.fitted)
        if fitted is not nlp.instance:
            idle = score_shares(replace(nlp, instance=fitted), nlp.idle, effort.solver)
            found.scores |= {NO_POLICY: idle, LIFTED: found.scores[NO_POLICY]}
    # The limits are judged on as many draws as the chosen policy's are.
    found.scores |= {name: replace(each, nlp=nlp.of(each.nlp.instance.form)) for name, each in proposed.items()}
    if choice.median is not None and choice.median is not best:
        found.scores[MEDIAN] = score(nlp, choice.median.score.policy, effort.solver)
    if choice.schedule is not best:
        if choice.schedule is not None:
            found.scores[SCHEDULE] = choice.schedule.score
            doubts = cautions.of_solution(
                choice.schedule, Message("The search for the best schedule, with which the rule is compared,")
            )
            found.warnings += [entry | {"code": "doubtful_schedule"} for entry in doubts]
        return found
    for name, world in setup.given._left_alone().items():
        other = found.setups[name] = setup.for_problem(world)
        alone = replace(nlp, instance=other.instance(at_median=measure is None))
        found.scores[name] = score_shares(alone, alone.idle, effort.solver)
    for name, mistaken in nlp.instance.problem._blind().items():
        assert isinstance(best, Solution)
        own = replace(nlp, instance=replace(nlp.instance, problem=mistaken))
        effort.progress(f"Optimising: {name}", 0, 0)
        if (optimum := resumed(own, best.best, best.floor)).settled:
            found.scores[name] = score_shares(nlp, optimum.shares, effort.solver)
        else:
            message = Message("The search for the policy {name!r} did not settle, so none is shown.").format(name=name)
            found.warnings.append(warning("alternative_infeasible", message))
    for name, narrower in setup.given.alternatives().items():
        other = setup.for_problem(narrower)
        try:
            solution = solve(replace(nlp, instance=other.instance(measure is None)), effort, f"Optimising: {name}")
        except InfeasibleError:
            message = Message("No {name!r} policy keeps the limits, so none is shown.").format(name=name)
            found.warnings.append(warning("alternative_infeasible", message))
            continue
        found.scores[name], found.setups[name], nlp = solution.score, other, solution.nlp
        found.warnings += cautions.of_solution(
            solution, Message("The search for the policy {name!r}").format(name=name)
        )
    return found


def varied(
    variants: Sequence[tuple[str, float, Setup]], choice: Choice, measure: CVaR | None, policy: Policy, effort: Effort
) -> tuple[pd.DataFrame, list[Json]]:
    """The best policy at each value of a parameter; over a posterior, with its outcomes on unseen draws."""
    rows, warnings, around, silent = [], [], choice.best, replace(effort, progress=quiet)
    for number, (name, value, setup) in enumerate(variants):
        effort.progress("Varying", number, len(variants))
        nlp = replace(around.nlp, instance=setup.instance(at_median=measure is None))
        try:
            if isinstance(policy, Schedule):
                found = solve(nlp, silent, guesses=[around.shares] if nlp.idle.shape == around.shares.shape else [])
            else:
                found = choose(setup, nlp, policy, silent).best  # type: ignore[assignment]
        except InfeasibleError as error:
            raise InfeasibleError(f"At {name} = {value:g}: {error}") from None
        row = {"parameter": name, "value": value} | found.score.row() | {"converged": not found.doubts()}
        if choice.unseen and setup.draws is not None and setup.draws.spare:
            draws = _last(setup, min(len(setup.draws.spare), FOR_INTERVALS))
            unseen = replace(found.nlp, instance=by_chance(setup.facing(draws), draws))
            for outcome, each in by_draw(score(unseen, found.score.policy, effort.solver)).items():
                row |= {f"{outcome}_{key}": float(end) for key, end in with_mean(each).items()}
        rows.append(row | (_numbers_of(found) if isinstance(found, BestRule) else {}))
        warnings += cautions.of_solution(
            found, Message("At {name} = {value:g}, the optimiser").format(name=name, value=value)
        )
    return pd.DataFrame(rows), warnings


def _numbers_of(chosen: BestRule) -> Json:
    """A rule's single numbers, such as its thresholds and its level, as columns."""
    rule, _ = chosen.rule._describe(chosen.frame)
    return {f"rule_{name}": float(value) for name, value in rule.items() if np.ndim(value) == 0}


def on_unseen(
    setup: Setup, choice: Choice, proposed: Mapping[str, Score], learn: Sequence[str], effort: Effort
) -> tuple[Json, pd.DataFrame]:
    """How the policies do on draws that the optimiser never saw, and what more knowledge would be worth."""
    assert choice.unseen is not None
    effort.progress("Judging on unseen draws", 0, 0)
    best, single, unseen = choice.best, choice.single, setup.facing(choice.unseen)
    policies: dict[str, tuple[Form | None, Shares]] = {"plan": (best.nlp.instance.form, best.shares)}
    for name, other in (("median", choice.median), ("schedule", choice.schedule)):
        if other is not None and other is not best:
            policies[name] = None, other.shares
    policies["no_policy"] = None, single.idle
    for name, each in proposed.items():
        form = each.nlp.instance.form
        shares = single.instance.shares(each.controls) if form is None else NOTHING
        policies[f"{name} (compared)" if name in ("plan", "median", "schedule", "no_policy") else name] = form, shares
    real = by_chance(unseen, choice.unseen)
    judged, table = judge(policies, single, real, best.nlp.risk)
    if (fitted := real.as_fitted(choice.unseen)) is not real:
        idle, columns = judge({"no_policy": policies["no_policy"]}, single, fitted, best.nlp.risk)
        judged, table = judged | idle, table.assign(**columns)
    summary: Json = {"unseen_draws": len(table), "unseen": judged}
    if isinstance(best, Solution) and best is not choice.median:
        sign, median = sign_of(unseen), judged.get("median")
        summary["regret_of_median"] = median and sign * (median["objective"] - judged["plan"]["objective"])
        # Foresight is of the parameters and the drift, and not of each event.
        mean = table if real is unseen else judge({"plan": policies["plan"]}, single, unseen, best.nlp.risk)[1]
        chosen = np.flatnonzero(mean.get("excess_plan", np.zeros(len(mean))) <= FEASIBLE)[:FORESEEN]
        chosen = chosen[: FORESEEN // 3] if unseen.is_large else chosen
        nlps = each_draw(single, unseen.rows(chosen)) if len(chosen) else []
        starts = [policies[name][1] for name in ("plan", "median") if name in policies]
        foreseen = with_foresight(nlps, starts, best.floor, effort.progress)
        gains = np.maximum(sign * mean["objective_plan"].to_numpy()[chosen] - foreseen, 0)
        value, error = mean_and_error(gains := gains[np.isfinite(gains)])
        summary |= {"value_of_perfect_information": value, "value_of_perfect_information_se": error}
        summary["value_of_perfect_information_draws"] = len(gains)
        if learn:
            summary["value_of_learning"] = values_of_learning(learn, setup, best, single, effort.progress)
    return summary, table


def outcomes(setup: Setup, choice: Choice, compared: Comparison, effort: Effort) -> tuple[Json, pd.DataFrame]:
    """Every policy's outcomes with their intervals, and the trajectory whose ends they are.

    They are on unseen draws, or on the optimiser's if there are none.
    """
    count, scores = min(len(choice.unseen or ()), FOR_INTERVALS), {}
    draws = _last(setup, count) if count else setup.draws
    assert draws is not None
    own = setup.facing(draws).recording(draws)
    for name, each in compared.scores.items():
        other = compared.setups.get(name)
        instance = own if other is None else other.facing(_last(other, count) if count else other.draws)
        instance = instance.as_fitted(draws) if name == NO_POLICY else instance
        scores[name] = score(replace(each.nlp, instance=by_chance(instance, draws)), each.policy, effort.solver)
        if name not in (OPTIMAL, NO_POLICY):
            scores[name] = replace(scores[name], run=scores[name].run._replace(states={}), by_infection={})
    found, differences = intervals(scores, NO_POLICY)
    horizon = own[0].problem.horizon()
    date = setup.fitted.date if setup.fitted is not None and horizon.unit == "day" else None
    trajectory = tables.trajectory(scores[OPTIMAL], scores[NO_POLICY], horizon, date, draws)
    drawn = {
        "draws": len(draws),
        "unseen": bool(count),
        "stochastic": setup.draws is not None and setup.draws.stochastic,
    }
    without, under = (scores[name].run.present["classes"] for name in (NO_POLICY, OPTIMAL))
    saved = {label: np.mean(each - under[label]) for label, each in without.items()}
    others = [name for name in scores if name not in (OPTIMAL, NO_POLICY)]
    further = {name: np.asarray(scores[name].run.loss - scores[OPTIMAL].run.loss) for name in others}
    losses = {name: dict(zip(("mean", "se"), mean_and_error(each), strict=True)) for name, each in further.items()}
    return {
        "outcomes": found,
        "differences": differences,
        "further_loss": losses,
        "averted_by_class": saved,
        "outcomes_from": drawn,
    }, trajectory


def _last(setup: Setup, count: int) -> Draws:
    """The last spare draws. Any that helped to calibrate the chance come first."""
    assert setup.draws is not None and setup.draws.spare is not None
    return setup.draws.spare[-count:]

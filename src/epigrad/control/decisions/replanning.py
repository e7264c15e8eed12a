"""The function `replan`, which measures by simulation the gain from planning again as new counts come in."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
import pandas as pd

from epigrad.control import Horizon, Problem, cautions
from epigrad.control.choosing import choose
from epigrad.control.decisions.costing import check_fit, days_of, on_draws
from epigrad.control.decisions.refitting import UNSETTLED, check_refittable, refit
from epigrad.control.information import mean_and_error
from epigrad.control.instance import Instance, Past
from epigrad.control.optimize import checked_effort, transcribed
from epigrad.control.risk import MEAN
from epigrad.control.rule_search import BestRule
from epigrad.control.rules import Trigger
from epigrad.control.scoring import Score, score, score_shares, sign_of
from epigrad.control.search import FEASIBLE, best_from
from epigrad.control.setup import Setup
from epigrad.control.shares import Controls, within
from epigrad.control.solve import Effort, InfeasibleError, Solution, solve
from epigrad.control.summary import described
from epigrad.control.transcription import Transcription
from epigrad.control.validation import whole_number
from epigrad.core.draws import Draws
from epigrad.data.counts import DAY
from epigrad.errors import InputError, option
from epigrad.messages import Message
from epigrad.posterior.result import Fit
from epigrad.problems import Measure
from epigrad.progress import Progress, quiet
from epigrad.results import Json, Result, to_json, warning
from epigrad.verbs import verb

PERFECT, REPLANNING, TRIGGER, FIXED, NO_POLICY = "perfect knowledge", "replanning", "trigger", "fixed plan", "no policy"
_ITERATIONS = 600


@verb()
def replan(
    fit: Fit,
    problem: Problem | type[Problem],
    *,
    every: int = 4,
    worlds: int = 20,
    draws: int = 100,
    chance: float = 0.9,
    seed: int = 0,
    progress: Progress | None = None,
) -> Result:
    """Compare replanning with a fixed plan, the best trigger and perfect knowledge, in simulated epidemics.

    The problem begins on the day after the fit's window. Each simulated epidemic, or "world", is a posterior draw that
    no plan was optimised on, with its own future drift in transmission. At each replanning, the counts so far are
    simulated, the same model is fitted to them, and the remaining steps are optimised again.

    Args:
        fit: A fit of one region that was just made. A saved one does not hold its counts whole.
        problem: Such as `Lockdown(weeks=12)`. The fit's draws take the place of its model.
        every: The steps of the problem between one plan and the next.
        worlds: How many worlds to simulate. Each takes one short fit for each new plan.
        draws: How many draws each plan is made over.
        chance: The share of those draws on which a plan must keep the limits.
        seed: The same seed gives the same worlds.
        progress: Called with `(stage, done, total)` as the work goes on.
    """
    check_refittable(check_fit(fit, "replan").joint())
    run = fit.simulate(seed=(seed := whole_number(option("seed"), seed, 0)))
    worlds = whole_number(option("worlds"), worlds, 2, len(run) - 2)
    draws = whole_number(option("draws"), draws, 2, len(run) - worlds)
    chosen = run.of(np.random.default_rng(seed).permutation(len(run))[: draws + worlds])
    problem = on_draws(problem, known := fit._draws_on(chosen, run.last + DAY, draws))
    effort, trigger = checked_effort(problem, None, seed, None, progress), Trigger(signal=next(iter(run.observations)))  # type: ignore[attr-defined]
    setup = Setup.of(problem, [trigger], seed)
    nlp = transcribed(setup, MEAN, chance)
    horizon = _checked_horizon(nlp.instance[0], known)
    every = whole_number(option("every"), every, 1, horizon.steps - 1)

    choice = choose(setup, nlp, trigger, effort)
    if choice.schedule is None or not isinstance(choice.best, BestRule):
        raise InputError(
            f"No fixed plan keeps the limits on {chance:.0%} of the draws. Lower {option('chance')}, or loosen them."
        )
    assert setup.draws is not None and known.spare is not None
    truths, planner = setup.facing(setup.draws.spare), _Planner(setup, choice.schedule, every, effort)
    scores: list[dict[str, Score]] = []
    r_hats: list[float] = []
    for number in range(worlds):
        effort.progress("Replanning in each world", number, worlds)
        world = known.spare[number : number + 1]
        truth = replace(choice.single, instance=truths[number].recording(world))
        replanned, fits = planner.through(truth, world, number)
        found = {
            REPLANNING: score(truth, replanned, effort.solver),
            TRIGGER: score(truth, choice.best.score.policy, effort.solver),
            FIXED: score(truth, choice.schedule.score.policy, effort.solver),
            NO_POLICY: score_shares(
                replace(truth, instance=truth.instance.as_fitted(world)), truth.idle, effort.solver
            ),
        }
        scores.append({PERFECT: _foreseen(truth, found, effort), **found})
        r_hats += fits

    table = pd.DataFrame(
        [
            {"world": number, "policy": name, **each.row()}
            for number, own in enumerate(scores)
            for name, each in own.items()
        ]
    )
    ranking, differences = _ranking(table, sign_of(nlp.instance))
    warnings = [
        *cautions.of_solution(choice.schedule, Message("The search for the fixed plan")),
        *cautions.of_solution(choice.best, Message("The search for the trigger")),
        *cautions.of_problem(setup, choice.single.instance.problem),
    ]
    if (unsettled := sum(not r_hat <= UNSETTLED for r_hat in r_hats)) > 0:
        message = Message(
            "{unsettled} of the {n_r_hats} short fits had an R-hat above {unsettled_limit}. Their plans are scored "
            "with the rest, so replanning with full fits may do better than it does here."
        ).format(unsettled=unsettled, n_r_hats=len(r_hats), unsettled_limit=UNSETTLED)
        warnings.append(warning("short_fits", message))
    summary: Json = {
        "kind": "replanning",
        "ranking": ranking.to_dict("records"),
        "differences": differences,
        "rule": choice.best.rule._describe(choice.best.frame)[0],
        "signal": trigger.signal,
        "every": every,
        "worlds": worlds,
        "draws": draws,
        "fits": len(r_hats),
        "problem": described(setup, choice.single.instance.problem),
        "horizon": {"steps": horizon.steps, "every": horizon.every, "unit": horizon.unit, "first": known.date},
        "population": known.population,
        "simulated_worlds": True,
        "simulated": known.simulated,
        "seed": seed,
        "warnings": warnings,
    }
    return Result(to_json(summary), {"ranking": ranking, "worlds": table})


@dataclass(frozen=True)
class _Planner:
    """A decision maker who follows the `first` plan, and refits and plans again after `every` steps."""

    setup: Setup
    first: Solution
    every: int
    effort: Effort

    def through(self, truth: Transcription, world: Draws, number: int) -> tuple[Controls, list[float]]:
        """The controls that were applied in a world, and the R-hat of each fit on the way."""
        horizon, bounds = truth.instance.problem.horizon(), truth.instance.bounds()
        plan, r_hats, seed = self.first.score.controls, [], self.effort.seed
        for step in range(self.every, horizon.steps, self.every):
            run = score(truth, plan, self.effort.solver).simulation(world)
            acting = truth.instance.problem._acting({name: values[:step] for name, values in plan.items()})
            inputs = {name: np.repeat(path, round(horizon.every)) for name, path in acting.items() if np.ndim(path)}
            draws, r_hat = refit(
                run,
                round(step * horizon.every),
                inputs,
                len(self.first.nlp.instance),
                seed + 1 + number,
                truth.compiler,
            )
            scenario = self.setup.for_problem(on_draws(self.setup.given, draws)).instance()
            nlp = replace(
                self.first.nlp,
                instance=replace(scenario, past=Past(np.float64(step), plan)),
                max_iterations=_ITERATIONS,
            )
            best = best_from(
                nlp, [scenario.shares(plan), 0.1 + 0 * nlp.idle, 0.6 + 0 * nlp.idle], self.first.floor
            ).shares
            plan = {
                name: np.concatenate([plan[name][:step], np.asarray(rest)[step:]])
                for name, rest in within(bounds, best).items()
            }
            r_hats.append(np.nan if r_hat is None else r_hat)
        return plan, r_hats


def _foreseen(truth: Transcription, others: dict[str, Score], effort: Effort) -> Score:
    """The best schedule with perfect knowledge of this world. The search starts from the other policies too."""
    rivals = [truth.instance.shares(each.controls) for each in others.values()]
    try:
        return solve(truth, replace(effort, starts=3, progress=quiet), rivals=rivals).score
    except InfeasibleError:
        return min(others.values(), key=lambda each: each.violation)


def _checked_horizon(scenario: Instance, draws: Draws) -> Horizon:
    """The problem's horizon. Its controls must be plain inputs of the model, so that a refit can take them as known."""
    problem = scenario.problem
    plain = all(low.ndim == 0 for low, _, _ in scenario.bounds().values()) and type(problem).decide is Problem.decide
    if not plain or type(problem.model) is not type(draws.models) or isinstance(problem, Measure):
        raise InputError(
            f"Replanning needs controls that are each one input of the fitted model, as in lockdown, and those of "
            f"{problem.name()} are not."
        )
    days_of(problem.horizon())
    return problem.horizon()


def _ranking(table: pd.DataFrame, sign: int) -> tuple[pd.DataFrame, list[Json]]:
    """The policies from the best on average, and the paired gap between each and the next."""
    losses = sign * table.pivot(index="world", columns="policy", values="objective")
    names, rows = list(losses.mean().sort_values().index), []
    for name in names:
        own = table[table["policy"] == name]
        row = dict(zip(("objective", "objective_se"), mean_and_error(own["objective"].to_numpy()), strict=True))
        row |= zip(("regret", "regret_se"), mean_and_error((losses[name] - losses[PERFECT]).to_numpy()), strict=True)
        row |= {"limits_hold": (own["max_violation"] <= FEASIBLE).mean()} if "max_violation" in own else {}
        rows.append(
            {"policy": name, **row, **{key: own[key].mean() for key in ("deaths", "lost_income") if key in own}}
        )
    gaps = [
        (better, worse, *mean_and_error((losses[worse] - losses[better]).to_numpy()))
        for better, worse in pairwise(names)
    ]
    return pd.DataFrame(rows), [dict(zip(("better", "worse", "gap", "se"), gap, strict=True)) for gap in gaps]

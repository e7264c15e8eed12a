"""The best policy of a form, for one model or over draws."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from epigrad.control.framing import NOTHING, as_given
from epigrad.control.policy import Policy, Schedule
from epigrad.control.proposals import Proposal, read_policy
from epigrad.control.risk import MEAN
from epigrad.control.rule_search import BestRule, best_rule
from epigrad.control.rules import names_a_rule, read_rule
from epigrad.control.scoring import Score, score, score_shares
from epigrad.control.setup import Setup
from epigrad.control.shares import Shares, within
from epigrad.control.solve import AGREEMENT, Effort, InfeasibleError, Solution, solve
from epigrad.control.transcription import Transcription
from epigrad.control.uncertainty import calibrated
from epigrad.core.draws import Draws
from epigrad.core.solver import Solver


@dataclass(frozen=True)
class Choice:
    """The `best` policy, with the best `schedule` and the best at the `median`, where those were found.

    `single` is the problem for one model, and `unseen` are the draws that had no part in the choice.
    """

    best: Solution | BestRule
    schedule: Solution | None
    median: Solution | None
    single: Transcription
    unseen: Draws | None


def as_rule(proposal: Proposal | Policy) -> Policy | None:
    """The rule that a proposal is or names. None for a schedule."""
    return read_rule(proposal) if isinstance(proposal, Policy) or names_a_rule(proposal) else None  # type: ignore[arg-type]


def run_proposal(nlp: Transcription, proposal: Proposal | Policy, solver: Solver) -> Score:
    """Run a user's policy with the adaptive solver. For a rule, the score's `nlp` has that rule's form."""
    if (rule := as_rule(proposal)) is not None:
        return score_shares(nlp.of(as_given(rule, nlp.instance)), NOTHING, solver)
    return score(nlp, read_policy(proposal, nlp.instance), solver)  # type: ignore[arg-type]


def choose(
    setup: Setup,
    nlp: Transcription,
    policy: Policy,
    effort: Effort,
    rivals: Sequence[Score] = (),
) -> Choice:
    """The best policy of the form `policy`. The search starts from the `rivals` too, so it beats those of that form."""
    single = replace(nlp, instance=setup.instance(at_median=True), risk=MEAN)
    starts, unseen = [nlp.instance.shares(rival.controls) for rival in rivals], setup.draws and setup.draws.spare
    if isinstance(policy, Schedule):
        return _schedule(setup, nlp, single, effort, starts, unseen)
    try:
        schedule = solve(
            nlp,
            replace(effort, starts=effort.starts or (3 if nlp.instance.batched else None)),
            "The best schedule",
            rivals=starts,
        )
    except InfeasibleError:
        # Over draws, a rule that looks at the epidemic may keep a limit that no schedule can.
        if not nlp.instance.batched:
            raise
        schedule = None
    guide = schedule.score.controls if schedule else within(nlp.instance.bounds(), 0.5 + 0 * nlp.idle)
    rules = [rival.nlp.instance.form.rule for rival in rivals if rival.nlp.instance.form is not None]
    best = best_rule(schedule.nlp if schedule else nlp, policy, effort, guide, rules)
    alike = all(np.ptp(values, axis=0).max() == 0 for values in best.score.run.controls.values())
    if schedule and alike and best.score.is_even and best.score.loss < schedule.score.loss - AGREEMENT * best.scale:
        # What the rule does is itself a schedule, so the one in hand was only a local optimum.
        starts.append(nlp.instance.shares(best.score.controls))
        schedule = solve(schedule.nlp, effort, "The best schedule", rivals=starts)
    return Choice(best, schedule, None, replace(single, substeps=best.nlp.substeps), unseen)


def _schedule(
    setup: Setup,
    nlp: Transcription,
    single: Transcription,
    effort: Effort,
    rivals: list[Shares],
    held_out: Draws | None,
) -> Choice:
    if not nlp.instance.batched:
        solution = solve(nlp, effort, rivals=rivals)
        return Choice(solution, solution, solution, solution.nlp, held_out)
    try:
        median = solve(single, effort, "Optimising at the median")
    except InfeasibleError:
        median = None
    guesses = [median.shares] if median else []
    if (
        median
        and median.score.limits()
        and nlp.chance < 1
        and held_out is not None
        and len(held_out) >= 2 * len(nlp.instance)
        and np.ptp(nlp.evaluate(median.shares, median.nlp.substeps).excess, axis=0).any()
    ):
        half, held_out = held_out[: len(held_out) // 2], held_out[len(held_out) // 2 :]
        nlp, guesses[0] = calibrated(nlp, median.nlp, setup.facing(half), guesses[0], effort.progress)
    solution = solve(nlp, effort, guesses=guesses, rivals=rivals)
    single = median.nlp if median else single
    return Choice(
        solution, solution, median, replace(single, substeps=max(single.substeps, solution.nlp.substeps)), held_out
    )

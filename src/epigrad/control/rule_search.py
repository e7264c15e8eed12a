"""The search for the best rule of a given form.

It tries rules spread over the ranges, descends on a smoothed rule whose switches are sharpened step by step, and then
refines the unsmoothed ("hard") rule.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from epigrad.control.form import Form
from epigrad.control.framing import to_choose
from epigrad.control.policy import Frame, Policy
from epigrad.control.scoring import Score, like_the_grid, score_shares, sign_of
from epigrad.control.search import FEASIBLE, polish, search
from epigrad.control.shares import Controls, Shares
from epigrad.control.solve import AGREEMENT, Effort, InfeasibleError
from epigrad.control.starts import GRID_ERROR, MAX_SUBSTEPS, coarsest_grid
from epigrad.control.transcription import Transcription
from epigrad.control.trials import Trial, Trials
from epigrad.core.arrays import Number
from epigrad.core.solver import unsolved
from epigrad.errors import SolveError, option
from epigrad.messages import COMMAS, Message, joined
from epigrad.results import Json

#: Over about how far a trigger's switch is rounded off, in the log of its signal.
_SOFTNESS = (0.5, 0.15, 0.04)
_ROUNDS = 8
#: For one model and over draws: the rules to descend from, the iterations of a smoothed descent and of a hard one.
_STARTS, _SMOOTH, _HARD = {False: 3, True: 1}, {False: 40, True: 10}, {False: 3000, True: 300}


@dataclass(frozen=True)
class BestRule:
    """The best rule found, and its run by the adaptive solver.

    `gains` holds the improvement in each round of refinement, as a share of the costs.
    """

    nlp: Transcription
    frame: Frame
    shares: Shares
    score: Score
    scale: float
    finalists: list[Trial]
    gains: list[float]
    tried: int
    grid_error: float

    @property
    def form(self) -> Form:
        assert self.nlp.instance.form is not None
        return self.nlp.instance.form

    @property
    def rule(self) -> Policy:
        return self.form.rule_at(self.shares)

    def doubts(self) -> list[Message]:
        """Each piece of evidence that fails, in words. The search has converged if there is none."""
        violation, astray = self.score.violation, self._astray()
        checks = [
            (
                self.gains[-1] <= AGREEMENT,
                Message("the last round still gained {gains:.2%}").format(gains=self.gains[-1]),
            ),
            (violation <= FEASIBLE, Message("a limit is exceeded by {violation:.3%}").format(violation=violation)),
            (
                self.grid_error <= AGREEMENT,
                Message("the fixed grid is out by {grid_error:.2g}").format(grid_error=self.grid_error),
            ),
            (
                not astray,
                Message("{astray} ended at the edge of the range that was searched; declare its range").format(
                    astray=joined(astray, COMMAS)
                ),
            ),
        ]
        return [failure for holds, failure in checks if not holds]

    def _astray(self) -> list[str]:
        """The names of the numbers that ended at the edge of a search range which the user did not declare."""
        rule = self.form.rule
        if type(rule).decide is Policy.decide:
            return []
        numbers, declared = self.form.numbers(self.shares), rule.declarations()
        return [
            name
            for name, dial in rule._framed(self.frame)[1].items()
            for end, limit in ((dial.low, declared[name].low), (dial.high, declared[name].high))
            if np.any(
                np.isclose(numbers[name], end, rtol=1e-4, atol=0) & ~np.isclose(end, limit, atol=1e-8 * (not dial.log))
            )
        ]

    def evidence(self) -> Json:
        return {
            "rules_tried": self.tried,
            "last_gain": self.gains[-1],
            "grid_error": self.grid_error,
            "substeps": self.nlp.substeps,
        }

    def starts(self) -> pd.DataFrame:
        """The best rules, on the fixed grid."""
        sign = sign_of(self.nlp.instance)
        numbers = self.form.numbers(np.array([trial.row for trial in self.finalists]))
        columns = {name: values for name, values in numbers.items() if values.ndim == 1}
        scores = [(sign * trial.loss, trial.violation) for trial in self.finalists]
        return pd.DataFrame(scores, columns=["objective", "max_violation"]).assign(**columns)


def best_rule(
    nlp: Transcription, rule: Policy, effort: Effort, schedule: Controls, guesses: Sequence[Policy] = ()
) -> BestRule:
    """`schedule` is the best one, or as near to it as is known. Those `guesses` of the rule's kind are tried too."""
    stage, batched = f"Searching for the best {rule.name().rpartition(':')[2]}", nlp.instance.batched
    effort.progress(stage, 0, _ROUNDS)
    form, frame = to_choose(rule, nlp, effort.solver)
    # The harshest policy can be the hardest to integrate, by the wave that follows it.
    nlp = replace(nlp, substeps=coarsest_grid(nlp, [nlp.idle, nlp.instance.shares(schedule)]))
    known: list[Mapping[str, Number]] = form.rule._guesses(frame, schedule, np.random.default_rng(effort.seed))
    framed = (guess._framed(frame)[0] for guess in guesses if not guess._open())
    known += [guess._numbers() for guess in framed if type(guess) is type(form.rule)]
    rows = np.concatenate([form.shares(numbers, nlp.instance.bounds(), schedule) for numbers in known])
    while True:
        trials = Trials(nlp, form, frame, effort.seed)
        trials.add(rows)
        trials.cover()
        if not np.isfinite(trials.best[0].loss):
            raise SolveError(unsolved())
        scale = max(float(trials.nlp.evaluate(trials.best[0].shares).magnitudes.mean()), 1e-300)
        if form.rule._switches and form.size:
            trials.add(np.concatenate([_hardening(trials, each, scale) for each in trials.best[: _STARTS[batched]]]))
        finalists, gains = _polished(trials, scale, effort, stage)

        # A signal may pass a threshold so narrowly that the tight solve switches a step later, so several are checked.
        scores = [score_shares(trials.nlp, trial.shares, effort.solver) for trial in finalists]
        references = (like_the_grid(found, effort.solver) for found in scores)
        error = min(abs(found.loss - trial.loss) / scale for found, trial in zip(references, finalists, strict=True))
        place = min(range(len(scores)), key=lambda k: (max(scores[k].violation, FEASIBLE), scores[k].loss))
        missed = finalists[0].violation <= FEASIBLE < scores[place].violation
        if (error <= 5 * GRID_ERROR and not missed) or nlp.substeps >= MAX_SUBSTEPS // 16:
            break
        nlp, rows = replace(nlp, substeps=2 * nlp.substeps), np.concatenate([rows, [each.row for each in finalists]])
    effort.progress(stage, _ROUNDS, _ROUNDS)
    if finalists[0].violation > 10 * FEASIBLE and form.size:
        raise _infeasible(rule, scores[place])
    return BestRule(
        trials.nlp, frame, finalists[place].shares, scores[place], scale, finalists, gains, len(trials), error
    )


def _hardening(trials: Trials, start: Trial, scale: float) -> Shares:
    """The shares after each descent on the smoothed rule, as its switches are made sharper."""
    found = [start.shares]
    for softness in _SOFTNESS:
        nlp = trials.nlp.of(replace(trials.form, softness=np.asarray(softness)))
        nlp = replace(nlp, max_iterations=min(nlp.max_iterations, _SMOOTH[nlp.instance.batched]))
        found.append(search(nlp, found[-1].clip(1e-4, 1 - 1e-4), 1e-6 * scale).shares)
    return np.concatenate(found)


def _polished(trials: Trials, scale: float, effort: Effort, stage: str) -> tuple[list[Trial], list[float]]:
    """The best few hard rules, once a round gains next to nothing; and what each round gained."""
    form, batched = trials.form, trials.nlp.instance.batched
    finalists, gains = trials.best[:1], list[float]()
    for number in range(_ROUNDS):
        effort.progress(stage, number, _ROUNDS)
        before = finalists[0]
        trials.climb()
        descended = []
        if form.scheduled or (form.rule._descends and form.size):
            starts = trials.best[: 1 if number else _STARTS[batched]]
            descended = trials.scored(
                trials.rounded(np.concatenate([_descended(trials, each, scale) for each in starts]))
            )
            trials.add(np.array([each.row for each in descended]))
        pool = [*finalists[: 3 * number], *descended] if form.scheduled else trials.best
        finalists = sorted(pool, key=lambda each: (max(each.violation, FEASIBLE / 3), each.loss))[: 2 if batched else 4]
        gains.append(abs(before.loss - finalists[0].loss) / scale + abs(before.violation - finalists[0].violation))
        if number and gains[-1] <= AGREEMENT / 4:
            break
    return finalists, gains


def _descended(trials: Trials, start: Trial, scale: float) -> Shares:
    """A descent on the hard rule. A built-in rule's own numbers stay, so only the other controls' schedule moves."""
    form, size = trials.form, trials.form.size
    if not form.rule._descends:
        held = form.low + (form.high - form.low) * start.row[:size]
        form = replace(form, low=held, high=held)
    nlp = replace(
        trials.nlp.of(form), max_iterations=min(trials.nlp.max_iterations, _HARD[trials.nlp.instance.batched])
    )
    found = search(nlp, start.shares.clip(1e-4, 1 - 1e-4), 1e-6 * scale)
    shares = np.array((polish(nlp, found, 1e-6 * scale) if found.iterations < nlp.max_iterations else found).shares)
    if not form.rule._descends:
        shares[0, :size] = start.row[:size]
    return shares


def _infeasible(rule: Policy, nearest: Score) -> InfeasibleError:
    wanted, reached = nearest.limits_in_words()
    draws = f" on {nearest.nlp.chance:.0%} of the draws" * nearest.nlp.instance.batched
    return InfeasibleError(
        f"No {rule.name()} was found that keeps {wanted}{draws}; the nearest reaches {reached}. Raise the limit, or "
        f"choose another {option('policy')}."
    )

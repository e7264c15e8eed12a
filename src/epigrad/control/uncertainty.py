"""Judging a policy on draws that it was not optimised on."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from epigrad.control.feasibility import nearest_to_feasible
from epigrad.control.form import Form, Ruled
from epigrad.control.instance import Instance
from epigrad.control.risk import CVaR
from epigrad.control.scoring import Score, sign_of
from epigrad.control.search import FEASIBLE, search
from epigrad.control.shares import Shares
from epigrad.control.transcription import Transcription
from epigrad.progress import Progress
from epigrad.results import Json, paired, quantiles

MOST_HELD_OUT = 2000
_CALIBRATIONS = 3


def calibrated(
    nlp: Transcription, single: Transcription, held_out: Instance, guess: Shares, progress: Progress
) -> tuple[Transcription, Shares]:
    """`nlp` with its chance raised until the limits hold as often as asked on `held_out`, and the policy for it.

    A policy keeps the limits a little less often on new draws than on those that it was optimised on, and a few hundred
    draws estimate a quantile only roughly. Checking a draw is cheap, so many more are used to correct both errors.
    """
    wanted, nlps = nlp.chance, each_draw(single, held_out)
    nlp = raised = replace(nlp, substeps=single.substeps)
    for attempt in range(_CALIBRATIONS):
        progress("Calibrating the chance", attempt, _CALIBRATIONS)
        if nearest_to_feasible(raised, [guess, np.ones_like(guess)])[1] > FEASIBLE:
            break
        found = search(raised, guess.clip(1e-4, 1 - 1e-4), 1e-12)
        if not found.settled:
            break
        nlp, guess = raised, found.shares
        peaks = np.array([each.evaluate(guess).excess.max() for each in nlps])
        if np.mean(peaks <= FEASIBLE) >= wanted - 0.005 or found.terms.kept.all():
            break
        # How many of the optimiser's draws lie below the wanted quantile of the spare ones.
        below = np.sum(found.outcome.excess.max(axis=1) < np.quantile(peaks, wanted))
        raised = replace(nlp, chance=(max(int(below), int(found.terms.kept.sum())) + 1) / (len(nlp.instance) + 1))
    return nlp, guess


def judge(
    policies: Mapping[str, tuple[Form | None, Shares]], single: Transcription, unseen: Instance, risk: CVaR
) -> tuple[Json, pd.DataFrame]:
    """Each policy on each unseen draw: a summary of each, and a row for each draw.

    `single` is the transcription for one model, whose compiled functions serve every draw.
    """
    nlps, sign = each_draw(single, unseen), sign_of(unseen)
    summary, columns = {}, {"draw": np.arange(len(nlps))}
    # A call costs more than a run, so each draw takes all the schedules in one.
    schedules = {name: shares for name, (form, shares) in policies.items() if form is None}
    scheduled = dict(zip(schedules, zip(*(nlp.outcomes(schedules.values()) for nlp in nlps), strict=True), strict=True))
    for name, (form, shares) in policies.items():
        outcomes = scheduled[name] if form is None else [nlp.of(form).evaluate(shares) for nlp in nlps]
        losses, limited = np.array([outcome.losses[0] for outcome in outcomes]), outcomes[0].excess.size > 0
        worst = np.array([outcome.excess.max(initial=-np.inf) for outcome in outcomes])
        columns[f"objective_{name}"] = sign * losses
        if limited:
            columns[f"excess_{name}"] = np.where(worst > 0, np.expm1(worst), worst)
        summary[name] = {
            "objective": sign * risk.of(losses),
            "mean": sign * losses.mean(),
            "limits_hold": np.mean(worst <= FEASIBLE) if limited else None,
        }
    return summary, pd.DataFrame(columns)


def each_draw(single: Transcription, draws: Instance) -> list[Transcription]:
    return [replace(single, instance=draws[draw]) for draw in range(min(len(draws), MOST_HELD_OUT))]


def by_draw(score: Score) -> dict[str, np.ndarray]:
    """Each outcome of a policy. A rule's has the number of steps for which it departs from no policy."""
    sign, run = sign_of(score.nlp.instance), score.run
    parts = {f"{name}_part": sign * part for name, part in run.parts.items() if len(run.parts) > 1}
    found = {"objective": sign * run.loss, **parts, **score.totals()}
    found |= {"cost": score.cost} if run.present["harms"] and "cost" not in found else {}
    if isinstance(score.policy, Ruled) and (control := getattr(score.policy.rule, "control", None)):
        moved = ~np.isclose(run.controls[control], score.nlp.instance.bounds()[control][2])
        found["steps_in_force"] = moved.reshape(*moved.shape[:2], -1).any(axis=2).sum(axis=1)
    return {name: np.asarray(values, float) for name, values in found.items()}


def intervals(scores: Mapping[str, Score], baseline: str) -> tuple[Json, Json]:
    """Each policy's outcomes, and how far they are from those of the `baseline`, draw by draw."""
    found = {name: by_draw(score) for name, score in scores.items()}

    def described(outcomes: Mapping[str, Mapping[str, np.ndarray]]) -> Json:
        return {k: {name: with_mean(each) for name, each in own.items()} for k, own in outcomes.items()}

    return described(found), described(paired(found, baseline))


def with_mean(draws: np.ndarray) -> Json:
    """The quantiles, and the mean. Only means add up."""
    return quantiles(draws) | {"mean": np.mean(draws)}

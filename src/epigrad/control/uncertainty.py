"""Judging a policy on draws that it was not optimised on."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np
import pandas as pd

from epigrad.control.feasibility import nearest_to_feasible
from epigrad.control.scenario import Scenario, Shares
from epigrad.control.scoring import sign_of
from epigrad.control.search import FEASIBLE, search
from epigrad.control.solve import Solution
from epigrad.control.transcription import Transcription
from epigrad.core.arrays import Vector
from epigrad.core.compile import in_parallel
from epigrad.progress import Progress

_OWN = ("plan", "median", "no_policy")
_MOST_SPARE = 2000
_CALIBRATIONS = 3
# Draws for the value of perfect information. Each needs its own solve, but paired differences need only a few.
_FORESEEN = 40


def calibrated(
    nlp: Transcription, single: Transcription, spare: Scenario, guess: Shares, progress: Progress
) -> tuple[Transcription, Shares]:
    """`nlp` with its chance raised until the limits hold that often on `spare`, and the policy found so.

    A policy keeps the limits a little less often on new draws than on those it was fitted to, and a few hundred draws
    place a quantile only roughly. Checking draws is cheap, so many more are used to put that right.
    """
    wanted, nlps = nlp.chance, _each_draw(single, spare)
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
        raised = replace(nlp, chance=(max(int(below), int(found.terms.kept.sum())) + 1) / (len(nlp.scenario) + 1))
    return nlp, guess


def judge(
    plan: Solution,
    median: Solution | None,
    single: Transcription,
    unseen: Scenario,
    compared: Mapping[str, Shares],
    progress: Progress,
) -> tuple[dict[str, Any], pd.DataFrame]:
    """The plan, the median's policy, no policy and those `compared` on each unseen draw: a summary, and a row each.

    `single` is the transcription for one model, whose compiled functions serve every draw.
    """
    single = replace(single, substeps=max(single.substeps, plan.nlp.substeps))
    nlps = _each_draw(single, unseen)
    rival = {"median": median.best.shares} if median is not None and median is not plan else {}
    risk, sign = plan.nlp.risk, sign_of(unseen)
    summary: dict[str, Any] = {"unseen_draws": len(nlps), "unseen": {}}
    columns, losses, holds = {"draw": np.arange(len(nlps))}, {}, {}
    progress("Judging on unseen draws", 0, 0)
    policies = {"plan": plan.best.shares, **rival, "no_policy": single.idle}
    policies |= {f"{name} (compared)" if name in _OWN else name: shares for name, shares in compared.items()}
    for name, shares in policies.items():
        outcomes = [nlp.evaluate(shares) for nlp in nlps]
        losses[name] = np.array([outcome.losses[0] for outcome in outcomes])
        worst = np.array([outcome.excess.max(initial=-np.inf) for outcome in outcomes])
        holds[name], limited = worst <= FEASIBLE, outcomes[0].excess.size > 0
        columns[f"objective_{name}"] = sign * losses[name]
        if limited:
            columns[f"excess_{name}"] = np.where(worst > 0, np.expm1(worst), worst)
        summary["unseen"][name] = {
            "objective": sign * risk.of(losses[name]),
            "mean": sign * losses[name].mean(),
            "limits_hold": holds[name].mean() if limited else None,
        }
    if plan is not median:
        summary["regret_of_median"] = risk.of(losses["median"]) - risk.of(losses["plan"]) if rival else None
        chosen = np.flatnonzero(holds["plan"])[:_FORESEEN]
        foreseen = _with_foresight([nlps[draw] for draw in chosen], plan, rival.get("median"), progress)
        gains = np.maximum(losses["plan"][chosen] - foreseen, 0)
        gains = gains[np.isfinite(gains)]
        summary["value_of_perfect_information"] = gains.mean() if len(gains) > 1 else None
        summary["value_of_perfect_information_se"] = gains.std(ddof=1) / len(gains) ** 0.5 if len(gains) > 1 else None
        summary["value_of_perfect_information_draws"] = len(gains)
    return summary, pd.DataFrame(columns)


def _each_draw(single: Transcription, draws: Scenario) -> list[Transcription]:
    return [replace(single, scenario=draws[draw]) for draw in range(min(len(draws), _MOST_SPARE))]


def _with_foresight(nlps: list[Transcription], plan: Solution, median: Shares | None, progress: Progress) -> Vector:
    """The least loss on each draw for one who knew that it was the truth; NaN where no search converged."""
    starts, done = (
        [shares.clip(1e-4, 1 - 1e-4) for shares in (plan.best.shares, median) if shares is not None],
        count(1),
    )

    def least(nlp: Transcription) -> float:
        optima = [search(nlp, shares, plan.floor) for shares in starts]
        progress("Valuing perfect information", next(done), len(nlps))
        return min((optimum.loss for optimum in optima if optimum.settled), default=np.nan)

    return np.array(in_parallel(least, nlps))

"""The warnings of a plan."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from epigrad.bilingual import Wording, joined
from epigrad.control.problem import Problem
from epigrad.control.rule_search import Chosen
from epigrad.control.scoring import Score, score
from epigrad.control.search import FEASIBLE
from epigrad.control.setup import Setup
from epigrad.control.shares import Controls
from epigrad.control.solve import Solution, same_optimum
from epigrad.core.draws import MODEL_CHANGED, Draws
from epigrad.core.model import cautions_of
from epigrad.core.solver import Solver
from epigrad.errors import option, spelled
from epigrad.results import UNTRUSTED, Json, warning

# The horizon shapes the answer if what comes after it would change the loss by more than this share.
_BEYOND = 0.005
_PROBES = (0, 0.001, 0.01, 0.03, 0.1, 0.3, 0.6, 1)
_OPTIMISER = Wording("The optimiser", "最適化")
_WORKS = {"plan": Wording("plan", "計画"), "scenario": Wording("scenario", "シナリオ")}


def of_solution(solution: Solution | Chosen, what: Wording = _OPTIMISER) -> list[Json]:
    """A warning if the search did not converge. `what` names the search."""
    doubts = joined(solution.doubts(), "; ", "。")
    another = Wording(spelled(" try another optimizer=,", ""), spelled("別の optimizer= を試すか、", ""))
    more = (
        Wording(f"Try another {option('seed')},", f"別の {option('seed')} を試すか、")
        if isinstance(solution, Chosen)
        else Wording(
            f"Raise {option('max_iterations')} or {option('starts')},{another}",
            f"{option('max_iterations')} や {option('starts')} を増やすか、{another.ja}",
        )
    )
    message = Wording(
        f"{what} did not converge: {doubts}. {more} or loosen a limit that can only just be met.",
        f"{what.ja}が収束しませんでした。{doubts.ja}。{more.ja}かろうじて満たせる制約を緩めてください。",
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
            message = Wording(
                f"The optimiser did not converge: {name} moves the epidemic only by jumps, so it has no gradient to "
                f"follow. Take the switch out of the problem and give it as a {option('policy')}, such as a trigger, "
                "whose search needs none.",
                f"最適化が収束しませんでした。{name} は流行を不連続にしか変えないため、たどるべき勾配がありません。"
                f"切り替えの条件を問題から外し、{option('policy')} に発動基準（trigger）などとして指定してください。"
                "その探索には勾配が要りません。",
            )
            return [warning("not_converged", message)]
    return []


def of_optima(solution: Solution, idle: Score) -> list[Json]:
    """Warnings if the starts reached different local optima, or if the controls have no effect."""
    found, nlp = [], solution.nlp
    worse = [other for other in solution.optima if other.settled and not same_optimum(solution.best, other)]
    if worse and solution.best.settled:
        message = Wording(
            f"{len(worse)} of {len(solution.optima)} starts ended at other local optima, the nearest of them worse by "
            f"{worse[0].loss - solution.best.loss:.3g}. This plan is the best found; "
            f"raise {option('starts')} to be surer.",
            f"{len(solution.optima)} 個の初期値のうち {len(worse)} 個は別の局所最適解に達し、"
            f"最も近いものでも {worse[0].loss - solution.best.loss:.3g} だけ劣ります。"
            f"この計画は見つかった中で最良のものです。より確かめるには {option('starts')} を増やしてください。",
        )
        found.append(warning("local_optima", message))
    # A control may act only on the costs, or only beyond some threshold.
    unmoved = nlp.evaluate(nlp.idle).last
    probes = (nlp.evaluate(np.full_like(nlp.idle, share)).last for share in _PROBES)
    gains = idle.loss - solution.score.loss > 1e-6 * solution.best.terms.scale
    if not gains and all(np.array_equal(unmoved, last) for last in probes):
        message = Wording(
            f"The controls ({', '.join(idle.controls)}) change nothing in the model. Check that its flows read them "
            "from `u`, and that their bounds leave them room.",
            f"制御変数（{'、'.join(idle.controls)}）を動かしてもモデルは何も変わりません。"
            "モデルの `flows` が `u` からそれらを読んでいるか、上下限に動かす余地があるかを確認してください。",
        )
        found.append(warning("no_effect", message))
    return found


def of_horizon(solution: Solution | Chosen, solver: Solver) -> list[Json]:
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
        outcome = Wording(f"{' and '.join(broken)} would be broken", f"制約 {'、'.join(broken)} が破られます")
    elif share > _BEYOND:
        outcome = Wording(
            f"the discounted costs and gains left out would be {100 * share:,.1f}% of those counted",
            f"計算に含めていない割引後の費用と便益は、含めた分の {100 * share:,.1f}% になります",
        )
    else:
        return []
    horizon = nlp.instance[0].problem.horizon()
    unit = {"day": "日", "week": "週", "month": "か月", "year": "年"}.get(horizon.unit, horizon.unit)
    message = Wording(
        f"The horizon shapes this answer. Nothing after {horizon.unit} {horizon.length:g} counts, so the policy lets "
        f"go towards the end; if its last step were held for as long again, {outcome}. Do not act on the last steps, "
        "and try a longer horizon or a terminal cost.",
        f"計画期間の長さがこの答えを左右しています。{horizon.length:g}{unit}より後は考慮しないため、"
        f"政策は終盤に緩みます。最後の期の政策を同じ長さだけ続けると、{outcome.ja}。最後の数期の値には従わず、"
        "計画期間を延ばすか終端費用を加えてください。",
    )
    return [warning("horizon", message)]


def of_chance(judged: dict[str, Any], chance: float, at_median: bool) -> list[Json]:
    """A warning if the limits hold on clearly fewer of the unseen draws than `chance` asks for."""
    held = judged["unseen"]["plan"]["limits_hold"]
    if held is None or held >= chance - 0.05:
        return []
    more = Wording(
        f"Optimise over more draws, with {spelled('fit.draws(N)', '--draws N')}",
        f"{spelled('fit.draws(N)', '--draws N')} で標本を増やして最適化してください",
    )
    remedy = (
        Wording(
            f"Optimise over the draws, with {option('risk', 'mean')}",
            f"{option('risk', 'mean')} を指定し、事後標本全体で最適化してください",
        )
        if at_median
        else more
    )
    message = Wording(
        f"The limits hold on only {held:.0%} of the draws that the optimiser did not see. {remedy}.",
        f"最適化に使わなかった事後標本のうち、制約が守られるのは {held:.0%} だけです。{remedy.ja}。",
    )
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
    found = of_doubts(draws.doubts, type(draws.models).__name__, "plan")
    if draws.date and draws.last_fitted and draws.last_fitted > draws.date:
        message = Wording(
            f"This plan begins on {draws.date}, but its fit saw the counts up to {draws.last_fitted}, which nobody "
            f"knew then. To plan on what was known, end the fit earlier, and set {option('at')} to the day after.",
            f"この計画は {draws.date} に始まりますが、もとの推定は、"
            f"当時は誰も知らなかった {draws.last_fitted} までの報告数を使っています。当時の情報だけで計画するには、"
            f"推定期間を早く終え、{option('at')} をその翌日にしてください。",
        )
        found.append(warning("hindsight", message))
    return found


def of_doubts(codes: Sequence[str], model: str, work: str) -> list[Json]:
    """The warnings that a "plan" or a "scenario" (the `work`) inherits from the warning `codes` of its fit."""
    found, doubts = [], [code for code in codes if code != MODEL_CHANGED]
    if MODEL_CHANGED in codes:
        message = Wording(
            f"The code of {model} has changed since the fit, so the draws are those of another model. Fit it again, "
            "or restore the code.",
            f"推定の後で {model} のコードが変更されたため、事後標本は別のモデルのものです。推定し直すか、"
            "コードを元に戻してください。",
        )
        found.append(warning(MODEL_CHANGED, message))
    if doubts:
        message = Wording(
            f"The fit behind this {work} warns {', '.join(doubts)}. The {work} is no surer than that fit; read it.",
            f"この{_WORKS[work].ja}のもとになった推定には警告（{'、'.join(doubts)}）があります。"
            f"{_WORKS[work].ja}がその推定より確かになることはないため、推定の警告を確認してください。",
        )
        found.append(warning("not_converged" if UNTRUSTED & set(doubts) else "doubtful_fit", message, codes=doubts))
    return found

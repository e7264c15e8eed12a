"""The page of a comparison of models."""

from functools import partial

import pandas as pd

from epigrad.report import fit_checks
from epigrad.report.blocks import Block, Chart, Section, Table
from epigrad.report.figures import prediction
from epigrad.report.figures.language import Say
from epigrad.report.opening import Verdict
from epigrad.report.subject import subject
from epigrad.results import Result


def title(result: Result, say: Say) -> str:
    return say("What turned the wave? ", "流行の転換の要因：") + subject(result.summary["data"], say)


def verdict(result: Result, say: Say) -> Verdict:
    trust = say(
        "This only ranks four models. The best of them may still misfit.",
        "4つのモデルの相対的な順位にすぎず、最良のモデルでも当てはまりが悪い場合があります。",
    )
    return Verdict(findings(result, say)[:2], trust)


def findings(result: Result, say: Say) -> list[str]:
    if not result.converged:
        return [
            say(
                "Some fits did not converge, so this ranking has no finding.",
                "一部の推定が収束しなかったため、この順位から結論は得られません。",
            )
        ]
    causes = result.summary["verdict"]
    return [
        _answer(causes["heterogeneity"], say("uneven activity", "活動量のばらつき"), say),
        _answer(causes["drift"], say("changing behaviour", "行動変化"), say),
        lead(result, say),
    ]


def lead(result: Result, say: Say) -> str:
    """Which model is best, and whether by enough."""
    best = prediction.candidate(result.summary["best"], say)
    left = [prediction.candidate(row["model"], say) for row in result.summary["models"][1:] if not row["rejected"]]
    ranking = say(
        f"The best predictions of unseen counts came from “{best}”.",
        f"未知の報告数を最もよく予測したのは「{best}」です。",
    )
    if left:
        others = say.listed([say(f"“{name}”", f"「{name}」") for name in left])
        ranking = say.sentences(
            ranking,
            say(f"Its lead over {others} is too small to count.", f"{others}との差は小さく、優劣はつきません。"),
        )
    return ranking


def limits(result: Result, say: Say) -> list[str]:
    sentences = [
        say(
            "This ranks four models against each other. The best of them may still misfit, which “epigrad fit” checks.",
            "これは4つのモデルの相対的な順位です。"
            "最良のモデルでも当てはまりが悪い場合があり、“epigrad fit” で確認できます。",
        )
    ]
    if not result.summary["settings"]["surveys"]:
        sentences.append(
            say(
                "With no antibody survey, a homogeneous model can mimic uneven activity by supposing more unreported "
                "infections, and only the prior on reporting holds it back.",
                "抗体調査がなければ、均質なモデルも未報告の感染を多く仮定して活動量のばらつきを模倣でき、"
                "それを抑えるのは報告割合の事前分布だけです。",
            )
        )
    return sentences


def sections(result: Result, say: Say) -> list[Section]:
    days = len(result.tables["pointwise"])
    method = say(
        f"Each of the last {days} counts was predicted from those before it, and the log probabilities were summed. "
        "A homogeneous model has equally active people; drift lets behaviour change.",
        f"最後の {days} 個の報告数をそれ以前の報告数だけから予測し、対数確率を合計しました。"
        "均質なモデルでは全員の活動量が同じで、異質なモデルでは異なります。",
    )
    return [Section(say("The ranking", "順位"), [method, *scores(result, say)]), fit_checks.settings(result, say)]


def scores(result: Result, say: Say) -> list[Block]:
    """The gaps between the models, as figures and as a table."""
    gaps = say(
        "Bars reach two standard errors. A model is rejected only if its bar is clear of 0 and its gap is not slight.",
        "帯は標準誤差の2倍です。帯が 0 を含まず、差もわずかでない場合に限り、モデルを棄却します。",
    )
    running = say(
        "A steep rise marks the days that a model failed to foresee.",
        "急な上昇は、そのモデルが予測できなかった時期を示します。",
    )
    rows = [
        (
            prediction.candidate(row["model"], say),
            round(row["score"], 1),
            row["difference"],
            row["difference_se"],
            row["rejected"],
        )
        for row in result.summary["models"]
    ]
    columns = [
        say("model", "モデル"),
        say("score", "スコア"),
        say("behind", "差"),
        say("standard error", "標準誤差"),
        say("rejected", "棄却"),
    ]
    return [
        Chart(partial(prediction.shortfalls, result, say), gaps, main=True),
        Chart(partial(prediction.running_shortfalls, result, say), running, main=True),
        Table(pd.DataFrame(rows, columns=columns)),
    ]


def _answer(finding: str, cause: str, say: Say) -> str:
    return {
        "needed": say(
            f"These data need {cause}: every model without it predicts clearly worse.",
            f"このデータには{cause}が必要です。それを含まないモデルはどれも予測が明らかに劣ります。",
        ),
        "rejected": say(
            f"These data speak against {cause}: every model with it predicts clearly worse.",
            f"このデータは{cause}を支持しません。それを含むモデルはどれも予測が明らかに劣ります。",
        ),
        "undecided": say(
            f"These data cannot tell whether {cause} is needed.",
            f"{cause}が必要かどうかは、このデータでは判断できません。",
        ),
    }[finding]

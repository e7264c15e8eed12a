"""The page of a study of replanning."""

from functools import partial

from epigrad.figures.language import Say, number
from epigrad.figures.plan import term
from epigrad.figures.scenarios import regrets
from epigrad.report.blocks import Block, Chart, Section, Table
from epigrad.report.plan_rules import thresholds
from epigrad.results import Result


def title(result: Result, say: Say) -> str:
    return say("What it is worth to plan again, in simulated worlds", "計画を見直す価値（模擬世界での比較）")


def findings(result: Result, say: Say) -> list[str]:
    summary = result.summary
    order = say(", then ", "、").join(term(row["policy"], say) for row in summary["ranking"])
    sentences = [
        say(
            f"In {summary['worlds']} simulated worlds, the best on average is {order}.",
            f"{summary['worlds']}通りの模擬世界で、平均の良い順に{order}です。",
        )
    ]
    for each in summary["differences"]:
        better, worse, gap, error = (
            *(term(each[key], say) for key in ("better", "worse")),
            number(each["gap"], 2),
            number(each["se"], 2),
        )
        unsure = say(", which could be chance", "で、偶然の範囲内") * (each["gap"] < 2 * each["se"])
        sentences.append(
            say(
                f"“{better}” leads “{worse}” by {gap} (standard error {error}){unsure}.",
                f"「{better}」と「{worse}」の差は{gap}（標準誤差{error}）{unsure}です。",
            )
        )
    return sentences


def limits(result: Result, say: Say) -> list[str]:
    return [
        say(
            "The worlds follow the fitted model, so replanning has the right model. In the real world it may not.",
            "模擬世界は推定したモデルに従うため、再計画では常に正しいモデルを使えます。現実はそうとは限りません。",
        )
    ]


def sections(result: Result, say: Say) -> list[Section]:
    summary, table = result.summary, result.tables["ranking"]
    signal, on, off = thresholds(summary["rule"], summary["signal"], say)
    level, every = number(summary["rule"]["level"]), summary["every"]
    blocks: list[Block] = [
        Chart(
            partial(regrets, result, say),
            say(
                "The mean over the worlds, give or take two standard errors.", "模擬世界の平均と、標準誤差の2倍の範囲。"
            ),
        ),
        Table(
            table.assign(policy=[term(name, say) for name in table["policy"]]),
            say("Regret is the loss over that of perfect knowledge.", "regret は完全情報の場合からの追加損失です。"),
        ),
        say(
            f"Replanning fits again every {every} steps. The trigger sets the level {level} when {signal} is "
            f"above {on}, until it is below {off}. Perfect knowledge foresees the drift too, which nobody can.",
            f"再計画では{every}期ごとに推定し直します。発動基準は、{signal}が{on}を超えたら水準{level}とし、{off}を下回ったら解除するものです。"
            "完全情報は将来の行動の変化まで知っている場合で、実現はできません。",
        ),
        Table(result.tables["worlds"], say("Each world", "各模擬世界"), folded=True),
    ]
    return [Section(say("The ranking", "順位"), blocks)]

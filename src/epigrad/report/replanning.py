"""The page of a study of replanning."""

from functools import partial

from epigrad.report.blocks import Block, Chart, Section, Table
from epigrad.report.figures.glossary import term
from epigrad.report.figures.language import Say, number
from epigrad.report.figures.scenarios import regrets
from epigrad.report.opening import Verdict
from epigrad.report.plan_rules import thresholds
from epigrad.results import Json, Result


def title(result: Result, say: Say) -> str:
    return say("What it is worth to plan again, in simulated worlds", "計画を見直す価値（模擬世界での比較）")


def verdict(result: Result, say: Say) -> Verdict:
    attainable = [row["policy"] for row in result.summary["ranking"] if row["policy"] != "perfect knowledge"]
    best, worlds = term(attainable[0], say), result.summary["worlds"]
    answer = say(
        f"Over {worlds} simulated futures, “{best}” did best of the policies that could really be followed.",
        f"{worlds}通りの模擬世界で、実行可能な政策のうち最も良かったのは「{best}」です。",
    )
    lead = [_lead(each, say) for each in result.summary["differences"] if each["better"] == attainable[0]]
    trust = say(
        "These futures follow the fitted model, which flatters replanning. Effects and costs are assumed.",
        "模擬世界は推定したモデルに従うため、再計画に有利です。政策の効果と費用は仮定です。",
    )
    return Verdict([answer, *lead[:1]], trust)


def findings(result: Result, say: Say) -> list[str]:
    summary = result.summary
    order = say(", then ", "、").join(term(row["policy"], say) for row in summary["ranking"])
    sentences = [
        say(
            f"In {summary['worlds']} simulated worlds, the best on average is {order}.",
            f"{summary['worlds']}通りの模擬世界で、平均の良い順に{order}です。",
        )
    ]
    return [*sentences, *(_lead(each, say) for each in summary["differences"])]


def _lead(pair: Json, say: Say) -> str:
    better, worse = term(pair["better"], say), term(pair["worse"], say)
    gap, error = number(pair["gap"], 2), number(pair["se"], 2)
    unsure = say(", which could be chance", "で、偶然の範囲内") * (pair["gap"] < 2 * pair["se"])
    return say(
        f"“{better}” leads “{worse}” by {gap} (standard error {error}){unsure}.",
        f"「{better}」と「{worse}」の差は{gap}（標準誤差{error}）{unsure}です。",
    )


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
            say("Regret is the loss over that of perfect knowledge.", "追加損失は、完全情報の場合の損失との差です。"),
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

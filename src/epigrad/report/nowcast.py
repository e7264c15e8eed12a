"""The page of a nowcast."""

from functools import partial

import pandas as pd

from epigrad.report import fit_checks
from epigrad.report.blocks import Block, Chart, Section, Table
from epigrad.report.figures import nowcast
from epigrad.report.figures.language import Say, number
from epigrad.report.opening import Verdict
from epigrad.report.subject import subject
from epigrad.results import Json, Result

_ROWS = 14


def title(result: Result, say: Say) -> str:
    return say("Nowcast: ", "ナウキャスト：") + subject(result.summary["data"], say)


def verdict(result: Result, say: Say) -> Verdict:
    trust = say(
        "It holds if reports keep arriving as they lately have. It foresees no holiday or backlog.",
        "報告の遅れ方が最近と同じなら成り立ちます。祝日や未処理分の一括報告は考慮していません。",
    )
    if any(entry["code"] == "erratic_reports" for entry in result.warnings):
        trust = say(
            "Very little: the reports arrive too irregularly.", "報告が不規則すぎるため、ほとんど信頼できません。"
        )
    return Verdict(findings(result, say)[:1], trust)


def findings(result: Result, say: Say) -> list[str]:
    if not result.converged:
        return [
            say(
                "The estimate of the delay did not converge, so do not use this nowcast.",
                "報告の遅れの推定が収束しなかったため、このナウキャストは使わないでください。",
            )
        ]
    summary, sentences = result.summary, []
    for week in summary["weeks"][-1:]:
        so_far, (low, middle, high) = number(week["so_far"]), _ends(week, week["so_far"])
        sentences.append(
            say(
                f"The week to {week['date']} has {so_far} reports so far, and is expected to reach about {middle} "
                f"(90% interval {low} to {high}).",
                f"{week['date']} までの1週間の報告数は現時点で {so_far} 件で、最終的に約 {middle} 件"
                f"（90%区間 {low}〜{high}）になる見込みです。",
            )
        )
    low, middle, high = _ends(summary["to_come"])
    half, most = (next(row["days"] for row in summary["delay"] if row["q50"] >= share) for share in (0.5, 0.9))
    return [
        *sentences,
        say(
            f"As of {summary['as_of']}, about {middle} reports are still to come in all ({low} to {high}).",
            f"{summary['as_of']} 時点で、未報告分は全体で約 {middle} 件（{low}〜{high}）です。",
        ),
        say(
            f"Half of the reports are in {_within(half)}, and 90% {_within(most)}.",
            f"報告の半数は{_within_ja(half)}に、90%は{_within_ja(most)}に届きます。",
        ),
    ]


def limits(result: Result, say: Say) -> list[str]:
    days = result.summary["max_delay"]
    return [
        say(
            f"Reports that take more than {days} day{'s' * (days != 1)} are not foreseen, nor is a holiday or a sudden "
            "change in reporting. Cases that are never reported are not counted.",
            f"{days} 日を超える遅れや、祝日、報告体制の急な変化は考慮していません。報告されない症例は含みません。",
        )
    ]


def sections(result: Result, say: Say) -> list[Section]:
    each = say(
        "Each date's count so far, and what it is expected to come to.", "各日付の現時点の件数と、最終的な見込みです。"
    )
    blocks: list[Block] = [Chart(partial(nowcast.completed, result, say), each, main=True)]
    if result.summary["weeks"] and result.summary["weeks"] != result.summary["latest"]:
        sums = say("Totals of the seven days up to each date.", "各日までの7日間の合計で示します。")
        blocks.append(Chart(partial(nowcast.completed, result, say, sums=True), sums))
    names = {"date": say("date", "日付"), "so_far": say("so far", "現時点"), "q50": say("median", "中央値")}
    names |= {"q05": "5%", "q95": "95%"}
    table = pd.DataFrame(result.tables["latest"].tail(_ROWS)[list(names)]).rename(columns=names)
    caption = say(
        "latest.csv has every date, and quantiles.csv the layout of the forecast hubs.",
        "すべての日付は latest.csv に、予測ハブの形式は quantiles.csv にあります。",
    )
    delay = say(
        "The share of a count that is in after each number of days, for the latest week, with its 90% interval.",
        "直近1週間について、各日数までに報告される割合と、その90%区間です。",
    )
    return [
        Section(say("The nowcast", "ナウキャスト"), [*blocks, Table(table, caption)]),
        Section(say("The delay", "報告の遅れ"), [Chart(partial(nowcast.delay, result, say), delay, main=True)]),
        fit_checks.settings(result, say),
    ]


def _ends(row: Json, known: float = 0) -> list[str]:
    """To two digits of what is still to come, and never below what is `known`."""
    digits = 2 - len(str(round(row["q50"] - known)))
    return [number(max(round(row[end], min(digits, 0)), known)) for end in ("q05", "q50", "q95")]


def _within(days: int) -> str:
    return {0: "on the day", 1: "within a day"}.get(days, f"within {days} days")


def _within_ja(days: int) -> str:
    return f" {days} 日以内" if days else "当日"

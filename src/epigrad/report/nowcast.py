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
    return say("Nowcast: ") + subject(result.summary["data"], say)


def verdict(result: Result, say: Say) -> Verdict:
    trust = say("It holds if reports keep arriving as they lately have. It foresees no holiday or backlog.")
    if any(entry["code"] == "erratic_reports" for entry in result.warnings):
        trust = say("Very little: the reports arrive too irregularly.")
    return Verdict(findings(result, say)[:1], trust)


def findings(result: Result, say: Say) -> list[str]:
    if not result.converged:
        return [say("The estimate of the delay did not converge, so do not use this nowcast.")]
    summary, sentences = result.summary, []
    cut_off = any(entry["code"] == "delay_cut_off" for entry in result.warnings)
    for week in summary["weeks"][-1:]:
        so_far, (low, middle, high) = (
            number(week["so_far"]),
            _ends(week, 0 if summary.get("to_be_withdrawn") else week["so_far"]),
        )
        if cut_off:
            sentence = say(
                "The week to {date} has {so_far} reports so far. Those with a delay of up to {days} days are expected "
                "to reach about {middle} (90% interval {low} to {high}), and the final count will be higher."
            ).format(date=week["date"], so_far=so_far, days=summary["max_delay"], middle=middle, low=low, high=high)
        else:
            sentence = say(
                "The week to {date} has {so_far} reports so far, and is expected to reach about {middle} (90% interval "
                "{low} to {high})."
            ).format(date=week["date"], so_far=so_far, middle=middle, low=low, high=high)
        sentences.append(sentence)
    if beyond := summary.get("beyond_max_delay"):
        sentences.append(say("About {share:.0%} of the reports take longer, and are cut off.").format(share=beyond))
    if cut_off:
        return sentences
    low, middle, high = _ends(summary["to_come"])
    half, most = (next(row["days"] for row in summary["delay"] if row["q50"] >= share) for share in (0.5, 0.9))
    return [
        *sentences,
        say("As of {as_of}, about {middle} reports are still to come in all ({low} to {high}).").format(
            as_of=summary["as_of"], middle=middle, low=low, high=high
        ),
        say("Half of the reports are in {half}, and 90% {most}.").format(
            half=_within(half, say), most=_within(most, say)
        ),
    ]


def limits(result: Result, say: Say) -> list[str]:
    days = result.summary["max_delay"]
    return [
        (
            say(
                "Reports that take more than {days} days are not foreseen, nor is a holiday or a sudden change in "
                "reporting. Cases that are never reported are not counted."
            ).format(days=days)
            if days != 1
            else say(
                "Reports that take more than {days} day are not foreseen, nor is a holiday or a sudden change in "
                "reporting. Cases that are never reported are not counted."
            ).format(days=days)
        )
    ]


def sections(result: Result, say: Say) -> list[Section]:
    each = say("Each date's count so far, and what it is expected to come to.")
    blocks: list[Block] = [Chart(partial(nowcast.completed, result, say), each, main=True)]
    if result.summary["weeks"] and result.summary["weeks"] != result.summary["latest"]:
        sums = say("Totals of the seven days up to each date.")
        blocks.append(Chart(partial(nowcast.completed, result, say, sums=True), sums))
    names = {"date": say("date"), "so_far": say("so far"), "q50": say("median")}
    names |= {"q05": "5%", "q95": "95%"}
    table = pd.DataFrame(result.tables["latest"].tail(_ROWS)[list(names)]).rename(columns=names)
    caption = say("latest.csv has every date, and quantiles.csv the layout of the forecast hubs.")
    delay = say(
        "The share of a count that is in after each number of days, for the latest week, with its 90% interval."
    )
    return [
        Section(say("The nowcast"), [*blocks, Table(table, caption)]),
        Section(say("The delay"), [Chart(partial(nowcast.delay, result, say), delay, main=True)]),
        fit_checks.settings(result, say),
    ]


def _ends(row: Json, known: float = 0) -> list[str]:
    """To two digits of what is still to come, and never below what is `known`."""
    digits = 2 - len(str(round(row["q50"] - known)))
    return [number(max(round(row[end], min(digits, 0)), known)) for end in ("q05", "q50", "q95")]


def _within(days: int, say: Say) -> str:
    few = {0: say("on the day"), 1: say("within a day")}
    return few.get(days, say("within {days} days").format(days=days))

"""The page of a forecast."""

from functools import partial
from pathlib import PurePath

import pandas as pd

from epigrad.report import fit_checks
from epigrad.report.blocks import Block, Chart, Section, Table
from epigrad.report.figures import prediction
from epigrad.report.figures.language import Say, number
from epigrad.report.fit_verdict import misfits
from epigrad.report.opening import Verdict
from epigrad.report.subject import subject
from epigrad.results import Result


def title(result: Result, say: Say) -> str:
    return say("Forecast: ") + subject(result.summary["data"], say)


def verdict(result: Result, say: Say) -> Verdict:
    name = PurePath(result.summary.get("model", {}).get("name") or "trend").name
    source = say("It runs the fitted {name} model on").format(name=name)
    if name == "trend":
        source = say("It extends the recent trend")
    trust = say("{source}, and foresees no new variant, measure or change in testing.").format(source=source)
    return Verdict(_expected(result, say), say.sentences(_misfit(result, say), trust))


def findings(result: Result, say: Say) -> list[str]:
    if not result.converged:
        return [say("The sampler did not converge, so do not use this forecast.")]
    hub = [for_the_hub(result, say)] if "submission" in result.summary else []
    return [*filter(None, [_misfit(result, say)]), *_expected(result, say), *hub]


def _misfit(result: Result, say: Say) -> str:
    return misfits(result) * say(
        "The model does not describe the recent counts well, so its forecast is less sure than it looks."
    )


def _expected(result: Result, say: Say) -> list[str]:
    sentences = []
    weeks, what = result.summary["weeks"], prediction.counted(result, say)
    for week in weeks[:1] + weeks[1:][-1:]:
        low, middle, high = (_rounded(week[end]) for end in ("q05", "q50", "q95"))
        sentences.append(
            say("The week to {end} is forecast to have about {middle} {what} (90% interval {low} to {high}).").format(
                end=week["end"], middle=middle, what=what, low=low, high=high
            )
        )
    if not weeks:
        last = result.tables["days"].iloc[-1]
        low, middle, high = (_rounded(last[f"predicted_{end}"]) for end in ("q05", "q50", "q95"))
        sentences.append(
            say("{date:%Y-%m-%d} is forecast to have about {middle} {what} (90% interval {low} to {high}).").format(
                date=last["date"], middle=middle, what=what, low=low, high=high
            )
        )
    return sentences


def for_the_hub(result: Result, say: Say) -> str:
    """Which file to submit."""
    about = result.summary["submission"]
    return say("The hub's table is {file}, with {rows:,} rows.").format(file=about["file"], rows=about["rows"])


def limits(result: Result, say: Say) -> list[str]:
    return [
        say(
            "A new variant, a new measure or a change in testing is not foreseen. “epigrad backtest” shows how often "
            "such intervals held in the past."
        )
    ]


def sections(result: Result, say: Say) -> list[Section]:
    days = result.summary["horizon"]
    linear = say(
        "The latest counts that were fitted, and the next {days} days. A very wide band runs off the top."
    ).format(days=days)
    log = say("A log axis has room for the whole band.")
    blocks: list[Block] = [
        Chart(partial(prediction.fan, result, say), linear, main=True),
        Chart(partial(prediction.fan, result, say, log=True), log, main=True),
    ]
    if weeks := result.summary["weeks"]:
        rows = [(week["end"], *(round(week[end]) for end in ("q50", "q05", "q95"))) for week in weeks]
        table = pd.DataFrame(rows, columns=[say("week to"), say("median"), "5%", "95%"])
        caption = say("quantiles.csv has the layout of the forecast hubs.")
        blocks.append(Table(table, caption))
    return [
        Section(say("The forecast"), blocks),
        Section(say("Checks"), [fit_checks.checks(result, say)]),
        fit_checks.settings(result, say),
    ]


def _rounded(cases: float) -> str:
    """A forecast is never good to more than two digits."""
    return number(round(float(f"{cases:.2g}")))

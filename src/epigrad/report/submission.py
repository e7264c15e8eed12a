"""The page of several regions' forecasts for a hub."""

from functools import partial

import pandas as pd

from epigrad.report import fit_checks, forecast
from epigrad.report.blocks import Chart, Section, Table
from epigrad.report.figures import posterior
from epigrad.report.figures.language import Say
from epigrad.report.opening import Verdict
from epigrad.report.subject import place
from epigrad.results import Result

limits = forecast.limits


def title(result: Result, say: Say) -> str:
    count, round_id = len(result.summary["data"]["series"]), result.summary["submission"]["round_id"]
    return say("Forecasts of {count} regions for round {round_id}").format(count=count, round_id=round_id)


def verdict(result: Result, say: Say) -> Verdict:
    trust = say("The fits converged. They foresee no new variant, measure or change in testing.")
    return Verdict(findings(result, say), trust)


def findings(result: Result, say: Say) -> list[str]:
    if result.converged:
        return [forecast.for_the_hub(result, say)]
    return [say("The sampler did not converge in every region, so do not submit this table.")]


def sections(result: Result, say: Say) -> list[Section]:
    rows = [
        (place(week["region"], say), week["end"], *(round(week[end]) for end in ("q50", "q05", "q95")))
        for week in result.summary["weeks"]
    ]
    columns = [say("place"), say("week to"), say("median"), "5%", "95%"]
    weeks = Section(say("The forecast"), [*_last_week(result, say), Table(pd.DataFrame(rows, columns=columns))])
    return [weeks, fit_checks.settings(result, say)]


def _last_week(result: Result, say: Say) -> list[Chart]:
    weeks = result.summary["weeks"]
    if not weeks:
        return []
    end = max(week["end"] for week in weeks)
    last = {place(week["region"], say): week for week in weeks if week["end"] == end}
    heading = say("Forecast for the week to {end}").format(end=end)
    text = say("Each region's median and 90% interval.")
    return [Chart(partial(posterior.forest, heading, last, [], say), text, 0.9 + 0.24 * len(last))]

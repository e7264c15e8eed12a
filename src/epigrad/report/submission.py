"""The page of several regions' forecasts for a hub."""

import pandas as pd

from epigrad.figures.language import Say
from epigrad.report import fit_checks, forecast
from epigrad.report.blocks import Section, Table
from epigrad.report.subject import place
from epigrad.results import Result

limits = forecast.limits


def title(result: Result, say: Say) -> str:
    count, round_id = len(result.summary["data"]["series"]), result.summary["submission"]["round_id"]
    return say(f"Forecasts of {count} regions for round {round_id}", f"{count} 地域の予測（提出回 {round_id}）")


def findings(result: Result, say: Say) -> list[str]:
    if result.converged:
        return [forecast.for_the_hub(result, say)]
    return [
        say(
            "The sampler did not converge in every region, so do not submit this table.",
            "サンプラーが収束しなかった地域があるため、この表は提出しないでください。",
        )
    ]


def sections(result: Result, say: Say) -> list[Section]:
    rows = [
        (place(week["region"], say), week["end"], *(round(week[end]) for end in ("q50", "q05", "q95")))
        for week in result.summary["weeks"]
    ]
    columns = [say("place", "地域"), say("week to", "週の最終日"), say("median", "中央値"), "5%", "95%"]
    weeks = Section(say("The forecast", "予測"), [Table(pd.DataFrame(rows, columns=columns))])
    return [weeks, fit_checks.settings(result, say)]

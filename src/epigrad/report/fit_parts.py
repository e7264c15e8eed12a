"""The sections of a fit's page for the optional parts of its model, and for the causes of the turn."""

import math
from functools import partial

import pandas as pd

from epigrad.report.blocks import Block, Chart, Section, Table
from epigrad.report.figures import fit as course
from epigrad.report.figures.language import Say, number, percent
from epigrad.report.figures.quantities import causes, interval
from epigrad.report.figures.streams import streams
from epigrad.report.fit_verdict import doubt, estimate, is_recurrent, speaks_of_activity, split_of_turn
from epigrad.results import Json, Result


def turn(result: Result, say: Say) -> list[Block]:
    """The fall in R_t up to the peak, by cause."""
    aside = "cv2" in result.summary["parameters"] and not speaks_of_activity(result)
    growing = result.tables["daily"]["r_t_q50"].iloc[-1] > 1
    if (
        len(found := causes(result.summary, say)) < 2
        or aside
        or is_recurrent(result)
        or growing
        or not result.summary["data"]["population"]
    ):
        return []
    text = split_of_turn(result, say)
    if "cv2" in result.summary["parameters"] and doubt(result, "cv2", say):
        text = say.sentences(text, say("This split is as doubtful as cv2."))
    return [Chart(partial(course.turn, result, say), text, height=0.8 + 0.55 * len(found))]


def sections(result: Result, say: Say) -> list[Section]:
    return [
        Section(say("What the antibody surveys add"), _surveys(result, say)),
        Section(say("Measures, the calendar and vaccination"), _effects(result, say)),
    ]


def paths(result: Result, say: Say) -> list[Block]:
    """The course of each thing that varies."""
    charts: list[Block] = []
    for target, processes in result.summary["varying"].items():
        if f"{target}_q50" in result.tables["daily"] and any(each["kind"] != "white-noise" for each in processes):
            ways = say.listed(list(dict.fromkeys(_process(process, say) for process in processes)))
            text = say("It follows {ways}.").format(ways=ways)
            if target == "transmission":
                text = say.sentences(text, say("Immunity is not part of it."))
            charts.append(Chart(partial(course.path, result, target, say), text, height=2.4, main=True))
    return charts


def _process(process: Json, say: Say) -> str:
    every, dates = process.get("every"), say.listed(process.get("dates") or [""])
    return {
        "walk": say("a random walk with knots {every} days apart").format(every=every),
        "spline": say("a spline with knots {every} days apart").format(every=every),
        "changes": say("steps on {dates}").format(dates=dates),
        "cycle": say("a cycle of {process} days").format(process=process.get("period")),
        "term-time": say("the school terms"),
        "regression": say.listed(process.get("covariates") or [""]),
        "doses": say("the doses given"),
        "variant": say("the rise of each variant"),
        "known": say("a known path"),
    }.get(process["kind"], str(process["kind"]))


def _surveys(result: Result, say: Say) -> list[Block]:
    settings = next((about for about in streams(result).values() if about["kind"] == "survey"), None)
    if settings is None:
        return []
    table = result.tables[settings["table"]]
    adds = say(
        "Counts show how many infections were reported, and a survey how many there were. Together they give the share "
        "reported, which counts alone leave to the prior."
    )
    if "reporting" in result.summary["parameters"]:
        value = estimate(result, "reporting", say)
        adds = say.sentences(adds, say("Here it is {value}.").format(value=value))
    margin = percent(settings["margin"])
    assumes = say(
        "That rests on two assumptions. Cases outside the window, which a survey also counts, were reported at the "
        "same rate as those inside it. And the people surveyed stand for everyone, to within a margin of {margin} of "
        "the share found, although antibodies wane and a second infection counts once. A survey is taken to see "
        "infections up to 14 days before it."
    ).format(margin=margin)
    what = say("rise since the last") if settings["rise"] else say("surveyed")
    rows = [
        {
            say("survey"): pd.Timestamp(row["date"]),
            what: f"{percent(row['observed'], 3)} ± {percent(row['sd'])}",
            say("fitted (90%)"): interval("reporting", {end: row[f"expected_{end}"] for end in ("q05", "q95")}, say),
        }
        for row in table.to_dict("records")
    ]
    caption = say("± is one standard deviation, the margin included.")
    beside_counts = [adds, *_narrowing(result, say), assumes] if settings["scale"] else []
    return [*beside_counts, Table(pd.DataFrame(rows), caption)]


def _narrowing(result: Result, say: Say) -> list[Block]:
    before, after = result.summary.get("without_surveys") or {}, result.summary["parameters"]
    rows = [
        (
            name,
            interval(name, before[name], say),
            interval(name, after[name], say),
            percent(_width(after[name]) / _width(before[name])),
        )
        for name in ("reporting", "cv2", "herd_immunity_threshold", "damping", "r0")
        if name in before and name in after and _width(before[name])
    ]
    columns = [say("quantity"), say("counts alone"), say("with the surveys"), say("width left")]
    return [Table(pd.DataFrame(rows, columns=columns), say("90% intervals, from two fits."))] if rows else []


def _width(ends: dict[str, float]) -> float:
    return ends["q95"] - ends["q05"]


def _effects(result: Result, say: Say) -> list[Block]:
    parameters = result.summary["parameters"]
    labels, linear = {}, set()
    for target, processes in result.summary["varying"].items():
        prefix, what = ("", say("transmission")) if target == "transmission" else (f"{target}_", target)
        for process in processes:
            if (link := process["link"]) != "log":
                linear.add(prefix)
                what = say("the log odds of {target}").format(target=target) if link == "logit" else target
            for name in process.get("covariates", ()):
                labels[f"{prefix}effect_{name}"] = say("{what}, for each unit of {name}").format(what=what, name=name)
            for place, date in enumerate(process.get("dates", ())):
                labels[f"{prefix}change[{place}]"] = say("{what}, from {date}").format(what=what, date=date)
    of_measures = bool(labels)
    labels["holiday"] = say("reports on a holiday")
    labels["after_holiday"] = say("reports on the day after one")
    rows = []
    for name in (name for name in labels if name in parameters):
        ends = [parameters[name][end] for end in ("q05", "q50", "q95")]
        low, middle, high = (
            number(end) if name.startswith(tuple(linear)) else percent(math.expm1(min(end, 50))) for end in ends
        )
        rows.append((labels[name], middle, low + say(" to ") + high, doubt(result, name, say)))
    blocks: list[Block] = []
    if rows:
        columns = [say("effect on"), say("change"), say("90% interval"), say("caution")]
        caption = say(
            "A measure is 1 while in force. An effect or a step takes in whatever else changed with it, so it is an "
            "association and not proof of a cause."
        )
        blocks.append(Table(pd.DataFrame(rows, columns=columns), caption * of_measures))
    if "delta" in parameters:
        value = estimate(result, "delta", say)
        blocks.append(
            say("Against the unvaccinated, a vaccinated person's risk of infection (delta) is {value}.").format(
                value=value
            )
        )
    return blocks

"""Each of a fit's streams against its band."""

from functools import partial

import pandas as pd

from epigrad.report.blocks import Block, Chart
from epigrad.report.figures import fit as course
from epigrad.report.figures import strata
from epigrad.report.figures.glossary import named
from epigrad.report.figures.language import Say, number
from epigrad.report.figures.streams import has_cases, streams
from epigrad.report.fit_verdict import estimate
from epigrad.results import Json, Result

#: More classes than this are drawn as small multiples.
_MOST_CHARTS = 6


def charts(result: Result, say: Say) -> list[Block]:
    """One chart for each stream, or for each of its classes. A stream that is alone is drawn on a log axis too."""
    found: list[Block] = []
    for name, about in streams(result).items():
        if about["kind"] == "survey":
            text = say("The intervals of each pair should overlap.")
            found.append(Chart(partial(course.surveyed, result, name, say), text, main=True))
            continue
        if len(about.get("classes") or ()) > _MOST_CHARTS:
            found += _small_multiples(result, name, say)
            continue
        for place, label in enumerate(about.get("classes") or [None]):
            text = _described(result, name, label, say, brief=place > 0)
            found.append(Chart(partial(course.counts, result, say, stream=name, label=label), text, main=True))
    if "counts" in result.tables and "class" not in result.tables["counts"]:
        on_log_axis = partial(course.counts, result, say, log=True)
        found.insert(1, Chart(on_log_axis, _on_log_axis(result, say), main=len(found) == 1))
    return found


def _small_multiples(result: Result, name: str, say: Say) -> list[Block]:
    labels, dates = streams(result)[name]["classes"], course.counts_table(result, name, None)["date"]
    text = say(
        "Each runs from {first:%Y-%m-%d} to {last:%Y-%m-%d}, on a scale of its own. The grey number is its highest "
        "count."
    ).format(first=pd.Timestamp(dates.min()), last=pd.Timestamp(dates.max()))
    each = strata.COLUMNS * strata.ROWS
    parts = [labels[first : first + each] for first in range(0, len(labels), each)]
    text = say.sentences(text, say("About nine points in ten should lie in the band."))
    return [Chart(partial(strata.small_multiples, result, name, part, say), text, 4.0, main=True) for part in parts]


def _described(result: Result, name: str, label: str | None, say: Say, brief: bool) -> str:
    about, table = streams(result)[name], course.counts_table(result, name, label)
    total, most = (number(value) for value in (table["observed"].sum(), table["observed"].max()))
    size = say("{total} in all.").format(total=total)
    if about["table"] == "counts" and has_cases(result):
        size = say("{total} cases in all.").format(total=total)
    if about["kind"] == "stock":
        size = say("At most {most} at one time.").format(most=most)
    if "level" in about:
        size = say("Its highest level is {most}.").format(most=most)
    if brief:
        return size
    missing = int(table["observed"].isna().sum()) * (about["kind"] != "stock")
    sentences = [
        size,
        say("About nine points in ten should lie in the band."),
        say("Missing counts ({missing}) are left out.").format(missing=missing) * bool(missing),
        *_lags(result, name, about, say),
        _scale(result, name, about, say),
    ]
    if "homogeneous" in table and result.summary["method"] != "prior":
        peak = number(round(table["homogeneous"].max()))
        sentences.append(
            say("The dashed wave has the same start but equally active people, and reaches {peak}.").format(peak=peak)
        )
    if any(entry["code"] == "misfit" and entry.get("stream") == name for entry in result.warnings):
        sentences.append(say("The model misses a pattern in these."))
    return say.sentences(*sentences)


def _lags(result: Result, name: str, about: Json, say: Say) -> list[str]:
    sentences = []
    for kind in ("delay", "stay"):
        if not (lag := about[kind]):
            continue
        mean, spread = number(lag["mean"]), number(lag["sd"])
        if fitted := lag.get("fitted"):
            each = say.listed([f"{own} {estimate(result, own, say)}" for own in fitted])
            what = say("delay") if kind == "delay" else say("stay")
            sentences.append(say("The {what} is fitted, in days: {each}.").format(what=what, each=each))
        elif kind == "stay":
            sentences.append(
                say("Each is taken to stay {mean} days, give or take {spread}.").format(mean=mean, spread=spread)
            )
        elif about["scale"] == "fatality":
            sentences.append(
                say("Deaths are taken to follow infection by {mean} days, give or take {spread}.").format(
                    mean=mean, spread=spread
                )
            )
        else:
            cause = about["signal"]
            sentences.append(
                say("Reports trail infections by {mean} days on average.").format(mean=mean)
                if cause == "infections"
                else say("Reports trail {cause} by {mean} days on average.").format(cause=cause, mean=mean)
            )
    return sentences


def _scale(result: Result, name: str, about: Json, say: Say) -> str:
    scale = about["scale"]
    if name == "cases" or scale not in result.summary["parameters"]:
        return ""
    value = estimate(result, scale, say)
    if "level" in about:
        return say("The level for each person in {signal}, {scale}, is {value}.").format(
            signal=named(about["signal"], say), scale=scale, value=value
        )
    if scale == "fatality":
        return say("The share of infections that end in one is {value}.").format(value=value)
    return say("The share of {signal} that these count, {scale}, is {value}.").format(
        signal=named(about["signal"], say), scale=scale, value=value
    )


def _on_log_axis(result: Result, say: Say) -> str:
    text = say("On a log axis, steady growth or decline is a straight line.")
    zeros = say("Counts of zero lie on the lower edge.")
    return say.sentences(text, zeros * bool((result.tables["counts"]["observed"] == 0).any()))

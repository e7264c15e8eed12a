"""The page of a fit."""

import re
from functools import partial

import pandas as pd

from epigrad.report import fit_checks, fit_parts, fit_streams
from epigrad.report.blocks import Block, Card, Chart, Section, Table
from epigrad.report.figures import fit as course
from epigrad.report.figures import posterior
from epigrad.report.figures.language import Say, number, percent
from epigrad.report.figures.quantities import interval, labelled, meaning, written
from epigrad.report.fit_opening import verdict
from epigrad.report.fit_verdict import (
    doubt,
    findings,
    first_day_only,
    limits,
    speaks_of_activity,
    starts_at_r0,
)
from epigrad.report.subject import subject
from epigrad.results import Result

__all__ = ["findings", "limits", "sections", "title", "verdict"]

_HEADLINE = ("r0", "damping", "cv2", "reporting", "herd_immunity_threshold")
# Names that end so are in the table, but would only crowd the cards and figures.
_MINOR = (
    "first_count",
    "dispersion",
    "cv2_over_reporting",
    "homogeneous_threshold",
    "final_size",
    "earlier_growth",
    "holiday",
    "stray",
)
_MOST_MARGINALS = 8


def title(result: Result, say: Say) -> str:
    return subject(result.summary["data"], say)


def sections(result: Result, say: Say) -> list[Section]:
    every = [
        Section(say("The estimates"), _estimates(result, say)),
        Section(say("The counts and the fit"), fit_streams.charts(result, say)),
        Section(say("How transmission changed"), [*_transmission(result, say), *fit_parts.turn(result, say)]),
        Section(say("What varies in time"), fit_parts.paths(result, say)),
        Section(say("What the data add to the priors"), _learning(result, say)),
        Section(say("Herd immunity"), _threshold(result, say)),
        *fit_parts.sections(result, say),
        *fit_checks.sections(result, say),
    ]
    return [section for section in every if section.blocks]


def brief_sections(result: Result, say: Say) -> list[Section]:
    """For each of a batch's hundreds of fits: the numbers, and two figures."""
    rest = say("This is a brief page. “epigrad report” on this folder draws all of it.")
    return [
        Section(say("The estimates"), _estimates(result, say)),
        Section(say("The counts and the fit"), [*fit_streams.charts(result, say)[:1], _transmission(result, say)[0]]),
        Section(say("Checks"), [fit_checks.checks(result, say), rest]),
    ]


def _main_quantities(result: Result) -> list[str]:
    minor = _MINOR if speaks_of_activity(result) else (*_MINOR, "cv2", "damping")
    names = [
        name for name in result.summary["parameters"] if not name.endswith(minor) and posterior.varies(result, name)
    ]
    first = (*_HEADLINE, "protection_30", "protection_180")
    return sorted(names, key=lambda name: first.index(name) if name in first else len(first))


def _label(result: Result, name: str, say: Say) -> str:
    return name if name == "r0" and not starts_at_r0(result) else labelled(name, say)


def _estimates(result: Result, say: Say) -> list[Block]:
    parameters, truth = result.summary["parameters"], result.summary.get("truth") or {}
    cards = []
    for name in [*_main_quantities(result)[: len(_HEADLINE)], *{"r_t"} & parameters.keys()]:
        detail = "90%: " + interval(name, parameters[name], say) + first_day_only(result, name, say)
        if name in truth:
            detail += say("; true value ") + written(name, truth[name])
        value = written(name, parameters[name]["q50"])
        cards.append(Card(_label(result, name, say), value, detail, doubt(result, name, say)))
    rows = [
        {
            say("quantity"): name,
            say("meaning"): meaning(name, say),
            say("median"): estimate["q50"],
            "5%": estimate["q05"],
            "95%": estimate["q95"],
            **({say("true value"): truth.get(name, float("nan"))} if truth else {}),
            say("caution"): doubt(result, name, say),
            "R-hat": number(estimate["r_hat"], 4),
            "ESS": estimate["ess_bulk"] and round(estimate["ess_bulk"]),
            say("prior"): re.sub(r"(\.\d{3})\d+", r"\1", result.summary["priors"].get(name.partition("[")[0], "")),
        }
        for name, estimate in parameters.items()
    ]
    return [*cards, Table(pd.DataFrame(rows), say("All quantities"), folded=True)]


def _transmission(result: Result, say: Say) -> list[Block]:
    daily = result.tables["daily"]
    first, last = number(daily["r_t_q50"].iloc[0]), number(daily["r_t_q50"].iloc[-1])
    r_t = say(
        "Infections caused by each one: {first} on the first day and {last} on the last. Below 1 a wave recedes."
    ).format(first=first, last=last)
    charts: list[Block] = [Chart(partial(course.reproduction, result, say), r_t, main=True)]
    if speaks_of_activity(result) and "factor_x_q50" in daily and (daily["factor_x_q50"] - 1).abs().max() > 1e-3:
        end = percent(daily["factor_x_q50"].iloc[-1])
        factor = say(
            "New infections for each pair of a susceptible and an infectious person end at {end} of their first value. "
            "The simple SIR model keeps this constant."
        ).format(end=end)
        if doubt(result, "cv2", say):
            factor = say.sentences(factor, say("It is as doubtful as cv2."))
        charts.append(Chart(partial(course.factor_x, result, say), factor))
    return charts


def _learning(result: Result, say: Say) -> list[Block]:
    if result.summary["method"] == "prior":
        return []
    names = [name for name in _main_quantities(result) if name != "herd_immunity_threshold"][:_MOST_MARGINALS]
    charts = [
        Chart(
            partial(posterior.marginal, result, name, _label(result, name, say), say),
            _moved(result, name, say),
            1.6,
        )
        for name in names
    ]
    return [*charts, *fit_checks.priors(result, say)]


def _moved(result: Result, name: str, say: Say) -> str:
    after = interval(name, result.summary["parameters"][name], say)
    text = say("90% interval {after}").format(after=after)
    before = pd.Series(posterior.draws(result, name, "prior"))
    if len(before):
        ends = interval(name, {"q05": before.quantile(0.05), "q95": before.quantile(0.95)}, say)
        text += say(", from {ends} before the data").format(ends=ends)
    return say.sentences(text + say("."), _caution(result, name, say))


def _caution(result: Result, name: str, say: Say) -> str:
    reason = doubt(result, name, say)
    return reason and say("Caution: {reason}.").format(reason=reason)


def _threshold(result: Result, say: Say) -> list[Block]:
    parameters, name = result.summary["parameters"], "herd_immunity_threshold"
    charts: list[Block] = []
    if not speaks_of_activity(result):
        return charts
    if all(len(posterior.draws(result, each)) for each in (name, "homogeneous_threshold")):
        fitted = interval(name, parameters[name], say)
        alike = interval("homogeneous_threshold", parameters["homogeneous_threshold"], say)
        text = say(
            "The share that must be infected, from the window's start, for R_t to fall to 1: {fitted} in this model, "
            "and {alike} if all were equally active (90% intervals)."
        ).format(fitted=fitted, alike=alike)
        charts.append(
            Chart(partial(posterior.thresholds, result, say), say.sentences(text, _caution(result, name, say)))
        )
    if posterior.has_ridge(result) and "damping" in parameters:
        text = say(
            "Each point is one draw. Pairs on the dotted curve give nearly the same counts, so only the priors or a "
            "survey can say where on it the truth lies."
        )
        charts.append(Chart(partial(posterior.ridge, result, say), text, main=True))
    return charts

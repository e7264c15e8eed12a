"""The weeks that a trend is fitted to, and what a user should know about how much they can tell."""

from dataclasses import replace

import numpy as np

from epigrad.data import Counts, reporting_artefacts
from epigrad.errors import InputError, option
from epigrad.generative.trend.weeks import RightTruncation, WeeklyCounts
from epigrad.messages import Message
from epigrad.results import Json, warning

_LEAST_WEEKS, _FEW_WEEKS = 2, 6
_YEAR, _LEAST_YEARS, _FEW_YEARS = 52, 2, 4
#: Two weeks without a count make a forecast much wider.
_STALE = 2


def in_weeks(published: Counts, late: RightTruncation | None) -> tuple[Counts, WeeklyCounts]:
    """The counts corrected for reporting habits, and their weekly totals.

    If reports are known to come `late`, low counts on the last days are kept and not warned of.
    """
    days = (published.series.index[-1] - published.starts[0]).days + 1
    if days >= 7 * _LEAST_WEEKS:
        meant = reporting_artefacts.as_meant([published], keep_last=late is not None)[0]
        if late is not None:
            meant = replace(meant, findings=tuple(each for each in meant.findings if each.code != "incomplete"))
        weeks = WeeklyCounts.of(published, meant, late)
        if np.isfinite(weeks.totals).sum() >= _LEAST_WEEKS:
            return meant, weeks
    raise InputError(
        f"The counts from {published.starts[0].date()} to {published.series.index[-1].date()} are too short to "
        f"forecast from: that takes the counts of at least {_LEAST_WEEKS} weeks."
    )


def history_warnings(weeks: WeeklyCounts, seasonal: bool) -> list[Json]:
    """Warnings that the history is short or stale. A seasonal forecast from too few years is refused."""
    known = np.flatnonzero(np.isfinite(weeks.totals))
    found = []
    if seasonal and len(known) < _LEAST_YEARS * _YEAR:
        raise InputError(
            f"{option('seasonal')} needs at least {_LEAST_YEARS} years of counts, and these cover {len(known)} weeks. "
            "Give more years, or leave it out."
        )
    if seasonal and len(known) < _FEW_YEARS * _YEAR:
        years = len(known) / _YEAR
        message = Message(
            "The yearly cycle is fitted to only {years:.1f} years, so one odd season can bend it. Give at least "
            "{few_years} years of counts if you have them."
        ).format(years=years, few_years=_FEW_YEARS)
        found.append(warning("few_seasons", message))
    if len(known) < _FEW_WEEKS:
        message = Message(
            "Only {n_known} weeks have a count, so the forecast's width comes mostly from its priors, which were set "
            "on COVID-19 cases in Europe. Give earlier counts if you have them."
        ).format(n_known=len(known))
        found.append(warning("few_weeks", message))
    if (missing := len(weeks.ends) - 1 - known[-1]) >= _STALE:
        since = weeks.ends[known[-1]].date()
        message = Message(
            "The last {missing} weeks have no usable count, so the forecast runs on from {since}. Give newer counts if "
            "you have them."
        ).format(missing=missing, since=since)
        found.append(warning("stale_counts", message))
    return found

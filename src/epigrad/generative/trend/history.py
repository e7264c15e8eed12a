"""The weeks that a trend is fitted to, and what a user should know about how much they can tell."""

from dataclasses import replace

import numpy as np

from epigrad.bilingual import Wording
from epigrad.data import Counts, reporting_artefacts
from epigrad.errors import InputError, option
from epigrad.generative.trend.weeks import RightTruncation, WeeklyCounts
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
        message = Wording(
            f"The yearly cycle is fitted to only {years:.1f} years, so one odd season can bend it. Give at least "
            f"{_FEW_YEARS} years of counts if you have them.",
            f"年周期を {years:.1f} 年分の報告数だけから推定しているため、"
            "例外的なシーズンが1つあるだけで形が変わります。"
            f"可能なら {_FEW_YEARS} 年分以上の報告数を指定してください。",
        )
        found.append(warning("few_seasons", message))
    if len(known) < _FEW_WEEKS:
        message = Wording(
            f"Only {len(known)} weeks have a count, so the forecast's width comes mostly from its priors, which were "
            "set on COVID-19 cases in Europe. Give earlier counts if you have them.",
            f"報告数のある週が {len(known)} 週しかないため、予測の幅は主に、欧州の COVID-19 の報告数をもとに定めた"
            "事前分布で決まっています。より前の報告数があれば指定してください。",
        )
        found.append(warning("few_weeks", message))
    if (missing := len(weeks.ends) - 1 - known[-1]) >= _STALE:
        since = weeks.ends[known[-1]].date()
        message = Wording(
            f"The last {missing} weeks have no usable count, so the forecast runs on from {since}. Give newer counts "
            "if you have them.",
            f"直近 {missing} 週には使える報告数がないため、予測は {since} までの報告数に基づいています。"
            "より新しい報告数があれば指定してください。",
        )
        found.append(warning("stale_counts", message))
    return found

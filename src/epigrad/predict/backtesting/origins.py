"""The dates from which a backtest forecasts, and what was known on each."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from epigrad.data import Counts, Survey
from epigrad.data.counts import DAY, Day, as_day
from epigrad.data.vintages import Vintages
from epigrad.data.vintages_window import events_between
from epigrad.errors import InputError, option, unknown_name
from epigrad.generative import series
from epigrad.generative.keywords import Keywords
from epigrad.generative.processes import Regression
from epigrad.generative.surveys import SurveyStream
from epigrad.generative.timeline import is_measure
from epigrad.generative.varying import listed
from epigrad.predict.given import Cases, latest

WEEK = 7 * DAY
#: Days of counts before the first forecast.
RUN_IN = 28
#: The share of a count that must have been reported before a forecast is scored against it.
_SETTLED = 0.95
Dates: TypeAlias = Sequence[Day] | pd.DatetimeIndex


@dataclass(frozen=True, eq=False)
class Location:
    """One region's cases."""

    cases: Cases
    name: str

    @cached_property
    def total(self) -> Counts:
        """The latest counts, summed over classes. Days that were reported in one lump form one period."""
        return series.total(series.as_meant(latest(self.cases)), complete=True)

    @cached_property
    def settled(self) -> pd.Timestamp:
        """The last date whose count is complete enough to score against, judged by the delays of the older dates."""
        cases = self.cases
        if not isinstance(cases, Vintages):
            return self.total.series.index[-1]
        ages = (cases.dates.to_numpy()[:, None] - cases.events.to_numpy()) // np.timedelta64(1, "D")
        final, middle = np.broadcast_to(cases.values[-1], ages.shape), cases.dates[len(cases.dates) // 2]
        older = np.isfinite(cases.values + final) & (ages >= 0) & (cases.events <= middle)
        then, now = (np.bincount(ages[older], each[older]) for each in (cases.values, final))
        enough = np.flatnonzero((now > 0) & (then >= _SETTLED * now))
        return cases.dates[-1] - int(enough[0] if len(enough) else 0) * DAY


@dataclass(frozen=True)
class ForecastOrigin:
    """One forecast. It is made on `day`, and its first week is the seven days after `reference`."""

    place: Location
    day: pd.Timestamp
    reference: pd.Timestamp

    def known(self) -> Cases:
        """The counts that had been published by the day, of the dates up to the reference."""
        if isinstance(self.place.cases, Vintages):
            return events_between(self.place.cases.until(self.day), None, self.reference)

        def cut(counts: Counts) -> Counts:
            if counts.series.index[0] > self.reference:
                raise InputError(f"The counts begin after {self.reference.date()}.")
            last = min(self.reference, counts.series.index[-1])
            return replace(counts.between(None, last), whole=counts.whole[:last])

        return series.cut(self.place.cases, cut)


def week_before(day: pd.Timestamp, weekday: int) -> pd.Timestamp:
    """The end of the last week that was over when a day began."""
    return day - ((day.weekday() - weekday - 1) % 7 + 1) * DAY


@dataclass(frozen=True)
class OriginSchedule:
    """Which dates to forecast from. `weekday` is the day on which the targets' weeks end, if anything says so."""

    every: int | None
    first: Day | None
    given: Dates | Mapping[str, Dates] | None
    weekday: int | None

    def __post_init__(self) -> None:
        if not (self.every is None or (isinstance(self.every, int | np.integer) and self.every >= 1)):
            raise InputError(f"{option('every')} must be a whole number of days, at least 1, not {self.every!r}.")
        if self.given is not None and self.every is not None:
            raise InputError(f"{option('origins')} and {option('every')} both choose the dates. Keep one.")

    def origins(
        self, places: list[Location], others: pd.DataFrame | None, truth: pd.DataFrame | None
    ) -> list[ForecastOrigin]:
        """The forecasts of every place: on the dates given, or else on those of the others', or else at even steps."""
        for name in self.given if isinstance(self.given, Mapping) else ():
            if name not in [place.name for place in places]:
                raise unknown_name(f"region in {option('origins')}", name, [place.name for place in places])
        first = pd.Timestamp.min if self.first is None else as_day(self.first, option("first_origin"))
        found: list[ForecastOrigin] = []
        for place in places:
            self._check_weeks(place)
            if self.given is not None:
                days = self.given.get(place.name, ()) if isinstance(self.given, Mapping) else self.given
                days = [days] if isinstance(days, Day) else days
                own = [self._on(place, day) for day in sorted({as_day(day, "An origin") for day in days})]
                own = [_no_later(origin, others) for origin in own if origin.day >= first]
            else:
                ends = () if truth is None else truth.loc[truth["region"] == place.name, "target_end_date"]
                own = self._chosen(
                    place, first, others, max(ends, default=min(place.settled, place.total.series.index[-1]))
                )
            found += {origin.reference: origin for origin in own}.values()
        return found

    def _chosen(
        self, place: Location, first: pd.Timestamp, others: pd.DataFrame | None, end: pd.Timestamp
    ) -> list[ForecastOrigin]:
        cases, counts = place.cases, place.total
        begins, step = counts.starts[0] + (RUN_IN - 1) * DAY, self.every or 1
        if others is not None:
            theirs = others[others["region"] == place.name].groupby("reference_date")["forecast_date"]
            days = theirs.agg(lambda dates: dates.mode().min())
            found = [
                ForecastOrigin(place, day, week) if isinstance(cases, Vintages) else ForecastOrigin(place, week, week)
                for week, day in days.items()
                if day >= first and (not isinstance(cases, Vintages) or day >= cases.dates[0])
            ]
        elif isinstance(cases, Vintages):
            found, step = [], self.every or 7
            for day in cases.dates[(cases.dates >= first) & np.isfinite(cases.values).any(axis=1)]:
                found.append(self._on(place, day))
        else:
            grid = pd.date_range(max(begins, first), end - WEEK, freq=f"{self.every or 14}D")
            if self.weekday is None:
                ends = counts.series.index
                days = ends[ends.searchsorted(grid)]
            else:
                days = [week_before(day + WEEK, self.weekday) for day in grid]
            found, step = [ForecastOrigin(place, day, day) for day in days], 1
        kept: list[ForecastOrigin] = []
        for origin in found:
            inside = begins <= origin.reference <= min(end - WEEK, counts.series.index[-1])
            if inside and (not kept or origin.day >= kept[-1].day + step * DAY):
                kept.append(origin)
        return kept

    def _on(self, place: Location, day: pd.Timestamp) -> ForecastOrigin:
        cases = place.cases
        if not isinstance(cases, Vintages):
            ends = place.total.series.index
            if self.weekday is not None:
                return ForecastOrigin(place, day, week_before(day + DAY, self.weekday))
            return ForecastOrigin(place, day, ends[ends <= day][-1] if ends[0] <= day <= ends[-1] else day)
        if self.weekday is not None:
            return ForecastOrigin(place, day, week_before(day, self.weekday))
        return ForecastOrigin(place, day, day if day < cases.dates[0] else cases.until(day).events[-1])

    def _check_weeks(self, place: Location) -> None:
        counts = series.total(latest(place.cases))
        ends = counts.series.index
        if self.weekday is not None and counts.interval_days == 7 and self.weekday not in ends.day_of_week:
            raise InputError(
                f"The counts' weeks end on {ends[-1]:%A}, the targets' on {week_before(ends[-1], self.weekday):%A}. "
                f"If the counts are dated by their weeks' first days, read them with {option('dated', 'first')}."
            )


def _no_later(origin: ForecastOrigin, others: pd.DataFrame | None) -> ForecastOrigin:
    """The origin without any week that the horizons of that day's other forecasts show them to have lacked."""
    if others is None or "horizon" not in others:
        return origin
    same = (others["region"] == origin.place.name) & (others["forecast_date"] == origin.day) & others["horizon"].notna()
    return replace(origin, reference=min([origin.reference, *others["reference_date"][same]]))


def known_on(keywords: Keywords, day: pd.Timestamp) -> Keywords:
    """The keywords without the surveys and measures that came after `day`. Other data are cut to the window anyway."""

    def held(covariates: Mapping[str, pd.Series]) -> dict[str, pd.Series]:
        return {
            name: each.sort_index().pipe(lambda s: s.where(s.index <= day).ffill()) if is_measure(each) else each
            for name, each in covariates.items()
        }

    def ended(surveys: Sequence[Survey], rise: bool) -> list[Survey]:
        found = [survey for survey in surveys if pd.Timestamp(survey.last) <= day]
        return found if len(found) > rise else []

    streams = dict(keywords.streams)
    for name, stream in keywords.streams.items():
        if isinstance(stream, SurveyStream):
            del streams[name]
            if surveys := ended(stream.surveys, stream.rise):
                streams[name] = replace(stream, surveys=surveys)
    varying = {
        target: [
            Regression(held(each.covariates)) if type(each) is Regression else each for each in listed(target, own)
        ]
        for target, own in keywords.varying.items()
    }
    surveys = ended(keywords.surveys, keywords.survey_rise)
    return replace(keywords, surveys=surveys, streams=streams, varying=varying, covariates=held(keywords.covariates))


def weekly_totals(counts: Counts, ends: Sequence[pd.Timestamp] | np.ndarray) -> np.ndarray:
    """The counts dated in the seven days up to each of `ends`; NaN unless they are the counts of seven days.

    So a weekend that is reported on Monday belongs to Monday's week, as it does in the hubs.
    """
    days, values = pd.DatetimeIndex(ends), counts.series.to_numpy(float)
    covered = np.concatenate([[0], np.cumsum((counts.series.index - counts.starts).days + 1)])
    spans = zip(*(counts.series.index.searchsorted(each, "right") for each in (days - WEEK, days)), strict=True)
    return np.array([values[a:b].sum() if covered[b] - covered[a] == 7 else np.nan for a, b in spans])

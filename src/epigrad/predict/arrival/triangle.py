"""From vintages to the cells of a reporting triangle: what each publication added to each date, or has yet to add."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from epigrad.data.counts import as_day
from epigrad.data.vintages import Vintages
from epigrad.errors import InputError, option

LONGEST = 84
#: The days of complete counts that are fitted, by the days between publications.
_HISTORY = {1: 56, 7: 112}
#: Counts that grow by less than this share are complete when first published.
_LEAST_GROWTH = 0.02
#: The longest delay is that after which less than this share is still to come.
_TAIL = 0.001
#: A day is closed if it brings less than this share of a usual day's reports, of which there must be enough to tell.
_CLOSED, _ENOUGH = 0.05, 20
#: Below this share of a usual day's reports a day is quiet, and below this share of its weekday's it is a holiday.
_QUIET = 0.3
#: This many days with no report at all are a break.
_BREAK = 4
#: Withdrawals matter above this share of the late additions.
WITHDRAWN = 0.1
#: How many of the older dates show what is withdrawn, and how many scenarios are drawn from them.
_LENDERS, _SCENARIOS = 28, 200


class NoDelay(InputError):
    """The vintages show no delay that could be estimated. The message says why."""


@dataclass(frozen=True)
class Triangle:
    """A reporting triangle, as a list of cells.

    Cell i is what the publication `report[i]` adds to the count of the date `event[i]`; it is NaN if unknown or still
    to come. `reports` are the days of publication, past and future. `turn[i]` counts the publications since that date's
    first, so a day without a publication postpones reports and loses none. `so_far` is each date's count as of `today`.
    """

    events: pd.DatetimeIndex
    reports: pd.DatetimeIndex
    event: np.ndarray
    report: np.ndarray
    turn: np.ndarray
    counts: np.ndarray
    so_far: np.ndarray
    #: Whether each of the `reports` brings few cases; and the days with few or none although their weekday usually has
    #: many.
    quiet: np.ndarray
    holidays: pd.DatetimeIndex
    today: pd.Timestamp
    max_delay: int
    #: The share of reports in the last tenth of the observed delays, if longer delays may exist; otherwise 0.
    cut_off: float
    #: The share of reports that were seen to take longer than `max_delay`.
    beyond: float
    #: Downward corrections, as a share of the late additions.
    withdrawn: float
    #: Scenarios, one to a row, of the share of each date's count so far that will not be withdrawn.
    lasting: np.ndarray

    @property
    def days(self) -> np.ndarray:
        """Each cell's delay."""
        return (self.reports[self.report] - self.events[self.event]).days.to_numpy()

    @property
    def ahead(self) -> np.ndarray:
        """Whether each cell is yet to be published."""
        return np.asarray(self.reports > self.today)[self.report]


def triangle_of(vintages: Vintages, max_delay: int | None = None) -> Triangle:
    """The latest part of the vintages. Raises `NoDelay` unless their counts grow after they are first published."""
    if not (max_delay is None or (isinstance(max_delay, int | np.integer) and 1 <= max_delay <= LONGEST)):
        raise InputError(
            f"{option('max_delay')} must be a whole number of days from 1 to {LONGEST}, not {max_delay!r}."
        )
    if vintages.stray is not None:
        raise vintages.stray.refusal()
    step, dates, events, levels = _on_a_grid(vintages)
    lags = (dates.to_numpy()[:, None] - events.to_numpy()) // np.timedelta64(1, "D")
    given, rises = np.isfinite(levels), np.diff(levels, axis=0, prepend=np.nan)
    _check_growth(levels, rises, lags, step, vintages.layout == "snapshots")
    withdrawn = -np.nansum(np.minimum(rises, 0)) / np.nansum(np.maximum(rises, 0))
    # A correction downwards is taken from the latest reports before it.
    gross, levels = levels, np.where(given, np.fmin.accumulate(levels[::-1])[::-1], np.nan)
    so_far, lasting = gross[-1], np.ones((1, len(events)))
    if withdrawn > WITHDRAWN and _is_routine(rises, step):
        lasting = _lasting_shares(gross, levels, lags)
        levels = np.minimum(levels, (so_far * lasting.mean(axis=0)).round())
    to_come, seen = _still_to_come(levels, lags, step)
    longest = min(max_delay or max(int(np.argmax(to_come < _TAIL)), 1), seen)
    cut_off = float(to_come[max(seen - max(seen // 10, step), 0)]) if longest == seen else 0.0

    recent = (lags[-1] <= longest + _HISTORY[step]) & given[-1]
    events, levels, lags, given = events[recent], levels[:, recent], lags[:, recent], given[:, recent]
    soonest = int(lags[given].min())
    levels = np.where(_in_a_break(levels, step)[:, None], np.nan, levels)
    activity, holiday = _activity(levels, dates, step, longest)
    reports = pd.DatetimeIndex(activity.index[activity >= _CLOSED]).difference(dates[holiday])
    reports = reports[(reports - events[0]).days >= soonest]
    delays = (reports.to_numpy()[:, None] - events.to_numpy()) // np.timedelta64(1, "D")
    turns = np.cumsum(delays >= soonest, axis=0) - 1
    known = pd.DataFrame(levels, dates).reindex(reports).to_numpy()
    # The first publication of all holds every earlier report of the dates before it.
    first = (turns == 0) & np.asarray((dates[0] - events).days < soonest + step)
    added = np.where(first, known, np.diff(known, axis=0, prepend=np.nan))
    report, event = np.nonzero((turns == 0) | ((turns > 0) & (delays <= longest)))
    skipped = events.isin([as_day(day, option("skip")) for day in vintages.hints.skipped()])
    counts = np.where(skipped, np.nan, added)[report, event]
    if not np.nansum(counts) > 0:
        raise NoDelay(f"No case was reported with a delay of up to {longest} days since {events[0].date()}.")
    cells = event, report, turns[report, event], counts
    calendar = activity[reports].to_numpy() < _QUIET, dates[holiday], dates[-1]
    shares = cut_off, float(to_come[longest]), float(withdrawn)
    return Triangle(events, reports, *cells, so_far[recent], *calendar, longest, *shares, lasting[:, recent])


def _on_a_grid(vintages: Vintages) -> tuple[int, pd.DatetimeIndex, pd.DatetimeIndex, np.ndarray]:
    """The days between publications, and the new counts as they stood on each of the latest days or weeks."""
    published, events = vintages.dates, vintages.events
    if vintages.hints.counts == "stock":
        raise NoDelay("A stock has no late reports to add up. Give new counts.")
    if len(published) < 3 or len(events) < 3:
        raise NoDelay(
            "A delay shows only in the counts of three dates or more, published three times or more. By "
            f"{published[-1].date()} there were {len(events)} and {len(published)}."
        )
    gap, period = (float(np.median((days[1:] - days[:-1]).days[-15:])) for days in (published, events))
    if max(gap, period) > 8:
        raise NoDelay(
            f"A delay needs daily or weekly counts, published at least weekly. These are {period:.0f} days apart, and "
            f"are published every {gap:.0f} days."
        )
    step = 1 if gap < 5 else 7
    span = min(LONGEST + _HISTORY[step], (published[-1] - published[0]).days + step // 2)
    dates = pd.date_range(end=published[-1], periods=span // step + 1, freq=f"{step}D")
    levels = vintages.values[published.searchsorted(dates + pd.Timedelta(days=step // 2), side="right") - 1]
    if vintages.hints.counts == "cumulative":
        levels = np.diff(levels, axis=1, prepend=np.nan)
    recent = (dates[-1] - events).days <= LONGEST + _HISTORY[step]
    return step, dates, events[recent], np.maximum(levels[:, recent], 0)


def _check_growth(levels: np.ndarray, rises: np.ndarray, lags: np.ndarray, step: int, snapshots: bool) -> None:
    """Snapshots must grow in most weeks, since one revision of the whole series is no delay."""
    late = np.nansum(np.where(lags <= LONGEST, rises, 0), axis=1)[1:]
    first = np.nansum(np.where(np.isnan(rises), levels, 0), axis=1)[1:]
    weeks = np.arange(len(late))[::-1] * step // 7 if snapshots else np.zeros(len(late), int)
    late, first = np.bincount(weeks, late)[:8], np.bincount(weeks, first)[:8]
    grew = late > _LEAST_GROWTH * first
    if not grew.sum() > np.count_nonzero(late + first) / 2:
        raise NoDelay("The latest counts do not grow after they are first published, so there is nothing to nowcast.")


def _is_routine(rises: np.ndarray, step: int) -> bool:
    """Whether counts are withdrawn in most weeks. A single revision says nothing of the next."""
    falls = -np.nansum(np.minimum(rises, 0), axis=1)[1:]
    weeks = np.bincount(np.arange(len(falls))[::-1] * step // 7, falls)[:8]
    return len(weeks) > 1 and bool(np.median(weeks) > weeks.mean() / 2)


def _lasting_shares(gross: np.ndarray, net: np.ndarray, lags: np.ndarray) -> np.ndarray:
    """The share of each date's count that will last, in scenarios that follow older dates from the same age on."""
    fallen = np.nan_to_num(-np.minimum(np.diff(gross, axis=0), 0))
    by_age = np.bincount(lags[1:].clip(0).ravel(), fallen.ravel()).cumsum()
    ages = lags[-1]
    # The age by which nearly all withdrawals are made, or less if few dates are that old.
    mature = min(int(np.argmax(by_age >= 0.95 * by_age[-1])), int(np.quantile(ages, 0.75)))
    old = np.flatnonzero(ages >= mature)[-_LENDERS:]
    lenders = np.random.default_rng(0).choice(old, (_SCENARIOS, len(ages)))
    shares = np.ones(lenders.shape)
    for event in np.flatnonzero(ages < mature):
        then = np.abs(lags - ages[event]).argmin(axis=0), np.arange(len(ages))
        counts, lost = np.nan_to_num(gross[then]), np.nan_to_num(gross[then] - net[then])
        if (usual := counts[old].mean()) > 0:
            # A lender's surprise is scaled as chance is, by the root of its count.
            share, size = lost[old].mean() / usual, max(np.nan_to_num(gross[-1, event]), 1)
            surprises = (lost - share * counts) / np.sqrt(np.maximum(counts, 1) * size)
            shares[:, event] = (1 - share - surprises[lenders[:, event]]).clip(0, 1)
    return shares


def _still_to_come(levels: np.ndarray, lags: np.ndarray, step: int) -> tuple[np.ndarray, int]:
    """Roughly, by the chain ladder, the share that comes after each delay in days; and the longest delay seen."""
    both = np.isfinite(levels[1:] + levels[:-1]) & (lags[1:] > 0) & (lags[1:] <= LONGEST)
    delays = lags[1:][both]
    if not len(delays):
        raise NoDelay("No count was published again after its date, so there is nothing to tell a delay by.")
    after, before = np.bincount(delays, levels[1:][both]), np.bincount(delays, levels[:-1][both])
    # With weekly publications of daily counts, each date passes through one delay in seven.
    chains = max(np.count_nonzero(np.bincount(delays % step)), 1)
    growth = np.log((after + 0.5) / (before + 0.5)) / chains
    return 1 - np.exp(np.cumsum(growth) - growth.sum()), int(delays.max())


def _in_a_break(levels: np.ndarray, step: int) -> np.ndarray:
    """The publications missed in a past break. The backlog that follows cannot be assigned to the missed days."""
    totals = np.diff(np.nansum(levels, axis=1), prepend=np.nan)
    runs = np.cumsum(totals != 0)
    long = np.bincount(runs, totals == 0)[runs] * step >= _BREAK
    return (totals == 0) & long & (runs < runs[-1]) & (np.nanmean(totals) >= _ENOUGH)


def _activity(levels: np.ndarray, dates: pd.DatetimeIndex, step: int, longest: int) -> tuple[pd.Series, np.ndarray]:
    """Each day's reports as a share of a usual day's, with the days to come; and which past days were holidays.

    A day to come is like its weekday in the last three weeks. Where reports are too few to tell, every day is usual.
    """
    published = pd.DataFrame(levels, dates).sum(axis=1, min_count=1)
    totals = published.where(published.notna().cummax(), 0).diff()
    usual = totals.rolling(15 if step == 1 else 7, center=True, min_periods=1).quantile(0.75)
    shares = (totals / usual).where(usual >= _ENOUGH).fillna(1)
    weekdays = shares.groupby(dates.day_of_week)
    alike = weekdays.transform(lambda own: own.rolling(5, center=True, min_periods=1).median())
    holiday = ((shares < _QUIET * alike) & (alike >= _QUIET)).to_numpy()
    ahead = pd.date_range(dates[-1], periods=max(longest, 7) // step + 2, freq=f"{step}D")[1:]
    expected = weekdays.apply(lambda own: own.tail(3).median()).reindex(ahead.day_of_week, fill_value=1)
    if expected.max() < _CLOSED:
        expected[:] = 1
    return pd.concat([shares, expected.set_axis(ahead)]), holiday

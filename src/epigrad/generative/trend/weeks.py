"""From published counts to weekly totals that end on the last date, and from weekly totals back to days."""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epigrad.data import Counts
from epigrad.data.counts import DAY
from epigrad.results import Json

#: The weekday pattern is estimated from this many recent weeks, with weights that fade, since publishers change their
#: habits.
_RECENT, _FADING = 6, 0.7
#: A week with less than this share of its reports in tells too little.
_LEAST_SHARE = 0.25
#: Two assumed sds on the log scale: of the counts on a week's missing days, about their usual share; and of the reports
#: still to come, about what a given delay predicts.
_MISSING_SD, _LATE_SD = 0.4, 0.15
#: A week's daily pattern can show growth only if the weekday of a report has at least this variance, in days². Reports
#: spread evenly over the week give 4.
_LEAST_SPREAD = 1.0
#: A nowcast with a smaller relative sd than this leaves a week's shape as good as known.
_SETTLED = 0.05
_OFFSETS = np.arange(7) - 3.0


@dataclass(frozen=True)
class RightTruncation:
    """How incomplete the latest counts are.

    `arrived` is the share of each recent period's count that has been reported, and `draws` are draws of its final
    value. If the delay was `estimated`, the draws also carry the uncertainty of that estimate.
    """

    arrived: pd.Series
    draws: pd.DataFrame
    estimated: bool


@dataclass(frozen=True)
class WeeklyCounts:
    """Counts arranged by week.

    `days` has a row for each week, with NaN where a count is missing. `arrived` is the share of each day's count that
    has been reported. Where a week holds a nowcast, `estimate_doubt` is the variance of its log total. `shaped` marks
    the weeks that were published day by day. `weekday` is each day's usual share of a week, and `concentration` is that
    of the Dirichlet distribution by which weeks vary about those shares.
    """

    ends: pd.DatetimeIndex
    days: np.ndarray
    arrived: np.ndarray
    estimate_doubt: np.ndarray
    shaped: np.ndarray
    weekday: np.ndarray
    concentration: float

    @classmethod
    def of(cls, published: Counts, meant: Counts, late: RightTruncation | None = None) -> "WeeklyCounts":
        """`meant` is `published` after correction for reporting habits, such as weekends reported on Monday."""
        last = published.series.index[-1]
        count = ((last - published.starts[0]).days + 1) // 7
        dates = pd.date_range(end=last, periods=7 * count)
        daily = published.interval_days < 7
        days, shaped = (
            _as_published(published, meant, dates) if daily else (_spread(meant, dates), np.zeros(count, bool))
        )
        days = days.reshape(count, 7)
        shares, doubt = np.ones((count, 7)), np.zeros(count)
        if late is not None and late.estimated:
            lengths = pd.Series((published.series.index - published.starts).days + 1, published.series.index)
            draws = _by_period(late.draws / lengths[late.draws.columns], published, dates)
            draws = np.where(np.isfinite(draws), draws, days)
            days, shaped = draws.mean(axis=0), shaped & ~(draws.std(axis=0) > _SETTLED * draws.mean(axis=0)).any(axis=1)
            doubt = np.log(np.nansum(draws, axis=2) + 0.5).var(axis=0)
        elif late is not None:
            shares = np.nan_to_num(_by_period(late.arrived.to_frame().T, published, dates)[0], nan=1.0)
            days = np.where(shares > 0, days, np.nan)
        shapes = np.where(shaped[:, None], days / shares, np.nan)
        weekday, concentration = _weekday_shares(shapes) if daily else (np.full(7, 1 / 7), np.inf)
        return cls(dates[6::7], days, shares, doubt, shaped, weekday, concentration)

    @classmethod
    def restore(cls, fields: Json) -> "WeeklyCounts":
        """Read the fields from plain data, in which NaN and infinity are None."""
        arrays = {name: np.array(fields[name], float) for name in ("days", "arrived", "estimate_doubt", "weekday")}
        ends, shaped = pd.DatetimeIndex(fields["ends"]), np.array(fields["shaped"], bool)
        return cls(ends, shaped=shaped, concentration=fields["concentration"] or np.inf, **arrays)

    @property
    def padded_length(self) -> int:
        """The number of weeks, rounded up to one of a few lengths."""
        step = 16 if len(self.ends) <= 64 else 64
        return step * math.ceil(len(self.ends) / step)

    @property
    def share(self) -> np.ndarray:
        """The share of each week's final total that its known days are expected to hold."""
        return (np.isfinite(self.days) * self.arrived) @ self.weekday

    @property
    def totals(self) -> np.ndarray:
        """The sum of each week's known days; NaN where these are too few."""
        return np.where(self.share >= _LEAST_SHARE, np.nansum(self.days, axis=1), np.nan)

    @property
    def doubt(self) -> np.ndarray:
        """The variance of the logarithm of `share`."""
        missing = np.isnan(self.days) @ self.weekday
        return (_MISSING_SD * missing) ** 2 + (_LATE_SD * (1 - missing - self.share)) ** 2 + self.estimate_doubt

    def tilts(self) -> tuple[np.ndarray, np.ndarray]:
        """Each week's tilt, and its variance from Poisson noise alone.

        The tilt is the weekly growth rate that the week's own daily counts show, plus a constant. It is read from the
        mean weekday of a report, which growth moves later by the variance of that weekday times the daily growth rate.
        """
        spread = self.weekday @ (_OFFSETS - self.weekday @ _OFFSETS) ** 2
        totals = self.days.sum(axis=1)
        usable = (totals > 0) & (self.arrived == 1).all(axis=1) & self.shaped & (spread >= _LEAST_SPREAD)
        totals, spread = np.where(usable, totals, np.nan), max(spread, _LEAST_SPREAD)
        return 7 * (self.days @ _OFFSETS / totals - self.weekday @ _OFFSETS) / spread, 49 / (spread * totals)

    def shares(self, growth: np.ndarray) -> np.ndarray:
        """Weigh the days, on a new last axis, of weeks with this `growth` in their middle."""
        return self.weekday * np.exp(np.clip(growth, -3, 3)[..., None] * _OFFSETS / 7)

    def by_day(self, totals: np.ndarray, growth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Share one week's `totals` among its days, by a Dirichlet-multinomial draw."""
        shares = self.shares(growth)
        if np.isfinite(self.concentration):
            shares = rng.gamma(self.concentration * shares) + 1e-300
        return rng.multinomial(totals, shares / shares.sum(axis=-1, keepdims=True))


def _by_period(table: pd.DataFrame, counts: Counts, dates: pd.DatetimeIndex) -> np.ndarray:
    """For each row of a table by period, the value of each day's period, by week; NaN where the table has none."""
    ends = counts.series.index
    return table.reindex(columns=ends[ends.searchsorted(dates)]).to_numpy(float).reshape(len(table), -1, 7)


def _spread(counts: Counts, dates: pd.DatetimeIndex) -> np.ndarray:
    """Each period's count, shared evenly among its days."""
    rows = counts.series.index.searchsorted(dates)
    lengths = ((counts.series.index - counts.starts).days + 1).to_numpy()
    return (counts.series.to_numpy(float) / lengths)[rows]


def _as_published(published: Counts, meant: Counts, dates: pd.DatetimeIndex) -> tuple[np.ndarray, np.ndarray]:
    """The counts by day, and which weeks keep their daily pattern.

    Each period's count stays on its last day, since future counts will be published in the same way. A period longer
    than a week would leave one week empty and double the next, so its count is spread over its days.
    """
    rows = meant.series.index.searchsorted(dates)
    ends, values = meant.series.index[rows], meant.series.to_numpy(float)[rows]
    long = np.asarray((ends - meant.starts[rows]) >= 7 * DAY)
    days = np.where(long, _spread(meant, dates), values * (ends == dates)).reshape(-1, 7)
    raw = published.series.reindex(dates, fill_value=0).to_numpy().reshape(-1, 7)
    # A weekday without a report, in two weeks running that have reports, is the publisher's new habit.
    closed = (raw == 0) & (np.nansum(raw, axis=1, keepdims=True) > 0)
    days[1:][closed[1:] & closed[:-1] & np.isnan(days[1:])] = 0
    return days, long.reshape(-1, 7).sum(axis=1) == 0


def _weekday_shares(days: np.ndarray) -> tuple[np.ndarray, float]:
    """The recent whole weeks' mean shares, with their growth taken out, and how closely weeks keep to them."""
    totals = days.sum(axis=1)
    chosen = np.flatnonzero(totals > 0)[-_RECENT:]
    if len(chosen) < 2:
        return np.full(7, 1 / 7), 20.0
    growth = np.gradient(np.log(totals[chosen] + 5), chosen)
    level = days[chosen] * np.exp(-growth[:, None] * _OFFSETS / 7)
    shares = level / level.sum(axis=1, keepdims=True)
    # A week of few cases says little, and with none at all the days count as alike.
    weights = np.minimum(totals[chosen], 200.0) * _FADING ** np.arange(len(chosen))[::-1]
    mean = (weights @ shares + 1 / 7) / (weights.sum() + 1)
    excess = ((shares - mean) ** 2).sum(axis=1) / (1 - mean @ mean) - 1 / totals[chosen]
    variance = np.average(excess, weights=weights) * (len(chosen) + 1) / (len(chosen) - 1)
    return mean, float(1 / np.clip(variance, 1e-3, 0.5) - 1)

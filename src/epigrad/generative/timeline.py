"""The days of a fit."""

import math
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from epigrad.data import Counts
from epigrad.data.counts import DAY
from epigrad.data.decimal_years import are_decimal_years, as_days
from epigrad.errors import InputError

#: Every Japanese wave fits in this many days.
_SHORTEST_PADDED = 168


@dataclass(frozen=True)
class Timeline:
    """`dates` are those of every daily array. The first `days` are the window, and the next `horizon` a forecast's.

    Any further dates are padding, which lets windows of similar length share one compiled program.
    """

    dates: pd.DatetimeIndex
    days: int
    horizon: int = 0

    @classmethod
    def of(cls, first: pd.Timestamp, last: pd.Timestamp, horizon: int, padded: bool) -> "Timeline":
        days = (last - first).days + 1
        return cls(pd.date_range(first, periods=_padded(days + horizon) if padded else days + horizon), days, horizon)

    def __len__(self) -> int:
        return len(self.dates)

    def __str__(self) -> str:
        return f"from {self.first.date()} to {self.last.date()}"

    @property
    def first(self) -> pd.Timestamp:
        return self.dates[0]

    @property
    def last(self) -> pd.Timestamp:
        """The window's last day."""
        return self.dates[self.days - 1]

    @property
    def t(self) -> np.ndarray:
        """The middle of each day, in days since the window began."""
        return np.arange(len(self)) + 0.5

    def holding(self, days: int) -> "Timeline":
        """The same window, with dates for at least so many days."""
        return self if days <= len(self) else replace(self, dates=pd.date_range(self.first, periods=_padded(days)))

    def until(self, last: pd.Timestamp) -> "Timeline":
        """The same dates, with a window that ends earlier."""
        return replace(self, days=(last - self.first).days + 1)

    def daily(self, what: str, series: pd.Series | Counts) -> np.ndarray:
        """A series that covers the window, on every date. Straight lines bridge its gaps, and its last value holds."""
        known = dated(what, series).dropna()
        if known.empty or known.index[0] > self.first or known.index[-1] < self.last:
            raise InputError(f"{what} must cover the whole window, {self}.")
        days = np.minimum(np.arange(len(self)), self.days - 1)
        return np.interp(days, (known.index - self.first) / DAY, known.to_numpy())

    def covariate(self, what: str, series: pd.Series | Counts) -> np.ndarray:
        """As `daily`, but a measure keeps to its own dates past the window: they are a calendar, not observations."""
        daily = self.daily(what, series)
        if is_measure(series):
            later = dated(what, series).dropna().reindex(self.dates[self.days :], method="ffill")
            daily[self.days :] = later.to_numpy()
        return daily


def is_measure(series: pd.Series | Counts) -> bool:
    """Whether a covariate is only ever 0 or 1."""
    return isinstance(series, pd.Series) and bool(series.dropna().isin((0, 1)).all())


def last_change(what: str, series: pd.Series) -> pd.Timestamp:
    """The last date on which a series takes a new value, or else its first."""
    known = dated(what, series).dropna()
    return known.index[known.diff() != 0].max()


def _padded(days: int) -> int:
    length = _SHORTEST_PADDED
    while length < days:
        length = 14 * math.ceil(1.5 * length / 14)
    return length


def dated(what: str, series: pd.Series | Counts) -> pd.Series:
    """A series of finite numbers or NaN, in the order of its dates."""
    series = series.series if isinstance(series, Counts) else series
    if isinstance(series, pd.Series) and series.index.dtype == float and are_decimal_years(series.index.to_numpy()):
        series = series.set_axis(as_days(series.index.to_numpy()))
    if not (isinstance(series, pd.Series) and isinstance(series.index, pd.DatetimeIndex) and series.index.is_unique):
        raise InputError(f"{what} must be a pandas Series with one number for each date of its index.")
    numbers = pd.to_numeric(series, errors="coerce").astype(float)
    if (np.isinf(numbers) | (numbers.isna() & series.notna())).any():
        raise InputError(f"{what} holds something that is not a finite number.")
    return numbers.sort_index()

"""A region's own waves, from trough to trough."""

import numpy as np
import pandas as pd
import scipy

from epigrad.data import Counts
from epigrad.data.counts import DAY

Span = tuple[pd.Timestamp, pd.Timestamp]

_REACH = 28 * DAY
#: A peak is a wave if it stands this many times above the troughs on both its sides.
_RISE = 3.0


def at_troughs(counts: Counts, first: pd.Timestamp, last: pd.Timestamp) -> Span:
    """The window with each end moved to the lowest point within four weeks of it, short of the window's middle."""
    level, reach = _level(counts), min(_REACH, (last - first) / 3)
    return _lowest(level, first, reach), _lowest(level, last, reach)


def waves_of(counts: Counts) -> list[Span]:
    """Every wave of a series that has both risen and fallen."""
    level = _level(counts)
    peaks = level.index[scipy.signal.find_peaks(np.log1p(level.to_numpy()), prominence=np.log(_RISE))[0]]
    edges = [level.index[0], *peaks, level.index[-1]]
    # Where a trough is flat, a wave ends as it begins and the next starts as it ends.
    return [
        (level[before:peak][::-1].idxmin(), level[peak:after].idxmin())
        for before, peak, after in zip(edges, edges[1:], edges[2:], strict=False)
    ]


def _level(counts: Counts) -> pd.Series:
    """Cases a day, averaged over two whole weeks so that the weekday pattern cancels."""
    rate = counts.series / ((counts.series.index - counts.starts).days + 1)
    return rate.rolling(14 * DAY, center=True).mean().dropna()


def _lowest(level: pd.Series, day: pd.Timestamp, reach: pd.Timedelta) -> pd.Timestamp:
    near = level[day - reach : day + reach]
    return min(near.index[near == near.min()], key=lambda each: abs(each - day), default=day)

"""The regions' counts as one table of weekly totals."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epigrad.data import Counts
from epigrad.data.counts import DAY
from epigrad.errors import InputError, spelled
from epigrad.generative import series
from epigrad.generative.state_space import WEEK
from epigrad.generative.timeline import Timeline

MIN_REGIONS, MIN_WEEKS = 3, 8
#: The log of a count is near enough to normal in a week that follows one with at least this many.
ENOUGH = 10


@dataclass(frozen=True)
class RegionalCounts:
    """`counts` has a row for each week and a column for each region, and is NaN where a day of the week is missing."""

    regions: Mapping[str, Counts]
    timeline: Timeline
    counts: np.ndarray

    @classmethod
    def of(cls, regions: Mapping[str, Counts]) -> "RegionalCounts":
        """Whole weeks from the first day of the counts. Refuses what cannot carry a fit."""
        if len(regions) < MIN_REGIONS:
            raise InputError(
                f"Regions fitted together are told apart from a path that they share, which takes at least "
                f"{MIN_REGIONS} of them, and there are {len(regions)}."
            )
        for name, counts in regions.items():
            if counts.population is None:
                raise InputError(
                    f"The population of {name} is not known, and regions fitted together each need their own. Give it "
                    f"with {spelled('read_counts(..., population=N)', 'a column of populations in the file')}."
                )
            series.check_enough(counts, None)
        daily = pd.concat({name: _daily(name, counts) for name, counts in regions.items()}, axis=1, sort=True)
        daily = daily.asfreq("D")
        if (weeks := len(daily) // WEEK) < MIN_WEEKS:
            raise InputError(
                f"The window has {weeks} whole weeks, and regions fitted together need at least {MIN_WEEKS}. Widen it "
                f"with {series.window_options()}."
            )
        timeline = Timeline(pd.DatetimeIndex(daily.index[: WEEK * weeks]), WEEK * weeks)
        totals = daily.to_numpy()[: WEEK * weeks].reshape(weeks, WEEK, -1).sum(axis=1).round()
        totals = np.where(totals < 0, np.nan, totals)
        for name, column in zip(regions, totals.T, strict=True):
            if not np.nansum(column):
                raise InputError(f"{name} has no whole week with a case {timeline}. Leave it out.")
        return cls(regions, timeline, totals)

    @property
    def names(self) -> list[str]:
        return list(self.regions)

    @property
    def ends(self) -> pd.DatetimeIndex:
        """The last day of each week."""
        return self.timeline.dates[WEEK - 1 :: WEEK]

    @property
    def populations(self) -> np.ndarray:
        return np.array([counts.population for counts in self.regions.values()], float)

    @property
    def bridged(self) -> np.ndarray:
        """The counts, with straight lines over their gaps."""
        return pd.DataFrame(self.counts).interpolate(limit_direction="both").to_numpy()

    @property
    def scored(self) -> np.ndarray:
        """The counts that the filter scores. Choosing them by the week before leaves the likelihood unbiased."""
        before = np.vstack([np.zeros(len(self.regions)), self.counts[:-1]])
        return np.isfinite(self.counts) & (pd.DataFrame(before).ffill().to_numpy() >= ENOUGH)

    def laid(self, regions: Mapping[str, Counts]) -> np.ndarray:
        """Another stream by week and region: a flow's totals or a stock's means. A region may lack it."""
        found = np.full(self.counts.shape, np.nan)
        for name, counts in regions.items():
            is_stock = counts.kind == "stock"
            daily = (counts.series if is_stock else _daily(name, counts)).reindex(self.timeline.dates)
            weekly = daily.resample("7D").mean() if is_stock else daily.resample("7D").sum(min_count=WEEK)
            found[:, self.names.index(name)] = weekly.where(weekly >= 0).round()
        return found

    def counted(self, last: pd.Timestamp, first: pd.Timestamp | None = None) -> np.ndarray:
        """Each region's cases a head from `first` to `last`, inside the window or not."""
        return np.array([counts.whole.loc[first:last].sum() for counts in self.regions.values()]) / self.populations


def _daily(name: str, counts: Counts) -> pd.Series:
    """Each count spread evenly over its days."""
    if counts.interval_days > WEEK:
        raise InputError(f"Regions fitted together need daily or weekly counts, and those of {name} are further apart.")
    meant = series.total(counts if counts.literal else series.as_meant(counts))
    lengths = ((meant.series.index - meant.starts) // DAY + 1).to_numpy()
    days = meant.starts.repeat(lengths) + DAY * np.concatenate([np.arange(length) for length in lengths])
    return pd.Series(np.repeat(meant.series.to_numpy(float) / lengths, lengths), days)

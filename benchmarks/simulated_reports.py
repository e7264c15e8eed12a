"""Simulated cases with late reports. Each case draws its own delay, so the nowcast's model is not the truth."""

import numpy as np
import pandas as pd
from scipy import stats

FIRST = pd.Timestamp("2024-01-01")
#: The share of the cases that are reported after 0, 1, ... days.
DELAY = stats.nbinom.pmf(np.arange(15), 2, 0.4) / stats.nbinom.cdf(14, 2, 0.4)


def line_list(seed: int, size: float = 200, days: int = 70, weekends: bool = True) -> pd.DataFrame:
    """A wave of about `size` cases a day, with every report to the last. Without `weekends`, they wait for Monday."""
    rng = np.random.default_rng(seed)
    means = size * np.exp(0.7 * np.sin(np.arange(days) / 15 + rng.uniform(0, 2 * np.pi)))
    onset = np.repeat(np.arange(days), rng.poisson(means))
    report = onset + rng.choice(len(DELAY), len(onset), p=DELAY)
    if not weekends:
        report += np.array([0, 0, 0, 0, 0, 2, 1])[report % 7]
    dates = {"onset_date": onset, "report_date": report}
    return pd.DataFrame({name: FIRST + pd.to_timedelta(day, unit="D") for name, day in dates.items()})


def triangle(cases: pd.DataFrame) -> pd.DataFrame:
    """The cases of each pair of dates that has any."""
    return cases.groupby(["onset_date", "report_date"]).size().reset_index(name="count")


def snapshots(cases: pd.DataFrame, published: pd.DatetimeIndex) -> pd.DataFrame:
    """Every date's count as it stood on each of some days."""
    parts = []
    for day in published:
        dates = pd.date_range(FIRST, min(day, cases["onset_date"].max()), name="date")
        known = cases.loc[cases["report_date"] <= day, "onset_date"].value_counts().reindex(dates, fill_value=0)
        parts.append(known.reset_index(name="value").assign(as_of=day))
    return pd.concat(parts, ignore_index=True)

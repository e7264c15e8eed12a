"""Vintages cut to a window of their events, and written out as a table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from epigrad.data.vintages import Vintages
from epigrad.errors import InputError


def events_between(vintages: Vintages, first: pd.Timestamp | None, last: pd.Timestamp | None) -> Vintages:
    """Every vintage of the counts within a window."""
    kept = (vintages.starts >= (first or vintages.starts[0])) & (vintages.events <= (last or vintages.events[-1]))
    values = vintages.values[:, kept]
    given = np.isfinite(values).any(axis=1)
    if not given.any():
        raise InputError(
            f"No count of the window had been published by {vintages.dates[-1].date()}: those are of "
            f"{vintages.starts[0].date()} to {vintages.events[-1].date()}."
        )
    since = int(given.argmax())
    return replace(
        vintages,
        values=values[since:],
        dates=vintages.dates[since:],
        events=vintages.events[kept],
        starts=vintages.starts[kept],
        placed=None if vintages.placed is None else vintages.placed[since:, kept],
    )


def as_table(vintages: Vintages) -> pd.DataFrame:
    """Rows that read back as these vintages: each snapshot whole, or else what each report added."""
    given, snapshots = np.isfinite(vintages.values), vintages.layout == "snapshots"
    values = vintages.values if snapshots else np.diff(np.nan_to_num(vintages.values), axis=0, prepend=0)
    first = given & (given.cumsum(axis=0) == 1)
    rows, events = np.nonzero(given if snapshots else first | (values != 0))
    ends = vintages.events[events]
    periods = {"date": ends}
    if (vintages.starts != vintages.events).any():
        periods = {"date": vintages.starts[events].strftime("%Y-%m-%d~") + ends.strftime("%Y-%m-%d")}
    published = {"as_of" if snapshots else "added_on": vintages.dates[rows]}
    return pd.DataFrame(periods | published | {"new_count": values[rows, events]})

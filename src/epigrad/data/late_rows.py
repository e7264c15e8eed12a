"""What the rows of a table with two dates mean: additions or snapshots, rows with one date, and a mistyped last day.

`cells` has the columns `event`, `published`, `count`, and `line` for the row's place in the file.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from epigrad.errors import InputError, option

#: Counts below this mean often repeat by chance.
_SMALL = 5
#: The most rows that are taken for slips of the hand.
_SLIPS = 5


def evident_layout(cells: pd.DataFrame, series: np.ndarray) -> Literal["triangle", "snapshots"] | None:
    """A date's snapshots settle at about their highest, while its additions die away. None if the rows do neither."""
    rows = cells.assign(series=series, turn=cells["published"].rank(method="dense")).dropna().sort_values("published")
    rows["step"] = rows.groupby(["series", "event"])["count"].diff()
    each = rows.groupby(["series", "event"]).agg(
        last=("count", "last"),
        most=("count", "max"),
        step=("step", "last"),
        rows=("turn", "size"),
        first_turn=("turn", "min"),
        last_turn=("turn", "max"),
    )
    once = ((each["rows"] == 1) & (each["last_turn"] < rows["turn"].max())).mean()
    each = each[each["rows"] > 1]
    if not each["most"].sum() or each["last"].sum() < 0.75 * each["most"].sum():
        return "triangle"
    unbroken = once < 0.2 and each["rows"].sum() >= 0.9 * (each["last_turn"] - each["first_turn"] + 1).sum()
    # Snapshots either give every date each time, or only the numbers that changed, which mostly rise.
    if not unbroken and rows["count"].mean() < _SMALL and (rows["step"].dropna() > 0).mean() < 0.7:
        return "triangle"
    settled = (each["step"].abs() <= 0.03 * each["last"])[each["last"] > 0].mean() >= 0.5
    return "snapshots" if settled and each["last"].sum() > 0.9 * each["most"].sum() else None


def spread(whole: pd.DataFrame, partial: pd.DataFrame) -> pd.DataFrame:
    """Cells for the cases that lack one date, shared out like the `whole` rows that have the same other date.

    Where there are none, the latest such date before it lends its delays, so that no later report plays a part.
    """
    donors = whole[whole["count"] > 0].groupby(["event", "published"], as_index=False)["count"].sum()
    parts = [whole[:0]]
    for known, other in (("published", "event"), ("event", "published")):
        groups = donors.groupby(known).indices
        days = pd.DatetimeIndex(sorted(groups))
        step = 1 if ((donors[other] - donors[other].min()).dt.days % 7).any() else 7
        for day, cases in partial.groupby(known)["count"].sum().items():
            lender = days[max(days.searchsorted(day, side="right") - 1, 0)]
            like = donors.iloc[groups[lender]]
            dates = like[other] + pd.Timedelta(days=(day - lender).days // step * step)
            if known == "event":
                dates = dates.clip(upper=whole["published"].max())
            # Whole cases, rounded from an offset that differs by day, so that rare delays get their share.
            ends = np.floor(cases * like["count"].cumsum() / like["count"].sum() + day.toordinal() * 0.618034 % 1)
            parts.append(pd.DataFrame({known: day, other: dates, "count": np.diff(ends, prepend=0)}))
    found = pd.concat(parts, ignore_index=True)
    return found[found["count"] != 0]


@dataclass(frozen=True)
class Stray:
    """A few `rows`, the first on `line`, that are dated up to `last` although all other reports stop on `stop`."""

    stop: pd.Timestamp
    last: pd.Timestamp
    rows: int
    line: int

    def refusal(self) -> InputError:
        return InputError(
            f"The reports stop on {self.stop.date()}, but row {self.line}"
            f"{f' and {self.rows - 1} more are' if self.rows > 1 else ' is'} dated later, up to {self.last.date()}. "
            f"Correct a mistyped date, or say when the table was made, such as {option('as_of', str(self.stop.date()))}"
            f" (for a forecast, {option('last', flag='--to')})."
        )


def stray_reports(cells: pd.DataFrame) -> Stray | None:
    """The last rows, if they come after a sudden stop and are far fewer than those weekdays usually bring."""
    rows = cells.groupby("published").size()
    last, delays = rows.index[-1], cells["published"] - cells["event"]
    for stop in rows.index[-_SLIPS - 1 : -1]:
        before = rows.reindex(pd.date_range(max(stop - pd.Timedelta(days=20), rows.index[0]), stop), fill_value=0)
        usual = before.groupby(before.index.day_of_week).median().reindex(range(7), fill_value=before.median())
        later = cells[cells["published"] > stop]
        first = later["published"].min()
        gap = (first - stop).days
        expected = usual.to_numpy()[(stop.day_of_week + 1 + np.arange(gap)) % 7].sum()
        # A whole report under a wrong date tells of no event since the stop.
        slip = len(later) <= _SLIPS or (gap > 7 and later["event"].max() <= stop + pd.Timedelta(days=1))
        # The reports of an outbreak that is over thin out, and tell of no recent event.
        fresh = stop - cells.loc[cells["published"] <= stop, "event"].max() <= delays.median()
        sudden = fresh and rows[stop] >= usual[stop.day_of_week] / 2
        if slip and sudden and expected >= 5 * (rows[first] + 1):
            return Stray(stop, last, len(later), int(later["line"].min()))
    return None

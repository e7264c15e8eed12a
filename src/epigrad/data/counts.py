"""A series of counts, with all that is known of where it came from."""

import datetime
import re
from dataclasses import dataclass, replace
from html import escape
from typing import Literal

import numpy as np
import pandas as pd

from epigrad.data import japan
from epigrad.errors import InputError, spelled
from epigrad.results import Json, to_json, warning

Day = str | datetime.date | np.datetime64

Kind = Literal["new", "cumulative", "stock"]

DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class Finding:
    """Something odd in a series. With `dates`, it is reported only by a window that holds one of them.

    `{dates}` in the message stands for those dates.
    """

    code: str
    message: str
    dates: tuple[pd.Timestamp, ...] = ()

    def within(self, first: pd.Timestamp, last: pd.Timestamp) -> Json | None:
        """The warning for one window, if there is any."""
        if not self.dates:
            return warning(self.code, self.message)
        days = [day.date().isoformat() for day in self.dates if first <= day <= last]
        listed = ", ".join(days[:3]) + (f" and {len(days) - 3} more" if len(days) > 3 else "")
        return warning(self.code, self.message.replace("{dates}", listed), dates=days) if days else None


@dataclass(frozen=True, eq=False, repr=False)
class Counts:
    """New counts in consecutive periods, or a stock on each day; NaN where missing. `read_counts` makes one.

    `series` is indexed by the last day of each period, and `starts` holds the first. `whole` is the series before
    any window was cut from it. `reading` says how the file was read, and `kind` how its numbers were taken:
    as "new" counts, as a "cumulative" total whose rises these are, or as the levels of a "stock".
    """

    series: pd.Series
    starts: pd.DatetimeIndex
    whole: pd.Series
    region: str | None = None
    column: str | None = None
    population: float | None = None
    in_japan: bool = False
    simulated: bool = False
    source: str | None = None
    sha256: str | None = None
    reading: tuple[str, ...] = ()
    findings: tuple[Finding, ...] = ()
    kind: Kind = "new"
    #: Whether each count is to be fitted as it stands, whatever habits of reporting it seems to show.
    literal: bool = False

    def __len__(self) -> int:
        return len(self.series)

    @property
    def interval_days(self) -> int:
        """The usual length of a period: 1 for daily counts, 7 for weekly ones."""
        return int(np.bincount((self.series.index - self.starts).days + 1).argmax())

    @property
    def warnings(self) -> list[Json]:
        """What was odd in this window, and what was done about it: a list of `{"code", "message"}`."""
        found = (finding.within(self.starts[0], self.series.index[-1]) for finding in self.findings)
        return [entry for entry in found if entry]

    def between(self, first: Day | None = None, last: Day | None = None) -> "Counts":
        """The periods that lie wholly in a window, both ends included. None leaves an end open."""
        begins, ends = self.starts[0], self.series.index[-1]
        start, end = spelled("first", "--from"), spelled("last", "--to")
        since = begins if first is None else as_day(first, f"The window's first day ({start})")
        until = ends if last is None else as_day(last, f"The window's last day ({end})")
        if first is not None and last is not None and since > until:
            raise InputError(
                f"The window is reversed: {start} {since.date()} is after {end} {until.date()}. Swap them."
            )
        keep = (self.starts >= since) & (self.series.index <= until)
        covered = f"{self.source or 'the series'} covers {begins.date()} to {ends.date()}"
        if not keep.any():
            asked = " ".join(f"{word} {day}" for word, day in (("from", first), ("to", last)) if day is not None)
            raise InputError(f"The window {asked} is empty: {covered}. Choose {start} and {end} inside that range.")
        findings = self.findings
        if since < begins or until > ends:
            findings += (Finding("window_clipped", f"The window was cut short, since {covered} only."),)
        return replace(self, series=self.series[keep], starts=self.starts[keep], findings=findings)

    def wave(self, number: int, first: Day | None = None, last: Day | None = None) -> "Counts":
        """One of Japan's waves, 1 to 8. `first` and `last` move its ends."""
        wave = japan.wave(number)
        if self.region is not None and not self.in_japan:
            raise InputError(
                f"{spelled('.wave()', '--wave')} names Japan's waves, and {self.region} is not in Japan. "
                f"Use {spelled('.between(first, last)', '--from and --to')}."
            )
        return self.between(first or wave.first, last or wave.last)

    def to_pandas(self) -> pd.Series:
        """A copy of the series."""
        return self.series.copy()

    def describe(self) -> Json:
        """What was read and how, as strict JSON."""
        total = float(self.series.sum())
        return to_json(
            {
                "region": self.region,
                "column": self.column,
                "kind": self.kind,
                "first": self.series.index[0],
                "last": self.series.index[-1],
                "total": int(total) if total.is_integer() else total,
                "missing": int(self.series.isna().sum()),
                "interval_days": self.interval_days,
                "population": self.population,
                "simulated": self.simulated,
                "source": self.source,
                "sha256": self.sha256,
                "reading": self.reading,
            }
        )

    def __repr__(self) -> str:
        facts = self.describe()
        name = ", ".join(filter(None, ["SIMULATED" if self.simulated else None, self.region or self.column]))
        amount = f"a stock of up to {self.series.max():,.10g}" if self.kind == "stock" else f"{facts['total']:,}"
        head = f"Counts({name}: {amount} from {facts['first']} to {facts['last']})"
        return "\n".join([head, *(f"[{entry['code']}] {entry['message']}" for entry in self.warnings)])

    def _repr_html_(self) -> str:
        return f"<pre>{escape(repr(self))}</pre>" + self.series.to_frame().to_html(max_rows=10)


def as_day(value: Day, what: str) -> pd.Timestamp:
    """A date that the user gave. Text must have the year first, so that it has only one reading."""
    try:
        if isinstance(value, str):
            parts = re.fullmatch(r"(\d{4})[-/.年](\d\d?)[-/.月](\d\d?)日?|(\d{4})(\d\d)(\d\d)", value.strip())
            if parts:
                return pd.Timestamp(datetime.date(*(int(part) for part in parts.groups() if part)))
        elif isinstance(value, datetime.date | np.datetime64):
            return pd.Timestamp(pd.Timestamp(value).date())
    except (ValueError, TypeError):
        pass
    raise InputError(f"{what} is {value!r}, which is not a date. Write it as year-month-day, like 2022-06-20.")

"""A series of counts, with all that is known of where it came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from html import escape
from typing import Literal

import numpy as np
import pandas as pd

from epigrad.data import diseases, japan
from epigrad.data.dates import Day, as_day
from epigrad.errors import InputError, spelled
from epigrad.messages import COMMAS, Message, joined
from epigrad.results import Json, to_json, warning, with_messages

Kind = Literal["new", "cumulative", "stock"]

DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class Finding:
    """Something odd in a series. If it has `dates`, it becomes a warning only in a window that has one of them.

    `{dates}` in the message stands for those dates.
    """

    code: str
    message: Message
    dates: tuple[pd.Timestamp, ...] = ()

    def within(self, first: pd.Timestamp, last: pd.Timestamp) -> Json | None:
        """The warning for one window, if there is any."""
        if not self.dates:
            return warning(self.code, self.message)
        days = [day.date().isoformat() for day in self.dates if first <= day <= last]
        return warning(self.code, self.message.format(dates=abridged(days, 3)), dates=days) if days else None


def abridged(items: Sequence[str], most: int) -> Message:
    """The first `most` items, and how many more there are."""
    shown = joined(items[:most], COMMAS)
    more = len(items) - most
    return Message("{shown} and {more} more").format(shown=shown, more=more) if more > 0 else shown


@dataclass(frozen=True, eq=False, repr=False)
class Counts:
    """A series of counts, with where it came from and how it was read. `read_counts` makes one.

    Attributes:
        series: New counts in consecutive periods, or a stock's level on each day. It is indexed by the last day of
            each period, and is NaN where a count is missing.
        starts: The first day of each period.
        whole: The series before any window was cut from it.
        region: The region's name, if it is known.
        column: The name of the column that was read.
        population: The number of people in the region, if it is known.
        in_japan: Whether the region is Japan or one of its prefectures.
        simulated: Whether the numbers are simulated.
        source: The file's name.
        sha256: The hash of the file's content.
        reading: Sentences that say how the file was read.
        kind: How the file's numbers were taken: as "new" counts, as a "cumulative" total whose increases these are,
            or as the levels of a "stock".
        literal: Whether a fit takes each count as it stands, and does not allow for backlogs, false zeros and
            incomplete last days.
        disease: What the counts are of, if the file or the reader's `disease` says.
    """

    series: pd.Series
    starts: pd.DatetimeIndex
    whole: pd.Series
    region: str | None = None
    column: str | None = None
    population: float | None = None
    in_japan: bool = False
    simulated: bool = False
    # No result depends on where the counts came from, so a fingerprint leaves these out.
    source: str | None = field(default=None, compare=False)
    sha256: str | None = field(default=None, compare=False)
    reading: tuple[str, ...] = field(default=(), compare=False)
    findings: tuple[Finding, ...] = ()
    kind: Kind = "new"
    literal: bool = False
    disease: str | None = None

    def __len__(self) -> int:
        return len(self.series)

    @property
    def interval_days(self) -> int:
        """The usual length of a period: 1 for daily counts, 7 for weekly ones."""
        return int(np.bincount((self.series.index - self.starts).days + 1).argmax())

    @property
    def warnings(self) -> list[Json]:
        """What was odd in this window, and what was done about it.

        Each warning is a dict with a `code`, a `message`, and the same message in Japanese as `message_ja`.
        """
        found = (finding.within(self.starts[0], self.series.index[-1]) for finding in self.findings)
        return [entry for entry in found if entry]

    def between(self, first: Day | None = None, last: Day | None = None) -> "Counts":
        """The counts from `first` to `last`, both included. Only periods wholly inside that window are kept.

        Leave an end as None to keep everything on that side.
        """
        begins, ends = self.starts[0], self.series.index[-1]
        start, end = spelled("first", "--from"), spelled("last", "--to")
        since = begins if first is None else as_day(first, f"The window's first day ({start})")
        until = ends if last is None else as_day(last, f"The window's last day ({end})")
        if first is not None and last is not None and since > until:
            raise InputError(
                f"The window is reversed: {start} {since.date()} is after {end} {until.date()}. Swap them."
            )
        keep = (self.starts >= since) & (self.series.index <= until)
        source = self.source or Message("the series")
        covered = f"{source} covers {begins.date()} to {ends.date()}"
        if not keep.any():
            asked = " ".join(f"{word} {day}" for word, day in (("from", first), ("to", last)) if day is not None)
            raise InputError(f"The window {asked} is empty: {covered}. Choose {start} and {end} inside that range.")
        findings = self.findings
        if since < begins or until > ends:
            findings += (
                Finding(
                    "window_clipped",
                    Message("The window was cut short, since {source} covers {begins} to {ends} only.").format(
                        source=source, begins=begins.date(), ends=ends.date()
                    ),
                ),
            )
        return replace(self, series=self.series[keep], starts=self.starts[keep], findings=findings)

    def wave(self, number: int, first: Day | None = None, last: Day | None = None) -> "Counts":
        """The counts of one of Japan's COVID-19 waves, 1 to 8. `first` and `last` replace the wave's own dates."""
        wave = japan.wave(number)
        if self.region is not None and not self.in_japan:
            raise InputError(
                f"{spelled('.wave()', '--wave')} names Japan's waves, and {self.region} is not in Japan. "
                f"Use {spelled('.between(first, last)', '--from and --to')}."
            )
        return replace(self.between(first or wave.first, last or wave.last), disease=self.disease or diseases.COVID)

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
                "disease": self.disease,
                "first": self.series.index[0],
                "last": self.series.index[-1],
                "total": int(total) if total.is_integer() else total,
                "missing": int(self.series.isna().sum()),
                "interval_days": self.interval_days,
                "population": self.population,
                "simulated": self.simulated,
                "source": self.source,
                "sha256": self.sha256,
                **with_messages(reading=self.reading),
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

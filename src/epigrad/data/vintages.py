"""Counts as they stood on each date, from a reporting triangle, dated snapshots or a list of cases."""

import os
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from epigrad.data import checks, diseases, late_rows, report_rows, words
from epigrad.data.counts import DAY, Counts
from epigrad.data.dates import Day, as_day
from epigrad.data.hints import Hints, Log, OnProgress, Where
from epigrad.data.keywords import reader
from epigrad.data.opened import SIMULATED, as_days, with_facts, without_skipped
from epigrad.data.periods import in_periods
from epigrad.data.regions import Place
from epigrad.data.report_rows import Layout
from epigrad.data.selection import Selection
from epigrad.data.sources import Readable, naming
from epigrad.data.twice_dated import TwiceDated, read_twice_dated, with_two_dates
from epigrad.errors import InputError, option
from epigrad.messages import Message
from epigrad.results import Json, to_json

_LAYOUTS: dict[str, Layout] = {"triangle": "triangle", "snapshots": "snapshots", "list": "line list"}
_MOST_CELLS = 25_000_000
_MEANINGS = {
    "triangle": Message("a reporting triangle: each row adds to its date's count"),
    "snapshots": Message(
        "snapshots: each row gives its date's count as it then stood, and holds until a later row replaces it"
    ),
    "line list": Message("a list with one case a row"),
}


@dataclass(frozen=True, eq=False, repr=False)
class Vintages:
    """Counts as they stood on each date of publication, before later reports revised them. `read_vintages` makes one.

    Attributes:
        values: `values[i, j]` is the number for `events[j]` as it stood on `dates[i]`, exactly as published. It is NaN
            before that number was first given.
        dates: The dates of publication.
        events: The dates that the counts are of.
        starts: The first day of each event's period, where the file gives one.
        layout: The form that the file had: "triangle", "snapshots" or "line list".
    """

    values: np.ndarray
    dates: pd.DatetimeIndex
    events: pd.DatetimeIndex
    starts: pd.DatetimeIndex
    layout: Layout
    #: What every vintage has in common: its region, its source, and how the file was read.
    about: Counts
    axis: str = "date"
    hints: Hints = Hints()  # noqa: RUF009
    #: Rows that put the last date of publication in doubt.
    stray: late_rows.Stray | None = None
    #: Like `values`, but only the cases that lacked a date and were shared out. None if there are none.
    placed: np.ndarray | None = None

    @property
    def region(self) -> str | None:
        return self.about.region

    @property
    def population(self) -> float | None:
        return self.about.population

    @cached_property
    def latest(self) -> Counts:
        """The counts as they were last published."""
        return self.as_of(self.dates[-1])

    def as_of(self, day: Day) -> Counts:
        """The counts as they stood on a day, with zeros, corrections and gaps treated as `read_counts` treats them."""
        row = self._row(day)
        given = np.isfinite(self.values[row])
        if not given.any():
            raise InputError(f"No count had been published by {self.dates[row].date()}. Give a later day.")
        about, log = self.about, Log()
        values = pd.DataFrame({"count": self.values[row, given]}, self.events[given])
        starts = pd.Series(self.starts[given], values.index)
        # The name keeps an early vintage that has only risen from being taken for a running total.
        selection = Selection(values, values.notna(), starts, "new counts", "", Place(None, given, []), None)
        (frame,), kind = in_periods([selection], self.axis, self.hints, [log])
        first, last = frame["start"].iloc[0], frame.index[-1]
        skip = [each for each in self.hints.skipped() if first <= as_day(each, option("skip")) <= last]
        frame = without_skipped(frame, replace(self.hints, skip=skip), log)
        checks.check_counts(frame, kind == "stock", log, literal=about.literal, in_japan=about.in_japan)
        series = frame["count"].set_axis(as_days(frame.index)).rename(about.column)
        said = [line.format(label=about.column) for line in log.reading]
        return replace(
            about,
            series=series,
            starts=as_days(frame["start"]),
            whole=series,
            reading=(
                *about.reading,
                *said,
                Message("The counts are as they stood on {dates}.").format(dates=self.dates[row].date()),
            ),
            findings=(*about.findings, *log.findings),
            kind=kind,
        )

    def until(self, day: Day) -> "Vintages":
        """Only what had been published by a day."""
        rows = self._row(day) + 1
        events = int(np.flatnonzero(np.isfinite(self.values[rows - 1])).max(initial=0)) + 1
        return replace(
            self,
            values=self.values[:rows, :events],
            dates=self.dates[:rows],
            events=self.events[:events],
            starts=self.starts[:events],
            stray=self.stray if self.stray and self.stray.stop < self.dates[rows - 1] < self.stray.last else None,
            placed=None if self.placed is None else self.placed[:rows, :events],
        )

    def describe(self) -> Json:
        """What was read and how, as strict JSON: the latest counts' facts, and the dates of publication."""
        published = {"first": self.dates[0], "last": self.dates[-1], "times": len(self.dates)}
        return {**self.latest.describe(), "layout": self.layout, "published": to_json(published)}

    def _row(self, day: Day) -> int:
        asked = as_day(day, f"The day of publication ({option('as_of')})")
        if asked < self.dates[0]:
            raise InputError(
                f"Nothing had been published by {asked.date()}: the first counts are those of {self.dates[0].date()}."
            )
        return int(self.dates.searchsorted(asked, side="right")) - 1

    def __repr__(self) -> str:
        name = ", ".join(filter(None, ["SIMULATED" * self.about.simulated, self.region or self.about.column]))
        return f"Vintages({name}: {len(self.dates):,} published from {self.dates[0].date()} to {self.dates[-1].date()})"


def has_vintages(source: object, **options: Any) -> bool:
    """Whether a table has counts as they stood on several dates. Standard input is left unread."""
    if isinstance(source, Vintages) or options.get("layout") or options.get("undated"):
        return True
    if not isinstance(source, str | os.PathLike | pd.DataFrame) or str(source) in ("-", "mhlw"):
        return False
    try:
        twice = with_two_dates(source, Hints.checked({k: v for k, v in options.items() if k != "column"}))[0]
    except InputError:
        return False
    pairs = pd.DataFrame({"event": twice.table.starts, "published": twice.published}).dropna().drop_duplicates()
    return bool(pairs["event"].duplicated().any() and (pairs["published"] >= pairs["event"]).mean() >= 0.5)


@reader(
    source="A file's path or a DataFrame, with one column for the date of the event and one for that of the report.",
    date_column="The column of the events' dates, where several could be.",
    layout='What the rows are: a "triangle" of additions, "snapshots" of the counts as they stood, or a "list" of '
    "cases, in which rows may repeat. By default, what the names or the numbers leave no doubt of.",
    undated='Whether to "spread" the cases that lack one of the two dates like the others, or to "drop" them.',
)
def read_vintages(
    source: Readable | Vintages,
    region: str | int | None = None,
    column: str | None = None,
    *,
    population: float | None = None,
    simulated: bool = False,
    sheet: str | int | None = None,
    disease: str | None = None,
    where: Where | None = None,
    counts: str | None = None,
    dates: str | None = None,
    dated: str | None = None,
    date_column: str | None = None,
    year: int | None = None,
    first_day: Day | None = None,
    skip: Sequence[Day] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    refresh: bool = False,
    progress: OnProgress | None = None,
    layout: str | None = None,
    undated: str | None = None,
) -> Vintages:
    """Read counts as they stood on each date: a reporting triangle, dated snapshots, or cases with two dates."""
    hints = Hints.among(locals())
    if isinstance(source, Vintages):
        if column is not None or any(vars(hints).values()) or region not in (None, source.region):
            raise InputError("These counts are read already. Choose the region and the column when reading the file.")
        return replace(source, about=with_facts(source.about, population, simulated))
    with naming(source):
        twice = read_twice_dated(source, column, hints)
        log = twice.log.copy()
        found = _vintages(twice, twice.place(region, log), log)
    return replace(found, about=with_facts(found.about, population, simulated))


def read_vintages_by_region(source: Readable, *, column: str | None = None, **options: Any) -> dict[str, Vintages]:
    """Every region's vintages, parsing the file once. A file with no regions gives one, under its column's name."""
    hints = Hints.checked(options)
    with naming(source):
        twice = read_twice_dated(source, column, hints)
        found = [_vintages(twice, place, twice.log.copy()) for place in twice.places()]
    return {each.region or str(each.about.column): each for each in found}


@contextmanager
def naming_the_reader() -> Iterator[None]:
    """For a verb that is given a file: the keywords that a refusal names are not the verb's own."""
    try:
        yield
    except InputError as error:
        if not re.search(r"\w=", str(error)):
            raise
        raise InputError(
            f"{error} These are keywords of eg.data.read_vintages, whose result can be given here."
        ) from None


def _vintages(twice: TwiceDated, place: Place, log: Log) -> Vintages:
    table, hints, rows = twice.table, twice.hints, twice.one_series(place.rows, log)
    label = "cases" if twice.counted is None else twice.counted.label
    columns = {"published": twice.published, "event": table.ends, "count": twice.amounts, "line": table.lines}
    every = pd.DataFrame({name: column[rows] for name, column in columns.items()})
    whole = twice.published[rows] >= table.starts[rows]
    if not (every["count"][whole] > 0).any() and (every["count"] > 0).any():
        raise InputError(f"No case of {place.name or label} has both dates, with the event first.")
    cells, rows = every[whole], rows[whole]
    given = _LAYOUTS.get(hints.layout or "")
    layout = report_rows.find_layout(twice, cells, rows, given)
    log.say(
        Message("With {published_by!r}, it is read as {layout}.").format(
            published_by=twice.published_by, layout=_MEANINGS[layout]
        )
    )
    if layout != "line list":
        report_rows.check_once(twice, rows, layout)
    elif given is None:
        report_rows.check_listed_once(twice, rows)
    stray = late_rows.stray_reports(every.dropna(subset="published"))
    placed = report_rows.placed_cells(cells, every[~whole], layout, hints.undated, log)
    cells = pd.concat([cells, placed]) if len(placed) else cells
    dates, events = _axes(cells, layout)
    values = _by_dates(cells, dates, events)
    written = table.ends[rows] - table.starts[rows]
    lengths = pd.Series(written, table.ends[rows]).groupby(level=0).max().reindex(events).ffill().bfill()
    starts = events - pd.TimedeltaIndex(lengths)
    if layout == "snapshots":
        levels = values.ffill().to_numpy()
    else:
        report_rows.check_blanks(twice, rows)
        message = Message("Some of the rows for {dates} have no count, and are taken to add none.")
        log.warn_on(cells.loc[cells["count"].isna(), "event"].unique(), "blank_cells", message)
        soonest = (cells["published"] - cells["event"]).min()
        due = dates.to_numpy()[:, None] >= (events + soonest).to_numpy()
        levels = np.where(due, values.fillna(0).cumsum().to_numpy(), np.nan)
    if hints.counts == "rows":
        hints = replace(hints, counts=None)
    if hints.counts is None and layout == "snapshots" and label in words.CUMULATIVE:
        # A count that accumulates over its reports is called cumulative too, but falls from one date to the next.
        steps = np.diff(levels[-1][np.isfinite(levels[-1])])
        if np.count_nonzero(steps < 0) <= 0.2 * np.count_nonzero(steps):
            hints = replace(hints, counts="cumulative")
    for day in (as_day(each, option("skip")) for each in hints.skipped()):
        if not starts[0] - 6 * DAY <= day <= events[-1]:
            raise InputError(f"{option('skip', str(day.date()))} is not among its dates.")
    nothing = pd.Series([np.nan], events[:1])
    about = Counts(
        nothing,
        starts[:1],
        nothing,
        region=place.name,
        column=label,
        population=place.japanese.population if place.japanese else twice.population(rows),
        in_japan=place.japanese is not None,
        simulated=f"{label} {table.titles} {twice.opened.name or ''}" in SIMULATED,
        source=twice.opened.name,
        sha256=twice.opened.sha256,
        reading=tuple(log.reading),
        findings=tuple(log.findings),
        literal=hints.counts == "daily",
        disease=", ".join(sorted(diseases.named_in(hints.disease or f"{label} {table.titles}"))) or hints.disease,
    )
    shared_out = _by_dates(placed, dates, events).fillna(0).cumsum().to_numpy() if len(placed) else None
    return Vintages(levels, dates, events, starts, layout, about, table.axis, hints, stray, shared_out)


def _by_dates(cells: pd.DataFrame, dates: pd.DatetimeIndex, events: pd.DatetimeIndex) -> pd.DataFrame:
    return cells.groupby(["published", "event"])["count"].sum(min_count=1).unstack().reindex(dates, columns=events)


def _axes(cells: pd.DataFrame, layout: Layout) -> tuple[pd.DatetimeIndex, pd.DatetimeIndex]:
    """The dates of publication and of events. Increments may leave out the days with none, which are put back."""
    dates, events = (as_days(np.unique(cells[name])) for name in ("published", "event"))
    if layout != "snapshots":
        soonest = (cells["published"] - cells["event"]).min()
        dates = _filled(dates, dates[-1])
        events = _filled(events, dates[-1] - soonest if layout == "line list" else events[-1])
    if len(dates) * len(events) > _MOST_CELLS:
        raise InputError(
            f"Its events run from {events[0].date()} to {events[-1].date()} and its reports to {dates[-1].date()}, "
            "which is too long a table. Correct any mistyped year, or keep only the latest years."
        )
    return dates, events


def _filled(days: pd.DatetimeIndex, last: pd.Timestamp) -> pd.DatetimeIndex:
    """Every day or every week up to the `last`. Days that are about a week or more apart are left as they are."""
    gaps = (days[1:] - days[:-1]).days.to_numpy()
    weekly = len(gaps) > 0 and not (gaps % 7).any()
    if not weekly and len(gaps) > 2 and np.quantile(gaps, 0.1) >= 4:
        return days
    return as_days(pd.date_range(days[0], last, freq="7D" if weekly else "D"))

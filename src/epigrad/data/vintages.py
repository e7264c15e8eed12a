"""Counts as they stood on each date, from a reporting triangle, dated snapshots or a list of cases."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np
import pandas as pd

from epigrad.data import checks, diseases, late_rows, words
from epigrad.data.counts import DAY, Counts
from epigrad.data.dates import Day, as_day
from epigrad.data.hints import Hints, Log, OnProgress, Where, overrules
from epigrad.data.keywords import reader
from epigrad.data.opened import SIMULATED, as_days, with_facts, without_skipped
from epigrad.data.periods import in_periods
from epigrad.data.regions import Place
from epigrad.data.selection import Selection
from epigrad.data.sources import Readable, naming
from epigrad.data.twice_dated import TwiceDated, read_twice_dated, with_two_dates
from epigrad.errors import InputError, option, unknown_name
from epigrad.messages import Message
from epigrad.results import Json, to_json

Layout = Literal["triangle", "snapshots", "line list"]

_LAYOUTS: dict[str, Layout] = {"triangle": "triangle", "snapshots": "snapshots", "list": "line list"}
_MOST_CELLS = 25_000_000
#: The shares of the cases that may be left out for their dates, or shared out, without the user's word.
_MOST_LOST, _MOST_PLACED = 0.05, 0.75
_ROW_ID = words.Words("^id$ ^no$ (?:case|patient|record|person)_(?:id|no|number) 症例番号 患者番号 通し番号")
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
            findings=(*about.findings, *(each for each in log.findings if each.code != "maybe_cumulative")),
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
    if isinstance(source, Vintages):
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
    for name, value, known in (("layout", layout, _LAYOUTS), ("undated", undated, ("spread", "drop"))):
        if value not in (None, *known):
            raise unknown_name(f"value of {option(name)}", value, known)
    if isinstance(source, Vintages):
        if column is not None or any([layout, undated, *vars(hints).values()]) or region not in (None, source.region):
            raise InputError("These counts are read already. Choose the region and the column when reading the file.")
        return replace(source, about=with_facts(source.about, population, simulated))
    with naming(source):
        twice = read_twice_dated(source, column, hints)
        log = twice.log.copy()
        found = _vintages(twice, twice.place(region, log), log, _LAYOUTS.get(layout or ""), undated)
    return replace(found, about=with_facts(found.about, population, simulated))


def read_vintages_by_region(source: Readable, *, column: str | None = None, **options: Any) -> dict[str, Vintages]:
    """Every region's vintages, parsing the file once. A file with no regions gives one, under its column's name."""
    hints = Hints.checked(options)
    with naming(source):
        twice = read_twice_dated(source, column, hints)
        found = [_vintages(twice, place, twice.log.copy()) for place in twice.places()]
    return {each.region or str(each.about.column): each for each in found}


def _vintages(
    twice: TwiceDated, place: Place, log: Log, given: Layout | None = None, undated: str | None = None
) -> Vintages:
    table, hints, rows = twice.table, twice.hints, twice.one_series(place.rows, log)
    label = "cases" if twice.counted is None else twice.counted.label
    columns = {"published": twice.published, "event": table.ends, "count": twice.amounts, "line": table.lines}
    every = pd.DataFrame({name: column[rows] for name, column in columns.items()})
    whole = twice.published[rows] >= table.starts[rows]
    if not (every["count"][whole] > 0).any() and (every["count"] > 0).any():
        raise InputError(f"No case of {place.name or label} has both dates, with the event first.")
    cells, rows = every[whole], rows[whole]
    layout = _layout(twice, cells, rows, given)
    log.say(
        Message("With {published_by!r}, it is read as {layout}.").format(
            published_by=twice.published_by, layout=_MEANINGS[layout]
        )
    )
    if layout != "line list":
        _check_once(twice, rows, layout)
    elif given is None:
        _check_listed_once(twice, rows)
    stray = late_rows.stray_reports(every.dropna(subset="published"))
    placed = _placed(cells, every[~whole], layout, undated, log)
    cells = pd.concat([cells, placed]) if len(placed) else cells
    dates, events = _axes(cells, layout)
    values = _by_dates(cells, dates, events)
    written = table.ends[rows] - table.starts[rows]
    lengths = pd.Series(written, table.ends[rows]).groupby(level=0).max().reindex(events).ffill().bfill()
    starts = events - pd.TimedeltaIndex(lengths)
    if layout == "snapshots":
        levels = values.ffill().to_numpy()
    else:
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


def _layout(twice: TwiceDated, cells: pd.DataFrame, rows: np.ndarray, given: Layout | None) -> Layout:
    if twice.counted is None:
        if given not in (None, "line list"):
            raise InputError(f"{option('layout', given)} needs a column of counts. Name it with {option('column')}.")
        return "line list"
    table = twice.table
    found = given or twice.named_layout or late_rows.evident_layout(cells, table.series_ids(rows, table.keys))
    if found is None:
        raise InputError(
            "Each number may be what a report added to its date, or that date's count as it then stood. Say which with "
            f"{option('layout', 'triangle')} or {option('layout', 'snapshots')}. For a forecast, date the reports in a "
            "column named added_on or as_of."
        )
    return found


def _check_once(twice: TwiceDated, rows: np.ndarray, layout: Layout) -> None:
    table = twice.table
    labels = table.keys if layout == "snapshots" else [c for c in table.columns if c.name and c not in table.numeric]
    series = table.series_ids(rows, [each for each in labels if each is not twice.counted])
    cells = pd.DataFrame({0: table.ends[rows], 1: twice.published[rows], 2: series, "line": table.lines[rows]})
    # The cells of one line are no repeats of each other.
    again = (cells.duplicated([0, 1, 2]) & ~cells.duplicated()).to_numpy()
    if again.any():
        row = rows[again.argmax()]
        added = f", or add up all rows with {option('layout', 'list')}" * (layout == "triangle")
        raise InputError(
            f"Row {table.lines[row]} gives the count of {table.ends[row]} as of {twice.published[row]} a second time. "
            f"Keep one of the two rows{added}."
        )


def _check_listed_once(twice: TwiceDated, rows: np.ndarray) -> None:
    """Cases may look alike, but they do not share an identifier, nor does a whole report come twice in one order."""
    table = twice.table
    series = table.series_ids(rows, [each for each in table.columns if each.name])
    cases = pd.DataFrame({"event": table.ends[rows], "published": twice.published[rows], "series": series})
    again = np.zeros(len(rows), bool)
    for column in table.columns:
        codes = column.codes[rows]
        if column.name in _ROW_ID and len(np.unique(codes)) > 0.4 * len(rows):
            again |= cases.duplicated().to_numpy() & (codes != 0)
    kinds = cases.groupby(list(cases), sort=False).ngroup().to_numpy()
    for at in cases.groupby("published").indices.values():
        first, second = np.array_split(at, 2)
        if len(first) >= 8 and np.array_equal(kinds[first], kinds[second]) and len(set(kinds[first])) >= 4:
            again[second] = True
    if again.any():
        row = rows[again.argmax()]
        raise InputError(
            f"Row {table.lines[row]} repeats an earlier case that was reported on {twice.published[row]}; "
            f"{again.sum():,} in all do so. Remove them, or count every row with {option('layout', 'list')}."
        )


def _placed(cells: pd.DataFrame, rest: pd.DataFrame, layout: Layout, undated: str | None, log: Log) -> pd.DataFrame:
    """Cells for the `rest`, whose rows lack a date or were reported before their event. Some must be left out."""
    rest = rest[rest["count"].fillna(0) != 0]
    lacking = rest[["event", "published"]].isna().any(axis=1)
    partial, early, placed = rest[lacking], rest[~lacking], cells[:0]
    for known in ("event", "published"):
        sums = partial.groupby(known)["count"].sum()
        # A subtotal has one date too.
        if (
            layout != "line list"
            and len(sums) > 2
            and (cells.groupby(known)["count"].sum().reindex(sums.index) == sums).all()
        ):
            partial = partial[partial[known].isna()]
    if len(partial) and layout != "snapshots" and undated != "drop":
        placed = late_rows.spread(cells, partial)
        message = Message(
            "Cases that lack one of the two dates are shared out like those with the same other date: {cases:,.0f} "
            "{overrule}."
        ).format(cases=partial["count"].sum(), overrule=overrules(option("undated", "drop")))
        log.say(message)
        partial = partial[:0]
    total = cells["count"].sum() + rest["count"].sum()
    lost = pd.concat([partial, early])
    if undated != "drop" and len(lost) > 1 and lost["count"].sum() > _MOST_LOST * total:
        raise InputError(
            f"{len(lost):,} rows, from row {lost['line'].min()}, lack a date or were reported before their event. They "
            f"hold {lost['count'].sum() / total:.0%} of the counts. Correct them, or leave them out with "
            f"{option('undated', 'drop')}."
        )
    if undated is None and len(placed) and placed["count"].sum() > _MOST_PLACED * total:
        raise InputError(
            f"{placed['count'].sum() / total:.0%} of the cases lack one of the two dates. Share them out like the few "
            f"others with {option('undated', 'spread')}, or leave them out with {option('undated', 'drop')}."
        )
    if len(partial):
        message = Message("Rows that lack one of the two dates are left out: {n_half:,}, from row {lines}.").format(
            n_half=len(partial), lines=partial["line"].min()
        )
        log.warn("undated_rows", message)
    if len(early):
        message = Message("Rows reported before their event are left out: {n_lost:,}, from row {lines}.").format(
            n_lost=len(early), lines=early["line"].min()
        )
        log.warn("reported_early", message)
    return placed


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

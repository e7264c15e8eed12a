"""A table whose rows have two dates: that of the event, and that on which it was reported or published."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from epigrad.data import axis, classes, numbers, words
from epigrad.data.grid import Grid
from epigrad.data.hints import Hints, Log, listed, one_sheet_only, where_option
from epigrad.data.layout import split_header
from epigrad.data.overlap import counted_once
from epigrad.data.regions import Place, Regions, values_of
from epigrad.data.sources import Opened, Readable, open_source
from epigrad.data.table import Column, Table, find_column, holds_numbers
from epigrad.data.wide_triangle import Delays, delay_columns
from epigrad.errors import InputError, option, unknown_name
from epigrad.messages import Message

_SNAPSHOT = words.Words("as_of version issue issued vintage snapshot forecast_date datenstand release* 時点 版")
_ADDED = words.Words("added_on")
_REPORTED = words.Words("report* publish* publication rep notif* received entered added_on melde* 公表 報告 発表 届出")
_EVENT = words.Words("reference event onset specimen sample test* admis* death ref* erkrank* 発症 検査 採取 入院 死亡")
_DELAY = words.Words("delay lag days? weeks? in report* 遅れ 遅延 日数")
_VALUE = words.Words("observation observations obs confirm freq frequency")
_AMOUNTS = ("cases", "deaths", "tests", "stock", "other")


@dataclass(frozen=True)
class TwiceDated:
    """Row i of `table` was published on `published[i]`, and holds `amounts[i]`. Without `counted`, it is one case."""

    opened: Opened
    table: Table
    published: np.ndarray
    published_by: str
    counted: Column | None
    amounts: np.ndarray
    rows: np.ndarray
    hints: Hints
    log: Log

    @property
    def named_layout(self) -> Literal["triangle", "snapshots"] | None:
        """What the name of the reports' column says of the rows."""
        return "snapshots" if self.published_by in _SNAPSHOT else "triangle" if self.published_by in _ADDED else None

    def places(self) -> list[Place]:
        """Every region's rows."""
        regions = Regions(self.table, self.rows)
        names = regions.names() if regions.keys else []
        return [regions.find(name, Log()) for name in names] or [Place(None, self.rows, [])]

    def place(self, region: str | int | None, log: Log) -> Place:
        """One region's rows. By default those of the only region, of the file's total, or of a whole list of cases."""
        if region is not None:
            return Regions(self.table, self.rows).find(str(region), log)
        places = self.places()
        totals = [place for place in places if classes.is_everyone(place.name or "")]
        if len(places) == 1 or len(totals) == 1:
            return (totals or places)[0]
        if self.counted is None:
            return Place(None, self.rows, [])
        raise InputError(
            f"It holds the regions {listed(place.name for place in places)}. Choose one with {option('region')}."
        )

    def one_series(self, rows: np.ndarray, log: Log) -> np.ndarray:
        """Of a region's rows, those that add up to one series: the total of the groups, or else all of the groups."""
        if self.counted is None:
            return rows
        added = {words.key(name) for name, value in self.hints.conditions().items() if value == "*"}
        # Each pair of dates gets a number, since totals are told from their parts cell by cell.
        pairs = self.table.ends.astype(np.int64) * 1_000_000 + self.published.astype(np.int64)
        summed = []
        for key in sorted(self.table.keys, key=lambda key: key.name not in words.GROUP):
            values = values_of(self.table, key, rows)
            if len(values) < 2 or not (pd.Series(key.codes[rows]).groupby(pairs[rows]).nunique() > 1).any():
                continue
            if totals := [text for text in values if classes.is_everyone(text)]:
                log.say(
                    Message("Rows where {label!r} is {totals!r}, the total.").format(label=key.label, totals=totals[0])
                )
                rows = rows[key.codes[rows] == values[totals[0]]]
            elif key.name in words.GROUP or key.name in words.REGION or words.key(key.name) in added:
                log.say(Message("Added up over {label!r}.").format(label=key.label))
                summed.append(key)
            else:
                raise InputError(
                    f"The same two dates have several rows, for {listed(values)} in {key.label!r}. Keep one with "
                    f"{where_option(key.label, next(iter(values)))}, or add all with {where_option(key.label, '*')}."
                )
        if not summed:
            return rows
        asked = [key for key in summed if words.key(key.name) in added]
        return rows[counted_once(replace(self.table, ends=pairs), rows, summed, self.amounts[rows], asked, log)]

    def population(self, rows: np.ndarray) -> float | None:
        """The number in a column of population, if the rows agree on one."""
        for column in self.table.columns:
            if words.POPULATION.make_up(column.name):
                sizes = _numbers(self.table.grid, column, self.hints)[rows]
                if len(sizes := np.unique(sizes[sizes >= 1])) == 1:
                    return float(sizes[0])
        return None


def read_twice_dated(source: Readable, column: str | None, hints: Hints) -> TwiceDated:
    """Find the two dates and the count of each row."""
    twice, event, second = with_two_dates(source, hints)
    table = twice.table
    counted = twice.counted
    if counted is not None and (column is not None or hints.counts == "rows"):
        raise InputError(
            f"It has a column for each delay, so leave out {option('column')} and {option('counts', 'rows')}."
        )
    if counted is None and hints.counts != "rows":
        counted = _count_column(table, second) if column is None else find_column(table.columns, column)
    if counted is not None:
        twice = replace(twice, counted=counted, amounts=_numbers(table.grid, counted, hints))
    twice = replace(twice, rows=_chosen(table, hints))
    return replace(twice, rows=_usable(twice, event, second))


def with_two_dates(source: Readable, hints: Hints) -> tuple[TwiceDated, Column, Column]:
    """Every row, taken for one case; and the columns of the two dates."""
    log = Log()
    opened = open_source(source, hints, log)
    if len(opened.grids) > 1:
        raise one_sheet_only(each.sheet for each in opened.grids)
    grid = opened.grids[0]
    columns, body, titles = split_header(grid)
    try:
        event, second = _date_columns(grid, columns, hints)
    except InputError:
        if (delays := delay_columns(columns)) is None:
            raise
        rest = [each for each in columns if each not in delays.columns]
        event = _event_column([each for each in rest if _holds_dates(grid, each)], rest, hints)
        (start,), (end,) = _days(grid, [event], body.lines, titles, hints, log)
        rest = [each for each in rest if each is not event and not _holds_dates(grid, each)]
        wide = Table(grid, [event, *rest], start, end, body.lines, event.label, titles)
        return _unfolded(opened, wide, delays, hints, log)
    by_delay = _is_delay(second)
    starts, ends = _days(grid, [event] if by_delay else [event, second], body.lines, titles, hints, log)
    published = _after_delay(grid, second, ends[0], hints) if by_delay else ends[1]
    rest = [each for each in columns if each not in (event, second) and not _is_delay(each)]
    rest = [each for each in rest if not _holds_dates(grid, each)]
    table = Table(grid, rest, starts[0], ends[0], body.lines, event.label, titles)
    rows = np.arange(len(body.lines))
    return TwiceDated(opened, table, published, second.label, None, np.ones(len(rows)), rows, hints, log), event, second


def _unfolded(opened: Opened, wide: Table, delays: Delays, hints: Hints, log: Log) -> tuple[TwiceDated, Column, Column]:
    """A row for each cell that was due by the last report. The first of the `wide` table's columns has its dates."""
    cells = np.column_stack([each.codes for each in delays.columns])
    filled = wide.grid.numeric[cells] & ~np.isnat(wide.ends)[:, None]
    if not filled.any():
        raise InputError(f"No date has a number in {listed(each.label for each in delays.columns)}.")
    days = delays.days(wide.ends, filled)
    if days[0] < 0:
        # A first count from within its period is dated by the period's end, which is never too early.
        days = days - days[0]
        log.say(Message("Delays are counted from {label!r}.").format(label=delays.columns[0].label))
    published = wide.ends[:, None] + days
    # A last column of "more than" may be filled before it is due, and then tells nothing of the last report's day.
    dating = filled & (days < days[-1]) if ">" in delays.columns[-1].name and filled[:, :-1].any() else filled
    last = published[dating].max()
    rows, steps = np.nonzero(filled | (published <= last))
    published = np.minimum(published, last)
    event, *rest = (replace(each, codes=each.codes[rows]) for each in wide.columns)
    table = replace(wide, columns=rest, starts=wide.starts[rows], ends=wide.ends[rows], lines=wide.lines[rows])
    counted, second = (Column((name,), "", cells[rows, steps]) for name in ("count", "delay"))
    named = f"{delays.columns[0].label} … {delays.columns[-1].label}"
    every = np.arange(len(rows))
    twice = TwiceDated(opened, table, published[rows, steps], named, counted, np.ones(len(rows)), every, hints, log)
    return twice, event, second


def _holds_dates(grid: Grid, column: Column) -> bool:
    texts = [text for text in grid.words[pd.unique(column.codes)[:200]] if not numbers.means_missing(text)]
    named = words.time_role(column.name) == "date" or any(
        each.make_up(column.name) for each in (_SNAPSHOT, _REPORTED, _EVENT)
    )
    dated = sum(bool(axis.any_date(text)) and (named or not numbers.looks_numeric(text)) for text in texts)
    return dated > len(texts) / 2


def _is_delay(column: Column) -> bool:
    return _DELAY.make_up(column.name) and column.name in words.Words("delay lag 遅れ 遅延")


def _date_columns(grid: Grid, columns: list[Column], hints: Hints) -> tuple[Column, Column]:
    """The column of the events' dates, and that of the reports' dates or delays."""
    dated = [column for column in columns if _holds_dates(grid, column)]
    chosen = [] if hints.date_column is None else [find_column(columns, hints.date_column)]
    others = [column for column in dated if column not in chosen]
    seconds = (
        [column for column in others if column.name in _SNAPSHOT]
        or [column for column in others if column.name in _REPORTED]
        or [column for column in columns if _is_delay(column) and holds_numbers(grid, column)]
    )
    if not seconds:
        raise _two_dates_needed(columns)
    if len(seconds) > 1:
        raise InputError(f"{listed(c.label for c in seconds)} could each date the reports. Keep only one of them.")
    return _event_column([column for column in dated if column not in seconds], columns, hints), seconds[0]


def _event_column(dated: list[Column], columns: list[Column], hints: Hints) -> Column:
    if hints.date_column is not None:
        return find_column(columns, hints.date_column)
    ends = [column for column in dated if column.name in words.END]
    events = [column for column in dated if column.name in _EVENT] or ends or dated
    if not events:
        raise _two_dates_needed(columns)
    if len(events) > 1:
        raise InputError(
            f"{listed(c.label for c in events)} could each date the events. Choose one with {option('date_column')}."
        )
    return events[0]


def _two_dates_needed(columns: list[Column]) -> InputError:
    return InputError(
        "Counts as they stood on each date need two columns: the date of the event, such as reference_date, and that "
        "of the report, named like report_date or as_of. Or give a column for each delay, named like delay_0d. Its "
        f"columns are {listed(c.label for c in columns)}."
    )


def _days(
    grid: Grid, columns: list[Column], lines: np.ndarray, titles: str, hints: Hints, log: Log
) -> tuple[np.ndarray, np.ndarray]:
    """Each column's first and last days, read together so that either can settle the order of day and month."""
    codes, distinct = pd.factorize(np.concatenate([column.codes for column in columns]))
    texts = grid.words[distinct].tolist()
    tokens = [grid.days.get(text) or axis.any_date(text, grid.from_1904) for text in texts]
    if len(columns) > 1 and len({token.kind for token in tokens if token} - {"unknown"}) > 1:
        apart = [_days(grid, [column], lines, titles, hints, log) for column in columns]
        return np.concatenate([each[0] for each in apart]), np.concatenate([each[1] for each in apart])
    both = axis.Axis(codes, tokens, texts, tuple(columns))
    starts, ends = axis.resolve(both, np.tile(lines, len(columns)), titles, np.zeros(len(codes)), hints, log)
    return starts.reshape(len(columns), -1), ends.reshape(len(columns), -1)


def _after_delay(grid: Grid, column: Column, events: np.ndarray, hints: Hints) -> np.ndarray:
    weekly = column.name in words.Words("weeks?")
    if not weekly and column.name not in words.Words("days? 日数") and (np.diff(np.unique(events)) > 1).all():
        raise InputError(
            f"The dates are not daily, so the unit of {column.label!r} is unclear. Name it delay_days or delay_weeks."
        )
    return events + (_numbers(grid, column, hints) * (7 if weekly else 1)).astype("timedelta64[D]")


def _numbers(grid: Grid, column: Column, hints: Hints) -> np.ndarray:
    codes, distinct = pd.factorize(column.codes)
    return grid.numbers(grid.words[distinct], hints.decimal, True)[codes]


def _count_column(table: Table, second: Column) -> Column | None:
    """None for a list of cases, whose numbers are ages, codes and the like."""
    if empty := [c for c in table.columns if words.AMOUNT.make_up(c.name) and not c.codes.any()]:
        raise InputError(f"The column {empty[0].label!r} is empty. Fill it in, or remove it if each row is one case.")
    numeric = [c for c in table.numeric if c.name not in words.POPULATION and words.measure(c.name) != "derived"]
    named = [c for c in numeric if c.name in words.AMOUNT or c.name in _VALUE or words.measure(c.name) in _AMOUNTS]
    found = named or numeric
    if second.name not in _SNAPSHOT:
        found = _not_of_patients(table, second, numeric, named)
    found = [c for c in found if words.measure(c.name) == "cases"] or found
    if len(found) > 1:
        raise InputError(f"{listed(c.label for c in found)} could each be the counts. Choose with {option('column')}.")
    return found[0] if found else None


def _not_of_patients(table: Table, second: Column, numeric: list[Column], named: list[Column]) -> list[Column]:
    """The columns that count cases: by a name that says nothing else, or since no two rows share their dates and keys.

    The others describe the patients of a list, as their doses do. Where that is in doubt, it is refused.
    """
    rows = pd.DataFrame({"event": table.ends, "second": second.codes})
    repeats = rows.duplicated().any()
    # The index that pandas wrote is no count.
    numeric = [c for c in numeric if c.name or c.letter != "A"]
    if repeats:
        # In a list, a case's number differs on every row and a flag is only ever 0 or 1.
        numeric = [c for c in numeric if set(table.grid.words[np.unique(c.codes)]) - {"", "0", "1"}]
        numeric = [c for c in numeric if len(np.unique(c.codes)) < len(c.codes)]
        named = [c for c in named if c in numeric]
    plain = [c for c in named if words.is_plain(_VALUE.removed_from(words.EVENTS.removed_from(c.name)))]
    rows["series"] = table.series_ids(np.arange(len(rows)), table.keys) if repeats else 0
    again = rows.duplicated()
    # With so many rows for each date, some cases of a list would share the date of their report too.
    if not again.any() and len(rows) >= 2 * rows.groupby(["series", "event"]).ngroups:
        return named or numeric
    if plain or not numeric:
        return plain
    others = [c for c in table.columns if c not in table.numeric and c.name]
    if repeats and any(len(np.unique(c.codes)) > 0.9 * len(rows) for c in others):
        return []
    differing = again & ~rows.assign(value=table.series_ids(np.arange(len(rows)), numeric)).duplicated()
    if not named and (rows.loc[differing, "second"].nunique() > 3 or (repeats and not again.any())):
        return []
    labels = [c.label for c in named or numeric]
    raise InputError(
        f"{listed(labels)} may count cases, or describe the one patient of each row. Count the rows with "
        f"{option('counts', 'rows')}, or add up a column with {option('column', labels[0])}."
    )


def _chosen(table: Table, hints: Hints) -> np.ndarray:
    rows = np.arange(len(table.lines))
    for name, value in hints.conditions().items():
        column = find_column(table.columns, name)
        values = values_of(table, column, rows)
        if value != "*":
            codes = [code for text, code in values.items() if words.key(text) == words.key(value)]
            if not codes:
                raise unknown_name(f"value of {column.label!r}", value, values)
            rows = rows[np.isin(column.codes[rows], codes)]
    return rows


def _usable(twice: TwiceDated, event: Column, second: Column) -> np.ndarray:
    """The rows with either date. A mistyped date or count is refused."""
    table, rows = twice.table, twice.rows
    texts, undated = table.grid.words, np.isnat(table.ends[rows]) | np.isnat(twice.published[rows])
    # Totals and footnotes have neither date.
    half = rows[np.isnat(table.ends[rows]) != np.isnat(twice.published[rows])]
    checks = [(event, half[np.isnat(table.ends[half])]), (second, half[np.isnat(twice.published[half])])]
    rows = rows[~undated]
    usable = np.union1d(rows, half)
    if twice.counted is not None:
        checks.append((twice.counted, rows[np.isnan(twice.amounts[rows])]))
    for column, unread in checks:
        for row in unread[np.unique(column.codes[unread], return_index=True)[1]]:
            if not numbers.means_missing(text := texts[column.codes[row]]):
                what = "a number" if column is twice.counted else "a date like 2022-06-20"
                raise InputError(f"Row {table.lines[row]} has {listed([text])} in {column.label!r}, not {what}.")
    early = twice.published[rows] < table.starts[rows]
    if not len(rows) or early.mean() > 0.5:
        raise InputError(
            f"A report cannot come before its event, but {second.label!r} is mostly before {event.label!r}."
            if len(rows)
            else f"No row has a date in both {event.label!r} and {second.label!r}."
        )
    return usable

"""A sheet of cells, whatever the format. Each distinct text is stored once, so it is parsed only once."""

import datetime
import re
import unicodedata
from array import array
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pandas as pd

from epigrad.data import dates, numbers
from epigrad.data.limits import check_size

_INVISIBLE = re.compile(r"\x1b\[[\d;]*m|[\x00-\x08\x0e-\x1f\x7f\u200b-\u200f\ufeff]")


@dataclass(frozen=True)
class Grid:
    """`words[codes[row, column]]` is a cell's text, and code 0 the empty cell. Empty rows are left out.

    `lines` are the rows' numbers in the file, and `widths` how many cells each had. `separator` is None unless the
    cells come from a text file. In a workbook, `uncomputed` has the line and column of each formula with no stored
    value, and `from_1904` says that serial dates count from that year.

    A table with types has `amounts` and `days`: the values of its numbers and dates, by their words, which then serve
    only as labels. If a whole column is of dates, the table is tidy: its first `header_lines` are the column names, and
    all the rest is data.
    """

    codes: np.ndarray
    words: np.ndarray
    lines: np.ndarray
    widths: np.ndarray
    separator: str | None = None
    sheet: str = ""
    uncomputed: tuple[tuple[int, int], ...] = ()
    from_1904: bool = False
    amounts: Mapping[str, float] = field(default_factory=dict)
    days: Mapping[str, dates.Token] = field(default_factory=dict)
    header_lines: int = 0

    @cached_property
    def numeric(self) -> np.ndarray:
        """For each word, whether it is a number in any notation."""
        return np.array([word in self.amounts or numbers.looks_numeric(word) for word in self.words], bool)

    @cached_property
    def dated(self) -> np.ndarray:
        """For each word, whether it is written as a day, a week or a month."""
        found = np.zeros(len(self.words), bool)
        found[~self.numeric] = [bool(self.days.get(word) or dates.parse(word)) for word in self.words[~self.numeric]]
        return found

    def numbers(self, texts: Iterable[str], decimal: str | None, whole: bool) -> np.ndarray:
        """Give the numbers in one column's words, NaN where there is none. Only those without a type are parsed."""
        words = np.array(list(texts), dtype=object)
        values = np.array([self.amounts.get(word, np.nan) for word in words], float)
        written = np.isnan(values)
        values[written] = numbers.parse(words[written].tolist(), self.separator, decimal, whole)
        return values

    def row(self, index: int) -> list[str]:
        return self.words[self.codes[index]].tolist()

    def take(self, rows: slice | np.ndarray) -> "Grid":
        return replace(self, codes=self.codes[rows], lines=self.lines[rows], widths=self.widths[rows])


def _text(value: object) -> str:
    if isinstance(value, str):
        return " ".join(_INVISIBLE.sub("", unicodedata.normalize("NFKC", value)).split())
    if value is None or value is pd.NaT or value is pd.NA:
        return ""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else f"{value:.0f}" if float(value).is_integer() else repr(float(value))
    if isinstance(value, pd.Period):
        days = value.start_time.date(), value.end_time.date()
        return str(days[0]) if days[0] == days[1] else f"{days[0]}~{days[1]}"
    if isinstance(value, datetime.datetime) and value.tzinfo and value.time() != datetime.time():
        # Its day may be another in the zone of the counts.
        return value.isoformat()
    if isinstance(value, datetime.date):
        return f"{value.year:04}-{value.month:02}-{value.day:02}"
    return _text(value.decode(errors="replace") if isinstance(value, bytes) else str(value))


def _compact(codes: np.ndarray, values: Iterable[object], lines: np.ndarray, widths: np.ndarray) -> Grid:
    merged, words = pd.factorize(np.array([_text(value) for value in values], dtype=object))
    codes = merged.astype(np.int32)[codes]
    columns = np.flatnonzero(codes.any(axis=0))
    grid = Grid(codes[:, : columns.max(initial=0) + 1], np.asarray(words, dtype=object), lines, widths)
    return grid.take(np.flatnonzero(codes.any(axis=1)))


def from_rows(rows: Iterable[tuple[int, Sequence[object]]], separator: str | None = None, sheet: str = "") -> Grid:
    """The grid of numbered rows, which may differ in length."""
    known: defaultdict[object, int] = defaultdict(lambda: len(known), {"": 0})
    flat, lines, lengths = array("i"), array("i"), array("i")
    for line, row in rows:
        if row:
            flat.extend(map(known.__getitem__, row))
            lines.append(line)
            lengths.append(len(row))
    widths = np.array(lengths, dtype=np.int32)
    width = int(widths.max(initial=1))
    check_size(cells=len(widths) * width)
    codes = np.zeros((len(widths), width), np.int32)
    codes[np.arange(width) < widths[:, None]] = np.frombuffer(flat, dtype=np.int32)
    return replace(_compact(codes, known, np.array(lines, dtype=np.int32), widths), separator=separator, sheet=sheet)


def from_frame(frame: pd.DataFrame) -> Grid:
    """The grid of a pandas table, with its column names on top and its index, if it says anything, on the left."""
    check_size(rows=len(frame), cells=frame.size)
    index = frame.index
    levels = [] if isinstance(index, pd.RangeIndex) and index.name is None else range(index.nlevels)
    depth = frame.columns.nlevels
    columns = [((None,) * (depth - 1) + (index.names[level],), index.get_level_values(level)) for level in levels]
    for position, name in enumerate(frame.columns):
        # pandas numbers the columns that have no name.
        nameless = (isinstance(name, int) and name == position) or str(name).startswith("Unnamed: ")
        columns.append((name if depth > 1 else (None if nameless else name,), frame.iloc[:, position]))
    codes = np.zeros((depth + len(frame), max(len(columns), 1)), np.int32)
    values: list[object] = [""]
    amounts: dict[str, float] = {}
    days: dict[str, dates.Token] = {}
    tidy = False
    for position, (names, cells) in enumerate(columns):
        try:
            found, distinct = pd.factorize(cells)
        except TypeError:
            found, distinct = pd.factorize(cells.map(str))
        codes[:depth, position] = len(values) + np.arange(depth)
        codes[depth:, position] = np.where(found < 0, 0, found + len(values) + depth)
        values += [*names, *distinct]
        if pd.api.types.is_any_real_numeric_dtype(distinct):
            amounts |= {_text(each): float(each) for each in distinct if abs(each) < numbers.LARGEST}
        elif isinstance(distinct, pd.DatetimeIndex | pd.PeriodIndex) or distinct.inferred_type == "date":
            days |= {_text(each): _token(each) for each in distinct}
            tidy = tidy or len(distinct) > 0
    grid = _compact(codes, values, np.arange(1, len(codes) + 1), np.full(len(codes), len(columns)))
    # Dates among the names mean a column for each date.
    tidy = tidy and not any(dates.parse(_text(name)) for names, _ in columns for name in names)
    return replace(grid, amounts=amounts, days=days, header_lines=depth if tidy else 0)


def _token(value: datetime.date | pd.Period) -> dates.Token:
    ends = (value.start_time, value.end_time) if isinstance(value, pd.Period) else (value, value)
    first, last = (dates.Token("day", (day.year, day.month, day.day)) for day in ends)
    return first if first == last else first._replace(until=last)

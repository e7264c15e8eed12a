"""A sheet of cells, whatever the format. Each distinct text is stored once, so it is parsed only once."""

import datetime
import re
import unicodedata
from array import array
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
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
    """

    codes: np.ndarray
    words: np.ndarray
    lines: np.ndarray
    widths: np.ndarray
    separator: str | None = None
    sheet: str = ""
    uncomputed: tuple[tuple[int, int], ...] = ()
    from_1904: bool = False

    @cached_property
    def numeric(self) -> np.ndarray:
        """For each word, whether it is a number in any notation."""
        return np.fromiter(map(numbers.looks_numeric, self.words), bool, len(self.words))

    @cached_property
    def dated(self) -> np.ndarray:
        """For each word, whether it is written as a day, a week or a month."""
        found = np.zeros(len(self.words), bool)
        found[~self.numeric] = [dates.parse(word) is not None for word in self.words[~self.numeric]]
        return found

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


def _tidy(codes: np.ndarray, values: Iterable[object], lines: np.ndarray, widths: np.ndarray) -> Grid:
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
    return replace(_tidy(codes, known, np.array(lines, dtype=np.int32), widths), separator=separator, sheet=sheet)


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
    for position, (names, cells) in enumerate(columns):
        try:
            found, distinct = pd.factorize(cells)
        except TypeError:
            found, distinct = pd.factorize(cells.map(str))
        codes[:depth, position] = len(values) + np.arange(depth)
        codes[depth:, position] = np.where(found < 0, 0, found + len(values) + depth)
        values += [*names, *distinct]
    return _tidy(codes, values, np.arange(1, len(codes) + 1), np.full(len(codes), len(columns)))

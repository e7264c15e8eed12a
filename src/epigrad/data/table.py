"""A table in one shape, whatever shape the file had: named columns, and a period for each row."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from epigrad.data import numbers, words
from epigrad.data.grid import Grid
from epigrad.data.hints import listed
from epigrad.errors import InputError, unknown_name

_DOSE_NUMBER = words.Words("dose dose_(?:number|num|no) 接種回数 回目")


@dataclass(frozen=True, eq=False)
class Column:
    """`parts` are its header's cells from top to bottom, `letter` its name in a spreadsheet, and `codes` its cells."""

    parts: tuple[str, ...]
    letter: str
    codes: np.ndarray

    @property
    def name(self) -> str:
        return " ".join(self.parts)

    @property
    def label(self) -> str:
        return self.name or self.letter


def find_columns(columns: list[Column], wanted: str) -> list[Column]:
    """The columns that a name means: by the whole header, else by one row of it, else by a spreadsheet's letter."""
    name = words.key(wanted)
    return (
        [column for column in columns if column.name == wanted]
        or [column for column in columns if words.key(column.name) == name]
        or [column for column in columns if name in map(words.key, column.parts)]
        or [column for column in columns if column.letter == wanted.upper()]
    )


def find_column(columns: list[Column], wanted: str) -> Column:
    """The one column that a name means."""
    found = find_columns(columns, wanted)
    if not found:
        raise unknown_name("column", wanted, [column.label for column in columns])
    if len(found) > 1:
        raise InputError(
            f"Several columns are named {wanted!r}. Give the letter of one: {listed(c.letter for c in found)}."
        )
    return found[0]


@dataclass(frozen=True)
class Table:
    """Row i is on line `lines[i]` of the file and covers `starts[i]` to `ends[i]`, which are equal for a plain date.

    `axis` is the name of the date column, and `titles` the text above the header.
    """

    grid: Grid
    columns: list[Column]
    starts: np.ndarray
    ends: np.ndarray
    lines: np.ndarray
    axis: str
    titles: str

    @cached_property
    def numeric(self) -> list[Column]:
        """The columns of amounts: mostly numbers, and not codes or parts of the date."""
        return [
            column
            for column in self.columns
            if holds_numbers(self.grid, column)
            and not words.time_role(column.name)
            and not (words.measure(column.name) == "code" or _names_a_key(column.name) or self._numbers_rows(column))
            and column is not self.dose_number
        ]

    @cached_property
    def keys(self) -> list[Column]:
        """The columns that may tell one series from another, such as the region. Names come before codes."""
        keys = [c for c in self.columns if c not in self.numeric and c.codes.any() and not self._is_time(c)]
        keys = [c for c in keys if not holds_numbers(self.grid, c) or _names_a_key(c.name) or c.name in words.REGION]
        keys += filter(None, [self.dose_number])
        return sorted(keys, key=lambda column: (holds_numbers(self.grid, column), words.measure(column.name) == "code"))

    @cached_property
    def dose_number(self) -> Column | None:
        """A column that says which dose of a course each row counts."""
        for column in (each for each in self.columns if _DOSE_NUMBER.make_up(each.name)):
            counted = any(
                each.name in words.AMOUNT or words.measure(each.name) == "doses"
                for each in self.columns
                if each is not column
            )
            if counted and set(self.grid.words[pd.unique(column.codes)]) <= set("123456789"):
                return column
        return None

    @property
    def sentinel(self) -> bool:
        """Whether this is a report of Japan's sentinel surveillance (IDWR)."""
        return any("定点" in text or "定当" in text for text in (self.titles, *(c.name for c in self.columns)))

    def series_ids(self, rows: np.ndarray, keys: Sequence[Column]) -> np.ndarray:
        """For each row, a number from 0 that it shares with the rows that agree in `keys`."""
        ids = np.zeros(len(rows), np.int64)
        for key in keys:
            ids = pd.factorize(ids * len(self.grid.words) + key.codes[rows])[0]
        return ids

    def _is_time(self, column: Column) -> bool:
        """Named as a part of the date, unless it holds words that differ within a date, as a region's names do."""
        if not words.time_role(column.name):
            return False
        if holds_numbers(self.grid, column) or self.grid.dated[column.codes].any():
            return True
        return bool(pd.Series(column.codes).groupby(self.ends).nunique().max() < 2)

    def _numbers_rows(self, column: Column) -> bool:
        """An index that pandas or R wrote: it comes first and has no name of its own."""
        return (
            column.letter == "A"
            and column.name in ("", "X", "...1")
            and sum(holds_numbers(self.grid, c) for c in self.columns) > 1
        )


def _names_a_key(name: str) -> bool:
    return words.REGION.make_up(name) or (name in words.GROUP and words.measure(name) is None)


def holds_numbers(grid: Grid, column: Column) -> bool:
    """Whether a column has numbers in at least half of the cells that are not marked as missing."""
    numeric = grid.numeric[column.codes]
    others, counts = np.unique(column.codes[~numeric], return_counts=True)
    texts = sum(
        count for code, count in zip(others, counts, strict=True) if not numbers.means_missing(grid.words[code])
    )
    return bool(numeric.sum() >= max(texts, 1))

"""Tables that lie one below another in a sheet, each under a header of its own."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from epigrad.data import dates, numbers, words
from epigrad.data.grid import Grid
from epigrad.data.hints import Log, listed
from epigrad.data.table import Column
from epigrad.errors import InputError
from epigrad.messages import Message


def under_one_header(
    grid: Grid, columns: list[Column], start: int, names_in: Callable[[list[list[str]]], list[str]], log: Log
) -> Grid:
    """The sheet with every later table's columns in the order of the first, whose rows begin at `start`.

    `names_in` gives the columns' names in some header rows.
    """
    valued = (grid.dated | grid.numeric)[grid.codes].any(axis=1)
    names = [column.name for column in columns]
    known = {words.key(part) for column in columns for part in column.parts}
    depth = max(len(column.parts) for column in columns)
    above_data = np.flatnonzero(~valued[:-1] & valued[1:])
    heads = [row for row in above_data[above_data > start].tolist() if depth and _is_header(grid, row, known)]
    codes = grid.codes
    for head, end in zip(heads, [*heads[1:], len(codes)], strict=False):
        rows = [row for row in range(head - depth + 1, head + 1) if not valued[row]]
        if all((grid.codes[:start] == grid.codes[row]).all(axis=1).any() for row in rows):
            continue
        # Totals by month or by region below the daily rows are left out later, like any row of totals.
        if _kind_of_date(grid, head + 1) != _kind_of_date(grid, start):
            continue
        later = names_in([grid.row(row) for row in rows])
        if all(map(_same, names, later)):
            continue
        keys, wanted = [words.key(name) for name in later], [words.key(name) for name in names]
        named = list(filter(None, keys))
        if len(set(named)) < len(named) or not set(named) <= set(wanted):
            raise InputError(
                f"Row {grid.lines[head]} begins a second table, of {listed(filter(None, later), 6)}. "
                "Give each table a file or a sheet of its own."
            )
        data = head + 1 + np.flatnonzero(valued[head + 1 : end])
        codes = codes.copy() if codes is grid.codes else codes
        for index, key in enumerate(wanted):
            source = index if keys[index] == key else keys.index(key) if key in keys else None
            codes[data, index] = 0 if source is None else grid.codes[data, source]
        codes[head] = grid.codes[start - 1]
        log.say(
            Message("Row {lines} is another header, and the columns below it are matched by name.").format(
                lines=grid.lines[head]
            )
        )
    return grid if codes is grid.codes else replace(grid, codes=codes)


def _is_header(grid: Grid, row: int, known: set[str]) -> bool:
    """A header has a name above every number, and one of its names is a date's or was in the first header."""
    cells = grid.row(row)
    over_numbers = [cells[index] for index in np.flatnonzero(grid.numeric[grid.codes[row + 1]]) if index]
    if sum(map(bool, cells)) < 2 or any(map(numbers.means_missing, over_numbers)):
        return False
    return any(words.key(cell) in known or words.time_role(cell) for cell in cells if cell)


def _kind_of_date(grid: Grid, row: int) -> str | None:
    tokens = (dates.parse(grid.words[code]) for code in grid.codes[row : row + 2].ravel() if grid.dated[code])
    return next((token.kind for token in tokens if token), None)


def _same(name: str, other: str) -> bool:
    """Whether two headers mean one thing, as "cases" and "New cases" do."""

    def meaning(text: str) -> object:
        plain = words.is_plain(text) and words.measure(text)
        return words.time_role(text) or (plain and (plain, text in words.CUMULATIVE, text in words.TOTAL))

    return words.key(name) == words.key(other) or (bool(meaning(name)) and meaning(name) == meaning(other))

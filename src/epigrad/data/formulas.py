"""Formulas that were saved without their results. They look like blank cells, so those that matter are refused."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

import numpy as np

from epigrad.data import choosing, words
from epigrad.data.grid import Grid
from epigrad.data.layout import letter
from epigrad.data.regions import Place
from epigrad.data.table import Table
from epigrad.errors import InputError, option

_REMEDY = "Open the workbook in a spreadsheet, have it recalculate and save it, or write values in place of formulas"


def _refusal(grid: Grid, line: int, column: int, otherwise: str = "") -> InputError:
    cell = f"Cell {letter(column)}{line} of the sheet {grid.sheet!r}"
    return InputError(f"{cell} is a formula with no stored value. {_REMEDY}.{otherwise}")


def _in_data(grid: Grid) -> list[tuple[int, int]]:
    """The formulas with no result, but for those in a title or in a row of totals."""
    if not grid.uncomputed:
        return []
    dated = grid.dated[grid.codes].any(axis=1)
    valued = grid.lines[dated | grid.numeric[grid.codes].any(axis=1)]
    labels = grid.words[grid.codes[np.arange(len(grid.codes)), (grid.codes > 0).argmax(axis=1)]]
    apart = {line for line, label in zip(grid.lines[~dated], labels[~dated], strict=True) if label in words.SUMMARY_ROW}
    lines, counts = np.unique([line for line, _ in grid.uncomputed], return_counts=True)
    # A title stands above the header, which is the last row before the first number.
    header = grid.lines[grid.lines < valued[0]].max(initial=0) if len(valued) else 0
    apart |= set(lines[(counts == 1) & (lines < header)])
    return [cell for cell in grid.uncomputed if cell[0] not in apart]


def refuse_any(grids: Sequence[Grid]) -> None:
    """For a table of which every column may be used."""
    for grid in grids:
        if cells := _in_data(grid):
            raise _refusal(grid, *cells[0])


@contextmanager
def suspecting(grids: Sequence[Grid]) -> Iterator[None]:
    """Add the formulas to whatever is refused in the block, since their blanks may be the cause."""
    try:
        yield
    except InputError as error:
        suspects = [_refusal(grid, *cells[0]) for grid in grids if (cells := _in_data(grid))]
        if not suspects or _REMEDY in str(error):
            raise
        raise InputError(f"{suspects[0]} As it stands: {error}") from None


def check_sheets(grids: Sequence[Grid], table: Table) -> None:
    """Refuse if a sheet with dates may have been passed over only because its numbers are formulas."""
    for grid in grids:
        if grid.sheet != table.grid.sheet and (cells := _in_data(grid)) and grid.dated.sum() > 1:
            raise _refusal(grid, *cells[0], f" Or choose another sheet with {option('sheet')}.")


def check_place(table: Table, place: Place, want: str | None, named: bool) -> None:
    """Refuse formulas in the dates, the labels or the chosen numbers, or in a column that might have been chosen.

    `named` says that the user chose the column.
    """
    grid = table.grid
    if not (cells := _in_data(grid)):
        return
    columns, lines = {column.letter: column for column in table.columns}, set(table.lines[place.rows])
    chosen, seen = {column.letter for column in place.columns}, set()
    for line, index in cells:
        column = columns.get(letter(index))
        if letter(index) in chosen:
            if line in lines:
                raise _refusal(grid, line, index)
        elif index in seen:
            continue
        elif column is None:
            # It holds dates, or the dates run across. A column of totals beside those does no harm.
            above = grid.words[grid.codes[grid.lines < line, index : index + 1]].ravel()
            if not any(text in words.SUMMARY_ROW for text in above) and (len(above) or not table.axis):
                raise _refusal(grid, line, index)
        elif _labels_rows(column.name) or not (table.axis or column.name in words.SUMMARY_ROW):
            raise _refusal(grid, line, index)
        elif not named and column not in table.numeric and _might_be_chosen(column.name, place, want):
            raise _refusal(grid, line, index, f" Or choose another column with {option('column')}.")
        seen.add(index)


def _might_be_chosen(name: str, place: Place, want: str | None) -> bool:
    # Where the dates run across, the amounts have no letter, and no column can take their place.
    rivals = [column.name for column in place.columns if column.letter]
    return bool(name and rivals) and not words.time_role(name) and 0 in choosing.clearly_right([name, *rivals], want)


def _labels_rows(name: str) -> bool:
    kinds = (words.REGION, words.GROUP, words.START, words.END)
    return words.measure(name) is None and (words.time_role(name) == "date" or any(name in kind for kind in kinds))

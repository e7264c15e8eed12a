"""Contact matrices, and the sizes of their groups."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epigrad.data import numbers
from epigrad.data.classes import comparable
from epigrad.data.counts import Day
from epigrad.data.grid import Grid
from epigrad.data.hints import Hints, Log, OnProgress, Where, listed, one_sheet_only
from epigrad.data.keywords import reader
from epigrad.data.limits import MOST_GROUPS
from epigrad.data.sources import Readable, naming, open_source
from epigrad.errors import InputError


@dataclass(frozen=True, eq=False)
class Contacts:
    """`matrix[k, j]` is the contacts a day that one person of group k has with group j, as the file has them.

    `shares` are the groups' shares of the population, or None if their sizes were not given.
    """

    matrix: np.ndarray
    shares: np.ndarray | None
    groups: tuple[str, ...]

    def ordered(self, labels: Sequence[str]) -> list[str]:
        """The labels of some classes, in the order of the matrix's groups.

        They are matched by name, whatever their case, spaces and dashes. If the matrix only numbers its groups, they
        are taken to be in its order already.
        """
        if len(labels) != len(self.groups):
            raise InputError(
                f"The counts have {len(labels)} classes ({listed(labels)}), and the contact matrix has "
                f"{len(self.groups)} groups. Give a matrix of the same classes."
            )
        if _only_numbered(self.groups):
            return list(labels)
        by_name = {comparable(label): label for label in labels}
        names = [comparable(group) for group in self.groups]
        if sorted(by_name) != sorted(names):
            raise InputError(
                f"The counts have the classes {listed(labels)}, and the contact matrix has the groups "
                f"{listed(self.groups)}. Give each the same name in both."
            )
        return [by_name[name] for name in names]


def _only_numbered(groups: Sequence[str]) -> bool:
    return any(list(groups) == [str(first + index) for index in range(len(groups))] for first in (0, 1))


def _only_grid(source: Readable, hints: Hints) -> Grid:
    grid, *others = open_source(source, hints, Log()).grids
    if others:
        raise one_sheet_only(each.sheet for each in (grid, *others))
    return grid


def _numbers(grid: Grid, codes: np.ndarray, lines: np.ndarray, hints: Hints, whole: bool) -> np.ndarray:
    texts = grid.words[codes]
    values = numbers.parse(texts.ravel().tolist(), grid.separator, hints.decimal, whole).reshape(codes.shape)
    for row, column in np.argwhere(~(values >= 0))[:1]:
        raise InputError(f"Row {lines[row]} has {listed([texts[row, column]])} where a number of 0 or more is needed.")
    return values


def _matrix(grid: Grid, hints: Hints) -> tuple[np.ndarray, list[str]]:
    """The square of numbers at the bottom right. A row above it or a column beside it names the groups."""
    width = grid.codes.shape[1]
    if width > MOST_GROUPS + 1:
        raise InputError(f"It has {width:,} columns, past the limit of {MOST_GROUPS} groups. Merge some.")
    full = np.flatnonzero(
        grid.numeric[grid.codes].any(axis=1) | (np.count_nonzero(grid.codes, axis=1) >= max(width - 1, 2))
    )
    codes = grid.codes[full]
    if len(codes) > 1 and not grid.numeric[codes[:, -1]].any() and grid.numeric[codes[-1, 0]]:
        codes = np.roll(codes, 1, axis=1)
    numeric = grid.numeric[codes]
    labelled = len(codes) > 1 and width > 1 and (not numeric[0, 0] or not numeric[1:, 0].any())
    size = width - (labelled and (len(codes) != width + 1 or not numeric[1:, 0].all()))
    if len(codes) not in (size, size + 1):
        raise InputError(f"It has {len(codes)} rows of {width} cells, and a contact matrix is square. Check the file.")
    names = codes[0, -size:] if len(codes) > size else codes[:, 0] if size < width else None
    groups = [str(index) for index in range(size)] if names is None else grid.words[names].tolist()
    if size == width < len(codes) and numeric[0].all() and not _only_numbered(groups):
        raise InputError(f"It has {len(codes)} rows of {size} numbers, and a contact matrix is square. Check the file.")
    matrix = _numbers(grid, codes[-size:, -size:], grid.lines[full][-size:], hints, whole=False)
    rows = grid.words[codes[-size:, 0]].tolist()
    if size < width and len(set(rows)) == size and set(rows) == set(groups):
        return matrix[:, [groups.index(name) for name in rows]], rows
    return matrix, groups


@reader(
    ignores="disease where counts dates dated date_column year first_day skip refresh progress",
    matrix="The matrix, as a file's path or a pandas DataFrame.",
    sizes="A table whose last column is the groups' sizes, in the matrix's order.",
)
def read_contacts(
    matrix: Readable,
    sizes: Readable | None = None,
    *,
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
) -> Contacts:
    """Read a square contact matrix, with or without the groups' names, and the groups' shares of the population."""
    hints = Hints.among(locals())
    with naming(matrix):
        contacts, groups = _matrix(_only_grid(matrix, hints), hints)
    if sizes is None:
        return Contacts(contacts, None, tuple(groups))
    with naming(sizes):
        grid = _only_grid(sizes, hints)
        codes, lines = (
            (grid.codes.T, grid.lines.repeat(grid.codes.size)) if len(grid.codes) == 1 else (grid.codes, grid.lines)
        )
        start = int(grid.numeric[codes[:, -1]].argmax())
        people = _numbers(grid, codes[start:, -1:], lines[start:], hints, whole=True).ravel()
        if len(people) != len(groups) or not people.all():
            raise InputError(
                f"It has {np.count_nonzero(people)} sizes above 0, and the matrix has {len(groups)} groups."
            )
    return Contacts(contacts, people / people.sum(), tuple(groups))

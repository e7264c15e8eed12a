"""Contact matrices, and the sizes of their groups."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epigrad.data import words
from epigrad.data.classes import comparable, in_order, is_everyone
from epigrad.data.dates import Day
from epigrad.data.grid import Grid
from epigrad.data.hints import Hints, OnProgress, Where, listed
from epigrad.data.keywords import reader
from epigrad.data.limits import MOST_GROUPS
from epigrad.data.plain import REMARKS, gives_units, is_comment, only_grid, with_columns
from epigrad.data.sources import Readable, naming
from epigrad.errors import InputError, spelled

_SIZE = words.Words("population pop sizes? people persons n count einwohner* 人口 人数")
_SHARE = words.Words("share fraction proportion percent* pct % 割合 比")
_FROM_BIRTH = re.compile(r"^\s*[<≤≦~〜]|\b(?:under|below|less|younger|up to)|未満|以下", re.IGNORECASE)
_ASKED = words.Words("part participant* respondent* individual* ego contactor* 回答者 参加者")


@dataclass(frozen=True, eq=False)
class Contacts:
    """A contact matrix and its groups. `read_contacts` makes one.

    Attributes:
        matrix: `matrix[k, j]` is the contacts a day that one person of group k has with group j.
        shares: The groups' shares of the population, or None if their sizes were not given.
        groups: The groups' names.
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
    """Whether the names are 0, 1, 2 or 1, 2, 3; or V1, V2, V3, as R writes them."""
    bare = [name.lstrip("VX") for name in groups]
    return any(bare == [str(first + index) for index in range(len(groups))] for first in (0, 1))


def _youngest(label: str) -> str:
    """The age at which a group begins, by which "65+" is "65 and over"."""
    age = re.search(r"\d+", label)
    return label if age is None else "0" if _FROM_BIRTH.search(label) else str(int(age[0]))


def _places(labels: list[str], groups: list[str], what: str) -> list[int]:
    """Where each group is among some labels. Their order serves only if one of the two is merely numbered."""
    spellings: tuple[Callable[[str], str], ...] = (str, comparable, words.key, _youngest)
    for spelling in spellings:
        have, want = list(map(spelling, labels)), list(map(spelling, groups))
        if len(set(have)) == len(have) and sorted(have) == sorted(want):
            return [have.index(name) for name in want]
    if _only_numbered(ascending := in_order(labels)) and (labels == ascending or _only_numbered(groups)):
        return [labels.index(label) for label in ascending]
    if not _only_numbered(groups) or labels != ascending:
        raise InputError(
            f"Its {what} are of {listed(labels)}, and the matrix's groups are {listed(groups)}. Give each group the "
            f"same name in both, or leave the {what} unnamed to pair them in order."
        )
    return list(range(len(labels)))


def _with_labels_as_text(source: Readable) -> Readable:
    """Ages such as 0, 20, 40 are labels, which pandas may hold as it holds mere positions."""
    if not isinstance(source, pd.Series | pd.DataFrame):
        return source
    frame = source.to_frame() if isinstance(source, pd.Series) else source
    for axis, labels in zip(("index", "columns"), frame.axes, strict=True):
        if pd.api.types.is_integer_dtype(labels) and labels.tolist() != list(range(len(labels))):
            frame = frame.set_axis(labels.astype(str), axis=axis)
    return frame


def _table(source: Readable, hints: Hints) -> Grid:
    """The rows of numbers and the header above them, without titles, remarks or empty columns."""
    grid = only_grid(_with_labels_as_text(source), hints)
    if len(grid.codes) > 10 * MOST_GROUPS or grid.codes.shape[1] > MOST_GROUPS + 3:
        rows, width = grid.codes.shape
        raise InputError(
            f"It has {rows:,} rows of {width:,} cells, past the limit of {MOST_GROUPS} groups. Merge some."
        )
    grid = grid.take(np.flatnonzero([not is_comment(grid.row(row)) for row in range(len(grid.codes))]))
    amounts = grid.numeric[grid.codes].sum(axis=1)
    if not amounts.any():
        raise InputError("It has no numbers. Give a table with a row for each group.")
    filled = np.count_nonzero(grid.codes, axis=1)
    valued = np.flatnonzero((amounts > 0) & (2 * amounts >= amounts.max()))
    usual = int(np.median(amounts[valued]))
    # A row that has lost its numbers stays, to be refused; a title or a remark has fewer cells than the table.
    rows = np.flatnonzero(filled >= max(usual, min(2, filled[valued].min())))
    header = np.array([row for row in rows[rows < valued[0]] if not gives_units(grid.row(row))][-1:], int)
    body = np.union1d(valued, rows[(rows > valued[0]) & (rows < valued[-1])])
    grid = grid.take(np.concatenate([header, body]))
    noted = [bool(len(header)) and REMARKS.make_up(name) for name in grid.row(0)]
    below = grid.codes[len(header) :]
    return with_columns(grid, grid.codes.any(axis=0) & ~(noted & ~grid.numeric[below].all(axis=0)))


def _numbers(grid: Grid, codes: np.ndarray, lines: np.ndarray, hints: Hints, whole: bool) -> np.ndarray:
    texts = grid.words[codes]
    values = grid.numbers(texts.ravel(), hints.decimal, whole).reshape(codes.shape)
    for row, column in np.argwhere(~(values >= 0))[:1]:
        raise InputError(f"Row {lines[row]} has {listed([texts[row, column]])} where a number of 0 or more is needed.")
    return values


def _matrix(grid: Grid, hints: Hints) -> tuple[np.ndarray, list[str]]:
    """The square of numbers at the bottom right. A row above it or a column beside it names the groups."""
    if len(grid.codes) > 2 and not grid.numeric[grid.codes[0]].all():
        totals = np.array([is_everyone(name) for name in grid.row(0)]) & grid.numeric[grid.codes[1]]
        grid = with_columns(grid, ~totals)
        grid = grid.take(np.flatnonzero([not (i and is_everyone(grid.row(i)[0])) for i in range(len(grid.codes))]))
    codes, width = grid.codes, grid.codes.shape[1]
    if width > 2 and not codes[0, -1] and not grid.numeric[codes[1:, 0]].any() and codes[0, :-1].all():
        codes = np.vstack([np.roll(codes[0], 1), codes[1:]])  # R writes no corner above the rows' names.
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
    matrix = _numbers(grid, codes[-size:, -size:], grid.lines[-size:], hints, whole=False)
    rows = grid.words[codes[-size:, 0]].tolist()
    if not (size < width and size < len(codes) and any(rows)):
        return matrix, groups
    if sorted(rows) == sorted(groups) and len(set(rows)) == size:
        matrix, groups = matrix[:, [groups.index(name) for name in rows]], rows
    else:
        matrix = matrix[_places(rows, groups, "rows")]
    down, _, across = grid.words[codes[0, 0]].partition("\\")
    return (matrix.T if across in _ASKED and down not in _ASKED else matrix), groups


def _imbalance(matrix: np.ndarray, people: np.ndarray) -> float:
    """From 0 to 1, how far two groups disagree on the number of contacts between them."""
    totals = people[:, None] * (matrix - np.diag(np.diag(matrix)))
    return float(np.abs(totals - totals.T).sum() / (2 * totals.sum())) if totals.any() else 0.0


def _check_way_round(matrix: np.ndarray, people: np.ndarray) -> None:
    """Every contact has two ends. A survey's matrix balances only roughly, so the transpose must do far better."""
    given, turned = _imbalance(matrix, people), _imbalance(matrix.T, people)
    if turned < min(given / 2, given - 0.1, 0.25) or (len(people) > 2 and turned + 0.002 < given / 5):
        raise InputError(
            f"It seems to be transposed: with these sizes, the contacts between two groups differ by {given:.0%} from "
            f"their mean, and by {turned:.0%} if rows and columns are swapped. Each row must hold the contacts of one "
            "person of that group. Transpose it, or write contact\\participant in its top left cell. If it is right as "
            "it is, give the sizes " + spelled("to the model, as shares=.", "by --set shares=… in place of --sizes.")
        )


def _sizes(grid: Grid, groups: list[str], hints: Hints) -> np.ndarray:
    """The size of each group, from a table that runs down or across."""
    codes, lines = grid.codes, np.broadcast_to(grid.lines[:, None], grid.codes.shape)
    across = len(codes) == 1 or len(groups) > 2 or not grid.numeric[codes[0]].any()
    if len(codes) <= 2 and across and grid.numeric[codes[-1]].sum() >= len(groups) > 1:
        codes, lines = codes.T, lines.T
    numeric = grid.numeric[codes]
    headed = len(codes) > 1 and (not numeric[0].any() or (len(codes) > len(groups) and (numeric[0] < numeric[1]).any()))
    names = grid.words[codes[0]].tolist() if headed else [""] * codes.shape[1]
    codes, lines, numeric = codes[int(headed) :], lines[int(headed) :], numeric[int(headed) :]
    amounts = np.flatnonzero(2 * numeric.sum(axis=0) >= len(codes)).tolist() or [codes.shape[1] - 1]
    texts = [index for index in range(codes.shape[1]) if index not in amounts and codes[:, index].any()]
    named = [index for index in amounts if names[index] in _SIZE and names[index] not in _SHARE]
    column = ([index for index in amounts if is_everyone(names[index])] or named or amounts)[-1]
    others = [index for index in amounts if index != column]
    if len(named) != 1 and not is_everyone(names[column]) and len(others) > (not texts):
        raise InputError("It has several columns of numbers. Keep one, or name only that of the sizes 'population'.")
    labellings: list[list[str]] = [grid.words[codes[:, index]].tolist() for index in texts or others[:1]]
    labels: list[str] = max(
        labellings, key=lambda each: len({*map(comparable, each)} & {*map(comparable, groups)}), default=[]
    )
    people = _numbers(grid, codes[:, [column]], lines[:, column], hints, whole=True).ravel()
    if labels and len(people) == len(groups) + 1:
        # A total is half of the whole column, whatever it is called.
        totals = np.flatnonzero(np.isclose(2 * people, people.sum(), rtol=1e-3)).tolist()
        totals = [row for row, label in enumerate(labels) if is_everyone(label)] or totals
        for row in totals[:1]:
            if comparable(labels[row]) not in map(comparable, groups):
                people, labels = np.delete(people, row), labels[:row] + labels[row + 1 :]
    if len(people) != len(groups) or not people.all():
        raise InputError(f"It has {np.count_nonzero(people)} sizes above 0, and the matrix has {len(groups)} groups.")
    labels = [label.partition(".")[0] if re.fullmatch(r"\d+\.0*", label) else label for label in labels]
    return people[_places(labels, groups, "sizes")] if labels else people


@reader(
    ignores="disease where counts dates dated date_column year first_day skip refresh progress",
    matrix="The matrix, as a file's path or a pandas DataFrame.",
    sizes="A table of the groups' sizes: by name, or else in the matrix's order.",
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
        contacts, groups = _matrix(_table(matrix, hints), hints)
    if sizes is None:
        return Contacts(contacts, None, tuple(groups))
    with naming(sizes):
        people = _sizes(_table(sizes, hints), groups, hints)
    with naming(matrix):
        _check_way_round(contacts, people)
    return Contacts(contacts, people / people.sum(), tuple(groups))


def contact_settings(matrix: str | None, sizes: str | None) -> dict[str, object]:
    """The values that these files give to a model with classes; none if there are no files."""
    if matrix is None:
        if sizes is not None:
            raise InputError("--sizes gives the groups of a matrix, so it needs --contacts FILE.")
        return {}
    read = read_contacts(matrix, sizes)
    return {"contacts": read.matrix} | ({} if read.shares is None else {"shares": read.shares})

"""A table with a row for each step and a column for each of some known names, such as a policy's."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from epigrad.data import numbers, words
from epigrad.data.grid import Grid
from epigrad.data.hints import Hints, listed
from epigrad.data.plain import REMARKS, gives_units, is_comment, only_grid
from epigrad.data.sources import Readable
from epigrad.errors import InputError

# A remark is a phrase. A lone word, or anything that begins as a number, may be a mistyped value.
_PHRASE = re.compile(r"(?![-+.\d])(?:.*[^\W\d]{2}.*[ :]\s*\S|[^\x00-\x7f]{4})")


def as_named(label: str, names: Sequence[str]) -> str:
    """The one name that a label is, but for its case and spaces; or else the label."""
    alike = [name for name in names if name.casefold().replace(" ", "") == label.casefold().replace(" ", "")]
    return alike[0] if len(alike) == 1 else label


def read_steps(source: Readable, names: Sequence[str]) -> pd.DataFrame:
    """The columns of numbers below the row that has the most of `names`. A column `date` is kept as text."""
    grid = only_grid(source, Hints())
    known = np.array([as_named(word, names) in names for word in grid.words])
    top = int(
        (known[grid.codes].sum(axis=1) * [not is_comment(grid.row(row)) for row in range(len(grid.codes))]).argmax()
    )
    header = [as_named(cell, names) for cell in grid.row(top)]
    last = np.flatnonzero(grid.numeric[grid.codes].any(axis=1)).max(initial=top)
    rows = [row for row in range(top + 1, len(grid.codes)) if not _is_remark(grid, row, top, row > last)]
    body = grid.take(np.array(rows, int))
    # A file of one column has no separator that could speak for a decimal comma.
    separator = "," if grid.separator and len(header) == 1 else grid.separator
    columns = []
    for index, name in enumerate(header):
        texts = grid.words[body.codes[:, index]].tolist()
        if name not in names and (REMARKS.make_up(name) or not any(re.match(r"[-+.]?\d", text) for text in texts)):
            continue
        if not name:
            if index == 0 and texts in ([str(first + row) for row in range(len(texts))] for first in (0, 1)):
                continue  # The row numbers of pandas or R.
            line = body.lines[body.codes[:, index].astype(bool).argmax()]
            raise InputError(f"Row {line} has more cells than the header. Name every column, and write 0,5 as 0.5.")
        if name == "date":
            columns.append(pd.Series(texts, name=name))
            continue
        values = numbers.parse(texts, separator, None, whole=False)
        for row in np.flatnonzero(np.isnan(values))[:1]:
            raise InputError(f"Row {body.lines[row]} of the column {name} is {listed([texts[row]])}, not a number.")
        columns.append(pd.Series(values / [100 if "%" in text else 1 for text in texts], name=name))
    return pd.concat(columns, axis=1) if columns else pd.DataFrame()


def _is_remark(grid: Grid, row: int, header: int, below: bool) -> bool:
    cells = [cell for cell in grid.row(row) if cell]
    if is_comment(cells) or np.array_equal(grid.codes[row], grid.codes[header]) or words.SUMMARY_ROW.make_up(cells[0]):
        return True
    if row == header + 1 and gives_units(cells):
        return True
    alone = below or len(cells) == 1 or grid.separator == " " or cells[0].endswith(":")
    return alone and _PHRASE.match(" ".join(cells)) is not None

"""Helpers for the readers of tables other than counts, such as surveys and contact matrices."""

import re
import warnings
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from epigrad.data import numbers, words
from epigrad.data.grid import Grid
from epigrad.data.hints import Hints, Log, one_sheet_only
from epigrad.data.sources import Readable, open_source

REMARKS = words.Words("notes? remarks? comments? memo sources? description 備考 注 メモ 出典")
#: How the name of a table's file may end, where a name has to be told from other text.
SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx", ".parquet", ".gz", ".zip")

_COMMENT = re.compile(r"#(?![A-Z/0]+[!?]?$)|//|※|```")


def only_grid(source: Readable, hints: Hints) -> Grid:
    """The cells of a file of one sheet."""
    grid, *others = open_source(source, hints, Log()).grids
    if others:
        raise one_sheet_only(each.sheet for each in (grid, *others))
    return grid


def is_comment(cells: list[str]) -> bool:
    """Whether a row is marked as a comment. A spreadsheet's #N/A or #REF! is not one."""
    return _COMMENT.match(next(filter(None, cells), "")) is not None


def gives_units(cells: list[str], least: int = 2) -> bool:
    """Whether a row has only dashes and words in brackets, as the units below a header do."""
    filled = [cell for cell in cells if cell]
    return len(filled) >= least and all(
        numbers.is_dash(cell) or re.fullmatch(r"[(\[]\D*[)\]]|%", cell) for cell in filled
    )


def with_columns(grid: Grid, kept: np.ndarray) -> Grid:
    return replace(grid, codes=grid.codes[:, kept])


def warn(source: Readable, messages: Iterable[str]) -> None:
    """Python's own warnings, for a reader whose result has no place for them."""
    name = "" if isinstance(source, pd.Series | pd.DataFrame) else f"{source}: "
    for message in messages:
        warnings.warn(name + message, stacklevel=4)

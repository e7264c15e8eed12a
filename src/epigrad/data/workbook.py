"""From an xlsx workbook to a grid for each sheet."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

from epigrad.data.grid import Grid, from_rows
from epigrad.data.hints import Hints
from epigrad.errors import unknown_name

if TYPE_CHECKING:
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet.worksheet import Worksheet

# Excel's built-in formats for East Asian and Thai dates, which openpyxl takes for plain numbers.
_LOCAL_DATE_FORMATS = frozenset([*range(27, 32), *range(34, 37), *range(50, 59), *range(71, 75), 77, 81])
_FORMULA = re.compile(rb"<(?:\w+:)?f[ >/]")
_NEVER_CALCULATED = re.compile(rb'fullCalcOnLoad="(?:1|true)"')


def read_sheets(content: bytes, hints: Hints) -> list[Grid]:
    """The visible sheets, or the one that is asked for."""
    import openpyxl

    with warnings.catch_warnings(action="ignore"), zipfile.ZipFile(io.BytesIO(content)) as archive:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        sheets = _chosen(book.worksheets, hints)
        grids = [
            replace(from_rows(_rows(sheet, book.epoch), sheet=sheet.title), from_1904=book.epoch.year == 1904)
            for sheet in sheets
        ]
        names = archive.namelist()
        if not any(_FORMULA.search(archive.read(name)) for name in names if "worksheets/" in name):
            return grids
        fresh = any(_NEVER_CALCULATED.search(archive.read(name)) for name in names if name.endswith("workbook.xml"))
        written = openpyxl.load_workbook(io.BytesIO(content), read_only=True)
        return [
            replace(grid, uncomputed=_uncomputed(sheet, written[sheet.title], fresh))
            for grid, sheet in zip(grids, sheets, strict=True)
        ]


def _chosen(sheets: "list[Worksheet]", hints: Hints) -> "list[Worksheet]":
    if hints.sheet is None:
        return [sheet for sheet in sheets if sheet.sheet_state == "visible"]
    by_name = {str(number): sheet for number, sheet in enumerate(sheets, 1)}
    by_name |= {sheet.title.strip().casefold(): sheet for sheet in sheets}
    if (wanted := str(hints.sheet).strip().casefold()) not in by_name:
        raise unknown_name("sheet", hints.sheet, [sheet.title for sheet in sheets])
    return [by_name[wanted]]


def _cells(sheet: "Worksheet") -> "Iterator[tuple[ReadOnlyCell, ...]]":
    # Some programs record a wrong extent.
    sheet.reset_dimensions()
    return sheet.iter_rows()


def _rows(sheet: "Worksheet", epoch: datetime.datetime) -> Iterator[tuple[int, list[object]]]:
    for line, row in enumerate(_cells(sheet), 1):
        yield line, [epoch + datetime.timedelta(cell.value) if _is_local_date(cell) else cell.value for cell in row]


def _is_local_date(cell: "ReadOnlyCell") -> bool:
    if not (isinstance(cell.value, int | float) and 18_000 < cell.value <= 73_000):
        return False
    try:
        return cell.style_array.numFmtId in _LOCAL_DATE_FORMATS
    except IndexError:  # The workbook lacks the style that the cell names.
        return False


def _uncomputed(stored: "Worksheet", written: "Worksheet", fresh: bool) -> tuple[tuple[int, int], ...]:
    """The line and column of each formula that has no result. `fresh` says that no spreadsheet has saved the file."""
    formulas = [
        ((line, column), result)
        for line, rows in enumerate(zip(_cells(stored), _cells(written), strict=True), 1)
        for column, (result, cell) in enumerate(zip(*rows, strict=True))
        if cell.data_type == "f"
    ]
    # XlsxWriter stores 0 for every result. A result that is empty text has the type "str".
    zeros = fresh and all(result.value == 0 for _, result in formulas)
    return tuple(place for place, result in formulas if zeros or (result.value is None and result.data_type != "str"))

"""Formulas with no stored value, and Excel's kinds of date."""

import datetime
import zipfile
from pathlib import Path

import openpyxl
import pytest
from openpyxl.utils.datetime import MAC_EPOCH

from epigrad import InputError, read_counts
from epigrad.data import read_measures, read_series

CASES = Path(__file__).parent / "cases"
DAYS = [datetime.date(2022, 7, day) for day in range(1, 7)]
COUNTS = [12, 15, 9, 22, 31, 28]
F = "=1+1"
SIX = [F] * 6


@pytest.fixture
def book(tmp_path):
    """Writes rows as a workbook. `swap` changes the sheet's XML, to store what openpyxl cannot."""

    def write(rows, swap=(b"", b""), style=None, epoch=None):
        made, path = openpyxl.Workbook(), tmp_path / "book.xlsx"
        made.epoch = epoch or made.epoch
        for row in rows:
            made.active.append(list(row))
        for cell in made.active["A"] if style else ():
            cell._style = openpyxl.styles.cell_style.StyleArray([0, 0, 0, style, 0, 0, 0, 0, 0])
        made.save(path)
        with zipfile.ZipFile(path) as archive:
            parts = {name: archive.read(name).replace(b"<v></v>", b"<v />") for name in archive.namelist()}
        with zipfile.ZipFile(path, "w") as archive:
            for name, content in parts.items():
                archive.writestr(name, content.replace(*swap))
        return path

    return write


def table(**columns):
    return [list(columns), *zip(*columns.values(), strict=True)]


def test_a_total_with_no_stored_value_is_not_passed_over(cli):
    run = cli("data", CASES / "formula_total.xlsx")
    assert run.code == 2 and "D2" in run.stderr and "formula" in run.stderr and "--column" in run.stderr
    assert not read_counts(CASES / "formula_total.xlsx", column="local cases").warnings


@pytest.mark.parametrize(
    "rows",
    [
        table(date=DAYS, cases=SIX),
        table(date=DAYS, cases=[*COUNTS[:5], F]),
        table(date=[DAYS[0], *SIX[1:]], cases=COUNTS),
        table(date=[*DAYS[:5], F], cases=COUNTS),
        table(date=SIX, cases=COUNTS),
        table(date=DAYS, 累計陽性者数=sorted(COUNTS), 新規陽性者数=SIX),
        table(date=DAYS, region=SIX, cases=COUNTS),
        [["region", *DAYS[:4], F, F], ["Tokyo", *COUNTS]],
        [["region", *DAYS], ["Tokyo", *COUNTS[:5], F]],
    ],
)
@pytest.mark.parametrize("stored", [b"<v />", b"<v>0</v>"])
def test_formulas_that_matter_are_refused(book, rows, stored):
    with pytest.raises(InputError, match="formula with no stored value"):
        read_counts(book(rows, (b"<v />", stored)))


@pytest.mark.parametrize(
    "rows",
    [
        [*table(date=DAYS, cases=COUNTS), ["合計", F]],
        [*table(date=DAYS, cases=COUNTS), [None, F]],
        [["Printed", F], [], *table(date=DAYS, cases=COUNTS)],
        table(date=DAYS, weekday=SIX, cases=COUNTS, cumulative_cases=SIX, average=SIX),
        [["region", *DAYS, "total"], ["Tokyo", *COUNTS, F]],
    ],
)
def test_other_formulas_do_no_harm(book, rows):
    counts = read_counts(book(rows))
    assert (counts.series.tolist(), counts.warnings) == (COUNTS, [])


def test_a_region_is_read_beside_others_that_are_formulas(book):
    path = book(table(date=DAYS, ALL=SIX, Tokyo=COUNTS, Osaka=SIX))
    assert read_counts(path, "Tokyo").series.tolist() == COUNTS
    for region in ("Osaka", None):
        with pytest.raises(InputError, match="formula"):
            read_counts(path, region)


def test_stored_results_are_read(book):
    rows = table(date=DAYS, cases=[*COUNTS[:5], F])
    assert read_counts(book(rows, (b"<v />", b"<v>2</v>"))).series.iloc[-1] == 2
    assert read_counts(book(rows, (b"><f>", b' t="str"><f>'))).series.sum() == sum(COUNTS[:5])


def test_other_readers_refuse_formulas_too(book):
    with pytest.raises(InputError, match=r"B3 .* formula"):
        read_measures(book(table(start=DAYS[:2], end=[DAYS[1], F])))
    with pytest.raises(InputError, match="formula"):
        read_series(book(table(date=DAYS, mobility=[*COUNTS[:5], F])))


def test_japanese_dates_from_1904(cli):
    assert cli("data", CASES / "ja31_1904.xlsx", "--json").json["first"] == "2022-07-01"


@pytest.mark.parametrize("style", [None, 14, 27, 31, 56, 58])
@pytest.mark.parametrize(("epoch", "first"), [(None, 44743), (MAC_EPOCH, 43281)])
def test_serials_count_from_the_workbooks_epoch(book, style, epoch, first):
    counts = read_counts(book(table(date=range(first, first + 6), cases=COUNTS), style=style, epoch=epoch))
    assert list(counts.series.index.date) == DAYS

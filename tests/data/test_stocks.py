"""Stocks, and flows that are not cases."""

import csv

import numpy as np
import pandas as pd
import pytest

from epigrad import InputError
from epigrad.data import read_counts, read_stock
from epigrad.data.reader import read_flow

NAN = np.nan
IN_BED = [NAN, 2, 9, 31, 80, 190, 260, 241, 202, 150, 99, 51, 22, 11, 5]
DAYS = pd.date_range("1978-01-21", periods=15)


def codes(counts):
    return [entry["code"] for entry in counts.warnings]


def table(**columns):
    return pd.DataFrame({"date": pd.date_range("2021-03-01", periods=len(next(iter(columns.values())))), **columns})


@pytest.mark.parametrize("kind", ["stock", None])
@pytest.mark.parametrize("form", ["csv", "xlsx", "frame", "series"])
def test_a_blank_first_row_is_day_0(tmp_path, form, kind):
    frame = pd.DataFrame({"date": DAYS, "in_bed": IN_BED})
    frame.to_csv(tmp_path / "a.csv", index=False, float_format="%.0f")
    frame.to_excel(tmp_path / "a.xlsx", index=False)
    source = {"frame": frame, "series": pd.Series(IN_BED, DAYS)}.get(form, tmp_path / f"a.{form}")
    counts = read_counts(source, counts=kind)
    np.testing.assert_array_equal(counts.series, IN_BED)
    assert list(counts.series.index) == list(counts.starts) == list(DAYS)
    assert (counts.kind, counts.warnings) == (kind or "new", [])


@pytest.mark.parametrize("kind", ["stock", None])
@pytest.mark.parametrize(("first_day", "warned"), [(None, ["no_dates"]), ("1978-01-21", [])])
def test_numbered_days(file, kind, first_day, warned):
    text = "day,in_bed\n0,\n" + "".join(f"{day},{IN_BED[day]}\n" for day in range(1, 15))
    for source in (file(text), pd.Series(IN_BED)):
        counts = read_counts(source, counts=kind, first_day=first_day)
        np.testing.assert_array_equal(counts.series, IN_BED)
        assert (counts.series.index[0], codes(counts)) == (pd.Timestamp(first_day or "2000-01-01"), warned)


@pytest.mark.parametrize(
    "levels",
    [list(range(100, 200)), [0, 0, 0, 0, 50, 52, 51, 900, 50, 49], [70, 0, 0, 0, 0, 0, 0] * 8],
    ids=["smooth climb", "late start and spike", "once a week"],
)
def test_levels_are_as_written(levels):
    counts = read_stock(table(severe=levels))
    assert (counts.series.tolist(), counts.warnings, counts.interval_days) == (levels, [], 1)


def test_only_a_blank_cell_is_missing_with_a_warning(file):
    counts = read_stock(file("date,icu\n2021-03-01,5\n2021-03-08,9\n2021-03-15,\n2021-03-22,4\n"))
    assert len(counts) == 22
    assert {day.day: level for day, level in counts.series.dropna().items()} == {1: 5, 8: 9, 22: 4}
    assert [(entry["code"], entry["dates"]) for entry in counts.warnings] == [("missing", ["2021-03-15"])]


@pytest.mark.parametrize(("dated", "days"), [(None, [7, 14]), ("first", [1, 8])])
def test_the_level_of_a_numbered_week(file, dated, days):
    counts = read_stock(file("week,icu\n2021-W09,5\n2021-W10,9\n"), dated=dated)
    assert (counts.series.dropna().index.day.tolist(), len(counts)) == (days, 8)


@pytest.mark.parametrize("name", ["in_bed", "I", "prevalence", "cases", "tests", "bed days", "cumulative"])
def test_the_only_column_serves(name):
    assert read_stock(table(**{name: [3, 8, 5]})).series.tolist() == [3, 8, 5]


@pytest.mark.parametrize("name", ["in_bed", "I", "in hospital", "重症者数"])
def test_a_name_like_a_stock_is_preferred(name):
    frame = table(**{"new cases": [1, 2, 3], "hospital admissions": [0, 1, 1], name: [3, 8, 5]})
    assert read_stock(frame).column == name


def test_refusals():
    with pytest.raises(InputError, match=r"Several columns could be a stock.*icu"):
        read_stock(table(hospitalized=[5, 6], icu=[1, 2]))
    with pytest.raises(InputError, match="counts='daily'"):
        read_stock(table(icu=[1, 2]), counts="daily")


def test_kind_says_that_a_total_was_differenced():
    assert read_counts(table(cumulative=[0, 2, 5])).between("2021-03-02").kind == "cumulative"


@pytest.mark.parametrize(
    ("name", "header", "options"),
    [
        ("severe_cases_daily.csv", "Tokyo", {"region": "Tokyo"}),
        *(
            ("requiring_inpatient_care_etc_daily.csv", "(Tokyo) Requiring inpatient care", options)
            for options in (
                {"column": "(Tokyo) Requiring inpatient care"},
                {"region": "Tokyo", "column": "Requiring inpatient care"},
                {"region": "Tokyo"},
            )
        ),
    ],
)
def test_the_ministrys_stocks(shared_data, name, header, options):
    path = shared_data / "mhlw" / name
    rows = list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))
    counts = read_counts(path, counts="stock", **options)
    assert counts.series.dropna().to_dict() == {
        pd.Timestamp(row["Date"]): int(row[header]) for row in rows if row[header].strip().isdigit()
    }
    assert (counts.region, counts.column, counts.in_japan) == ("Tokyo", header, True)
    assert set(codes(counts)) <= {"missing"}


def test_mhlw_is_the_file_of_severe_cases(file, monkeypatch, cli):
    path = file("Date,ALL,Tokyo\n2021/3/1,9,4\n2021/3/3,8,5\n", "severe_cases_daily.csv")
    monkeypatch.setenv("EPIGRAD_MHLW", str(path.parent))
    np.testing.assert_array_equal(read_stock("mhlw", "Tokyo").series, [4, NAN, 5])
    printed = cli("data", "mhlw", "--region", "Tokyo", "--counts", "stock", "--json").json
    assert (printed["kind"], printed["counts"], printed["warnings"]) == ("stock", [4, None, 5], [])


@pytest.mark.parametrize("name", ["admissions", "deaths", "hospital admissions", "新規入院者数", "tests", "calls"])
def test_a_flow_of_anything(file, name):
    counts = read_flow(file(table(**{name: [3, 8, 5]}).to_csv(index=False), "hospital.csv"))
    assert (counts.series.tolist(), counts.warnings) == ([3, 8, 5], [])


@pytest.mark.parametrize(("name", "title"), [("in hospital", "a"), ("in_bed", "a"), ("Tokyo", "severe_cases_daily")])
def test_a_stock_is_not_a_flow(file, name, title):
    assert codes(read_flow(file(table(**{name: [3, 8, 5]}).to_csv(index=False), f"{title}.csv"))) == ["not_new_cases"]

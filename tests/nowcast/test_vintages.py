"""Counts as they stood on each date, held against tables that are small enough to add up by hand. All are made up."""

import numpy as np
import pandas as pd
import pytest

import epigrad as eg
from benchmarks import simulated_reports as simulated
from epigrad.data import read_counts, read_vintages
from epigrad.data.vintages import has_vintages, read_vintages_by_region
from epigrad.errors import InputError

TRIANGLE = """reference_date,report_date,count
2024-03-01,2024-03-01,10
2024-03-01,2024-03-02,5
2024-03-01,2024-03-04,1
2024-03-03,2024-03-03,20
2024-03-03,2024-03-04,7
2024-03-04,2024-03-04,30
"""
SNAPSHOTS = """as_of,location,date,value
2024-03-03,North,2024-03-01,10
2024-03-03,North,2024-03-02,4
2024-03-05,North,2024-03-02,9
2024-03-05,North,2024-03-03,-2
2024-03-05,North,2024-03-04,0
2024-03-03,South,2024-03-01,1
2024-03-05,South,2024-03-01,2
"""


@pytest.fixture
def file(tmp_path):
    def write(text):
        (path := tmp_path / "made_up.csv").write_text(text, encoding="utf-8")
        return path

    return write


def test_a_triangle_adds_up_and_a_day_with_no_row_had_no_case(file):
    vintages = read_vintages(file(TRIANGLE))
    assert vintages.layout == "triangle"
    assert vintages.as_of("2024-03-03").series.tolist() == [15, 0, 20]
    assert vintages.latest.series.tolist() == [16, 0, 27, 30]
    assert vintages.until("2024-03-02").as_of("2030-01-01").series.tolist() == [15, 0]
    with pytest.raises(InputError, match="first counts are those of 2024-03-01"):
        vintages.as_of("2024-02-29")


def test_a_snapshot_holds_until_it_is_replaced(file):
    north, south = read_vintages_by_region(file(SNAPSHOTS)).values()
    assert north.as_of("2024-03-04").series.tolist() == [10, 4]
    np.testing.assert_array_equal(north.latest.series, [10, 9, np.nan, 0])
    assert [entry["code"] for entry in north.latest.warnings] == ["negative_count"]
    assert (south.region, south.latest.series.tolist()) == ("South", [2])
    with pytest.raises(InputError, match="'North', 'South'"):
        read_vintages(file(SNAPSHOTS))


@pytest.mark.parametrize(
    ("layout", "written"),
    [
        ("line list", lambda cases: cases.assign(case_no=range(len(cases)), age=40, hospitalised=cases.index % 2)),
        ("triangle", simulated.triangle),
        ("triangle", lambda cases: simulated.triangle(cases).set_axis(["発症日", "報告日", "人数"], axis=1)),
        (
            "triangle",
            lambda cases: (
                simulated.triangle(cases)
                .assign(delay=lambda rows: (rows["report_date"] - rows["onset_date"]).dt.days)
                .drop(columns="report_date")
            ),
        ),
        ("snapshots", lambda cases: simulated.snapshots(cases, pd.date_range(simulated.FIRST, periods=30))),
        (
            "snapshots",
            lambda cases: simulated.snapshots(cases, pd.date_range(simulated.FIRST, periods=30)).rename(
                columns={"date": "reference_date", "as_of": "report_date", "value": "confirm"}
            ),
        ),
    ],
)
def test_every_layout_gives_the_cases_that_had_been_reported(layout, written):
    cases, day = simulated.line_list(0, size=20, days=30), pd.Timestamp("2024-01-20")
    vintages = read_vintages(written(cases))
    known = cases.loc[cases["report_date"] <= day, "onset_date"].value_counts()
    assert vintages.layout == layout
    assert vintages.as_of(day).series.tolist() == [known.get(each, 0) for each in pd.date_range(simulated.FIRST, day)]


def test_a_vintage_is_read_as_its_own_file_would_be():
    """Reports turn weekly, which the reader of counts takes as weeks' totals."""
    series = pd.Series([50.0, 62, 55] * 7 + [0, 0, 0, 0, 0, 0, 400] * 6, pd.date_range("2024-01-01", periods=63))
    rows = series.rename_axis("date").reset_index(name="cases")
    ours = read_vintages(pd.concat([rows[:9].assign(version="2024-01-10"), rows.assign(version="2024-03-04")])).latest
    alone = read_counts(rows)
    assert len(ours) < len(series)
    assert ours.series.equals(alone.series)
    assert ours.warnings == alone.warnings


def test_running_totals_are_differenced(file):
    rows = ["issue,date,cumulative_cases", "2024-03-02,2024-03-01,0", "2024-03-02,2024-03-02,5"]
    rows += ["2024-03-03,2024-03-02,8", "2024-03-03,2024-03-03,9"]
    assert read_vintages(file("\n".join(rows))).latest.series.tolist() == [0, 8, 1]


def test_a_total_is_not_added_to_its_groups():
    parts = [simulated.triangle(simulated.line_list(seed, size=20, days=20)) for seed in (0, 1)]
    groups = pd.concat([parts[0].assign(age_group="00-59"), parts[1].assign(age_group="60+")])
    total = groups.groupby(["onset_date", "report_date"], as_index=False)["count"].sum().assign(age_group="00+")
    for table in (groups, pd.concat([groups, total])):
        assert read_vintages(table).latest.series.sum() == total["count"].sum()
    assert read_vintages(groups, where={"age_group": "60+"}).latest.series.sum() == parts[1]["count"].sum()
    with pytest.raises(InputError, match="Keep one with where="):
        read_vintages(groups.rename(columns={"age_group": "target"}))


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (TRIANGLE.replace("03-04,7", "03-34,7"), "Row 6 is dated '2024-03-34'"),
        (TRIANGLE.replace("2024-03-04,7", "soon,7"), "Row 6 has 'soon' in 'report_date'"),
        (TRIANGLE.replace(",7", ",seven"), "Row 6 has 'seven' in 'count'"),
        (
            TRIANGLE.replace("reference_date,report_date", "report_date,reference_date") + "2024-03-01,2024-03-03,1\n",
            "before",
        ),
        ("onset_date,report_date,count\n2024-03-01,2024-03-01,\n2024-03-01,2024-03-02,\n", "'count' is empty"),
        (TRIANGLE.replace("report_date", "other_date"), "need two columns"),
        (SNAPSHOTS.replace("South", "North"), "Row 7 gives the count of 2024-03-01 as of 2024-03-03 a second time"),
    ],
)
def test_a_fault_is_named(file, text, cause):
    with pytest.raises(InputError, match=cause):
        read_vintages(file(text))


def test_rows_that_cannot_be_placed_are_warned_of(file):
    path = file(TRIANGLE + "2024-03-04,2024-03-02,3\n,2024-03-04,2\n2024-03-01,2024-03-03,\n")
    assert read_vintages(path).latest.series.sum() == 75
    counts = read_vintages(path, undated="drop").latest
    assert counts.series.sum() == 73
    assert {entry["code"] for entry in counts.warnings} == {"undated_rows", "reported_early", "blank_cells"}


@pytest.mark.parametrize(
    ("text", "has"),
    [
        (TRIANGLE, True),
        (SNAPSHOTS, True),
        (TRIANGLE.replace(",7", ",seven"), True),
        ("date,cases\n2024-03-01,1\n2024-03-02,2\n", False),
        ("date,as_of,cases\n2024-03-01,2024-03-05,1\n2024-03-02,2024-03-05,2\n", False),
        ("date,published,cases\n2024-03-01,2024-03-02,1\n2024-03-02,2024-03-03,2\n", False),
        ("week_start,week_end,cases\n2024-03-04,2024-03-10,1\n2024-03-11,2024-03-17,2\n", False),
    ],
)
def test_only_counts_published_more_than_once_are_vintages(file, text, has):
    assert has_vintages(file(text)) is has


def test_the_published_files(shared_data):
    assert read_vintages(shared_data / "nowcast/germany_triangle.csv.gz").latest.series.sum() == 381_584
    path = shared_data / "hub/cases_as_of.csv.gz"
    rows = pd.read_csv(path, parse_dates=["date"]).query("location == 'DE' and forecast_date == '2021-11-08'")
    stood = read_vintages(path, "DE").as_of("2021-11-10").series[rows["date"]]
    np.testing.assert_array_equal(stood, rows["value"].where(rows["value"] >= 0))


def test_a_blank_where_many_are_due_is_refused(file):
    text = "date,delay_0,delay_1\n2031-03-13,50,20\n2031-03-14,{},25\n2031-03-15,60,\n"
    with pytest.raises(InputError, match="Row 3 has no count for 2031-03-14"):
        read_vintages(file(text.format("")))
    with pytest.raises(InputError, match="Row 2 has no count"):
        read_vintages(file(text.format(0).replace(",50,", ",,").replace(",0,", ",40,")))
    assert read_vintages(file(text.format(0))).latest.series.tolist() == [70, 25, 60]


@pytest.mark.parametrize("command", ["forecast", "backtest"])
def test_the_remedy_that_a_forecast_names_is_its_own(cli, file, command):
    days = pd.date_range("2031-01-04", periods=70)
    rows = [(day, later, 40 + 9 * lag) for at, day in enumerate(days) for lag, later in enumerate(days[at : at + 3])]
    table = pd.DataFrame(rows, columns=["reference_date", "report_date", "count"])
    path = file(table.to_csv(index=False))
    refused = cli(command, path)
    assert refused.code == 2 and "--layout triangle" in refused.stderr
    # The window is refused only once the file has been read.
    assert (
        "No count of the window"
        in cli(command, path, "--layout", "triangle", "--undated", "drop", "--from", "2032-01-01").stderr
    )
    with pytest.raises(InputError, match=r"layout='triangle'.*keywords of eg\.data\.read_vintages"):
        getattr(eg, command)(eg.models.Trend, path)

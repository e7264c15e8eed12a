"""Tables of late reports that invite a wrong reading. Each gives the right counts, or is refused with a remedy."""

import numpy as np
import pandas as pd
import pytest

import epigrad as eg
from benchmarks import simulated_reports as simulated
from epigrad.data import read_vintages
from epigrad.data.vintages import has_vintages
from epigrad.data.vintages_window import as_table

TODAY, DAY = pd.Timestamp("2024-02-09"), pd.Timedelta(days=1)
EVERY = simulated.line_list(0, size=35, days=40)
CASES = EVERY[EVERY["report_date"] <= TODAY].sort_values("report_date", ignore_index=True)
TRIANGLE = simulated.triangle(CASES)


def total(table, **options):
    return read_vintages(table, **options).latest.series.sum()


def drawn(high, size=None):
    return np.random.default_rng(0).integers(high, size=size or len(CASES))


def wide(names, step=7, rows=12):
    """Counts that halve with each delay, with the corner blank."""
    counts = (400.0 + drawn(40, (rows, len(names)))) // 2 ** np.arange(len(names))
    counts[np.add.outer(np.arange(rows), np.arange(len(names))) >= rows] = np.nan
    table = pd.DataFrame(counts, columns=names)
    return table.assign(date=pd.date_range("2024-01-07", periods=rows, freq=f"{step}D"))[["date", *names]]


@pytest.mark.parametrize("name", ["n_doses", "number of contacts", "previous_infections", "tests", "接種回数"])
def test_a_patients_attribute_is_not_added_up(name):
    table = CASES.assign(**{name: drawn(4)})
    with pytest.raises(eg.InputError, match="Count the rows with counts='rows'"):
        read_vintages(table)
    assert total(table, counts="rows") == total(table.assign(id=table.index)) == len(CASES)


def test_a_list_with_measurements_and_a_triangle_with_groups_are_told_apart():
    assert total(CASES.assign(temperature=36 + drawn(40) / 10)) == len(CASES)
    groups = pd.concat([TRIANGLE.assign(sex="f"), TRIANGLE.assign(sex="m", count=2 + drawn(9, len(TRIANGLE)))])
    assert total(groups.rename(columns={"count": "measles"})) == groups["count"].sum()


@pytest.mark.parametrize("table", [CASES, TRIANGLE])
@pytest.mark.parametrize("days", [3, 10, 366])
def test_a_mistyped_date_does_not_move_today(table, days):
    table = table.copy()
    table.loc[table.index[-1], "report_date"] += days * DAY
    vintages = read_vintages(table)
    with pytest.raises(eg.InputError, match=r"reports stop on 2024-02-09, but row .* as_of='2024-02-09'"):
        eg.nowcast(vintages)
    assert vintages.until(TODAY).stray is None
    assert vintages.until(TODAY + DAY).stray is not None


@pytest.mark.parametrize("weekends", [True, False])
def test_a_list_that_ends_on_any_day_has_no_stray_report(weekends):
    cases = simulated.line_list(1, size=6, days=30, weekends=weekends)
    for day in pd.date_range("2024-01-24", periods=18):
        assert read_vintages(cases[cases["report_date"] <= day]).stray is None


@pytest.mark.parametrize("table", [CASES, TRIANGLE, CASES.assign(case_id=CASES.index).sample(frac=1, random_state=0)])
def test_a_report_that_is_appended_twice_is_refused(table):
    again = table[table["report_date"] == TODAY]
    twice = pd.concat([table, again.sort_values("case_id") if "case_id" in table else again], ignore_index=True)
    with pytest.raises(eg.InputError, match=r"2024-02-09.*layout='list'"):
        read_vintages(twice)
    assert total(twice, layout="list") == len(CASES) + (CASES["report_date"] == TODAY).sum()


@pytest.mark.parametrize("column", ["onset_date", "report_date"])
def test_cases_that_lack_a_date_are_counted(column):
    table = CASES.assign(**{column: CASES[column].mask(drawn(10) < 4)})
    assert total(table) == len(CASES)
    assert total(table, undated="drop") == len(table.dropna())
    week = eg.nowcast(table, draws=400).summary["weeks"][-1]
    assert week["q05"] <= (EVERY["onset_date"] > TODAY - 7 * DAY).sum() <= week["q95"] < 1.6 * week["q05"]


def test_later_reports_do_not_date_earlier_cases():
    table, day = CASES.assign(onset_date=CASES["onset_date"].mask(drawn(10) < 4)), TODAY - 9 * DAY
    then = read_vintages(table[table["report_date"] <= day]).latest.series
    assert read_vintages(table).as_of(day).series.equals(then)


def test_a_reports_subtotal_is_not_a_case_without_a_date():
    sums = TRIANGLE.groupby("report_date", as_index=False)["count"].sum()
    assert total(pd.concat([TRIANGLE, sums], ignore_index=True)) == len(CASES)


def test_many_rows_that_cannot_be_placed_are_refused():
    early = CASES.assign(onset_date=CASES["onset_date"].mask(drawn(10) < 2, TODAY + DAY))
    for table in (early, CASES.assign(onset_date=CASES["onset_date"].mask(drawn(10) < 9))):
        with pytest.raises(eg.InputError, match="undated='drop'"):
            read_vintages(table)


def test_a_triangle_whose_bulk_comes_late_is_not_taken_for_snapshots(cli, tmp_path):
    weeks = pd.date_range("2024-01-06", periods=20, freq="7D")
    first = pd.DataFrame({"date": weeks, "report_date": weeks, "count": 50 + drawn(15, 20)})
    table = pd.concat([first, first.assign(report_date=weeks + 7 * DAY, count=first["count"] * 3)[:-1]])
    table.to_csv(file := tmp_path / "made_up.csv", index=False)
    run = cli("nowcast", file)
    assert (run.code, "--layout triangle" in " ".join(run.stderr.split())) == (2, True)
    week = cli("nowcast", file, "--layout", "triangle", "--json").json["weeks"][-1]
    assert week["q05"] <= 4 * first["count"].iloc[-1] <= week["q95"]
    assert total(table, layout="snapshots") == table.groupby("date")["count"].last().sum()
    assert total(as_table(read_vintages(table, layout="triangle"))) == table["count"].sum()


@pytest.mark.parametrize("seed", range(6))
def test_a_rare_diseases_list_and_triangle_are_read(seed):
    cases = simulated.line_list(seed, size=0.5, days=40, weekends=bool(seed % 2)).query("report_date <= @TODAY")
    assert total(cases) == total(simulated.triangle(cases)) == len(cases)


def test_a_count_that_accumulates_over_its_reports_is_no_running_total():
    table = simulated.snapshots(CASES, pd.date_range(simulated.FIRST, TODAY))
    assert total(table.rename(columns={"value": "cumulative_count", "as_of": "report_date"})) == len(CASES)


def test_a_short_longest_delay_says_what_it_cuts_off():
    result = eg.nowcast(simulated.triangle(simulated.line_list(1, size=500, days=40)), TODAY, max_delay=2, draws=200)
    later = simulated.DELAY[3:].sum()
    assert result.summary["beyond_max_delay"] == pytest.approx(later, abs=0.02)
    assert result.tables["delay"]["q50"].iloc[-1] == pytest.approx(1 - later, abs=0.02)
    assert [entry["code"] for entry in result.warnings] == ["delay_cut_off"]
    week, share, *_ = eg.report.findings(result)
    assert "the final count will be higher" in week
    assert f"{result.summary['beyond_max_delay']:.0%} of the reports take longer" in share


@pytest.mark.parametrize(
    ("names", "step"),
    [
        (["delay_0w", "delay_1w", "delay_2w", "delay_3w"], 7),
        (["value_-1w", "value_0w", "value_1w", "value_>1w"], 7),
        (["delay0", "delay1", "delay2", "delay3+"], 7),
        (["d0", "d1", "d2", "d3"], 1),
        (["0", "1", "2", "3"], 1),
        (["遅れ0日", "遅れ1日", "遅れ2日"], 1),
    ],
)
def test_a_column_for_each_delay(names, step, tmp_path):
    table = wide(names, step)
    table.to_csv(file := tmp_path / "made_up.csv", index=False)
    vintages = read_vintages(file)
    assert (has_vintages(file), vintages.layout, vintages.latest.warnings) == (True, "triangle", [])
    assert vintages.latest.series.tolist() == table[names].sum(axis=1).tolist()
    assert vintages.as_of(table["date"][1]).series.tolist() == [table.iloc[0, 1:3].sum(), table.iloc[1, 1]]


@pytest.mark.parametrize("names", [["0", "1", "2", "3"], ["dose_1", "dose_2", "dose_3"], ["0-4", "5-14", "15+"]])
def test_numbered_columns_of_ages_or_doses_are_no_delays(names):
    assert not has_vintages(wide(names).fillna(7))


def test_the_published_triangle_with_a_column_for_each_delay(shared_data):
    path = shared_data / "nowcast/reporting_triangle-survstat-rsv.csv"
    rows = pd.read_csv(path, parse_dates=["date"]).query("location == 'DE' and age_group == '00+'")
    vintages = read_vintages(path, "DE")
    assert vintages.latest.series.tolist() == rows.filter(like="value").sum(axis=1).tolist()
    assert (vintages.dates[-1], vintages.latest.warnings) == (rows["date"].max(), [])

"""The reader decides from labels, or from numbers that leave no doubt, and otherwise asks."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from epigrad import InputError, data

CASES = Path(__file__).parent / "cases"
GROWTH = [45, 76, 94, 112, 157, 227, 299, 404, 560, 780]
WAVE = [3, 9, 20, 41, 30, 22, 12, 15, 7, 8]


def table(first="2031-01-04", freq="7D", **columns):
    frame = pd.DataFrame(columns)
    return frame.assign(date=pd.date_range(first, periods=len(frame), freq=freq))


@pytest.mark.parametrize(
    ("command", "total"),
    [
        ("growing_42_cases.csv --counts daily", 124_995),
        ("growing_weekly.csv --counts weekly", 5_076),
        ("total_of_one_disease.csv --where disease=*", 1_673),
        ("total_of_one_disease.csv --disease dengue", 559),
        ("region_column_ds.csv --region AC --counts rows", 117),
        ("region_column_ds_counts.csv --region AC", 413),
        ("title_cumulative.csv --region Iwate --disease 麻しん", 18),
        ("year_to_date.csv", 316),
        ("year_to_date.csv --counts cumulative", 316),
    ],
)
def test_totals(cli, command, total):
    name, *flags = command.split()
    assert cli("data", CASES / name, *flags, "--json").json["total"] == total


@pytest.mark.parametrize(
    ("command", "remedy"),
    [
        ("growing_42_cases.csv", "--counts daily"),
        ("growing_weekly.csv", "--counts weekly"),
        ("total_of_one_disease.csv", "'Dengue', 'Chikungunya', 'Zika'. Choose one with --disease"),
        ("region_column_ds.csv --region SP --counts rows", "RR, AC, AP"),
        ("year_to_date.csv --counts weekly", "--counts cumulative"),
        ("title_cumulative.csv --region Iwate --disease 麻しん --column 累積", "running total on one date"),
        ("zeros_absent.csv --region Bavaria", "Leave out --region"),
        ("zeros_absent.csv --where cases=*", "holds the counts"),
        ("total_of_one_disease.csv --where disease=Zika --where disease=Dengue", "one value for each"),
    ],
)
def test_refusals(cli, command, remedy):
    name, *flags = command.split()
    run = cli("data", CASES / name, *flags)
    assert run.code == 2
    assert remedy in run.stderr


@pytest.mark.parametrize(
    ("columns", "kind"),
    [
        ({"weekly cases": GROWTH}, "new"),
        ({"cases": GROWTH, "cumulative cases": np.cumsum(GROWTH)}, "new"),
        ({"total cases": GROWTH}, "cumulative"),
    ],
)
def test_labels_settle_a_climb(columns, kind):
    counts = data.read_counts(table(**columns))
    assert (counts.kind, counts.warnings) == (kind, [])


@pytest.mark.parametrize(
    "columns", [{"total cases": GROWTH, "male cases": WAVE}, {"New York": GROWTH}, {"cases": GROWTH[:6]}]
)
def test_words_that_settle_nothing(columns):
    with pytest.raises(InputError, match="counts='cumulative'"):
        data.read_counts(table(**columns))


def test_the_label_of_rows_overrules_the_title(file):
    rows = pd.concat([table(cases=GROWTH).assign(type="new"), table(cases=np.cumsum(GROWTH)).assign(type="cumulative")])
    path = file(rows.to_csv(index=False), "cumulative.csv")
    assert data.read_counts(path, where={"type": "new"}).series.tolist() == GROWTH
    assert data.read_counts(path, where={"type": "cumulative"}).series.tolist()[1:] == GROWTH[1:]


@pytest.mark.parametrize(("first", "growth"), [(3, 0.01), (3, 0.05), (3, 0.15), (10_000, 0.02)])
@pytest.mark.parametrize("noisy", [False, True])
def test_a_series_that_only_grows_needs_a_name(first, growth, noisy):
    mean = first * np.exp(growth * np.arange(90))
    values = np.random.default_rng(0).poisson(mean) if noisy else mean.round()
    series = pd.Series(values, pd.date_range("2031-01-01", periods=90))
    np.testing.assert_array_equal(data.read_counts(series.rename("new cases")).series, values)
    if noisy and first == 3:
        np.testing.assert_array_equal(data.read_counts(series).series, values)
    else:
        with pytest.raises(InputError, match="new counts that grow or a running total"):
            data.read_counts(series)


def test_a_running_total_that_is_named_as_new_counts_is_refused():
    with pytest.raises(InputError, match="named as new counts"):
        data.read_counts(table(new_cases=np.cumsum(WAVE * 8)))


def test_periods_may_be_written_as_serial_numbers(file):
    frame = pd.read_csv(CASES / "year_to_date.csv")
    for name in ("period_start", "period_end"):
        frame[name] = (pd.to_datetime(frame[name]) - pd.Timestamp("1899-12-30")).dt.days
    assert data.read_counts(file(frame.to_csv(index=False))).series.sum() == 316


def test_a_total_starts_again_at_new_year():
    counts = data.read_counts(table("2030-12-14", cumulative=[50, 59, 70, 6, 14]))
    assert (counts.series.tolist()[1:], counts.warnings) == ([9, 11, 6, 8], [])


@pytest.mark.slow
def test_no_window_of_japan_is_misread(shared_data):
    daily = pd.read_csv(shared_data / "mhlw/newly_confirmed_cases_daily.csv", index_col=0, parse_dates=True)["ALL"]
    weekly, refused = daily.resample("W-SUN").sum().iloc[1:-1], 0
    for first in range(len(weekly) - 9):
        window = weekly.iloc[first : first + 10]
        try:
            read = data.read_counts(table(cases=window.to_numpy()))
            assert read.series.tolist() == window.tolist()
        except InputError:
            assert window.is_monotonic_increasing
            refused += 1
    assert refused


def test_real_running_totals_need_no_label(shared_data):
    totals = pd.read_csv(shared_data / "mhlw/deaths_cumulative_daily.csv")
    for name in ("ALL", "Tokyo", "Tottori"):
        assert data.read_deaths(table(freq="D", deaths=totals[name])).kind == "cumulative"
    world = shared_data / "world/time_series_covid19_confirmed_global.csv"
    for counts in data.read_regions(world, ["Indonesia", "Mexico", "Turkey", "Samoa", "Vanuatu"]).values():
        assert counts.kind == "cumulative"


def test_a_total_of_one_group_is_added_to_the_others():
    parts = [
        ("North", "total", 3),
        ("North", "0-64", 1),
        ("North", "65+", 2),
        ("South", "0-64", 5),
        ("South", "65+", 0),
    ]
    rows = [table(cases=np.multiply(WAVE, times)).assign(province=name, age=age) for name, age, times in parts]
    assert data.read_counts(pd.concat(rows), where={"province": "*"}).series.sum() == 8 * sum(WAVE)


def test_a_region_must_select_something(file):
    path = file(table(cases=WAVE).to_csv(index=False), "osaka.csv")
    assert data.read_counts(path, "Osaka").in_japan
    with pytest.raises(InputError, match="no rows or column for 'Tokyo'"):
        data.read_counts(path, "Tokyo")
    with pytest.raises(InputError, match="no rows or column for 'Tokyo', 'Osaka'"):
        data.read_regions(table(cases=WAVE), ["Tokyo", "Osaka"])
    coded = pd.concat([table(CO_UF=[code] * 10) for code in (12, 14)])
    with pytest.raises(InputError, match="selects nothing"):
        data.read_counts(coded, 12, counts="rows")


def test_a_region_is_found_under_any_header():
    rows = pd.concat([table(cases=WAVE).assign(day_centre="North"), table(cases=WAVE[::-1]).assign(day_centre="South")])
    assert data.read_counts(rows, "South").series.tolist() == WAVE[::-1]


def test_where_tells_ranges_from_numbers():
    rows = pd.concat([table(cases=WAVE).assign(age="<5"), table(cases=WAVE[::-1]).assign(age="5+")])
    assert data.read_counts(rows, where={"age": "5+"}).series.tolist() == WAVE[::-1]


def test_admissions_are_new_events(cli):
    printed = cli("data", CASES / "admissions.csv", "--column", "B", "--json").json
    assert (printed["total"], printed["warnings"]) == (834, [])
    for name, warned in [("Total COVID-19 Admissions", False), ("新規入院患者数", False), ("currently admitted", True)]:
        assert bool(data.read_counts(table(**{name: WAVE}), column=name).warnings) == warned


def test_zeros_that_have_no_row():
    counts = data.read_counts(CASES / "zeros_absent.csv")
    assert (len(counts), counts.series.count(), counts.series.sum(), counts.warnings) == (68, 68, 73, [])
    assert data.read_counts(CASES / "zeros_absent.csv", counts="daily").series.count() == 53
    elsewhere = pd.read_csv(CASES / "zeros_absent.csv").assign(region="North")
    elsewhere = pd.concat([elsewhere, elsewhere.assign(region="South", cases=0)])
    assert data.read_counts(elsewhere, "North").series.count() == 53
    few = table(freq="D", cases=[1, 0, 2, 0, 0, 1, 3, 4, 2]).query("cases > 0")
    with pytest.raises(InputError, match="counts='sparse'"):
        data.read_counts(few)
    assert data.read_counts(few, counts="sparse").series.tolist() == [1, 0, 2, 0, 0, 1, 3, 4, 2]


def test_deaths_of_every_cause_are_not_taken_for_the_diseases(cli):
    path = CASES / "deaths_excess.csv"
    with pytest.raises(InputError, match="B: deaths', 'C: covid_deaths"):
        data.read_deaths(path)
    assert data.read_deaths(path, column="covid_deaths").series.sum() == 515
    assert data.read_deaths(table(deaths=WAVE, male_deaths=[1, 0] * 5)).column == "deaths"
    run = cli("fit", CASES / "zeros_absent.csv", "--population", "1e6", "--deaths", path)
    assert run.code == 2
    assert "--deaths-column" in run.stderr


@pytest.mark.slow
def test_a_nowcast_tells_how_it_read_its_file(cli, file):
    days = pd.date_range("2031-01-01", periods=40)
    rows = [
        (day, days[at + late], 9 - 3 * late + at % 4) for at, day in enumerate(days) for late in range(min(3, 40 - at))
    ]
    text = pd.DataFrame(rows, columns=["reference_date", "report_date", "count"]).to_csv(index=False)
    run = cli("nowcast", file(text), "--json")
    assert run.json["kind"] == "nowcast"
    assert "With 'report_date', it is read as" in run.stderr


@pytest.mark.slow
def test_a_command_tells_how_it_read_each_file(cli):
    flags = ("--deaths", CASES / "deaths_excess.csv", "--deaths-column", "C", "--model", "none", "--json")
    run = cli("fit", CASES / "zeros_absent.csv", *flags)
    assert run.stdout == ""
    assert "'cases' is read as new counts" in run.stderr
    assert "'covid_deaths' is read as new counts" in run.stderr
    assert cli("data", CASES / "zeros_absent.csv", "--json").stderr == ""

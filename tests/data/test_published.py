"""Real files, against totals that were worked out without epigrad."""

import numpy as np
import pandas as pd
import pytest

from epigrad import InputError, data

CASES, DEATHS = "mhlw/newly_confirmed_cases_daily.csv", "mhlw/deaths_cumulative_daily.csv"
NHK, JHU = "japan/nhk_news_covid19_prefectures_daily_data.csv", "world/time_series_covid19_confirmed_global.csv"
NIIGATA, YEAR, WEEK = (
    "local/150002_niigata_covid19_test.xlsx",
    "weekly/2023-52-teiten-tougai.utf8.csv",
    "weekly/2023-52-teiten.csv",
)
ECDC = "world/ecdc_COVID-19-geographic-disbtribution-worldwide.csv"


@pytest.mark.parametrize(
    ("name", "flags", "first", "last", "total", "codes"),
    [
        (CASES, "--region ALL", "2020-01-16", "2023-05-08", 33_738_398, ""),
        (CASES, "--region Tokyo", "2020-01-16", "2023-05-08", 4_386_904, ""),
        (CASES, "--region Tokushima", "2020-01-16", "2023-05-08", 168_186, ""),
        (DEATHS, "--region ALL", "2020-05-09", "2023-05-08", 74_068, "cumulative_falls not_new_cases"),
        ("japan/mhlw_long_newly_confirmed_cases_daily.csv", "--region Tokyo", "2020-01-16", "2021-11-25", 381_178, ""),
        (NHK, "--region 東京都", "2020-01-16", "2021-04-15", 128_114, ""),
        ("japan/toyokeizai_prefectures.csv", "--region Tokyo", "2020-02-08", "2021-01-30", 99_205, ""),
        ("local/130001_tokyo_covid19_patients_per_report_date.csv", "", "2020-01-20", "2023-03-03", 4_317_715, ""),
        ("local/200000_nagano_covid19_test_count.csv", "", "2020-02-14", "2022-07-21", 90_487, ""),
        (NIIGATA, "--column D", "2021-10-01", "2021-10-28", 122, ""),
        (YEAR, "--disease COVID-19 --region 総数", "2023-01-08", "2023-12-31", 1_371_319, "sentinel not_surveyed"),
        (YEAR, "--column covid-19", "2023-01-08", "2023-12-31", 1_371_319, "sentinel not_surveyed"),
        (WEEK, "--disease COVID-19 --region Japan", "2023-12-31", "2023-12-31", 27_987, "sentinel single_period"),
        (JHU, "--region Japan", "2020-01-22", "2021-01-08", 274_945, ""),
        ("world/owid_full_data.csv", "--region Japan", "2019-12-31", "2020-03-24", 1_128, ""),
        (ECDC, "--region Japan", "2019-12-31", "2020-04-10", 4_667, ""),
    ],
)
def test_totals_and_dates(cli, shared_data, name, flags, first, last, total, codes):
    printed = cli("data", shared_data / name, *flags.split(), "--json").json
    assert (printed["first"], printed["last"], printed["total"]) == (first, last, total)
    assert sum(filter(None, printed["counts"])) == total
    assert [entry["code"] for entry in printed["warnings"]] == codes.split()


def test_a_stock_is_told_by_its_name_and_by_its_numbers(shared_data, file):
    path = shared_data / "mhlw/severe_cases_daily.csv"
    assert any("stock" in entry["message"] for entry in data.read_counts(path, "Chiba").warnings)
    renamed = data.read_counts(file(path.read_bytes()), "Japan")
    assert "too_smooth" in [entry["code"] for entry in renamed.warnings]


def test_no_prefecture_draws_a_false_alarm(shared_data):
    regions = data.read_regions(shared_data / CASES)
    plain = pd.read_csv(shared_data / CASES, index_col=0).rename(columns={"ALL": "Japan"})
    assert list(regions) == list(plain.columns)
    for name, counts in regions.items():
        np.testing.assert_array_equal(counts.series, plain[name])
        assert {entry["code"] for entry in counts.warnings} <= {"backlog"}


@pytest.mark.parametrize(
    ("name", "keyword"), [(NIIGATA, "column="), (YEAR, "disease="), (WEEK, "column="), (JHU, "region=")]
)
def test_a_choice_that_is_the_users_is_asked_for(shared_data, name, keyword):
    with pytest.raises(InputError, match=keyword):
        data.read_counts(shared_data / name)


def test_provinces_add_up_to_their_country(shared_data):
    plain = pd.read_csv(shared_data / JHU).groupby("Country/Region").sum().loc["Canada"].iloc[3:]
    assert data.read_counts(shared_data / JHU, "Canada").series.sum() == plain.iloc[-1] - plain.iloc[0]


def test_the_other_inputs(shared_data):
    plain = pd.read_csv(shared_data / NHK).query("都道府県コード == 27")
    np.testing.assert_array_equal(data.read_deaths(shared_data / NHK, "Osaka").series, plain.iloc[:, 5])
    doses = shared_data / "japan/vaccination_summary_by_date.csv"
    for dose in (1, 2, 3):
        np.testing.assert_array_equal(data.read_doses(doses, dose=dose), pd.read_csv(doses).iloc[:, dose])
    window = {"first": "2020-01-01", "last": "2022-12-31"}
    published = data.read_measures(shared_data / "japan/covid-19_emergency_statement_japan.csv", "東京都", **window)
    pd.testing.assert_series_equal(published, data.read_measures("japan", "Tokyo", **window))
    matrix, sizes = sorted((shared_data / "contacts").iterdir())
    contacts = data.read_contacts(matrix, sizes)
    np.testing.assert_array_equal(contacts.matrix, np.loadtxt(matrix, delimiter=","))
    people = np.loadtxt(sizes, delimiter=",")[:, 1]
    np.testing.assert_allclose(contacts.shares, people / people.sum())

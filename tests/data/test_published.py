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
CARE, NZ = "mhlw/requiring_inpatient_care_etc_daily.csv", "wastewater/nz_hosp.csv"
SENTINELS = "weekly/sentinel_by_prefecture.csv.gz"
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


@pytest.mark.parametrize(
    ("name", "flags", "rows", "column"),
    [
        (
            "germany/IfSG_Influenzafaelle.tsv",
            "--region Bayern",
            "Region == 'Bayern' and Altersgruppe == '00+'",
            "Fallzahl",
        ),
        ("hub/truth_weekly.csv", "--region BE", "location == 'BE'", "value"),
        ("measles/he10_measles_20towns.csv", "--region London", "town == 'London'", "cases"),
        ("mhlw/severe_cases_daily.csv", "--region Japan --counts stock", None, "ALL"),
        (CARE, "--region Japan --counts stock", None, "(ALL) Requiring inpatient care"),
        ("outbreaks/baltimore_1918.csv", "", None, "cases"),
        ("outbreaks/bsflu_pomp.csv", "--column B --counts stock", None, "B"),
        ("outbreaks/consett_measles_1948.csv", "--year 1948", None, "cases"),
        ("outbreaks/ebola_2014_weekly.csv", "--region Guinea", "country == 'Guinea'", "cases"),
        ("respicast/2025-01-10-hospital_admissions.csv", "--region CZ", "location == 'CZ'", "value"),
        ("respicast/latest-hospital_admissions.csv", "--region CZ", "location == 'CZ'", "value"),
        ("variants/japan_sequences_2020_2021.csv", "--column Delta --dated last", None, "Delta"),
        ("variants/japan_sequences_2021_2023.csv", "--column Delta", None, "Delta"),
        (NZ, "--column C --where E=Age_band --where B=*", "`Variable Label` == 'Age band'", "Hospitalisations"),
        (NZ, "--column C --where E=Ethnicity --where B=*", "`Variable Label` == 'Ethnicity'", "Hospitalisations"),
        (SENTINELS, "--disease influenza", "disease == 'influenza' and prefecture_code == 0", "reports"),
        (SENTINELS, "--disease RSV --region Tokyo", "disease == 'rsv' and prefecture_code == 13", "reports"),
    ],
)
def test_totals_against_pandas(cli, shared_data, name, flags, rows, column):
    plain = pd.read_csv(shared_data / name, sep="\t" if name.endswith("tsv") else ",", low_memory=False)
    total = pd.to_numeric((plain.query(rows) if rows else plain)[column], errors="coerce").sum()
    assert cli("data", shared_data / name, *flags.split(), "--json").json["total"] == pytest.approx(total, abs=1e-6)


@pytest.mark.parametrize("name", ["weekly/2023-35-teiten.csv", "weekly/2026-19-teiten.csv"])
def test_a_single_weeks_influenza(shared_data, name):
    plain = pd.read_csv(shared_data / name, encoding="cp932", header=None, names=range(60), index_col=0)
    assert data.read_counts(shared_data / name, disease="influenza").series.sum() == int(plain.loc["総数", 1])


def test_the_counts_as_they_last_stood(shared_data):
    path = shared_data / "nowcast/germany_triangle.csv.gz"
    assert data.read_vintages(path).latest.series.sum() == pd.read_csv(path)["count"].sum()
    # Every delay counts, that of the reports made within the week itself (value_-1w) too.
    path = shared_data / "nowcast/reporting_triangle-survstat-rsv.csv"
    plain = pd.read_csv(path).query("location == 'DE' and age_group == '00+'").filter(like="value_")
    assert data.read_vintages(path, "DE").latest.series.sum() == plain.sum().sum()
    path = shared_data / "hub/cases_as_of.csv.gz"
    plain = pd.read_csv(path).query("location == 'BE'").sort_values("forecast_date").groupby("date")["value"].last()
    assert data.read_vintages(path, "BE").latest.series.sum() == plain.clip(lower=0).sum()


def test_doses_by_prefecture_and_age(shared_data):
    path = shared_data / "japan/doses_by_prefecture_daily.csv.gz"
    plain = pd.read_csv(path).query("dose == 2").groupby("prefecture_code")["count"].sum()
    assert data.read_doses(path, "Tokyo", counts="sparse").sum() == plain[13]
    assert data.read_doses(path, "Hokkaido").sum() == plain[1]


@pytest.mark.parametrize("country", ["United Kingdom", "Denmark", "Netherlands"])
def test_a_mainland_is_added_to_its_territories(shared_data, country):
    plain = pd.read_csv(shared_data / JHU).groupby("Country/Region").sum().loc[country].iloc[3:]
    assert data.read_counts(shared_data / JHU, country).series.sum() == plain.iloc[-1] - plain.iloc[0]

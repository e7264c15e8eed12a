"""Counts that pile up, false zeros and incomplete days: what is said of them, and what a fit is given."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import epigrad as eg
from epigrad.data.reporting_artefacts import CODES, as_meant, find_artefacts

CASES = Path(__file__).parent / "cases"
BASE = pd.read_csv(CASES / "base.csv", index_col=0, parse_dates=True)["cases"].astype(float).rename("new cases")
WEEKDAY = BASE.index.day_of_week


def codes(counts):
    return [entry["code"] for entry in counts.warnings]


def meant(counts):
    return as_meant([counts])[0]


def published(closed, blank, true=BASE):
    """Each closed day's cases go into the next report."""
    return true.cumsum()[~closed].diff().fillna(true.iloc[0]).reindex(true.index, fill_value=blank)


def assert_true_totals(counts):
    totals = [BASE[first:last].sum() for first, last in zip(counts.starts, counts.series.index, strict=True)]
    known = counts.series.notna()
    np.testing.assert_array_equal(counts.series[known], np.array(totals)[known])


CLOSED = {
    "weekend": WEEKDAY >= 5,
    "Sunday": WEEKDAY == 6,
    "Wednesday": WEEKDAY == 2,
    "three reports a week": ~WEEKDAY.isin([0, 2, 4]),
    "weekend and Easter": (WEEKDAY >= 5) | BASE.index.isin(pd.to_datetime(["2023-04-07", "2023-04-10"])),
    "one holiday": BASE.index == "2023-05-01",
    "a week off": BASE.index.isin(pd.date_range("2023-05-01", periods=7)),
    "one weekly report": BASE.index.isin(pd.date_range("2023-06-27", periods=6)),
    "two weekly reports": (BASE.index > "2023-06-19") & (WEEKDAY != 0),
    "weekends, then weekly": (WEEKDAY >= 5) | ((BASE.index > "2023-06-12") & (WEEKDAY != 0)),
}


@pytest.mark.parametrize("blank", [0, np.nan])
@pytest.mark.parametrize("habit", CLOSED)
def test_piles_are_fitted_as_totals_over_their_days(habit, blank):
    counts = eg.read_counts(published(CLOSED[habit], blank))
    fitted = meant(counts)
    assert counts.series.sum() == fitted.series.sum() == BASE.sum()
    assert len(fitted) == (~CLOSED[habit]).sum()
    assert_true_totals(fitted)
    assert codes(fitted) == ["piled_up"]


@pytest.mark.parametrize("blank", [0, np.nan])
@pytest.mark.parametrize("day", range(7))
def test_a_window_may_cut_a_pile_and_uses_nothing_later(day, blank):
    first, last = BASE.index[[14 + day, 42 + day]]
    series = published(CLOSED["weekend"], blank)
    cut, short = (meant(eg.read_counts(each).between(first, last)) for each in (series, series[:last]))
    assert_true_totals(cut)
    pd.testing.assert_series_equal(cut.series.dropna(), short.series.dropna(), check_freq=False)
    assert cut.series.count() >= 19


def test_absent_weekends_that_monday_does_not_hold_stay_missing():
    counts = meant(eg.read_counts(BASE.mask(WEEKDAY >= 5)))
    assert (len(counts), codes(counts)) == (len(BASE), ["missing"])


@pytest.mark.parametrize("mean", [0.2, 1, 3, 8])
def test_a_small_regions_zeros_are_true(mean):
    rng = np.random.default_rng(0)
    for _ in range(10):
        series = pd.Series(rng.negative_binomial(4, 4 / (4 + mean), len(BASE)), BASE.index, name="new cases")
        assert not set(codes(meant(eg.read_counts(series)))) & set(CODES)


@pytest.mark.parametrize("shares", [[0.8, 0.55, 0.25, 0.05], [0], [0, 0, 0], [0.4], [0.7, 0.3, 0], [0.85, 0.7, 0.5]])
@pytest.mark.parametrize("days", [42, 63, 90])
def test_last_days_that_are_not_all_in_are_left_out(days, shares):
    series = (BASE[:days] * np.r_[np.ones(days - len(shares)), shares]).round()
    counts = eg.read_counts(series)
    assert (codes(counts), counts.series.sum()) == (["incomplete"], series.sum())
    assert (meant(counts).series / BASE[:days]).min() >= 0.8
    assert meant(counts).series.count() >= days - 8
    assert meant(eg.read_counts(series, counts="daily")).series.count() == days


def test_no_day_of_a_whole_wave_looks_incomplete():
    counts = eg.read_counts(BASE)
    assert not [last for last in BASE.index if meant(counts.between(None, last)).warnings]


def steady(name="last_days_whole"):
    return pd.read_csv(CASES / "side" / f"{name}.csv", index_col=0, parse_dates=True)["cases"].astype(float)


def set_aside(series, **options):
    fitted = meant(eg.read_counts(series.round().rename("new cases"), **options))
    return codes(fitted), (np.flatnonzero(fitted.series.isna()) - len(fitted)).tolist()


@pytest.mark.parametrize("days", [[-1], [-2], [-5], [-30], [-4, -3], [-2, -1], [-20, -2]])
@pytest.mark.parametrize("old", [4000, 30_000])
def test_a_backlog_is_missing(days, old):
    series = steady()
    series.iloc[days] += old
    assert set_aside(series) == (["backlog"], days)
    assert set_aside(series, counts="daily")[1] == []


def test_a_backlog_in_a_pile_is_missing():
    series = published(CLOSED["weekend"], 0, BASE + 30_000 * (BASE.index == "2023-04-17"))
    fitted = meant(eg.read_counts(series.rename("new cases"))).series
    assert list(fitted.index[fitted.isna()]) == [pd.Timestamp("2023-04-17")]


def test_a_lasting_rise_and_a_small_regions_cluster_are_no_backlog():
    risen, small = steady(), (steady() / 500).round()
    risen.iloc[-6:] *= 2
    small.iloc[-3] = 90
    assert set_aside(risen)[1] == set_aside(small)[1] == []


@pytest.mark.parametrize("shares", [[0.9, 0.8, 0.7], [0.75], [0.8, 0.8], [0.9, 0.85, 0.8], [0.8] * 6])
def test_a_steady_series_shows_a_small_shortfall(shares):
    series = steady() * np.r_[np.ones(70 - len(shares)), shares]
    found, missing = set_aside(series)
    assert found == ["incomplete"]
    assert len(shares) <= len(missing) <= len(shares) + 2


@pytest.mark.parametrize(("factor", "found"), [(1, []), (0.75, ["incomplete"]), (2, ["backlog"])])
def test_the_last_of_steady_weeks(factor, found):
    weeks = steady().rolling(7).sum()[6::7] * np.r_[np.ones(9), factor]
    assert set_aside(weeks)[0] == found


def test_no_day_of_a_steady_series_is_set_aside():
    counts = eg.read_counts(steady().rename("new cases"))
    assert not [last for last in counts.series.index[14:] if meant(counts.between(None, last)).warnings]


@pytest.mark.slow
def test_no_prefecture_has_a_backlog(shared_data):
    for name, counts in eg.data.read_regions(shared_data / "mhlw/newly_confirmed_cases_daily.csv").items():
        assert not find_artefacts(counts.series, counts.starts, in_japan=True).backlogs, name


@pytest.mark.slow
def test_the_forecast_is_that_of_the_true_counts():
    true, backlog, short = (
        eg.forecast(eg.models.Trend, eg.read_counts(CASES / "side" / f"{name}.csv")).summary["weeks"][0]
        for name in ("last_days_whole", "backlog", "last_days_short")
    )
    for level, tolerance in (("q05", 0.2), ("q50", 0.1), ("q95", 0.2)):
        assert backlog[level] == pytest.approx(true[level], rel=tolerance)
    assert short["q05"] < true["q50"] < short["q95"]


def test_zeros_amid_thousands_are_missing():
    counts = eg.read_counts(CASES / "zeros_mid_wave.csv")
    assert codes(counts) == ["false_zeros"]
    assert meant(counts).series.isna().sum() == 14


@pytest.mark.parametrize(
    ("values", "code", "fitted"),
    [
        ([200, 300, 450, 600, 0], "incomplete", [200, 300, 450, 600]),
        ([200, 300, 450, 600, 90], "incomplete", [200, 300, 450, 600]),
        ([200, 300, 0, 600, 700], "false_zeros", [200, 300, 600, 700]),
        ([200, 300, 0, 1000, 600], "piled_up", [200, 300, 1000, 600]),
    ],
)
def test_weekly_counts(values, code, fitted):
    counts = eg.read_counts(pd.Series(values, pd.date_range("2031-01-04", periods=5, freq="7D"), name="new cases"))
    assert (codes(counts), meant(counts).series.dropna().tolist()) == ([code], fitted)


def test_classes_share_their_piles():
    parts = [published(CLOSED["weekend"], 0, (BASE * share).round()) for share in (1, 0.001)]
    large, small = as_meant([eg.read_counts(part) for part in parts])
    assert small.starts.equals(large.starts)
    assert small.series.sum() == parts[1].sum()


def test_weeks_dated_by_their_first_day(file):
    path = CASES / "week_start_pt.csv"
    counts = eg.read_counts(path)
    assert (counts.describe()["last"], codes(counts)) == ("2031-03-01", [])
    unknown = file(path.read_text().replace("data_ini_semana", "viikko_alkaa"))
    with pytest.raises(eg.InputError, match="dated='first'"):
        eg.read_counts(unknown)
    assert codes(eg.read_counts(unknown, dated="first")) == []


@pytest.mark.parametrize(
    ("name", "last", "code", "truth"),
    [
        ("last_days_incomplete", None, "incomplete", 17_557),
        ("three_weekly_reports", None, "piled_up", 6_382),
        ("weekend_zeros", "2023-04-17", "piled_up", 18_873),
        ("weekend_zeros", "2023-04-16", "incomplete", 17_557),
    ],
)
def test_the_forecast_holds_the_next_week(cli, name, last, code, truth):
    window = ("--to", last) if last else ()
    found = cli("forecast", CASES / f"{name}.csv", *window, "--population", 1_000_000, "--horizon", 14, "--json").json
    assert code in [entry["code"] for entry in found["warnings"]]
    assert found["weeks"][0]["q05"] < truth < found["weeks"][0]["q95"]


def test_a_backtest_forecasts_from_whole_piles_and_sees_nothing_later():
    series = published(CLOSED["weekend"], np.nan)[:"2023-04-17"]
    first, second = (
        eg.backtest(eg.models.Trend, each, horizon=7, every=28, population=1e6).tables["forecasts"]
        for each in (series, series.mask(series.index > "2023-04-03", 2 * series))
    )
    assert first["observed"].tolist() == [BASE["2023-04-04":"2023-04-10"].sum()] * 3
    assert first["q50"].equals(second["q50"])


@pytest.mark.parametrize("counts", [None, "daily"])
def test_a_saved_study_takes_the_counts_as_its_forecast_did(cli, tmp_path, counts):
    cases = eg.read_counts(CASES / "weekend_zeros.csv", population=1e6, counts=counts).between(None, "2023-04-17")
    result = eg.forecast(eg.models.Trend, cases, horizon=14)
    eg.save(result, tmp_path / "saved")
    again = cli("run", tmp_path / "saved" / "study.toml", "--out", tmp_path / "again", "--json").json
    assert again["weeks"] == result.summary["weeks"]
    assert len(result.tables["counts"]) == (43 if counts else 31)

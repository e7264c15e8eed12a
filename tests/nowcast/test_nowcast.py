"""Nowcasts of simulated cases, whose delay and final counts are known."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epigrad as eg
from benchmarks import chain_ladder
from benchmarks import simulated_reports as simulated
from epigrad.data import read_vintages
from epigrad.infer.settings import Sampling
from epigrad.predict.arrival import completed, completion, gaussian
from epigrad.predict.arrival.effects import Effect
from epigrad.predict.arrival.triangle import triangle_of

FRIDAY = pd.Timestamp("2024-02-09")


@pytest.fixture(scope="module")
def cases():
    return simulated.line_list(1, size=500, days=40)


@pytest.fixture(scope="module")
def result(cases):
    return eg.nowcast(read_vintages(simulated.triangle(cases), simulated=True), FRIDAY)


def final(cases):
    return cases["onset_date"].value_counts().sort_index()


def codes(result):
    return [entry["code"] for entry in result.warnings]


def test_the_delay_and_the_final_counts_are_recovered(cases, result):
    assert result.warnings == []
    np.testing.assert_allclose(result.tables["delay"]["q50"], simulated.DELAY.cumsum(), atol=0.03)
    latest, week = result.to_pandas(), result.summary["weeks"][-1]
    # A sixth of the last day's cases are in, so its relative error is about a tenth.
    np.testing.assert_allclose(latest["q50"], final(cases)[latest.index], rtol=0.2)
    assert (latest["q05"] >= latest["so_far"]).all()
    assert week["q05"] <= final(cases)[-7:].sum() <= week["q95"] < 1.3 * week["q05"]


def test_later_reports_play_no_part(cases, result):
    known = simulated.triangle(cases[cases["report_date"] <= FRIDAY])
    pd.testing.assert_frame_equal(eg.nowcast(known).tables["latest"], result.tables["latest"])


def test_the_intervals_of_small_counts_cover():
    """Each day's place among its draws, with ties broken at random, should be uniform."""
    rng, places = np.random.default_rng(0), []
    for seed in range(12):
        cases = simulated.line_list(seed, size=3, days=40)
        draws = completed(read_vintages(cases).until(FRIDAY), Sampling(draws=400)).draws.iloc[:, -5:]
        truth = final(cases).reindex(draws.columns, fill_value=0)
        places += list((draws < truth).mean() + rng.uniform(size=5) * (draws == truth).mean())
    assert stats.kstest(places, "uniform").pvalue > 0.01


def test_reports_to_come_vary_about_their_means_as_past_ones_did(cases, monkeypatch):
    """With a known mean of 400 for each report, and a relative sd of 0.3 beyond Poisson's."""
    known = SimpleNamespace(sds={"cell": 0.3}, settled=True, rounds=1)
    known.expected = lambda cells, draws, rng: np.full((len(cells), draws), 400.0)
    monkeypatch.setattr(completion, "approximate", lambda *_: known)
    vintages = read_vintages(simulated.triangle(cases)).until(FRIDAY)
    last = completed(vintages, Sampling()).draws[FRIDAY] - vintages.latest.series[FRIDAY]
    assert last.var() / last.mean() == pytest.approx(1 + 0.3**2 * 400, rel=0.1)


def test_a_week_without_a_publication_is_warned_of(cases):
    known = simulated.snapshots(cases, pd.date_range(simulated.FIRST, FRIDAY))
    assert [codes(eg.nowcast(known, day, draws=50)) for day in ("2024-02-15", "2024-02-16")] == [[], ["not_published"]]


def test_a_weekend_without_reports_postpones_them():
    cases, sunday = simulated.line_list(2, size=500, days=42, weekends=False), pd.Timestamp("2024-02-11")
    latest = eg.nowcast(simulated.triangle(cases), sunday).to_pandas().tail(3)
    assert latest["so_far"].tolist()[1:] == [0, 0]
    np.testing.assert_allclose(latest["q50"], final(cases)[latest.index], rtol=0.25)


def test_weekly_snapshots_of_daily_counts():
    cases = simulated.line_list(3, size=500, days=84)
    published = pd.date_range(end="2024-03-24", periods=11, freq="7D")
    week = eg.nowcast(simulated.snapshots(cases, published)).summary["weeks"][-1]
    assert week["so_far"] < 0.7 * final(cases)[-7:].sum()
    assert week["q50"] == pytest.approx(final(cases)[-7:].sum(), rel=0.1)


def test_weekly_counts():
    cases = simulated.line_list(4, size=500, days=112).apply(lambda days: days + pd.offsets.Week(0, weekday=6))
    result = eg.nowcast(simulated.triangle(cases), "2024-04-21")
    assert result.summary["weeks"][-1]["q50"] == pytest.approx(final(cases).iloc[-1], rel=0.1)
    assert result.tables["quantiles"]["horizon"].unique().tolist() == [-1, 0]
    assert "7-day sums" not in eg.report.render(result)


def test_the_normal_approximation_against_quadrature():
    """One level under a vague prior. At the mode, its expected count would be 6% higher."""
    counts = np.array([0.0, 1, 0, 3, 1, 0, 2, 1])
    fitted = gaussian.approximate([Effect(np.zeros(8, int), np.ones(8), {"level": (10.0, np.eye(1))})], counts)
    logs, size = np.linspace(-4, 3, 2001), fitted.sds["cell"] ** -2
    weights = stats.nbinom.pmf(counts[:, None], size, size / (size + np.exp(logs))).prod(axis=0)
    weights *= stats.norm.pdf(logs, fitted.offset, fitted.sds["level"])
    draws = fitted.expected(np.array([0]), 50_000, np.random.default_rng(0))
    mean = np.average(np.exp(logs), weights=weights)
    assert draws.mean() == pytest.approx(mean, rel=0.02)
    assert draws.std() == pytest.approx(np.average((np.exp(logs) - mean) ** 2, weights=weights) ** 0.5, rel=0.06)


def test_counts_that_are_complete_at_once_have_no_nowcast(cases):
    table = simulated.snapshots(cases.assign(report_date=cases["onset_date"]), pd.date_range("2024-01-05", FRIDAY))
    # One revision of the whole series is no delay.
    table.loc[table["as_of"] > "2024-02-01", "value"] *= 2
    assert completed(read_vintages(table), Sampling()) is None
    with pytest.raises(eg.InputError, match="do not grow"):
        eg.nowcast(table)


def test_a_correction_is_taken_from_the_reports_before_it(cases):
    table = simulated.triangle(cases[cases["report_date"] <= FRIDAY])
    own = table.index[table["onset_date"] == "2024-02-06"]
    table.loc[own, "count"] = [50, 30, 10, -25]
    triangle = triangle_of(read_vintages(table))
    assert triangle.counts[triangle.event == triangle.events.get_loc("2024-02-06")][:4].tolist() == [50, 15, 0, 0]
    revision = (
        (-0.8 * final(cases)[:"2024-01-25"])
        .round()
        .rename("count")
        .reset_index()
        .assign(report_date=pd.Timestamp("2024-01-30"))
    )
    revised = pd.concat([table, revision]).groupby(["onset_date", "report_date"], as_index=False)["count"].sum()
    assert "counts_withdrawn" in codes(eg.nowcast(read_vintages(revised, layout="triangle")))


def test_routine_withdrawals_are_foreseen():
    rng, days, rows, truth = np.random.default_rng(0), pd.date_range("2031-01-04", periods=60), [], []
    for day in range(60):
        added = rng.poisson(400 * np.array([0.5, 0.3, 0.15, 0.05]))
        changes = [*added, *-rng.multinomial(rng.binomial(added.sum(), 0.2), [0.3, 0.4, 0.3])]
        truth.append(sum(changes))
        rows += [(days[day], later, change) for later, change in zip(days[day:], changes, strict=False)]
    result = eg.nowcast(pd.DataFrame(rows, columns=["date", "added_on", "count"]))
    week = result.summary["weeks"][-1]
    assert week["q05"] <= sum(truth[-7:]) <= week["q95"] < 1.1 * week["q05"]
    assert result.summary["to_be_withdrawn"] > 0 and codes(result) == []


@pytest.mark.parametrize("missed", [range(20, 32), range(34, 39)])
def test_a_break_in_publication_is_no_burst_of_reports(cases, missed):
    published = pd.date_range(simulated.FIRST, FRIDAY).delete(list(missed))
    week = eg.nowcast(simulated.snapshots(cases, published)).summary["weeks"][-1]
    assert week["q05"] <= final(cases)[-7:].sum() <= week["q95"] < 2 * week["q05"]


def test_an_erratic_nowcast_is_warned_of_and_kept_from_a_forecast(cases, monkeypatch):
    monkeypatch.setattr(completion, "_VAGUE", 1)
    vintages = read_vintages(simulated.triangle(cases)).until(FRIDAY)
    assert codes(eg.nowcast(vintages)) == ["erratic_reports"]
    assert completed(vintages, Sampling()) is None


def test_a_skipped_date_is_not_fitted(cases):
    triangle = triangle_of(read_vintages(simulated.triangle(cases), skip=["2024-01-20,2024-01-21"]).until(FRIDAY))
    unfitted = triangle.event[np.isnan(triangle.counts) & ~triangle.ahead]
    assert triangle.events[np.unique(unfitted)].day.tolist() == [20, 21]


def test_a_history_shorter_than_the_delay_is_warned_of(cases):
    assert codes(eg.nowcast(simulated.triangle(cases), "2024-01-07")) == ["delay_cut_off"]


def test_the_command_saves_a_page_that_reopens(cases, result, cli, tmp_path, japanese_page):
    simulated.triangle(cases).to_csv(file := tmp_path / "simulated.csv", index=False)
    run = cli("nowcast", file, "--as-of", "2024-02-09", "--out", tmp_path / "out", "--json")
    assert (run.code, run.json["latest"]) == (0, result.summary["latest"])
    saved = eg.load(tmp_path / "out")
    pd.testing.assert_frame_equal(saved.tables["quantiles"], result.tables["quantiles"])
    so_far = ((cases["onset_date"] > "2024-02-02") & (cases["report_date"] <= FRIDAY)).sum()
    assert f"has {so_far:,} reports so far" in (tmp_path / "out/report.html").read_text(encoding="utf-8")
    assert f"現時点で {so_far:,} 件" in eg.report.findings(saved, "ja")[0]
    japanese_page(saved)


def test_an_estimate_that_has_not_settled_is_not_trusted(cases, cli, tmp_path, monkeypatch):
    monkeypatch.setattr(gaussian, "ROUNDS", 2)
    simulated.triangle(cases).to_csv(file := tmp_path / "simulated.csv", index=False)
    run = cli("nowcast", file, "--to", "2024-02-09")
    assert run.code == 3
    assert "do not use this nowcast" in run.stdout


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"as_of": "2024-01-02"}, "three times or more"),
        ({"as_of": "last week"}, "not a date"),
        ({"max_delay": 0}, "max_delay= must be"),
        ({"max_delay": 3}, "was complete by"),
    ],
)
def test_a_refusal_names_its_cause(cases, keywords, cause):
    with pytest.raises(eg.InputError, match=cause):
        eg.nowcast(simulated.triangle(cases), **keywords)


def test_the_chain_ladder_is_exact_where_the_delay_never_varies():
    whole = np.outer([10.0, 30, 20, 50, 40], [0.5, 0.3, 0.2])
    np.testing.assert_allclose(chain_ladder.filled(chain_ladder.as_it_stood(whole, 4)), whole)

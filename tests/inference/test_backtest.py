"""What a backtest sees, scores and saves. A plain forecaster stands in for the fit, on simulated counts."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import Beta

import epigrad as eg
from epigrad.data import hubs
from epigrad.data.hubs import LEVELS, QUANTILES
from epigrad.data.vintages import Vintages, read_vintages, read_vintages_by_region
from epigrad.generative.keywords import Keywords
from epigrad.predict.backtesting.forecaster import baselines
from epigrad.predict.backtesting.origins import Location, known_on
from epigrad.predict.backtesting.scoring import Judge, by_region, means, weighted_interval_score
from epigrad.predict.backtesting.summary import beside_ours
from epigrad.predict.predictive import Predictive, recent
from epigrad.report import findings

DAY, Trend = pd.Timedelta(days=1), eg.models.Trend
DAYS = pd.date_range("2031-01-05", periods=140)
WAVE = 100 + 900 * np.exp(-(((np.arange(140) - 62) / 20) ** 2))
FINAL = {
    name: pd.Series(np.random.default_rng(size).poisson(size * WAVE), DAYS)
    for name, size in (("North", 1), ("South", 3))
}
MONDAYS = pd.date_range("2031-02-10", periods=10, freq="7D")
TRUTH = pd.concat(
    series.resample("W-SAT").sum().rename_axis("target_end_date").reset_index(name="value").assign(location=name)
    for name, series in FINAL.items()
)


def snapshots():
    """Each Monday's counts up to Sunday, whose last three days are later revised up by 5."""
    return pd.concat(
        (known - 5 * (known.index >= day - 3 * DAY))
        .rename_axis("date")
        .reset_index(name="cases")
        .assign(as_of=day, location=name)
        for name, series in FINAL.items()
        for day in MONDAYS
        for known in [series[: day - DAY]]
    ).reset_index(drop=True)


def others(model="rival", days=MONDAYS, miss=0):
    """Quantiles that all lie `miss` above the truth, so that their WIS is `miss`."""
    rows = [
        {"model": model, "forecast_date": day, "target_end_date": day + (5 + 7 * k) * DAY}
        for day in days
        for k in range(4)
    ]
    table = pd.DataFrame(rows).merge(TRUTH)
    return table.assign(**dict.fromkeys(QUANTILES, table["value"] + miss)).drop(columns="value")


@pytest.fixture(scope="module")
def vintages():
    return read_vintages_by_region(snapshots())


@pytest.fixture
def seen(monkeypatch, tmp_path):
    """The cases of each forecast, which is that every day will be near the last."""
    calls = []

    def predict(model, cases, keywords, settings, outlook, compiler, progress):
        calls.append(cases)
        counts = recent(cases.latest if isinstance(cases, Vintages) else cases, outlook.lookback or 112)
        level = counts.series.dropna().iloc[-1] / counts.interval_days
        paths = np.outer(np.linspace(0.5, 1.5, 101), np.full(outlook.horizon, level))
        return Predictive(counts, paths, pd.DataFrame(), level < 2500, [], {"settings": {"seed": settings.seed}})

    monkeypatch.setattr("epigrad.predict.backtesting.forecaster.predict", predict)
    monkeypatch.setenv("EPIGRAD_CACHE", str(tmp_path / "cache"))
    return calls


def test_the_weighted_interval_score_is_the_published_sum_over_intervals():
    forecast, observed = np.sort(np.random.default_rng(0).lognormal(size=23)), 2.5
    total = abs(observed - forecast[11]) / 2
    for k, alpha in enumerate(2 * LEVELS[:11]):
        low, high = forecast[k], forecast[-1 - k]
        total += alpha / 2 * (high - low) + max(low - observed, 0) + max(observed - high, 0)
    assert weighted_interval_score(observed, forecast) == pytest.approx(total / 11.5)


def test_the_baselines_repeat_last_week_and_continue_its_growth():
    found = baselines(np.array([np.nan, 400, 999, 1999]), 2)
    assert found["last_week"][:, 11] == pytest.approx([1999, 1999])
    assert found["last_growth"][:, 11] == pytest.approx([3999, 7999])
    assert baselines(np.array([400, 999, 1999, np.nan]), 1)["last_growth"][:, 11] == pytest.approx([7999])
    assert list(baselines(np.array([400, np.nan, 1999]), 1)) == ["last_week"]


def test_a_baselines_spread_grows_as_that_of_its_random_walk():
    """The log counts rise and fall by 0.1 in turn, so their growth changes by 0.2 a week."""
    found = baselines(np.expm1(8 + 0.1 * (np.arange(9) % 2)), 3)
    sds = {name: np.log1p(levels[:, -1]) - np.log1p(levels[:, 11]) for name, levels in found.items()}
    assert sds["last_week"] / 2.326 == pytest.approx(0.1 * np.sqrt([1, 2, 3]), rel=1e-3)
    assert sds["last_growth"] / 2.326 == pytest.approx(0.2 * np.sqrt([1, 1 + 4, 1 + 4 + 9]), rel=1e-3)


def test_a_forecast_knows_only_the_surveys_that_had_ended():
    first, second = (eg.data.Survey(None, DAYS[day].date(), DAYS[day + 6].date(), 0.1, 1000) for day in (10, 40))
    keywords = Keywords(surveys=[first, second], streams={"rises": eg.SurveyStream([first, second], rise=True)})
    during, after = (known_on(keywords, DAYS[day]) for day in (45, 46))
    assert (during.surveys, during.streams) == ([first], {})
    assert after.surveys == after.streams["rises"].surveys == [first, second]


def test_the_european_hubs_ensemble_gets_its_known_scores(shared_data):
    folder, counts = shared_data / "hub", eg.read_counts(FINAL["North"])
    truth = hubs.read_truth(folder / "truth_weekly.csv")
    places = [Location(replace(counts, region=name), name) for name in truth["location"].unique()]
    theirs, _ = beside_ours(by_region(hubs.read_forecasts(folder / "forecasts.csv.gz"), places, "against"))
    excluded = by_region(hubs.read_excluded(folder / "anomalies.csv"), places, "exclude")
    theirs["method"] = theirs["method"].replace("EuroCOVIDhub-ensemble", "model")
    table = means(Judge(places, by_region(truth, places, "truth"), excluded).scored(theirs)).set_index("method")
    ensemble, baseline = table.loc["model"], table.loc["EuroCOVIDhub-baseline"]
    assert (ensemble["targets"], baseline["targets"]) == (7368, 7368)
    assert [round(each["log_wis"], 3) for each in (ensemble, baseline)] == [0.387, 0.607]
    assert round(baseline["relative_count_wis"], 2) == 0.81
    assert table[["coverage_50", "coverage_90"]].loc[[ensemble.name, baseline.name]].round(2).to_numpy().tolist() == [
        [0.42, 0.78],
        [0.40, 0.78],
    ]


def test_each_forecast_sees_its_own_vintage_up_to_the_last_whole_week(vintages, seen):
    result = eg.backtest(Trend, vintages["North"], truth=TRUTH)
    assert [each.dates[-1] for each in seen] == list(MONDAYS)
    assert [each.latest.series.index[-1] for each in seen] == list(MONDAYS - 2 * DAY)
    first = result.tables["forecasts"].query("method == 'model' and horizon == 1")
    assert first["q50"].tolist() == (7 * (FINAL["North"][MONDAYS - 2 * DAY] - 5)).tolist()
    assert first["observed"].tolist() == [FINAL["North"][day - DAY : day + 5 * DAY].sum() for day in MONDAYS]


def test_without_a_truth_the_weeks_follow_the_last_count_and_the_latest_counts_judge(vintages, seen):
    first = eg.backtest(Trend, vintages["North"], 7).tables["forecasts"].query("method == 'model'")
    assert list(first["reference_date"]) == list(MONDAYS[:-1] - DAY)
    assert first["observed"].iloc[0] == FINAL["North"][MONDAYS[0] : MONDAYS[0] + 6 * DAY].sum()


def test_counts_that_are_still_coming_in_are_no_truth(seen):
    rows = [(day, day + delay * DAY, new) for day in DAYS[:70] for delay, new in enumerate([86] + 7 * [2])]
    table = pd.DataFrame(rows, columns=["date", "report_date", "cases"]).query("report_date <= @DAYS[69]")
    scored = eg.backtest(Trend, table, every=1).tables["forecasts"]
    assert (scored["observed"].min(), scored["target_end_date"].max()) == (500 + 98 + 96, DAYS[69 - 5])


def test_counts_that_stop_short_are_forecast_through_the_gap(seen, monkeypatch):
    def by_date(model, cases, keywords, settings, outlook, *_):
        ahead = FINAL["North"][cases.latest.series.index[-1] + DAY :].to_numpy()[None, : outlook.horizon]
        return Predictive(cases.latest, ahead, pd.DataFrame(), True, [], {"settings": {"seed": 0}})

    monkeypatch.setattr("epigrad.predict.backtesting.forecaster.predict", by_date)
    table = snapshots()
    late = read_vintages(table[table["date"] < table["as_of"] - 4 * DAY], "North")
    assert eg.backtest(Trend, late, truth=TRUTH).summary["scores"]["model"]["wis"] == 0


def test_other_models_are_scored_on_the_targets_that_they_share_with_ours(vintages, seen, japanese_page):
    against = [others(miss=40), others("model", MONDAYS[:3], miss=10)]
    result = eg.backtest(Trend, vintages, truth=TRUTH, against=against, populations={"North": 1e5, "South": 4e5})
    scores, ours = result.summary["scores"], result.tables["forecasts"].query("method == 'model'")
    assert [scores[name]["targets"] for name in ("model", "rival", "other model")] == [80, 80, 24]
    assert (scores["rival"]["count_wis"], scores["rival"]["wis"]) == pytest.approx((40, (40 + 10) / 2))
    early = ours[ours["reference_date"] < MONDAYS[2]]
    assert result.summary["relative_count_wis"]["other model"] == pytest.approx(early["count_wis"].mean() / 10)
    for name, key in (("by_horizon", "horizon"), ("by_place", "region"), ("by_phase", "phase")):
        table = result.tables[name].query("method == 'model'").set_index(key)
        assert table["log_wis"].to_dict() == pytest.approx(ours.groupby(key)["log_wis"].mean().to_dict())
    phases = ours.query("region == 'South' and horizon == 1")["phase"].tolist()
    assert (phases[0], phases[4], phases[7]) == ("rising", "peak", "falling")
    assert "“rival”" in findings(result)[0]
    assert "流行の局面ごとの対数WIS" in japanese_page(result, "other model")


def test_a_rival_dated_on_a_weeks_last_day_did_not_know_that_week(seen):
    saturday = MONDAYS[3] + 5 * DAY
    against = others(days=MONDAYS[3:4]).query("location == 'North'").assign(forecast_date=saturday)
    result = eg.backtest(Trend, FINAL["North"], against=against)
    assert [each.series.index[-1] for each in seen] == [saturday - 7 * DAY]
    assert result.summary["scores"]["rival"]["targets"] == 4


@pytest.mark.parametrize("origins", [None, [MONDAYS[3] + 9 * DAY]])
def test_a_rivals_horizon_tells_the_last_week_that_it_knew(seen, tmp_path, origins):
    """As at ECDC, horizon 1 has ended by the round's date, and its count is not yet out."""
    rival = others(days=MONDAYS[3:4]).query("location == 'North'").assign(forecast_date=MONDAYS[3] + 9 * DAY)
    against = [rival.assign(horizon=[1, 2, None, 4]), rival.assign(model="silent")]
    result = eg.backtest(Trend, FINAL["North"], against=against, origins=origins)
    assert [each.series.index[-1] for each in seen] == [MONDAYS[3] - 2 * DAY]
    assert [result.summary["scores"][name]["targets"] for name in ("rival", "silent")] == [4, 4]
    eg.save(result, tmp_path / "out", page=False)
    assert eg.run(tmp_path / "out" / "study.toml").tables["forecasts"].equals(result.tables["forecasts"])


def test_ecdcs_ensemble_is_met_with_the_counts_that_it_had(seen, shared_data):
    latest, theirs = (
        shared_data / "respicast" / f"{name}.csv"
        for name in ("latest-hospital_admissions", "2025-01-15-respicast-hubEnsemble")
    )
    result = eg.backtest(Trend, eg.read_counts(latest, "CZ"), truth=latest, against=theirs)
    assert [each.series.index[-1] for each in seen] == [pd.Timestamp("2025-01-05")]
    assert result.summary["scores"]["respicast-hubEnsemble"]["targets"] == 4


def test_deaths_are_not_scored_against_forecasts_of_cases(seen):
    deaths = eg.read_counts(FINAL["North"].rename("deaths"), column="deaths")
    against = others().query("location == 'North'").assign(target="inc case")
    with pytest.raises(eg.InputError, match="named as deaths"):
        eg.backtest(Trend, deaths, against=against)


def test_final_counts_are_not_scaled_up_for_a_delay(seen):
    with pytest.raises(eg.InputError, match="These counts are final"):
        eg.backtest(Trend, FINAL["North"], reporting_delay=[0.5, 1])


def test_one_series_is_not_scored_as_two_regions(cli, seen, tmp_path):
    FINAL["North"].rename_axis("date").rename("cases").to_csv(tmp_path / "simulated.csv")
    run = cli("backtest", tmp_path / "simulated.csv", "--regions", "A,B")
    assert (run.code, seen) == (2, [])
    assert "region" in run.stderr


def test_our_quantiles_can_be_the_rival_of_another_backtest(seen):
    first = eg.backtest(Trend, FINAL["North"], every=21)
    again = eg.backtest(Trend, FINAL["North"], against=first.tables["quantiles"]).summary["scores"]
    assert again["trend"] == pytest.approx(first.summary["scores"]["model"])


def test_excluded_weeks_and_negative_totals_are_not_scored(vintages, seen):
    odd, corrected = MONDAYS[4] - 2 * DAY, MONDAYS[-1] + 26 * DAY
    truth = TRUTH.assign(value=TRUTH["value"].mask(TRUTH["target_end_date"] == corrected, -3))
    exclude = pd.DataFrame({"location": ["South"], "target_end_date": [odd]})
    by_place = eg.backtest(Trend, vintages, truth=truth, exclude=exclude).tables["by_place"]
    assert by_place.query("method == 'model'")["targets"].tolist() == [40 - 1, 40 - 1 - 4 - 4]


def test_origins_may_be_given_by_region_and_a_refusal_is_listed(vintages, seen, codes):
    result = eg.backtest(Trend, vintages, origins={"South": ["2031-01-20", MONDAYS[2]]})
    assert result.tables["runs"][["region", "status"]].to_numpy().tolist() == [
        ["South", "refused"],
        ["South", "converged"],
    ]
    assert "Nothing had been published" in result.summary["left_out"][0]["reason"]
    assert "dates_left_out" in codes(result)


def test_a_forecast_that_did_not_converge_is_scored_and_counted(seen, codes):
    result = eg.backtest(Trend, FINAL["South"], 7)
    unsettled = (result.tables["runs"]["status"] == "not_converged").sum()
    assert result.summary["not_converged"] == unsettled == sum(each.series.iloc[-1] >= 2500 for each in seen) > 0
    assert result.summary["scores"]["model"]["targets"] == len(seen)
    assert "not_converged" in codes(result)


@pytest.mark.parametrize(("lookback", "gaps"), [(28, [60]), (105, [20, 60])])
def test_only_the_counts_that_some_forecast_read_are_warned_of(seen, lookback, gaps):
    """The first forecast is from day 119, and the baselines read 70 days."""
    cases = FINAL["North"].mask(DAYS.isin(DAYS[[5, 20, 60]]))
    result = eg.backtest(Trend, cases, 7, first_origin=DAYS[119], lookback=lookback)
    assert [entry["dates"] for entry in result.warnings] == [[str(day.date()) for day in DAYS[gaps]]]


def test_a_warning_of_several_regions_is_given_once_in_both_languages(seen):
    gaps = {name: eg.read_counts(series.mask(DAYS[60] == DAYS)) for name, series in FINAL.items()}
    result = eg.backtest(Trend, [replace(counts, region=name) for name, counts in gaps.items()], 7, every=70)
    (own,) = gaps["North"].warnings
    (entry,) = (entry for entry in result.warnings if entry["code"] == own["code"])
    assert (entry["regions"], entry["dates"]) == (["North", "South"], own["dates"])
    assert entry["message"] == f"North (and likewise 1 more): {own['message']}"
    assert entry["message_ja"] == f"North（ほか 1 地域も同様）：{own['message_ja']}"


def test_other_models_that_cannot_be_scored_are_named(vintages, seen):
    early = others("early", MONDAYS[:1]).assign(forecast_date=MONDAYS[0] - 28 * DAY)
    against = [others(), others("short").assign(**{QUANTILES[0]: np.nan}), early]
    found = eg.backtest(Trend, vintages["North"], 7, truth=TRUTH, against=against, every=35).warnings
    unmet, short = (entry for entry in found if entry["code"] == "others_left_out")
    for language in ("message", "message_ja"):
        assert "'early'" in unmet[language]
        assert "'short'" in short[language]


def stopped(cases, model=Trend, **keywords):
    def stop(stage, done, total):
        if done == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        eg.backtest(model, cases, progress=stop, **keywords)


def test_a_stopped_backtest_resumes_and_then_leaves_nothing_behind(vintages, seen, tmp_path):
    priors = {"persistence": Beta(3, 2)}
    whole = eg.backtest(Trend, vintages["North"], priors=priors)
    stopped(vintages["North"], priors=priors)
    saved = sorted(tmp_path.glob("cache/checkpoints/*"))
    saved[0].write_bytes(saved[0].read_bytes()[:-9])
    seen.clear()
    resumed = eg.backtest(Trend, read_vintages(snapshots(), "North"), priors={"persistence": Beta(3, 2)})
    assert (resumed.summary["reused"], len(seen)) == (2, whole.summary["forecasts"] - 2)
    assert resumed.tables["forecasts"].equals(whole.tables["forecasts"])
    assert not list(tmp_path.glob("cache/checkpoints/*"))


@pytest.mark.parametrize(
    "change",
    [
        {"seed": 1},
        {"horizon": 14},
        {"lookback": 35},
        {"population": 1e6},
        {"priors": {"persistence": Beta(3, 3)}},
        {"model": Trend(imports=0.2)},
        {"cases": FINAL["North"].mask(DAYS[3] == DAYS, 99)},
    ],
    ids=lambda change: next(iter(change)),
)
def test_nothing_is_reused_after_a_change(seen, change):
    given = {"model": Trend(), "cases": FINAL["North"], "priors": {"persistence": Beta(3, 2)}}
    stopped(**given)
    assert eg.backtest(**given | change).summary["reused"] == 0
    assert eg.backtest(**given).summary["reused"] == 3


def test_own_code_is_trusted_only_while_it_gives_the_same_forecast(seen, monkeypatch):
    class Own(Trend):
        pass

    stopped(FINAL["North"], Own)
    assert eg.backtest(Own, FINAL["North"]).summary["reused"] == 3
    stopped(FINAL["North"], Own)
    monkeypatch.setattr("epigrad.predict.backtesting.forecaster.weekly", lambda paths: paths[:, ::7])
    assert eg.backtest(Own, FINAL["North"]).summary["reused"] == 0


def test_a_fault_in_one_forecast_stops_no_other_and_only_it_is_tried_again(seen, monkeypatch, codes):
    with monkeypatch.context() as patch:
        patch.setattr("epigrad.predict.backtesting.forecaster.known_on", lambda keywords, day: 1 / (len(seen) < 6))
        result = eg.backtest(Trend, FINAL["North"])
    assert (result.summary["forecasts"], "jobs_failed" in codes(result)) == (6, True)
    again = eg.backtest(Trend, FINAL["North"])
    assert (again.summary["reused"], again.summary["forecasts"]) == (6, 8)


def test_a_scheduler_gives_the_same_table(vintages, seen):
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=1, processes=False, **options) as cluster:
        there = eg.backtest(Trend, vintages, scheduler=cluster.scheduler_address)
        assert next(iter(cluster.workers.values())).state.executed_count == there.summary["forecasts"]
    assert there.tables["forecasts"].equals(eg.backtest(Trend, vintages).tables["forecasts"])


def test_a_lost_scheduler_leaves_the_rest_to_the_next_run(seen, monkeypatch, codes):
    from distributed import Client, LocalCluster

    def lose(stage, done, total):
        if done == 1:
            # This is what a client does once it gives up its scheduler.
            clients[0].sync(clients[0]._close)

    clients, submit = [], Client.submit
    monkeypatch.setattr(Client, "submit", lambda self, *a, **k: clients.append(self) or submit(self, *a, **k))
    monkeypatch.setattr("epigrad.predict.backtesting.making._IN_HAND", 2)
    options = {"host": "127.0.0.1", "protocol": "tcp", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=1, processes=False, **options) as cluster:
        result = eg.backtest(Trend, FINAL["North"], scheduler=cluster.scheduler_address, progress=lose)
    assert "jobs_failed" in codes(result)
    assert "scheduler was lost" in result.summary["left_out"][-1]["reason"]
    again = eg.backtest(Trend, FINAL["North"]).summary
    assert (again["reused"], again["forecasts"]) == (result.summary["forecasts"], 8)


@pytest.mark.slow
def test_local_workers_forecast_with_a_model_in_the_users_file(cli, tmp_path):
    (tmp_path / "own.py").write_text("import epigrad as eg\n\nclass Own(eg.models.Trend):\n    pass\n")
    FINAL["North"].rename_axis("date").rename("cases").to_csv(tmp_path / "simulated.csv")
    command = ("backtest", tmp_path / "simulated.csv", "--model", f"{tmp_path / 'own.py'}:Own", "--every", 35, "--json")
    here, there = (cli(*command, "--workers", workers).json for workers in (1, 2))
    assert (there["forecasts"], there["scores"]) == (4, here["scores"])


def test_the_command_reads_a_hubs_files_and_its_study_repeats_it(cli, seen, tmp_path):
    tables = {"truth": TRUTH, "against": others(miss=40), "exclude": TRUTH.iloc[8:9]}
    for name, table in (tables | {"simulated": snapshots()}).items():
        table.to_csv(tmp_path / f"{name}.csv", index=False)
    flags = [each for name in tables for each in (f"--{name}", tmp_path / f"{name}.csv")]
    run = cli("backtest", tmp_path / "simulated.csv", *flags, "--every", 14, "--out", tmp_path / "out")
    assert [word for word in ("weeks ahead", "South", "falling", "log WIS ÷ rival") if word not in run.stdout] == []
    saved = eg.load(tmp_path / "out").summary
    assert (saved["forecasts"], saved["model"]["name"]) == (10, "trend")
    assert cli("run", tmp_path / "out" / "study.toml", "--json").json["scores"] == saved["scores"]


def test_a_call_in_python_saves_a_study_that_repeats_it(vintages, seen, tmp_path):
    keywords = {"truth": TRUTH, "against": others(miss=9), "populations": {"North": 1e5, "South": 4e5}}
    result = eg.backtest(Trend, vintages, origins={"North": MONDAYS[:2], "South": MONDAYS[4]}, **keywords)
    eg.save(result, tmp_path / "out", page=False)
    assert eg.run(tmp_path / "out" / "study.toml").tables["forecasts"].equals(result.tables["forecasts"])


def test_a_plain_file_of_several_regions_is_backtested_over_them(cli, seen, tmp_path):
    TRUTH.rename(columns={"target_end_date": "week_ending", "value": "cases"}).to_csv(
        tmp_path / "simulated.csv", index=False
    )
    found = cli("backtest", tmp_path / "simulated.csv", "--first-origin", "2031-04-01", "--json").json
    assert [each["region"] for each in found["data"]["series"]] == ["North", "South"]
    assert min(each.series.index[-1] for each in seen) == pd.Timestamp("2031-04-05")
    assert not found["wis_per_100k"]


@pytest.mark.parametrize(
    ("keywords", "phrase"),
    [
        ({"truth": TRUTH.assign(location=TRUTH["location"] + "ern")}, "Name the places alike"),
        ({"truth": TRUTH.assign(target_end_date=TRUTH["target_end_date"] + DAY), "against": others()}, "Sunday"),
        ({"against": others().drop(columns="q0.025")}, "23 quantile levels"),
        ({"populations": {"North": 5}}, "lacks South"),
        ({"origins": {"Norht": MONDAYS}}, "Did you mean 'North'"),
        ({"origins": MONDAYS, "every": 7}, "Keep one"),
        ({"first_origin": "2032-01-01"}, "first_origin"),
        ({"workers": 0}, "at least 1"),
        ({"exclude": TRUTH}, "excluded"),
    ],
)
def test_bad_input_names_its_cause(vintages, seen, keywords, phrase):
    with pytest.raises(eg.InputError, match=phrase):
        eg.backtest(Trend, vintages, **keywords)


def test_a_measures_later_dates_are_not_known_to_an_earlier_forecast():
    closure = pd.Series([0.0, 1, 1, 0, 0], pd.date_range("2030-01-01", periods=5))
    given = Keywords(covariates={"closure": closure}, varying={"reporting": eg.processes.Regression({"a": closure})})
    known = known_on(given, closure.index[2])
    assert known.covariates["closure"].tolist() == [0, 1, 1, 1, 1]
    assert known.varying["reporting"][0].covariates["a"].tolist() == [0, 1, 1, 1, 1]

"""What a fit does unasked. The files in cases/ are simulated."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import epigrad as eg
from benchmarks.simulated import infections, noisy
from epigrad.models import SEIR, SIR, NetworkSEIR, SIRVaccine
from epigrad.processes import Changes, Cycle, Known, RandomWalk, Regression

CASES = Path(__file__).with_name("cases")
FAST = ("fit", CASES / "fast_disease.csv", "--population", "1e6")
DATES = pd.date_range("2030-01-07", periods=42, name="date")
SERIES = pd.Series(np.random.default_rng(0).poisson(50, 42), DATES, float)
TOKYO = eg.read_counts(SERIES.to_frame("Tokyo"), region="Tokyo")
BAN = {"ban": pd.Series(DATES[20] <= DATES, DATES, float)}
OPTIONAL = {"drift", "fatality_drift", "holiday", "delay_mean"}


@pytest.mark.parametrize(
    ("keywords", "expected"),
    [
        ({}, "drift fatality_drift holiday"),
        ({"deaths": None}, "drift holiday"),
        ({"drift": False}, "holiday"),
        ({"full": False}, ""),
        ({"full": False, "drift": True}, "drift"),
        ({"fatality_drift": False}, "drift holiday"),
        ({"priors": {"fatality": 0.01}}, "drift holiday"),
        ({"varying": {"fatality": Changes([DATES[20]])}}, "drift holiday"),
        ({"varying": {"transmission": Cycle()}}, "fatality_drift holiday"),
        ({"varying": {"transmission": Cycle()}, "full": True}, "drift fatality_drift holiday"),
        ({"varying": {"transmission": RandomWalk(name="own")}, "full": True}, "fatality_drift holiday"),
        ({"varying": {"transmission": Known(0.9)}}, "drift fatality_drift holiday"),
        ({"varying": {"transmission": Regression(BAN)}}, "drift fatality_drift holiday delay_mean"),
        ({"full": False, "covariates": BAN}, "delay_mean"),
        ({"full": False, "changes": [DATES[20]]}, "delay_mean"),
        ({"full": False, "covariates": BAN, "delay": 0}, ""),
        ({"full": False, "covariates": BAN, "delay": (7, 3)}, ""),
        ({"full": False, "covariates": BAN, "cases": None, "streams": {"cases": eg.Stream(TOKYO)}}, "delay_mean"),
    ],
)
def test_the_parts_of_a_fit(keywords, expected):
    joint = eg.joint(SIR, **{"cases": TOKYO, "deaths": SERIES // 20, "generation_time": 5} | keywords)
    assert OPTIONAL & set(joint.density.names) == set(expected.split())
    assert ("death_weekday" in joint.density.names) == ("fatality_drift" in expected)


@pytest.mark.parametrize(
    ("model", "given", "days"),
    [
        (SIR, 2.6, {"gamma": 2.6}),
        (SIR, (4, 4), {"gamma": 4}),
        (SEIR, 9, {"sigma": 3, "gamma": 6}),
        (SEIR(sigma=1 / 4), 9, {"sigma": 4, "gamma": 5}),
        (NetworkSEIR, (7, 5), {"sigma": 3, "gamma": 4}),
        (SIRVaccine(mu=0.05), 5, {"nu": 1 / 0.15}),
        (SIR(gamma=1 / 6), None, {"gamma": 6}),
    ],
)
def test_a_generation_time_sets_the_stages(model, given, days):
    fitted = eg.joint(model, TOKYO, generation_time=given, full=False).density.epidemic.model
    assert {name: 1 / getattr(fitted, name) for name in days} == pytest.approx(days)


class Own(SIR):
    pass


@pytest.mark.parametrize(
    ("model", "keywords", "cause"),
    [
        (SIR(), {}, "needs a generation time"),
        (SEIR(sigma=0.5), {}, "needs a generation time"),
        (SIR(gamma=0.2), {"generation_time": 4}, "both set"),
        (SIR, {"generation_time": 4, "priors": {"gamma": "Gamma(9, 36)"}}, "both set"),
        (SIR, {"generation_time": (6, 3)}, "so the sd is 6"),
        (SEIR, {"generation_time": (6, 3)}, "from 4.24 to below 6"),
        (SEIR, {"generation_time": (6, 6)}, "from 4.24 to below 6"),
        (SEIR(sigma=0.1), {"generation_time": 6}, "latent stage lasts"),
        (SEIR, {"generation_time": 6, "priors": {"sigma": "Gamma(9, 27)"}}, "unless sigma is one number"),
        (SIR, {"generation_time": -1}, "above 0"),
        (SIR, {"generation_time": (1, 2, 3)}, "a mean and an sd"),
        (Own, {"generation_time": 6}, "your own"),
    ],
)
def test_a_generation_time_that_is_missing_or_impossible_is_refused(model, keywords, cause):
    with pytest.raises(eg.InputError, match=cause):
        eg.joint(model, TOKYO, full=False, **keywords)


@pytest.mark.parametrize(
    ("file", "columns", "options", "disease"),
    [
        ("a.csv", {}, {}, None),
        ("a.csv", {}, {"disease": "flu"}, "influenza"),
        ("German measles.csv", {}, {}, "rubella"),
        ("avian_flu.csv", {}, {}, "avian influenza"),
        ("covid19.csv", {"disease": "麻しん"}, {}, "measles"),
        ("a.csv", {"disease": "Zika"}, {}, "Zika"),
        ("newly_confirmed_cases_daily.csv", {}, {}, "COVID-19"),
    ],
)
def test_counts_know_their_disease(tmp_path, file, columns, options, disease):
    SERIES.to_frame("cases").assign(prefecture="Tokyo", **columns).to_csv(tmp_path / file)
    assert eg.read_counts(tmp_path / file, **options).disease == disease


def test_a_disease_cannot_rename_another_and_japans_waves_do_not_make_it_covid():
    table = pd.DataFrame({"measles": 50}, pd.date_range("2022-06-01", "2022-10-31", name="date"))
    with pytest.raises(eg.InputError, match="Unknown disease"):
        eg.read_counts(table, disease="influenza")
    assert eg.read_counts(table).wave(7).disease == "measles"
    assert eg.read_counts(table.set_axis(["cases"], axis=1)).wave(7).disease == "COVID-19"


def test_a_fast_disease_is_refused_without_its_generation_time(cli):
    run = cli(*FAST)
    assert (run.code, "--generation-time 2.6" in " ".join(run.stderr.split())) == (2, True)


def test_the_answer_states_the_generation_time_and_the_study_names_every_default(cli, tmp_path):
    run = cli(
        *FAST, "--disease", "influenza", "--method", "prior", "--chains", 1, "--draws", 8, "--out", tmp_path / "a"
    )
    fit, said = eg.load(tmp_path / "a"), "The generation time is assumed: 2.6 days, for influenza."
    assert said in run.stdout and said in (tmp_path / "a" / "report.html").read_text(encoding="utf-8").split("<svg")[0]
    assert eg.report.findings(fit, "ja")[1] == "世代時間は、インフルエンザの値として 2.6 日と仮定しています。"
    assert tomllib.loads((tmp_path / "a" / "study.toml").read_text())["fit"] == {
        **{"generation_time": 2.6, "full": True, "drift": True, "drift_days": 7},
        **{"fatality_drift": False, "holidays": False, "delay": 0},
    }


@pytest.mark.slow
def test_a_fast_disease_has_its_true_r0(cli):
    run = cli(*FAST, "--generation-time", 2.6, "--json")
    assert run.code == 0
    assert run.json["parameters"]["r0"]["q05"] < 1.5 < run.json["parameters"]["r0"]["q95"]


@pytest.mark.slow
def test_a_measure_whose_reports_lag_has_its_true_effect(cli):
    flags = ("--population", "14e6", "--set", "gamma=1/6", "--measures", CASES / "measure_dates.csv", "--json")
    run = cli("fit", CASES / "measure_cases.csv", *flags)
    assert run.code == 0
    effect, delay = (run.json["parameters"][name] for name in ("effect_in_force", "delay_mean"))
    assert effect["q05"] < -0.45 < effect["q95"] < -0.3
    assert delay["q05"] < 10 < delay["q95"]
    assert run.json["study"]["fit"]["delay"]["mean"] == "Gamma(2, 0.25)"


@pytest.mark.slow
def test_a_measure_that_turns_the_wave_at_once_gets_the_credit():
    in_force = np.arange(90) >= 45
    new = infections(1.5, 0.0, 1e-5, 90, lambda t: 0.5 if t >= 45 else 1.0)
    cases = noisy(0.3 * 5e6 * new, 0.05, np.random.default_rng(0))
    counts = eg.read_counts(cases, population=5e6, simulated=True)
    measure = {"closure": pd.Series(in_force, cases.index, float)}
    turn = eg.fit(eg.models.Network, counts, generation_time=6, covariates=measure, delay=0).summary["turn"]
    assert turn["peak_day"]["q50"] == 44
    assert turn["drift"]["q50"] == pytest.approx(np.log(2), abs=0.1)

"""A study file and a call in Python say the same thing, in both directions. Nothing is sampled here."""

import datetime
from dataclasses import replace

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import epigrad as eg
from epigrad import likelihoods, processes
from epigrad.models.lookup import find_class
from epigrad.posterior.call import Call
from epigrad.results import Result

DATES = pd.date_range("2030-01-07", periods=84, name="date")
RNG = np.random.default_rng(0)
CASES, DEATHS, BEDS, MOBILITY = (pd.Series(RNG.poisson(mean, 84), DATES, float) for mean in (300, 3, 40, 20))
WINDOW = eg.read_counts(CASES, population=1e6, simulated=True).between("2030-01-14", "2030-03-17")
SURVEY = eg.data.Survey(None, datetime.date(2030, 4, 1), datetime.date(2030, 4, 7), 0.1, 900)
OWN = """
import epigrad as eg
import numpyro.distributions as dist

class Trend(eg.processes.Process):
    per: float = 1.0
    def parameters(self, timeline):
        return {"slope": "Normal(0, 0.01)"}
    def path(self, values, t):
        return values["slope"] * t / self.per

class Geometric(eg.likelihoods.Likelihood):
    def distribution(self, mean, values):
        return dist.Geometric(1 / (1 + mean))
"""


@pytest.fixture
def joint_of_study(monkeypatch):
    """The joint model that a study would fit."""

    def declare(model, cases, progress, **keywords):
        return Result({"joint": eg.joint(model, cases, **keywords)})

    monkeypatch.setattr("epigrad.fit", declare)
    return lambda study: eg.run(study).summary["joint"]


def assert_same(one, other):
    first, second = (jax.tree.flatten_with_path(replace(each.density, parameters=()))[0] for each in (one, other))
    assert [path for path, _ in first] == [path for path, _ in second]
    for (path, ours), (_, theirs) in zip(first, second, strict=True):
        # The model's own number for i0 is never used, since the first count sets it.
        if not jax.tree_util.keystr(path).endswith("model.i0"):
            np.testing.assert_allclose(ours, theirs, rtol=1e-12, err_msg=str(path))
    assert one.timeline.dates.equals(other.timeline.dates)
    assert {each.name: each.shape for each in one.density.parameters} == {
        each.name: each.shape for each in other.density.parameters
    }
    values = {name: draws[0] for name, draws in one.density.sample_prior(np.random.default_rng(0), 1).items()}
    ours, theirs = (jax.tree.map(float, each.density.log_priors(values)) for each in (one, other))
    assert ours == pytest.approx(theirs)


def saved_study(folder, model, cases, keywords):
    call = Call.of("fit", {"model": model, "cases": cases, **keywords})
    return eg.save(Result({"kind": "fit", "warnings": []}, call=call), folder, page=False) / "study.toml"


CLASSES = {"65+": CASES, "0-64": 2 * CASES}
CALLS = {
    "the first release's keywords": (
        eg.models.NetworkVaccine(classes=2, cv2=1.0, gamma=dist.LogNormal(-2, 0.1), i0=0.3),
        WINDOW,
        {
            "generation_time": None,
            "drift": True,
            "drift_days": 7,
            "covariates": {"moving": MOBILITY / 7},
            "delay": (5, 2),
            "holidays": True,
        }
        | {
            "deaths": DEATHS,
            "surveys": [SURVEY],
            "survey_margin": 0.2,
            "doses": 9 * CASES,
            "priors": {"reporting": 0.4},
        },
    ),
    "variants and boosters": (
        eg.models.NetworkWaning(classes=2),
        WINDOW,
        {
            "doses": pd.DataFrame({"second": 9 * CASES, "third": BEDS}),
            "variants": [
                processes.Variant("a", "2030-02-01", 0.1, advantage=dist.LogNormal(0, 0.2), escape=0.2),
                processes.Variant("b", shares=CASES.cumsum() / CASES.sum()),
            ],
        },
    ),
    "weekly totals": (eg.models.SIR, CASES.resample("W").sum(), {"population": 1e6, "full": True}),
    "a stock": (eg.models.SIR, BEDS[::3], {"population": 1e4, "observe": "I", "start": "2030-01-01"}),
    "streams and processes": (
        eg.models.Network,
        WINDOW,
        {
            "likelihood": likelihoods.Robust(stray=0.01),
            "changes": ["2030-02-01"],
            "generation_time": None,
            "streams": {
                "beds": eg.Stream(
                    BEDS, delay=eg.Delay(dist.LogNormal(2, 0.2), 3), stay=eg.Delay(shares=[0, 0.5, 0.5]), every=7
                ),
                "positive": eg.Stream(DEATHS, "I", likelihood="binomial", trials=CASES, names={"scale": "sensitivity"}),
            },
            "varying": {
                "reporting": [processes.Spline(21), processes.Regression({"tests": MOBILITY})],
                "transmission": processes.Cycle(harmonics=2),
                "gamma": processes.Known(MOBILITY / 100),
            },
        },
    ),
    "classes": (eg.models.NetworkClasses(activity=[1, 2], shares=[0.3, 0.7]), CLASSES, {"population": 1e6}),
    "streams cut short": (
        eg.models.SIR,
        WINDOW,
        {
            "deaths": eg.read_counts(DEATHS).between("2030-02-01", "2030-02-20"),
            "death_delay": (25, 9),
            "streams": {"ill": eg.Stream(eg.read_counts(BEDS[2::7]).between("2030-02-01"), "I", every=14)},
        },
    ),
    "deaths by class": (
        eg.models.NetworkClasses(activity=[1, 2], shares=[0.3, 0.7]),
        CLASSES,
        {"population": 1e6, "deaths": {"0-64": DEATHS, "65+": 2 * DEATHS}},
    ),
    "deaths alone": (eg.models.SIR, None, {"population": 1e6, "streams": {"deaths": eg.Stream(DEATHS)}}),
    "surveys alone": (eg.models.SIR, None, {"population": 1e6, "surveys": [SURVEY], "start": "2030-01-01"}),
}


@pytest.mark.parametrize("name", CALLS)
def test_a_saved_study_declares_the_model_of_its_call(name, tmp_path, joint_of_study):
    model, cases, keywords = CALLS[name]
    keywords = {"generation_time": 5} | keywords
    study = saved_study(tmp_path / "fit", model, cases, keywords)
    assert_same(joint_of_study(study), eg.joint(model, cases, **keywords))


def test_a_study_that_cannot_say_its_model_refuses_to_run(tmp_path):
    study = saved_study(tmp_path / "fit", eg.models.SIR(r0=dist.Pareto(1, 2)), WINDOW, {})
    assert "will not run" in study.read_text()
    with pytest.raises(eg.InputError, match="Pareto, given only in Python"):
        eg.run(study)


def test_a_study_reaches_listed_surveys_and_the_users_own_parts(tmp_path, joint_of_study):
    (tmp_path / "own.py").write_text(OWN)
    pd.DataFrame({"cases": CASES, "beds": BEDS}).to_csv(tmp_path / "counts.csv")
    (tmp_path / "study.toml").write_text("""
        data = { file = "counts.csv", column = "cases", population = 1e6, from = 2030-01-14, to = 2030-03-17 }
        [fit]
        generation_time = 4
        likelihood = "own.py:Geometric"
        surveys = [{ from = 2030-04-01, to = 2030-04-07, share = 0.1, size = 900 }]
        [streams.beds]
        file = "counts.csv"
        column = "beds"
        stay = [8, 4]
        [varying.reporting]
        walk.every = 28
        changes = [2030-02-01]
        process = { name = "own.py:Trend", set.per = 7 }
    """)
    trend = find_class(f"{tmp_path}/own.py:Trend", {}, processes.Process)(7)
    expected = eg.joint(
        eg.models.Network,
        WINDOW,
        generation_time=4,
        likelihood=find_class(f"{tmp_path}/own.py:Geometric", {}, likelihoods.Likelihood),
        surveys=[SURVEY],
        streams={"beds": eg.Stream(BEDS, stay=(8, 4))},
        varying={"reporting": [processes.RandomWalk(28), processes.Changes(["2030-02-01"]), trend]},
    )
    assert_same(joint_of_study(tmp_path / "study.toml"), expected)

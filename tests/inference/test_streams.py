"""Fits to other things than one region's infections, from the file to the page."""

import tomllib
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import epigrad as eg
from benchmarks import recovery
from benchmarks.simulated import DEMO, DEMO_POPULATION, infections, noisy
from epigrad.models.lookup import find_model
from epigrad.report.figures.language import Say

STUDIES = Path(__file__).parents[2] / "calibration"
#: Boys in bed with influenza on days 1 to 14, in a boarding school of 763 (British Medical Journal, 1978).
IN_BED = [3, 8, 26, 76, 225, 298, 258, 233, 189, 128, 68, 29, 14, 4]
SIR = """
import epigrad as eg

class SIR(eg.Model):
    beta: float = eg.parameter(above=0)
    gamma: float = eg.parameter(above=0)

    def start(self):
        return {"S": 762 / 763, "I": 1 / 763, "R": 0.0}

    def flows(self, t, y, u):
        return [eg.infection("S", "I", self.beta * y.S * y.I), eg.flow("I", "R", self.gamma * y.I)]
"""


@pytest.mark.slow
def test_the_boarding_school_has_the_published_r0(cli, tmp_path):
    (tmp_path / "sir.py").write_text(SIR)
    rows = pd.DataFrame({"date": pd.date_range("1978-01-21", periods=15), "in_bed": ["", *IN_BED]})
    rows.to_csv(tmp_path / "school.csv", index=False)
    priors = ["beta=Normal(2, 1)", "gamma=Normal(0.4, 0.5)", "dispersion=Weibull(sqrt(1/5), 2)"]
    flags = [
        "--model",
        f"{tmp_path}/sir.py:SIR",
        "--observe",
        "I",
        "--population",
        763,
        "--no-stochastic",
        "--out",
        tmp_path / "fit",
    ]
    flags += ["--no-full"]
    flags += ["--set", "reporting=1", "--set", "weekday=0", *(word for prior in priors for word in ("--prior", prior))]
    run = cli("fit", tmp_path / "school.csv", *flags, "--json")
    assert run.code == 0
    # Grinsztajn et al. (2021).
    draws = eg.load(tmp_path / "fit").posterior
    assert [float(draws[name].mean()) for name in ("beta", "gamma", "r0")] == pytest.approx(
        [1.74, 0.54, 3.22], rel=0.01
    )
    assert np.quantile(draws["r0"], [0.025, 0.975]) == pytest.approx([2.74, 3.83], abs=0.07)
    assert run.json["parameters"]["r0"]["identified"]
    assert "I: how many on each day" in (tmp_path / "fit" / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
@pytest.mark.parametrize("name", ["reporting_halves", "delay_mean", "yearly_cycle"])
def test_simulated_truths_are_recovered(name, recovers):
    fit, truth = recovery.RECOVERIES[name](np.random.default_rng(0))
    assert fit.converged
    recovers(fit, truth)
    for key, value in truth.items():
        assert fit.posterior[key].std(("chain", "draw")).max() < 0.1 * np.abs(value).max()


@pytest.mark.slow
def test_a_network_learns_the_force_of_infection(recovers):
    fit, truth = recovery.network_force(np.random.default_rng(0), chains=2, warmup=75, draws=100)
    recovers(fit, truth)
    assert (fit.posterior["beta"].std(("chain", "draw")) < 0.05 * truth["beta"]).all()
    assert not any(name.startswith("network") for name in fit.summary["parameters"])


@pytest.mark.slow
def test_counts_by_age_are_matched_to_the_contact_matrix_by_label(cli, tmp_path, recovers):
    truth = {"r0": 1.8, "reporting": np.array([0.15, 0.3, 0.5])}
    cases = recovery.cases_by_age(*truth.values(), np.random.default_rng(0))
    table = pd.concat({age: each.series for age, each in cases.items()}, names=["age", "date"])
    table.sample(frac=1, random_state=0).to_csv(tmp_path / "cases.csv")
    backwards = list(recovery.AGES[::-1])
    pd.DataFrame(recovery.CONTACTS[::-1, ::-1], backwards, backwards).to_csv(tmp_path / "contacts.csv")
    pd.Series(1000 * recovery.SHARES[::-1], backwards, name="people").to_csv(tmp_path / "sizes.csv")
    flags = ["--model", "network-classes", "--by", "age", "--population", recovery.PEOPLE, "--out", tmp_path / "fit"]
    flags += ["--contacts", tmp_path / "contacts.csv", "--sizes", tmp_path / "sizes.csv"]
    flags += ["--no-full", "--generation-time", 6]
    assert cli("fit", tmp_path / "cases.csv", *flags, "--prior", "reporting=Beta([3, 3, 3], 9)").code == 0
    fit = eg.load(tmp_path / "fit")
    assert list(fit.posterior["class"]) == backwards
    recovers(fit, truth | {"reporting": truth["reporting"][::-1]})
    page = (tmp_path / "fit" / "report.html").read_text(encoding="utf-8")
    assert all(f"Cases a day: {age}" in page for age in backwards)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("study", "panels"),
    [
        ("tokyo-wave5-streams.toml", ["Cases a day", "Deaths a day", "severe: how many on each day"]),
        ("tokyo-wave5-deaths.toml", ["Deaths a day", "transmission, from 2021-07-12"]),
    ],
)
def test_tokyos_delta_wave_converges_and_shows_each_stream(
    cli, shared_data, monkeypatch, tmp_path, study, panels, japanese_page
):
    monkeypatch.setenv("EPIGRAD_MHLW", str(shared_data / "mhlw"))
    run = cli("run", STUDIES / study, "--out", tmp_path / "fit", "--json")
    assert run.code == 0
    page = (tmp_path / "fit" / "report.html").read_text(encoding="utf-8")
    assert [panel for panel in panels if panel not in page] == []
    japanese_page(eg.load(tmp_path / "fit"))
    deaths = eg.load(tmp_path / "fit").tables[run.json["streams"]["deaths"]["table"]]
    assert deaths["mean_q50"].sum() == pytest.approx(deaths["observed"].sum(), rel=0.1)


def test_the_priors_alone_are_labelled_and_are_the_priors(simulated, codes):
    fit = eg.fit(eg.models.Network, simulated, method="prior", full=False)
    assert codes(fit) == {"prior_only"}
    ends = fit.to_pandas().loc["r0", ["q05", "q95"]].tolist()
    assert ends == pytest.approx(1.5 * np.exp(0.4 * 1.645 * np.array([-1, 1])), rel=0.04)
    assert not fit.to_pandas()["identified"].any()
    assert eg.report.findings(fit)[0].startswith("Nothing was fitted")
    assert "prior_only" in fit.draws(2).doubts


@pytest.mark.slow
def test_a_known_path_holds_from_the_first_day_until_the_windows_end(simulated):
    varying = {"r0": eg.processes.Known(4.0, after=1.0), "transmission": eg.processes.Known(0.5, after=0.25)}
    fit = eg.fit(eg.models.SIR, simulated, varying=varying, method="prior", chains=1, draws=8, full=False)
    assert fit.to_pandas().at["herd_immunity_threshold", "q50"] == pytest.approx(0.75)
    assert fit.summary["turn"]["drift"]["q50"] == pytest.approx(0)
    for at, r0, transmission in ((None, 4, 0.5), ("2030-02-01", 4, 0.5), ("2030-04-29", 1, 0.25)):
        draws = fit.draws(1, at=at)
        assert (draws.models.r0[0], draws.transmission[0]) == pytest.approx((r0, transmission))


def test_a_prior_that_the_data_defy_has_its_own_warning(simulated):
    fit = eg.fit(eg.models.Network, simulated, priors={"r0": "LogNormal(log(3), 0.03)"}, full=False)
    flagged = {entry["code"]: entry.get("quantities") for entry in fit.warnings}
    assert "r0" in flagged["prior_conflict"]
    assert not {"r0", "homogeneous_threshold"} & set(flagged.get("not_identified", ()))


def test_a_fit_made_in_python_saves_the_study_that_repeats_it(fitted, tmp_path):
    once = eg.save(fitted, tmp_path / "once", page=False)
    twice = eg.save(eg.load(once), tmp_path / "twice", page=False)
    assert tomllib.loads((twice / "study.toml").read_text())["data"]["simulated"]
    assert eg.run(twice / "study.toml").posterior.equals(fitted.posterior)


@pytest.mark.slow
def test_only_cv2_and_reporting_may_be_unknown(simulated, recovers):
    held = {name: DEMO[name] for name in ("r0", "first_count", "dispersion")}
    fit = eg.fit(eg.models.Network, simulated, priors=held | {"weekday": 0, "dispersion": 0.25}, full=False)
    assert fit.converged
    recovers(fit, {"damping": 3 / 0.35})


class TwoTowns(eg.Model):
    """SEIRS in two towns, each with its own cv2."""

    cv2: Any
    beta: float = eg.parameter(0.3, above=0, prior="LogNormal(-1, 0.3)")
    i0: float = 1e-5

    def start(self):
        half = np.full(2, 0.5)
        return {"S": half * (1 - self.i0), "E": 0 * half, "I": half * self.i0, "R": 0 * half}

    def flows(self, t, y, u):
        new = self.beta * y.I * (2 * y.S) ** (1 + 2 * self.cv2)
        moves = [("E", "I", y.E / 2), ("I", "R", y.I / 5), ("R", "S", y.R / 300)]
        return [eg.infection("S", "E", new), *(eg.flow(*move) for move in moves)]


@pytest.mark.slow
def test_a_model_that_never_ends_says_so_and_leaks_no_warning(simulated):
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        fit = eg.fit(
            TwoTowns(dist.LogNormal(np.zeros(2), 0.5)), simulated, drift=True, chains=2, warmup=60, draws=50, full=False
        )
        eg.report.render(fit)
    assert fit.posterior["cv2"].shape[2:] == (2,)
    assert (fit.summary["parameters"]["final_size"]["q50"], fit.to_pandas().at["final_size", "identified"]) == (
        None,
        False,
    )
    (reason,) = (entry for entry in fit.warnings if entry["code"] == "no_such_quantity")
    assert "has no end" in reason["message"]
    assert Say("ja").saved(fit.summary, "absent")["final_size"] in reason["message_ja"]


@pytest.mark.slow
def test_a_plan_starts_from_a_parameter_as_it_had_become(tmp_path):
    new = infections(1.8, 0.0, 1e-5, transmission=lambda t: 0.6 if t >= 40 else 1.0)
    cases = noisy(0.35 * DEMO_POPULATION * new, 0.1, np.random.default_rng(0))
    varying = {"r0": eg.processes.Changes([cases.index[40]])}
    fit = eg.fit(
        eg.models.SIR,
        cases,
        population=DEMO_POPULATION,
        varying=varying,
        priors={"reporting": 0.35},
        full=False,
        generation_time=6,
    )
    draws = eg.load(eg.save(fit, tmp_path / "fit", page=False)).draws(200, at=cases.index[80])
    assert np.median(draws.models.r0) == pytest.approx(1.08, abs=0.02)
    assert np.median(1 - draws.states["S"]) == pytest.approx(new[:80].sum(), rel=0.05)
    assert abs(fit.summary["turn"]["other"]["q50"]) < 1e-3


@pytest.mark.slow
def test_a_fit_is_not_run_if_the_models_code_has_changed_since_the_fit(simulated, tmp_path):
    file = tmp_path / "own.py"

    def written(text):
        file.write_text(text)
        return find_model(f"{file}:SIR")

    priors = {"beta": "LogNormal(-1, 0.1)", "gamma": 0.2}
    fit = eg.fit(written(SIR), simulated, priors=priors, method="prior", chains=1, draws=8, full=False)
    saved = eg.load(eg.save(fit, tmp_path / "fit", page=False))
    assert len(saved.draws(2, model=written("# A remark.\n" + SIR))) == 2
    with pytest.raises(eg.InputError, match="Fit it again"):
        saved.simulate(model=written(SIR.replace("self.gamma * y.I", "self.gamma * y.I * (1 + 0.01 * (t > 50))")))

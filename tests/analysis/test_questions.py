"""Sweeps, inverse questions, and saved results."""

import tomllib

import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epigrad as eg
from epigrad.analysis import quantity, solve_for, sweep
from epigrad.analysis.records import repeat
from epigrad.analysis.result import simulation
from epigrad.models import Network, SecondWave
from epigrad.report.figures.language import Say


def test_a_sweep_is_a_row_for_each_combination():
    table = sweep(
        Network(), {"r0": np.linspace(0.5, 4, 8), "cv2": [0, 1, 2, 3, 1000]}, outcomes=["herd_immunity_threshold"]
    )
    expected = 1 - table["r0"].clip(lower=1) ** (-1 / (1 + 2 * table["cv2"]))
    assert len(table) == 40
    np.testing.assert_allclose(table["herd_immunity_threshold"], expected)


def test_a_sweep_over_an_input():
    table = sweep(eg.models.SIR(), {"x": [0, 0.1, 0.2]})
    np.testing.assert_allclose(table["attack_at_peak"], 1 - 1 / (2.5 * (1 - table["x"]) ** 2))


def test_the_coverage_that_meets_a_peak_and_its_derivative():
    def coverage(r0):
        return solve_for(SecondWave(r0=r0), "coverage", {"peak_prevalence": 0.02})

    s, rho = (1 - coverage(1.8)) * 0.9881, 1 / 1.8
    assert s - rho + rho * np.log(rho / s) == pytest.approx(0.02)
    assert float(jax.grad(coverage)(1.8)) == pytest.approx((coverage(1.8001) - coverage(1.7999)) / 2e-4, rel=1e-6)


def test_a_target_on_which_the_outcome_rests_is_met_at_the_edge():
    assert solve_for(SecondWave(), "coverage", {"deaths": 0}) == pytest.approx(1 - 1 / (1.5 * 0.9881))


def test_the_closed_forms_of_a_leaky_vaccine_agree_with_scipy():
    def rates(t, y):
        return [-1.8 * y[2] * y[0], -0.3 * 1.8 * y[2] * y[1], (1.8 * (y[0] + 0.3 * y[1]) - 1) * y[2]]

    start = [0.6 * 0.9881, 0.4 * 0.9881, 1e-10]
    y = solve_ivp(rates, (0, 400), start, "DOP853", np.linspace(0, 400, 80_001), rtol=1e-11, atol=1e-20).y
    names = ("susceptible_after", "second_wave_size", "peak_prevalence")
    found = [float(quantity(SecondWave(r0=1.8, coverage=0.4, delta=0.3), name)) for name in names]
    assert found == pytest.approx([y[0, -1], 0.9881 - y[:2, -1].sum(), y[2].max()], rel=1e-6)


def test_a_target_out_of_reach_is_null_with_the_reason(cli):
    solution = cli("analyze", "second-wave", "--solve", "coverage", "--target", "deaths=0.5", "--json").json["solution"]
    assert solution["value"] is None
    assert "it runs from 0 to 0.0038" in solution["reason"] and "0 から 0.0038" in Say("ja").saved(solution, "reason")


class Cautious(eg.models.SIR):
    def cautions(self):
        return {"mine": "Take care."}


def test_a_run_warns_of_a_negative_state_and_passes_on_a_users_own_caution():
    states = {"S": np.array([1, -0.1]), "I": np.array([0, 1.0]), "R": np.array([0, 0.1])}
    own, negative = simulation(Cautious(), {}, eg.Trajectory(np.arange(2.0), states, {"r_t": np.ones(2)})).warnings
    assert (own["code"], own["message"], own["message_ja"]) == ("mine", "Take care.", "モデルからの注意：Take care.")
    assert negative["code"] == "negative_state" and negative["message"].startswith("S falls below 0")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--solve coverage", "both"),
        ("--solve coverag --target deaths=0", "Did you mean 'coverage'"),
        ("--solve coverage --target death=0", "Did you mean 'deaths'"),
        ("--solve coverage=1:0 --target deaths=0", "a lower and a higher"),
        ("--sweep r0=1:2", "LOW:HIGH:N"),
        ("--sweep r0=-1,1", "at least 0"),
        ("--continue r0=1:2", "no isolated equilibria"),
        ("--bistability r0=1:2", "two parameters"),
    ],
)
def test_a_bad_question_exits_with_2(cli, arguments, message):
    run = cli("analyze", "second-wave", *arguments.split())
    assert run.code == 2
    assert message in run.stderr


@pytest.mark.parametrize(
    ("arguments", "headings"),
    [
        ("simulate network --set x=0@0,0.2@50 --days 200", ["Factor X and its causes", "Reproduction number"]),
        pytest.param(
            "analyze sisv --grad --continue beta=5:40 --sweep psi=0:1:3 --outcome fold_r",
            ["backward", "Sensitivity"],
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_saved_result_has_its_page_and_its_study_repeats_it(cli, tmp_path, arguments, headings, japanese_page):
    assert cli(*arguments.split(), "--out", tmp_path / "saved").code == 0
    page = (tmp_path / "saved" / "report.html").read_text(encoding="utf-8")
    assert all(heading in page for heading in headings)
    japanese_page(eg.load(tmp_path / "saved"))
    study = tomllib.loads((tmp_path / "saved" / "study.toml").read_text(encoding="utf-8"))
    again = repeat(study["command"], study["model"]["name"], study["model"]["set"], study[study["command"]])
    np.testing.assert_allclose(again.tables["run"], eg.load(tmp_path / "saved").tables["run"], rtol=1e-12)

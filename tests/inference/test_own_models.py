"""Fits of users' own models, and the work that follows them. The counts are simulated."""

import re
import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import epigrad as eg
from epigrad.control import Horizon
from epigrad.report import render

CASES = Path(__file__).parent / "cases"
pytestmark = pytest.mark.slow


class Unvaccinated(eg.Model):
    beta: float = eg.parameter(0.4, above=0, prior="LogNormal(-0.9, 0.5)")
    efficacy: float = 0.8
    i0: float = 1e-4

    def start(self):
        return {"S": 1 - self.i0, "I": self.i0, "R": 0.0}

    def flows(self, t, y, u):
        return [eg.infection("S", "I", self.beta * (1 - u.x) ** 2 * y.S * y.I), eg.flow("I", "R", y.I / 5)]


class Mosquitoes(Unvaccinated):
    beta: float = eg.parameter(0.3, above=0, prior="LogNormal(-1.2, 0.3)")

    def start(self):
        return {**super().start(), "Sv": 2.0, "Iv": 0.0}

    def flows(self, t, y, u):
        hosts = [eg.infection("S", "I", self.beta * y.S * y.Iv, name="hosts"), eg.flow("I", "R", y.I / 5)]
        return [*hosts, eg.infection("Sv", "Iv", self.beta * y.Sv * y.I), eg.flow("Iv", "Sv", y.Iv / 10)]


def counts(model):
    new = -np.diff(eg.simulate(model, 100)["S"])
    return pd.Series(np.random.default_rng(0).poisson(3e6 * new), pd.date_range("2031-01-01", periods=100))


@pytest.fixture(scope="module")
def fit():
    return eg.fit(Unvaccinated, counts(Unvaccinated()), population=1e7, full=False, method="laplace")


def campaign(control):
    class Campaign(eg.Problem):
        def horizon(self):
            return Horizon(steps=4, every=7)

        def controls(self):
            return {"x": eg.Control(0, 0.5), control: eg.Control(0, 0.02)}

        def running_cost(self, t, y, u):
            return {"all": y.I + u.x**2 + u[control]}

    return Campaign


@pytest.mark.xdist_group("own_fit")
@pytest.mark.parametrize(
    ("problem", "change", "cause"),
    [
        (None, {"set": {"efficacy": 0.5}}, "never uses efficacy"),
        (campaign("psi"), {"policy": "psi=0.01"}, "no input or parameter psi"),
        (campaign("jabs"), {"policy": "x=0.1 jabs=0.01"}, "no input or parameter jabs"),
        (campaign("efficacy"), {"policy": "efficacy=0.01"}, "do not read efficacy"),
    ],
)
def test_a_scenario_that_could_avert_nothing_is_refused(fit, problem, change, cause):
    with pytest.raises(eg.InputError, match=cause):
        eg.scenarios(fit, {"vaccinate": change}, problem=problem, draws=4)


@pytest.mark.xdist_group("own_fit")
def test_the_outcomes_of_draws_are_those_of_each_draws_model(fit):
    draws = fit.draws(20)
    found = eg.outcomes(draws)
    r0, seed = 5 * draws.models.beta, draws.models.i0
    np.testing.assert_allclose(found.herd_immunity_threshold, 1 - 1 / r0, rtol=1e-6)
    np.testing.assert_allclose(1 - found.final_size, (1 - seed) * np.exp(-r0 * found.final_size), rtol=1e-6)
    later = eg.outcomes(fit.draws(20, at="2031-02-01"), {"x": 0.0})
    np.testing.assert_allclose(later.final_size, found.final_size, rtol=1e-4)
    np.testing.assert_allclose(later.peak_time, found.peak_time - 31, atol=1e-2)


def test_a_fit_with_a_dated_measure_in_its_flows_is_run_and_credits_the_measure():
    class Closure(Unvaccinated):
        day: float = 30.0

        def flows(self, t, y, u):
            new, removal = super().flows(t, y, u)
            return [eg.infection("S", "I", jnp.where(t < self.day, 1, 0.8) * new.rate), removal]

    fit = eg.fit(Closure, counts(Closure()), population=1e7, full=False, method="laplace")
    assert fit.summary["turn"]["drift"]["q50"] == pytest.approx(-np.log(0.8))
    for day in (30, 24.3):
        run = fit.simulate(draws=2, changes={"set": {"day": day}})
        model = Closure(run.draws.values["beta"][0], i0=run.draws.values["i0"][0], day=day)
        np.testing.assert_allclose(run.infections[0], 1e7 * np.diff(eg.simulate(model, 100)["infections"]), rtol=1e-5)


def test_hosts_are_fitted_by_their_own_flow_and_get_no_shares_of_both_species():
    fit = eg.fit(Mosquitoes, counts(Mosquitoes(0.3)), population=1e7, observe="hosts", full=False, method="laplace")
    assert fit.summary["parameters"]["r0"]["q50"] == pytest.approx(3, rel=0.02)
    assert fit.summary["parameters"]["final_size"]["q50"] is None and "vectors" in fit.summary["absent"]["final_size"]
    assert "nan%" not in render(fit).lower()


def test_a_village_has_no_fewer_infected_than_it_counted(cli):
    flags = "fit", CASES / "village.csv", "--population", 200, "--set", "gamma=1/6", "--json"
    found = cli(*flags, "--no-stochastic", "--prior", "reporting=Beta(3,9)").json["parameters"]
    assert found["final_size"]["q05"] >= 188 / 200
    # If nearly all 200 were infected, the prior Beta(3, 9) becomes about Beta(191, 21).
    assert found["reporting"]["q50"] == pytest.approx(191 / 212, abs=0.03)
    by_default = cli(*flags)
    found = by_default.json["parameters"]
    assert by_default.code == 0 and by_default.json["stochastic"] and found["final_size"]["q05"] >= 188 / 200
    # No more than 200 were infected.
    assert found["reporting"]["q50"] >= 188 / 200


def test_a_large_model_that_calls_lapack_ends_and_leaves_out_its_slow_threshold():
    flags = "--population 1e6 --prior school=LogNormal(0,0.3) --prior r0=LogNormal(0.9,0.1) --method laplace --json"
    command = ["fit", "eigenvalue_cases.csv", "--model", "eigenvalue_model.py:Ages", *flags.split()]
    # In a process of its own, since a deadlock cannot be interrupted.
    done = subprocess.run([sys.executable, "-m", "epigrad", *command], cwd=CASES, capture_output=True, timeout=600)
    assert done.returncode == 0 and b"eg.outcomes" in done.stdout


def test_the_page_begins_at_the_first_days_reproduction_number_where_most_are_immune():
    class Immune(eg.models.SIR):
        def start(self):
            return {"S": 0.25 - self.i0, "I": self.i0, "R": 0.75}

    cases, prior = counts(Immune(r0=8, gamma=0.2, i0=1e-5)), {"r0": "LogNormal(2, 0.3)"}
    fit = eg.fit(Immune(gamma=0.2), cases, population=1e7, priors=prior, full=False, method="laplace")
    assert fit.summary["parameters"]["r0"]["q50"] == pytest.approx(8, rel=0.02)
    assert float(re.search(r"began at ([\d.]+)", render(fit))[1]) == pytest.approx(2, rel=0.02)

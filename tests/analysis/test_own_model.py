"""The SEIRS model of the manual, in a file of its own, through every verb from Python and from the command line."""

import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pytest
from numpyro.distributions import LogNormal

import epigrad as eg
from epigrad.models.lookup import find_model

PAGE = Path(__file__).parents[2] / "docs" / "own.md"


@pytest.fixture(scope="module")
def name(tmp_path_factory):
    source = re.search(r"```python\n(.*?)```", PAGE.read_text(encoding="utf-8"), re.DOTALL)[1]
    assert len(source.splitlines()) <= 15
    file = tmp_path_factory.mktemp("own") / "seirs.py"
    file.write_text(source)
    return f"{file}:SEIRS"


def test_a_parameter_with_no_default_is_asked_for(cli, name):
    run = cli("simulate", name)
    assert run.code == 2
    assert "no default for beta" in run.stderr


def test_simulate(cli, name):
    run = cli("simulate", name, "--set", "beta=0.6", "--json").json
    np.testing.assert_allclose(run["states"]["E"], eg.simulate(find_model(name)(beta=0.6))["E"])
    np.testing.assert_allclose(run["series"]["r_t"], 1.8 * np.array(run["states"]["S"]))


@pytest.mark.slow
def test_analyze(cli, name):
    found = cli("analyze", name, "--set", "beta=0.6", "--json").json
    assert found["values"] == eg.analyze(find_model(name)(beta=0.6), course=False).values
    assert [found["values"][key] for key in ("r0", "herd_immunity_threshold")] == pytest.approx([1.8, 1 - 1 / 1.8])
    assert [(each["state"]["S"], each["stable"]) for each in found["equilibria"]] == [
        (pytest.approx(1), False),
        (pytest.approx(1 / 1.8), True),
    ]
    assert found["backward"] is False


@pytest.mark.slow
def test_fit_recovers_beta_from_a_simulated_wave(cli, name, tmp_path):
    kind = find_model(name)
    new = np.diff(eg.simulate(kind(beta=0.6, i0=1e-4))["infections"])[:112]
    counts = np.random.default_rng(0).negative_binomial(100, 100 / (100 + 0.25 * 1e6 * new))
    cases = pd.Series(counts, pd.date_range("2021-01-01", periods=112, name="date"), name="cases")
    cases.to_csv(tmp_path / "simulated.csv")
    prior = "--prior=beta=LogNormal(-0.7, 0.5)"
    typed = cli(
        "fit", tmp_path / "simulated.csv", "--population=1e6", "--model", name, prior, "--no-full", "--json"
    ).json
    called = eg.fit(kind(beta=LogNormal(-0.7, 0.5)), cases, population=1e6, seed=0, full=False).summary
    for summary in (typed, called):
        assert summary["parameters"]["beta"]["q50"] == pytest.approx(0.6, rel=0.02)


@pytest.mark.slow
def test_optimize(cli, name):
    typed = cli("optimize", "lockdown", "--model", name, "--set=beta=0.6", "--set=weeks=52", "--json").json
    called = eg.optimize(eg.problems.Lockdown(find_model(name)(beta=0.6), weeks=52)).summary
    assert typed["converged"]
    assert typed["objective"] == pytest.approx(called["objective"])
    assert typed["objective"] < typed["objective_no_policy"]


class ManyBands(eg.Model):
    beta: float = 0.3
    weights: Any = eg.parameter(np.ones(65))

    def start(self):
        return {"S": 1 - 1e-4, "I": 1e-4}

    def flows(self, t, y, u):
        return [eg.infection("S", "I", self.beta * self.weights.mean() * y.S * y.I), eg.flow("I", None, 0.2 * y.I)]


@pytest.mark.parametrize("default", [[[1, 2], [3, 4]], np.array([[1.0, 2], [3, 4]]), ((1, 2), (3, 4))])
def test_a_declared_default_may_be_a_list_or_an_array(default):
    class Mixing(ManyBands):
        weights: Any = eg.parameter(default)

    assert Mixing().weights.tolist() == [[1, 2], [3, 4]]


@pytest.mark.slow
def test_derivatives_by_a_long_array_are_left_out_with_a_warning():
    found = eg.analyze(ManyBands(), grad=True, course=False)
    assert found.summary["gradients"]["r0"] == {"beta": pytest.approx(5)}
    assert ["weights" in each["message"] for each in found.warnings if each["code"] == "gradients_left_out"] == [True]

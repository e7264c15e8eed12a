"""A fitted epidemic starts in the growing mode of its linearised flows. All data are simulated."""

from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import epigrad as eg

CASES = eg.read_counts(pd.Series(100.0, pd.date_range("2030-01-07", periods=21)), population=1e9, counts="daily")


class Stages(eg.Model):
    """Three latent stages in one array, and two infectious states. The seed is in the last of them."""

    r0: float = 2.0
    i0: float = 1e-6

    def start(self):
        return {"S": 1 - self.i0, "E": jnp.zeros(3), "P": 0.0, "I": self.i0, "R": 0.0}

    def flows(self, t, y, u):
        first, onward = np.array([1.0, 0, 0]), 0.75 * y.E
        return [
            eg.infection("S", "E", first * self.r0 / 6 * y.S * (y.P + y.I)),
            eg.flow("E", None, onward * np.array([1.0, 1, 0])),
            eg.flow(None, "E", jnp.append(0, onward[:2])),
            eg.flow("E", "P", onward * np.array([0, 0, 1.0])),
            eg.flow("P", "I", y.P / 2),
            eg.flow("I", "R", y.I / 4),
        ]


class TwoStrains(eg.Model):
    r0: float = 2.0
    i0: float = 1e-6

    def start(self):
        return {"S": 1 - self.i0, "E": jnp.zeros(2), "I": self.i0 * np.array([0.9, 0.1]), "R": 0.0}

    def flows(self, t, y, u):
        new = self.r0 * np.array([1, 1.5]) / 5 * y.S * y.I
        return [eg.infection("S", "E", new), eg.flow("E", "I", y.E / 3), eg.flow("I", "R", y.I / 5)]


def signals(model, **priors):
    joint = eg.joint(model, CASES, full=False, priors={"r0": "LogNormal(0, 1)", **priors})
    values = {"r0": 2.0, "reporting": 0.5, "first_count": 100.0, "dispersion": 0.1}
    values = joint.density.held | {name: jnp.asarray(value) for name, value in values.items()}
    return np.asarray(joint.density.run(values)[0]["infections"])


def seir_growth(r0, sigma=1 / 3, gamma=1 / 5):
    return brentq(lambda r: (1 + r / sigma) * (1 + r / gamma) - r0, -0.19, 5)


def test_seir_grows_at_its_own_rate_from_the_first_day_unless_the_seed_is_given():
    rates = {"sigma": 1 / 3, "gamma": 1 / 5}
    new = signals(eg.models.SEIR, **rates)
    np.testing.assert_allclose(np.diff(np.log(new)), seir_growth(2), rtol=1e-3)
    growth = seir_growth(2)
    assert 0.5e9 * new[0] == pytest.approx(100 * np.expm1(growth) / growth, rel=1e-4)
    assert np.ptp(np.diff(np.log(signals(eg.models.SEIR, i0=1e-7, **rates)))) > 0.05


def test_erlang_stages_grow_as_the_euler_lotka_equation_says():
    def offspring(r):
        return 2 / 6 * (0.75 / (0.75 + r)) ** 3 * (1 + 0.5 / (0.25 + r)) / (0.5 + r) - 1

    np.testing.assert_allclose(np.diff(np.log(signals(Stages))), brentq(offspring, 0, 1), rtol=1e-3)


def test_each_strain_keeps_its_share_of_the_seed():
    growth = np.array([seir_growth(2), seir_growth(3)])
    # In its mode, a strain of which `seeded` are infected has this many infectious.
    infectious = np.array([0.9, 0.1]) / (1 + (growth + 1 / 5) * 3)
    daily = np.exp(np.outer(np.arange(21), growth)) @ (np.array([2, 3]) * infectious * np.expm1(growth) / growth)
    new = signals(TwoStrains)
    np.testing.assert_allclose(new / new[0], daily / daily[0], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("flags", [[], ["--no-drift"]])
def test_a_window_that_opens_in_mid_growth_gives_the_true_r0(cli, flags):
    rates = "--set", "gamma=1/5", "--set", "sigma=1/10"
    file = Path(__file__).with_name("seir_mid_growth.csv")
    r0 = cli("fit", file, "--population", 5e7, "--model", "seir", *rates, *flags, "--json").json["parameters"]["r0"]
    assert r0["q05"] < 1.8 < r0["q95"]

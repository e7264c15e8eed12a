"""Faults that R-hat and the bulk ESS of whole chains miss, on made-up draws and on a target with two modes."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Normal
from scipy import stats

from epigrad._xla.compile import Compiler
from epigrad.core.parameters import Declaration
from epigrad.infer import run as driver
from epigrad.infer.chains import Chains
from epigrad.infer.convergence import assess
from epigrad.infer.modes import Mode, energy_of
from epigrad.infer.parameter import Parameter
from epigrad.infer.settings import Sampling
from epigrad.infer.start import Start, with_modes_from
from epigrad.infer.vectorised_hmc import VectorisedHMC
from epigrad.progress import quiet

SETTINGS = Sampling().settled(hard=False)
SUB_CHAINS = np.arange(1000).reshape(8, 125)
FIRST = Mode(np.zeros(2), np.eye(2), 0.0)


def judged(draws, sub_chains=None):
    return assess({"x": draws}, np.zeros(draws.shape, bool), sub_chains)


@pytest.fixture
def normal():
    return np.random.default_rng(0).normal(size=(4, 1000))


@pytest.mark.parametrize("shape", [lambda x: x, np.exp, stats.norm.cdf, lambda x: np.maximum(x, 0), np.round])
def test_independent_draws_pass(normal, shape):
    assert judged(shape(normal), SUB_CHAINS).ok


def test_a_tail_that_is_reached_by_few_excursions_fails(normal):
    for start in range(0, 1000, 500):
        normal[:, start : start + 16] -= 5
    found = judged(normal)
    assert found.max_r_hat <= 1.01 and found.min_ess >= 400 > found.min_tail_ess and not found.ok


@pytest.mark.parametrize(("share", "ok"), [(0.05, False), (0.15, True)])
def test_an_end_that_falls_between_two_modes_fails_though_the_draws_are_independent(normal, share, ok):
    found = judged(normal - 20 * (np.random.default_rng(1).random(normal.shape) < share))
    assert (found.sampled_well, found.ok) == (True, ok)


def test_a_sub_chain_that_stands_still_fails(normal):
    normal[2, SUB_CHAINS[3, 40:]] = 0.6
    assert judged(normal).ok
    assert (judged(normal, SUB_CHAINS).stuck, judged(normal, SUB_CHAINS).ok) == (1, False)


def test_a_drift_that_all_sub_chains_share_fails(normal):
    normal[:, SUB_CHAINS] += np.linspace(-0.4, 0.4, 125)
    assert judged(normal).ok
    assert judged(normal, SUB_CHAINS).max_nested_r_hat > 1.01


class TwoModes(eqx.Module):
    """Two standard normals of equal mass, at 0 and at `second`. On a `coarse` grid, the solver fails far from 0."""

    second: np.ndarray
    coarse: np.ndarray = eqx.field(default_factory=lambda: np.zeros(()))

    @property
    def parameters(self):
        return [Parameter.of("x", Normal(np.zeros(2), 1.0), Declaration())]

    def log_density(self, free):
        return jnp.logaddexp(-(free**2).sum() / 2, -((free - self.second) ** 2).sum() / 2)

    def describe(self, free):
        return {"x": free}, {}

    def solver_error(self, values):
        return self.coarse * (values["x"][0] > 10)


FAR = TwoModes(np.array([30.0, 0.0]))


def fit(settings=SETTINGS, targets=(FAR,)):
    starts = [Start(target, [FIRST], VectorisedHMC.of(FIRST.scale)) for target in targets]
    return driver.sample(starts.__getitem__, len(starts), settings, Compiler(), quiet)


def after_the_first_draws(monkeypatch, change):
    """Apply `change` to the first draws that any chains make."""
    draw, pending = Chains.draw, [change]

    def changed(self, *arguments):
        drawn = draw(self, *arguments)
        if pending:
            pending.pop()(drawn)
        return drawn

    monkeypatch.setattr(Chains, "draw", changed)


def excursion(drawn):
    """One chain visits the second mode, which no sampler would reach again, and is back by the end."""
    drawn["z"][0, 200:600] += FAR.second


@pytest.mark.parametrize("retries", [0, 1])
def test_a_mode_that_hmc_came_upon_gets_a_chain_of_nuts(monkeypatch, retries):
    after_the_first_draws(monkeypatch, excursion)
    run = fit(replace(SETTINGS, retries=retries))
    assert (run.settings.method, run.modes, run.ok) == ("nuts", 2, False)
    assert sorted(run.values["x"][..., 0].mean(axis=1).round()) == [0, 0, 0, 30]


def test_a_mode_outlives_draws_that_are_dropped_for_divergences(monkeypatch):
    after_the_first_draws(monkeypatch, lambda drawn: (excursion(drawn), drawn["diverging"][0].fill(True)))
    run = fit(replace(SETTINGS, retries=1))
    assert (run.modes, run.ok) == (2, False)


def test_a_mode_outlives_a_grid_that_was_too_coarse(monkeypatch):
    after_the_first_draws(monkeypatch, excursion)
    run = fit(replace(SETTINGS, retries=0), (replace(FAR, coarse=np.ones(())), FAR))
    assert (run.solved, run.modes, run.ok) == (True, 2, False)


def test_the_peak_beside_a_rough_approximation_is_no_further_mode():
    start = Start(FAR, [replace(FIRST, centre=np.array([0.0, 2.0]))])
    assert with_modes_from(start, energy_of(FAR, Compiler()), [np.array([-2.0, -2.0])]) is start


def test_a_stuck_sub_chain_brings_smaller_steps(monkeypatch):
    after_the_first_draws(monkeypatch, lambda drawn: drawn["z"][1, 5::8].fill(0.6))
    run = fit()
    assert (run.settings.method, run.attempts, run.ok) == ("hmc", 2, True)
    assert run.settings.target_accept > VectorisedHMC.least_target_accept


@pytest.mark.parametrize("count", [500, 1000, 1003])
def test_sub_chains_are_joined_end_to_end_and_found_again(count):
    chains = Chains(VectorisedHMC.of(np.eye(2)), Start(FAR, [FIRST]), Compiler(), SETTINGS)
    joined, places = chains.joined({"made": np.arange(1008)[None]}, count)
    assert sorted(joined["made"][0]) == list(range(count)) and (np.diff(joined["made"][0] % 8) >= 0).all()
    np.testing.assert_equal(joined["made"][0, places], np.arange(count // 8 * 8).reshape(-1, 8).T)

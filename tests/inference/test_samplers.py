"""The quick samplers, on toy targets whose distributions SciPy knows; and when they give way to NUTS."""

from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Normal
from scipy import stats

from epigrad._xla.compile import Compiler
from epigrad.core.parameters import Declaration
from epigrad.infer import checkpoint, lanes
from epigrad.infer.lane_program import energies_of
from epigrad.infer.modes import Mode
from epigrad.infer.parameter import Parameter
from epigrad.infer.run import sample, sample_independently
from epigrad.infer.settings import Sampling
from epigrad.infer.start import Start

SHAPES = np.array([2.0, 5.0, 40.0])
MODE = Mode(np.log(SHAPES), np.diag(SHAPES), 0.0)
SETTINGS = Sampling().settled(hard=False)


class LogGammas(eqx.Module):
    """The logarithms of independent gamma numbers, which are skewed. Beyond the `wall` there is no density."""

    shapes: np.ndarray
    wall: np.ndarray

    @property
    def parameters(self):
        return [Parameter.of("x", Normal(np.zeros(3), 1.0), Declaration())]

    def log_density(self, free):
        return (self.shapes * free - jnp.exp(free)).sum() + jnp.where(free[0] > self.wall, -jnp.inf, 0)

    def describe(self, free):
        return {"x": free}, jnp.zeros(())

    def solver_error(self, values):
        return jnp.zeros(())


def fit(settings=SETTINGS, modes=(MODE,), wall=np.inf, progress=lambda *_: None):
    start = Start(LogGammas(SHAPES, np.asarray(wall)), list(modes))
    return sample(lambda _: start, 1, settings, Compiler(), progress, lanes_first=True)


def test_lanes_find_a_skewed_distribution_from_a_poor_approximation():
    run = fit(replace(SETTINGS, draws=5003), [Mode(np.log(SHAPES) + 0.2, 4 * np.diag(SHAPES[::-1]), 0.0)])
    assert (run.settings.method, run.ok, run.values["x"].shape) == ("hmc", True, (4, 5003, 3))
    for shape, draws in zip(SHAPES, run.thinned()["x"].T, strict=True):
        assert stats.kstest(draws, stats.loggamma(shape).cdf).statistic < 0.015
    exact = (SHAPES * run.values["x"] - np.exp(run.values["x"])).sum(axis=2)
    np.testing.assert_allclose(run.statistics["lp"], exact)
    # What the energy holds beyond the potential is half a chi-squared number.
    assert (run.statistics["energy"] + exact).mean() == pytest.approx(3 / 2, abs=0.05)


@pytest.mark.parametrize("count", [1, 9, 300])
def test_the_samplers_program_gives_the_energy_at_any_number_of_points(count):
    points = np.random.default_rng(count).normal(size=(count, 3))
    values, gradients = energies_of(LogGammas(SHAPES, np.asarray(1.0)), 3, Compiler())(points)
    beyond = points[:, 0] > 1
    np.testing.assert_allclose(values, np.where(beyond, np.inf, (np.exp(points) - SHAPES * points).sum(axis=1)))
    np.testing.assert_allclose(gradients, ~beyond[:, None] * (np.exp(points) - SHAPES))


def test_independent_chains_correct_a_poor_approximation():
    start = Start(LogGammas(SHAPES, np.asarray(np.inf)), [Mode(np.log(SHAPES) + 0.3, np.diag(SHAPES), 0.0)])
    run = sample_independently(start, replace(SETTINGS, draws=5000), Compiler())
    for shape, draws in zip(SHAPES, run.thinned()["x"].T, strict=True):
        assert stats.kstest(draws, stats.loggamma(shape).cdf).statistic < 0.02


def test_the_number_of_cores_changes_no_draw():
    np.testing.assert_equal(fit(replace(SETTINGS, cores=1)).values, fit(replace(SETTINGS, cores=2)).values)


def test_several_modes_or_divergences_go_to_nuts_which_has_the_same_statistics():
    twice, walled = fit(modes=(MODE, MODE)), fit(replace(SETTINGS, retries=0), wall=1.0)
    assert twice.settings.method == walled.settings.method == "nuts"
    assert walled.convergence.diverged
    assert twice.statistics.keys() == fit().statistics.keys()


def test_only_the_default_chains_try_lanes():
    assert Sampling().lanes_first and Sampling(draws=2000, seed=3).lanes_first
    assert not any(Sampling(**each).lanes_first for each in ({"method": "nuts"}, {"warmup": 500}, {"draws": 50}))


def test_stopped_lanes_resume_without_making_a_draw_twice(tmp_path, monkeypatch):
    unbroken, made, in_parallel = fit(), [], lanes.in_parallel
    monkeypatch.setenv("EPIGRAD_CACHE", str(tmp_path))
    monkeypatch.setattr(checkpoint, "SAVE_SECONDS", 0.0)
    monkeypatch.setattr(lanes, "in_parallel", lambda *arguments: made.append(1) or in_parallel(*arguments))
    fit()
    whole = len(made)

    def stop(stage, done, total):
        if done > 600:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(progress=stop)
    np.testing.assert_equal(fit().values, unbroken.values)
    assert len(made) == 2 * whole

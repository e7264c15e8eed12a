"""The kernels under our driver and NumPyro's, on a target that SciPy knows; retries; and giving way to NUTS."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Normal
from numpyro.infer import MCMC
from scipy import stats

from epigrad._xla.compile import Compiler
from epigrad.core.parameters import Declaration
from epigrad.infer import chains, checkpoint
from epigrad.infer.independence_metropolis import IndependenceMetropolis
from epigrad.infer.modes import Mode
from epigrad.infer.nuts import NUTS
from epigrad.infer.parameter import Parameter
from epigrad.infer.posterior import Posterior
from epigrad.infer.run import sample
from epigrad.infer.settings import Sampling
from epigrad.infer.start import Start, find_start
from epigrad.infer.vectorised_hmc import VectorisedHMC, energies_of

SHAPES = np.array([2.0, 5.0, 40.0])
MODE = Mode(np.log(SHAPES), np.diag(SHAPES), 0.0)
POOR = Mode(np.log(SHAPES) + 0.2, 4 * np.diag(SHAPES[::-1]), 0.0)
SETTINGS = Sampling().settled(hard=False)
KERNELS = {
    "nuts": lambda mode: NUTS(mode.scale),
    "hmc": lambda mode: VectorisedHMC.of(mode.scale),
    "metropolis": lambda mode: IndependenceMetropolis.of([mode]),
}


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
        return {"x": free}, {}

    def solver_error(self, values):
        return jnp.zeros(())


def fit(settings=SETTINGS, mode=MODE, wall=np.inf, progress=lambda *_: None, method="hmc"):
    start = Start(LogGammas(SHAPES, np.asarray(wall)), [mode], None if method == "nuts" else KERNELS[method](mode))
    return sample(lambda _: start, 1, settings, Compiler(), progress)


def distance(draws):
    """The largest gap between the draws' distribution functions and the true ones."""
    columns = np.reshape(draws, (-1, len(SHAPES))).T
    return max(
        stats.kstest(each, stats.loggamma(shape).cdf).statistic for shape, each in zip(SHAPES, columns, strict=True)
    )


@pytest.mark.parametrize("chain_method", ["sequential", "vectorized"])
@pytest.mark.parametrize("method", KERNELS)
def test_numpyros_own_driver_runs_each_kernel(method, chain_method):
    target = LogGammas(SHAPES, np.asarray(np.inf))
    kernel = replace(KERNELS[method](MODE), potential_fn=lambda free: -target.log_density(free))
    count = 25_600 // kernel.width
    mcmc = MCMC(kernel, num_warmup=200, num_samples=count, num_chains=2, chain_method=chain_method, progress_bar=False)
    mcmc.run(jax.random.key(0), init_params=np.log(SHAPES) + np.array([[-0.5], [0.5]]))
    assert mcmc.get_samples().shape == (2 * count, kernel.width, 3)
    assert distance(mcmc.get_samples()) < 0.015


@pytest.mark.parametrize("method", ["hmc", "nuts"])
def test_hamiltonian_chains_find_a_skewed_distribution_from_a_poor_approximation(method):
    run = fit(replace(SETTINGS, draws=5003), POOR, method=method)
    assert (run.settings.method, run.ok, run.values["x"].shape) == (method, True, (4, 5003, 3))
    assert distance(run.values["x"]) < 0.015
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


def test_independence_metropolis_corrects_a_poor_approximation():
    run = fit(replace(SETTINGS, draws=5000), Mode(np.log(SHAPES) + 0.3, np.diag(SHAPES), 0.0), method="metropolis")
    assert (run.settings.method, run.ok) == ("metropolis", True)
    assert distance(run.values["x"]) < 0.02


@pytest.mark.parametrize("method", KERNELS)
def test_the_number_of_cores_changes_no_draw(method):
    one, two = (fit(replace(SETTINGS, cores=cores), method=method) for cores in (1, 2))
    np.testing.assert_equal(one.values, two.values)


@pytest.mark.parametrize("method", KERNELS)
def test_each_retry_after_slow_mixing_doubles_the_draws(method):
    run = fit(replace(SETTINGS, draws=50, retries=5), method=method)
    assert (run.settings.method, run.ok, run.attempts > 1) == (method, True, True)
    assert run.values["x"].shape[1] == run.settings.draws == 50 * 2 ** (run.attempts - 1)


def test_divergences_bring_smaller_steps_and_then_nuts_which_has_the_same_statistics():
    walled = fit(replace(SETTINGS, retries=1), wall=1.0)
    assert (walled.settings.method, walled.attempts, walled.convergence.diverged) == ("nuts", 2, True)
    assert walled.settings.target_accept > SETTINGS.target_accept
    assert walled.statistics.keys() == fit().statistics.keys()


def test_with_no_retries_only_short_chains_do_not_give_way_to_nuts():
    assert fit(replace(SETTINGS, retries=0), wall=1.0).settings.method == "nuts"
    short = fit(replace(SETTINGS, draws=20, retries=0), method="metropolis")
    assert (short.settings.method, short.ok) == ("metropolis", False)


class Mixture(eqx.Module):
    """A density whose two modes lie `gap` either side of 0."""

    gap: np.ndarray

    @property
    def parameters(self):
        return (Parameter.of("x", Normal(0.0, 1.0), Declaration()),)

    @property
    def held(self):
        return {}

    def log_density(self, values):
        return jnp.logaddexp(-((values["x"] - self.gap) ** 2), -((values["x"] + self.gap) ** 2))


def test_hmc_is_proposed_for_one_mode_and_several_are_left_to_nuts():
    starts = np.linspace(-4, 4, 8)[:, None]
    one, two = (find_start(Posterior(Mixture(np.asarray(gap))), Compiler(), starts, hmc=True) for gap in (0.0, 3.0))
    assert isinstance(one.kernel, VectorisedHMC)
    assert (len(two.modes), two.kernel) == (2, None)


def test_only_the_default_chains_try_hmc():
    assert Sampling().allows_hmc and Sampling(draws=2000, seed=3).allows_hmc
    assert not any(Sampling(**each).allows_hmc for each in ({"method": "nuts"}, {"warmup": 500}, {"draws": 50}))


@pytest.mark.parametrize("method", ["hmc", "metropolis"])
def test_stopped_chains_resume_without_making_a_draw_twice(method, tmp_path, monkeypatch):
    unbroken, made, until_pause = fit(method=method), [], chains.Chains._until_pause

    def counted(*arguments):
        rows = until_pause(*arguments)
        made.append(len(rows))
        return rows

    def stop(stage, done, total):
        if done > 200:
            raise KeyboardInterrupt

    monkeypatch.setenv("EPIGRAD_CACHE", str(tmp_path))
    monkeypatch.setattr(checkpoint, "SAVE_SECONDS", 0.0)
    monkeypatch.setattr(chains.Chains, "_until_pause", counted)
    fit(method=method)
    whole = sum(made)
    with pytest.raises(KeyboardInterrupt):
        fit(progress=stop, method=method)
    np.testing.assert_equal(fit(method=method).values, unbroken.values)
    assert sum(made) == 2 * whole

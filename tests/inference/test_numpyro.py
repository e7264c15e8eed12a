"""The joint model under NumPyro's own tools, and a fit under ArviZ's."""

from dataclasses import replace

import arviz
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, autoguide, init_to_median
from numpyro.infer.util import log_density, log_likelihood
from scipy import stats

import epigrad as eg
from benchmarks import calibration
from epigrad._xla.compile import Compiler
from epigrad.infer.settings import Sampling
from epigrad.posterior.sampling import Search


@pytest.fixture(scope="module")
def joint(simulated):
    return eg.joint(eg.models.Network, simulated, full=False)


def samples_of(fit, joint):
    return {name: np.concatenate(fit.posterior[name].values)[::10] for name in joint.density.names}


@pytest.mark.slow
def test_the_tuned_density_is_the_stock_one():
    _, cases, keywords = calibration.with_streams(np.random.default_rng(3))
    varying = {"reporting": eg.processes.RandomWalk(28), "transmission": eg.processes.Cycle()}
    keywords |= {"population": calibration.POPULATION, "varying": varying, "likelihood": "robust", "drift": True}
    joint = eg.joint(eg.models.Network, cases.mask(np.arange(112) == 9), full=False, generation_time=6, **keywords)
    start = Search(joint, Sampling(), Compiler())(joint.density.epidemic.grid)

    @jax.jit
    def both(free):
        values, log_jacobian = start.target.constrain(free)
        return start.target.log_density(free) - log_jacobian, log_density(joint, (), {}, values)[0]

    for free in np.random.default_rng(0).normal(start.modes[0].centre, 1, (5, start.target.size)):
        tuned, stock = map(float, both(free))
        assert -1e5 < stock < 0
        assert tuned == pytest.approx(stock, rel=0, abs=1e-8)


@pytest.mark.slow
def test_stock_nuts_agrees_with_fit(joint, fitted):
    mcmc = MCMC(NUTS(joint, dense_mass=True), num_warmup=500, num_samples=2000, progress_bar=False)
    mcmc.run(jax.random.key(0))
    for name in ("r0", "cv2", "reporting", "damping", "dispersion"):
        row = fitted.summary["parameters"][name]
        found, width = np.quantile(mcmc.get_samples()[name], [0.05, 0.5, 0.95]), row["q95"] - row["q05"]
        assert found[1] == pytest.approx(row["q50"], abs=width / 10), name
        assert found[::2] == pytest.approx([row["q05"], row["q95"]], abs=width / 5), name


@pytest.mark.slow
def test_stock_svi_finds_what_the_counts_fix(joint, fitted):
    guide = autoguide.AutoMultivariateNormal(joint, init_loc_fn=init_to_median, init_scale=0.01)
    svi = SVI(joint, guide, numpyro.optim.Adam(lambda step: 0.02 / (1 + step / 500)), Trace_ELBO())
    result = svi.run(jax.random.key(0), 8000, progress_bar=False)
    found = Predictive(joint, guide=guide, params=result.params, num_samples=200)(jax.random.key(1))
    assert (
        fitted.to_pandas().at["damping", "q05"] < np.median(found["damping"]) < fitted.to_pandas().at["damping", "q95"]
    )


def test_predictive_simulates_the_counts_from_a_fits_draws(joint, fitted, simulated):
    cases = np.asarray(Predictive(joint, samples_of(fitted, joint))(jax.random.key(0))["cases"])
    low, high = np.quantile(cases, [0.05, 0.95], axis=0)
    assert 0.8 < simulated.series.between(low, high).mean() < 0.99
    assert np.median(high / low) == pytest.approx(
        np.median(fitted.tables["counts"].eval("predicted_q95 / predicted_q05")), rel=0.05
    )


def test_a_fits_pointwise_groups_line_up_with_its_draws(joint, fitted, simulated):
    saved = np.concatenate(fitted.groups["log_likelihood"]["cases"].values)[::10]
    np.testing.assert_allclose(saved, log_likelihood(joint, samples_of(fitted, joint))["cases"], atol=0.02)
    assert fitted.groups["posterior_predictive"]["cases"].shape == (*fitted.posterior["r0"].shape, len(simulated))
    signals = fitted.groups["signals"]
    draws = fitted.posterior.sel(draw=signals["draw"])
    np.testing.assert_allclose(signals["r_t"][..., 0], draws["r0"] * (1 - draws["i0"]) ** (1 + 2 * draws["cv2"]))
    first_day = signals["infections"][..., 0] * simulated.population * draws["reporting"]
    np.testing.assert_allclose(first_day, draws["first_count"] * np.exp((draws["r0"] - 1) / 12), rtol=0.01)


def test_a_joint_model_can_be_part_of_a_users_own(joint, fitted):
    def model():
        r0 = numpyro.sample("typical_r0", dist.LogNormal(0.4, 0.1))
        numpyro.sample("attack", dist.Normal(joint(r0=r0)["infections"].sum(), 0.05), obs=0.3)

    values = {name: draws[0] for name, draws in samples_of(fitted, joint).items()}

    @jax.jit
    def scored(values):
        total, sites = log_density(model, (), {}, values | {"typical_r0": values["r0"]})
        return total, sites["attack"]["fn"].loc

    total, attack = scored(values)
    priors = (stats.lognorm(sd, scale=median).logpdf(values["r0"]) for sd, median in ((0.1, np.exp(0.4)), (0.4, 1.5)))
    expected = jax.jit(joint.log_density)(values) + next(priors) - next(priors) + stats.norm(attack, 0.05).logpdf(0.3)
    assert float(total) == pytest.approx(float(expected), abs=1e-8)


def test_fit_takes_a_joint_model_in_the_place_of_its_arguments(joint, fitted):
    assert eg.fit(joint).posterior.equals(fitted.posterior)
    with pytest.raises(eg.InputError, match=r"Give drift to eg\.joint"):
        eg.fit(joint, drift=True)


def test_saved_fits_are_ranked_as_arviz_scores_them(fitted, simulated, cli, tmp_path, japanese_page):
    worse = eg.fit(eg.models.Network, simulated, priors={"weekday": "Normal(0, 0.001)"}, full=False)
    folders = [eg.save(fit, tmp_path / name, page=False) for name, fit in (("worse", worse), ("sound", fitted))]
    run = cli("compare", *folders, "--json", "--out", tmp_path / "ranking")
    assert (run.code, run.json["best"]) == (0, str(folders[1]))
    assert [row["rejected"] for row in run.json["models"]] == [False, True]
    loo = arviz.loo(arviz.from_netcdf(folders[1] / "posterior.nc"))
    assert run.json["models"][0]["score"] == pytest.approx(getattr(loo, "elpd_loo", None) or loo.elpd, abs=0.05)
    assert "flatters a flexible model" in (tmp_path / "ranking" / "report.html").read_text(encoding="utf-8")
    japanese_page(eg.load(tmp_path / "ranking"))

    other = replace(worse, groups=worse.groups | {"observed_data": worse.groups["observed_data"] + 1})
    with pytest.raises(eg.InputError, match="different counts"):
        eg.compare([fitted, other])
    assert "at least two" in cli("compare", folders[0]).stderr


def test_the_log_prior_is_scipys_with_a_cut_prior_renormalised(simulated):
    priors = {"r0": "LogNormal(0.4, 0.3)", "cv2": "Normal(1, 2)", "reporting": "Beta(3, 9)"}
    fit = eg.fit(eg.models.Network, simulated, full=False, priors=priors, method="laplace")
    laws = {
        "r0": stats.lognorm(0.3, scale=np.exp(0.4)),
        "cv2": stats.truncnorm(-0.5, np.inf, 1, 2),
        "reporting": stats.beta(3, 9),
    }
    found = fit.to_arviz()["log_prior"]
    assert set(found.data_vars) == set(fit.summary["priors"])
    for name, law in laws.items():
        np.testing.assert_allclose(found[name], law.logpdf(fit.posterior[name]), atol=1e-9)

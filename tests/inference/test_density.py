"""The density against SciPy and finite differences, with every part of the model in use."""

import datetime
from dataclasses import replace
from functools import partial

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

import epigrad as eg
from benchmarks.simulated import GAMMA, infections
from epigrad._xla.compile import Compiler
from epigrad.generative.density import JointDensity
from epigrad.generative.likelihoods import log_rising
from epigrad.generative.timeline import Timeline
from epigrad.generative.vaccination import vaccination_rate
from epigrad.infer.modes import Mode, energy
from epigrad.infer.parameter import zero_sum_basis
from epigrad.infer.posterior import Posterior
from epigrad.infer.walk_tuning import with_flat_maps
from epigrad.models.ridge import Ridge
from epigrad.posterior.compare import arrivals

PEOPLE = 2e6
DATES = pd.date_range("2022-06-06", "2022-10-31")
WINDOW = slice(14, 84)
MARINE_DAY = "2022-07-18"
VALUES = {
    **{"r0": 1.6, "cv2": 0.8, "reporting": 0.4, "first_count": 90.0, "dispersion": 0.2, "drift_scale": 0.1},
    **{"effect_ban": -0.2, "holiday": -0.3, "after_holiday": -0.5, "earlier_growth": 0.04},
    **{
        "fatality": 0.003,
        "death_dispersion": 0.3,
        "weekday": np.linspace(-0.3, 0.3, 7),
        "drift": 0.1 * np.sin(np.arange(12)),
    },
}


@pytest.fixture(scope="module")
def everything(declared):
    rng = np.random.default_rng(0)
    cases = pd.Series(rng.poisson(400, len(DATES)), DATES, float).mask(DATES == "2022-07-05")
    deaths = pd.Series(rng.poisson(3, len(DATES)), DATES, float)
    survey = eg.data.Survey(None, datetime.date(2022, 10, 1), datetime.date(2022, 10, 5), 0.2, 1000)
    parts = {
        "drift": True,
        "covariates": {"ban": pd.Series(DATES >= "2022-07-20", DATES, float)},
        "delay": (6, 2),
        "holidays": True,
        "deaths": eg.read_counts(deaths),
        "surveys": [survey],
    }
    counts = eg.read_counts(cases, population=PEOPLE).between(DATES[WINDOW][0], DATES[WINDOW][-1])
    return declared(eg.models.Network, counts, **parts), cases, deaths


def by_scipy(v, cases, deaths):
    days = DATES[WINDOW]
    walk = np.interp(np.arange(70) + 0.5, 14 * np.arange(13), np.append(0, v["drift"].cumsum()))
    x = np.exp(walk + v["effect_ban"] * (days >= "2022-07-20"))
    i0 = v["first_count"] / (v["reporting"] * PEOPLE * v["r0"] * GAMMA)
    new = infections(v["r0"], v["cv2"], i0, 70, lambda t: x[min(int(t), 69)])

    def log_probability(counts, mean, dispersion, delay):
        weights = np.diff(
            stats.gamma.cdf(np.arange(201) - 0.5, (delay[0] / delay[1]) ** 2, scale=delay[1] ** 2 / delay[0])
        )
        weights = weights[
            : 7 * int(stats.gamma.ppf(0.999, (delay[0] / delay[1]) ** 2, scale=delay[1] ** 2 / delay[0]) // 7 + 1)
        ]
        history = np.append(new[0] * np.exp(v["earlier_growth"] * np.arange(-200, 0)), new)
        mean = mean * PEOPLE * np.convolve(history, weights / weights.sum())[200:270]
        return np.nansum(stats.nbinom.logpmf(counts.iloc[WINDOW], dispersion**-2, 1 / (1 + mean * dispersion**2)))

    off = pd.DatetimeIndex(eg.data.japan.days_off(DATES[0], DATES[-1]))
    assert MARINE_DAY in off
    calendar = v["weekday"][days.day_of_week] + v["holiday"] * days.isin(off)
    calendar += v["after_holiday"] * days.isin(off + pd.Timedelta(days=1))
    outside = cases[:"2022-06-19"].sum() + cases["2022-08-29":"2022-09-19"].sum()
    share = 202 / 1004
    return (
        log_probability(cases, v["reporting"] * np.exp(calendar), v["dispersion"], (6, 2))
        + log_probability(deaths, v["fatality"], v["death_dispersion"], (18, 8))
        + stats.norm.logpdf(
            0.2, new.sum() + outside / PEOPLE / v["reporting"], np.sqrt(share * (1 - share) / 1000 + 0.02**2)
        )
    )


def test_the_likelihood_is_scipys(everything):
    made, cases, deaths = everything
    ours = partial(jax.jit(JointDensity.log_likelihood), made.density.on_grid(1))
    for values in (VALUES, {name: 1.15 * value for name, value in VALUES.items()}):
        assert ours(values) == pytest.approx(by_scipy(values, cases, deaths), rel=1e-6)


@pytest.mark.parametrize("fitted_delay", [False, True])
def test_the_coordinates_carry_their_whole_jacobian(everything, declared, fitted_delay):
    rng, (joint, cases, _) = np.random.default_rng(1), everything
    if fitted_delay:
        counts = eg.read_counts(cases, population=PEOPLE)
        joint = declared(eg.models.Network, counts, drift=True, delay=eg.Delay("Gamma(2, 0.25)"))
    flat = with_flat_maps(Posterior(joint.density, joint.reparameterisation))
    maps = flat.normals, flat.shear, flat.reparameterisation.mimicry
    frame, shear, mimicry = jax.tree.map(lambda leaf: leaf + 0.03 * rng.random(leaf.shape), maps)
    frame = replace(frame, lead_scale=np.tril(frame.lead_scale), rest_scale=np.tril(frame.rest_scale))
    shear = replace(shear, scale=np.tril(shear.scale)) if fitted_delay else None
    offered = replace(joint.reparameterisation, ridge=Ridge.at(0.05, pinned=not fitted_delay), mimicry=mimicry)
    posterior = Posterior(joint.density, offered, frame, shear=shear)

    def values(free):
        found, log_jacobian = posterior.constrain(free)
        found = {name: found[name] for name in joint.density.names}
        return jax.flatten_util.ravel_pytree(found | {"weekday": found["weekday"] @ zero_sum_basis(7)})[0], log_jacobian

    jacobian, claimed = jax.jit(jax.jacfwd(values, has_aux=True))(rng.normal(size=posterior.size) - 1)
    assert claimed == pytest.approx(np.linalg.slogdet(jacobian)[1], abs=1e-8)


@given(st.floats(-7, 7), st.floats(0.001, 0.99), st.sampled_from([1e-7, 1e-3, 0.2]), st.booleans())
def test_every_cv2_and_reporting_has_coordinates(log_cv2, reporting, reported, pinned):
    assert there_and_back(Ridge.at(reported, pinned), np.exp(log_cv2), reporting) == pytest.approx(
        (np.exp(log_cv2), reporting), rel=1e-6
    )


@jax.jit
def there_and_back(ridge, cv2, reporting):
    return ridge.values(*ridge.coordinates(cv2, reporting))[:2]


def test_the_gradient_is_right_despite_a_missing_day_and_a_failed_solve_is_infinite(simulated, declared):
    counts = replace(simulated, series=simulated.series.mask(np.arange(112) == 9))
    joint = declared(eg.models.Network, counts)
    call = Compiler().bind(energy, Posterior(joint.density, joint.reparameterisation))
    free = np.array([2.0, 0.0, 0.4, 6.0, -1.5, *np.linspace(-0.1, 0.1, 6)])
    differences = [(call(free + 1e-5 * unit)[0] - call(free - 1e-5 * unit)[0]) / 2e-5 for unit in np.eye(len(free))]
    assert call(free)[1] == pytest.approx(differences, rel=1e-5, abs=1e-3)
    value, gradient = call(free + 40 * np.eye(len(free))[3])
    assert value == np.inf
    assert not gradient.any()


def test_the_samplers_loop_has_the_gradient_of_a_plain_scan(everything):
    density, weights = everything[0].density, np.cos(np.arange(168))

    def weighed(route):
        return jax.jit(jax.value_and_grad(lambda values: density.run(values, route)[0]["infections"] @ weights))(VALUES)

    ours, plain = (jax.flatten_util.ravel_pytree(weighed(route))[0] for route in ("quick", "plain"))
    assert np.count_nonzero(plain) > 10
    np.testing.assert_allclose(ours, plain, rtol=1e-9, atol=1e-18)


@pytest.mark.parametrize("n", [0, 1, 7, 300])
def test_the_log_of_a_rising_factorial_and_its_derivative_are_those_of_its_factors(n):
    x = np.logspace(-8, 20, 501)
    value, slope = jax.device_get(jax.jit(jax.vmap(jax.value_and_grad(log_rising), (0, None)))(x, float(n)))
    factors = x[:, None] + np.arange(n)
    np.testing.assert_allclose(value, np.log(factors).sum(axis=1), rtol=1e-14, atol=1e-11)
    np.testing.assert_allclose(x * slope, (x[:, None] / factors).sum(axis=1), rtol=1e-12, atol=2e-11)


def test_a_vanishing_dispersion_gives_the_poisson_and_no_false_mode():
    counts, values = np.arange(30.0), {"dispersion": np.logspace(-12, -6, 7)[:, None], "days": 1.0}
    found = eg.likelihoods.NegativeBinomial().log_kernel(counts, 4.0, values) - special.gammaln(counts + 1)
    np.testing.assert_allclose(found, np.tile(stats.poisson.logpmf(counts, 4), (7, 1)), atol=1e-8)


def test_held_out_counts_do_not_reach_the_fit(everything):
    early = everything[0].until(DATES[WINDOW][29]).density.observations
    assert [np.flatnonzero(early[name].known).max() for name in ("cases", "deaths")] == [29, 29]
    assert early["surveys"].days.sum() == 30


def test_a_comparison_scores_the_cases_and_learns_from_the_deaths_too(declared, everything):
    _, cases, deaths = everything
    counts = eg.read_counts(cases.resample("W").sum(), population=PEOPLE)
    joint = declared(eg.models.Network, counts.between("2022-06-06", "2022-08-28"), deaths=eg.read_counts(deaths))
    scored, news = arrivals(joint, {"cases": np.full((1, 168), -1.0), "deaths": np.full((1, 168), -0.5)})
    assert (scored.tolist(), news.tolist()) == ([[-1] * 12], [[-1 - 7 * 0.5] * 12])


def test_a_mode_has_a_factor_however_ill_conditioned_it_is():
    turn = np.linalg.qr(np.random.default_rng(0).normal(size=(120, 120)))[0]
    mild, harsh = (Mode(np.zeros(120), turn * np.logspace(-1, top, 120) @ turn.T, 0.0) for top in (3, 18))
    np.testing.assert_allclose(mild.scale, np.linalg.cholesky(np.linalg.inv(mild.precision)), atol=1e-9)
    with pytest.raises(np.linalg.LinAlgError):
        np.linalg.cholesky(np.linalg.inv(harsh.precision))
    assert np.isfinite(harsh.scale).all()
    assert (np.diag(harsh.scale) > 0).all()


def test_doses_become_the_rate_that_vaccinates_as_many():
    doses = pd.Series(5000.0, pd.date_range("2022-06-01", "2022-10-31"))
    psi = vaccination_rate(doses, 1e6, Timeline(DATES, 60))
    # Protection begins on 15 June, the tenth day.
    assert 1 - np.exp(-psi.sum()) == pytest.approx(51 * 0.005)
    with pytest.raises(eg.InputError, match="more doses than people"):
        vaccination_rate(doses, 1e5, Timeline(DATES, 60))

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
from epigrad.core.compile import Compiler
from epigrad.inference.coordinates import Ridge
from epigrad.inference.design import design, held_out, on_grid
from epigrad.inference.framing import _flat_frame
from epigrad.inference.modes import energy
from epigrad.inference.observation import HELMERT, log_gamma
from epigrad.inference.parts import Parts, delay_weights, vaccination_rate
from epigrad.inference.posterior import Posterior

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
        "weekday": np.linspace(-0.2, 0.3, 6),
        "drift": 0.1 * np.sin(np.arange(12)),
    },
}


@pytest.fixture(scope="module")
def everything():
    rng = np.random.default_rng(0)
    cases = pd.Series(rng.poisson(400, len(DATES)), DATES, float).mask(DATES == "2022-07-05")
    deaths = pd.Series(rng.poisson(3, len(DATES)), DATES, float)
    survey = eg.data.Survey(None, datetime.date(2022, 10, 1), datetime.date(2022, 10, 5), 0.2, 1000)
    parts = Parts(
        drift=True,
        covariates={"ban": pd.Series(DATES >= "2022-07-20", DATES, float)},
        delay=(6, 2),
        holidays=True,
        deaths=eg.read_counts(deaths),
        surveys=[survey],
    )
    counts = eg.read_counts(cases, population=PEOPLE).between(DATES[WINDOW][0], DATES[WINDOW][-1])
    return design(eg.models.Network, counts, parts, Compiler()), cases, deaths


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
        weights = weights[: len(delay_weights("delay", delay))]
        history = np.append(new[0] * np.exp(v["earlier_growth"] * np.arange(-200, 0)), new)
        mean = mean * PEOPLE * np.convolve(history, weights / weights.sum())[200:270]
        return np.nansum(stats.nbinom.logpmf(counts.iloc[WINDOW], dispersion**-2, 1 / (1 + mean * dispersion**2)))

    off = pd.DatetimeIndex(eg.data.japan.days_off(DATES[0], DATES[-1]))
    assert MARINE_DAY in off
    calendar = (HELMERT @ v["weekday"])[days.day_of_week] + v["holiday"] * days.isin(off)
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


def test_the_likelihood_is_scipys_up_to_a_constant(everything):
    made, cases, deaths = everything
    other = {name: 1.15 * value for name, value in VALUES.items()}
    ours = partial(jax.jit(Posterior.log_likelihood), on_grid(made.posterior, 1))
    assert ours(other) - ours(VALUES) == pytest.approx(
        by_scipy(other, cases, deaths) - by_scipy(VALUES, cases, deaths), rel=1e-6
    )


@pytest.mark.parametrize("pinned", [False, True])
def test_the_coordinates_carry_their_whole_jacobian(everything, pinned):
    rng, posterior = np.random.default_rng(1), everything[0].posterior
    flat = _flat_frame(posterior)
    frame = jax.tree.map(lambda leaf: leaf + 0.03 * rng.random(leaf.shape), flat)
    frame = replace(frame, lead_scale=np.tril(frame.lead_scale), rest_scale=np.tril(frame.rest_scale))
    posterior = replace(posterior, frame=frame, ridge=Ridge.at(0.05, pinned))

    def values(free):
        found, log_jacobian = posterior.constrain(free)
        return jax.flatten_util.ravel_pytree(found)[0], log_jacobian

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


def test_the_gradient_is_right_despite_a_missing_day_and_a_failed_solve_is_infinite(simulated):
    counts = replace(simulated, series=simulated.series.mask(np.arange(112) == 9))
    call = Compiler().bind(energy, design(eg.models.Network, counts, Parts(), Compiler()).posterior)
    free = np.array([2.0, 0.0, 0.4, 6.0, -1.5, *np.linspace(-0.1, 0.1, 6)])
    differences = [(call(free + 1e-5 * unit)[0] - call(free - 1e-5 * unit)[0]) / 2e-5 for unit in np.eye(len(free))]
    assert call(free)[1] == pytest.approx(differences, rel=1e-5, abs=1e-3)
    value, gradient = call(free + 40 * np.eye(len(free))[3])
    assert value == np.inf
    assert not gradient.any()


def test_the_samplers_loop_has_the_gradient_of_a_plain_scan(everything):
    epidemic = everything[0].posterior.epidemic

    def weighed(route):
        return jax.jit(jax.value_and_grad(lambda values: route(values) @ np.cos(np.arange(epidemic.length))))(VALUES)

    ours, plain = (
        jax.flatten_util.ravel_pytree(weighed(f))[0] for f in (epidemic.infections_to_sample, epidemic.infections)
    )
    assert np.count_nonzero(plain) > 10
    np.testing.assert_allclose(ours, plain, rtol=1e-9, atol=1e-18)


def test_log_gamma_and_its_derivative_are_scipys():
    x = np.logspace(-8, 12, 2001)
    value, slope = jax.jit(jax.vmap(jax.value_and_grad(log_gamma)))(x)
    assert np.asarray(value) == pytest.approx(special.gammaln(x), rel=1e-14, abs=1e-11)
    assert np.asarray(slope) == pytest.approx(special.digamma(x), rel=1e-13, abs=2e-11)


def test_held_out_counts_do_not_reach_the_fit(everything):
    made = everything[0]
    early = held_out(made, 30)
    assert [np.flatnonzero(series.weight).max() for series in early.reports.values()] == [29, 29]
    assert early.surveys.days.sum() == 30


def test_doses_become_the_rate_that_vaccinates_as_many():
    doses = pd.Series(5000.0, pd.date_range("2022-06-01", "2022-10-31"))
    psi = vaccination_rate(doses, 1e6, DATES, 60)
    # Protection begins on 15 June, the tenth day.
    assert 1 - np.exp(-psi.sum()) == pytest.approx(51 * 0.005)
    with pytest.raises(eg.InputError, match="more doses than people"):
        vaccination_rate(doses, 1e5, DATES, 60)

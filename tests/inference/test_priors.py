import math

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import epigrad as eg
from epigrad._xla.compile import Compiler
from epigrad.core.parameters import Declaration
from epigrad.core.priors import FAMILIES, NamedFamily, parse_prior
from epigrad.infer.parameter import Parameter, zero_sum_basis
from epigrad.posterior.summary.paths import courses


@pytest.mark.parametrize(
    "text", ["LogNormal(log(1.5), 0.4)", "lognormal(log 1.5, 2/5)", " LogNormal(scale=0.4, loc=log(3/2)) "]
)
def test_spellings_of_one_prior(text):
    prior = parse_prior("r0", text)
    assert (type(prior), prior.loc, prior.scale) == (dist.LogNormal, math.log(1.5), 0.4)
    assert parse_prior("r0", Parameter.of("r0", prior, Declaration()).text).loc == prior.loc


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("LogNormel(0, 1)", "LogNormal"),
        ("Normal(0)", r"Normal\(loc, scale\)"),
        ("Normal(0, -1)", "above 0"),
        ("Uniform(2, 1)", "lower end"),
        ("Normal(1/0, 1)", "cannot be read"),
        ("Normal(len('abc'), 1)", "cannot be read"),
    ],
)
def test_a_bad_prior_names_its_fault(text, cause):
    with pytest.raises(eg.InputError, match=cause):
        parse_prior("r0", text)


@given(st.text("Normal(0,1)-/e9 .[]'log", max_size=20))
def test_any_text_is_a_prior_a_number_or_a_clean_refusal(text):
    try:
        found = parse_prior("r0", text)
    except eg.InputError as error:
        assert "r0" in str(error)
    else:
        assert isinstance(found, float | dist.Distribution)


@pytest.mark.parametrize(
    ("model", "priors", "fitted"),
    [
        (eg.models.Network, {}, {"r0", "cv2"}),
        (eg.models.Network(gamma=0.2), {}, {"r0", "cv2"}),
        (eg.models.Network(cv2=1.0), {}, {"r0"}),
        (eg.models.Network, {"cv2": 0, "gamma": "Gamma(36, 216)"}, {"r0", "gamma"}),
        (eg.models.Network(r0=2.0, gamma=dist.LogNormal(-2, 0.1)), {}, {"cv2", "gamma"}),
    ],
)
def test_a_parameter_is_fitted_when_it_has_a_prior(simulated, declared, model, priors, fitted):
    names = declared(model, simulated, priors=priors).density.names
    assert set(names) == fitted | {"reporting", "first_count", "dispersion", "weekday"}


def test_a_prior_outside_the_range_is_refused(simulated):
    with pytest.raises(eg.InputError, match="wholly outside"):
        eg.fit(eg.models.Network, simulated, priors={"reporting": "Uniform(2, 3)"})


@pytest.mark.parametrize("family", FAMILIES)
def test_a_familys_draws_and_cdf_are_those_of_the_law_that_numpyro_scores(family):
    scored = parse_prior("x", f"{family}{(0.5, 2.0, 3.0)[: len(FAMILIES[family].arguments)]}")
    law = NamedFamily.of(scored)
    assert np.diff(law.cdf([0.7 - 1e-6, 0.7 + 1e-6]))[0] / 2e-6 == pytest.approx(np.exp(scored.log_prob(0.7)))
    np.testing.assert_allclose(law.cdf([-np.inf, np.inf]), [0, 1], atol=1e-15)
    assert stats.kstest(law.draw(np.random.default_rng(0), (4000,)), law.cdf).pvalue > 0.001


@pytest.mark.parametrize(
    ("model", "cause"), [(eg.models.Prevention, "switches abruptly"), (eg.models.DiscreteSIR, "whole steps")]
)
def test_a_model_that_fixed_steps_cannot_follow_is_refused(simulated, model, cause):
    with pytest.raises(eg.InputError, match=cause):
        eg.fit(model, simulated)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"drift_days": 7, "full": False}, "Give drift=True too"),
        ({"drift": ["2021-07-12"]}, "True or False.*changes="),
        ({"holidays": "no"}, "True or False"),
        ({"drft": True}, "Did you mean 'drift'"),
        ({"drift": True, "drift_days": 0}, "drift_days"),
        ({"surveys": "japan"}, "read_surveys"),
        ({"priors": {"gamma": [0.1, 0.2]}}, "one number"),
    ],
)
def test_options_that_would_be_misread_are_refused(simulated, options, cause):
    with pytest.raises(eg.InputError, match=cause):
        eg.fit(eg.models.Network, simulated, **options)


def test_deaths_come_from_the_column_of_deaths_and_suit_a_model_with_a_word_setting(simulated, declared):
    table = simulated.series.to_frame("cases").assign(deaths=np.arange(len(simulated)) % 3)
    joint = declared(eg.models.SIRD, simulated, deaths=table, priors={"ifr_form": "jones"})
    assert set(joint.streams["deaths"].values) == {0, 1, 2}
    assert not joint.streams["deaths"].warnings
    assert joint.density.epidemic.model.ifr_form == "jones"


def test_doses_replace_the_models_own_rate_of_vaccination(simulated, declared):
    joint = declared(eg.models.NetworkVaccine(classes=2), simulated, doses=0 * simulated.series + 10)
    assert joint.density.epidemic.model.psi == 0


def test_a_constant_rate_of_vaccination_is_not_taken_for_heterogeneity(simulated, declared):
    model = eg.models.NetworkVaccine(classes=2, cv2=1e-6, psi=0.01, delta=0.3)
    values = {"r0": np.array([1.8]), "reporting": np.array([0.3]), "first_count": np.array([100.0])}
    fall = Compiler().bind(courses, declared(model, simulated).density)(values)[2]
    assert fall["vaccination"] > 0.1
    assert abs(fall["heterogeneity"]) < 0.1 * fall["vaccination"]


def test_the_zero_sum_basis_is_numpyros():
    free = np.linspace(-1, 2, 6)
    np.testing.assert_allclose(zero_sum_basis(7) @ free, dist.transforms.ZeroSumTransform(1)(free), atol=1e-14)


def test_a_prior_that_is_cut_to_its_range_is_drawn_from_as_it_is_scored():
    parameter = Parameter.of("gamma", dist.Normal(0.4, 0.5), Declaration(low=0))
    cut = stats.truncnorm(-0.8, np.inf, 0.4, 0.5)
    ours = parameter.sample(np.random.default_rng(0), 2000, {})
    for draws in (ours, parameter.prior({}).sample(jax.random.key(0), (2000,))):
        assert stats.kstest(np.asarray(draws), cut.cdf).pvalue > 0.01


@pytest.mark.parametrize(
    ("prior", "size"),
    [
        (dist.Dirichlet(np.ones(3)), 2),
        (dist.MultivariateNormal(np.ones(3), np.eye(3)), 3),
        (dist.TruncatedNormal(np.ones(3), 1, low=0), 3),
        (parse_prior("shares", "Gamma([1, 2, 3], 2)"), 3),
    ],
)
def test_a_prior_may_be_of_an_array(prior, size):
    parameter = Parameter.of("shares", prior, Declaration(low=0))
    draws = parameter.sample(np.random.default_rng(0), 5, {})
    assert (parameter.size, draws.shape, draws.min() > 0) == (size, (5, 3), True)
    np.testing.assert_allclose(parameter.constrain(parameter.unconstrain(draws[0]))[0], draws[0])
    assert parameter.prior({}).log_prob(draws[0]) == pytest.approx(float(prior.log_prob(draws[0]).sum()))

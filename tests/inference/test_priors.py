import math

import numpy as np
import numpyro.distributions as dist
import pytest
from hypothesis import given
from hypothesis import strategies as st

import epigrad as eg
from epigrad.core.compile import Compiler
from epigrad.core.parameters import Declaration
from epigrad.inference.design import design
from epigrad.inference.fitting import split_options
from epigrad.inference.parts import Parts
from epigrad.inference.paths import courses
from epigrad.inference.priors import _FAMILIES, Unknown, parse_prior


@pytest.mark.parametrize(
    "text", ["LogNormal(log(1.5), 0.4)", "lognormal(log 1.5, 2/5)", " LogNormal(scale=0.4, loc=log(3/2)) "]
)
def test_spellings_of_one_prior(text):
    prior = parse_prior("r0", text)
    assert (type(prior), prior.loc, prior.scale) == (dist.LogNormal, math.log(1.5), 0.4)
    assert parse_prior("r0", Unknown.of("r0", prior, Declaration()).text).loc == prior.loc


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
def test_a_parameter_is_fitted_when_it_has_a_prior(simulated, model, priors, fitted):
    names = design(model, simulated, Parts(priors=priors), Compiler()).posterior.names
    assert set(names) == fitted | {"reporting", "first_count", "dispersion", "weekday"}


def test_a_prior_outside_the_range_is_refused(simulated):
    with pytest.raises(eg.InputError, match="wholly outside"):
        eg.fit(eg.models.Network, simulated, priors={"reporting": "Uniform(2, 3)"})


@pytest.mark.parametrize("family", _FAMILIES)
def test_scipy_draws_from_the_law_that_numpyro_scores(family):
    names, in_scipy = _FAMILIES[family]
    arguments = (0.5, 2.0, 3.0)[: len(names)]
    assert in_scipy(*arguments).logpdf(0.7) == pytest.approx(parse_prior("x", f"{family}{arguments}").log_prob(0.7))


@pytest.mark.parametrize(
    ("model", "cause"), [(eg.models.Prevention, "switches abruptly"), (eg.models.DiscreteSIR, "whole steps")]
)
def test_a_model_that_fixed_steps_cannot_follow_is_refused(simulated, model, cause):
    with pytest.raises(eg.InputError, match=cause):
        eg.fit(model, simulated)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"drift_days": 7}, "Give --drift too"),
        ({"drift": True, "drift_days": 0}, "drift_days"),
        ({"surveys": "japan"}, "read_surveys"),
        ({"priors": {"gamma": [0.1, 0.2]}}, "one number"),
    ],
)
def test_options_that_would_be_misread_are_refused(simulated, options, cause):
    with pytest.raises(eg.InputError, match=cause):
        eg.fit(eg.models.Network, simulated, **options)


def test_deaths_come_from_the_column_of_deaths_and_suit_a_model_with_a_word_setting(simulated):
    table = simulated.series.to_frame("cases").assign(deaths=np.arange(len(simulated)) % 3)
    parts, _ = split_options({"deaths": table, "priors": {"ifr_form": "jones"}})
    assert set(parts.deaths.series) == {0, 1, 2}
    assert not parts.deaths.warnings
    assert design(eg.models.SIRD, simulated, parts, Compiler()).posterior.epidemic.model.ifr_form == "jones"


def test_doses_replace_the_models_own_rate_of_vaccination(simulated):
    parts = Parts(doses=0 * simulated.series + 10)
    assert design(eg.models.NetworkVaccine(classes=2), simulated, parts, Compiler()).posterior.epidemic.model.psi == 0


def test_a_constant_rate_of_vaccination_is_not_taken_for_heterogeneity(simulated):
    model = eg.models.NetworkVaccine(classes=2, cv2=1e-6, psi=0.01, delta=0.3)
    posterior = design(model, simulated, Parts(), Compiler()).posterior
    values = {"r0": np.array([1.8]), "reporting": np.array([0.3]), "first_count": np.array([100.0])}
    fall = Compiler().bind(courses, posterior)(values)[1]
    assert fall["vaccination"] > 0.1
    assert abs(fall["heterogeneity"]) < 0.1 * fall["vaccination"]

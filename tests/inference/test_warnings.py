"""When each of a fit's warnings is given, and what it says in both languages. The draws here are made up."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import epigrad as eg
from epigrad.generative.trend.history import history_warnings, in_weeks
from epigrad.infer.convergence import Convergence, assess
from epigrad.infer.run import Run
from epigrad.infer.settings import Sampling
from epigrad.posterior import ranking
from epigrad.posterior.compare import _answer, _cannot_choose
from epigrad.posterior.summary import checks, estimates
from epigrad.posterior.summary import regional_checks as of_regions
from epigrad.results import Result

SOUND = Convergence({"r0": 1.009}, {"r0": 401.0}, 4, 0.001)
RUN = Run(None, {}, np.zeros((4, 1000)), {}, SOUND, Sampling().settled(hard=False), modes=1, attempts=1)


def said(found):
    """Each warning's code and English, once its Japanese is seen to hold the same numbers and no English prose."""
    for entry in found:
        english, japanese = entry["message"], entry["message_ja"]
        assert japanese.endswith("。")
        assert not re.search("[a-z]{3} [a-z]{3}", japanese)
        assert set(re.findall(r"\d+(?:\.\d+)?", english)) <= set(re.findall(r"\d+(?:\.\d+)?", japanese))
    return " ".join(f"[{entry['code']}] {entry['message']}" for entry in found)


@pytest.mark.parametrize(
    ("failure", "others", "expected"),
    [
        ({"r_hat": {"r0": 1.0, "cv2": 1.011}}, {}, "R-hat is 1.011 for cv2.*Raise draws"),
        ({"r_hat": {"r0": np.nan}}, {}, "R-hat is nan"),
        ({"ess": {"r0": 900, "cv2": 399}}, {}, "cv2 has 399 effective draws.*Raise draws"),
        ({"tail_ess": {"r0": 399}}, {}, "r0 has 399 effective draws in its tails.*Raise draws"),
        ({"nested_r_hat": {"r0": 1.02}}, {}, "nested R-hat is 1.020 for r0"),
        ({"sub_chain_ess": {"r0": 200}}, {}, "r0 has 200 effective draws"),
        ({"stuck": 2}, {}, "2 of the sub-chains got stuck"),
        ({"unsettled": ("cv2",)}, {}, "an end of the 90% interval of cv2.*Raise draws"),
        ({"divergent_share": 0.0011}, {}, "0.11% of the draws diverged.*Raise target_accept"),
        ({"r_hat": {"r0": 1.3}}, {"modes": 2}, "several modes"),
        ({}, {"solver_error": 0.11}, "log likelihood by 0.11.*too stiff"),
    ],
)
def test_each_failed_check_of_the_sampler_has_its_reason_and_remedy(failure, others, expected):
    run = replace(RUN, convergence=replace(SOUND, **failure), **others)
    assert (RUN.ok, checks.convergence_warnings(RUN), run.ok) == (True, [], False)
    assert re.search(rf"^\[not_converged\] Do not use.*{expected}", said(checks.convergence_warnings(run)))


def test_chains_that_never_move_have_not_converged():
    stuck = replace(RUN, convergence=assess({"r0": np.ones((4, 100))}, np.zeros((4, 100), bool)))
    assert "R-hat is inf for every parameter" in said(checks.convergence_warnings(stuck))


@pytest.mark.parametrize(("method", "code"), [("laplace", "[approximate]"), ("prior", "[prior_only]")])
def test_draws_that_are_not_from_a_sampler_are_labelled(method, code):
    run = replace(RUN, settings=replace(RUN.settings, method=method))
    assert said(checks.convergence_warnings(run)).startswith(code)


def test_streaks_and_a_band_that_is_too_narrow_are_each_a_misfit(simulated, declared):
    rng, joint, mean = np.random.default_rng(0), declared(eg.models.Network, simulated), np.full((500, 112), 1000.0)
    replicated, noise = rng.normal(mean, 50), rng.normal(size=112)

    def warned(errors):
        found = checks.predictive_checks(1000 + 50 * errors, mean, replicated)
        return said(checks.misfit_warnings(joint, "cases", found))

    assert warned(noise) == ""
    assert re.search(r"cases well: its errors run in streaks \(.{20}\)\. So.*drift=True", warned(np.sort(noise)))
    assert re.search(r"cases well: its 90% band holds only \d\d% of them\. So", warned(2 * noise))


def test_the_remedy_for_a_misfit_suits_the_stream(simulated, declared):
    beds = eg.Stream(simulated.series, stay=(7, 3))
    joint = declared(eg.models.Network, simulated, drift=True, streams={"beds": beds})
    failed = {"autocorrelation_p": 0, "residual_autocorrelation": 0.8, "coverage_p": 0, "coverage_90": 0.6}
    cases, stock = (said(checks.misfit_warnings(joint, name, failed)) for name in ("cases", "beds"))
    assert cases.endswith("a shorter drift_days=, or in Japan holidays=True.")
    assert re.search("stream beds.*let beds_scale vary.*every = 7", stock)


@pytest.mark.parametrize(
    ("name", "median", "survey_error", "expected"),
    [
        ("reporting", 0.3, 2.9, "^$"),
        ("reporting", 0.02, 0, r"^\[implausible_reporting\].*50 infections.*prior puts it above 10.4%\. It"),
        ("reporting", 0.3, 3.1, r"^\[implausible_reporting\].*although an antibody survey found far fewer\. It"),
        ("reporting", 0.3, -3.1, r"^\[misfit\].*far more infections"),
        (None, 0.3, 3.1, r"^\[misfit\].*far fewer infections"),
    ],
)
def test_a_reporting_that_the_prior_or_a_survey_rules_out(name, median, survey_error, expected):
    run, prior = replace(RUN, values={"reporting": np.full(9, median)}), {"reporting": np.linspace(0.1, 0.5, 101)}
    assert re.search(expected, said(checks.reporting_warnings(name, run, prior, np.array([survey_error]))))


def row(width_ratio, prior_sensitivity=0.0, q95=1.0):
    return {"width_ratio": width_ratio, "prior_sensitivity": prior_sensitivity, "q50": q95 / 2, "q95": q95}


@pytest.mark.parametrize(
    ("cv2", "reporting", "ridge", "undecided"),
    [
        (row(0.6), row(0.3, 0.2), 0.8, set()),
        (row(0.1), row(0.75), 0.8, {"reporting"}),
        (row(0.1), row(0.4, 0.06), 0.8, {"reporting"}),
        (row(0.1, 0.06), row(0.75), 0.8, {"cv2", "reporting", "final_size"}),
        (row(0.1), row(0.1), 0.95, {"cv2", "reporting", "final_size"}),
        (row(0.9, q95=0.05), row(0.1), 0.8, {"cv2"}),
    ],
)
def test_what_is_left_to_the_priors(cv2, reporting, ridge, undecided):
    rows = {"cv2": cv2, "reporting": reporting, "final_size": row(0.1)}
    assert estimates.left_to_priors(rows, ("cv2", "reporting"), ridge) == undecided


def test_a_survey_is_advised_only_where_there_is_none():
    pair = ("cv2", "reporting")
    without, with_one = (
        said([estimates.identification_warning(list(pair), pair, ridge, "reporting", surveyed)])
        for ridge, surveyed in ((0.97, False), (np.nan, True))
    )
    assert re.search(r"correlation 0.970.*damping.*Add an antibody survey", without)
    assert with_one.endswith("other values. Set a prior from other evidence (priors=).")


@pytest.mark.parametrize(("median", "side"), [(0.3, "below"), (7.0, "above")])
def test_a_conflict_says_on_which_side_of_the_prior_the_estimate_lies(simulated, declared, median, side):
    (r0,) = (each for each in declared(eg.models.Network, simulated).density.parameters if each.name == "r0")
    rows, prior = {"r0": {"q50": median}}, {"r0": np.ones(9)}
    assert f"far {side} its" in said([estimates.conflict_warning(estimates.conflicts_of(r0, rows, prior), rows)])
    assert not estimates.conflicts_of(r0, {"r0": {"q50": 5.0}}, prior)


def test_a_warning_of_some_regions_quotes_the_first_of_them():
    own = [_cannot_choose(surveyed=False)]
    found = checks.in_regions({"北": [], "南": own, "東": [_cannot_choose(surveyed=True)]})
    assert said(found) == f"[cannot_choose] In 2 of 3 regions. 南, for one: {own[0]['message']}"
    assert found[0]["message_ja"].endswith(own[0]["message_ja"])


def test_regions_together_misfit_if_their_spread_or_a_survey_is_not_reproduced():
    spread = {"total_spread": 0.2, "total_spread_simulated": 0.5, "total_spread_p": 0.0}
    found = of_regions.misfit_warnings(spread, np.array([0.0, -3.1]))
    assert "differ by 0.20 on a log scale" in said(found)
    assert found[0]["checks"] == ["total_spread", "surveys"]


@pytest.mark.parametrize(
    ("rejected", "verdict"),
    [
        (["homogeneous"], ["undecided", "undecided"]),
        (["homogeneous", "homogeneous + drift"], ["needed", "undecided"]),
        (["homogeneous", "heterogeneous", "heterogeneous + drift"], ["rejected", "needed"]),
    ],
)
def test_a_cause_is_needed_only_if_every_model_without_it_is_rejected(rejected, verdict):
    assert [_answer(set(rejected), place) for place in (0, 1)] == verdict


@pytest.mark.parametrize(
    ("known", "missing", "seasonal", "expected"),
    [
        (6, 1, False, "^$"),
        (5, 0, False, r"^\[few_weeks\] Only 5"),
        (8, 2, False, r"^\[stale_counts\] The last 2 weeks.*from 2030-02-24"),
        (156, 0, True, r"^\[few_seasons\].*3.0 years"),
        (208, 0, True, "^$"),
    ],
)
def test_a_short_or_stale_history(known, missing, seasonal, expected):
    dates = pd.date_range("2030-01-06", periods=known + missing, freq="7D")
    counts = eg.read_counts(pd.Series(np.random.default_rng(0).poisson(500, len(dates)), dates, float))
    counts = replace(counts, series=counts.series.where(np.arange(len(dates)) < known))
    assert re.search(expected, said(history_warnings(in_weeks(counts, None)[1], seasonal)))


def test_a_ranking_names_the_fits_and_the_streams_that_it_cannot_vouch_for():
    sound = Result({"warnings": []}, groups={"log_likelihood": {"cases": None, "deaths": None}})
    failed = Result({"warnings": [{"code": "not_converged"}]}, groups={"log_likelihood": {"cases": None}})
    found = said(ranking._warnings({"a": sound, "b": failed}, ["cases"], {"a": 3, "b": 0}, 112))
    assert re.search(r"ranking: b did not.*\[unreliable_score\].*: 3 of 112 in a\..*not every fit has deaths", found)

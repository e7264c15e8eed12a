import math
import subprocess
import sys

import pytest
from hypothesis import given
from hypothesis import strategies as st

from epigrad.errors import InputError
from epigrad.report import findings
from epigrad.report.figures.language import Say, number
from epigrad.report.fit_verdict import doubt

RIDGE = ("cv2", "reporting", "herd_immunity_threshold")


def test_an_identified_fit_opens_with_cv2_and_both_thresholds(made_up_fit):
    fit = made_up_fit()
    first = findings(fit)[0]
    assert f"CV² is {fit.summary['parameters']['cv2']['q50']:.2f}" in first
    assert "against 33%" in first


@pytest.mark.parametrize("lang", ["en", "ja"])
@pytest.mark.parametrize(
    "fault",
    [
        {"unidentified": RIDGE},
        {"codes": ["misfit"]},
        {"codes": ["implausible_reporting"]},
        {"codes": ["not_converged"]},
    ],
)
def test_cv2_is_not_stated_where_the_data_did_not_make_it(made_up_fit, fault, lang):
    fit = made_up_fit(**fault)
    median = number(fit.summary["parameters"]["cv2"]["q50"])
    assert median in " ".join(findings(made_up_fit(), lang))
    assert median not in " ".join(findings(fit, lang))
    assert doubt(fit, "cv2", Say(lang))


@pytest.mark.parametrize(
    ("codes", "opening"),
    [
        (["not_identified", "misfit", "not_converged"], "The sampler did not converge"),
        (["not_identified", "misfit"], "The model does not fit"),
        (["implausible_reporting"], "The fit explains the wave only by implausibly many"),
    ],
)
def test_the_gravest_fault_leads(made_up_fit, codes, opening):
    assert findings(made_up_fit(codes))[0].startswith(opening)


def test_the_turn_is_the_first_day_below_one(made_up_fit):
    fit = made_up_fit()
    share = fit.tables["counts"]["observed"][:41].sum() / 1e6
    assert f"around 2031-02-10, when the window's reported cases had reached {share:.1%}" in " ".join(findings(fit))


@pytest.mark.parametrize(
    ("r_t", "words"), [(1.2, "on the last day, so the end of this growth"), (0.8, "no growing wave")]
)
def test_a_window_without_a_turn_says_so(made_up_fit, r_t, words):
    fit = made_up_fit()
    fit.tables["daily"]["r_t_q50"] = r_t
    assert words in " ".join(findings(fit))


def test_r0_is_said_to_belong_to_the_start_of_the_window(made_up_fit):
    assert "r0 is the reproduction number at the window's start" in findings(made_up_fit())[-1]


def test_true_values_are_counted(made_up_fit):
    assert "1 of 2 lie in" in " ".join(findings(made_up_fit(truth={"r0": 1.5, "cv2": 50.0})))


def test_an_unknown_language_is_refused(made_up_fit):
    with pytest.raises(InputError, match="language"):
        findings(made_up_fit(), "fr")


def test_a_verdict_waits_for_neither_matplotlib_nor_jax():
    code = "import sys, epigrad.report.fit; sys.exit(bool({'jax', 'matplotlib'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@given(st.floats(allow_nan=False, allow_infinity=False, min_value=-1e300, max_value=1e300))
def test_a_written_number_reads_back_to_three_digits(value):
    assert float(number(value).replace(",", "").replace("−", "-")) == pytest.approx(value, rel=5.01e-3, abs=0)


def test_the_split_of_the_turn_is_given_as_shares_of_r_t(made_up_fit):
    halved = dict.fromkeys(("q05", "q50", "q95"), math.log(2))
    turn = {"drift": halved | {"q05": -math.log(1.1)}, "depletion": halved, "peak_day": {"q50": 40}}
    verdict = " ".join(findings(made_up_fit(turn=turn)))
    assert "fewer susceptible people 50% to 50%; behaviour and measures −10% to 50%" in verdict


def test_an_approximation_is_labelled_before_any_number(made_up_fit):
    assert "approximation" in findings(made_up_fit(method="laplace"))[0]

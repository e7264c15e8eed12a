"""The first screen: an answer that claims no more than the warnings allow, in few words."""

import re

import pytest

from epigrad.report import render
from epigrad.report.figures.glossary import term
from epigrad.report.figures.language import Say
from epigrad.report.plan_rules import applies_at_once
from epigrad.results import Result


def first_screen(page):
    return re.search('<section class="opening.*?<figure', page, flags=re.DOTALL)[0]


def test_a_sound_fit_gives_its_estimate_and_leaves_its_warning_closed_under_the_figure(made_up_fit, opening_words):
    fit = made_up_fit(["missing", "missing"])
    page = render(fit, brief=True)
    # The made-up R_t is 1.5 - t / 79, which is below 1 from day 40 on.
    assert "began at 1.50 (90% interval 1.48 to 1.51) and fell below 1 around <time>2031-02-10<" in first_screen(page)
    assert "passes its checks" in first_screen(page) and "CV² is" in first_screen(page)
    assert len(opening_words(page)) <= 120
    assert page.count("<summary>Some counts are missing</summary>") == 1
    assert page.index("<svg") < page.index("Some counts are missing") < page.index("What was found")
    assert page.count("Cases a day</h3>") == 1


@pytest.mark.parametrize("code", ["misfit", "implausible_reporting"])
def test_a_fit_that_misfits_does_not_explain_the_wave(made_up_fit, code):
    shown = first_screen(render(made_up_fit([code]), brief=True))
    assert "Only roughly" in shown and "CV²" not in shown and "passes" not in shown


def test_a_misfit_that_the_first_figure_cannot_show_is_named(made_up_fit):
    fit = made_up_fit(["misfit"])
    fit.warnings[0]["stream"] = "deaths"
    assert "does not describe the stream deaths well" in first_screen(render(fit, brief=True))


def test_what_the_priors_decide_is_named_with_the_answer(made_up_fit):
    fit = made_up_fit(["not_identified"], unidentified=["cv2"])
    fit.warnings[0]["quantities"] = ["cv2", "reporting"]
    shown = first_screen(render(fit, brief=True))
    assert "do not settle" in shown and "the priors, not the data, decide cv2 and reporting" in shown


def test_a_result_that_did_not_converge_gives_no_number_anywhere_that_it_is_shown(made_up_fit):
    fit = made_up_fit(["not_converged"])
    assert not re.search(r"\d", first_screen(render(fit, brief=True)))
    assert "Do not use this result" in fit._repr_html_() and "charts unusable" in fit._repr_html_()
    assert "do not use" in fit.plot().get_suptitle()


def test_a_failed_plan_is_flagged_at_the_top_and_does_not_condemn_its_fit(made_up_fit):
    page = render(made_up_fit(["plan_failed"]), brief=True)
    assert page.index("Do not use the policy") < page.index("The reproduction number began")
    assert "did not converge" not in page


def test_many_grave_warnings_shorten_the_answer_and_lose_none_of_it(made_up_fit, opening_words):
    fit = made_up_fit(["not_new_cases", "sentinel", "too_smooth", "not_new_deaths"])
    broken = Result({"kind": "census", "warnings": made_up_fit(["not_converged"]).warnings})
    page = render(fit, broken, brief=True)
    assert len(opening_words(page)) <= 120
    assert "Do not use this result" in " ".join(opening_words(page))
    assert "CV² is" not in first_screen(page) and "CV² is" in page


@pytest.mark.parametrize(
    ("flag", "english", "japanese"),
    [
        ("scale transmission=0.8@2031-02-11", "transmission × 0.8 from 2031-02-11", "伝播率を0.8倍（2031-02-11〜）"),
        ("set cv2=0@..2031-03-10", "cv2 = 0 to 2031-03-10", "cv2 = 0（〜2031-03-10）"),
        ("shift doses=-14", "doses 14 days earlier", "接種回数を14日前倒し"),
        ("set menu", "set menu", "set menu"),
    ],
)
def test_a_scenario_that_is_named_by_its_flag_is_put_in_words(flag, english, japanese):
    assert (term(flag, Say()), term(flag, Say("ja"))) == (english, japanese)


@pytest.mark.parametrize(("level", "first", "at_once"), [(0.2, 0.2, True), (0.2, 0.1, False), (0.0, 0.0, False)])
def test_a_trigger_applies_at_once_only_if_it_does_in_nearly_every_draw(level, first, at_once):
    summary = {"policy": {"name": "trigger", "control": "x"}, "rule": {"level": level}, "controls": {"x": [first, 0.2]}}
    assert bool(applies_at_once(summary | {"horizon": {"first": "2031-02-11"}}, Say())) == at_once

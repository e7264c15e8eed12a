"""Pages as a reader meets them, in headless Chromium."""

import os
import re
import shutil

import pytest
from playwright.sync_api import sync_playwright

import epigrad as eg
from epigrad.app.studies.gathering import gathered
from epigrad.data import japan
from epigrad.messages import verbatim
from epigrad.report import render
from epigrad.results import warning

HOSTILE = "<script>alert(1)</script>" + "x" * 60


@pytest.fixture(scope="module")
def browser():
    program = shutil.which("chromium") or shutil.which("chromium-browser")
    if program is None:
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("needs chromium")
    with sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


def opened(browser, path):
    """The page at a phone's width, once it has passed the checks that every page must."""
    page = browser.new_page(viewport={"width": 360, "height": 740})
    page.set_default_timeout(300_000)
    complaints, requests = [], []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", complaints.append)
    page.on("dialog", complaints.append)
    page.on("request", lambda request: requests.append(request.url))
    page.goto(path.as_uri())
    page.evaluate("document.querySelectorAll('details').forEach(each => each.open = true)")
    assert complaints == []
    assert requests == [path.as_uri()]
    assert page.locator("script").count() == 0
    assert page.evaluate("document.documentElement.scrollWidth") <= 360
    captions = page.locator("figure > figcaption").all_text_contents()
    assert len(captions) == page.locator("figure").count() > 0
    assert all(len(caption) > 15 for caption in captions)
    return page


def test_a_fit_keeps_a_hostile_name_as_text(browser, made_up_fit, tmp_path):
    fit = made_up_fit(["misfit"], data={"region": HOSTILE, "source": "=1+1"}, names={"r0": "<img src=x>"})
    page = opened(browser, eg.save(fit, tmp_path / "fit") / "report.html")
    assert page.locator("h1").inner_text().startswith(HOSTILE)
    assert page.locator("img").count() == 0
    assert page.get_by_text("=1+1", exact=True).count() == 1


@pytest.mark.parametrize("size", [(390, 844), (1280, 720)])
def test_the_figure_is_on_the_first_screen_and_a_warning_opens(browser, made_up_fit, tmp_path, size):
    (path := tmp_path / "fit.html").write_text(render(made_up_fit(["not_converged"]), brief=True), encoding="utf-8")
    page = browser.new_page(viewport=dict(zip(("width", "height"), size, strict=True)))
    page.goto(path.as_uri())
    figure, stop = page.locator("svg").first.bounding_box(), page.locator(".stop")
    assert stop.bounding_box()["y"] < figure["y"] < size[1] - figure["height"]
    assert stop.evaluate("each => getComputedStyle(each).backgroundColor") == "rgb(179, 38, 30)"
    stamp = "each => getComputedStyle(each, '::after').content"
    assert page.locator("[role=img]").first.evaluate(stamp) == '"Do not use"'
    assert not page.get_by_text("The remedy for").is_visible()
    stop.locator("summary").click()
    assert page.get_by_text("The remedy for").is_visible()


def test_a_japanese_page_leaves_its_glyphs_to_the_browser(browser, made_up_fit, tmp_path):
    page = opened(browser, eg.save(made_up_fit(), tmp_path / "fit", lang="ja") / "report.html")
    assert page.locator("h1").inner_text().startswith("東京都")
    assert "感染のうち報告される割合" in page.locator("svg text").all_text_contents()
    fonts = "selector => getComputedStyle(document.querySelector(selector)).fontFamily"
    assert page.evaluate(fonts, "svg text") == page.evaluate(fonts, "body")
    prose = page.locator("h2, li, figcaption").all_inner_texts()
    assert [text for text in prose if re.search(r"[a-z]+ [a-z]+ [a-z]+", text)] == []


def job(region, variant, r0=1.5, codes=(), identified=True, status="done"):
    estimate = {"q05": r0 - 0.1, "q50": r0, "q95": r0 + 0.1, "identified": identified}
    return {"region": region, "wave": 7, "variant": variant, "status": status, "reused": False} | {
        "parameters": dict.fromkeys(("r0", "cv2"), estimate) if status == "done" else {},
        "warnings": [warning(code, verbatim("Why.", ja="理由と対処法です。")) for code in codes],
        "folder": f"jobs/{variant}{int(10 * r0)}" if status == "done" else None,
        "reason": None if status == "done" else HOSTILE,
        **{"first": "2031-01-01", "last": "2031-03-25", "cases": 500, "checks": {}, "turn": {}},
    }


def test_the_atlas_switches_marks_doubt_and_links_to_its_fits(browser, made_up_fit, opening_words, tmp_path):
    jobs = [
        *(job(region.name, "plain", 1 + region.code / 10) for region in japan.regions()),
        job("Tokyo", "drift", 1.1),
        job("Osaka", "drift", 1.1, ["misfit"]),
        job("Kyoto", "drift", 1.1, identified=False),
        job("Nara", "drift", 9.9, ["not_converged"]),
        job("=1+1", "drift", status="skipped"),
        job(HOSTILE, "drift", status="failed"),
    ]
    folder = eg.save(gathered(jobs, {"title": HOSTILE}), tmp_path / "atlas")
    eg.save(made_up_fit(names={"r0": "r0"}), folder / "jobs/drift11")
    page = opened(browser, folder / "report.html")
    assert "48 have one that also describes" in page.locator(".answer").inner_text()
    tiles = page.locator(".map a:visible")
    assert len(set(tiles.all_inner_texts())) == tiles.count() == 48

    page.get_by_text("cv2", exact=True).click()
    page.locator("label", has_text="drift").click()
    assert re.fullmatch("cv2.*drift", page.locator(".pane:visible h3").inner_text())
    cells = page.locator(".grid a:visible")
    look = "cells => cells.map(c => getComputedStyle(c)).map(s => s.background + s.outline + s.boxShadow)"
    assert len(set(cells.evaluate_all(look))) == 6
    assert "9.9" not in "".join(cells.all_inner_texts())
    cells.first.click()
    assert page.locator("h1").inner_text().startswith("Tokyo")
    assert len(opening_words((folder / "report.html").read_text(encoding="utf-8"))) <= 120
    assert "\n'=1+1," in (folder / "estimates.csv").read_text(encoding="utf-8")

"""Pages as a reader meets them, in headless Chromium."""

import os
import re
import shutil

import pytest
from playwright.sync_api import sync_playwright

import epigrad as eg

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
    captions = page.locator("figure > figcaption").all_inner_texts()
    assert len(captions) == page.locator("figure").count() > 0
    assert all(len(caption) > 15 for caption in captions)
    return page


def test_a_fit_keeps_a_hostile_name_as_text(browser, made_up_fit, tmp_path):
    fit = made_up_fit(["misfit"], data={"region": HOSTILE, "source": "=1+1"}, names={"r0": "<img src=x>"})
    page = opened(browser, eg.save(fit, tmp_path / "fit") / "report.html")
    assert page.locator("h1").inner_text().startswith(HOSTILE)
    assert page.locator("img").count() == 0
    assert page.get_by_text("=1+1", exact=True).count() == 1


def test_a_japanese_page_leaves_its_glyphs_to_the_browser(browser, made_up_fit, tmp_path):
    page = opened(browser, eg.save(made_up_fit(), tmp_path / "fit", lang="ja") / "report.html")
    assert page.locator("h1").inner_text().startswith("東京都")
    assert "感染のうち報告される割合" in page.locator("svg text").all_text_contents()
    fonts = "selector => getComputedStyle(document.querySelector(selector)).fontFamily"
    assert page.evaluate(fonts, "svg text") == page.evaluate(fonts, "body")
    prose = page.locator("h2, li, figcaption").all_inner_texts()
    assert [text for text in prose if re.search(r"[a-z]+ [a-z]+ [a-z]+", text)] == []

"""The manual's Python and the tutorial's commands run as they are written. A page's blocks share their names."""

import re
import shutil
from pathlib import Path

import pytest

import epigrad as eg
from docs.pictures import TUTORIALS, commands

ROOT = Path(__file__).resolve().parents[1]


def python_blocks(page):
    """Each block, padded so that a traceback gives its line in the page."""
    text = page.read_text(encoding="utf-8")
    blocks = re.finditer(r"^```python\n(.*?)^```", text, flags=re.DOTALL | re.MULTILINE)
    return ["\n" * text.count("\n", 0, block.start(1)) + block[1] for block in blocks]


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if python_blocks(page)]
# tests/decisions/test_economics.py runs its blocks, and checks their numbers.
PAGES.remove(ROOT / "docs" / "economics.md")


# Each of these compiles a model that no other test uses.
SLOW = (
    "chance.md",
    "fitting.md",
    "forecasts.md",
    "parts.md",
    "own.md",
    "numpyro.md",
    "policy.md",
    "coming-from.md",
)


@pytest.fixture
def clone(tmp_path, monkeypatch):
    """An empty working folder, but for the files that a clone has in data/."""
    shutil.copytree(ROOT / "data", tmp_path / "data")
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.mark.parametrize(
    "page", [pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW)) for page in PAGES]
)
def test_python_blocks_run(page, request, clone, monkeypatch):
    names = {"__name__": "__main__"}
    for block in python_blocks(page):
        if "mhlw" in block:
            monkeypatch.setenv("EPIGRAD_MHLW", str(request.getfixturevalue("shared_data") / "mhlw"))
        exec(compile(block, page, "exec"), names)


def test_both_tutorials_have_the_same_commands():
    english = commands(TUTORIALS["en"])
    assert {command[0] for command in english} == {"data", "fit", "scenarios", "optimize"}
    assert commands(TUTORIALS["ja"]) == [command + ["--lang", "ja"] * ("--out" in command) for command in english]


@pytest.mark.slow
def test_the_tutorial_finds_what_its_text_says(cli, clone):
    for command in commands(TUTORIALS["en"]):
        run = cli(*command)
        assert run.code == 0, run.stderr
    fit, what_if, rule, mild = (eg.load(name).summary for name in ("fit", "what-if", "rule", "mild"))

    assert [each["code"] for each in fit["warnings"]] == ["not_identified"]
    assert [fit["parameters"][name]["identified"] for name in ("r0", "reporting", "cv2")] == [True, False, False]
    assert round(fit["parameters"]["r0"]["q50"], 1) == 1.6

    unchanged = what_if["scenarios"]["fitted"]
    short, long = (each["infections"] for each in what_if["differences"].values())
    assert round(unchanged["infections"]["q50"], -6) == 3e6
    assert short["q95"] < 0 and long["q95"] < 0 and 0.4 < short["q50"] / long["q50"] < 0.6
    cases = eg.read_counts("data/demo_simulated_wave.csv").series
    assert unchanged["cases"]["q50"] < cases.sum() == 895_164 < unchanged["cases"]["q95"]

    assert 0.1 < rule["rule"]["level"] < 0.13
    assert rule["rule"]["on"] < cases["2030-02-04":"2030-02-10"].mean()
    assert 10 <= rule["outcomes"]["optimal"]["steps_in_force"]["q50"] <= 15
    assert 0.28 < 1 - rule["policies"]["optimal"]["deaths"] / rule["policies"]["no policy"]["deaths"] < 0.4
    loss = {name: each["objective"] for name, each in rule["policies"].items()}
    assert loss["optimal"] < min(loss["10% for four weeks"], 1.02 * loss["best schedule"])

    assert mild["rule"]["level"] < rule["rule"]["level"] / 2
    assert mild["policies"]["10% for four weeks"]["objective"] > mild["policies"]["no policy"]["objective"]

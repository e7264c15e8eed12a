"""Fixtures that every part of the suite shares."""

import html
import json
import os
import re
from dataclasses import dataclass
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Importing epigrad fixes where compiled code is cached, before the fixture below moves the downloads.
from epigrad._process import collect_rarely
from epigrad.app.cli import main

# As on the command line. Tracing makes many objects, and a long run of tests has a large heap to search.
collect_rarely()

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=40, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A file's quick tests go to one worker, so that its fixtures are made and its programs compiled only once."""
    for item in items:
        if not any(map(item.get_closest_marker, ("slow", "notebooks", "xdist_group"))):
            item.add_marker(pytest.mark.xdist_group(item.path.stem))
    # The longest go first, so that no worker stands idle at the end.
    items.sort(key=lambda item: item.path.stem not in ("test_together_fit", "test_notebooks", "test_replanning"))


@pytest.fixture(scope="session", autouse=True)
def _offline(tmp_path_factory):
    """No test sees the user's downloads, and `mhlw` is an empty folder unless a test says otherwise."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("EPIGRAD_CACHE", str(tmp_path_factory.mktemp("cache")))
        patch.setenv("EPIGRAD_MHLW", str(tmp_path_factory.mktemp("mhlw")))
        yield


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real published files, which are other people's and so are kept outside the repository."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        stop("needs the real published files in ../shared/data")
    return folder


def _text(markup, hidden="style|title|code"):
    return html.unescape(re.sub("<[^>]*>", "\n", re.sub(rf"<({hidden})\b.*?</\1>", "", markup, flags=re.DOTALL)))


def _opening_words(page):
    """What a reader meets before the first figure, with the warnings closed."""
    above = re.split('<svg|<div class="map"|<table class="grid"', page)
    assert len(above) > 1, "There is no figure."
    return _text(re.sub("</summary>.*?</details>", "", above[0], flags=re.DOTALL)).split()


@pytest.fixture(scope="session")
def opening_words():
    return _opening_words


@pytest.fixture(scope="session")
def japanese_page():
    """`japanese_page(result, *its own names)` gives that page, having checked what every kind of result must do.

    In a notebook it answers briefly and shows a figure. In Japanese, the only English is names that a user types.
    """
    from epigrad.report import render

    def checked(result, *own):
        if result.summary["kind"] != "batch":
            shown = result._repr_html_()
            assert 'class="answer"' in shown and "How far to trust it" in shown
            assert len(_opening_words(shown)) < 120
        page = render(result, lang="ja")
        text = re.sub("|".join(["“epigrad .*?”", "`.*?`", "--.*? [a-z0-9_=:]+", *map(re.escape, own)]), "", _text(page))
        assert re.findall(r"\b[A-Za-z]{3,} [a-z]{2,}\b", text) == []
        headings = re.findall("<(?:h[123]|th|summary)\\b[^>]*>([^<]*)<", page)
        names = [*own, *result.summary.get("model", {}).get("parameters", ()), "epigrad"]
        english = [each for each in headings if re.fullmatch("[a-z_ ]{4,}", each) and each not in names]
        assert not english, english
        return page

    return checked


@dataclass(frozen=True)
class Run:
    code: int
    stdout: str
    stderr: str

    @property
    def json(self):
        return json.loads(self.stdout, parse_constant=lambda name: pytest.fail(f"{name} is not strict JSON"))


@pytest.fixture
def cli(capsys):
    """`cli("fit", path, "--json")` runs a command in-process, giving its `code`, `stdout`, `stderr` and `json`."""

    def run(*arguments):
        capsys.readouterr()
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return Run(stopped.value.code, *capsys.readouterr())

    return run

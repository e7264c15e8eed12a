"""The Python in the manual runs as it is written. The blocks of one page share their names."""

import re
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[1]


def python_blocks(page):
    """Each block, padded so that a traceback gives its line in the page."""
    text = page.read_text(encoding="utf-8")
    blocks = re.finditer(r"^```python\n(.*?)^```", text, flags=re.DOTALL | re.MULTILINE)
    return ["\n" * text.count("\n", 0, block.start(1)) + block[1] for block in blocks]


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))] if python_blocks(page)]


# Each of these compiles a model that no other test uses.
SLOW = ("fitting.md", "forecasts.md", "streams.md", "processes.md", "parts-own.md", "numpyro.md", "policy-rules.md")


@pytest.mark.parametrize(
    "page", [pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name in SLOW)) for page in PAGES]
)
def test_python_blocks_run(page, request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for block in python_blocks(page):
        if "mhlw" in block:
            monkeypatch.setenv("EPIGRAD_MHLW", str(request.getfixturevalue("shared_data") / "mhlw"))
        exec(compile(block, page, "exec"), names)

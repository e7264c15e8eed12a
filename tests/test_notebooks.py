"""The notebooks hold no output, and run from top to bottom."""

import json
import re
import shutil
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).resolve().parents[1]
each_notebook = pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda path: path.stem)


def code_cells(notebook):
    return [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]


@each_notebook
def test_holds_no_output(path):
    notebook = json.loads(path.read_bytes())
    assert not any(cell["outputs"] or cell["execution_count"] for cell in code_cells(notebook))
    assert "widgets" not in notebook["metadata"]


@pytest.mark.notebooks
@each_notebook
def test_runs_and_draws(path, request, tmp_path, monkeypatch):
    # These are in the notebooks extra, which the other tests do without.
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    if any("mhlw" in cell.source for cell in code_cells(notebook)):
        monkeypatch.setenv("EPIGRAD_MHLW", str(request.getfixturevalue("shared_data") / "mhlw"))
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", jax.config.jax_compilation_cache_dir)
    shutil.copytree(ROOT / "calibration", tmp_path / "calibration")
    (tmp_path / "notebooks").mkdir()

    nbclient.execute(notebook, cwd=tmp_path / "notebooks")

    shown = [output.get("data", {}) for cell in code_cells(notebook) for output in cell.outputs]
    assert any("image/png" in data or "<svg" in data.get("text/html", "") for data in shown)
    assert not any(re.search(r"\[(not_converged|jobs_failed)\]", data.get("text/plain", "")) for data in shown)

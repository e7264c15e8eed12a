"""The one answer to "has the code changed?"."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import epigrad as eg
from epigrad._xla.fingerprint import fingerprint, own_files
from epigrad.models.lookup import find_model

SCRIPT = """
import sys, pandas as pd, epigrad as eg
from epigrad._xla.fingerprint import fingerprint
print(fingerprint(eg.read_counts(pd.Series([3, 1, 4], pd.date_range("2030-01-01", periods=3))), {"a": (1.5, len)}))
assert "jax" not in sys.modules
"""


def test_it_follows_epigrads_source_but_not_its_place_or_line_ends(tmp_path):
    def of(folder):
        environment = os.environ | {"PYTHONPATH": str(folder)}
        return subprocess.run([sys.executable, "-c", SCRIPT], env=environment, capture_output=True, check=True).stdout

    package = Path(eg.__file__).parent
    shutil.copytree(package, tmp_path / "src/epigrad")
    shutil.copytree(package.parents[1] / "data", tmp_path / "data")
    file = tmp_path / "src/epigrad/errors.py"
    file.write_bytes(b"\r\n".join([*file.read_bytes().splitlines(), b""]))
    before = of(package.parent)
    assert of(tmp_path / "src") == before
    file.write_bytes(file.read_bytes() + b"LIMIT = 1")
    assert of(tmp_path / "src") != before


def test_it_follows_a_users_file_and_the_neighbours_that_it_imports(tmp_path):
    texts = {
        "mine.py": "import epigrad as eg\nimport near_helper\nclass Mine(eg.models.SIR): pass\n",
        "near_helper.py": "import far_helper\n",
        "far_helper.py": "RATE = 1\n",
        "unused.py": "RATE = 1\n",
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    files = own_files({"model": find_model(f"{tmp_path}/mine.py:Mine")(), "other": eg.models.SIR()})
    assert files == [tmp_path / "mine.py"]
    for name, text in texts.items():
        before = fingerprint(files)
        (tmp_path / name).write_text(f"{text}OTHER = 2\n")
        assert (fingerprint(files) != before) == (name != "unused.py")

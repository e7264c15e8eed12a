"""A cache that is damaged, unwritable or shared costs time and nothing else."""

import os
import subprocess
import sys

import pytest

from epigrad.core.compile import Compiler
from epigrad.core.module import as_arrays
from epigrad.core.signals import Signal
from epigrad.inference.model.declare import _seed_rates
from epigrad.inference.model.epidemic import Epidemic

# The smallest program that passes through both the cache of traces and JAX's cache of compiled code.
SCRIPT = """
import epigrad as eg
from epigrad.core.module import as_arrays
from epigrad.inference.model.declare import _seed_rates
from epigrad.inference.model.epidemic import Epidemic
from epigrad.core.signals import Signal
from epigrad.core.compile import Compiler
epidemic = Epidemic(as_arrays(eg.models.SIR(r0=3.0, gamma=0.2)), 1.0, 1.0, 1, (Signal(),), None)
print(Compiler().bind(_seed_rates, epidemic)()[0])
"""


def answers(cache, processes=1):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    options = {"env": environment | {"EPIGRAD_CACHE": str(cache)}, "stdout": subprocess.PIPE, "text": True}
    started = [subprocess.Popen([sys.executable, "-c", SCRIPT], **options) for _ in range(processes)]
    return [float(process.communicate()[0]) for process in started]


@pytest.mark.slow
def test_the_answer_survives_any_state_of_the_cache(tmp_path):
    assert answers(tmp_path, processes=2) == pytest.approx([0.6, 0.6])
    files = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert {path.parent.name for path in files} == {"compiled", "traces"}
    for path in files:
        path.write_bytes(path.read_bytes()[:100])
    assert answers(tmp_path) == pytest.approx([0.6])
    assert all(path.stat().st_size > 100 for path in files)
    # Nothing can be written below a file, whoever the user is.
    assert answers(files[0]) == pytest.approx([0.6])


def test_a_compiled_entry_that_was_cut_short_is_replaced_without_a_warning(tmp_path):
    code = "import epigrad.core, jax; jax.jit(lambda x: x + 1)(1.0)"
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    (entry,) = tmp_path.iterdir()
    entry.write_bytes(entry.read_bytes()[:100])
    subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", code], env=environment, check=True)
    assert entry.stat().st_size > 100


OWN = """
import epigrad as eg
class SIR(eg.models.SIR):
    def flows(self, t, y, u):
        return [eg.infection("S", "I", {} * y.S * y.I)]
"""


@pytest.mark.parametrize("names", [{}, {"__name__": "epigrad.models.sir"}, {"__name__": "__main__"}])
def test_a_changed_model_never_gets_an_earlier_ones_trace(names):
    for rate in (0.25, 0.5):
        defined = dict(names)
        exec(OWN.format(rate), defined)
        assert Compiler().bind(_seed_rates, Epidemic(as_arrays(defined["SIR"]()), 1.0, 1.0, 1, (Signal(),), None))()[
            0
        ] == pytest.approx(rate)

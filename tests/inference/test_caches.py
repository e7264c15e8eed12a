"""A cache that is damaged, unwritable or shared costs time and nothing else."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import epigrad as eg
from epigrad._xla.compile import Compiler
from epigrad.core.dynamics import Dynamics
from epigrad.core.module import as_arrays
from epigrad.core.simulate import integrate, simulate_once
from epigrad.core.solver import Solver

# The smallest program that passes through both the cache of traces and JAX's cache of compiled code.
SCRIPT = """
import epigrad as eg
from epigrad.core.module import as_arrays
from epigrad._xla.compile import Compiler
from epigrad.core.dynamics import Dynamics
def infections(model):
    return Dynamics.of(model).rates(0.0, {"S": 1.0, "I": 1.0, "R": 0.0})[1]
print(Compiler().bind(infections, as_arrays(eg.models.SIR(r0=3.0, gamma=0.2)))())
"""


def answers(cache, processes=1):
    environment = {name: value for name, value in os.environ.items() if name != "JAX_COMPILATION_CACHE_DIR"}
    options = {"env": environment | {"EPIGRAD_CACHE": str(cache)}, "stdout": subprocess.PIPE, "text": True}
    started = [subprocess.Popen([sys.executable, "-c", SCRIPT], **options) for _ in range(processes)]
    return [float(process.communicate()[0]) for process in started]


@pytest.mark.slow
def test_the_answer_survives_any_state_of_the_cache(tmp_path):
    assert answers(tmp_path, processes=2) == pytest.approx([0.6, 0.6])
    files = [path for path in tmp_path.rglob("[!.]*") if path.is_file()]
    assert {path.parent.name for path in files} == {"compiled", "traces"}
    for path in files:
        path.write_bytes(path.read_bytes()[:100])
    assert answers(tmp_path) == pytest.approx([0.6])
    assert all(path.stat().st_size > 100 for path in files)
    # Nothing can be written below a file, whoever the user is.
    assert answers(files[0]) == pytest.approx([0.6])


@pytest.mark.parametrize("own_folder", [True, False])
@pytest.mark.newest
def test_a_compiled_entry_that_was_cut_short_only_costs_time(tmp_path, own_folder):
    """In epigrad's folder it is replaced without a warning. In a folder of the user's, JAX warns and compiles."""
    code = "import epigrad.core, jax; assert jax.jit(lambda x: x + 1)(1.0) == 2"
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "compiled")}
    environment |= {"EPIGRAD_CACHE": str(tmp_path)} if own_folder else {}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    entry = next(tmp_path.glob("compiled/*lambda*"))
    entry.write_bytes(entry.read_bytes()[:100])
    warnings = ["-W", "error::UserWarning"] if own_folder else []
    subprocess.run([sys.executable, *warnings, "-c", code], env=environment, check=True)
    assert (entry.stat().st_size > 100) == own_folder


OWN = """
import jax, numpy as np
import epigrad as eg
{}
class SIR(eg.Model):
    gamma: float = 0.2
    i0: float = 1e-6
    def start(self):
        return dict(S=1 - self.i0, I=self.i0)
    def flows(self, t, y, u):
        return [eg.infection("S", "I", {} * y.S * y.I)]
"""


@pytest.fixture
def traces(tmp_path):
    """An empty folder of traces."""
    before = jax.config.jax_compilation_cache_dir
    # JAX's own cache stays in the folder in which it is first used.
    jax.jit(lambda x: x + 1)(1.0)
    jax.config.update("jax_compilation_cache_dir", str(tmp_path))
    yield tmp_path / "traces"
    jax.config.update("jax_compilation_cache_dir", before)


def defined(rate, before="", **names):
    exec(OWN.format(before, rate), names)
    return names


def infections(model):
    return Dynamics.of(model).rates(0.0, {"S": 1.0, "I": 1.0})[1]


def rate_of(names):
    return Compiler().bind(infections, as_arrays(names["SIR"]()))()


@pytest.mark.parametrize("names", [{"__name__": "epigrad.models.sir"}, {"__name__": "__main__"}])
def test_a_changed_model_never_gets_an_earlier_ones_trace(names, traces):
    for rate in (0.25, 0.5):
        assert rate_of(defined(rate, **names)) == pytest.approx(rate)
    assert len(list(traces.iterdir())) == 2


@pytest.mark.newest
def test_an_unchanged_model_is_not_traced_again(traces, monkeypatch):
    rate_of(defined(0.25))
    monkeypatch.setattr(Dynamics, "flows", lambda *_: pytest.fail("traced again"))
    assert rate_of(defined(0.25)) == pytest.approx(0.25)


@pytest.mark.parametrize(
    ("rate", "before", "stored"), [("RATE", "RATE = np.loadtxt(file)", 2), ("np.loadtxt(file)", "", 0)]
)
def test_a_model_follows_the_file_that_it_reads(rate, before, stored, traces, tmp_path):
    file = tmp_path / "rate.txt"
    for value in (0.25, 0.5):
        file.write_text(str(value))
        assert rate_of(defined(rate, before, file=str(file))) == pytest.approx(value)
    assert len(list(traces.glob("*"))) == stored


def test_what_jax_remembers_of_a_changed_global_is_not_stored(traces, monkeypatch):
    # A trace of this function by the first program would serve the second.
    inner = jax.jit(lambda model: Dynamics.of(model).rates(0.0, {"S": 1.0, "I": 1.0})[1])
    monkeypatch.setattr(eg.Model, "inner", lambda self: inner(self), raising=False)

    def rate(names, days):
        return Compiler().bind(lambda model, _: model.inner(), as_arrays(names["SIR"]()))(np.zeros(days))

    names = defined("RATE", RATE=0.25)
    assert rate(names, 1) == pytest.approx(0.25)
    names["RATE"] = 0.5
    assert rate(names, 2) == pytest.approx(0.5)
    assert len(list(traces.iterdir())) == 2


@pytest.mark.newest
def test_a_commands_simulation_is_stored_and_leaves_diffrax_its_checks(traces):
    model = eg.models.SIR(r0=2.5, gamma=0.2, i0=1e-7)
    run = simulate_once(model, 17, None, Solver())
    assert len(list(traces.iterdir())) == 1
    assert run["I"][-1] == pytest.approx(model.i0 * np.exp(17 * model.gamma * 1.5), rel=0.01)
    dynamics = Dynamics.of(as_arrays(model))
    assert "callback" in integrate.lower(dynamics, dynamics.start(), run.t, Solver()).as_text()

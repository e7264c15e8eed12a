"""A cache that is damaged, unwritable or shared costs time and nothing else."""

import os
import subprocess
import sys
from unittest.mock import Mock

import jax
import numpy as np
import pytest

import epigrad as eg
from epigrad._xla.compile import Compiler
from epigrad.core.dynamics import Dynamics
from epigrad.core.module import as_arrays
from epigrad.core.simulate import integrate, simulate_once
from epigrad.core.solver import Solver
from epigrad.models.lookup import find_model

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
    monkeypatch.setattr("epigrad.core.dynamics.net_rates", lambda *_: pytest.fail("traced again"))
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


@pytest.mark.parametrize(
    ("rate", "before", "edit"),
    [
        ("RATE", "RATE = 0.25", "RATE = 0.5"),
        ("rate()", "def rate(): return 0.25", "def rate(): return 0.5"),
        ("RATES[0]", "RATES = np.array([0.25])", "RATES[0] = 0.5"),
        (
            "(lambda: own.rates['a'])()",
            "import types; own = types.SimpleNamespace(rates={'a': 0.25})",
            "own.rates['a'] = 0.5",
        ),
    ],
)
def test_an_edit_within_one_process_is_noticed(rate, before, edit, monkeypatch):
    """JAX's own caches are left alone here, since other tests would have to fill them again."""
    monkeypatch.setattr(jax, "clear_caches", (cleared := Mock()))
    monkeypatch.setattr("epigrad._xla.staleness.forget_programs", Mock())
    names = defined(rate, before)
    for line, count in (("", 0), ("unused = 1", 0), (edit, 1), ("", 1)):
        exec(line, names)
        as_arrays(names["SIR"]())
        assert cleared.call_count == count


@pytest.mark.slow
def test_a_notebooks_edits_reach_every_verb_and_no_later_process(tmp_path):
    code = (
        OWN.format("RATE = 0.5", "RATE").replace("* y.I)]", '* y.I), eg.flow("I", None, self.gamma * y.I)]') + NOTEBOOK
    )
    environment = {**os.environ, "JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code], env=environment, check=True)
    later = [sys.executable, "-m", "epigrad", "simulate", "sir", "--days", "50", "--json"]
    patched = subprocess.run(later, env=environment, check=True, capture_output=True).stdout
    assert patched == subprocess.run(later, check=True, capture_output=True).stdout


NOTEBOOK = """
from scipy.special import lambertw
for RATE in (0.5, 0.25):
    r0 = RATE / 0.2
    size = 1 + lambertw(-r0 * np.exp(-r0)).real / r0
    assert abs(eg.outcomes(SIR()).final_size - size) < 1e-3
    assert abs(eg.simulate(SIR(), 900)["infections"][-1] - size) < 1e-3
eg.models.SIR.flows = lambda self, t, y, u: [eg.infection("S", "I", y.S * y.I), eg.flow("I", "R", y.I / 6)]
import runpy, sys
sys.argv = ["epigrad", "simulate", "sir", "--days", "50"]
runpy.run_module("epigrad", run_name="__main__")
"""


def test_each_file_gets_its_own_neighbour_as_it_now_is(tmp_path):
    for folder, rate in (("a", 0.25), ("b", 0.5), ("b", 0.125)):
        (tmp_path / folder).mkdir(exist_ok=True)
        (tmp_path / folder / "params.py").write_text(f"RATE = {rate}")
        (tmp_path / folder / "model.py").write_text(OWN.format("import params", "params.RATE"))
        assert infections(find_model(f"{tmp_path / folder / 'model.py'}:SIR")()) == pytest.approx(rate)


@pytest.mark.newest
def test_a_commands_simulation_is_stored_and_leaves_diffrax_its_checks(traces):
    model = eg.models.SIR(r0=2.5, gamma=0.2, i0=1e-7)
    run = simulate_once(model, 17, None, Solver())
    assert len(list(traces.iterdir())) == 1
    assert run["I"][-1] == pytest.approx(model.i0 * np.exp(17 * model.gamma * 1.5), rel=0.01)
    dynamics = Dynamics.of(as_arrays(model))
    assert "callback" in integrate.lower(dynamics, dynamics.start(), run.t, Solver()).as_text()


def test_the_cache_keeps_what_was_used_last_within_its_limit(tmp_path):
    (tmp_path / "compiled" / "traces").mkdir(parents=True)
    names = ["compiled/old-cache", "compiled/traces/old", "compiled/traces/new", "compiled/new-cache", "download.csv"]
    for age, name in enumerate(reversed(names)):
        (tmp_path / name).write_bytes(b"1" * 900_000)
        os.utime(tmp_path / name, (1e9 - age, 1e9 - age))
    command, environment = [sys.executable, "-c", "import epigrad.core"], os.environ | {"EPIGRAD_CACHE": str(tmp_path)}

    refused = subprocess.run(command, env=environment | {"EPIGRAD_CACHE_MB": "2 GB"}, capture_output=True, check=False)
    assert b"EPIGRAD_CACHE_MB must be a whole number" in refused.stderr
    subprocess.run(command, env=environment | {"EPIGRAD_CACHE_MB": "2"}, check=True)
    assert [name for name in names if (tmp_path / name).exists()] == names[2:]

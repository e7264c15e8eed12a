"""Forks and Ctrl-C, each in a fresh interpreter."""

import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs fork and POSIX signals")


def python(*arguments, cwd=None):
    return subprocess.run([sys.executable, *arguments], cwd=cwd, capture_output=True, text=True, check=False)


FORKS = """
import multiprocessing, numpy as np, pandas as pd, epigrad as eg
from epigrad import control, problems

def simulate():
    eg.simulate(eg.models.SIR(), 10)

def fit():
    eg.fit(eg.models.SIR, pd.Series(np.arange(50, 90), pd.date_range("2031-01-01", periods=40)), population=1e6)

def optimize():
    eg.optimize(problems.Lockdown(eg.models.SIR()))

def forked(work):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        try:
            print(pool.apply_async(work).get(120))
        except eg.InputError as error:
            print(error)

forked(simulate)
simulate()
for work in (simulate, fit, optimize):
    forked(work)
"""


@pytest.mark.slow
def test_a_fork_works_before_jax_has_started_and_names_spawn_after():
    run = python("-c", FORKS)
    assert run.returncode == 0, run.stderr
    assert ["spawn" in line for line in run.stdout.splitlines()] == [False, True, True, True]


# Python loads sitecustomize before all else. This one presses Ctrl-C as a chosen module is imported.
PRESS = """
import signal, sys
signal.signal(signal.SIGINT, signal.default_int_handler)
class Finder:
    def find_spec(self, name, *rest):
        if name == {!r}:
            sys.meta_path.remove(self)
            signal.raise_signal(signal.SIGINT)
sys.meta_path.insert(0, Finder())
"""


@pytest.mark.parametrize("module", ["lazy_loader", "typer", "epigrad.app.cli.simulate", "jaxlib"])
def test_ctrl_c_during_start_up_ends_in_one_line(module, tmp_path, monkeypatch):
    (tmp_path / "sitecustomize.py").write_text(PRESS.format(module))
    monkeypatch.setenv("PYTHONPATH", str(tmp_path), prepend=":")
    run = python("-m", "epigrad", "simulate", "sir")
    assert run.stderr == "Interrupted.\n"
    assert run.returncode in (130, -2)


def test_the_library_leaves_ctrl_c_alone():
    code = "import signal; before = signal.getsignal(2); import epigrad.app.cli; assert signal.getsignal(2) is before"
    assert python("-c", code).returncode == 0

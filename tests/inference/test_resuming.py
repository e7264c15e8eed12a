"""A long fit shows progress, saves as it goes, and resumes to the very same draws. The target is a toy."""

import signal
import subprocess
import sys
import time
from dataclasses import replace

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import pytest
from numpyro.distributions import Normal

from epigrad._xla.compile import Compiler
from epigrad.core.parameters import Declaration
from epigrad.infer import chains, checkpoint
from epigrad.infer.modes import Mode
from epigrad.infer.nuts import NUTS
from epigrad.infer.parameter import Parameter
from epigrad.infer.run import sample
from epigrad.infer.settings import Settled
from epigrad.infer.start import Start

# Too few draws to pass the checks, so that there is a second attempt.
SETTINGS = Settled(chains=2, warmup=90, draws=60, target_accept=0.9, retries=1)
ALL_DRAWS = 2 * (90 + 60 + 60)


class Toy(eqx.Module):
    data: np.ndarray

    @property
    def parameters(self):
        return [Parameter.of("x", Normal(np.zeros(3), 1.0), Declaration())]

    def log_density(self, free):
        return -jnp.sum(jnp.cosh(free - self.data))

    def describe(self, free):
        return {"x": free}, {}

    def solver_error(self, values):
        return jnp.zeros(())


class Edited(Toy):
    """The same data, and the same density at the mode."""

    def log_density(self, free):
        return super().log_density(free) - jnp.sum(free**4)


def fit(progress=lambda *_: None, settings=SETTINGS):
    return sample(lambda grid: start_of(Toy(np.zeros(3))), 1, settings, Compiler(), progress)


def start_of(target):
    return Start(target, [Mode(np.zeros(3), np.eye(3), 3.0)])


def stopped(at="Sampling", after=40):
    def progress(stage, done, total):
        if stage == at and done >= after:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        fit(progress)


def assert_same(run, other):
    assert (run.attempts, run.settings.draws) == (other.attempts, other.settings.draws) == (2, 120)
    np.testing.assert_equal((run.values, run.statistics), (other.values, other.statistics))


def make_long(patch):
    """Make every fit a long one, which pauses and saves all the time. Gives the number of draws in each call."""
    drawn, until_pause = [], chains.Chains._until_pause

    def slowly(self, *arguments):
        self._gradients_a_second = 5000
        rows = until_pause(self, *arguments)
        drawn.append(len(rows))
        time.sleep(0.005)
        return rows

    patch.setattr(chains.Chains, "_until_pause", slowly)
    patch.setattr(chains, "PAUSE_SECONDS", 0.005)
    patch.setattr(checkpoint, "SAVE_SECONDS", 0.0)
    return drawn


@pytest.fixture(scope="module")
def unbroken():
    return fit()


@pytest.fixture
def drawn(unbroken, monkeypatch):
    return make_long(monkeypatch)


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("EPIGRAD_CACHE", str(tmp_path))
    return tmp_path / "checkpoints"


def test_a_short_fit_writes_nothing(folder):
    stopped()
    assert not folder.exists()


def test_progress_moves_within_a_window_and_pauses_change_no_number(unbroken, drawn, folder):
    told = []
    assert_same(fit(lambda *said: told.append(said)), unbroken)
    done = [done for stage, done, _ in told if stage == "Sampling"]
    # There are three windows of warm-up, and one of draws.
    assert done == sorted(done) and len(set(done)) > 8 and done[-1] == 150
    assert sum(drawn) == ALL_DRAWS and not any(folder.iterdir())


@pytest.mark.parametrize("at, after", [("Sampling", 40), ("Sampling", 100), ("Sampling, attempt 2", 10)])
def test_after_ctrl_c_no_draw_is_made_twice(unbroken, drawn, folder, at, after):
    stopped(at, after)
    stages = []
    assert_same(fit(lambda stage, *_: stages.append(stage), replace(SETTINGS, cores=1)), unbroken)
    assert any("Resuming" in stage for stage in stages)
    assert sum(drawn) == ALL_DRAWS and not any(folder.iterdir())


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_fit_resumes(unbroken, drawn, folder):
    with subprocess.Popen([sys.executable, __file__], stdout=subprocess.PIPE, text=True) as child:
        try:
            done = int(child.stdout.readline())
        finally:
            child.kill()
    assert child.returncode == -signal.SIGKILL
    assert_same(fit(), unbroken)
    assert 0 < sum(drawn) <= ALL_DRAWS - 2 * done and not any(folder.iterdir())


def test_another_fit_does_not_take_the_saved_draws(drawn):
    def resumes(target, **settings):
        made = chains.Chains(NUTS(np.eye(3)), start_of(target), Compiler(), replace(SETTINGS, **settings))
        return made.checkpoint.resumed

    stopped()
    assert resumes(Toy(np.zeros(3)))
    assert not resumes(Toy(np.full(3, 1e-30)))
    assert not resumes(Edited(np.zeros(3)))
    assert not resumes(Toy(np.zeros(3)), seed=1)
    assert not resumes(Toy(np.zeros(3)), draws=61)


def test_a_damaged_or_unwritable_file_only_costs_time(unbroken, drawn, folder, monkeypatch):
    stopped()
    (file,) = folder.iterdir()
    file.write_bytes(file.read_bytes()[:-100])
    drawn.clear()
    assert_same(fit(), unbroken)
    assert sum(drawn) == ALL_DRAWS
    # Nothing can be written below a file, whoever the user is.
    file.touch()
    monkeypatch.setenv("EPIGRAD_CACHE", str(file))
    assert_same(fit(), unbroken)


def test_an_identical_fit_may_begin_and_end_meanwhile(unbroken, drawn, folder):
    twins = []

    def progress(stage, done, total):
        if done >= 40 and not twins:
            twins.append(fit())

    assert_same(fit(progress), unbroken)
    assert_same(twins[0], unbroken)
    assert not any(folder.iterdir())


if __name__ == "__main__":
    told = [0]

    def wait_to_be_killed(stage, done, total):
        if done >= 100:
            # The save before this report holds at least the draws of the last one.
            print(told[-1], flush=True)
            time.sleep(60)
        told.append(done)

    make_long(pytest.MonkeyPatch())
    fit(wait_to_be_killed)

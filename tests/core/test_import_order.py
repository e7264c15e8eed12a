"""jaxlib 0.10.2 gets a large sum wrong (jax issue 39103). The cure must hold in any process, and harm no child."""

import os
import subprocess
import sys

import pytest

LARGE_SUM = """
import jax, jax.numpy as jnp, numpy as np

MIXING = np.array([[1.0, 0.3, 0.1], [0.2, 1, 0.4], [0.5, 0.1, 1]])

class Mixed(eg.Model):
    beta: float = 0.3

    def start(self):
        return {"S": np.full(3, 0.33), "I": np.array([1e-3, 2e-3, 7e-3])}

    def flows(self, t, y, u):
        return [eg.infection("S", "I", self.beta * y.S * (MIXING @ y.I)), eg.flow("I", None, 0.1 * y.I)]

    def series(self, t, y, u):
        return {"pressure": jnp.sum((MIXING @ y.I) ** 2)}

def solved(beta):
    run = eg.simulate(Mixed(beta=beta), np.linspace(0, 100, 16_385))
    return run["I"], run["pressure"]

for infected, pressure in solved(0.3), jax.jit(jax.vmap(solved))(np.array([0.3])):
    np.testing.assert_allclose(pressure, ((np.asarray(infected) @ MIXING.T) ** 2).sum(axis=-1), rtol=1e-12)
"""


def run(code):
    clean = {name: value for name, value in os.environ.items() if name != "XLA_FLAGS"}
    clean["JAX_ENABLE_COMPILATION_CACHE"] = "0"
    done = subprocess.run([sys.executable, "-c", code], env=clean, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.slow
@pytest.mark.parametrize(
    "opening",
    [
        "import jax; jax.numpy.ones(3) + 1; import epigrad as eg",
        "import epigrad as eg, os; os.environ['XLA_FLAGS'] = '--xla_force_host_platform_device_count=2'",
    ],
)
def test_a_large_sum_is_right_though_xla_never_saw_our_flags(opening):
    run(opening + LARGE_SUM)


def test_a_child_inherits_only_flags_that_old_versions_of_jaxlib_know():
    flags = run("import epigrad, os; print(os.environ['XLA_FLAGS'])").split()
    assert {flag.partition("=")[0] for flag in flags} <= {"--xla_backend_extra_options", "--xla_disable_hlo_passes"}

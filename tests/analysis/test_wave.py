"""Outcomes under the transformations of JAX, and under paths of restriction."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import lambertw

import epigrad as eg
from epigrad.models import SIR


def test_a_batch_of_waves_agrees_with_the_closed_forms():
    r0 = np.array([1.01, 1.5, 2.4, 18])
    found = jax.vmap(lambda r0: eg.outcomes(SIR(r0=r0)))(r0)
    never = -lambertw(-r0 * (1 - 1e-6) * np.exp(-r0)).real / r0
    np.testing.assert_allclose(found.final_size, 1 - never, rtol=1e-8)
    np.testing.assert_allclose(found.peak_prevalence, 1 - (1 + np.log(r0 * (1 - 1e-6))) / r0, rtol=1e-8)
    np.testing.assert_allclose(found.attack_at_peak, 1 - 1 / r0, rtol=1e-8)


def restricted(point):
    r0, x, start, end = point
    return eg.outcomes(SIR(r0=r0), {"x": eg.Steps(jnp.array([0, x, 0]), jnp.array([0, start, end]))})


@jax.jit
def vector(point):
    found = restricted(point)
    return jnp.array([found.final_size, found.peak_prevalence, found.peak_time, found.attack_at_peak])


jacobian = jax.jit(jax.jacrev(vector))

PATHS = {
    "peak at the kink": [2.5, 0.6, 52.0, 90.0],
    "peak while restricted": [2.5, 0.1, 30.0, 120.0],
    "second wave is higher": [2.5, 0.6, 40.0, 90.0],
    "second wave from next to nobody": [2.5, 0.8, 40.0, 600.0],
}


@pytest.mark.parametrize("point", PATHS.values(), ids=PATHS)
def test_the_peak_is_the_highest_point_of_the_run(point):
    times = np.linspace(0, 1500, 30_001)
    run = eg.simulate(SIR(), times, {"x": eg.Steps([0, point[1], 0], [0, *point[2:]])})
    size, peak, time, _ = vector(np.array(point))
    assert size == pytest.approx(1 - float(run["S"][-1]), rel=1e-7)
    assert peak == pytest.approx(float(run["I"].max()), rel=2e-5)
    assert time == pytest.approx(times[run["I"].argmax()], abs=0.03)


@pytest.mark.slow
@pytest.mark.parametrize("point", PATHS.values(), ids=PATHS)
def test_reverse_mode_through_the_path_agrees_with_finite_differences(point):
    point, steps = np.array(point), np.diag([1e-4, 1e-4, 1e-3, 1e-3])
    expected = np.transpose([(vector(point + step) - vector(point - step)) / (2 * step.sum()) for step in steps])
    np.testing.assert_allclose(jacobian(point), expected, rtol=1e-4, atol=1e-6)


def test_a_failed_solve_raises():
    with pytest.raises(eg.SolveError, match="max_steps"):
        eg.outcomes(SIR(), solver=eg.Solver(max_steps=8))

"""Runs against SciPy and against exact solutions."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epigrad as eg
from epigrad.core.solver import fixed_step
from epigrad.models import SIR


def lockdown(x=0.4, until=60.0):
    return {"x": eg.Steps([0.0, x, 0.0], jnp.array([0.0, 30.0, until]))}


@pytest.mark.parametrize("method", [diffrax.Bosh3, diffrax.Tsit5])
def test_fixed_steps_are_diffraxs_own(method):
    def field(t, y, rate):
        return {"a": -rate * y["a"] * y["b"].sum(), "b": jnp.sin(t + y["b"]) * y["a"]}

    start = {"a": jnp.array(1.0), "b": jnp.array([0.2, 0.5])}
    theirs = diffrax.diffeqsolve(diffrax.ODETerm(field), method(), 1.0, 2.5, 0.5, start, 0.7).ys
    for name, value in fixed_step(field, 1.0, 1.5, start, 0.7, method, substeps=3).items():
        np.testing.assert_allclose(value, theirs[name][0], rtol=1e-13)


def test_a_gradient_passes_through_vmap():
    def peak(x):
        return eg.simulate(SIR(r0=2 + x), 90, {"x": x}, solver=eg.Solver(rtol=np.float64(1e-10)))["I"].max()

    levels, batched = jnp.array([0.1, 0.2]), jax.jit(jax.vmap(peak))
    differences = (batched(levels + 1e-5) - batched(levels - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.grad(lambda levels: batched(levels).sum())(levels), differences, rtol=1e-5)


def test_a_restricted_run_agrees_with_scipy():
    def rates(t, y, x):
        new = 2.5 / 6 * (1 - x) ** 2 * y[0] * y[1]
        return [-new, new - y[1] / 6]

    y = [1 - 1e-6, 1e-6]
    for span, x in (((0, 30), 0), ((30, 60), 0.4), ((60, 100), 0)):
        y = solve_ivp(rates, span, y, "DOP853", args=(x,), rtol=1e-12, atol=1e-20).y[:, -1]
    run = eg.simulate(SIR(), np.linspace(0, 100, 11), lockdown())
    np.testing.assert_allclose([run["S"][-1], run["I"][-1]], y, rtol=1e-8)
    np.testing.assert_allclose(run["infections"], 1 - 1e-6 - run["S"], atol=1e-12)
    assert list(run.to_pandas())[:3] == ["S", "I", "R"]


def test_a_wave_comes_back_from_far_below_the_absolute_tolerance():
    times = np.linspace(0, 1000, 11)
    run = eg.simulate(SIR(i0=1e-12), times, lockdown(x=0.8, until=700.0))
    exponent = 0.25 * times - 0.4 * (np.clip(times, 30, 700) - 30)
    assert run["I"].min() < 1e-50
    np.testing.assert_allclose(run["I"], 1e-12 * np.exp(exponent), rtol=1e-5)


def test_forward_mode_gives_the_derivative_by_the_time_of_a_switch():
    def infected(until):
        return eg.simulate(SIR(i0=1e-15), 70, lockdown(until=until), solver=eg.Solver(adjoint=diffrax.ForwardMode()))

    run, change = jax.jvp(infected, (60.0,), (1.0,))
    assert change["I"][-1] / run["I"][-1] == pytest.approx(-2.5 / 6 * (1 - 0.6**2), rel=1e-7)


class Drain(eg.Model):
    rate: float = 0.1

    def start(self):
        return {"A": 1.0, "B": 0.0}

    def flows(self, t, y, u):
        return [eg.flow("A", "B", jnp.where(t > 100, self.rate, 0) * y.A)]


def test_a_state_may_spring_from_nothing_at_a_jump_that_the_solver_is_not_told_of():
    assert eg.simulate(Drain(), 110)["B"][-1] == pytest.approx(1 - np.exp(-1), rel=1e-7)


class Stiff(eg.Model):
    def start(self):
        return {"A": 1.0, "B": 0.0}

    def flows(self, t, y, u):
        return [eg.flow("A", "B", 1e6 * y.A), eg.flow("B", "A", 3e6 * y.B)]


def test_a_stiff_model_names_a_remedy_that_works():
    with pytest.raises(eg.SolveError, match="Kvaerno5"):
        eg.simulate(Stiff(), 10)
    assert eg.simulate(Stiff(), 10, solver=eg.Solver(method=diffrax.Kvaerno5()))["A"][-1] == pytest.approx(0.75)

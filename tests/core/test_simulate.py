"""Runs against SciPy and against exact solutions."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epigrad as eg
from epigrad.core.numerics import spectral_radius
from epigrad.models import SIR


def lockdown(x=0.4, until=60.0):
    return {"x": eg.Steps([0.0, x, 0.0], jnp.array([0.0, 30.0, until]))}


@pytest.mark.slow
@pytest.mark.newest
def test_a_gradient_passes_through_vmap():
    def peak(x):
        return eg.simulate(SIR(r0=2 + x), 90, {"x": x}, solver=eg.Solver(rtol=np.float64(1e-10)))["I"].max()

    levels, batched = jnp.array([0.1, 0.2]), jax.jit(jax.vmap(peak))
    differences = (batched(levels + 1e-5) - batched(levels - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.grad(lambda levels: batched(levels).sum())(levels), differences, rtol=1e-5)


@pytest.mark.newest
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


def test_a_parameter_given_as_a_constant_input_is_that_parameter():
    as_input, as_parameter = eg.simulate(SIR(), 30, {"i0": 0.01}), eg.simulate(SIR(i0=0.01), 30)
    np.testing.assert_array_equal(as_input["I"], as_parameter["I"])
    with pytest.raises(eg.InputError, match="do not read i0"):
        eg.simulate(SIR(), 30, {"i0": eg.Steps([0.01, 0.02], every=7)})


def test_r_t_is_under_the_inputs_of_its_run():
    run = eg.simulate(SIR(r0=2.5), 30, {"x": 0.2})
    np.testing.assert_allclose(eg.reproduction_number(SIR(r0=2.5), run), 2.5 * 0.8**2 * run["S"])


class Switching(eg.Model):
    beta: float = 0.5

    def start(self):
        return {"S": 0.99, "I": 0.01}

    def flows(self, t, y, u):
        return [eg.infection("S", "I", self.beta * y.S * y.I if t < 30 else 0.0)]


def test_pythons_if_in_a_flow_names_the_remedy():
    with pytest.raises(eg.InputError, match=r"jnp\.where"):
        eg.simulate(Switching())


@pytest.mark.parametrize(
    "verb",
    [
        lambda: eg.simulate(Switching(beta=[0, 6])),
        lambda: eg.optimize(eg.problems.Lockdown(SIR(r0=[2, 3]))),
        lambda: eg.optimize(eg.problems.Lockdown(vsl=[1, 2])),
    ],
)
def test_a_list_is_never_added_up_as_one_parameter(verb):
    with pytest.raises(eg.InputError, match="one number"):
        verb()


@pytest.mark.slow
@pytest.mark.parametrize("outcome", ["simulate", "outcomes"])
def test_hessians_agree_with_finite_differences(outcome):
    def values(numbers):
        model = SIR(r0=numbers[0], gamma=numbers[1], i0=1e-4)
        if outcome == "simulate":
            return eg.simulate(model, 40)["I"][-1:]
        found = eg.outcomes(model, {"x": 0.1})
        return jnp.array([found.final_size, found.peak_prevalence, found.peak_time, found.attack_at_peak])

    at, steps = np.array([2.5, 0.2]), np.diag([2e-3, 2e-4])
    differences = [
        [
            (values(at + a + b) - values(at + a - b) - values(at - a + b) + values(at - a - b))
            / (4 * a.sum() * b.sum())
            for b in steps
        ]
        for a in steps
    ]
    np.testing.assert_allclose(jax.hessian(values)(at), np.moveaxis(differences, -1, 0), rtol=2e-3, atol=2e-3)


def test_the_spectral_radius_has_its_second_derivatives():
    matrix, change = np.random.default_rng(0).random((2, 4, 4))
    radii = [np.abs(np.linalg.eigvals(matrix + step * change)).max() for step in (-1e-3, 0, 1e-3)]
    second = jax.jit(jax.hessian(lambda step: spectral_radius(matrix + step * change)))(0.0)
    assert float(second) == pytest.approx(np.diff(radii, 2)[0] / 1e-6, rel=1e-4)

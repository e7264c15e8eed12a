"""The next-generation matrix, on models whose reproduction numbers are known."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import epigrad as eg
from epigrad.analysis.reproduction import herd_immunity_threshold, reproduction_at
from epigrad.core.dynamics import Dynamics
from epigrad.core.numerics import spectral_radius


class Waning(eg.Model):
    """Divides by N, has births and a latent stage, and declares no i0."""

    beta: float = 0.5

    def start(self):
        return {"S": 0.999, "E": 0.0, "I": 0.001, "R": 0.0}

    def flows(self, t, y, u):
        people = y.S + y.E + y.I + y.R
        return [
            eg.infection("S", "E", self.beta * (1 - u.x) ** 2 * y.S * y.I / people),
            eg.flow("E", "I", 0.3 * y.E),
            eg.flow("I", "R", 0.2 * y.I),
            eg.flow("R", "S", 0.003 * y.R),
            eg.flow(None, "S", 0.01 * people),
            *(eg.flow(name, None, 0.01 * y[name]) for name in "SEIR"),
        ]


WANING_R0 = 0.5 * 0.3 / 0.31 / 0.21


class Water(eg.Model):
    """Germs in water carry infection; fear, which infection also drives, does not."""

    def start(self):
        return {"S": 0.99, "I": 0.01, "R": 0.0, "germs": 0.0, "fear": 0.0}

    def flows(self, t, y, u):
        return [
            eg.infection("S", "I", y.S * (0.1 * y.I + 0.3 * y.germs) / (1 + y.fear)),
            eg.flow("I", "R", 0.2 * y.I),
            eg.change("germs", 2 * y.I - 0.5 * y.germs),
            eg.change("fear", y.I - 0.1 * y.fear),
        ]


def test_the_infected_and_the_removed_still_count_in_a_denominator():
    state = {"S": 0.5, "E": 0.1, "I": 0.15, "R": 0.25}
    found = jax.jit(reproduction_at)(Dynamics.of(Waning(), {"x": 0.1, "transmission": 0.7}), 0.0, state)
    assert found == pytest.approx(WANING_R0 * 0.5 * 0.9**2 * 0.7)


def test_r0_and_its_derivative():
    r0, gradient = jax.value_and_grad(eg.reproduction_number)(Waning())
    assert (r0, gradient.beta) == pytest.approx((WANING_R0, WANING_R0 / 0.5))


def test_a_state_that_is_not_people_can_carry_infection():
    run = eg.simulate(Water(), 30)
    expected = run["S"] * (0.1 + 0.3 * 2 / 0.5) / 0.2 / (1 + run["fear"])
    np.testing.assert_allclose(eg.reproduction_number(Water(), run), expected)


def test_the_threshold_of_a_batch_below_near_and_above_one():
    r0 = np.array([0.5, 1.0001, 1.5, 8])
    found = jax.jit(jax.vmap(lambda beta: herd_immunity_threshold(Waning(beta))))(0.5 * r0 / WANING_R0)
    np.testing.assert_allclose(found, np.maximum(0, 1 - 1 / r0), rtol=1e-7)


radius_and_gradient = jax.jit(jax.value_and_grad(spectral_radius))


@given(arrays(float, (4, 4), elements=st.floats(0.01, 100)))
def test_the_spectral_radius_of_a_matrix_that_is_not_symmetric(matrix):
    def radius(matrix):
        return np.abs(np.linalg.eigvals(matrix)).max()

    found, gradient = radius_and_gradient(matrix)
    step = 1e-6 * np.arange(16).reshape(4, 4) / 16
    assert found == pytest.approx(radius(matrix))
    assert np.sum(gradient * step) == pytest.approx((radius(matrix + step) - radius(matrix - step)) / 2, rel=1e-5)


def test_the_spectral_radius_where_hosts_and_vectors_alternate():
    found, gradient = radius_and_gradient(np.pad([[0.0, 8.0], [0.5, 0.0]], (0, 2)))
    assert (found, gradient[0, 1], gradient[1, 0]) == pytest.approx((2, 0.125, 2))

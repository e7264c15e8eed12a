"""Inputs that would otherwise give a wrong number without a word."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import epigrad as eg
from epigrad.core.simulate import prepared

MIXING = np.array([[1.0, 0.3, 0.1], [0.2, 1, 0.4], [0.5, 0.1, 1]])


class Heedless(eg.Model):
    beta: float = 0.3

    def start(self):
        return {"S": np.full(3, 0.33), "I": np.array([1e-3, 2e-3, 7e-3])}

    def flows(self, t, y, u):
        return [eg.infection("S", "I", self.beta * y.S * (MIXING @ y.I)), eg.flow("I", None, 0.1 * y.I)]

    def series(self, t, y, u):
        return {"pressure": jnp.sum((MIXING @ y.I) ** 2)}


@pytest.mark.parametrize("x", [0.3, eg.Steps([0, 0.3], every=10), lambda t: t / 100])
@pytest.mark.parametrize("verb", [eg.simulate, eg.outcomes])
def test_a_restriction_that_the_model_never_reads_is_refused(verb, x):
    with pytest.raises(eg.InputError, match=r"Heedless do not read x.*u\.x"):
        verb(Heedless(), inputs={"x": x})


def test_no_restriction_is_no_fault():
    assert prepared(Heedless(), {"x": 0.0, "transmission": 0.5})[1]["x"] == 0


def test_a_large_reduction_is_compiled_rightly():
    # JAX 0.10.2 gets this wrong by 2% from 16,385 rows on (jax issue 39103).
    run = eg.simulate(Heedless(), np.linspace(0, 100, 16_385))
    np.testing.assert_allclose(run["pressure"], ((np.asarray(run["I"]) @ MIXING.T) ** 2).sum(axis=1), rtol=1e-12)


def checked(path):
    """What `simulate` does with an input before it solves, as a function to differentiate."""
    return lambda value: prepared(eg.models.SIR(), {"x": path(value)})[1]["x"](40.0) * 1.0


@pytest.mark.parametrize("transform", [jax.grad, lambda f: jax.grad(jax.jit(f)), jax.jacfwd])
@pytest.mark.parametrize(
    "path",
    [
        lambda start: lambda t: jnp.where(t > start, 0.3, 0.0),
        lambda start: lambda t: 0.3 * jnp.heaviside(t - 2 * start, 0.0),
        lambda start: jax.tree_util.Partial(lambda at, t: 0.3 * (t >= at), start),
    ],
)
def test_the_gradient_by_the_time_of_a_functions_jump_warns_and_names_steps(path, transform):
    with pytest.warns(UserWarning, match="Steps"):
        transform(checked(path))(30.0)


def test_a_gradient_that_is_right_draws_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert jax.grad(checked(lambda level: lambda t: jnp.where(t > 30, level, 0.0)))(0.3) == 1
        jax.grad(checked(lambda start: lambda t: 0.3 * jax.nn.sigmoid(t - start)))(30.0)
        jax.vmap(checked(lambda start: lambda t: jnp.where(t > start, 0.3, 0.0)))(jnp.ones(2))


@pytest.mark.slow
def test_simulate_itself_warns_and_steps_gives_the_right_gradient():
    def infections(path):
        return lambda start: eg.simulate(eg.models.SIR(), 100, {"x": path(start)})["infections"][-1]

    with pytest.warns(UserWarning, match="Steps"):
        jax.grad(infections(lambda start: lambda t: jnp.where(t > start, 0.3, 0.0)))(30.0)
    stepped = jax.grad(infections(lambda start: eg.Steps([0, 0.3], [0, start])))(30.0)
    assert float(stepped) == pytest.approx(0.015546, abs=1e-6)


def test_a_lockdown_of_a_model_that_never_reads_it_is_refused():
    with pytest.raises(eg.InputError, match="do not read x"):
        eg.optimize(eg.problems.Lockdown(Heedless(), weeks=4))

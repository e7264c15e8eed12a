"""Inputs that would otherwise give a wrong number without a word."""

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


def infections(path):
    return lambda start: eg.simulate(eg.models.SIR(), 100, {"x": path(start)})["infections"][-1]


@pytest.mark.parametrize("transform", [jax.grad, lambda f: jax.grad(jax.jit(f))])
def test_the_gradient_by_the_time_of_a_jump_that_cannot_be_found_is_refused(transform):
    with pytest.raises(eg.InputError, match="Steps"):
        jax.eval_shape(transform(infections(lambda start: lambda t: 0.3 * jnp.heaviside(t - 2 * start, 0.0))), 15.0)


@pytest.mark.slow
@pytest.mark.parametrize(
    "path",
    [
        lambda start: eg.Steps([0, 0.3], [0, start]),
        lambda start: lambda t: jnp.where(t > start, 0.3, 0.0),
        lambda start: jax.tree_util.Partial(lambda at, t: 0.3 * (t >= at), start),
    ],
)
def test_the_gradient_by_the_time_of_an_inputs_jump(path):
    assert float(jax.grad(infections(path))(30.0)) == pytest.approx(0.015546, abs=1e-6)


def test_a_lockdown_of_a_model_that_never_reads_it_is_refused():
    with pytest.raises(eg.InputError, match="do not read x"):
        eg.optimize(eg.problems.Lockdown(Heedless(), weeks=4))

"""Users' models that break an assumption of a single closed wave: each value is right, or absent with its reason."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import epigrad as eg
from epigrad.analysis import quantity

TURNOVER = 1 / (60 * 365)


class Plain(eg.Model):
    beta: float = 0.4
    i0: float = 1e-4

    def start(self):
        return {"S": 1 - self.i0, "I": self.i0, "R": 0.0}

    def force(self, t, y):
        return self.beta * y.I

    def flows(self, t, y, u):
        return [eg.infection("S", "I", self.force(t, y) * y.S), eg.flow("I", "R", y.I / 5)]


def forced(force):
    return type("Forced", (Plain,), {"force": force, "__annotations__": {"day": float}, "day": 30.0})


def by_scipy(force, ends, i0):
    """The state at the last of `ends`, solved piece by piece."""
    y = [1 - i0, i0, 0]
    for start, end in zip([0, *ends], ends, strict=False):

        def rates(t, y, middle=(start + end) / 2):
            new = force(middle, y[1]) * y[0]
            return [-new, new - y[1] / 5, y[1] / 5]

        y = solve_ivp(rates, (start, end), y, rtol=1e-11, atol=1e-20, method="DOP853").y[:, -1]
    return y


def final_size(r0):
    return brentq(lambda z: 1 - z - (1 - 1e-4) * np.exp(-r0 * z), 0.01, 1)


@pytest.mark.parametrize(
    ("during", "end"),
    [
        (lambda t: (t >= 60) & (t < 74), 74),
        (lambda t: (t > 60) & (t <= 60.01), 60.01),
        (lambda t: jnp.abs(t - 60.5) < 0.5, 61),
    ],
    ids=["a fortnight", "a quarter of an hour", "a day, written otherwise"],
)
def test_a_short_event_in_the_flows_is_not_stepped_over(during, end):
    model = forced(lambda self, t, y: self.beta * y.I + 1e-5 * during(t))(i0=0)
    left = by_scipy(lambda t, i: 0.4 * i + 1e-5 * (60 < t < end), [60, end, 365], 0)[0]
    assert float(eg.simulate(model, 365)["infections"][-1]) == pytest.approx(1 - left, rel=1e-6)


@pytest.mark.slow
def test_nor_one_in_an_input_and_the_outcomes_wait_for_it():
    class Travel(Plain):
        inputs = {"brought": 0.0}

        def flows(self, t, y, u):
            return [*super().flows(t, y, u), eg.infection("S", "I", u.brought * y.S)]

    found = eg.outcomes(Travel(i0=0), {"brought": lambda t: jnp.where((t >= 60) & (t < 74), 1e-5, 0.0)})
    assert float(found.final_size) == pytest.approx(0.79686, abs=1e-5)
    assert float(found.herd_immunity_threshold) == pytest.approx(0.5)


JUMP = forced(lambda self, t, y: jnp.where(t < self.day, 0.5, 0.2) * y.I)


@pytest.mark.newest
def test_the_derivative_by_the_time_of_a_jump_in_the_flows():
    def removed(day):
        return by_scipy(lambda t, i: (0.5 if t < day else 0.2) * i, [day, 200], 1e-4)[2]

    slope = jax.grad(lambda day: eg.simulate(JUMP(day=day), 200)["R"][-1])(30.0)
    assert float(slope) == pytest.approx((removed(30.001) - removed(29.999)) / 0.002, rel=1e-5)


@pytest.mark.slow
def test_analyze_has_that_derivative_and_the_threshold_from_before_the_jump():
    found = eg.analyze(JUMP(), grad=True, course=False)
    sizes = [1 - by_scipy(lambda t, i, d=d: (0.5 if t < d else 0.2) * i, [d, 3000], 1e-4)[0] for d in (29.999, 30.001)]
    assert found.gradients["final_size"]["day"] == pytest.approx(np.diff(sizes)[0] / 0.002, rel=1e-4)
    assert (found.values["r0"], found.values["herd_immunity_threshold"]) == pytest.approx((2.5, 0.6))


@pytest.mark.parametrize(
    "force",
    [
        lambda self, t, y: jnp.where(t % 100 < self.day, 0.5, 0.2) * y.I,
        lambda self, t, y: (0.5 - 0.3 * jnp.heaviside(t - self.day, 0.0)) * y.I,
        lambda self, t, y: jnp.where(self.day / 1000 > y.I, 0.5, 0.2) * y.I,
    ],
    ids=["each period", "heaviside", "a threshold of the state"],
)
@pytest.mark.newest
def test_a_derivative_that_would_miss_a_jump_is_refused(force):
    model = forced(force)
    with pytest.raises(eg.InputError, match=r"derivative by day .*Steps"):
        jax.eval_shape(jax.grad(lambda day: eg.simulate(model(day=day), 200)["R"][-1]), 30.0)


@pytest.mark.slow
def test_kinks_and_smooth_changes_are_differentiated():
    def force(self, t, y):
        season = jnp.cos((t - self.day) % 365 * 2 * jnp.pi / 365)
        ramp = jnp.interp(t, jnp.array([self.day, 60]), jnp.array([1, 0.8])) + jax.nn.relu(t - self.day) / 1e3
        return (0.4 + 0.05 * season) * ramp * jax.nn.sigmoid(3 - t / self.day) * y.I

    model = forced(force)
    removed = jax.jit(jax.value_and_grad(lambda day: eg.simulate(model(day=day), 100)["R"][-1]))
    assert float(removed(30.0)[1]) == pytest.approx(float(removed(30.001)[0] - removed(29.999)[0]) / 0.002, rel=1e-4)


class Growing(Plain):
    beta: float = 3.0
    births: float = 0.035

    def start(self):
        return {"S": 1 / 15, "I": self.i0, "R": 14 / 15 - self.i0}

    def force(self, t, y):
        return self.beta * y.I / (y.S + y.I + y.R)

    def flows(self, t, y, u):
        born = eg.flow(None, "S", self.births / 365 * (y.S + y.I + y.R))
        return [*super().flows(t, y, u), born, *(eg.flow(k, None, 0.01 / 365 * y[k]) for k in "SIR")]


class Seasonal(Growing):
    births: float = 0.01

    def force(self, t, y):
        return self.beta * (1 + 0.3 * jnp.cos(2 * jnp.pi * t / 365)) * y.I


class Mosquitoes(Plain):
    beta: float = eg.parameter(0.2, above=0, prior="LogNormal(-1.6, 0.3)")

    def start(self):
        return {"S": 1 - self.i0, "I": self.i0, "R": 0.0, "Sv": 2.0, "Iv": 0.0}

    def flows(self, t, y, u):
        hosts = [eg.infection("S", "I", self.beta * y.S * y.Iv, name="hosts"), eg.flow("I", "R", y.I / 5)]
        return [*hosts, eg.infection("Sv", "Iv", self.beta * y.Sv * y.I), eg.flow("Iv", "Sv", y.Iv / 10)]


class InPeople(Plain):
    beta: float = eg.parameter(0.4, above=0, prior="LogNormal(-0.9, 0.5)")
    i0: float = 10.0

    def start(self):
        return {"S": 1e5 - self.i0, "I": self.i0, "R": 0.0}

    def force(self, t, y):
        return self.beta * y.I / 1e5


@pytest.mark.parametrize("births", [0.035, 0.01, 0.005])
def test_r0_in_a_population_that_grows_or_shrinks(births):
    assert float(eg.reproduction_number(Growing(births=births))) == pytest.approx(3 / (0.2 + 0.01 / 365))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "right", "absent"),
    [
        (
            Growing(),
            {"r0": 15, "herd_immunity_threshold": 14 / 15},
            {"peak_prevalence": "grows", "final_size": "renew"},
        ),
        (Seasonal(), {}, {"r0": "seasons", "herd_immunity_threshold": "seasons"}),
        (Mosquitoes(), {"r0": 2}, {"herd_immunity_threshold": "vectors", "final_size": "vectors"}),
        (
            forced(lambda self, t, y: 0.4 * (y.I + 1e-6))(),
            {"r0": 2, "herd_immunity_threshold": 0.5, "peak_prevalence": (1 - np.log(2)) / 2},
            {"final_size": "from outside"},
        ),
        (
            InPeople(),
            {"herd_immunity_threshold": 0.5, "final_size": final_size(2), "peak_prevalence": (1 - np.log(2)) / 2},
            {},
        ),
    ],
    ids=["growing", "seasonal", "vectors", "imports", "in people"],
)
def test_each_value_is_right_or_absent_with_its_reason(model, right, absent):
    summary = eg.analyze(model).summary
    assert {name: summary["values"][name] for name in right} == pytest.approx(right, rel=2e-3)
    for name, word in absent.items():
        assert summary["values"][name] is None and word in summary["reasons"][name]
    shares = [summary["values"].get(name) for name in ("final_size", "peak_prevalence", "herd_immunity_threshold")]
    assert all(0 <= share <= 1 for share in shares if share is not None)
    assert not isinstance(model, Growing) or "endemic_prevalence" not in summary["values"]


@pytest.mark.slow
def test_a_measure_that_sets_in_smoothly_leaves_r0_and_the_threshold():
    model = forced(lambda self, t, y: (0.5 - 0.4 * jax.nn.sigmoid(t - self.day)) * y.I)()
    assert float(eg.reproduction_number(model)) == pytest.approx(2.5)
    assert float(quantity(model, "herd_immunity_threshold")) == pytest.approx(0.6)


CASES = pd.Series(np.round(500 * np.exp(-(((np.arange(60) - 30) / 10) ** 2))), pd.date_range("2031-01-01", periods=60))


@pytest.mark.parametrize(
    ("model", "more", "cause"),
    [
        (InPeople, {}, "add up to 100,000"),
        (Mosquitoes, {}, "more than one population"),
        (JUMP, {"priors": {"day": "Normal(30, 5)"}}, "day sets when a rate"),
    ],
)
def test_a_fit_that_would_be_wrong_is_refused(model, more, cause):
    with pytest.raises(eg.InputError, match=cause):
        eg.joint(model, CASES, population=1e5, **more)


@pytest.mark.parametrize("prior", ["LogNormal([0, 0], 0.5)", "LogNormal(0, 0.5)"])
def test_the_declared_prior_of_an_array_is_fitted_unless_it_is_given_a_value(prior):
    class Groups(eg.Model):
        susceptibility: Any = eg.parameter([1.0, 1.0], above=0, prior=prior)
        i0: float = 1e-4

        def start(self):
            return {"S": jnp.full(2, (1 - self.i0) / 2), "I": jnp.full(2, self.i0 / 2), "R": jnp.zeros(2)}

        def flows(self, t, y, u):
            return [eg.infection("S", "I", 0.5 * self.susceptibility * y.S * y.I.sum()), eg.flow("I", "R", y.I / 5)]

    def fitted(model):
        return {each.name: each.shape for each in eg.joint(model, CASES, population=1e5).density.parameters}

    assert fitted(Groups)["susceptibility"] == fitted(Groups(i0=1e-3))["susceptibility"] == (2,)
    assert "susceptibility" not in fitted(Groups(2 * Groups().susceptibility))
    assert float(jax.jit(eg.reproduction_number)(Groups())) == pytest.approx(2.5)


def test_a_parameter_with_a_prior_and_no_default_is_fitted():
    class Required(eg.Model):
        beta: float = eg.parameter(above=0, prior="LogNormal(-1, 0.5)")
        i0: float = 1e-4
        start, force, flows = Plain.start, Plain.force, Plain.flows

    assert "beta" in eg.joint(Required, CASES, population=1e5).density.names

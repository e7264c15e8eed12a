"""`network-waning` and the protection curve, against published values, SciPy and `network`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.special import roots_genlaguerre

import epigrad as eg
from epigrad.models import CATALOGUE, NetworkWaning, conventions, gamma_classes

DAYS = [60.0, 365.0, 730.0]


@pytest.mark.parametrize(
    ("settings", "prevalence", "infections"),
    [
        ({}, [0.1052411, 0.0120220, 0.0115827], 1.760608),
        ({"reshuffle": 0}, [0.0974030, 0.0045396, 0.0078276], 1.205938),
        ({"waning": 0}, [0.1027694, 0.0013633, 0.0001405], 0.612176),
    ],
)
def test_the_reference_values_hold_to_their_digits(settings, prevalence, infections):
    run = eg.simulate(NetworkWaning(**settings), DAYS)
    assert np.asarray(run["prevalence"]) == pytest.approx(prevalence, abs=5e-8)
    assert float(run["infections"][-1]) == pytest.approx(infections, abs=5e-7)


def test_with_lasting_immunity_and_activity_it_is_network():
    ours, plain = eg.simulate(NetworkWaning(waning=0, reshuffle=0), DAYS), eg.simulate(eg.models.Network(), DAYS)
    for name in ("infections", "r_t"):
        np.testing.assert_allclose(ours[name], plain[name], rtol=1e-4)
    np.testing.assert_allclose(ours["ever_infected"], ours["infections"] + 1e-6, rtol=1e-8)


def test_the_ever_infected_are_those_of_a_model_that_keeps_them_apart():
    r0, cv2, waning, reshuffle, psi, delta, gamma, escape = 2.2, 0.7, 0.006, 0.02, 0.004, 0.4, 1 / 6, 0.002
    nodes, weights = roots_genlaguerre(12, 1 / cv2 - 1)
    a, p = cv2 * nodes, weights / weights.sum()

    def rates(t, y):
        # Rows: the never and the formerly infected among the susceptible, the same among the vaccinated, R and I.
        y = y.reshape(6, -1)
        s, v, r, i = y[:2], y[2:4], y[4], y[5]
        force, loss = r0 * gamma / (1 + cv2) * a * (a @ i), waning + escape
        ds = -(force + psi) * s + loss * v + [0 * r, loss * r]
        moving = np.vstack([ds, psi * s - (delta * force + loss) * v, gamma * i - loss * r])
        moving += reshuffle * (p * y[:5].sum(axis=1, keepdims=True) - y[:5])
        return np.append(moving, force * (s + delta * v).sum(axis=0) - gamma * i)

    start = np.zeros((6, 12))
    start[0], start[5] = p * (1 - 1e-6 * a), 1e-6 * a * p
    y = solve_ivp(rates, (0, 730), start.ravel(), "DOP853", DAYS, rtol=1e-10, atol=1e-16).y.reshape(6, 12, -1)
    model = NetworkWaning(r0=r0, cv2=cv2, waning=waning, reshuffle=reshuffle, psi=psi, delta=delta)
    run = eg.simulate(model, DAYS, {"escape": escape})
    np.testing.assert_allclose(run["ever_infected"], y[[1, 3, 4, 5]].sum(axis=(0, 1)), rtol=1e-6)
    assert run["infections"][-1] > 1 > run["ever_infected"][-1]


def test_protection_is_the_fall_in_log_r_t_after_a_few_become_immune():
    model, few = NetworkWaning(cv2=1.5, waning=0.004, reshuffle=0.02), 1e-6
    activity, shares = gamma_classes(model.cv2, model.classes)
    immune, start = few * activity * shares, model.start()
    run = eg.simulate(model, DAYS, start=start | {"S": shares - immune, "I": 0 * shares, "R": immune})
    np.testing.assert_allclose(np.log(model.r0 / run["r_t"]) / few, conventions.protection(model, DAYS), rtol=1e-3)


@pytest.mark.slow
def test_gradients_agree_with_finite_differences():
    values = {"r0": 2.5, "cv2": 1.0, "waning": 0.004, "reshuffle": 0.02, "psi": 0.002, "delta": 0.3, "escape": 0.001}

    @jax.jit
    @jax.value_and_grad
    def outcome(values):
        model = NetworkWaning(**{name: values[name] for name in values if name != "escape"}, classes=3)
        run = eg.simulate(model, [365.0], {"escape": values["escape"]})
        return jnp.sum(run["infections"] + run["ever_infected"])

    for name, slope in outcome(values)[1].items():
        up, down = (outcome(values | {name: values[name] * (1 + step)})[0] for step in (1e-4, -1e-4))
        np.testing.assert_allclose(slope, (up - down) / (2e-4 * values[name]), rtol=1e-5, err_msg=name)


class SIRS(eg.Model):
    waning: float = 0.01

    def start(self):
        return {"S": 0.99, "I": 0.01, "R": 0.0}

    def flows(self, t, y, u):
        return [eg.infection("S", "I", 0.3 * y.S * y.I), eg.flow("I", "R", 0.1 * y.I), self.renewal(y)]

    def renewal(self, y):
        return eg.flow("R", "S", self.waning * y.R)


class NoImmunity(SIRS):
    def renewal(self, y):
        return eg.flow("I", "S", self.waning * y.I)


class Leaky(SIRS):
    def renewal(self, y):
        return eg.infection("R", "I", self.waning * y.R * y.I)


class UnnamedWaning(eg.models.Network):
    def flows(self, t, y, u):
        return [*super().flows(t, y, u), eg.flow("R", "S", 0.01 * y.R)]


def test_protection_is_given_only_where_it_is_known():
    assert conventions.protection(SIRS(), 100) == pytest.approx(np.exp(-1))
    assert conventions.protection(eg.models.Network(cv2=2), 100) == pytest.approx(5)
    unknown = [NoImmunity(), Leaky(), UnnamedWaning(), *(CATALOGUE[name]() for name in ("sisv", "network-degree"))]
    assert [conventions.protection(model, 100) for model in unknown] == [None] * 5


def test_too_few_classes_and_a_negative_escape_are_told():
    assert not NetworkWaning().cautions()
    assert "coarse_quadrature" in NetworkWaning(r0=8, classes=4).cautions()
    with pytest.raises(eg.InputError, match="escape is a rate a day"):
        eg.simulate(NetworkWaning(), 10, {"escape": -0.1})

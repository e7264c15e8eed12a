"""Equilibria and folds from the flows alone, against the closed forms of `sisv`."""

from itertools import pairwise

import jax
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq

import epigrad as eg
from epigrad.analysis import bistability, continuation, equilibria, quantity
from epigrad.models import SIR, SISV, SIRVaccine


class Retyped(eg.Model):
    """`sisv` as a user would write it."""

    beta: float = 22
    mu: float = 0.01
    nu: float = 3
    chi: float = 1
    delta: float = 0.1
    psi: float = 1

    def start(self):
        return {"S": 0.6, "I": 0.1, "V": 0.3}

    def flows(self, t, y, u):
        force = self.beta * y.I / (y.S + y.I + y.V)
        return [
            eg.infection("S", "I", force * y.S),
            eg.infection("V", "I", self.delta * force * y.V),
            eg.flow("I", "S", self.chi * self.nu * y.I),
            eg.flow("I", "V", (1 - self.chi) * self.nu * y.I),
            eg.flow("S", "V", self.psi * y.S),
            eg.flow(None, "S", self.mu),
            *(eg.flow(name, None, self.mu * y[name]) for name in "SIV"),
        ]


def endemic_roots(beta, mu, nu, chi, delta, psi):
    r_vaccinated = beta / (mu + nu) * (mu + delta * psi) / (mu + psi)
    b = mu * (mu + nu) + delta * (mu + nu) * (mu + psi) - beta * mu * delta
    b -= (mu + delta * psi) * chi * nu + delta * (1 - chi) * nu * (mu + psi)
    roots = np.roots([beta * delta * mu, b, mu * (mu + nu) * (mu + psi) * (1 - r_vaccinated) / beta])
    return sorted(root.real for root in roots if not root.imag and root.real > 0)


@pytest.mark.slow
def test_three_equilibria_and_the_fold():
    found = eg.analyze(Retyped(), course=False).summary
    assert [each["stable"] for each in found["equilibria"]] == [True, False, True]
    assert [each["state"]["I"] for each in found["equilibria"]] == pytest.approx([0, 0.016073, 0.797109], abs=5e-7)
    names = ("r_disease_free", "fold_beta", "fold_r", "fold_prevalence")
    assert [found["values"][name] for name in names] == pytest.approx([0.796026, 12.319611, 0.445761, 0.333193], 2e-6)
    assert found["backward"] is True


@pytest.mark.slow
@settings(max_examples=25)
@given(
    beta=st.floats(1, 60),
    mu=st.floats(1e-4, 0.5),
    nu=st.floats(0.5, 5),
    chi=st.sampled_from([0, 1]) | st.floats(0.5, 1),
    delta=st.sampled_from([0, 1]) | st.floats(0.01, 0.3),
    psi=st.just(0) | st.floats(0.01, 3),
)
@example(beta=12.32, mu=0.01, nu=3, chi=1, delta=0.1, psi=1)
@example(beta=27.637, mu=0.01, nu=3, chi=0.9, delta=0.1, psi=1)
def test_other_parameters(**values):
    found = [float(each.prevalence) for each in equilibria(Retyped(**values))]
    assert found == pytest.approx([0, *endemic_roots(**values)], rel=1e-6, abs=1e-12)
    closed = float(quantity(SISV(**values), "fold_beta"))
    assert float(quantity(Retyped(**values), "fold_beta")) == pytest.approx(closed, rel=1e-7, nan_ok=True)


@pytest.mark.slow
def test_folds_and_equilibria_have_implicit_derivatives():
    gradient = jax.grad(lambda model: equilibria(model)[1].state["I"])(Retyped())
    up, down = (endemic_roots(22, 0.01, 3, 1, 0.1, 1 + step)[0] for step in (1e-5, -1e-5))
    assert float(gradient.psi) == pytest.approx((up - down) / 2e-5, rel=1e-5)
    assert eg.analyze(Retyped(), grad=True, course=False).gradients["fold_r"]["delta"] == pytest.approx(1.99605, 1e-5)


def test_continuation_goes_round_the_fold():
    diagram = continuation(Retyped(), "beta", (5, 40))
    assert diagram.events[["kind", "direction"]].to_numpy().tolist() == [["fold", ""], ["threshold", "backward"]]
    np.testing.assert_allclose(diagram.bistable(), [(12.319611, 3.01 * 1.01 / 0.11)], rtol=1e-7)
    endemic = diagram.points.query("branch > 0 and abs(prevalence - 0.333193) > 1e-4 and prevalence > 1e-6")
    assert (endemic["stable"] == (endemic["prevalence"] > 0.333193)).all()
    assert continuation(Retyped(delta=0), "beta", (5, 400)).events["direction"].tolist() == ["forward"]


def test_the_region_of_bistability_lies_between_the_fold_and_the_threshold():
    region = bistability(Retyped(), {"beta": (5, 40), "psi": (0, 1)}, rows=3).set_index("psi")
    assert region.loc[0].isna().all()
    edges = [float(quantity(SISV(psi=0.5), name)) for name in ("fold_beta", "critical_beta")]
    assert region.loc[0.5].tolist() == pytest.approx(edges)


def test_births_a_million_times_slower_than_infection():
    for p in (0, 0.5, 0.95):
        model = SIRVaccine(beta=2, nu=0.2, mu=2e-6, p=p)
        *_, last = equilibria(model)
        assert last.stable
        assert float(last.prevalence) == pytest.approx(float(quantity(model, "endemic_prevalence")), rel=1e-7)


def test_a_closed_population_has_no_equilibria_to_list():
    with pytest.raises(eg.InputError, match="nothing renews"):
        equilibria(SIR())


class Cycling(eg.Model):
    """Immunity that wanes in four stages makes cycles (Hethcote, Stech and van den Driessche 1981). C is a tally."""

    beta: float = 3.0

    def start(self):
        return {"S": 0.99, "I": 0.01, "R0": 0.0, "R1": 0.0, "R2": 0.0, "R3": 0.0, "C": 0.0}

    def flows(self, t, y, u):
        new = self.beta * y.S * y.I
        waning = [eg.flow(a, b, 0.05 * y[a]) for a, b in pairwise(["R0", "R1", "R2", "R3", "S"])]
        return [eg.infection("S", "I", new), eg.flow("I", "R0", y.I), *waning, eg.change("C", new)]


@pytest.mark.slow
def test_cycles_begin_and_end_where_the_characteristic_equation_says():
    def growth(beta):
        s, force = np.polynomial.Polynomial([0, 1]), (beta - 1) / 81
        roots = ((s**2 + force * s + force) * (s + 0.05) ** 4 - force * 0.05**4).roots()
        return max(root.real for root in roots if abs(root.imag) > 1e-6)

    grid = np.linspace(1.01, 5, 400)
    expected = [brentq(growth, a, b) for a, b in pairwise(grid) if growth(a) * growth(b) < 0]
    events = continuation(Cycling(), "beta", (0.5, 5)).events
    assert events["kind"].tolist() == ["threshold", "hopf", "hopf"]
    assert events["value"].tolist() == pytest.approx([1, *expected])

from functools import cache

import numpy as np
import pytest

import epigrad as eg
from epigrad.problems import CATALOGUE

BEST = {"growth-population": 5.188010, "growth-treatment": 0.288674, "growth-vaccination": 5.965959}


@cache
def solved(name):
    return eg.optimize(CATALOGUE[name]())


def yearly_path(name):
    """The yearly means of log consumption and of ∂Y/∂K, by the trapezium rule within each year, and the saving."""
    path, controls = solved(name).tables["trajectory"], solved(name).tables["controls"]
    labour = 1.0 if name == "growth-population" else path["V"] if name == "growth-vaccination" else 1 - path["I"]
    output = (path["capital"] ** 0.3 * labour**0.7).to_numpy()
    s, u = controls["s"].to_numpy(), np.asarray(controls.get("u", 0.0))
    log_consumption = 0
    for end in (np.s_[:-1], np.s_[1:]):
        state = path.iloc[end]
        need = {"growth-treatment": state.get("I"), "growth-vaccination": u * state.get("S", 0)}.get(name, 0)
        log_consumption += np.log((1 - s) * output[end] - 0.2 * np.asarray(need) - u**2) / 2
    return log_consumption, 0.3 * output / path["capital"].to_numpy(), s


@pytest.mark.slow
@pytest.mark.parametrize("name", BEST)
def test_reaches_the_reference_welfare(name):
    assert solved(name).converged
    assert solved(name).objective == pytest.approx(BEST[name], rel=1e-4)
    assert (solved(name).tables["trajectory"]["consumption"] > 0).all()


@pytest.mark.parametrize("name", BEST)
def test_needs_few_iterations(name):
    # L-BFGS takes over 100 for the best start.
    assert solved(name).tables["starts"]["iterations"].max() < 50


@pytest.mark.parametrize("name", BEST)
def test_consumption_obeys_the_ramsey_rule_while_saving_is_interior(name):
    log_consumption, marginal_product, s = yearly_path(name)
    years = np.flatnonzero((s[:-1] > 0.005) & (s[1:] > 0.005))
    # In the first years prevalence moves too fast within a year for the trapezium rule.
    years = years[(years > 5) & (years < 100)]
    assert len(years) >= 5
    assert np.diff(log_consumption)[years] == pytest.approx(marginal_product[years + 1] - 0.05, abs=3e-4)


def test_the_price_of_capital_is_the_marginal_utility_of_consumption():
    log_consumption, _, s = yearly_path("growth-treatment")
    price = solved("growth-treatment").tables["costates"]["capital"].to_numpy()
    years = np.flatnonzero(s[:-1] > 0.005)[6:]
    assert (price[years] + price[years + 1]) / 2 == pytest.approx(np.exp(-log_consumption[years]), rel=2e-3)


def test_a_long_horizon_passes_near_the_steady_state():
    plan = solved("growth-population")
    assert plan.tables["trajectory"]["capital"][70] == pytest.approx(12.9314, rel=0.03)
    assert "horizon" in {entry["code"] for entry in solved("growth-treatment").warnings}

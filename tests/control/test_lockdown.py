import numpy as np
import optax
import pytest

import epigrad as eg
from epigrad.problems import Lockdown

TWO_YEARS = Lockdown(weeks=104)
HOMOGENEOUS = TWO_YEARS.replace(cv2=0)


def codes(plan):
    return {entry["code"] for entry in plan.warnings}


@pytest.mark.parametrize(
    ("settings", "best", "idle"),
    [
        ({}, 22.499329, 35.65939),
        ({"cost_quadratic": 2}, 26.112552, 35.65939),
        ({"cv2": 0}, 39.788567, 66.89530),
        ({"cv2": 0, "cost_quadratic": 2}, 50.494842, 66.89530),
        ({"cv2": 0, "cost_linear": 0.02, "cost_quadratic": 0}, 2.389249, 66.89530),
        ({"cost_quadratic": 2, "ifr": 0.01, "ifr_slope": 0.05}, 37.683891, 71.02313),
    ],
)
def test_reaches_the_reference_optimum(settings, best, idle):
    plan = eg.optimize(TWO_YEARS.replace(**settings))
    assert plan.converged and plan.summary["converged"]
    assert plan.objective == pytest.approx(best, rel=1e-5)
    assert plan.summary["objective_no_policy"] == pytest.approx(idle, rel=1e-5)
    assert sum(plan.summary["parts"].values()) == pytest.approx(plan.objective)
    deaths = plan.summary["policies"]["optimal"]["deaths"]
    assert plan.tables["trajectory"]["deaths_so_far"].iloc[-1] == pytest.approx(deaths, rel=1e-3)


@pytest.mark.slow
def test_the_default_command_finds_the_reference_policy(cli):
    found = cli("optimize", "lockdown", "--json").json
    assert found["converged"] and not found["warnings"]
    assert found["objective"] == pytest.approx(22.523369, rel=1e-5)
    assert np.array(found["controls"]["x"])[[0, 8, 20, 40]] == pytest.approx([0.119, 0.268, 0.119, 0.047], abs=1e-3)


def test_the_horizon_is_blamed_only_where_it_shapes_the_answer():
    assert "horizon" in codes(eg.optimize(HOMOGENEOUS))
    assert "horizon" not in codes(eg.optimize(TWO_YEARS.replace(discount=3)))


@pytest.mark.parametrize("name", ["r0", "cv2", "gamma", "i0", "vsl", "discount", "cost_quadratic", "max_restriction"])
def test_envelope_derivatives_match_solving_again(name):
    problem = TWO_YEARS.replace(cv2=0.3, max_restriction=0.25)
    value = getattr(problem, name, None) or getattr(problem.model, name)
    above, below = (eg.optimize(problem.replace(**{name: value * f}), starts=3).objective for f in (1.002, 0.998))
    derivative = eg.optimize(problem).summary["derivatives"][name]
    assert derivative == pytest.approx((above - below) / (0.004 * value), rel=3e-3)


def test_a_solve_cut_short_never_says_converged():
    for iterations in (1, 2, 3):
        plan = eg.optimize(HOMOGENEOUS, max_iterations=iterations)
        assert not plan.converged and not plan.summary["converged"]
        assert f"stopped after {iterations} iterations" in plan.warnings[0]["message"]


def test_when_lives_are_worth_nothing_the_best_policy_is_none():
    plan = eg.optimize(HOMOGENEOUS.replace(vsl=0))
    assert plan.converged
    assert max(plan.summary["controls"]["x"]) < 1e-4


def test_the_same_seed_gives_the_same_policy():
    first, second = (eg.optimize(HOMOGENEOUS, seed=3).summary["controls"] for _ in range(2))
    assert first == second


def test_a_dearer_life_buys_fewer_deaths_with_more_income():
    varied = eg.optimize(HOMOGENEOUS, vary={"vsl": [3, 10, 34, 100]}).tables["varied"]
    assert varied["converged"].all()
    assert varied["objective"][2] == pytest.approx(39.788567, rel=1e-5)
    assert (np.diff(varied["income_part"]) > 0).all()
    assert (np.diff(varied["lives_part"] / varied["value"]) < 0).all()


@pytest.mark.slow
def test_any_optax_optimiser_can_do_the_descent():
    plan = eg.optimize(HOMOGENEOUS, optimizer=optax.adam(0.01), starts=2)
    assert plan.converged and "not_repeatable" in [entry["code"] for entry in plan.warnings]
    assert plan.objective == pytest.approx(39.788567, rel=1e-4)

from itertools import product

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import epigrad as eg
from epigrad.control.choosing import run_proposal
from epigrad.control.optimize import transcribed
from epigrad.control.rules.levels import _cheapest, _Chosen, _starts
from epigrad.control.setup import Setup
from epigrad.policies import Levels, Policy, Trigger, Window
from epigrad.problems import Lockdown, Planner
from epigrad.report import findings

PROBLEM = Lockdown(weeks=104)


def by_scipy(decide, power=2, survivors=False, weeks=104):
    """The loss of a rule from (week, prevalence, last level) to the level."""

    def rates(t, y, x):
        s, m, i, dead, _ = y
        contacts, dying = 2.5 / 6 * (1 - x) ** power * s**2 * m, 0.0068 * i / 6
        cost = x**2 * (1 - dead * survivors) + dying * 365 * 34
        return [-contacts / 2, contacts * s - m / 6, contacts / 2 - i / 6, dying, np.exp(-1.04 * t / 365) * cost]

    y, x = [1 - 1e-4, 2e-4, 1e-4, 0, 0], 0.0
    for week in range(weeks):
        x = decide(week, y[2], x)
        y = solve_ivp(rates, (7 * week, 7 * week + 7), y, args=(x,), rtol=1e-9, atol=1e-14).y[:, -1]
    return y[-1]


def triggered(on, off, level):
    return lambda week, prevalence, x: level if prevalence > on else 0.0 if prevalence < off else x


@pytest.mark.slow
def test_a_trigger_meets_the_references_and_reports_its_hard_loss(cli, tmp_path):
    given, searched = "trigger on=0.01 off=0.002 level=0.3", "trigger on=4.7e-4 off=4.5e-4 level=21%"
    compared = "--compare", given, "--compare", searched, "--vary", "vsl=10"
    run = cli(
        "optimize", "lockdown", "--set", "weeks=104", "--policy", "trigger", *compared, "--out", tmp_path, "--json"
    )
    plan, scores = run.json, {name: row["objective"] for name, row in run.json["policies"].items()}
    assert run.code == 0 and set(plan["rule"]) == {"on", "off", "level"}
    assert (scores[given], scores["best schedule"]) == pytest.approx((27.5351, 22.4993), abs=3e-4)
    assert plan["objective"] <= min(scores[searched], 23.8413)
    assert plan["objective"] == pytest.approx(by_scipy(triggered(**plan["rule"])), rel=1e-7)
    assert plan["cost_over_schedule"] == pytest.approx(plan["objective"] - scores["best schedule"])
    # A life of less value warrants a lighter restriction.
    assert 0 < eg.load(tmp_path).tables["varied"]["rule_level"].item() < plan["rule"]["level"]
    assert "when the share infectious is above" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.slow
def test_levels_are_held_and_beat_the_best_single_stretch(japanese_page):
    window = "window start=0 length=147 level=0.2"
    plan = eg.optimize(PROBLEM, policy=Levels([0, 0.1, 0.2, 0.3], hold=28), compare=[window], starts=2)
    x, rival = np.array(plan.summary["controls"]["x"]), plan.summary["policies"][window]["objective"]
    assert plan.converged and set(x) <= {0, 0.1, 0.2, 0.3} and np.diff(_starts(x)).min() >= 4
    assert plan.objective == pytest.approx(by_scipy(lambda week, *_: x[week]), rel=1e-7)
    assert rival == pytest.approx(by_scipy(lambda week, *_: 0.2 * (week < 21)), rel=1e-7)
    assert plan.objective < rival - 0.5
    assert findings(plan)[0].startswith("The rule: from day 0") and "規則" in japanese_page(plan, window)


@pytest.mark.slow
def test_the_power_and_the_survivors_weight_agree_with_scipy():
    nlp = transcribed(Setup.of(Lockdown(weeks=20, power=1, survivors=True)), eg.CVaR(0))
    expected = by_scipy(lambda *_: 0.3, power=1, survivors=True, weeks=20)
    assert run_proposal(nlp, "30%", eg.Solver()).loss == pytest.approx(expected, rel=1e-7)


@pytest.mark.slow
def test_the_planner_beside_peoples_own_choice():
    plan = eg.optimize(Planner().replace(vsl_in="days"), starts=3)
    found = plan.to_pandas()["objective"][["no policy", "own choice", "optimal"]]
    assert plan.converged and list(found) == pytest.approx([158.68395, 5.724354, 3.636959], rel=1e-5)


@pytest.mark.slow
def test_an_optimums_derivatives_agree_with_finite_differences():
    def best(numbers):
        return eg.optimum(Lockdown(weeks=104, vsl=numbers[0]).replace(r0=numbers[1]), starts=2)

    at = np.array([34.0, 2.5])
    slopes = jax.device_get(jax.jacrev(best)(at))
    for place, step in enumerate(np.diag(0.01 * at)):
        more, less = jax.device_get((best(at + step), best(at - step)))
        assert slopes.objective[place] == pytest.approx((more.objective - less.objective) / (2 * step[place]), rel=1e-3)
        moved = (more.controls["x"] - less.controls["x"])[:30] / (2 * step[place])
        assert slopes.controls["x"][:30, place] == pytest.approx(moved, abs=0.02 * np.abs(moved).max())
    with pytest.raises(eg.InputError, match=r"under jax\.jit"):
        jax.jit(best)(at)


class Silent(Policy):
    level: float = 0.1

    def decide(self, t, y, u):
        return {"z": self.level}


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ("triger", "Did you mean 'trigger'"),
        ("trigger lvl=0.3", "Did you mean 'level'"),
        (Trigger(on=0.001, off=0.01, level=0.3), "must be at most its on"),
        (Trigger(on=0.01, off=0.001, level=0.9), "outside its bounds"),
        (Trigger(on=0.01, off=0.001, level=0.3, control="y"), "Unknown control"),
        (Trigger(on=0.01, off=0.001, level=0.3, signal="cases"), "needs a fit that has"),
        (Window(start=3, length=14, level=0.3), "whole number of steps"),
        (Window(start=700, length=70, level=0.3), "ends after the horizon"),
        (Window(shaped=True), "needs a length"),
        (Levels(0.3), "at least two levels"),
        (Silent(), "Unknown control in Silent.decide"),
        (3, "A policy is one of"),
    ],
)
def test_a_bad_policy_is_refused_before_any_search(policy, message):
    with pytest.raises(eg.InputError, match=message):
        eg.optimize(PROBLEM, policy=policy, progress=lambda *_: pytest.fail("the search began"))


def test_a_rule_to_compare_needs_all_its_numbers():
    with pytest.raises(eg.InputError, match="lacks its off and level"):
        eg.optimize(PROBLEM, compare=["trigger on=0.01"])


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_rounding_to_held_levels_is_the_best_of_all_and_neighbours_keep_the_hold(seed, hold):
    rng = np.random.default_rng(seed)
    costs = rng.random((6, 3))
    allowed = [
        np.array(each) for each in product(range(3), repeat=6) if np.all(np.diff(_starts(np.array(each))) >= hold)
    ]
    chosen = _cheapest(costs, hold).astype(int)
    assert costs[range(6), chosen].sum() == pytest.approx(min(costs[range(6), each].sum() for each in allowed))
    near = _Chosen(np.arange(3.0), np.zeros(6), hold, "x")._neighbour(1.0 * chosen, rng)
    assert any(np.array_equal(near, each) for each in allowed)

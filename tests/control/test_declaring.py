"""Problems of the user's own."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import minimize

import epigrad as eg
from epigrad.control import Horizon, Limit
from epigrad.control.cautions import of_solution
from epigrad.control.descent import Terms
from epigrad.control.instance import removals
from epigrad.control.optimize import checked_effort, transcribed
from epigrad.control.risk import MEAN
from epigrad.control.scoring import score_shares
from epigrad.control.setup import Setup
from epigrad.control.solve import solve
from epigrad.core.dynamics import Dynamics
from epigrad.problems import GrowthTreatment, Lockdown, Rollout, Selective


class Outbreak(eg.Model):
    beta: float = 0.4
    i0: float = 0.01

    inputs = {"x": 0.0, "tracing": 0.0}

    def start(self):
        return {"S": 1 - self.i0, "I": self.i0}

    def flows(self, t, y, u):
        new = self.beta * (1 - u.x) * y.S * y.I
        return [eg.infection("S", "I", new), eg.flow("I", None, (0.2 + u.tracing) * y.I)]


class Respond(eg.Problem):
    """Two controls, a terminal cost, a cost of change and a budget."""

    budget: float = 0.5
    most: float = 0.6

    def horizon(self):
        return Horizon(steps=4, every=10, discount=0.01)

    def controls(self):
        return {"x": eg.Control(0, self.most, change_cost=2), "tracing": eg.Control(0, 0.1)}

    def running_cost(self, t, y, u):
        return {"income": u.x**2, "illness": 20 * y.incidence}

    def terminal_cost(self, y):
        return {"illness": 100 * y.I}

    def limits(self, t, y, u):
        return {"budget": Limit(u.tracing + 10 * u.tracing**2, self.budget, total=True)}


def by_scipy(x, tracing, first=0, state=(0.99, 0.01)):
    """The loss of `Respond` from the step `first` on."""
    y = [*state, 0]
    for k in range(first, 4):

        def rates(t, y, k=k):
            new = 0.4 * (1 - x[k]) * y[0] * y[1]
            return [-new, new - (0.2 + tracing[k]) * y[1], np.exp(-0.01 * t) * (x[k] ** 2 + 20 * new)]

        y = solve_ivp(rates, (10 * k, 10 * k + 10), y, method="DOP853", rtol=1e-11, atol=1e-14).y[:, -1]
    return y[2] + np.exp(-0.4) * 100 * y[1] + 2 * np.exp(-0.1 * np.arange(4)) @ np.diff(x, prepend=0) ** 2


@pytest.fixture(scope="module")
def plan():
    return eg.optimize(Respond(Outbreak()), compare={"mine": {"x": [0.5, 0.2], "tracing": 0.01}})


def test_agrees_with_scipy(plan):
    budget = {"type": "ineq", "fun": lambda v: 0.5 - 10 * np.sum(v[4:] + 10 * v[4:] ** 2)}
    bounds, start = [(0, 0.6)] * 4 + [(0, 0.1)] * 4, [0.3] * 4 + [0.01] * 4
    found = minimize(lambda v: by_scipy(v[:4], v[4:]), start, bounds=bounds, constraints=budget, tol=1e-10)
    assert plan.converged
    assert plan.objective == pytest.approx(found.fun, rel=2e-5)
    assert plan.summary["controls"]["x"] == pytest.approx(found.x[:4], abs=2e-3)
    assert plan.summary["limits"]["budget"]["reached"] == pytest.approx(0.5, rel=3e-4)
    assert set(plan.summary["parts"]) == {"income", "illness", "changes"}


class Capped(Respond):
    def limits(self, t, y, u):
        return {"cap": Limit(y.I, 0.03)}

    def alternatives(self):
        return {"feeble": replace(self, most=0.01)}


@pytest.mark.slow
def test_an_alternative_that_cannot_keep_the_limits_is_left_out_with_a_warning():
    plan = eg.optimize(Capped(Outbreak()), starts=2)
    assert plan.converged and "feeble" not in plan.summary["policies"]
    assert ["'feeble'" in each["message"] for each in plan.warnings if each["code"] == "alternative_infeasible"] == [
        True
    ]


def test_each_piece_of_failed_evidence_is_told(plan):
    effort = checked_effort(Respond(Outbreak()), 2, 0, None, None)
    sound = solve(transcribed(Setup.of(Respond(Outbreak())), MEAN), effort)
    best, other = sound.optima
    overspent = score_shares(sound.nlp, np.ones_like(best.shares), effort.solver)
    coarse = best.outcome._replace(losses=1.01 * best.outcome.losses)
    faults = {
        "projected gradient is 0.01": replace(sound, optima=[replace(best, stationarity=0.01), other]),
        "not met exactly": replace(sound, optima=[replace(best, slack=0.01), other]),
        "fixed grid is out": replace(sound, optima=[replace(best, outcome=coarse), other]),
        "no second start": replace(sound, optima=[best, replace(other, loss=1.01 * other.loss)]),
        "limit is exceeded": replace(sound, score=overspent),
    }
    assert of_solution(sound) == []
    for doubt, solution in faults.items():
        (entry,) = of_solution(solution)
        assert entry["code"] == "not_converged" and doubt in entry["message"]
        assert entry["message_ja"].startswith("最適化が収束しませんでした。")


def test_newtons_gradient_matches_finite_differences(plan):
    nlp = replace(transcribed(Setup.of(Respond(Outbreak())), MEAN), substeps=plan.summary["evidence"]["substeps"])
    shares, ranges = np.random.default_rng(0).uniform(0.2, 0.8, (4, 2)), np.array([0.6, 0.1])

    def merit(shares):
        x, tracing = (shares * ranges).T
        excess = np.log(10 * np.sum(tracing + 10 * tracing**2) / 0.5)
        return by_scipy(x, tracing) / 2 + (0.3 + 5 * excess) ** 2 / 10

    terms = Terms(2.0, 1.0, np.array([[0.3]]), 5.0, 0.0, np.array([True]))
    differences = [(merit(shares + move) - merit(shares - move)) / 2e-5 for move in 1e-5 * np.eye(8).reshape(8, 4, 2)]
    assert nlp.descend(shares, terms, None, 0, 0)[1].ravel() == pytest.approx(differences, rel=2e-3)


@jax.custom_vjp
def squared(x):
    return x**2


squared.defvjp(lambda x: (x**2, x), lambda x, weight: (2 * x * weight,))


class GradientsOnly(Respond):
    def running_cost(self, t, y, u):
        return {"income": squared(u.x), "illness": 20 * y.incidence}


class RootOfZero(Respond):
    """Differentiated forwards, the root of a stock that starts empty gives 0 times infinity."""

    def stocks(self):
        return {"spent": 0.0}

    def stock_rates(self, t, y, u):
        return {"spent": 1.0}

    def running_cost(self, t, y, u):
        return super().running_cost(t, y, u) | {"wear": 1e-9 * jnp.sqrt(y.spent)}


@pytest.mark.slow
@pytest.mark.parametrize("kind", [GradientsOnly, RootOfZero])
def test_a_problem_that_defeats_newtons_method_is_still_solved(plan, kind):
    assert eg.optimum(kind(Outbreak()), starts=2).objective == pytest.approx(plan.objective, rel=1e-4)


def test_a_proposal_is_scored_as_scipy_scores_it(plan):
    assert plan.summary["policies"]["mine"]["objective"] == pytest.approx(by_scipy([0.5, 0.2, 0, 0], [0.01] * 4))


@pytest.mark.parametrize("step", [0, 2, 3])
def test_costates_match_finite_differences(plan, step):
    state = plan.tables["trajectory"].loc[10 * step, ["S", "I"]].to_numpy(dtype=float)
    for name, move in {"S": [1e-6, 0], "I": [0, 1e-6], "infection": [-1e-6, 1e-6]}.items():
        controls = plan.summary["controls"]
        above, below = (by_scipy(**controls, first=step, state=state + sign * np.array(move)) for sign in (1, -1))
        in_its_own_time = (above - below) / 2e-6 * np.exp(0.1 * step)
        assert plan.tables["costates"][name][step] == pytest.approx(in_its_own_time, rel=1e-3)


def test_a_bound_that_does_not_bind_has_no_derivative(plan):
    assert plan.summary["derivatives"]["most"] == 0
    assert plan.summary["derivatives"]["budget"] < 0


@pytest.mark.parametrize(
    ("method", "answer", "message"),
    [
        ("horizon", 52, "must return a Horizon"),
        ("horizon", Horizon(10_001), "at most 10000"),
        ("horizon", Horizon(5000, every=7), "20,000 is the most"),
        ("horizon", Horizon(4, every=0), "above 0"),
        ("controls", {}, "must return a dict"),
        ("controls", {"x": eg.Control(1, 0)}, "low ≤ idle ≤ high"),
        ("controls", {"x": eg.Control(0, np.inf)}, "must be finite"),
        ("running_cost", 1.0, "running_cost must return a dict"),
        ("limits", {"cap": 0.1}, "to its Limit"),
        ("stocks", {"I": 0.0}, "repeats the model's state I"),
    ],
)
def test_a_badly_declared_problem_is_refused(method, answer, message):
    kind = type("Faulty", (Respond,), {method: lambda self, *arguments: answer})
    with pytest.raises(eg.InputError, match=message):
        eg.optimize(kind(Outbreak()))


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Lockdown(eg.models.Network), "must be a model"),
        (lambda: Lockdown().replace(week=3), "Did you mean 'weeks'"),
        (lambda: eg.optimize(eg.models.Network()), "takes a problem"),
        (lambda: eg.optimize(Lockdown(), risk="cvar"), "needs a posterior"),
        (lambda: eg.optimize(Lockdown(), chance=1.5), "at most 1"),
        (lambda: eg.optimize(Lockdown(), starts=0), "at least 1"),
        (lambda: eg.optimize(Lockdown(vsl=[1, 2])), "vsl must be one number"),
        (lambda: eg.optimize(Lockdown(eg.models.DiscreteSIR())), "moves smoothly"),
        (lambda: eg.optimize(Selective(incomes=[1, 2])), "each of the 3 classes"),
        (lambda: eg.optimize(Selective(eg.models.SIR())), "network-classes"),
        (lambda: eg.optimize(Rollout(eg.models.SIR())), "input psi"),
        (lambda: eg.optimize(GrowthTreatment(eg.models.SIR())), "input u"),
    ],
)
def test_bad_settings_are_refused(attempt, message):
    with pytest.raises(eg.InputError, match=message):
        attempt()


def test_removals_leave_out_moves_between_infectious_states():
    class Staged(eg.Model):
        def start(self):
            return {"S": 0.7, "A": 0.1, "B": 0.2}

        def flows(self, t, y, u):
            return [eg.flow("A", "B", 3 * y.A), eg.flow("A", "S", y.A), eg.flow("B", "S", 2 * y.B)]

        def prevalence(self, y):
            return (y.A + y.B) / (y.S + y.A + y.B)

    dynamics = Dynamics.of(Staged())
    assert removals(Staged(), dynamics.start(), dynamics.flows(0.0, dynamics.start())) == pytest.approx(0.5)


def test_a_models_own_fatality_is_kept_unless_the_problem_is_given_one():
    model = eg.models.SIRD(ifr=0.02)
    assert Lockdown(model).model.ifr == 0.02
    assert Lockdown(model, ifr=0.01).model.ifr == Lockdown(model).replace(ifr=0.01).model.ifr == 0.01


class Threshold(eg.Problem):
    def horizon(self):
        return Horizon(steps=8, every=7)

    def controls(self):
        return {"level": eg.Control(0, 0.3)}

    def decide(self, t, y, u):
        return {"x": jnp.where(u.level < y.I, 0.5, 0.0)}

    def running_cost(self, t, y, u):
        return {"income": u.x**2, "illness": 40 * y.incidence}


def test_a_hard_switch_is_not_called_converged():
    plan = eg.optimize(Threshold(Outbreak()), starts=2)
    found = {entry["code"]: entry["message"] for entry in plan.warnings}
    assert not plan.summary["converged"] and "level moves the epidemic only by jumps" in found["not_converged"]
    assert "no_effect" not in found
    assert "do not use" in plan.plot().get_suptitle()


class Spend(eg.Problem):
    """Three purchases that never touch the epidemic, each best at `wanted` if its bounds allow."""

    wanted: float = 0.4

    def horizon(self):
        return Horizon(steps=2, every=5)

    def controls(self):
        return {"goods": eg.Control([0, 0, 0], [0.2, 0.5, 1], change_cost=[0, 0, 0])}

    def running_cost(self, t, y, u):
        return {"regret": (u.goods - self.wanted) ** 2 + 0.1}


def test_bounds_may_be_lists_and_a_control_may_act_only_on_the_costs():
    plan, useless = (eg.optimize(Spend(Outbreak(), wanted=wanted), starts=2) for wanted in (0.4, 0.0))
    np.testing.assert_allclose(plan.summary["controls"]["goods"], [[0.2, 0.4, 0.4]] * 2, atol=1e-3)
    warned = ["no_effect" in [entry["code"] for entry in each.warnings] for each in (plan, useless)]
    assert plan.converged and warned == [False, True]


class TwoValleys(Spend):
    """The deeper valley is too narrow for the usual starts to find."""

    def controls(self):
        return {"goods": eg.Control(0, 1)}

    def running_cost(self, t, y, u):
        return {"regret": 2 + (u.goods - self.wanted) ** 2 - jnp.exp(-(((u.goods - 0.75) / 0.005) ** 2))}


def test_the_optimum_is_never_worse_than_a_compared_policy():
    alone, helped = (
        eg.optimize(TwoValleys(Outbreak()), starts=2, compare=given) for given in ({}, {"mine": {"goods": 0.752}})
    )
    assert helped.objective < helped.summary["policies"]["mine"]["objective"] < alone.objective
    warned = ["local_optima" in [entry["code"] for entry in each.warnings] for each in (alone, helped)]
    assert warned == [False, True]

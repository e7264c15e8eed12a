import numpy as np
import pytest
from scipy.optimize import minimize

import epigrad as eg
from epigrad.problems import Selective

A, P = np.array([3.0, 6, 12]), np.array([0.25, 0.5, 0.25])
STATE = {"S": np.array([0.24, 0.4, 0.1]), "I": np.array([0.001, 0.01, 0.02])}


def new_infections(z):
    return 2.5 / 6 / np.sum(A * (A - 1) * P) * ((A - z) @ STATE["S"]) * ((A - 1 - z) @ STATE["I"])


pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def plan():
    return eg.optimize(Selective(incomes=[1, 1, 1]))


@pytest.fixture(scope="module")
def frontier():
    return Selective().frontier(STATE)


def test_reaches_the_reference_optima(plan):
    unequal = eg.optimize(Selective(incomes=[0.5, 0.75, 2]))
    for found, best, z in ((plan, 21.196684, [0.131, 0.988, 5.356]), (unequal, 31.581586, [0.324, 1.536, 4.172])):
        assert found.converged
        assert found.objective == pytest.approx(best, rel=1e-5)
        assert found.summary["objective_no_policy"] == pytest.approx(55.75552, rel=1e-5)
        assert found.summary["controls"]["z"][8] == pytest.approx(z, abs=5e-3)


def test_equal_icers_come_close_to_the_optimum_and_a_uniform_rule_does_not(plan):
    losses = plan.to_pandas()["objective"]
    assert losses["optimal"] < losses["equal ICER"] < 1.02 * losses["optimal"] < losses["uniform"] < losses["no policy"]


def test_each_rule_does_what_its_name_says(plan):
    rows = plan.tables["other_controls"].set_index(["policy", "step"])[["z[0]", "z[1]", "z[2]"]]
    uniform, z = rows.loc["uniform", 8].to_numpy(), rows.loc["equal ICER"].to_numpy()
    assert uniform / A == pytest.approx(uniform[0] / A[0])
    run = eg.simulate(Selective().model.replace(seeds=P), 56, {"z": eg.Steps(z, every=7)})
    s, i = np.asarray(run["S"][-1]), np.asarray(run["I"][-1])
    icers = P * z[8] / A**2 / (s * ((A - 1 - z[8]) @ i) + i * ((A - z[8]) @ s))
    assert icers == pytest.approx(icers[0], rel=1e-4)


def test_interior_points_have_equal_icers_which_are_the_slope(frontier):
    z, icers = (frontier.filter(like=name).to_numpy() for name in ("z[", "icer["))
    interior = np.flatnonzero(((z > 0) & (z < A - 1 - 1e-6)).all(axis=1))[1:-1]
    assert len(interior) > 15
    assert np.ptp(icers[interior], axis=1) / icers[interior, 0] == pytest.approx(0, abs=1e-8)
    slope = -np.gradient(frontier["lost_income"]) / np.gradient(frontier["new_infections"])
    assert icers[interior, 0] == pytest.approx(slope[interior], rel=2e-3)


def test_no_start_of_another_solver_beats_the_frontier(frontier):
    rng = np.random.default_rng(0)
    for _, row in frontier.iloc[4:-1:7].iterrows():
        budget = {"type": "ineq", "fun": lambda z, row=row: row["lost_income"] - P @ (z / A) ** 2}
        options = {"bounds": [(0, a - 1) for a in A], "constraints": budget, "tol": 1e-13}
        found = [minimize(lambda z: 1e3 * new_infections(z), rng.uniform(0, A - 1), **options) for _ in range(6)]
        assert row["new_infections"] == pytest.approx(min(f.fun for f in found if f.success) / 1e3, rel=1e-5, abs=1e-10)
        assert row["new_infections"] <= row["new_infections_uniform"]


def test_the_page_shows_the_frontier(plan, japanese_page):
    assert "効率性フロンティア" in japanese_page(plan)

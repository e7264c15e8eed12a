import jax
import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epigrad as eg
from benchmarks import ipopt
from epigrad.core.draws import Draws
from epigrad.problems import Rollout


@pytest.mark.slow
@pytest.mark.parametrize("supply", [{"max_doses": 0.005, "stock": 0.4}, {"max_doses": 0.012, "stock": 0.15}])
def test_agrees_with_an_independent_ipopt_solve(supply):
    plan = eg.optimize(Rollout(**supply).replace(classes=10), starts=3)
    solve = ipopt.rollout(52, dose_cost=0.5, max_psi=0.02, **supply).prepare()
    assert plan.converged
    assert plan.objective == pytest.approx(solve(np.tile([0.2, 0.001], (52, 1)))[0], rel=2e-4)
    assert plan.summary["policies"]["optimal"]["doses"] == pytest.approx(supply["stock"], rel=3e-4)
    assert plan.tables["trajectory"]["doses"].max() <= supply["max_doses"] * (1 + 3e-4)


def test_a_network_state_split_into_classes_carries_on_as_before():
    model = eg.models.Network(r0=2.0, cv2=1.5, i0=1e-4)
    run = eg.simulate(model, 80)
    batch = jax.tree.map(lambda leaf: np.array([leaf]), (model, {name: run[name][50] for name in run.states}))
    draw = Rollout(delta=0.5).adopt(Draws(*batch, np.ones(1)))[0]
    assert draw.models.delta == 0.5
    carried = eg.simulate(draw.models, 30, {"psi": 0.0}, start=draw.states)
    assert np.sum(carried["I"], axis=1) == pytest.approx(np.asarray(run["I"][50:]), rel=1e-5)


@pytest.mark.slow
def test_vaccines_by_age_agree_with_ipopt_and_beat_both_orders():
    shares, ifr = np.array([0.2, 0.5, 0.3]), np.array([1e-5, 1e-3, 0.03])
    contacts = np.array([[2.0, 1.0, 0.2], [1.0, 4.0, 0.5], [0.2, 0.5, 0.7]]) / shares[:, None]
    model = eg.models.NetworkClasses(contacts=contacts, shares=shares, i0=1e-4)
    plan = eg.optimize(Rollout(model, weeks=20, ifr=ifr), starts=2)
    solve, table = ipopt.by_age(20, contacts, shares, ifr).prepare(), plan.to_pandas()
    assert plan.converged
    assert plan.objective == pytest.approx(solve(np.tile([0.2, 0.001, 0.001, 0.001], (20, 1)))[0], rel=2e-4)
    assert (table.loc[["oldest first", "most active first"], "objective"] > plan.objective).all()
    first = plan.tables["other_controls"].query("step == 0").set_index("policy").filter(like="psi") > 0
    assert first.loc["oldest first"].tolist() == [False, False, True]
    # The young are the most active, and too few to take a whole day's supply.
    assert first.loc["most active first"].tolist() == [True, True, False]
    assert plan.summary["model"]["name"] == "network-classes"


def test_vaccines_by_age_warn_if_every_age_has_the_same_fatality():
    model = eg.models.NetworkClasses(contacts=np.eye(3) + 1)
    assert "one_fatality" in Rollout(model)._assumptions()
    assert not Rollout(model, ifr=[1e-5, 1e-3, 0.03])._assumptions()


@pytest.mark.slow
def test_a_vaccine_that_only_lowers_severity_averts_the_deaths_that_scipy_finds():
    model = eg.models.NetworkVaccine(r0=2.0, cv2=0, i0=1e-3, delta=1.0)
    problem = eg.problems.Rollout(model, weeks=12, severity=0.2, max_restriction=0, max_doses=None, stock=None)
    plan = eg.optimize(problem, compare={"steady": {"psi": [0.01] * 12}}, starts=1)

    def field(_, y):
        s, v, i, mild, _ = y
        force = 2 / 6 * (i + mild)
        return [-(force + 0.01) * s, 0.01 * s - force * v, force * s - i / 6, force * v - mild / 6, i + 0.2 * mild]

    deaths = 0.0068 / 6 * solve_ivp(field, (0, 84), [0.999, 0, 0.001, 0, 0], rtol=1e-10, atol=1e-13).y[-1, -1]
    steady, idle = (plan.summary["policies"][name] for name in ("steady", "no policy"))
    assert steady["deaths"] == pytest.approx(deaths, rel=1e-4) and steady["deaths"] < 0.8 * idle["deaths"]
    assert steady["infections"] == pytest.approx(idle["infections"], rel=1e-4)

import re

import numpy as np
import pytest

import epigrad as eg
from benchmarks import ipopt
from epigrad.problems import Lockdown

CAPPED = Lockdown(weeks=52, cap=0.03, vsl=0, discount=0)


@pytest.fixture(scope="module")
def plan():
    return eg.optimize(CAPPED, compare=["20%"])


@pytest.mark.slow
@pytest.mark.xdist_group("cap")
def test_reaches_the_reference_optimum_and_keeps_the_cap_on_every_day(plan):
    assert plan.converged
    assert plan.objective == pytest.approx(1.692451, rel=1e-4)
    peak = eg.simulate(CAPPED.model, 364, plan.controls)["I"].max().item()
    assert 0.03 * (1 - 3e-4) <= peak <= 0.03 * (1 + 3e-4)
    assert plan.summary["limits"]["cap"]["reached"] == pytest.approx(peak, rel=1e-7)
    assert plan.summary["max_violation"] == pytest.approx(max(peak / 0.03 - 1, 0), abs=1e-7)


@pytest.mark.slow
@pytest.mark.xdist_group("cap")
def test_a_proposal_that_breaks_the_cap_is_shown_to(plan):
    peak = eg.simulate(CAPPED.model, 364, {"x": 0.2})["I"].max().item()
    assert plan.summary["policies"]["20%"]["max_violation"] == pytest.approx(peak / 0.03 - 1, rel=1e-6)


@pytest.mark.slow
@pytest.mark.xdist_group("cap")
def test_the_price_of_the_cap_is_what_loosening_it_saves(plan):
    looser, tighter = (eg.optimize(CAPPED.replace(cap=cap), starts=2).objective for cap in (0.0303, 0.0297))
    assert plan.summary["derivatives"]["cap"] == pytest.approx((looser - tighter) / 0.0006, rel=5e-3)


@pytest.mark.parametrize(
    "settings",
    [
        {"cv2": 0, "cap": 0.05, "vsl": 5, "discount": 1},
        {"r0": 1.8, "cv2": 3, "cap": 0.004, "vsl": 0, "discount": 0},
        {"r0": 3, "cv2": 0.5, "cap": 0.01, "vsl": 34, "discount": 1.04},
    ],
)
def test_is_no_worse_than_ipopt_at_other_settings(settings):
    plan = eg.optimize(CAPPED.replace(**settings), starts=4)
    solve = ipopt.lockdown(52, **settings).prepare()
    assert plan.converged
    assert plan.objective == pytest.approx(np.nanmin([solve(np.full((52, 1), x))[0] for x in (0.1, 0.4)]), rel=1e-3)


def test_a_cap_that_cannot_be_met_is_refused_with_the_lowest_peak(cli):
    settings = ["weeks=52", "cap=0.005", "max_restriction=0.2"]
    run = cli("optimize", "lockdown", *(word for setting in settings for word in ("--set", setting)))
    assert run.code == 2 and "infeasible" in run.stderr
    lowest = float(re.search(r"can be reached is ([\d.]+\d)", run.stderr)[1])
    assert lowest == pytest.approx(eg.simulate(CAPPED.model, 364, {"x": 0.2})["I"].max().item(), rel=1e-3)


def test_a_cap_below_the_start_is_refused():
    with pytest.raises(eg.InputError, match=r"can be reached is 0\.0001\."):
        eg.optimize(CAPPED.replace(cap=5e-5))


def test_a_cap_that_never_binds_costs_nothing():
    plan = eg.optimize(CAPPED.replace(cap=0.5), starts=3)
    assert plan.converged and plan.objective < 1e-8


def test_a_capped_solve_cut_short_is_not_converged():
    assert not eg.optimize(CAPPED, max_iterations=10, starts=2).converged

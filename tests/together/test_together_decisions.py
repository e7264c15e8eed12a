"""Regions together with a delay, deaths, beds, distances and a measure, from the fit to a plan. All is simulated."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

import epigrad as eg

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("decisions on regions")]

DATES, AT = pd.date_range("2030-01-07", periods=168), "2030-03-04"
PEOPLE = pd.Series({"A": 9e6, "B": 4e6, "C": 6e6, "D": 2e6, "E": 3e6})
CENTRES = {"A": (50, 0), "B": (51, 0.5), "C": (52, -1), "D": (53.5, 1), "E": (50.5, 3)}
#: Each region has the measure for four weeks of its own.
BAN = (
    pd.DataFrame(
        {
            name: np.isin(np.arange(168), range(k, k + 28))
            for name, k in zip(PEOPLE.index, (30, 52, 75, 44, 96), strict=True)
        },
        DATES,
    )
    * 1.0
)
EFFECT, DELAY, FATALITY = -0.35, 9.0, 0.004


def after(signal, mean, sd):
    shares = np.diff(stats.gamma.cdf(np.arange(81) - 0.5, (mean / sd) ** 2, scale=sd**2 / mean))
    return lfilter(shares, 1, np.vstack([signal[:1]] * 80 + [signal]), axis=0)[80:]


@cache
def simulated():
    rng, infected, new = np.random.default_rng(0), np.array([6, 2, 3, 1, 2]) * 2e-4, np.zeros((168, 5))
    susceptible, drift = 1 - infected, np.zeros(5)
    for day in range(168):
        drift = 0.95 * drift + rng.normal(0, 0.008, 5)
        for _ in range(10):
            met = 0.95 * infected + 0.05 * np.average(infected, weights=PEOPLE)
            rate = 0.1 * 0.25 * np.exp(drift + EFFECT * BAN.iloc[day].to_numpy()) * susceptible * met
            susceptible, infected, new[day] = susceptible - rate, infected + rate - 0.02 * infected, new[day] + rate
    new *= PEOPLE.to_numpy()
    means = 0.4 * after(new, DELAY, DELAY / 2), FATALITY * after(new, 18, 8), 0.02 * after(new, 7, 3)
    return [pd.DataFrame(rng.poisson(each), DATES, PEOPLE.index, float) for each in means]


@cache
def fitted():
    cases, deaths, admitted = simulated()
    kind = {"counts": "daily", "simulated": True}
    regions = [replace(eg.read_counts(cases[k], population=PEOPLE[k], **kind), region=k) for k in PEOPLE.index]
    own = {
        name: {
            "centre": CENTRES[name],
            "covariates": {"ban": BAN[name]},
            "deaths": eg.data.read_deaths(deaths[name].rename("deaths"), counts="daily"),
            "streams": {"admitted": eg.Stream(eg.read_counts(admitted[name], **kind), delay=(7, 3))},
        }
        for name in PEOPLE.index
    }
    priors = {"reporting": "Beta(400, 600)", "reporting_spread": 0.02, "caution": "Normal(0, 0.02)"}
    sampler = {"chains": 2, "warmup": 150, "draws": 100, "target_accept": 0.8}
    return eg.fit(eg.models.SIR, regions, together=True, generation_time=5, priors=priors, regional=own, **sampler)


def test_a_measures_effect_its_delay_and_the_scales_are_recovered():
    rows = fitted().summary["parameters"]
    for name, truth, most in (("effect_ban", EFFECT, 0.12), ("delay_mean", DELAY, 3), ("admitted_scale", 0.02, 0.01)):
        assert abs(rows[name]["q50"] - truth) < rows[name]["q95"] - rows[name]["q05"] < most, (name, rows[name])
    assert rows["fatality"]["q50"] == pytest.approx(FATALITY, rel=0.3)


def test_a_run_gives_back_each_regions_counts(tmp_path, japanese_page):
    run = eg.load(eg.save(fitted(), tmp_path, page=False)).simulate(draws=20).to_xarray().median("draw")
    for name, counts in zip(("cases", "deaths", "admitted"), simulated(), strict=True):
        np.testing.assert_allclose(run[f"{name}_by_region"][28:].sum("date"), counts[28:].sum(), rtol=0.04)
    japanese_page(fitted(), *PEOPLE.index, "ban", "admitted", "cases")


def test_a_change_acts_on_its_own_day_and_region_and_is_reported_later():
    changes = {"scale": {"transmission[B]": {"by": 0.5, "from": AT}}}
    usual, changed = (fitted().simulate(changes=each, draws=4).regions for each in (None, changes))
    day = DATES.get_loc(AT)
    ratio = changed["B"].infections / usual["B"].infections
    np.testing.assert_allclose(ratio[:, :day], 1, rtol=1e-6)
    np.testing.assert_allclose(ratio[:, day], 0.47, atol=0.02)
    assert (changed["B"].expected["cases"][:, day + 2] > 0.95 * usual["B"].expected["cases"][:, day + 2]).all()
    np.testing.assert_allclose(changed["A"].infections[:, day], usual["A"].infections[:, day], rtol=0.01)


def test_taking_a_measure_away_or_moving_it_changes_transmission_where_it_was_in_force():
    fit = fitted()
    changes = None, {"set": {"effect_ban": 0}}, {"shift": {"ban": -7}}
    usual, without, earlier = (fit.simulate(changes=each, draws=3) for each in changes)
    effect = usual.draws.values["effect_ban"]
    np.testing.assert_allclose(without.infections[:, :30], usual.infections[:, :30], rtol=1e-6)
    for run, day, sign in ((without, 30, -1), (earlier, 23, 1)):
        found = np.log(run.regions["A"].infections / usual.regions["A"].infections)[:, day]
        np.testing.assert_allclose(found, sign * effect, rtol=0.15)


@pytest.mark.parametrize("problem", [eg.problems.Lockdown, eg.problems.Measure])
@pytest.mark.parametrize("at", [AT, "2030-06-24"])
def test_no_policy_is_the_unchanged_run(problem, at):
    last = pd.Timestamp(at) + pd.Timedelta(days=55)
    costed = eg.scenarios(fitted(), problem=problem, at=at, to=last, draws=4)
    run = fitted().simulate(last, draws=4)
    costs, people = costed.summary["costs"]["fitted"], PEOPLE.sum()
    assert people * costs["deaths"]["q50"] == pytest.approx(np.median(run.expected["deaths"][:, -56:].sum(1)), rel=1e-3)
    assert costed.summary["scenarios"]["fitted"]["cases"]["q50"] == pytest.approx(
        np.median(run.expected["cases"].sum(axis=1)), rel=1e-4
    )
    days = BAN[at:last].sum() @ PEOPLE / people
    assert costs["lost_income"]["q50"] == pytest.approx(0.05 * days * (problem is eg.problems.Measure), abs=1e-9)


def test_a_plan_by_region_gains_what_its_controls_do_as_a_scenario(japanese_page):
    fit, last = fitted(), pd.Timestamp(AT) + pd.Timedelta(days=27)
    plan = eg.optimize(eg.problems.Lockdown(fit.draws(8, at=AT), weeks=4), by="region", starts=2)
    usual, steered = (fit.simulate(last, draws=192, **own) for own in ({}, {"policy": plan.controls, "at": AT}))
    averted = np.median((steered.expected["deaths"] - usual.expected["deaths"]).sum(axis=1))
    assert PEOPLE.sum() * plan.summary["differences"]["optimal"]["deaths"]["q50"] == pytest.approx(averted, rel=2e-3)
    assert averted < -5 and min(each["mean"] for each in plan.summary["further_loss"].values()) > -1e-3
    assert {"the same for all", "each ignoring the others"} <= set(plan.summary["further_loss"])
    japanese_page(plan, *PEOPLE.index, "region", "hindsight", "approximate", "ban")

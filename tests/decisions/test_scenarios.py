"""Scenarios on a saved fit of simulated counts, which has drift, a measure, a delay and deaths."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp

import epigrad as eg
from epigrad.control.decisions import cost_effectiveness
from epigrad.generative.effects import effect_cautions
from epigrad.problems import Lockdown, Measure
from epigrad.report import findings

FOLDER = Path(__file__).parents[1] / "batches" / "simulated_fit_format_1"
FIT = eg.load(FOLDER)
DATES = FIT.groups["constant_data"]["day_of_window"].to_index()
PEOPLE, DAYS = 1e7, np.arange(len(DATES))
CHANGES = {
    "calmer": {"scale": {"transmission": {"by": 0.8, "from": "2030-02-10", "to": "2030-03-01"}}},
    "earlier": {"shift": {"closure": -14}},
    "equals": {"set": {"cv2": 0}, "scale": {"fatality": 2}},
    "open": {"set": {"effect_closure": 0}},
}


def between(first, last):
    return 1.0 * ((first <= DATES) & (last >= DATES))


def by_scipy(number, closed=("2030-02-01", "2030-02-21"), factor=1.0, cv2=None):
    """One draw's infections on each day, and its parameters."""
    draw = {name: each.values.reshape(-1, *each.shape[2:])[number] for name, each in FIT.posterior.items()}
    drift = np.interp(DAYS + 0.5, 14 * np.arange(len(draw["drift"]) + 1), np.append(0, draw["drift"].cumsum()))
    path, c = factor * np.exp(drift + draw["effect_closure"] * between(*closed)), draw["cv2"] if cv2 is None else cv2

    def rates(t, y, x):
        contacts = x * draw["r0"] / 6 * y[0] ** (1 + c) * y[1]
        return [-contacts / (1 + c), contacts * y[0] ** c - y[1] / 6]

    states = [[1 - draw["i0"], (1 + c) * draw["i0"]]]
    for x in path:
        states.append(solve_ivp(rates, (0, 1), states[-1], args=(x,), rtol=1e-10, atol=1e-16).y[:, -1])
    return -PEOPLE * np.diff(np.array(states)[:, 0]), draw


@pytest.fixture(scope="module")
def found():
    return eg.scenarios(FIT, CHANGES)


@pytest.mark.parametrize(
    ("name", "changed"),
    [
        ("fitted", {}),
        ("calmer", {"factor": 0.8 ** between("2030-02-10", "2030-03-01")}),
        ("earlier", {"closed": ("2030-01-18", "2030-02-07")}),
        ("equals", {"cv2": 0.0}),
        ("open", {"closed": ("2000", "2000")}),
    ],
)
def test_each_scenario_agrees_with_scipy(found, name, changed):
    infections, draw = by_scipy(7, **changed)
    row = found.tables["draws"].set_index(["scenario", "draw"]).loc[name, 7]
    assert (row["infections"], row["peak"]) == pytest.approx((infections.sum(), infections.max()), rel=1e-6)
    assert row["peak_day"] == infections.argmax()
    shares = np.diff(stats.gamma((18 / 8) ** 2, scale=8**2 / 18).cdf(np.arange(120) + 0.5), prepend=0)
    earlier = by_scipy(7)[0][0] * np.exp(-draw["earlier_growth"] * np.arange(119, 0, -1))
    deaths = draw["fatality"] * np.convolve(np.append(earlier, infections), shares, "valid").sum()
    assert row["deaths"] == pytest.approx(deaths * (2 if name == "equals" else 1), rel=2e-3)


def test_differences_are_paired_and_the_fitted_cases_are_those_seen(found):
    draws = found.tables["draws"].pivot(index="draw", columns="scenario", values="infections")
    gaps = np.quantile(draws["calmer"] - draws["fitted"], [0.05, 0.5, 0.95])
    assert list(found.summary["differences"]["calmer"]["infections"].values()) == pytest.approx(gaps)
    cases = found.summary["scenarios"]["fitted"]["cases"]
    assert cases["q05"] < FIT.summary["data"]["total"] < cases["q95"]
    assert found.summary["share_lower"]["open"]["infections"] == np.mean(draws["open"] < draws["fitted"]) != 0.5
    assert {entry["code"] for entry in found.warnings} == {"association", "not_converged"}


def test_infections_that_are_only_put_off_are_not_called_averted():
    late = eg.scenarios(FIT, {"late": {"scale": {"transmission": {"by": 0.6, "to": DATES[-25]}}}})
    assert "In late, " in {entry["code"]: entry["message"] for entry in late.warnings}["still_rising"]


def test_the_flags_give_the_same_and_their_study_repeats_it(found, cli, tmp_path):
    flags = "--scale", "transmission=0.8@2030-02-10..2030-03-01", "--shift", "closure=-14"
    run = cli("scenarios", FOLDER, *flags, "--json", "--out", tmp_path / "out", "--lang", "ja")
    expected = [found.summary["differences"][name] for name in ("calmer", "earlier")]
    assert list(run.json["differences"].values()) == expected
    assert list(eg.run(tmp_path / "out" / "study.toml").summary["differences"].values()) == expected
    assert "シナリオ" in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
    assert "Simulated data" in eg.load(tmp_path / "out").plot().get_suptitle()


@pytest.mark.parametrize(
    ("changes", "keywords", "message"),
    [
        ({"a": {"set": {"cv": 0}}}, {}, "In the scenario a: .*Did you mean 'cv2'"),
        ({"a": {"set": {"cv2": -1}}}, {}, "cv2 must be at least 0"),
        ({"a": {"set": {"closure": 0}}}, {}, "set.effect_closure = 0"),
        ({"a": {"set": {"i0": {"value": 0.1, "from": "2030-02-01"}}}}, {}, "do not read i0"),
        ({"a": {"scale": {"transmission": {"by": 0.5, "from": "2040-01-01"}}}}, {}, "on no day of the run"),
        ({"a": {"scale": {"transmission": {"factor": 0.5}}}}, {}, "Unknown key"),
        ({"a": {"scale": {"transmission": [0.5, 2]}}}, {}, "takes 1 value"),
        ({"a": {"shift": {"doses": 7}}}, {}, "Choose from: closure"),
        ({"a": {"shift": {"closure": 0.5}}}, {}, "whole number of days"),
        ({"a": {"policy": "50%"}}, {}, "need a problem"),
        ({"a": {}}, {}, "changes nothing"),
        ({"fitted": {"set": {"cv2": 0}}}, {}, "unchanged scenario"),
        ({}, {"to": "2020-01-01"}, "after the fit's first day"),
    ],
)
def test_bad_scenarios_are_refused(changes, keywords, message):
    with pytest.raises(eg.InputError, match=message):
        eg.scenarios(FIT, changes, **keywords)


def test_drift_wanders_on_at_each_draws_own_scale_and_the_same_in_any_batch():
    run, last = FIT.simulate(DATES[-1] + pd.Timedelta(days=3000)), len(DATES)
    paths = np.log(run.paths["transmission"])
    # The window ends on a knot, and a path has the middle of each day.
    steps = 14 * np.diff(paths)[:, last : last + 56 : 14] / FIT.posterior["drift_scale"].values.reshape(-1, 1)
    assert stats.kstest(steps.ravel(), "norm").pvalue > 0.01
    assert np.abs(paths[:, last:] - (1.5 * paths[:, [last - 1]] - paths[:, [last - 2]] / 2)).max() <= np.log(5) + 1e-12
    few = FIT.simulate(DATES[-1] + pd.Timedelta(days=20), draws=2)
    assert np.log(few.paths["transmission"]) == pytest.approx(paths[few.draws.numbers, : last + 20])


def test_a_problem_starts_on_the_day_after_the_data_unless_a_day_is_chosen():
    after = Lockdown(FIT.draws(20)).model
    assert after.date == "2030-04-29" == FIT.draws(20, at="2030-04-29").date
    np.testing.assert_array_equal(after.spare.states["S"], FIT.draws(20, at="2030-04-29").spare.states["S"])
    assert Lockdown(FIT.draws(20, at=DATES[0])).model.date == "2030-01-07"


def test_a_fitted_measure_is_a_lever_with_each_draws_own_effect():
    draws = FIT.draws(20, at="2030-02-10")
    measured = Measure(draws)._measured(draws)
    assert np.isin(measured["effect"], FIT.posterior["effect_closure"]).all() and np.ptp(measured["effect"]) > 0
    # Its control acts on the epidemic without it.
    without = FIT.simulate(changes=CHANGES["open"]).paths["transmission"][:, DATES.get_loc("2030-02-10") :][:, :28]
    assert np.isin(Measure(draws)._daily(draws, 28)["transmission"].round(10), without.round(10)).all()
    assert "association" in Measure(draws)._assumptions()
    assert "absurd_effect" in effect_cautions("closure", np.array([-0.1, 0.2, 0.3]))
    assert "absurd_effect" not in effect_cautions("closure", np.array([-0.3, -0.2, 0.1]))
    with pytest.raises(eg.InputError, match="Did you mean 'closure'"):
        Measure(draws, measure="closures")


@pytest.mark.slow
def test_policies_are_costed_along_the_fitted_paths_and_a_trigger_sees_late_noisy_counts(japanese_page):
    rule = "trigger signal=cases on=3000 off=1000 level=0.2"
    changes = {"firm": {"policy": "20% for four weeks"}, "rule": {"policy": rule}, "equals": {"set": {"cv2": 0}}}
    at, last = DATES[len(DATES) % 7 + 21], DATES[-1]
    result = eg.scenarios(FIT, changes, problem=Lockdown(discount=0), at=at, to=last)
    draws = result.tables["draws"].set_index(["scenario", "draw"])["infections"]
    firm = by_scipy(7, factor=0.64 ** between(at, at + pd.Timedelta(days=27)))[0]
    assert (draws["fitted", 7], draws["firm", 7]) == pytest.approx((by_scipy(7)[0].sum(), firm.sum()), rel=1e-6)
    assert result.summary["costs"]["firm"]["lost_income"]["q50"] == pytest.approx(28 * 0.2**2)
    assert 0 < result.summary["costs"]["rule"]["steps_in_force"]["q50"] < len(DATES) / 7 - 3
    icers = result.tables["icers"].set_index("scenario")
    assert set(icers.index) == {"fitted", "firm", "rule"}
    # The value of the lives lost is no part of a policy's cost.
    assert list(icers.loc[["fitted", "firm"], "cost"]) == pytest.approx([0, 28 * 0.2**2], abs=1e-8)
    assert result.summary["price"] == pytest.approx(365 * 34)
    assert "ICER" in japanese_page(result, *result.summary["differences"]) and findings(result)

    # What a trigger is first shown is about what was counted in the week before.
    reports = FIT.draws(at=at)._origin.reports(np.arange(120), "cases", 7, 4)
    seen = FIT.groups["observed_data"]["cases"].to_series()[at - pd.Timedelta(days=7) : at - pd.Timedelta(days=1)]
    assert np.median((reports.weights * reports.recent).sum(axis=1)) == pytest.approx(seen.mean(), rel=0.15)


@pytest.mark.slow
def test_simulate_runs_each_draw_along_its_fitted_paths():
    draws, factor = FIT.draws(3), 0.8 ** (DAYS >= 30)
    run = eg.simulate(draws, len(DATES), {"transmission": eg.Steps([1, 0.8], [0, 30])})
    number = np.flatnonzero(FIT.posterior["r0"].values.ravel() == draws.models.r0[2])[0]
    assert PEOPLE * np.diff(run["infections"][2]) == pytest.approx(by_scipy(number, factor=factor)[0], rel=1e-6)
    assert run.to_pandas().loc[(2, 5.0), "I"] == run["I"][2, 5]


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(0, 30)), min_size=2, max_size=7, unique=True))
def test_the_best_policy_at_any_price_is_the_dearest_whose_icer_is_below_it(policies):
    costs, harms = np.array(policies, float).T[..., None]
    names = list(map(str, range(len(policies))))
    table = cost_effectiveness.icers(names, costs, harms)
    frontier = table[table["dominated"].isna()]
    for price in np.geomspace(0.0101, 101, 25):
        chosen = frontier[~(frontier["icer"] > price)].iloc[-1]
        assert chosen["cost"] + price * chosen["harm"] == pytest.approx((costs + price * harms).min())
    curves = cost_effectiveness.acceptability(names, costs, harms, None)
    assert curves.groupby("price")["probability"].sum().to_numpy() == pytest.approx(1)
    assert (curves.loc[curves["best_on_average"], "probability"] > 0).all()


@pytest.mark.slow
def test_doses_can_be_moved_a_cycle_goes_on_and_a_variant_that_is_cut_short_says_so():
    rising = pd.Series([0, 0.5], DATES[[0, -1]])
    parts = {
        "population": PEOPLE,
        "full": False,
        "priors": {"classes": 3, "r0": "LogNormal(0.4, 0.05)", "cv2": "LogNormal(0, 0.1)", "gamma": 1 / 6},
        "varying": {"reporting": eg.processes.Cycle()},
        "doses": pd.Series(2e4 * between(DATES[10], DATES[30]), DATES),
        "variants": [eg.processes.Variant("measured", shares=rising), eg.processes.Variant("new", DATES[-1], 0.1)],
    }
    cases = FIT.groups["observed_data"]["cases"].to_series()
    fit = eg.fit(eg.models.NetworkVaccine, cases, method="prior", chains=1, draws=8, **parts)
    run = fit.simulate("2031-06-01")
    assert run.paths["reporting"][:, 365] == pytest.approx(run.paths["reporting"][:, 0], rel=0.01)
    # The logistic variant goes on to take over, while the measured one stays at its last share.
    advantages = [fit.posterior[f"advantage_{name}"].values[0] for name in ("measured", "new")]
    assert run.paths["transmission"][:, -1] == pytest.approx(advantages[0] ** 0.5 * advantages[1], rel=1e-3)
    assert "measured stays" in run.cautions()["held_after_window"] and not fit.simulate().cautions()
    psi = run.paths["psi"][0]
    for by in (5, -30):
        moved = fit.simulate("2031-06-01", changes={"shift": {"doses": by}}).paths["psi"][0]
        assert moved.sum() == pytest.approx(psi.sum()) and moved[6:60] == pytest.approx(psi[6 - by : 60 - by])

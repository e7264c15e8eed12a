"""Costs, QALYs and the value of information, against SciPy and closed forms."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp

import epigrad as eg
from benchmarks import ipopt
from epigrad.report import findings

PAGE = Path(__file__).resolve().parents[2] / "docs" / "economics.md"
FIT, PROGRAMME, ALVAREZ = re.findall(r"^```python\n(.*?)^```", PAGE.read_text(encoding="utf-8"), re.S | re.M)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.floats(0, 1.5), st.floats(0.5, 2))
def test_evppi_is_that_of_a_normal_net_benefit(mean, sd):
    known, other = np.random.default_rng(0).normal(size=(2, 4000))
    benefits = np.transpose([0 * known, mean + sd * known + 2 * other])
    found, exact = eg.evppi(benefits, known), sd * stats.norm.pdf(mean / sd) - mean * stats.norm.cdf(-mean / sd)
    assert abs(found["value"] - exact) < 3 * found["se"] + 1e-3 and found["se"] < 0.04


def test_evppi_follows_a_curve_and_refuses_too_few_draws():
    known, other = np.random.default_rng(1).normal(size=(2, 4000))
    benefits = np.transpose([0 * known, known**2 - 1 + other])
    assert eg.evppi(benefits, known)["value"] == pytest.approx(2 * stats.norm.pdf(1), abs=0.04)
    with pytest.raises(eg.InputError, match="at least 50 draws"):
        eg.evppi(benefits[:10], known[:10])


def problem(declared, **more):
    class Mine(eg.Problem):
        unit = "days of GDP a head"

        def horizon(self):
            return eg.Horizon(4, every=7)

        def controls(self):
            return {"x": eg.Control(0, 0.5)}

        def tallies(self, t, y, u):
            return {"ill": y.incidence}

        def running_cost(self, t, y, u):
            return {"income": u.x**2, "care": 1e5 * y.incidence}

        def outcomes(self):
            return declared

    return Mine(eg.models.SIR(i0=1e-2), **more)


@pytest.mark.parametrize(
    ("declared", "more", "message"),
    [
        ({"care": eg.Cost("yen")}, {}, "care is in yen, and the loss in days of GDP a head"),
        ({"care": eg.Cost("euros")}, {"currency": "yen", "gdp_per_head": 4e6}, "care is in euros"),
        ({"il": eg.Effect("people")}, {}, "Did you mean.*ill"),
        ({"cure": eg.Cost("yen")}, {}, "Did you mean.*care"),
        ({}, {"currency": "yen"}, "needs gdp_per_head"),
    ],
)
def test_units_that_do_not_go_together_and_unknown_outcomes_are_refused(declared, more, message):
    with pytest.raises(eg.InputError, match=message):
        eg.optimize(problem(declared, **more))


def test_a_cost_in_money_is_turned_into_the_losss_unit():
    declared = {"care": eg.Cost("yen"), "ill": eg.Effect("people", value=2.0)}
    row = eg.optimize(problem(declared, currency="yen", gdp_per_head=3.65e6), starts=1).summary["policies"]["optimal"]
    assert [row["care_part"], row["ill_part"]] == pytest.approx([10 * row["ill"], 2 * row["ill"]])
    assert row["cost"] == pytest.approx(row["income_part"] + row["care_part"])


def test_the_price_of_mobility_depends_on_what_is_held_fixed(shared_data):
    panel = pd.read_csv(shared_data / "economy" / "monthly_output_by_prefecture.csv")
    columns = {"output": "Fujiigdp", "lever": "mobility", "region": "prefecture", "period": ["year", "month"]}
    found = eg.problems.price_from_panel(panel, **columns)
    assert float(found["price"].split("(")[1].split(",")[0]) == pytest.approx(0.00273, abs=5e-6)
    assert found["other_price"] == pytest.approx(0.0002, abs=5e-5)


@pytest.mark.slow
def test_the_problem_of_alvarez_argente_and_lippi_is_casadis():
    import casadi as ca

    def rates(t, y, lockdown, _):
        s, i = ca.exp(y[0]), ca.exp(y[1])
        beta = 0.2 * (1 - 0.5 * lockdown) ** 2
        cost = lockdown * (s + i) + 7300 * (0.01 + 0.05 * i) * i / 18
        return ca.vertcat(-beta * i, beta * s - 1 / 18), ca.exp(-0.717 * t / 365) * cost

    names = {"eg": eg}
    exec(ALVAREZ, names)
    solve = ipopt.Shooting(rates, np.log([0.99, 0.01]), [0], [0.7], 52, 7, 7).prepare()
    best = np.nanmin([solve(np.full((52, 1), level))[0] for level in (0.1, 0.6)])
    assert names["plan"].converged and names["plan"].objective == pytest.approx(best, rel=1e-5)
    assert best < 0.99 * names["plan"].summary["objective_no_policy"]


@pytest.mark.slow
def test_vaccination_by_age_in_yen_per_qaly_is_scipys(shared_data, monkeypatch, japanese_page):
    monkeypatch.setenv("EPIGRAD_MHLW", str(shared_data / "mhlw"))
    names = {"__name__": "__main__"}
    exec(FIT + PROGRAMME, names)
    fit, result, ages = names["fit"], names["result"], {k: np.array(v) for k, v in names["ages"].items()}
    assert fit.converged and len(PROGRAMME.split("\n\n\n")[0].splitlines()) < 25
    people, table = fit.data["population"], result.tables["draws"]
    fitted = table.query("scenario == 'fitted'")
    # The window's start, by draw, is all that is taken from epigrad.
    every = fit.draws(at="2020-10-19")
    rows = np.array([np.flatnonzero(every.models.r0 == each)[0] for each in fitted["r0"]])
    start = np.hstack([np.asarray(every.states[name])[rows] for name in "SIR"] + [np.zeros((len(rows), 4))])
    r0, dose, illness, fatality = (fitted[name].to_numpy() for name in ("r0", "dose", "illness", "fatality"))
    ifr = fatality[:, None] * ages["ifr"] / (ages["ifr"] @ ages["shares"])
    beta = r0[:, None] / 6 / np.abs(np.linalg.eigvals(ages["contacts"])).max()

    def field(t, y, psi):
        s, i, r, _ = np.split(y.reshape(start.shape), [3, 6, 9], axis=1)
        new, deaths, discount = beta * s * (i / ages["shares"] @ ages["contacts"].T), ifr * i / 6, np.exp(-t / 18250)
        cost, burden = (
            dose * ((s + r) @ psi) + illness * new.sum(axis=1),
            deaths @ [40, 22, 7] + 0.005 * new.sum(axis=1),
        )
        totals = np.transpose([discount * cost, discount * burden, discount * deaths.sum(axis=1), burden])
        return np.hstack([-new - 0.9 * psi * s, new - i / 6, i / 6, totals]).ravel()

    exact = {}
    for name, psi in {"fitted": (0, 0, 0), "the old": (0, 0, 1), "adults": (0, 1, 1), "everyone": (1, 1, 1)}.items():
        end = solve_ivp(field, (0, 84), start.ravel(), args=(0.01 * np.array(psi),), rtol=1e-9, atol=1e-14).y[:, -1]
        exact[name] = people * end.reshape(start.shape)[:, 9:]
        own = table.query("scenario == @name")[["cost", "discounted_burden", "discounted_deaths", "burden"]]
        np.testing.assert_allclose(own, exact[name], rtol=1e-4)
        assert result.summary["scenarios"][name]["burden"]["q50"] == pytest.approx(np.median(exact[name][:, 3]), 1e-4)
    ranked = result.tables["icers"].dropna(subset="icer")
    for row in ranked.itertuples():
        cost, burden = (exact[row.scenario] - exact[row.against]).mean(axis=0)[:2]
        assert row.icer == pytest.approx(-cost / burden, rel=1e-3)
    said = re.search(r"“([\w ]+)” costs ([\d.]+) million yen per QALY gained", " ".join(findings(result)))
    assert float(said[2]) == pytest.approx(ranked.set_index("scenario")["icer"][said[1]] / 1e6, rel=5e-3)
    assert result.table("icers").set_index("policy")["ICER"][said[1]] == f"{said[2]} million"
    assert result.tables["evppi"]["evppi"].max() <= result.summary["evpi"] + 2 * result.tables["evppi"]["se"].max()
    japanese_page(result, "the", "old", "adults", "everyone", "burden_part", "vaccine_part", "care_part", "burden")


@pytest.mark.slow
def test_a_fitted_fatality_scales_the_profile_of_a_model_in_two_axes():
    def model(ifr):
        ages = {"shares": {"young": 3, "old": 1}, "contacts": [[9, 1], [3, 2]], "by": {"ifr": ifr}}
        aged = eg.stratify(eg.models.SIRD(r0=1.6, gamma=1 / 3, i0=1e-3), "age", **ages)
        doses = {"vaccination": eg.Move({"no": "yes"}, 0.0, ["S"])}
        return eg.stratify(aged, "vaccinated", shares={"no": 1, "yes": 0}, moves=doses, by={"susceptibility": [1, 0.4]})

    run, days = eg.simulate(model([0.001, 0.02]), 90), pd.date_range("2030-01-01", periods=90)
    infected, rng = -5e6 * np.diff(np.asarray(run["S"]).sum(axis=2), axis=0), np.random.default_rng(0)
    cases = eg.read_counts(pd.Series(rng.poisson(infected.sum(axis=1) / 4), days), population=5e6, counts="daily")
    true = np.convolve(infected @ [0.001, 0.02], stats.gamma(9, scale=1 / 3).pdf(np.arange(12)))[:90]
    deaths = eg.data.read_deaths(pd.Series(rng.poisson(true), days, name="deaths"), counts="daily")
    fit = eg.fit(model([0.003, 0.06]), cases, deaths=deaths, death_delay=(3, 1), full=False, method="laplace")
    np.testing.assert_allclose(np.median(fit.draws(200).models.ifr, axis=0), [0.001, 0.02], rtol=0.04)
    problem = eg.problems.Lockdown(fit.draws(2), weeks=12)
    found = eg.scenarios(fit, {"less": {"policy": "x=0.1"}}, problem=problem, at="2030-01-07", draws=20)
    assert found.summary["scenarios"]["fitted"]["deaths"]["q50"] == pytest.approx(true.sum(), rel=0.04)
    costs, own = (found.summary[key]["less"]["deaths"]["q50"] for key in ("cost_differences", "differences"))
    assert costs * 5e6 == pytest.approx(own, rel=0.01) and "other_deaths" not in [w["code"] for w in found.warnings]
    with pytest.raises(eg.InputError, match="follow its fatality"):
        eg.scenarios(fit, {"twice": {"scale": {"ifr": 2}}})


def test_a_panels_two_slopes_are_those_of_its_levels_and_a_lone_row_is_refused():
    rng, columns = np.random.default_rng(0), {"output": "y", "lever": "x", "region": "place", "period": "month"}
    panel = pd.MultiIndex.from_product([list("abcd"), range(8)], names=["place", "month"]).to_frame(index=False)
    panel["x"] = rng.normal(size=32) - 3 * panel["month"]
    panel["y"] = 100 + 0.1 * panel["x"] - panel["month"] + (panel["place"] == "a")
    found, within = eg.problems.price_from_panel(panel, **columns), panel.groupby("place")
    x, y = (panel[name] - within[name].transform("mean") for name in "xy")
    assert found["price"].startswith(f"Normal({x @ y / (x @ x) / 100:.4g},") and found["other_price"] == 0.001
    panel.loc[0, "place"] = "A"
    with pytest.raises(eg.InputError, match="'A' has one row"):
        eg.problems.price_from_panel(panel, **columns)

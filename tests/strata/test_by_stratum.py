"""Inputs, priors and controls that differ by stratum, against SciPy and against the strata taken one at a time."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize

import epigrad as eg

SIZES, TRAVEL = (
    {"east": 0.5, "mid": 0.3, "far-west": 0.2},
    np.array([[0.9, 0.06, 0.04], [0.1, 0.8, 0.1], [0.1, 0.15, 0.75]]),
)
SHARES, R0 = np.array(list(SIZES.values())), np.array([2.6, 1.8, 1.3])
PLAIN = eg.models.SIR(r0=2, gamma=0.2, i0=0.002)
DOSES = {"shares": {"no": 1, "yes": 0}, "moves": {"vaccination": eg.Move({"no": "yes"}, 0, ["S"])}}


def regions(contacts=TRAVEL, plain=PLAIN, **by):
    return eg.stratify(plain, "region", shares=SIZES, contacts=contacts, by={"r0": R0} | by)


def field(y, x, factor=1):
    new = factor * R0 * 0.2 * (1 - x) ** 2 * y[:3] * (TRAVEL @ y[3:6])
    return np.r_[-new, new - 0.2 * y[3:6]]


def test_a_stratums_own_inputs_act_on_it_alone_and_on_top_of_the_common_ones():
    model = eg.stratify(regions(), "sex", shares={"f": 1, "m": 1})
    inputs = {"x": 0.1, "x[east]": eg.Steps([0, 0.2], [0, 20]), "transmission[far-west]": 1.5}
    found = eg.simulate(model, 80, inputs)["S"][-1].sum(axis=-1) / SHARES
    y = np.repeat([0.998, 0.002], 3)
    for span, x in (((0, 20), [0.1, 0.1, 0.1]), ((20, 80), [0.3, 0.1, 0.1])):
        y = integrate.solve_ivp(lambda t, y, x=x: field(y, np.array(x), [1, 1, 1.5]), span, y, rtol=1e-10).y[:, -1]
    np.testing.assert_allclose(found, y[:3], rtol=1e-4)
    with pytest.raises(eg.InputError, match=r"x\[east\]"):
        eg.simulate(model, 80, {"x": [0.1, 0.2, 0.3]})


@pytest.mark.parametrize("first", ["region", "vaccinated"])
def test_one_region_is_vaccinated_whichever_axis_came_first(first):
    steps = {"region": {"shares": SIZES}, "vaccinated": DOSES}
    model = eg.stratify(eg.models.SIR(r0=0, i0=1e-9), first, **steps.pop(first))
    second, given = steps.popitem()
    model = eg.stratify(model, second, **given)
    vaccinated = eg.simulate(model, 30, {"vaccination[mid]": 0.02}).to_xarray()["S"].sel(vaccinated="yes")[-1]
    np.testing.assert_allclose(vaccinated, [0, 0.3 * (1 - np.exp(-0.6)), 0], atol=1e-7)


def test_the_description_has_the_expanded_model():
    text = eg.models.describe(eg.stages(regions(), I=2))
    assert all(part in text for part in ("east, mid, far-west", "I1 → I2", "r0 = 2.6,1.8,1.3", "x[east]"))


def test_a_hierarchical_value_keeps_to_its_range():
    model = eg.stratify(
        eg.models.SIRD(ifr=0.5, r0=0, i0=0.5), "age", shares={"a": 1, "b": 1}, by={"ifr": eg.Hierarchical(1)}
    )
    run = eg.simulate(model.replace(age_ifr_deviations=[-np.log(3), 5]), 300)
    np.testing.assert_allclose(4 * run["D"][-1], [0.25, 1 / (1 + np.exp(-5))], rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "by", "words"),
    [
        (PLAIN, "region", "with strata"),
        (regions(), "age", "region"),
        (eg.stratify(PLAIN, "v", **DOSES), "v", "move between"),
    ],
)
def test_an_axis_that_cannot_be_steered_is_refused(model, by, words):
    with pytest.raises(eg.InputError, match=words):
        eg.optimize(eg.problems.Lockdown(model, weeks=4), by=by)


@pytest.mark.slow
def test_restrictions_by_region_are_those_that_scipy_finds(japanese_page):
    plan = eg.optimize(eg.problems.Lockdown(regions(), weeks=4, discount=0, ifr=0.002), by="region", compare=["20%"])

    def loss(levels):
        y = np.repeat([0.998, 0.002], 3)
        for x in np.repeat(levels.reshape(4, 3), 14, axis=0):
            a = field(y, x)
            b = field(y + a / 4, x)
            c = field(y + b / 4, x)
            y = y + (a + 2 * b + 2 * c + field(y + c / 2, x)) / 12
        return 7 * (levels.reshape(4, 3) ** 2 @ SHARES).sum() + 0.002 * 365 * 34 * SHARES @ (1 - y[:3] - y[3:])

    best = optimize.minimize(loss, np.full(12, 0.1), bounds=[(0, 0.8)] * 12, options={"ftol": 1e-13})
    assert plan.converged and plan.objective == pytest.approx(best.fun, rel=1e-4)
    np.testing.assert_allclose(
        plan.tables["controls"][[f"x[{each}]" for each in SIZES]], best.x.reshape(4, 3), atol=2e-3
    )
    scores = {name: row["objective"] for name, row in plan.summary["policies"].items()}
    same = optimize.minimize(lambda x: loss(np.repeat(x, 3)), np.full(4, 0.1), bounds=[(0, 0.8)] * 4)
    assert scores["the same for all"] == pytest.approx(same.fun, rel=1e-4)
    assert scores["20%"] == pytest.approx(loss(np.full(12, 0.2)), rel=1e-4)
    japanese_page(plan, "east", "mid", "far", "west", "region")


@pytest.mark.slow
def test_a_stock_of_vaccine_goes_where_it_saves_most():
    model = eg.stratify(regions(np.eye(3), r0=[2.2, 0.5, 0.5]), "vaccinated", **DOSES, by={"susceptibility": [1, 0.1]})
    problem = eg.problems.Rollout(model, weeks=12, max_restriction=0, stock=0.1, max_doses=None)
    plan = eg.optimize(problem, by="region", starts=2)
    sent = 7 * SHARES * plan.tables["controls"][[f"doses[{each}]" for each in SIZES]].sum().to_numpy()
    assert sent == pytest.approx([0.1, 0, 0], abs=0.006)
    end = plan.tables["trajectory"].iloc[14]
    given = sum(end[f"{state}[0, 1]"] for state in "SIR")
    assert given == pytest.approx(3.5 * plan.tables["controls"]["doses[east]"][:2].sum(), rel=0.02)
    assert plan.summary["policies"]["optimal"]["doses"] == pytest.approx(0.1, rel=1e-3)
    assert plan.objective < plan.summary["policies"]["the same for all"]["objective"]


@pytest.mark.slow
def test_regions_keep_their_own_seeds_learn_from_each_other_and_run_again_with_no_code(cli, tmp_path):
    labels, rng = [f"r{k}" for k in range(6)], np.random.default_rng(1)
    r0, seeds = 1.8 * np.exp(0.1 * rng.normal(size=6)), 1e-4 * np.exp(rng.normal(size=6))
    apart = {"shares": dict.fromkeys(labels, 1), "contacts": np.eye(6) + 1e-3}
    truth = eg.stratify(eg.models.SEIR(sigma=0.5, gamma=0.25), "region", **apart, by={"r0": r0, "i0": seeds})
    mean = -0.3e6 * np.diff(eg.simulate(truth, 90)["S"], axis=0)[10:]
    counts = pd.DataFrame(rng.poisson(rng.gamma(100, mean / 100)), pd.date_range("2031-01-01", periods=80), labels)
    by = {"r0": eg.Hierarchical(), "i0": eg.Hierarchical("HalfNormal(2)")}
    model = eg.stratify(eg.models.SEIR(sigma=0.5, gamma=0.25), "region", **apart, by=by)
    fit = eg.fit(model, dict(counts.items()), population=1e6, drift=False, stochastic=False)
    found = fit.summary["parameters"]
    assert (
        fit.converged and found["region_r0_spread"]["q05"] < np.log(r0).std(ddof=1) < found["region_r0_spread"]["q95"]
    )
    assert [found[f"region_r0[{each}]"]["q50"] for each in labels] == pytest.approx(r0, rel=0.03)
    eg.save(fit, tmp_path / "fit")
    assert cli("scenarios", tmp_path / "fit", "--scale", "transmission[r0]=0", "--out", tmp_path / "if").code == 0
    change = eg.load(tmp_path / "if").tables["classes"].dropna().set_index("class")["difference_q50"]
    assert change["r0"] == pytest.approx(-counts["r0"].sum(), rel=0.05) and (change.drop("r0").abs() < 500).all()
    assert f"began at {fit.tables['daily']['r_t_q50'][0]:.3g} " in (tmp_path / "fit" / "report.html").read_text()
    stopped = eg.load(tmp_path / "fit").simulate(changes={"scale": {"transmission[r0]": 0}}, draws=5)
    cases = stopped.to_xarray()["cases_by_class"]
    assert cases.sel(cases_class="r0").max() < 1e-6 < cases.sel(cases_class="r1").min()

"""`stratify` and `stages`, against SciPy's values, closed forms, and the models that they reduce to."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import epigrad as eg

SHARES = {"0-19": 0.2, "20-64": 0.6, "65+": 0.2}
C, T = np.array([[8, 6, 0.6], [2, 9, 0.9], [0.6, 2.7, 2]]), [[0.97, 0.03], [0.07, 0.93]]
PLAIN = eg.models.SEIR(r0=2, sigma=1 / 3, gamma=1 / 4, i0=1e-4)
VACCINE = {"shares": {"no": 1, "yes": 0}, "moves": {"vaccination": eg.Move({"no": "yes"}, 0.02, ["S"])}}


def aged(contacts=C, **more):
    return eg.stratify(PLAIN, "age", shares=SHARES, contacts=contacts, **more)


def peak(run):
    return pytest.approx(float(run["prevalence"].max()), abs=1e-7), int(run["prevalence"].argmax())


def test_the_reference_values():
    one, slower = eg.simulate(aged(), 365), eg.simulate(eg.stages(aged(), E=2, I=3), 365)
    for run in (one, slower):
        assert 1 - run["S"][-1] / np.array([0.2, 0.6, 0.2]) == pytest.approx([0.852315, 0.771570, 0.431655], abs=1e-6)
    assert (peak(one), peak(slower)) == ((0.0761735, 75), (0.0945144, 66))
    np.testing.assert_allclose(slower["I"], slower["I1"] + slower["I2"] + slower["I3"])

    regions = {"shares": {"east": 0.7, "west": 0.3}, "contacts": T, "by": {"r0": {"west": 1.3, "east": 2.4}}}
    run = eg.simulate(eg.stratify(aged(), "region", **regions), 365)
    left = run.to_xarray()["S"]
    assert left.dims == ("t", "region", "age") and list(left["age"]) == list(SHARES) and peak(run) == (0.0789362, 62)
    expected = [[0.915671, 0.855628, 0.531140], [0.558683, 0.455087, 0.200061]]
    np.testing.assert_allclose(1 - left[-1] / np.outer([0.7, 0.3], [0.2, 0.6, 0.2]), expected, atol=1e-6)


@pytest.mark.parametrize(
    "model",
    [PLAIN, eg.models.Network(cv2=2), eg.models.SISV(), eg.models.NetworkClasses()],
    ids=lambda model: type(model).__name__,
)
@settings(max_examples=5)
@given(sizes=st.lists(st.floats(0.01, 100), min_size=3, max_size=3), apart=st.floats(0, 5))
def test_identical_strata_add_up_to_the_plain_model(model, sizes, apart):
    # Everyone has as many contacts, whoever they are with.
    contacts = np.array(sizes) / sum(sizes) + apart * np.eye(3)
    split = eg.stratify(model, "group", shares=dict(zip("abc", sizes, strict=True)), contacts=contacts)
    found, plain = (eg.simulate(each, 150) for each in (split, model))
    for name, expected in plain.states.items():
        np.testing.assert_allclose(found[name].sum(axis=-1), expected, rtol=1e-5, atol=1e-9)


def test_r0_is_unchanged_and_a_table_of_contacts_is_matched_by_label():
    table = pd.DataFrame(C, list(SHARES), list(SHARES)).iloc[[2, 0, 1], ::-1]
    np.testing.assert_array_equal(aged(table).age_contacts, C)
    assert float(eg.reproduction_number(eg.stages(aged(table), I=3))) == pytest.approx(2)


@pytest.mark.slow
def test_the_gradient_by_each_contact_is_the_finite_difference():
    def infected(model):
        return eg.simulate(model, [0, 70.0])["infections"][-1]

    found, steps = jax.grad(infected)(aged()).age_contacts, 1e-4 * np.eye(9).reshape(9, 3, 3)
    differences = [(infected(aged(C + each)) - infected(aged(C - each))) / 2e-4 for each in steps]
    np.testing.assert_allclose(found.ravel(), differences, rtol=1e-4, atol=1e-7)


def test_a_model_that_divides_by_its_people_mixes_as_one_that_does_not():
    class Divided(eg.models.SIR):
        def flows(self, t, y, u):
            new, removal = super().flows(t, y, u)
            return [eg.infection("S", "I", new.rate / (y.S + y.I + y.R)), removal]

    given = {"shares": SHARES, "contacts": C, "by": {"infectiousness": [2, 1, 0.5]}}
    found, expected = (eg.simulate(eg.stratify(each(), "age", **given), 90) for each in (Divided, eg.models.SIR))
    np.testing.assert_allclose(found["I"], expected["I"], rtol=1e-6)


def test_a_stay_in_stages_is_erlang():
    run = eg.simulate(eg.stages(eg.models.SIRD(r0=0, gamma=0.2, i0=0.5, ifr=0.1), I=4), 20)
    np.testing.assert_allclose(run["D"], 0.05 * stats.gamma(4, scale=5 / 4).cdf(run.t), atol=1e-8)


@pytest.mark.slow
def test_a_vaccine_as_strata_protects_as_the_same_written_by_hand():
    class ByHand(eg.Model):
        def start(self):
            return {"S": 0.999, "V": 0.0, "I": 0.001, "J": 0.0}

        def flows(self, t, y, u):
            force, leaving = 0.6 * (y.I + 0.5 * y.J), [eg.flow(name, None, 0.2 * y[name]) for name in "IJ"]
            ill = [eg.infection("S", "I", force * y.S), eg.infection("V", "J", 0.3 * force * y.V)]
            return [*ill, *leaving, eg.flow("S", "V", 0.02 * y.S)]

    by = {"susceptibility": [1, 0.3], "infectiousness": [1, 0.5]}
    model = eg.stratify(eg.models.SIR(r0=3, gamma=0.2, i0=0.001), "vaccinated", **VACCINE, by=by)
    found, expected = (eg.simulate(each, 100) for each in (model, ByHand()))
    np.testing.assert_allclose(found["I"], np.c_[expected["I"], expected["J"]], rtol=1e-5, atol=1e-10)

    runs = eg.simulate(eg.stratify(model, "region", shares={"a": 1, "b": 3}), 100, population=100_000, runs=20)
    assert (sum(runs[name].sum(axis=(2, 3)) for name in "SIR") == 100_000).all()
    np.testing.assert_allclose(runs["R"][:, -1].sum(axis=-1).mean(axis=0), 1e5 * found["R"][-1], rtol=0.06)


def test_ageing_with_births_into_the_youngest_keeps_a_stationary_population():
    model, ageing = eg.models.SIRVaccine(mu=0.01), eg.Move({"young": "old"}, {"young": 0.03})
    run = eg.simulate(eg.stratify(model, "age", shares={"young": 1, "old": 3}, moves={"ageing": ageing}, born="young"))
    np.testing.assert_allclose(sum(run.states.values())[-1], [0.25, 0.75], rtol=1e-6)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: aged(C.T), "transpose"),
        (lambda: aged(T), "each of the 3 strata"),
        (lambda: aged(by={"r0": {"0-19": 1, "20-64": 2, "65-": 1}}), "65-"),
        (lambda: aged(by={"r0": [1, 2]}), "each of the 3"),
        (lambda: aged(by={"gamma": [1, -2, 1]}), "gamma must be"),
        (lambda: eg.stratify(aged(), "age", shares=SHARES), "no other axis"),
        (lambda: eg.stratify(PLAIN, "place", shares=dict.fromkeys(range(5000), 1)), "at most 1,000"),
        (lambda: eg.stratify(eg.models.Network(), "vaccinated", **VACCINE), "not people"),
        (lambda: eg.stages(eg.models.Network(), I=2), "not people"),
        (lambda: eg.stages(PLAIN, S=2), "no stay"),
    ],
)
def test_what_would_be_wrong_is_refused(make, words):
    with pytest.raises(eg.InputError, match=words):
        make()


FILE = """
import epigrad as eg

plain = eg.models.SIR(r0={r0}, gamma=0.25, i0=1e-4)
aged = eg.stratify(plain, "age", shares={{"young": 0.3, "old": 0.7}}, contacts=[[9, 7], [3, 4]])
model = eg.stratify(eg.stages(aged, I=2), "region", shares={{"a": 0.5, "b": 0.5}}, by={{"susceptibility": {by}}})
"""


@pytest.mark.slow
def test_a_files_model_is_fitted_by_one_axis_saved_and_run_from_the_command_line(cli, tmp_path):
    scope = {}
    exec(FILE.format(r0=2, by=[1, 0.6]), scope)
    new = -np.diff(eg.simulate(scope["model"], 70).to_xarray()["S"], axis=0) * 1e6
    counts = np.random.default_rng(0).poisson(0.3 * new)
    cells = pd.MultiIndex.from_product([pd.date_range("2031-01-01", periods=70), ["a", "b"], ["young", "old"]])
    table = pd.Series(counts.ravel(), cells.set_names(["date", "region", "age"]), name="new cases")
    table.groupby(["date", "age"]).sum().to_csv(tmp_path / "simulated.csv")
    (tmp_path / "mine.py").write_text(FILE.format(r0="eg.models.SIR().r0", by=[1, 0.6]))
    named = ["--model", f"{tmp_path}/mine.py:model"]
    options = [
        "--by",
        "age",
        "--population",
        "1e6",
        "--no-drift",
        "--method",
        "laplace",
        "--out",
        tmp_path / "fit",
        "--json",
    ]
    r0 = cli("fit", tmp_path / "simulated.csv", *named, *options).json["parameters"]["r0"]
    assert r0["q05"] < 2.01 and r0["q95"] > 1.99 and r0["q95"] - r0["q05"] < 0.1
    fit = eg.load(tmp_path / "fit")
    assert fit.summary["streams"]["cases"]["classes"] == ["young", "old"]
    assert cli("scenarios", tmp_path / "fit", *named, "--scale", "transmission=0.5", "--json").code == 0

    exec(FILE.format(r0=2, by={"a": 1, "b": "Beta(2, 2)"}), scope)
    by_both = {f"{age}/{region}": each.droplevel([1, 2]) for (region, age), each in table.groupby(["region", "age"])}
    fit = eg.fit(scope["model"], by_both, population=1e6, drift=False, method="laplace")
    assert fit.summary["parameters"]["region_susceptibility_b"]["q50"] == pytest.approx(0.6, abs=0.02)

"""The parts of a fit over several waves: variants, boosters, surveys of the ever infected, and compensation."""

import datetime
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import epigrad as eg
from benchmarks import japan_curves
from epigrad.data import japan
from epigrad.infer.posterior import Posterior
from epigrad.models import NetworkWaning
from epigrad.processes import Variant

PEOPLE, DATES = 2e6, pd.date_range("2021-10-04", periods=280)
MODEL = NetworkWaning(r0=1.5, cv2=0.5, waning=0.01, reshuffle=0.02, i0=1e-4, classes=2)
FLAT = eg.read_counts(pd.Series(np.random.default_rng(0).poisson(300, 280), DATES), population=PEOPLE)
NEW = Variant("new", DATES[140], 0.2)


def survey(day, share):
    """One that sees the infections up to the end of that day."""
    date = (DATES[0] + pd.Timedelta(days=day + 14)).date()
    return eg.data.Survey(None, date, date, share, 2000)


def test_a_variant_raises_transmission_and_frees_its_share_of_the_immune(declared):
    shares = pd.Series([0, 0.5, 1, 0.2], DATES[[100, 140, 180, 220]])
    for variant in (NEW, Variant("new", shares=shares)):
        paths = declared(MODEL, FLAT, variants=[variant]).density.paths({"advantage_new": 1.44, "escape_new": 0.3})
        assert paths["transmission"][np.array([0, 140, 279])] == pytest.approx([1, 1.2, 1.44], rel=3e-3)
        left = np.exp(-np.cumsum(paths["escape"]))
        assert left[[0, 140, 279]] == pytest.approx([1, 0.85, 0.7], rel=0.01)


def test_a_window_takes_those_of_japans_variants_that_rise_in_it(declared):
    def of_variants(model, **keywords):
        names = declared(model, FLAT, variants="japan", **keywords).density.names
        return [name for name in names if name.startswith(("advantage", "escape"))]

    assert of_variants(eg.models.SIR) == ["advantage_ba1", "advantage_ba2", "advantage_ba5"]
    assert of_variants(MODEL, priors={"advantage_ba1": 1, "advantage_ba2": 1, "escape_ba5": 0}) == [
        *("advantage_ba5", "escape_ba1", "escape_ba2")
    ]


@pytest.mark.parametrize(
    ("model", "keywords", "message"),
    [
        (MODEL, lambda: {"variants": "mars"}, '"japan" or a list'),
        (MODEL, lambda: {"variants": [NEW, NEW]}, "Two variants are named new"),
        (MODEL, lambda: {"variants": [Variant("new", "2022-01-01")]}, "both half_way and speed"),
        (MODEL, lambda: {"variants": [Variant("new", "2025-01-01", 0.1)]}, "hardly rises"),
        (MODEL, lambda: {"variants": [Variant("new", shares=pd.Series(50.0, DATES))]}, "at most 1"),
        (MODEL, lambda: {"variants": [replace(NEW, escape=1)]}, "escape_new must be at least 0 and below 1"),
        (eg.models.SIR, lambda: {"variants": [replace(NEW, escape=0.2)]}, "SIR has no input escape"),
        (eg.models.NetworkVaccine, lambda: {"doses": pd.DataFrame(1.0, DATES, [2, 3])}, "Boosters need"),
        (MODEL, lambda: {"doses": "japan", "doses_population": 1e8}, "Leave doses_population out"),
    ],
)
def test_bad_variants_and_doses_are_refused(declared, model, keywords, message):
    with pytest.raises(eg.InputError, match=message):
        declared(model, FLAT, **keywords())


def test_the_leak_is_fitted_only_if_someone_is_vaccinated(declared):
    idle = declared(NetworkWaning(classes=2), FLAT).density
    assert "delta" not in idle.names
    assert idle.epidemic.model.delta == 0.3
    for keywords in ({"doses": "japan"}, {"priors": {"psi": 0.01}}, {"priors": {"delta": "Beta(2, 2)"}}):
        assert "delta" in declared(NetworkWaning(classes=2), FLAT, **keywords).density.names


def test_each_campaign_reaches_its_own_share_of_the_susceptible(declared):
    doses = pd.DataFrame({2: 0.5, 3: 0.2}, DATES[:100]).reindex(DATES, fill_value=0) * PEOPLE / 100
    psi = declared(MODEL, FLAT, doses=doses).density.varying["psi"].known
    assert np.exp(-psi[:280].sum()) == pytest.approx(0.5 * 0.8)


def test_japans_curves_are_those_that_the_benchmark_finds(shared_data):
    variants, campaigns = japan_curves.estimates(shared_data).values()
    for found, shipped in ((variants, japan.variants()), (campaigns, japan.campaigns())):
        assert list(found.drop(columns="largest_gap").itertuples(name=None)) == list(shipped)
    assert datetime.date(2021, 12, 15) < variants.loc["ba1", "half_way"] < datetime.date(2022, 1, 10)


def test_a_survey_sees_the_ever_infected(declared):
    model, values = MODEL.replace(r0=4.0), {"reporting": np.array(0.5)}
    run = eg.simulate(model, [101.0, 251.0])
    assert run["infections"][-1] > 1.5
    surveys = [survey(100, 0.6), survey(250, 0.8)]

    def expected(cases, **keywords):
        density = declared(model, cases, surveys=surveys, priors={"i0": 1e-4}, **keywords).density.on_grid(1)
        return density.observations["surveys"].expected(values, signals["ever_infected"], {}).mean

    density = declared(model, FLAT, surveys=surveys, priors={"i0": 1e-4}).density.on_grid(1)
    signals = jax.jit(lambda: density.run({})[0])()
    ever = np.asarray(run["ever_infected"])
    assert expected(FLAT) == pytest.approx(ever, rel=1e-5)
    assert expected(FLAT, survey_rise=True) == pytest.approx(np.diff(ever), rel=1e-4)
    # Here a tenth had been infected before the window.
    earlier = pd.concat([pd.Series(1000, pd.date_range(end="2021-10-03", periods=100)), FLAT.series])
    cases = eg.read_counts(earlier, population=PEOPLE, counts="daily").between(DATES[0])
    assert expected(cases) == pytest.approx(0.1 + 0.9 * ever, rel=1e-5)


def test_a_model_that_reinfects_but_does_not_follow_the_never_infected_is_warned_of(declared):
    def codes(model):
        joint = declared(model, FLAT, surveys=[survey(100, 0.1)])
        return [entry["code"] for entry in joint.streams["surveys"].warnings]

    assert codes(eg.models.SISV(beta=0.3, nu=0.2)) == ["reinfections_in_survey"]
    with pytest.raises(eg.InputError, match="With 30% infected"):
        declared(eg.models.SISV(beta=0.3, nu=0.2), FLAT, surveys=[survey(100, 0.3)])
    assert codes(MODEL) == codes(eg.models.SIR) == []


@pytest.fixture(scope="module")
def two_waves():
    """Simulated counts, in which a variant brings a second wave."""
    share = 1 / (1 + np.exp(-0.2 * (np.arange(281) - 140.5)))
    inputs = {"transmission": 1.3 ** share[1:], "escape": -np.diff(np.log1p(-0.4 * share))}
    run = eg.simulate(MODEL, 280, {name: eg.Steps(path, every=1) for name, path in inputs.items()})
    mean = 0.3 * PEOPLE * np.diff(run["infections"])
    counts = pd.Series(np.random.default_rng(1).negative_binomial(100, 100 / (100 + mean)), DATES)
    surveys = [survey(day, float(run["ever_infected"][day + 1])) for day in (110, 250)]
    return eg.read_counts(counts, population=PEOPLE, simulated=True), surveys


def test_compensation_keeps_the_fit_on_the_counts_as_immunity_changes(declared, two_waves):
    joint = declared(NetworkWaning(classes=2), two_waves[0], drift=True, variants=[NEW])
    steered = Posterior(joint.density, joint.reparameterisation)
    plain = replace(steered, reparameterisation=replace(steered.reparameterisation, compensation=None))
    values = {"r0": 1.5, "cv2": 0.5, "waning": 0.01, "reshuffle": 0.02, "reporting": 0.3, "first_count": 15.0}
    values |= {"dispersion": 0.1, "weekday": np.zeros(7), "drift_scale": 0.2, "drift": np.zeros(27)}
    values |= {"advantage_new": 1.3, "escape_new": 0.4}

    @jax.jit
    def course(posterior, values):
        found = posterior.constrain(plain.unconstrain(values))[0]
        return jax.numpy.log(joint.density.expected(found, *joint.density.run(found))["cases"].mean[:280])

    other = values | {"cv2": 1.5, "waning": 0.003, "reporting": 0.5, "escape_new": 0.1}
    moved, unsteered = (np.std(course(each, other) - course(each, values)) for each in (steered, plain))
    assert moved < unsteered / 10
    # It shifts the steps by what does not depend on them, so it needs no Jacobian.
    steps = jax.jit(lambda values: joint.reparameterisation.compensation.steps(joint.density, values))
    np.testing.assert_array_equal(steps(other), steps(other | {"drift": np.ones(27)}))


@pytest.mark.slow
def test_a_fit_recovers_a_variant_and_the_protection_curve(two_waves, recovers):
    cases, surveys = two_waves
    fit = eg.fit(
        NetworkWaning(classes=2),
        cases,
        variants=[NEW],
        priors={"reporting": 0.3},
        chains=2,
        full=False,
        generation_time=6,
    )
    truth = {"advantage_new": 1.3, "escape_new": 0.4} | MODEL.closed_forms()
    recovers(fit, truth)
    assert fit.summary["parameters"]["protection_30"]["width_ratio"] < 0.5
    assert not {"damping", "herd_immunity_threshold", "final_size", "delta"} & fit.summary["parameters"].keys()
    assert fit.tables["daily"]["ever_infected_q50"][251] == pytest.approx(surveys[1].share, abs=0.05)
    assert any("log R_t" in sentence for sentence in eg.report.findings(fit))

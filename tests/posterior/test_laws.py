"""The four laws of a fit, for every kind of fit, process and likelihood. All data are simulated.

replay: with nothing changed, a run over the window is the fit's own expected counts, draw by draw.
one future: a forecast, an unchanged scenario and a plan's "no policy" agree.
one number: a plan's outcomes are the same wherever they stand, and are those of its controls run as a scenario.
round trip: a run is the same before saving and after loading.
"""

from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest

import epigrad as eg
from epigrad import likelihoods, processes
from epigrad.problems import Lockdown, Measure

DATES = pd.date_range("2030-01-07", periods=70)
LATER, PEOPLE, DAY = DATES[-1] + pd.Timedelta(days=28), 1e6, pd.Timedelta(days=1)
CLOSURE = pd.Series(1.0 * ((DATES >= "2030-02-04") & (DATES < "2030-02-25")), DATES)
NARROW = {"r0": "LogNormal(0.4, 0.05)", "reporting": "Beta(30, 70)", "gamma": 1 / 6}


class Wobble(eg.processes.Process):
    """A user's process with a parameter for each day, so that its future must be drawn."""

    memory: float = 0.5
    weights: np.ndarray = None

    def parameters(self, timeline):
        return {"shocks": dist.Normal(0, 0.05).expand([len(timeline)]), "slope": "Normal(0, 0.001)"}

    def path(self, values, t):
        shocks = values["shocks"]
        return self.weights.sum() * (shocks + self.memory * jnp.append(0, shocks[:-1])) + values["slope"] * t


class Doubled(eg.likelihoods.Likelihood):
    """A user's likelihood whose counts are all even."""

    def parameters(self):
        return {"size": "LogNormal(3, 0.1)"}

    def distribution(self, mean, values):
        return dist.NegativeBinomial2(mean, values["size"])

    def simulate(self, rng, mean, values):
        return 2 * rng.poisson(mean / 2)


def simulated(region=None, population=PEOPLE, r0=1.5, dates=DATES):
    run = eg.simulate(eg.models.SIR(r0=r0, i0=3e-4), len(dates))
    counts = np.random.default_rng(1).poisson(0.3 * population * np.diff(run["infections"]))
    return eg.read_counts(
        pd.DataFrame({"date": dates, region or "cases": counts}), region=region, population=population, simulated=True
    )


def deaths_of(cases):
    return (cases.series.rolling(10, min_periods=1).mean() // 100).rename("new deaths")


def of_one_region(model=eg.models.SIR, priors=(), cases=None, **keywords):
    """Draws of narrow priors obey the laws as well as a posterior does, and need no sampling."""
    quick = {"method": "prior", "chains": 1, "draws": 24, "full": False}
    return eg.fit(model, cases or simulated(), priors=NARROW | dict(priors), **(quick | keywords))


def everything():
    cases = simulated()
    beds = eg.Stream(
        (cases.series // 50)[10:], delay=eg.Delay("LogNormal(2, 0.1)", 3), stay=(5, 2), likelihood="poisson"
    )
    return of_one_region(
        cases=cases,
        priors={"fatality": "LogNormal(-5.8, 0.1)", "effect_closure": "Normal(-0.3, 0.05)", "drift_scale": 0.05},
        deaths=deaths_of(cases),
        covariates={"closure": CLOSURE},
        delay=(4, 2),
        holidays=True,
        likelihood="robust",
        streams={"beds": beds},
        varying={
            "transmission": [processes.RandomWalk(7), processes.Changes(["2030-02-10"], "Normal(0, 0.05)")],
            "reporting": processes.Cycle(coefficient="Normal(0, 0.05)"),
            "fatality": processes.Spline(scale="HalfNormal(0.1)"),
            "x": processes.Known(0.05 * CLOSURE[::-1].set_axis(DATES)),
        },
    )


def pooled():
    north, south = simulated("North"), simulated("South", 3e6, 1.4, DATES[7:])
    regional = {each.region: {"deaths": deaths_of(each)} for each in (north, south)}
    keywords = {"priors": {"gamma": 1 / 6}, "regional": regional, "full": False, "drift": True}
    keywords |= {"covariates": {"closure": CLOSURE}, "delay": 0}
    return eg.fit(eg.models.SIR, [north, south], method="laplace", chains=1, draws=24, **keywords)


FITS = {
    "everything": everything,
    "own parts": lambda: of_one_region(likelihood=Doubled(), varying={"transmission": Wobble(0.8, np.ones(2) / 2)}),
    "latent stage, weekly": lambda: of_one_region(
        eg.models.SEIR,
        {"sigma": 1 / 3},
        eg.read_counts(
            simulated().series.resample("7D", label="right", closed="right", origin=DATES[0] - DAY).sum(),
            counts="weekly",
            population=PEOPLE,
        ),
        likelihood=likelihoods.LogNormal(),
    ),
    "variants and doses": lambda: of_one_region(
        eg.models.NetworkWaning,
        {"classes": 2, "cv2": "LogNormal(0, 0.1)", "waning": 0.003, "reshuffle": 0.01},
        likelihood="binomial",
        variants=[processes.Variant("new", "2030-03-15", 0.1, advantage="LogNormal(0.2, 0.05)")],
        doses=pd.Series(2e3, DATES),
    ),
    "pooled": pooled,
}
QUICK = ("everything", "own parts")
every_fit = pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=[] if name in QUICK else [pytest.mark.slow, pytest.mark.xdist_group(name)])
        for name in FITS
    ],
)


@cache
def fitted(name):
    return FITS[name]()


def scored_means(joint, values):
    """Each stream's means as the likelihood has them, which no simulation has touched."""
    density = joint.density
    padded = {
        each.name: np.pad(values[each.name], (0, each.shape[0] - len(values[each.name])))
        if each.shape
        else values[each.name]
        for each in density.parameters
    }
    values = density.held | padded
    expected = jax.jit(lambda values: density.expected(values, *density.run(values)))(values)
    return {name: np.asarray(each.mean)[joint.streams[name].rows] for name, each in expected.items()}


@every_fit
def test_replay(name):
    fit = fitted(name)
    run = fit.simulate()
    for region, own in (run.regions or {None: run}).items():
        draw = (fit.posterior.sel(region=region) if region else fit.posterior).isel(chain=0, draw=5)
        values = {
            key: each.values[np.isfinite(each.values)] if each.ndim else each.values for key, each in draw.items()
        }
        for stream, means in scored_means(own.joint, values).items():
            daily, seen = pd.Series(own.expected[stream][5], own.dates), own.joint.streams[stream]
            totals = [daily[first:last].sum() for first, last in zip(seen.starts, seen.dates, strict=True)]
            # The fit's own steps are coarser.
            np.testing.assert_allclose(totals, means, rtol=2e-3)


@every_fit
def test_round_trip(name, tmp_path):
    fit, changes = fitted(name), {"scale": {"transmission": {"by": 0.8, "from": "2030-02-20"}}}
    loaded = eg.load(eg.save(fit, tmp_path, page=False))
    assert loaded.summary["format_version"] == 2 and loaded.joint().specification() == fit.specification
    # Far enough to need more days than the fit had room for.
    before, after = (each.simulate("2030-07-31", changes=changes, seed=3) for each in (fit, loaded))
    assert before.to_xarray().identical(after.to_xarray())
    np.testing.assert_array_equal(before.counts("cases", LATER)[:, :9], after.counts("cases", LATER)[:, :9])


@pytest.mark.parametrize("name", QUICK)
def test_a_loaded_model_scores_as_the_fitted_one(name, tmp_path):
    joint = fitted(name).joint()
    loaded = eg.load(eg.save(fitted(name), tmp_path, page=False)).joint()
    values = jax.tree.map(lambda draws: draws[0], joint.density.sample_prior(np.random.default_rng(0), 1))
    assert float(jax.jit(loaded.log_density)(values)) == pytest.approx(
        float(jax.jit(joint.log_density)(values)), rel=1e-12
    )


@every_fit
def test_a_forecast_and_an_unchanged_scenario_have_one_future(name):
    fit = fitted(name)
    forecast, daily = eg.forecast(fit, horizon=28, seed=4), eg.scenarios(fit, to=LATER, seed=4).tables["daily"]
    for end in ("q05", "q50", "q95"):
        np.testing.assert_allclose(forecast.tables["days"][f"mean_{end}"], daily[f"cases_{end}"][-28:], rtol=1e-12)
    run = fit.simulate(LATER, seed=4)
    assert run.counts("cases", DATES[-1] + DAY).sum() == pytest.approx(run.expected["cases"][:, -28:].sum(), rel=0.1)


@every_fit
def test_a_draws_future_is_the_same_in_any_batch_and_to_any_day(name):
    whole, few = fitted(name).simulate("2030-07-31"), fitted(name).simulate(LATER, draws=5)
    np.testing.assert_allclose(few.infections, whole.infections[few.draws.numbers, : len(few.dates)], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "at"), [("own parts", None), ("everything", DATES[0]), ("pooled", None)])
def test_a_plan_has_the_fits_future_and_one_number(name, at, tmp_path):
    fit, fatal = fitted(name), {"ifr": 0.003} if name == "own parts" else {}
    problem = Lockdown(fit.draws(8, at=at), weeks=4, vsl=3000, **fatal)
    plan = eg.optimize(problem, starts=1)
    first, people = at or DATES[-1] + DAY, plan.summary["population"]
    assert plan.summary["horizon"]["first"] == str(first.date()) and max(plan.summary["controls"]["x"]) > 0.01

    def in_people(outcomes, key):
        return [people * outcomes[key][end] for end in ("q05", "q50", "q95")]

    def during(run):
        found = {"infections": run.infections} | ({} if fatal else {"deaths": run.expected["deaths"]})
        return {key: each[:, -28:].sum(axis=1) for key, each in found.items()}

    count, last = plan.summary["outcomes_from"]["draws"], first + 27 * DAY
    idle = during(fit.simulate(last, draws=count))
    steered = during(fit.simulate(last, policy=plan.controls, at=first, draws=count))
    assert (eg.save(plan, tmp_path) / "report.html").exists()
    again = eg.scenarios(fit, {"plan": {"policy": tmp_path / "controls.csv"}}, problem=problem, draws=count).summary
    for key in idle:
        gain = np.quantile(steered[key] - idle[key], [0.05, 0.5, 0.95])
        assert in_people(plan.summary["outcomes"]["no policy"], key) == pytest.approx(
            np.quantile(idle[key], [0.05, 0.5, 0.95]), rel=1e-4
        )
        assert in_people(plan.summary["differences"]["optimal"], key) == pytest.approx(gain, rel=1e-4)
        assert list(again["differences"]["plan"][key].values()) == pytest.approx(gain, rel=1e-4)
    drawn = plan.tables["trajectory"].iloc[-1]
    for column, policy in (("deaths_so_far", "optimal"), ("deaths_so_far_no_policy", "no policy")):
        assert drawn[column] == pytest.approx(plan.summary["outcomes"][policy]["deaths"]["q50"], rel=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [Measure, Lockdown])
def test_replay_under_a_problem_with_the_policy_that_was_in_force(kind):
    """The fit has both a measure and a known restriction, which are these problems' controls."""
    fit = fitted("everything")
    weekly = (CLOSURE if kind is Measure else 0.05 * CLOSURE[::-1]).to_numpy()[::7]
    found = eg.scenarios(fit, {"again": {"policy": {"x": weekly}}}, problem=kind, to=DATES[-1]).tables["draws"]
    plain = eg.scenarios(fit).tables["draws"]
    for name in ("fitted", "again"):
        for outcome in ("infections", "cases", "deaths", "beds_peak"):
            np.testing.assert_allclose(found.loc[found["scenario"] == name, outcome], plain[outcome], rtol=1e-5)


@pytest.mark.slow
@pytest.mark.xdist_group("pooled")
def test_a_pooled_fit_replays_under_its_measure_and_names_each_regions_effect():
    fit, weekly = fitted("pooled"), CLOSURE.to_numpy()[7::7]
    changes = {"again": {"policy": {"x": weekly}}, "none": {"set": {"effect_closure": 0}}}
    found = eg.scenarios(fit, changes, problem=Measure, at=DATES[7], to=DATES[-1])
    draws = found.tables["draws"].set_index("scenario")
    np.testing.assert_allclose(draws.loc["again", "deaths"], draws.loc["fitted", "deaths"], rtol=1e-5)
    (said,) = (each["message"] for each in found.warnings if each["code"] == "association")
    assert "North: Under closure" in said and "South: Under closure" in said


def test_a_measure_keeps_to_its_dates_after_the_data(tmp_path):
    simulated().series.rename_axis("date").to_csv(tmp_path / "cases.csv")
    (tmp_path / "closure.csv").write_text("start,end\n2030-02-04,2030-03-24\n2030-09-01,2030-09-07\n")
    study = {
        "data": {"file": tmp_path / "cases.csv", "population": PEOPLE},
        "model": {"name": "sir", "priors": NARROW | {"effect_closure": -0.5}},
        "fit": {"measures": {"closure": {"file": tmp_path / "closure.csv"}}, "full": False, "delay": 0},
        "sampler": {"method": "prior", "chains": 1, "draws": 24},
    }
    run = eg.load(eg.save(eg.run(study), tmp_path / "fit", page=False)).simulate("2030-09-30")
    closed = run.dates.isin(pd.date_range("2030-02-04", "2030-03-24").union(pd.date_range("2030-09-01", periods=7)))
    np.testing.assert_allclose(run.paths["transmission"][0], np.exp(-0.5 * closed))


def test_a_users_parts_go_on_past_the_data():
    run = fitted("own parts").simulate("2030-12-31")
    wobble = np.log(run.paths["transmission"]) - np.outer(fitted("own parts").posterior["slope"], np.arange(359) + 0.5)
    assert wobble[:, 200:].std() == pytest.approx(0.05 * np.hypot(1, 0.8), rel=0.05)
    assert not (run.counts("cases")[:, :40] % 2).any()


def test_a_saved_fit_without_its_users_code_replays_and_refuses_the_future(tmp_path):
    fit = fitted("own parts")
    loaded = eg.load(eg.save(fit, tmp_path, page=False))
    for part in (
        *loaded.specification["varying"]["transmission"]["processes"],
        loaded.specification["streams"]["cases"]["noise"],
    ):
        part["class"] += "Elsewhere"
    np.testing.assert_allclose(loaded.simulate().expected["cases"], fit.simulate().expected["cases"], rtol=1e-12)
    with pytest.raises(eg.InputError, match=r"needs your process WobbleElsewhere. Define or import"):
        eg.scenarios(loaded, to=LATER)
    with pytest.raises(eg.InputError, match="likelihood, Doubled"):
        loaded.simulate().counts("cases")


def test_a_plan_on_a_fit_without_deaths_needs_their_share():
    with pytest.raises(eg.InputError, match=r"ifr=0\.001"):
        Lockdown(fitted("own parts").draws(4))
    assert Lockdown(fitted("own parts").draws(4), ifr="Beta(3, 997)").model.date == str((DATES[-1] + DAY).date())

"""The laws of a fit, for the kinds whose states are filtered out: trends, and regions together. All data are simulated.

`test_laws.py` states the laws.
"""

from dataclasses import replace
from functools import cache

import jax
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import epigrad as eg

DATES, DAY = pd.date_range("2030-01-07", periods=70), pd.Timedelta(days=1)
LATER, PEOPLE = DATES[-1] + 28 * DAY, {"North": 2e7, "South": 5e6, "East": 1e7}
SIZES, FIRST_INFECTED = np.array([*PEOPLE.values()]), np.array([8, 1, 3]) * 1e-4
TRUTH = {"r0": 1.5, "gamma": 1 / 6, "reporting": 0.4, "coupling": 0.1, "caution": 0.0}
FEBRUARY = {"by": 0.8, "from": "2030-02-04"}
#: Counts that rise so smoothly would be taken for running totals.
KIND = {"counts": "daily", "simulated": True}


class Jitter(eg.processes.Process):
    """A user's process with a parameter for each week, so that its future must be drawn."""

    sd: float = 0.01

    def parameters(self, timeline):
        return {"jitter": dist.Normal(0, 1).expand([len(timeline) // 7])}

    def path(self, values, t):
        return self.sd * values["jitter"][(t // 7).astype(int)]


class Capped(eg.models.Trend):
    """A user's trend, whose growth cannot pass a limit."""

    limit: float = eg.parameter(0.5, "the fastest growth", above=0, prior="LogNormal(-0.7, 0.1)")

    def week(self, y, u, shock):
        later = super().week(y, u, shock)
        return {**later, "growth": later["growth"].clip(max=self.limit)}


def by_scipy(days=70, factor=lambda day: 1.0, **changed):
    """The mean cases by day and region, of an SIR model with travel."""
    values = TRUTH | changed

    def rates(day, state):
        susceptible, infected = state.reshape(2, -1)
        met = (1 - values["coupling"]) * infected + values["coupling"] * np.average(infected, weights=SIZES)
        new = factor(day) * values["r0"] * values["gamma"] * susceptible * met
        return np.append(-new, new - values["gamma"] * infected)

    start = np.append(1 - FIRST_INFECTED, FIRST_INFECTED)
    run = solve_ivp(rates, (0, days), start, t_eval=np.arange(days + 1), rtol=1e-9, atol=1e-13, max_step=1)
    return -values["reporting"] * SIZES * np.diff(run.y[:3]).T


def regions():
    table = pd.DataFrame(np.random.default_rng(0).poisson(by_scipy()), DATES, [*PEOPLE], float)
    table.iloc[45, 1] = np.nan
    return [
        replace(eg.read_counts(table[name].rename("cases"), **KIND, population=people), region=name)
        for name, people in PEOPLE.items()
    ]


def together(how):
    priors = TRUTH | {"r0": "LogNormal(0.4, 0.02)", "reporting": "Beta(400, 600)", "reporting_spread": 0.01}
    sampler = {"method": "laplace", "chains": 1, "draws": 200}
    varying = {"reporting": Jitter(0.002)}
    return eg.fit(eg.models.SIR, regions(), together=how, priors=priors, varying=varying, **sampler)


FITS = {
    "trend": lambda: eg.fit(eg.models.Trend, regions()[0]),
    "own trend": lambda: eg.fit(
        Capped,
        regions()[0],
        varying={"transmission": Jitter(), "reporting": eg.processes.RandomWalk(21, 0.01)},
        holidays=True,
        method="laplace",
        draws=50,
    ),
    "regions": lambda: together(True),
    "exact regions": lambda: together("exact"),
}


def fits(*names):
    return pytest.mark.parametrize("name", [pytest.param(name, marks=marks(name)) for name in names or FITS])


def marks(name):
    return [pytest.mark.xdist_group(f"laws of {name}"), *[pytest.mark.slow] * (name != "trend")]


@cache
def fitted(name):
    return FITS[name]()


def weekly(daily):
    return daily.reshape(len(daily), -1, 7).sum(axis=2)


def one_draw(fit, number):
    return {name: each.values for name, each in fit.posterior.isel(chain=0, draw=number).items()}


@fits("regions", "exact regions")
def test_regions_replay_their_counts(name):
    run = fitted(name).simulate(draws=20)
    means = np.transpose([np.median(weekly(own.expected["cases"]), axis=0) for own in run.regions.values()])
    np.testing.assert_allclose(means, weekly(by_scipy().T).T, rtol=0.04)
    np.testing.assert_allclose(run.expected["cases"], sum(own.expected["cases"] for own in run.regions.values()))


@fits("trend", "own trend")
def test_a_trend_replays_the_fits_expected_counts(name):
    fit = fitted(name)
    table, again = fit.tables["counts"], fit.simulate(changes={"scale": {"transmission": 1}})
    np.testing.assert_allclose(again.expected["cases"], fit.simulate().expected["cases"], rtol=1e-9)
    np.testing.assert_allclose(np.median(weekly(again.expected["cases"]), axis=0), table["mean_q50"], rtol=1e-3)
    np.testing.assert_allclose(table["mean_q50"], table["observed"], rtol=0.03)


@fits()
def test_a_forecast_and_an_unchanged_scenario_have_one_future(name):
    fit = fitted(name)
    forecast, daily = eg.forecast(fit, horizon=28, seed=4), eg.scenarios(fit, to=LATER, seed=4).tables["daily"]
    for end in ("q05", "q50", "q95"):
        np.testing.assert_allclose(forecast.tables["days"][f"mean_{end}"], daily[f"cases_{end}"][-28:], rtol=1e-12)
    run = fit.simulate(LATER, seed=4)
    ratios = run.counts("cases", DATES[-1] + DAY).sum(axis=1) / run.expected["cases"][:, -28:].sum(axis=1)
    assert np.median(ratios) == pytest.approx(1, abs=0.03)


@fits()
def test_a_draws_future_is_the_same_in_any_batch_and_to_any_day(name):
    whole, few = fitted(name).simulate("2030-07-31"), fitted(name).simulate(LATER - DAY, draws=5)
    expected = whole.expected["cases"][few.draws.numbers, : len(few.dates)]
    np.testing.assert_allclose(few.expected["cases"], expected, rtol=1e-9)


@fits()
def test_round_trip(name, tmp_path):
    fit, own = fitted(name), {"model": Capped} if name == "own trend" else {}
    loaded = eg.load(eg.save(fit, tmp_path, page=False))
    assert loaded.joint(**own).specification() == fit.specification
    keywords = {"changes": {"scale": {"transmission": FEBRUARY}}, "seed": 3}
    before, after = fit.simulate(LATER, **keywords), loaded.simulate(LATER, **keywords, **own)
    assert before.to_xarray().identical(after.to_xarray())
    np.testing.assert_array_equal(before.counts("cases"), after.counts("cases"))
    values = one_draw(fit, 0) | {key: each[0] for key, each in _of_every_shape(fit).items()}
    assert jax.jit(loaded.joint(**own).log_density)(values) == pytest.approx(jax.jit(fit.joint().log_density)(values))


def _of_every_shape(fit):
    """A posterior leaves out the steps of a walk that lie after the window, and a prior's draw has them."""
    return fit.joint().density.sample_prior(np.random.default_rng(0), 1)


@fits("trend")
def test_a_trends_fit_forecasts_as_the_verb_does(name):
    direct, of_fit = eg.forecast(eg.models.Trend, regions()[0]), eg.forecast(fitted(name))
    columns = ["q05", "q50", "q95"]
    np.testing.assert_allclose(np.log(of_fit.tables["weeks"][columns] / direct.tables["weeks"][columns]), 0, atol=0.2)


@fits("trend")
def test_lower_transmission_slows_a_trend_as_its_equations_say(name):
    fit, first = fitted(name), DATES[-1] + DAY
    runs = (
        fit.simulate(first + 6 * DAY, changes={"scale": {"transmission": {"by": by, "from": first}}}) for by in (1, 0.8)
    )
    unchanged, lower = (weekly(run.expected["cases"]) for run in runs)
    # In its first week, the level gains half of the change in growth.
    half = (1 - fit.posterior["persistence"].values.ravel()) * 7 / 5 * np.log(0.8) / 2
    np.testing.assert_allclose(np.log(lower / unchanged)[:, -1], half, rtol=1e-3)
    np.testing.assert_array_equal(lower[:, :-1], unchanged[:, :-1])


@fits("regions", "exact regions")
@pytest.mark.parametrize(
    ("changes", "truth"),
    [
        ({"scale": {"transmission": FEBRUARY}}, {"factor": lambda day: 0.8 if day >= 28 else 1}),
        ({"scale": {"r0": 1.2}}, {"r0": 1.8}),
        ({"set": {"coupling": 0}}, {"coupling": 0}),
    ],
)
def test_a_change_moves_each_regions_cases_as_scipy_says(name, changes, truth):
    table = eg.scenarios(fitted(name), {"changed": changes}).tables["regions"].query("outcome == 'cases'")
    totals = table.pivot(index="region", columns="scenario", values="q50").loc[[*PEOPLE]]
    expected = by_scipy(**truth).sum(axis=0) / by_scipy().sum(axis=0)
    np.testing.assert_allclose(totals["changed"] / totals["fitted"], expected, rtol=0.05)


@fits("regions")
def test_caution_answers_the_changed_counts(name):
    def rise(caution):
        runs = (
            fitted(name).simulate(changes={"set": {"caution": caution}, "scale": {"transmission": by}}, draws=5)
            for by in (0.9, 1)
        )
        low, high = (run.infections.sum() for run in runs)
        return high, high / low

    (bold, bold_rise), (careful, careful_rise) = rise(0), rise({"value": 0.5, "from": DATES[7]})
    assert careful < 0.8 * bold and careful_rise < 0.9 * bold_rise


@fits("regions")
@pytest.mark.slow
def test_a_large_change_takes_finer_steps_and_infects_nobody_twice(name):
    run = fitted(name).simulate(changes={"scale": {"transmission": 8}}, draws=3)
    np.testing.assert_allclose(run.infections.sum(axis=1), SIZES.sum(), rtol=0.03)


@fits("trend", "regions")
def test_the_pages_are_drawn_in_both_languages(name, japanese_page):
    fit, changes = fitted(name), {"8": {"scale": {"transmission": FEBRUARY}}}
    scenarios = eg.scenarios(fit, changes, to=LATER)
    assert "fewer" in eg.report.render(scenarios)
    for result in (fit, scenarios, eg.forecast(fit)):
        assert "<svg" in eg.report.render(result)
        japanese_page(result, *PEOPLE, "cases", "Jitter", "jitter")


@fits("trend")
def test_a_policy_is_refused_with_its_reason(name, cli, tmp_path):
    with pytest.raises(eg.InputError, match="A policy needs a fit of compartments"):
        eg.scenarios(fitted(name), {"half": {"policy": "50% for four weeks"}}, problem=eg.problems.Lockdown)
    eg.save(fitted(name), tmp_path, page=False)
    for arguments in (["optimize", "lockdown", "--posterior", tmp_path], ["scenarios", tmp_path, "--policy", "50%"]):
        run = cli(*arguments)
        assert run.code == 2 and "A policy needs a fit" in " ".join(run.stderr.split()), run.stderr
    assert cli("scenarios", tmp_path, "--scale", "transmission=0.8@2030-02-04").code == 0


@pytest.mark.parametrize(
    ("name", "changes", "message"),
    [
        pytest.param(name, *case, marks=marks(name))
        for name, *case in [
            ("trend", {"set": {"persistence": 0.5}}, "can only scale transmission"),
            ("trend", {"scale": {"transmission": 0}}, "transmission must be"),
            ("regions", {"set": {"coupling": 1}}, "coupling must be"),
            ("regions", {"set": {"cuation": 0}}, "caution"),
            ("regions", {"scale": {"i0": 2}}, "first count"),
        ]
    ],
)
def test_a_change_that_cannot_be_run_is_refused(name, changes, message):
    with pytest.raises(eg.InputError, match=message):
        eg.scenarios(fitted(name), {"changed": changes})


@fits("regions")
def test_a_saved_fit_without_its_users_process_is_refused(name, tmp_path):
    loaded = eg.load(eg.save(fitted(name), tmp_path, page=False))
    loaded.specification["varying"]["reporting"]["processes"][0]["class"] += "Elsewhere"
    with pytest.raises(eg.InputError, match="needs your process JitterElsewhere"):
        loaded.simulate()


def test_the_command_line_fits_a_trend(cli, tmp_path):
    regions()[0].series.rename_axis("date").to_csv(tmp_path / "simulated.csv")
    run = cli("fit", tmp_path / "simulated.csv", "--counts", "daily", "--model", "trend", "--out", tmp_path / "fit")
    assert (run.code, "were changing by" in " ".join(run.stdout.split())) == (0, True)
    assert eg.forecast(eg.load(tmp_path / "fit"), horizon=7).summary["weeks"][0]["q50"] > 0

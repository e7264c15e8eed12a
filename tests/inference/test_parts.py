"""Each kind of signal, delay, likelihood and process against SciPy or a closed form, with no sampling."""

import datetime
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.test_util import check_grads
from numpyro import handlers
from scipy import stats

import epigrad as eg
from benchmarks.recovery import daily
from benchmarks.simulated import day_shares
from epigrad import likelihoods, processes
from epigrad.generative.delays import _convolved
from epigrad.generative.timeline import Timeline

PEOPLE, DAYS = 1e6, 42
DATES = pd.date_range("2030-01-07", periods=DAYS)
COUNTS = pd.Series(np.random.default_rng(0).poisson(50, DAYS), DATES, float)
SURVEYS = [eg.data.Survey(None, datetime.date(2030, 2, 24), datetime.date(2030, 2, 24), 0.1, 1000)]


class Wards(eg.Model):
    beta: float = 0.4
    gamma: float = 0.2
    severity: float = eg.parameter(0.05, at_least=0, at_most=1)
    i0: float = 1e-4

    def start(self):
        return {"S": 1 - self.i0, "I": self.i0, "H": 0.0}

    def flows(self, t, y, u):
        return [
            eg.infection("S", "I", self.beta * (1 - u.x) ** 2 * y.S * y.I),
            eg.flow("I", "H", self.severity * self.gamma * y.I, name="admissions"),
            eg.flow("I", None, (1 - self.severity) * self.gamma * y.I),
            eg.flow("H", None, 0.1 * y.H),
        ]

    def series(self, t, y, u):
        return {"ill": y.I + y.H}


def by_scipy(beta=lambda t: 0.4, severity=lambda t: 0.05):
    def rates(t, y):
        new, admitted = beta(t) * y[0] * y[1], severity(t) * 0.2 * y[1]
        return [-new, new - 0.2 * y[1], admitted - 0.1 * y[2], admitted]

    s, i, h, admitted = daily(rates, np.array([1 - 1e-4, 1e-4, 0, 0]), DAYS).T
    return {"infections": -np.diff(s), "admissions": np.diff(admitted), "I": i[:-1], "H": h[:-1], "ill": (i + h)[:-1]}


def means(streams, values=(), **keywords):
    """Each stream's mean, through NumPyro, with the given values and beta = 0.4."""
    joint = eg.joint(
        Wards, streams=streams, population=PEOPLE, priors={"beta": "HalfNormal(1)", "i0": 1e-4}, full=False, **keywords
    )

    def traced(values):
        sites = handlers.trace(handlers.substitute(joint, values)).get_trace()
        return {name: sites[f"{name}_mean"]["value"] for name in streams}

    return jax.device_get(jax.jit(traced)({"beta": 0.4, **dict(values)}))


def poisson(signal="infections", data=COUNTS, **options):
    return eg.Stream(data, signal, **{"scale": 1, "likelihood": "poisson"} | options)


def test_flows_are_integrated_over_the_day_and_stocks_are_read_as_it_begins():
    expected = by_scipy()
    streams = {f"of_{name}": poisson(name, COUNTS.mask(DATES[0] == DATES)) for name in expected}
    streams["weekly"] = poisson("admissions", COUNTS.resample("W").sum())
    streams["tested"] = poisson("I", COUNTS[::7], likelihood="binomial", trials=COUNTS * 100)
    found = means(streams)
    for name, signal in expected.items():
        np.testing.assert_allclose(found[f"of_{name}"], PEOPLE * signal, rtol=1e-5, atol=1e-9)
    np.testing.assert_allclose(found["weekly"], PEOPLE * expected["admissions"].reshape(6, 7).sum(axis=1), rtol=1e-5)
    np.testing.assert_allclose(found["tested"][::7], (100 * COUNTS * expected["I"])[::7], rtol=1e-5)


def test_each_kind_of_delay_and_a_stay():
    streams = {
        "listed": poisson(delay=eg.Delay(shares=[0, 0.25, 0.75])),
        "fitted": poisson(delay=eg.Delay("LogNormal(2, 0.3)", "LogNormal(1, 0.3)")),
        "skewed": poisson(delay=eg.Delay(6, 3, "lognormal")),
        "in_care": poisson(delay=eg.Delay(shares=[0, 1]), stay=eg.Delay(shares=[0, 0, 0, 1])),
    }
    found = means(streams, {"earlier_growth": 0.2, "fitted_delay_mean": 8.0, "fitted_delay_sd": 3.0})
    new = PEOPLE * by_scipy()["infections"]
    history = np.append(new[0] * np.exp(0.2 * np.arange(-130, 0)), new)
    lognormal = stats.lognorm(np.sqrt(np.log(1.25)), scale=6 / np.sqrt(1.25))
    assert (lognormal.mean(), lognormal.std()) == pytest.approx((6, 3))
    weights = {
        "listed": [0, 0.25, 0.75],
        "fitted": day_shares(8, 3),
        "skewed": np.diff(lognormal.cdf(np.arange(121) - 0.5)),
        # Admitted a day after infection, and then there as each of three days begins.
        "in_care": [0, 0, 1, 1, 1],
    }
    for name, shares in weights.items():
        np.testing.assert_allclose(found[name], np.convolve(history, shares)[130:][:DAYS], rtol=1e-3)


@given(st.sampled_from([1, 2, 5, 16, 23]), st.integers(0, 99))
def test_the_convolution_in_blocks_is_numpys(lags, seed):
    series, weights = (np.random.default_rng(seed).random(shape) for shape in ((40, 2), lags))
    expected = np.column_stack([np.convolve(column, weights, "valid") for column in series.T])
    np.testing.assert_allclose(jax.jit(_convolved)(series, weights), expected, rtol=1e-12)


def test_the_convolutions_derivatives_are_its_differences():
    series, weights = (np.random.default_rng(0).random(shape) for shape in ((20, 2), 9))
    check_grads(jax.jit(_convolved), (series, weights), order=2)


def test_processes_move_a_parameter_an_input_and_a_scale():
    late, ramp = np.arange(DAYS) >= 20, pd.Series(np.arange(DAYS) // 7, DATES, float)
    varying = {
        "beta": [processes.Changes([DATES[20]]), processes.Regression({"ramp": ramp})],
        "severity": processes.Changes([DATES[20]]),
        "x": processes.Known(pd.Series(0.1 * late, DATES)),
        "wards_scale": processes.Changes([DATES[20]]),
    }
    values = {"beta_change": [0.2], "beta_effect_ramp": -0.05, "severity_change": [1.0], "wards_scale_change": [-0.7]}
    values = {name: np.array(value) for name, value in values.items()}
    found = means({"wards": poisson("admissions")}, values, varying=varying)["wards"]
    odds = 0.05 / 0.95 * np.e
    expected = by_scipy(
        lambda t: 0.4 * np.exp(-0.05 * (t // 7)) * (np.exp(0.2) * 0.81 if t >= 20 else 1),
        lambda t: odds / (1 + odds) if t >= 20 else 0.05,
    )
    np.testing.assert_allclose(found, PEOPLE * expected["admissions"] * np.exp(-0.7 * late), rtol=1e-5)


def test_a_cycle_follows_the_calendar_and_a_spline_of_even_steps_is_a_line():
    timeline = Timeline.of(pd.Timestamp("2030-10-01"), pd.Timestamp("2031-09-30"), 0, padded=False)
    path = processes.Cycle().on(timeline).path({"cycle": np.array([0.2, 0.0])}, timeline.t)
    assert abs(timeline.dates[int(path.argmax())] - pd.Timestamp("2031-01-01")).days <= 1
    assert (abs(path[0]) < 0.002, np.ptp(path)) == (True, pytest.approx(0.4, abs=1e-4))
    spline = processes.Spline(every=10)
    steps = np.full(spline.parameters(timeline)["spline"].length, 0.3)
    np.testing.assert_allclose(spline.on(timeline).path({"spline": steps}, timeline.t), 0.03 * timeline.t)


def test_surveys_stand_alone_and_follow_a_reporting_that_varies():
    infected = by_scipy()["infections"][:35].sum()
    alone = means({"blood": eg.SurveyStream(SURVEYS)}, {"blood_before": 0.03}, start=DATES[0])
    assert alone["blood"] == pytest.approx(0.03 + infected, rel=1e-5)
    whole = eg.read_counts(COUNTS.reindex(pd.date_range("2030-01-01", "2030-03-31"), fill_value=1000))
    late = [eg.data.Survey(None, datetime.date(2030, 3, 13), datetime.date(2030, 3, 13), 0.1, 1000)]
    streams = {"seen": poisson(data=whole.between(DATES[0], DATES[-1]), scale=0.5), "blood": eg.SurveyStream(late)}
    found = means(streams, {"seen_scale_change": np.log([0.5])}, varying={"seen_scale": processes.Changes([DATES[9]])})
    assert found["blood"] == pytest.approx(by_scipy()["infections"].sum() + 0.006 / 0.5 + 0.010 / 0.25, rel=1e-5)


def test_streams_with_the_same_classes_are_matched_by_label():
    model, cases = eg.models.NetworkClasses(activity=[1, 2], shares=[0.3, 0.7]), {"young": COUNTS, "old": 2 * COUNTS}
    joint = eg.joint(
        model, cases, population=PEOPLE, deaths={"old": 4 * COUNTS, "young": 3 * COUNTS}, full=False, generation_time=6
    )
    np.testing.assert_array_equal(joint.streams["deaths"].values, np.outer(COUNTS, [3, 4]))


def test_keywords_reach_the_streams_named_cases_and_deaths():
    cases = replace(eg.read_counts(COUNTS, population=PEOPLE), in_japan=True)
    streams = {"cases": eg.Stream(cases), "deaths": eg.Stream(COUNTS)}
    joint = eg.joint(eg.models.SIR, streams=streams, generation_time=6, death_delay=(30, 5))
    assert (joint.streams["deaths"].about["delay"]["mean"], joint.processes["transmission"][0].every) == (30, 7)
    assert "holiday" in joint.density.names


def test_a_survey_beside_deaths_counts_no_infection_twice():
    deaths = eg.read_counts(pd.Series(10.0, pd.date_range("2030-01-01", "2030-06-30")), counts="daily")
    late = [eg.data.Survey(None, datetime.date(2030, 3, 13), datetime.date(2030, 3, 13), 0.1, 1000)]
    joint = eg.joint(Wards, deaths=deaths.between(DATES[0], DATES[-1]), surveys=late, population=PEOPLE)
    # The deaths of the window's first 18 days come from infections before it.
    assert joint.density.observations["surveys"].outside[0] * PEOPLE == pytest.approx([10 * (6 + 18), 10 * 10])


def test_a_rise_has_the_error_of_both_surveys_and_a_rough_survey_is_warned_of():
    earlier = replace(
        SURVEYS[0], first=datetime.date(2030, 2, 3), last=datetime.date(2030, 2, 3), share=0.04, rough=True
    )
    stream = eg.joint(Wards, COUNTS, surveys=[earlier, *SURVEYS], survey_rise=True, population=PEOPLE).streams[
        "surveys"
    ]
    shares = np.array([42, 102]) / 1004
    assert stream.columns["sd"] ** 2 == pytest.approx([(shares * (1 - shares)).sum() / 1000 + (0.1 * 0.06) ** 2])
    assert [entry["code"] for entry in stream.warnings] == ["rough_survey"]


def test_a_weekly_total_has_the_variance_of_the_sum_of_its_days():
    joint = eg.joint(Wards, streams={"weekly": eg.Stream(COUNTS.resample("W").sum(), scale=1)}, population=PEOPLE)
    observation, signal = joint.density.observations["weekly"], 1e-5 * np.exp(0.2 * np.arange(DAYS))
    expected = observation.expected({"weekly_scale": 1.0}, signal, {})
    noise = observation.likelihood.distribution(
        expected.mean[:6], {"dispersion": 0.3, "days": expected.by_row["days"][:6]}
    )
    by_day = PEOPLE * signal.reshape(6, 7)
    np.testing.assert_allclose(noise.variance, (by_day + (0.3 * by_day) ** 2).sum(axis=1))


def test_a_forecast_keeps_a_change_that_is_yet_to_come():
    timeline = Timeline.of(DATES[0], DATES[-1], 14, padded=False)
    changes = processes.Changes(["2029-12-01", "2030-02-21"])
    path = changes.on(timeline).path({"change": np.array([1.0, -0.5])}, timeline.t)
    np.testing.assert_array_equal(path, -0.5 * (timeline.dates >= "2030-02-21"))


def _nbinom(mean, concentration):
    return stats.nbinom(concentration, concentration / (concentration + mean))


@pytest.mark.parametrize(
    ("likelihood", "probability"),
    [
        (likelihoods.NegativeBinomial(), _nbinom(20, 25).pmf),
        (likelihoods.Poisson(), stats.poisson(20).pmf),
        (likelihoods.Binomial(), stats.binom(100, 0.2).pmf),
        (likelihoods.LogNormal(), stats.lognorm(0.2, scale=20 * np.exp(-0.02)).pdf),
        (likelihoods.Robust(), lambda counts: 0.9 * _nbinom(20, 25).pmf(counts) + 0.1 * _nbinom(20, 0.5).pmf(counts)),
    ],
)
def test_a_likelihood_scores_and_simulates_as_scipy_does(likelihood, probability):
    counts, values = np.array([1.0, 7, 20, 60]), {"dispersion": 0.2, "stray": 0.1, "days": 1.0, "trials": 100.0}
    mean, expected = np.full(4, 20.0), np.log(probability(counts))
    np.testing.assert_allclose(likelihood.distribution(mean, values).log_prob(counts), expected, rtol=1e-9)
    kernel = likelihood.log_kernel(counts, mean, values)
    np.testing.assert_allclose(kernel + likelihood.log_constant(counts), expected, rtol=1e-9)
    drawn = np.round(likelihood.simulate(np.random.default_rng(0), np.full(40_000, 20.0), values))
    assert [np.mean(drawn == count) for count in counts] == pytest.approx(probability(counts), abs=0.005)


class Untraceable(processes.Process):
    def parameters(self, timeline):
        return {"size": dist.Normal()}

    def path(self, values, t):
        return t if values["size"] > 0 else -t


class Flat(processes.Process):
    def path(self, values, t):
        return jnp.zeros(3)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"observe": "admission"}, "Did you mean 'admissions'"),
        ({"observe": "H"}, "H is 0 when the model starts.*start="),
        ({"start": "2030-01-20"}, "only start the model earlier"),
        ({"likelihood": "poison"}, "Did you mean 'poisson'"),
        ({"cases": COUNTS * (np.arange(DAYS) > 0), "likelihood": "lognormal"}, "has a value of 0"),
        ({"cases": {"young": COUNTS, "old": COUNTS}}, "2 classes .* no classes"),
        ({"cases": eg.read_counts(COUNTS.cumsum(), counts="cumulative"), "observe": "I"}, "counts='stock'"),
        ({"cases": None}, "nothing to fit to"),
        ({"changes": ["2030-01-07"]}, "change on 2030-01-07"),
        ({"changes": "2030-01-20"}, "list of dates"),
        ({"changes": ["2030-01-20", "2030-01-10"]}, "rising order"),
        ({"varying": {"bta": processes.RandomWalk()}}, "Did you mean 'beta'"),
        ({"varying": {"i0": processes.RandomWalk()}}, "do not read i0"),
        ({"varying": {"beta": eg.Steps([1, 2], every=7)}}, "must be a process"),
        ({"varying": {"severity": processes.Cycle()}, "priors": {"severity": 0}}, "held at 0"),
        ({"varying": {"x": processes.Known(2.0)}}, "at most 1"),
        ({"varying": {"transmission": processes.RandomWalk()}, "drift": True}, "Rename one"),
        ({"varying": {"beta": Untraceable()}}, "jnp.where"),
        ({"varying": {"beta": Flat()}}, "one number for each"),
        ({"varying": {"beta": processes.Known(0.3)}, "priors": {"beta": "HalfNormal(1)"}}, "one or the other"),
        ({"streams": {"cases": poisson()}}, "given twice"),
        ({"streams": {"daily": poisson()}}, "cannot name a stream"),
        ({"streams": {"beds": COUNTS}}, "must be an eg.Stream"),
        ({"streams": {"beds": poisson("H", stay=(5, 2))}}, "stock already"),
        ({"streams": {"beds": poisson(every=7)}}, "counts of a stock"),
        ({"streams": {"beds": poisson(delay=(200, 50))}}, "past 120 days"),
        ({"streams": {"beds": poisson(data=COUNTS.shift(400, "D"))}}, "beds has no count"),
        ({"streams": {"beds": poisson(names={"scal": "share"})}}, "Did you mean 'scale'"),
        ({"streams": {"beds": poisson(likelihood="binomial", trials=10)}}, "above its number of trials"),
        ({"priors": {"reporting": [0.1, 0.2]}}, "one number"),
        ({"population": None}, "Give it with population="),
    ],
)
def test_bad_parts_are_refused_with_their_cause(keywords, cause):
    with pytest.raises(eg.InputError, match=cause):
        eg.joint(Wards, **{"cases": COUNTS, "population": PEOPLE} | keywords)

"""The trend model, on simulated counts: its filter against SciPy, its weeks by hand, and its forecasts' coverage."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import epigrad as eg
from epigrad._xla.compile import Compiler
from epigrad.generative.keywords import Keywords, joint_of
from epigrad.generative.trend.declare import declare
from epigrad.generative.trend.filter import poisson_lognormal
from epigrad.generative.trend.history import in_weeks
from epigrad.infer.settings import Sampling
from epigrad.models import Trend
from epigrad.models.lookup import find_forecaster, find_model
from epigrad.predict.predictive import Outlook, Predictive, forecast_keywords, needs_compartments, predict
from epigrad.predict.right_truncation import PendingReports, late_reports
from epigrad.progress import quiet

WEEKDAYS = np.array([0.6, 1.3, 1.2, 1.1, 1.1, 1.0, 0.7])


def dated(values, freq="D", start="2023-01-02"):
    days = pd.date_range(start, periods=len(values), freq=freq, name="end")
    return pd.Series(np.asarray(values, float), days, name="new cases")


def weeks_of(series):
    return in_weeks(eg.data.read_counts(series), None)[1]


def steady(seed=0, growth=0.0, level=2000, weeks=16):
    days = np.arange(7 * weeks)
    return dated(np.random.default_rng(seed).poisson(level * np.exp(growth * days / 7) * WEEKDAYS[days % 7]))


def ends(result, week=0):
    row = result.summary["weeks"][week]
    return np.array([row["q05"], row["q50"], row["q95"]])


def codes(result):
    return [entry["code"] for entry in result.summary["warnings"]]


@given(st.sampled_from([0, 1, 3, 20, 500, 10**6]), st.floats(-2.5, 2.5), st.floats(0.05, 0.8))
def test_a_count_moves_its_log_mean_as_quadrature_says(count, surprise, sd):
    mean = np.log(count + 0.5) + surprise * sd
    centre, width = np.log(count + 0.5), min(1 / np.sqrt(count + 0.5), sd)
    grid = np.linspace(min(centre, mean) - 8 * sd, max(centre, mean) + 8 * sd, 4001)
    grid = np.union1d(grid, centre + width * np.linspace(-8, 8, 2001))
    joint = stats.poisson.pmf(count, np.exp(grid)) * stats.norm.pdf(grid, mean, sd)
    total, first, second = (integrate.trapezoid(joint * (grid - mean) ** k, grid) for k in range(3))
    spread = np.sqrt(second / total - (first / total) ** 2)

    log_probability, pull, shrink = jax.jit(poisson_lognormal)(float(count), mean, sd**2)
    assert log_probability + stats.poisson.logpmf(count, count) == pytest.approx(np.log(total), abs=0.02)
    assert pull * sd**2 == pytest.approx(first / total, abs=0.03 * spread)
    assert np.sqrt(sd**2 - shrink * sd**4) == pytest.approx(spread, rel=0.03)


def test_without_braking_or_upsets_the_likelihood_is_a_multivariate_normal():
    logs = 16 + np.cumsum(np.random.default_rng(1).normal(0.05, 0.15, 12))
    held = {"braking": 0, "baseline": 0, "upset_volatility": 1, "upset_step": 0, "stray_noise": 1e-9}
    weeks = weeks_of(dated(np.exp(logs).round(), "7D"))
    density = declare(Trend, weeks, Keywords(priors=held), seasonal=False).density
    filtered = jax.jit(lambda values: density.log_likelihood(density.held | values))

    for persistence, volatility, noise in ((0.7, 0.2, 0.05), (0.2, 0.1, 0.2)):
        # Each level and growth as a sum of independent standard normal numbers.
        unit = iter(np.eye(2 + 2 * len(logs)))
        level, growth, rows = next(unit), 0.28 * next(unit), []
        for _ in logs:
            later = persistence * growth + volatility * next(unit)
            level, growth = level + (growth + later) / 2 + Trend().level_noise * next(unit), later
            rows.append(level)
        covariance = np.array(rows) @ np.array(rows).T + noise**2 * np.eye(len(logs))
        exact = stats.multivariate_normal(np.full(len(logs), logs[0]), covariance).logpdf(logs)
        found = filtered({"persistence": persistence, "volatility": volatility, "noise": noise})
        assert found + (logs - np.log(2 * np.pi)).sum() / 2 == pytest.approx(exact, abs=1e-3)


def test_a_week_that_lacks_a_day_is_scaled_by_that_weekdays_share():
    series = steady()
    series.iloc[-6] = np.nan
    weeks = weeks_of(series)
    assert weeks.share[-1] == pytest.approx(1 - 1.3 / 7, abs=0.005)
    assert weeks.totals[-1] / weeks.share[-1] == pytest.approx(14_000, rel=0.03)
    assert weeks.doubt[-1] > 0 == round(weeks.doubt[-2], 12)


def test_a_publisher_that_turns_to_weekly_reports_keeps_its_totals():
    series = steady()
    expected = series.to_numpy().reshape(-1, 7).sum(axis=1)
    series.iloc[-14:] = 0
    series.iloc[[-12, -5]] = expected[-2:]
    weeks = weeks_of(series)
    assert weeks.totals[-1] / weeks.share[-1] == pytest.approx(expected[-1], rel=1e-6)


def test_a_weeks_tilt_follows_its_growth_whatever_the_weekdays_do():
    growth = np.repeat([0.0] * 15 + [0.4], 7)
    tilt, _ = weeks_of(dated((1e6 * np.exp(np.cumsum(growth) / 7) * np.resize(WEEKDAYS, 112)).round())).tilts()
    assert tilt[-1] - tilt[-2] == pytest.approx(0.4, abs=0.01)


def test_the_days_of_a_forecast_keep_the_weekdays_pattern_and_growth_fades(japanese_page):
    series = steady(growth=0.2, level=300)
    result = eg.forecast(Trend, series)
    last = series.iloc[-7:].sum()
    growth = np.diff(np.log([last, *(ends(result, week)[1] for week in range(4))]))
    assert 0.05 < growth[0] < 0.2
    assert "最近の傾向" in japanese_page(result, series.name)
    assert (np.diff(growth) < 0).all()
    days = result.tables["days"]["predicted_q50"].to_numpy()[:7] * np.exp(-growth[0] * np.arange(7) / 7)
    np.testing.assert_allclose(days / days.mean(), WEEKDAYS, rtol=0.04)
    assert result.summary["checks"]["min_ess_bulk"] > 400
    assert not codes(result)


def test_a_dump_of_old_cases_does_not_move_the_forecast_far():
    series = steady()
    series.iloc[-11] += 30_000
    assert ends(eg.forecast(Trend, series))[1] == pytest.approx(14_000, rel=0.2)


def test_weeks_without_a_case_are_forecast_and_not_refused():
    low, middle, high = ends(eg.forecast(Trend, dated(np.zeros(112))))
    assert low == middle == 0
    assert high <= 2


def test_a_given_delay_restores_the_forecast_of_the_complete_counts():
    series, shares = steady(growth=0.1), [0.3, 0.5, 0.65, 0.75, 0.85, 0.9, 0.93, 0.96, 0.98]
    late = series.copy()
    late.iloc[-len(shares) :] = np.random.default_rng(0).binomial(series.iloc[-len(shares) :].astype(int), shares[::-1])
    whole, scaled = eg.forecast(Trend, series), eg.forecast(Trend, late, reporting_delay=shares)
    assert ends(scaled)[1] == pytest.approx(ends(whole)[1], rel=0.06)
    assert "incomplete" not in codes(scaled)
    assert "incomplete" in codes(eg.forecast(Trend, late))


def test_a_given_delay_completes_each_count_by_its_own_share():
    counts = eg.read_counts(steady())
    late = late_reports(counts, None, [0.25, 0.8, 1], Sampling(), quiet)
    np.testing.assert_allclose(late.draws.mean(), counts.series.iloc[-2:] / [0.8, 0.25], rtol=0.005)


def test_a_forecast_takes_on_its_nowcasts_doubts_and_pairs_their_draws_by_rank(monkeypatch):
    counts, rng = eg.read_counts(steady()), np.random.default_rng(0)
    nowcasts, paths = pd.DataFrame({counts.series.index[-1]: rng.permutation(50)}), rng.permutation(50)[:, None]
    late = PendingReports(pd.Series(), nowcasts, True, {}, converged=False, warnings=[{"code": "not_converged"}])
    alone = Predictive(counts, paths, pd.DataFrame(index=range(50)), True, [], {"settings": {}})
    monkeypatch.setattr("epigrad.predict.predictive.late_reports", lambda *_: late)
    monkeypatch.setattr("epigrad.predict.predictive._by_trend", lambda *_: alone)
    ahead = predict(Trend, counts, Keywords(), Sampling(), Outlook(), Compiler(), quiet)
    assert (ahead.converged, ahead.warnings) == (False, late.warnings)
    np.testing.assert_array_equal(ahead.recent, paths)


def test_a_delay_estimated_from_a_triangle_carries_into_the_forecast():
    series, rng = steady(growth=0.1, level=300), np.random.default_rng(2)
    delays = stats.geom(0.2).pmf(np.arange(1, 22))
    rows = [
        (day, day + pd.Timedelta(days=delay), count)
        for day, total in series.items()
        for delay, count in enumerate(rng.multinomial(total, delays / delays.sum()))
    ]
    table = pd.DataFrame(rows, columns=["reference_date", "report_date", "count"])
    result = eg.forecast(Trend, eg.data.read_vintages(table[table["report_date"] <= series.index[-1]]))
    assert ends(result)[1] == pytest.approx(ends(eg.forecast(Trend, series))[1], rel=0.1)
    np.testing.assert_allclose(result.summary["reporting_delay"]["shares"][:3], delays.cumsum()[:3], atol=0.03)


@pytest.mark.slow
def test_a_given_delay_serves_a_model_with_compartments_too():
    series, shares = steady(level=500, weeks=8), np.linspace(0.7, 0.98, 14)
    series.iloc[-14:] = (series.iloc[-14:] * shares[::-1]).round()
    keywords = {"population": 1e8, "method": "laplace", "horizon": 7}
    assert ends(eg.forecast(eg.models.SIR, series, **keywords))[1] < 0.8 * 3500
    scaled = eg.forecast(eg.models.SIR, series, reporting_delay=shares, **keywords)
    assert ends(scaled)[1] == pytest.approx(3500, rel=0.08)


class Dying(eg.Model):
    """It has its own signal of deaths, and people can be infected again."""

    beta: float = eg.parameter(0.3, above=0, prior="LogNormal(-1, 0.3)")
    i0: float = 1e-4

    def start(self):
        return {"S": 1 - self.i0, "I": self.i0, "R": 0.0}

    def flows(self, t, y, u):
        moves = [
            eg.flow("I", "R", 0.2 * y.I),
            eg.flow("R", "S", y.R / 300),
            eg.flow("I", None, y.I / 500, name="deaths"),
        ]
        return [eg.infection("S", "I", self.beta * y.S * y.I), *moves]


@pytest.mark.parametrize(
    ("model", "observe", "weeks", "scale"),
    [
        (eg.models.SIR, "deaths", 8, "fatality"),
        (Dying, "deaths", 8, "reporting"),
        # Over several waves a share varies on the logit scale, where a factor cannot be added as its logarithm.
        (Dying, "infections", 40, "reporting"),
    ],
)
def test_the_share_reported_so_far_multiplies_the_scale_of_the_counts(model, observe, weeks, scale):
    counts = eg.read_counts(steady(level=50, weeks=weeks), population=1e7)
    late = PendingReports(pd.Series([0.8, 0.5], counts.series.index[-2:]), pd.DataFrame(), False, {})
    keywords = late.scaling(model, Keywords(observe=observe, full=False), counts)
    joint = joint_of(model, counts, keywords.settled(model, counts), Compiler(), horizon=7)
    assert joint.streams[joint.first].about["scale"] == scale
    path = joint.density.paths({scale: 0.6})[scale]
    np.testing.assert_allclose(path[7 * weeks - 3 : 7 * weeks + 1], [0.6, 0.48, 0.3, 0.6])


@pytest.mark.slow
def test_intervals_cover_counts_simulated_from_the_models_equations():
    rng, ranks = np.random.default_rng(3), []
    for seed in range(60):
        level, growth, usual, logs = 0.0, 0.0, np.exp(-0.5), []
        for upset in rng.random(20) < 0.1:
            root = np.exp((level - 1) / 2)
            later = 0.67 * growth - 0.33 * 0.54 * (root - usual) + 0.22 * (1.75 if upset else 1) * rng.normal()
            level, growth, usual = level + (growth + later) / 2, later, usual + (root - usual) / 9
            logs.append(level + 0.05 * rng.normal())
        counts = rng.poisson(np.exp(8 + np.array(logs)))
        result = eg.forecast(Trend, eg.data.read_counts(dated(counts[:16], "7D"), counts="weekly"), seed=seed)
        ranks += [np.searchsorted(ends(result, week), counts[16 + week]) for week in range(4)]
    shares = np.bincount(ranks, minlength=4) / len(ranks)
    assert 0.84 < shares[1:3].sum() < 0.98
    assert 0.35 < shares[:2].sum() < 0.65


@pytest.mark.slow
def test_a_seasonal_forecast_sees_the_peak_that_a_trend_runs_past():
    # A simulated epidemic with waning immunity and a yearly cycle, in daily steps, after its transient.
    susceptible, infected, new = 0.6, 1e-4, []
    for day in range(7 * 52 * 16):
        new.append(0.5 * (1 + 0.25 * np.cos(2 * np.pi * day / 365.25)) * susceptible * (infected + 1e-5))
        susceptible += (1 - susceptible - infected) / 500 - new[-1]
        infected += new[-1] - infected / 3
    counts = np.random.default_rng(4).poisson(2e5 * np.reshape(new, (-1, 7)).sum(axis=1))[52 * 9 :]
    series = dated(counts, "7D", "2015-01-04")
    peak = 52 * 5 + 26 + np.argmax(counts[52 * 5 + 26 : 52 * 6 + 26])
    errors = {}
    for seasonal in (True, False):
        keywords = {"seasonal": seasonal, "method": "laplace"}
        results = [eg.forecast(Trend, series[:origin], **keywords) for origin in (peak - 16, peak - 2)]
        medians = [ends(result, 3)[1] for result in results]
        errors[seasonal] = np.abs(np.log(medians / counts[[peak - 13, peak + 1]])).sum()
    assert errors[True] < min(0.3, errors[False] / 2)


@pytest.mark.slow
def test_a_users_own_trend_is_found_in_its_file(tmp_path):
    file = tmp_path / "mine.py"
    file.write_text(
        "import epigrad as eg\n\n"
        "class Halving(eg.models.Trend):\n"
        "    def week(self, y, u, shock):\n"
        "        return {**super().week(y, u, shock), 'level': y.level - 0.693 + 0.01 * shock.level}\n"
    )
    series = dated((1e7 * 0.5 ** np.arange(10)).round(), "7D")
    result = eg.forecast(find_forecaster(f"{file}:Halving"), series, method="laplace", draws=100)
    assert ends(result, 3)[1] == pytest.approx(series.iloc[-1] / 16, rel=0.03)
    assert result.summary["model"]["name"] == f"{file}:Halving"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: eg.forecast(Trend, steady(), seasonal=True), "at least 2 years"),
        (lambda: eg.forecast(Trend, steady()[:10]), "too short"),
        (lambda: eg.forecast(Trend, steady(), drift=True), "drift.*needs a model with compartments"),
        (lambda: eg.forecast(Trend, steady(), observe="I"), "observe.*needs a model with compartments"),
        (lambda: eg.forecast(Trend, steady(), priors={"cv2": 1}), "cv2"),
        (lambda: eg.forecast(Trend, steady(), reporting_delay=[0.5, 0.3]), "rise from 0 towards 1"),
        (lambda: eg.forecast(eg.models.Network, steady(), seasonal=True), "for the trend model"),
        (lambda: eg.joint(Trend, steady(), population=1e7), "only fit, forecast and backtest"),
        (lambda: eg.simulate(Trend()), "such as epigrad.models.Network"),
        (lambda: find_model("trend"), "only fit, forecast and backtest"),
    ],
)
def test_what_a_trend_cannot_do_is_refused_by_name(call, message):
    with pytest.raises(eg.InputError, match=message):
        call()


def test_only_keywords_of_a_compartment_model_ask_for_one():
    cycle = eg.processes.Cycle()
    plain = [{}, {"population": 1e6}, {"priors": {"persistence": 0.5}}, {"varying": {"transmission": cycle}}]
    mechanistic = [{"priors": {"r0": 2}}, {"drift": False}, {"delay": (5, 2)}, {"varying": {"gamma": cycle}}]
    assert not any(needs_compartments(Keywords(**each)) for each in plain)
    assert all(needs_compartments(Keywords(**each)) for each in mechanistic)


def test_a_prior_for_any_parameter_of_the_default_compartment_forecast_asks_for_it():
    counts = eg.read_counts(steady(weeks=8), population=1e7)
    keywords = forecast_keywords(eg.models.Network, Keywords(holidays=True), counts)
    names = set(joint_of(eg.models.Network, counts, keywords, Compiler(), horizon=7).density.names)
    assert {"first_count", "after_holiday"} < names
    # The walk's steps take their distribution from drift_scale.
    assert [name for name in names if not needs_compartments(Keywords(priors={name: 1.0}))] == ["drift"]

"""The two filters, against published log likelihoods and against an exact forward algorithm."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats

import epigrad as eg

pytestmark = pytest.mark.slow
FREE = {"prior": "LogNormal(0, 1)", "above": 0}


def weekly(counts):
    ends = pd.date_range("2001-01-07", periods=len(counts), freq="7D")
    return eg.read_counts(pd.Series(np.round(np.asarray(counts, float)), ends), counts="weekly")


def estimate(joint, values, particles, steps_a_day, euler=True, seeds=range(4)):
    found = [
        joint.particle_log_likelihood(values, particles, steps_a_day=steps_a_day, euler=euler, seed=seed)
        for seed in seeds
    ]
    return special.logsumexp(found) - np.log(len(seeds))


def of_one_stream(model, stream, population, **more):
    return eg.joint(model, streams={"seen": stream}, population=population, stochastic=True, full=False, **more)


def test_measles_in_consett(shared_data):
    class Measles(eg.Model):
        beta: float = eg.parameter(**FREE)

        def start(self):
            susceptible = round(0.588462 * 38_000)
            return {"S": susceptible / 38_000, "I": 1 / 38_000, "R": 1 - (susceptible + 1) / 38_000}

        def flows(self, t, y, u):
            return [eg.infection("S", "I", self.beta * y.S * y.I), eg.flow("I", "R", 2 / 7 * y.I, name="ill")]

    cases = weekly(pd.read_csv(shared_data / "outbreaks/consett_measles_1948.csv")["cases"][:42])
    stream = eg.Stream(cases, "ill", scale=0.0578516, likelihood=eg.likelihoods.NegativeBinomial(np.sqrt(7 / 10)))
    found = estimate(of_one_stream(Measles, stream, 38_000), {"beta": 3.788053 / 7}, 5000, 1)
    assert found == pytest.approx(-104.27, abs=0.2)


def test_influenza_in_a_school(shared_data):
    class School(eg.Model):
        beta: float = eg.parameter(**FREE)

        def start(self):
            return {"S": 762 / 763, "I": 1 / 763, "bed": 0.0}

        def flows(self, t, y, u):
            leaving = [eg.flow("I", "bed", 1.981018 * y.I), eg.flow("bed", None, 512 / 1540 * y.bed)]
            return [eg.infection("S", "I", self.beta * y.S * y.I), *leaving]

    table = pd.read_csv(shared_data / "outbreaks/bsflu_pomp.csv", index_col="date", parse_dates=True)
    stream = eg.Stream(table["B"], "bed", scale=0.990263, likelihood="poisson")
    joint = of_one_stream(School, stream, 763, start="1978-01-21")
    # A pass has an sd of 0.9 and a long upper tail, so this takes a median of means.
    found = [estimate(joint, {"beta": 3.409493}, 50_000, 12, seeds=range(k, k + 8)) for k in range(0, 48, 8)]
    assert np.median(found) == pytest.approx(-73.55, abs=0.5)


@pytest.mark.parametrize("country", ["Liberia", "Guinea", "SierraLeone"])
def test_ebola(shared_data, country):
    best = pd.read_csv(shared_data / "outbreaks/ebola_2014_mle.csv", index_col="country").loc[country]
    s0, e0, i0, alpha, gamma = (float(best[name]) for name in ("S_0", "E_0", "I_0", "alpha", "gamma"))
    people = float(best["N"])

    class Ebola(eg.Model):
        r0: float = eg.parameter(**FREE)

        def start(self):
            shares = {"S": s0, "E1": e0 / 3, "E2": e0 / 3, "E3": e0 / 3, "I": i0}
            return {name: round(share * people) / people for name, share in shares.items()}

        def flows(self, t, y, u):
            return [
                eg.infection("S", "E1", self.r0 * gamma / 7 * y.S * y.I),
                *(eg.flow(a, b, 3 * alpha / 7 * y[a]) for a, b in [("E1", "E2"), ("E2", "E3")]),
                eg.flow("E3", "I", 3 * alpha / 7 * y.E3, name="onsets"),
                eg.flow("I", None, gamma / 7 * y.I),
            ]

    cases = weekly(pd.read_csv(shared_data / "outbreaks/ebola_2014_weekly.csv").query("country == @country")["cases"])
    noise = eg.likelihoods.NegativeBinomial(np.sqrt(7 * best["k"]))
    joint = of_one_stream(Ebola, eg.Stream(cases, "onsets", scale=best["rho"], likelihood=noise), people)
    assert estimate(joint, {"r0": best["R0"]}, 1000, 14) == pytest.approx(best["loglik"], abs=0.15)


class Household(eg.Model):
    beta: float = eg.parameter(**FREE)

    def start(self):
        return {"S": 0.9, "I": 0.1, "R": 0.0}

    def flows(self, t, y, u):
        return [eg.infection("S", "I", self.beta * y.S * y.I), eg.flow("I", "R", 0.2 * y.I)]


def forward(counts, beta, reporting, people):
    """The exact log likelihood of binomial reports of each day's infections, over every state (S, I)."""
    states = [(s, i) for s in range(people + 1) for i in range(people + 1 - s)]
    place, generator = {state: k for k, state in enumerate(states)}, np.zeros((len(states), len(states)))
    for (s, i), k in place.items():
        for after, rate in [((s - 1, i + 1), beta * s * i / people), ((s, i - 1), 0.2 * i)]:
            if rate:
                generator[k, place[after]] += rate
                generator[k, k] -= rate
    day, left = linalg.expm(generator), np.array([s for s, _ in states])
    chances = np.eye(len(states))[place[round(0.9 * people), round(0.1 * people)]]
    for count in counts:
        chances = chances @ (day * stats.binom.pmf(count, np.maximum(left[:, None] - left, 0), reporting))
    return np.log(chances.sum())


def test_both_filters_against_the_forward_algorithm_and_the_gradient_against_a_difference():
    counts = [1, 0, 2, 1, 3, 2, 1, 2, 0, 1, 1, 0, 0, 1, 0, 0]
    cases, held = pd.Series(counts, pd.date_range("2031-01-01", periods=16)), {"weekday": 0, "dispersion": 1e-6}
    joint = eg.joint(Household, cases, population=30, stochastic=True, full=False, priors=held | {"reporting": 0.7})
    density = jax.jit(jax.value_and_grad(lambda beta: joint.log_density({"beta": beta})))
    for beta in (0.35, 0.6):
        exact = forward(counts, beta, 0.7, 30)
        assert estimate(joint, {"beta": beta}, 10_000, 8, euler=False) == pytest.approx(exact, abs=0.08)
        assert float(density(beta)[0]) - stats.lognorm(1).logpdf(beta) == pytest.approx(exact, abs=0.7)
    assert float(density(0.5)[1]) == pytest.approx(float(density(0.50001)[0] - density(0.49999)[0]) / 2e-5, rel=1e-5)


def test_the_filters_agree_on_classes_with_a_delay_weekly_totals_and_environmental_noise():
    class Two(eg.Model):
        beta: float = eg.parameter(**FREE)

        def start(self):
            return {"S": jnp.array([0.49, 0.5]), "I": jnp.array([0.01, 0.0])}

        def flows(self, t, y, u):
            new = self.beta * jnp.array([1.3, 0.7]) * y.S * y.I.sum()
            return [eg.infection("S", "I", new, noise=0.2), eg.flow("I", None, 0.2 * y.I)]

    new = -np.diff(eg.simulate(Two(0.4), 56, population=5000, runs=1)["S"][0], axis=0)
    late = 0.3 * (0.5 * new + 0.5 * np.vstack([new[:1], new[:-1]]))
    counts = np.random.default_rng(0).poisson(late.reshape(8, 7, 2).sum(axis=1))
    data, delay = dict(zip("ab", map(weekly, counts.T), strict=True)), eg.Delay(shares=[0.5, 0.5])
    joint = of_one_stream(
        Two, eg.Stream(data, scale=0.3, delay=delay, likelihood="poisson"), 5000, priors={"earlier_growth": 0}
    )
    approximate = float(joint.log_density({"beta": 0.4})) - stats.lognorm(1).logpdf(0.4)
    assert estimate(joint, {"beta": 0.4}, 2000, 4, euler=False) == pytest.approx(approximate, abs=0.4)


COUNTS = [1, 0, 2, 1, 3, 2, 1, 2, 0, 1, 1, 0, 0, 1, 0, 0]


def exactly_fitted():
    """A fit among 30 people with no word of chance, held against the forward algorithm's posterior."""
    counts, priors = COUNTS, {"weekday": 0, "dispersion": 1e-6, "reporting": 1, "i0": 0.1}
    cases = pd.Series(counts, pd.date_range("2031-01-01", periods=16))
    fit = eg.fit(eg.models.SIR, cases, population=30, generation_time=5, drift=False, priors=priors)
    grid = np.geomspace(0.4, 6, 30)
    posterior = np.exp([forward(counts, 0.2 * r0, 1, 30) for r0 in grid]) * stats.norm(np.log(1.5), 0.4).pdf(
        np.log(grid)
    )
    below = (posterior.cumsum() - posterior / 2) / posterior.sum()
    found = [np.interp(fit.summary["parameters"]["r0"][end], grid, below) for end in ("q05", "q50", "q95")]
    assert fit.converged and fit.summary["stochastic"] and found == pytest.approx([0.05, 0.5, 0.95], abs=0.05)
    assert (fit.simulate().infections.round(6) == counts).all()
    return fit


def test_particle_mcmc_takes_over_when_the_weights_fail(monkeypatch):
    monkeypatch.setattr("epigrad.posterior.importance.MIN_ESS", 50)
    monkeypatch.setattr("epigrad.posterior.importance.pareto_k", lambda log_weights: 1.0)
    assert exactly_fitted().summary["method"] == "particle-mcmc"


def test_a_stochastic_fit_gives_the_exact_posterior_and_each_verb_runs_its_histories(tmp_path, japanese_page):
    fit, counts = exactly_fitted(), COUNTS
    # Everyone is reported, so each history is the data, and only the future differs.
    run = fit.simulate("2031-02-28")
    assert (run.infections[:, :16].round(6) == counts).all() and run.infections[:, 16:].sum(axis=1).std() > 0.5
    later = fit.simulate("2031-02-28", changes={"scale": {"transmission": {"by": 0, "from": "2031-01-06"}}})
    assert (later.infections.sum(axis=1).round(6) == 7).all()
    eg.save(fit, tmp_path / "fit")
    np.testing.assert_array_equal(eg.load(tmp_path / "fit").simulate("2031-02-28").infections, run.infections)
    assert eg.forecast(fit, horizon=7).summary["weeks"][0]["q95"] == np.quantile(
        run.infections[:, 16:23].sum(1), 0.95
    ).round(6)
    assert "粒子" in japanese_page(fit, "gamma", "weekday", "dispersion", "reporting")

    # A problem's schedule has the events of the same change as a scenario, and a rule that never acts has the fit's.
    policies = {"cut": {"policy": "50% for two weeks"}, "never": {"policy": "trigger on=0.99 off=0.5 level=0.5"}}
    costed = eg.scenarios(fit, policies, problem=eg.problems.Lockdown(weeks=2, ifr=0.01), at="2031-01-04")
    cut = {"cut": {"scale": {"transmission": {"by": 0.25, "from": "2031-01-04"}}}}
    plain, costed = (
        each.tables["draws"].pivot(index="draw", columns="scenario", values="infections").round(6)
        for each in (eg.scenarios(fit, cut, to="2031-01-17", draws=500), costed)
    )
    pd.testing.assert_frame_equal(costed[["cut", "fitted"]], plain)
    assert (costed["never"] == plain["fitted"]).all() and plain["cut"].mean() < 0.6 * plain["fitted"].mean()


def test_a_long_series_that_dies_out_is_not_trusted_although_the_filters_agree(monkeypatch):
    monkeypatch.setattr("epigrad.posterior.importance._MOST_EVENTS", 1)
    monkeypatch.setattr("epigrad.posterior.importance._MOST_GAP", np.inf)
    counts = pd.Series([1, 2, 1, 3, 2, 1, 2, 1, 1, 1, *[0] * 18], pd.date_range("2031-01-01", periods=28))
    fit = eg.fit(eg.models.SIR, counts, population=300, generation_time=3, drift=False, method="laplace", draws=20)
    assert not fit.converged and any("50% of the weeks" in each["message"] for each in fit.warnings)


@pytest.mark.parametrize("days", [1, 7])
def test_a_missing_count_is_predicted_like_its_neighbours(days):
    run = eg.simulate(eg.models.SIR(r0=1.5, gamma=0.2, i0=0.01), 84, population=5000, runs=1)
    counts = pd.Series(
        np.diff(run["infections"][0, ::days]), pd.date_range("2031-01-07", periods=84 // days, freq=f"{days}D")
    )
    hidden, counts.iloc[28 // days] = counts.iloc[28 // days], np.nan
    cases = eg.read_counts(counts, counts="daily" if days == 1 else "weekly", population=5000)
    fit = eg.fit(
        eg.models.SIR, cases, generation_time=5, drift=False, priors={"reporting": 1}, method="laplace", draws=50
    )
    row = fit.tables["counts"].iloc[28 // days]
    assert np.isnan(row["observed"]) and hidden / 3 < row["predicted_q05"] < row["predicted_q95"] < 2.5 * hidden

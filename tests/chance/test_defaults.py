"""When a fit is stochastic, and the parts of a long endemic series."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epigrad as eg
from epigrad.core.chance import variates
from epigrad.generative.chance.need import chance_matters

DAYS = pd.date_range("2031-01-01", periods=60)


def wave(first):
    rng, mean = np.random.default_rng(0), first * np.exp(0.1 * np.arange(60))
    counts = rng.poisson(mean)
    return eg.read_counts(pd.Series(counts, DAYS), counts="daily", simulated=True)


@pytest.mark.parametrize(
    ("cases", "keywords", "expected"),
    [
        (wave(0.5), {"population": 5000}, True),
        (wave(0.5), {"population": 1e7}, False),
        (wave(0.5), {"population": 1e7, "drift": False}, True),
        (wave(6), {"population": 1e7, "drift": False, "priors": {"reporting": 1}}, True),
        (wave(10), {"population": 1e7, "drift": False}, False),
        (wave(100), {"population": 1e8, "drift": False}, False),
        (wave(0.5), {"population": 1e7, "drift": False, "priors": {"reporting": 0.001}}, False),
    ],
)
def test_chance_matters_where_few_are_infectious(cases, keywords, expected):
    assert chance_matters(eg.joint(eg.models.SIR, cases, generation_time=5, **keywords)) is expected


@pytest.mark.parametrize("shape", [0.05, 0.35, 4.0, 1e4])
def test_environmental_noise_is_gamma(shape):
    found = jax.jit(jax.vmap(variates.gamma_factor, (0, None)))(variates.branch(1, np.arange(100_000)), shape)
    places = stats.gamma(shape, scale=1 / shape).ppf(shares := np.array([0.3, 0.5, 0.9, 0.99]))
    assert np.mean(found[:, None] < places, axis=0) == pytest.approx(shares, abs=0.005)


def test_term_time_is_that_of_he_ionides_and_king():
    dates = pd.date_range("1951-01-01", "1951-12-31")
    cases, terms = pd.Series(np.resize([5, 3, 4], 365), dates), eg.processes.TermTime(amplitude=0.4)
    joint = eg.joint(eg.models.SIR, cases, population=1e6, generation_time=5, varying={"transmission": terms})
    path = pd.Series(joint.density.paths(joint.density.held)["transmission"], dates)
    assert path[["1951-01-06", "1951-01-07", "1951-08-01"]].to_list() == pytest.approx(
        [0.6, 1 + 0.4 * 0.2411 / 0.7589, 0.6], abs=1e-4
    )
    assert path.mean() == pytest.approx(1)
    with pytest.raises(eg.InputError, match="New Year"):
        eg.joint(
            eg.models.SIR, cases, population=1e6, generation_time=5, varying={"transmission": type(terms)([(300, 20)])}
        )


@pytest.mark.parametrize("label", ["time", "year"])
@pytest.mark.parametrize("calendar", [False, True])
@pytest.mark.parametrize("digits", [3, 8])
def test_decimal_years_are_dates(tmp_path, label, calendar, digits):
    dates = pd.date_range("1948-01-02", periods=300, freq="7D")
    years = 1950 + (dates - pd.Timestamp("1950-01-01")).days / 365.25
    years = dates.year + (dates.day_of_year - 1) / (365 + dates.is_leap_year) if calendar else years
    pd.DataFrame({label: np.round(years, digits), "cases": np.resize([9, 30, 12], 300)}).to_csv(
        tmp_path / "a.csv", index=False
    )
    counts = eg.read_counts(tmp_path / "a.csv")
    assert counts.series.index.equals(dates) and "decimal years" in " ".join(counts.reading)


def test_a_mistyped_count_among_few_is_refused_by_its_date():
    counts = pd.Series(np.resize([1, 0, 2, 4, 3], 21), DAYS[:21])
    with pytest.raises(eg.InputError, match="300 on 2031-01-05"):
        eg.fit(eg.models.SIR, counts.mask(counts.index == DAYS[4], 300), population=1200, generation_time=4)


class Timed(eg.Model):
    r0: float = eg.parameter(2.0, above=0, prior="LogNormal(0.7, 0.05)")

    def start(self):
        return {"S": 0.999, "I": 0.001, "R": 0.0}

    def flows(self, t, y, u):
        new = self.r0 / 5 * (1 - u.x) ** 2 * jax.numpy.where(t < 40, 1, 0.3) * y.S * y.I
        return [eg.infection("S", "I", new), eg.flow("I", "R", y.I / 5)]


@pytest.mark.slow
def test_a_policy_keeps_the_clock_of_a_model_whose_flows_depend_on_the_time():
    fit = eg.fit(Timed, wave(50).between(None, "2031-01-30"), population=1e6, drift=False, method="prior", draws=10)
    plain = eg.scenarios(fit, to="2031-02-27")
    costed = eg.scenarios(fit, problem=eg.problems.Lockdown(weeks=4, ifr=0.01), at="2031-01-31")
    np.testing.assert_allclose(*(each.tables["draws"]["infections"] for each in (costed, plain)), rtol=1e-5)

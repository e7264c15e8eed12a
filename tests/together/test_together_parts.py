"""The parts of a fit of regions together, each against something independent."""

import datetime
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp

import epigrad as eg
from epigrad._xla.vmap_last_axis import vmap_last_axis
from epigrad.core.rollout import RK4, FixedSteps, advance
from epigrad.data import Survey
from epigrad.generative.regions import coordinates, latent
from epigrad.generative.regions.counts import RegionalCounts
from epigrad.generative.regions.filter import Course
from epigrad.generative.regions.latent import Innovation, Response
from epigrad.generative.regions.posterior import RegionalPosterior
from epigrad.generative.regions.start import first_guess
from epigrad.generative.regions.transition import Incidence
from epigrad.posterior.summary import regional_checks as checks

NOISE = {
    "local_level_days": 300.0,
    "local_level_scale": 0.07,
    "local_drift_scale": 0.1,
    "local_drift_days": 20.0,
    "local_reporting_scale": 0.05,
    "local_reporting_days": 50.0,
}


def somewhere(posterior):
    guess = first_guess(posterior, posterior.density.sample_prior(np.random.default_rng(0), 200))
    return guess + 0.1 * np.random.default_rng(1).normal(size=len(guess))


@pytest.mark.parametrize("looped", [False, True])
def test_the_steps_and_their_gradient_are_of_fourth_order(looped):
    def end(given, steps):
        return advance(
            lambda t, y, a: a * jnp.cos(t) * y**2, 1.0, 2.0, given[1], given[0], FixedSteps(RK4, steps, looped)
        )

    def exact(given):
        return 1 / (1 / given[1] - given[0] * (np.sin(3) - np.sin(1)))

    def with_gradient(function, *more):
        return np.hstack(jax.jit(jax.value_and_grad(lambda given: function(given, *more)))(np.array([0.7, 1.2])))

    coarse, fine = (with_gradient(end, steps) - with_gradient(exact) for steps in (64, 128))
    np.testing.assert_allclose(coarse / fine, 16, rtol=0.15)


@pytest.mark.newest
def test_regions_on_the_last_axis_get_what_each_would_get_alone():
    rng = np.random.default_rng(0)
    contacts, people, levels = rng.random((3, 3)), rng.random((3, 5)), rng.random(5)

    def found(strength, across):
        def one(t, people, level):
            met = (strength * contacts) @ people + jnp.sum(np.zeros(3) * people)
            moved = jnp.where(t > 1, jax.nn.relu(met - 1), 0) * level ** jnp.cos(t) / (1 + strength)
            return jnp.hstack([moved, jnp.outer(people, met).max(axis=0), people[1] - level]), 2 * strength

        return across(one)(2.0, people, levels)

    def with_slope(across):
        return jax.jit(lambda strength: jax.jvp(lambda at: found(at, across), (strength,), (1.0,)))(1.5)

    ours, alone = (
        with_slope(lambda one: vmap_last_axis(one, people, levels)),
        with_slope(lambda one: jax.vmap(one, (None, -1, -1), -1)),
    )
    jax.tree.map(lambda *pair: np.testing.assert_allclose(*pair, rtol=1e-12, strict=True), ours, alone)


@pytest.mark.newest
def test_a_week_with_travel_agrees_with_scipy(declared):
    model = eg.models.NetworkWaning(r0=1.8, cv2=1.2, waning=0.01, reshuffle=0.03, classes=3)
    density = declared(model).joint.density
    assert (density.kinds.carriers, [name for name, _ in density.kinds.empty]) == (("I",), ["V", "V_never"])
    regions, factors = density.transition({"coupling": 0.2}), np.array([1.0, 1.3, 0.8, 1.1])
    now = regions.start(jnp.array([0.02, 0.001, 0.05, 0.01]), jnp.zeros(4), {})
    after, passed = jax.jit(lambda now: regions.solve(now, np.log(factors), 0.0, {}))(now)

    activity, sizes = map(np.asarray, eg.models.gamma_classes(1.2, 3))

    def rates(_, flat):
        s, i, r, _ = flat.reshape(4, 4, 3)
        active = i @ activity
        met = 0.8 * active + 0.2 * np.average(active, weights=density.populations)
        new = 1.8 / 6 / 2.2 * np.outer(factors * met, activity) * s
        mixed = [0.03 * (np.outer(each.sum(axis=1), sizes) - each) for each in (s, r)]
        return np.ravel([-new + 0.01 * r + mixed[0], new - i / 6, i / 6 - 0.01 * r + mixed[1], new])

    start = np.ravel([*(now.states[name].T for name in "SIR"), np.zeros((4, 3))])
    s, i, _, new = solve_ivp(rates, (0, 7), start, rtol=1e-10, atol=1e-13).y[:, -1].reshape(4, 4, 3)
    np.testing.assert_allclose(passed.new, new.sum(axis=1), rtol=2e-3)
    np.testing.assert_allclose(after.states["I"].sum(axis=0), i.sum(axis=1), rtol=2e-3)
    np.testing.assert_allclose(after.states["S"].sum(axis=0), s.sum(axis=1), rtol=2e-4)


@pytest.mark.parametrize(
    ("model", "carriers"), [(eg.models.Network(), {"I", "M"}), (eg.models.SEIR(), {"E", "I"})], ids=["network", "seir"]
)
def test_a_correction_scales_all_that_carries_infection_and_loses_nobody(declared, model, carriers):
    density = declared(model).joint.density
    regions = density.transition({"coupling": 0.1})
    now = regions.start(jnp.full(4, 0.01), jnp.zeros(4), {})
    after = regions.rescaled(now, jnp.log(jnp.array([2.0, 0.5, 1, 3])), 0.0, {})[0]
    assert set(density.kinds.carriers) == carriers
    np.testing.assert_allclose(regions.infected(after), [0.02, 0.005, 0.01, 0.03])
    np.testing.assert_allclose(sum(after.states[name] for name in "SEIR" if name in after.states), 1)


@pytest.mark.parametrize("delay", [0, 5])
def test_late_caution_answers_to_the_reports_of_that_many_days_before(declared, delay):
    density = declared(delay=eg.Delay(shares=np.eye(8)[delay]) if delay else 0).joint.density
    rates = 1e-5 * np.arange(1.0, 6)

    def recalled(lag):
        """In weeks of steadily rising reports, with no memory and no bend."""
        values = {"caution": 1.0, "caution_days": 1e-9, "caution_bend": 1e9, "caution_lag": lag}
        regions = density.transition(values)
        now = regions.start(jnp.full(4, 0.01), jnp.zeros(4), {})
        for rate in rates[:-1]:
            now = regions.having_seen(now, Incidence(0, regions.infected(now)), jnp.full(4, 7 * rate))
        return float(regions.caution(now._replace(latest=jnp.full(4, rates[-1])))[0] * density.usual_peak)

    assert [recalled(lag) for lag in (0, 7, 10, 14)] == pytest.approx(
        1e-5 * (5 - (np.array([0, 7, 10, 14]) + delay) / 7), rel=1e-5
    )


def test_the_responses_are_those_of_a_steady_sir_with_imports():
    def week(infected, transmission):
        def rates(_, y):
            new = np.exp(transmission) * (0.7 * y[0] + 0.3) / 6
            return [new - y[0] / 6, new]

        return np.log(solve_ivp(rates, (0, 7), [np.exp(infected), 0], rtol=1e-11, atol=1e-13).y[::-1, -1])

    slopes = np.transpose([(week(*step) - week(*-step)) / 2e-4 for step in 1e-4 * np.eye(2)])
    np.testing.assert_allclose(latent.responses(np.array(7 / 6), np.array(0.7)), slopes, rtol=1e-3)


def test_the_filter_gives_the_normal_density_of_a_linear_model():
    weeks, rng, chance, noise = 9, np.random.default_rng(0), 0.02, 0.004
    counted, end, known = Response(0.9, 1.6), Response(0.8, 1.1), np.arange(weeks) != 4
    counts = rng.normal(size=weeks)

    gaussian, total, infected = latent.initial(NOISE, 1), 0.0, 0.0
    for count, is_known in zip(counts, known, strict=True):
        now = gaussian.mean._replace(infected=infected + gaussian.mean.infected)
        error, infected = count - counted.to(now) - now.reporting, end.to(now)
        gaussian, variance = latent.updated(gaussian, NOISE, Innovation(error, is_known, counted, end, chance, noise))
        total += is_known * stats.norm.logpdf(error, 0, np.sqrt(variance)).item()

    lag = np.subtract.outer(np.arange(weeks), np.arange(weeks))
    transmission = 0.07**2 * np.exp(-7 * abs(lag) / 300) + 0.1**2 * np.exp(-7 * abs(lag) / 20) + chance * np.eye(weeks)
    effect = 1.6 * np.eye(weeks) + np.where(lag > 0, 0.9 * 1.1 * 0.8 ** (lag - 1.0), 0)
    first = 0.9 * 0.8 ** np.arange(weeks)
    covariance = effect @ transmission @ effect.T + np.outer(first, first) * latent.FIRST_SD**2
    covariance += 0.05**2 * np.exp(-7 * abs(lag) / 50) + noise * np.eye(weeks)
    assert total == pytest.approx(stats.multivariate_normal(cov=covariance[known][:, known]).logpdf(counts[known]))


@pytest.mark.xdist_group("together")
@pytest.mark.newest
def test_no_count_helps_to_predict_itself_and_the_net_path_changes_nothing(declared):
    posterior = RegionalPosterior(declared().joint.density)
    values, _, rest = posterior.constrain(somewhere(posterior))
    net, paths = jax.jit(type(posterior).run)(posterior, values, rest)
    run = jax.jit(lambda density, values: density.run(values)[0])
    np.testing.assert_allclose(run(posterior.density, values | paths).log_density, net.log_density, atol=1e-8)

    counts = posterior.density.counts.copy()
    counts[5, 0] *= 2
    changed = run(replace(posterior.density, counts=counts), values | paths)
    np.testing.assert_allclose(changed.log_expected[:6], net.log_expected[:6], rtol=1e-12)
    # Travel carries the change to every region.
    assert (changed.log_expected[6] > net.log_expected[6] + 1e-3).all()


@pytest.mark.slow
def test_the_exact_coordinates_have_the_jacobian_that_they_claim(declared):
    posterior = RegionalPosterior(declared(exact=True).joint.density)
    values, _, rest = posterior.constrain(somewhere(posterior))

    def paths_of(rest):
        course, paths = posterior.run(values, rest)
        return jnp.concatenate([each.ravel() for each in paths.values()]), (course, paths)

    jacobian, (course, paths) = jax.jit(jax.jacrev(paths_of, has_aux=True))(rest)
    plain = float(posterior.density.run(values | paths)[0].log_density.sum())
    assert course.log_density.sum() == pytest.approx(plain + np.linalg.slogdet(jacobian)[1], abs=1e-6)


def test_the_parameters_coordinates_have_the_jacobian_that_they_claim(declared, daily):
    walk, own = {"reporting": eg.processes.RandomWalk(21)}, {"North": {"deaths": daily["North"].rename("new_deaths")}}
    posterior = RegionalPosterior(declared(eg.models.NetworkWaning(classes=3), own, varying=walk).joint.density)
    free = somewhere(posterior)[: sum(each.size for each in posterior.parameters)]

    def flat(free):
        values, claimed, _ = posterior.constrain(free)
        return jnp.concatenate([values[each.name].ravel() for each in posterior.parameters]), (values, claimed)

    jacobian, (values, claimed) = jax.jit(jax.jacfwd(flat, has_aux=True))(free)
    assert claimed == pytest.approx(np.linalg.slogdet(jacobian)[1])
    back = [np.ravel(coordinates.unconstrain(each, values)) for each in posterior.parameters]
    np.testing.assert_allclose(np.concatenate(back), free, atol=1e-9)


def test_surveys_see_the_ever_infected_of_their_regions_two_weeks_before(declared, regions):
    day = datetime.date(2022, 2, 23)
    later = {name: counts.between("2022-01-10") for name, counts in regions.items()}
    surveys = declared(regions=later, surveys=[Survey(name, day, day, 0.1, 500) for name in (None, "South")])
    ever = np.outer(np.arange(1, 10), [0.01, 0.02, 0.03, 0.04])
    course = Course(*[None] * 9, infections=2 * ever, ever_infected=ever, signals={})
    people = np.array([counts.population for counts in regions.values()])
    before = np.array([counts.series[:7].sum() for counts in regions.values()]) / people / 0.5
    # 9 February is the 31st day of the window.
    each = 1 - (1 - ever[0] * 31 / 7) * (1 - before)
    found = surveys.joint.density.surveys.expected(course, np.full((9, 4), 0.5), 0.0)
    np.testing.assert_allclose(found, [np.average(each, weights=people), each[1]])
    np.testing.assert_allclose(surveys.joint.density.surveys.sd**2, 52 * 452 / 504**2 / 500 + (0.05 * 0.1) ** 2)


@given(st.lists(st.integers(0, 69), max_size=5), st.integers(0, 6))
def test_weeks_are_whole_totals_or_missing(daily, regions, gaps, cut):
    north = daily["North"].where(~np.isin(np.arange(70), gaps))
    given = regions | {"North": replace(regions["North"], series=north, whole=north)}
    weeks = RegionalCounts.of({name: counts.between(daily.index[cut]) for name, counts in given.items()})
    expected = north[cut:].resample("7D").sum(min_count=7)[: (70 - cut) // 7]
    np.testing.assert_array_equal(weeks.counts[:, 0], expected)
    assert not weeks.scored[np.isnan(weeks.counts)].any() and not weeks.scored[0].any()


def test_a_week_is_scored_by_the_count_of_the_week_before_and_never_by_its_own():
    counts = np.array([[50, 9, 50, np.nan, 3, 10, 0.0]]).T
    assert RegionalCounts({"North": None}, None, counts).scored.ravel().tolist() == [
        False,
        True,
        False,
        False,
        True,
        False,
        True,
    ]


def test_regions_that_differ_more_than_simulated_ones_are_found(regions):
    weeks, rng = RegionalCounts.of(regions), np.random.default_rng(0)
    alike = weeks.counts.sum(axis=1, keepdims=True) * weeks.populations / weeks.populations.sum()
    found = [checks.spread(weeks, rng.poisson(mean, (200, *mean.shape)))[1] for mean in (weeks.counts, alike)]
    warned = [[entry["checks"] for entry in checks.misfit_warnings(each, np.zeros(0))] for each in found]
    assert warned == [[], [["weekly_spread", "total_spread"]]]


def test_weekly_counts_give_the_same_weeks_as_their_days(regions):
    def weekly(counts):
        totals = counts.series.resample("W").sum()
        return replace(counts, series=totals, whole=totals, starts=totals.index - pd.Timedelta(days=6))

    from_weeks = RegionalCounts.of({name: weekly(counts) for name, counts in regions.items()})
    np.testing.assert_array_equal(from_weeks.counts, RegionalCounts.of(regions).counts)


def test_regions_that_err_together_or_in_streaks_are_found():
    rng = np.random.default_rng(0)
    apart = rng.normal(size=(60, 20)) * rng.lognormal(0, 0.4, (60, 1))
    neighbours = apart + 0.6 * np.outer(rng.normal(size=60), np.linspace(-1, 1, 20))
    streaks = apart + 0.4 * np.roll(apart, 1, axis=0)
    found = [checks.misfit_warnings(checks.of_errors(each, rng), np.zeros(0)) for each in (apart, neighbours, streaks)]
    assert [[entry["checks"] for entry in each] for each in found] == [[], [["comovement"]], [["autocorrelation"]]]

from dataclasses import replace

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import epigrad as eg
from benchmarks import ipopt
from epigrad.app.studies.upgrade import upgrade
from epigrad.control import CVaR
from epigrad.control.cautions import of_fit
from epigrad.control.instance import Instance
from epigrad.control.setup import Setup
from epigrad.core.draws import Draws
from epigrad.problems import GrowthVaccination, Lockdown, Rollout, Selective
from epigrad.report import render
from epigrad.report.figures.language import Say
from epigrad.report.opening import inherited_doubt
from epigrad.results import Result


def simulated_draws(count, spare):
    """A stand-in for a posterior, whose larger cv2 goes with a smaller start, as along a fit's ridge."""
    rng = np.random.default_rng(1)
    cv2, r0 = rng.lognormal(0, 0.4, count + spare), rng.normal(1.8, 0.05, count + spare)
    models = jax.vmap(lambda r0, cv2: eg.models.Network(r0=r0, cv2=cv2, i0=1e-3 / (1 + 2 * cv2)))(r0, cv2)
    every = Draws(*jax.device_get((models, jax.vmap(eg.models.Network.start)(models))), np.ones(count + spare))
    chosen = every[:count]
    return Draws(chosen.models, chosen.states, chosen.transmission, every[count:], "2030-01-07", simulated=True)


DRAWS = simulated_draws(30, 600)


@pytest.fixture(scope="module")
def capped():
    return eg.optimize(Lockdown(DRAWS, weeks=16, vsl=0, cap=0.02), chance=0.8, starts=2)


@pytest.mark.slow
@pytest.mark.xdist_group("capped")
def test_the_cap_holds_on_about_the_asked_share_of_unseen_draws(capped):
    unseen = [DRAWS.spare[draw].models for draw in range(300, 600)]
    peaks = np.array([np.max(eg.simulate(model, 112, capped.controls)["I"]) for model in unseen])
    judged = capped.summary["uncertainty"]["unseen"]
    assert capped.converged
    assert judged["plan"]["limits_hold"] == pytest.approx(np.mean(peaks <= 0.02 * 1.0003), abs=0.004)
    # Calibration only guards the lower side. Above, 30 draws place the quantile to within two standard errors.
    assert 0.75 <= judged["plan"]["limits_hold"] <= 0.8 + 2 * np.sqrt(0.8 * 0.2 / 30)
    assert judged["median"]["limits_hold"] < 0.6


@pytest.mark.slow
@pytest.mark.xdist_group("capped")
def test_a_plan_whose_cap_fails_on_unseen_draws_says_so(capped):
    at_median = eg.optimize(Lockdown(DRAWS, weeks=16, vsl=0, cap=0.02), risk="median", chance=0.8, starts=1)
    warned = ["chance_missed" in [entry["code"] for entry in each.warnings] for each in (capped, at_median)]
    assert warned == [False, True]


@pytest.mark.parametrize(
    ("doubts", "inherited"),
    [
        ((), []),
        (("not_identified", "missing"), []),
        (("misfit",), ["doubtful_fit"]),
        (("misfit", "not_converged"), ["not_converged"]),
    ],
)
def test_a_plan_inherits_the_warnings_of_its_fit(doubts, inherited):
    assert [entry["code"] for entry in of_fit(replace(DRAWS, doubts=doubts))] == inherited


@pytest.mark.parametrize(
    ("doubts", "told"),
    [
        (("missing", "misfit"), "does not describe the data"),
        (("implausible_reporting", "not_identified"), "does not describe the data"),
        (("prior_only",), "rests partly on its priors"),
        (("approximate",), "has warnings"),
    ],
)
def test_a_plans_first_screen_tells_the_worst_of_its_fits_warnings(doubts, told):
    (entry,) = of_fit(replace(DRAWS, doubts=doubts))
    as_first_released = Result({"kind": "other", "warnings": [{key: entry[key] for key in ("code", "message")}]})
    for result in (Result({"warnings": [entry | {"message": ""}]}), upgrade(as_first_released)[0]):
        assert told in inherited_doubt(result, Say("en"))


def test_a_growth_problem_restates_a_fits_rates_by_the_year():
    yearly = GrowthVaccination().adopt(DRAWS).models
    assert yearly.gamma == pytest.approx(365 * DRAWS.models.gamma) and yearly.r0 == pytest.approx(DRAWS.models.r0)


@pytest.mark.slow
@pytest.mark.xdist_group("capped")
def test_a_plan_carries_the_date_and_the_label_of_its_draws(capped, japanese_page):
    assert str(capped.tables["controls"]["date"][1].date()) == "2030-01-14"
    japanese_page(capped)
    page = render(capped)
    assert "Simulated" in page and "never saw" in page and "the fit did not measure them" in page


@pytest.mark.slow
def test_the_mean_agrees_with_ipopt_and_cvar_guards_the_tail():
    problem, models = Lockdown(DRAWS, weeks=16), DRAWS.models
    mean, tail = (eg.optimize(problem, risk=risk, starts=2) for risk in ("mean", CVaR(0.9)))
    assert mean.converged and tail.converged
    solve = ipopt.lockdown(16, models.r0, models.cv2, models.i0).prepare()
    assert mean.objective == pytest.approx(solve(np.full((16, 1), 0.2))[0], rel=1e-4)
    rival = eg.optimize(problem, risk="cvar", starts=2, compare={"mean": mean.controls}).summary["policies"]["mean"]
    assert mean.objective < tail.objective < rival["objective"]
    found = mean.summary["uncertainty"]
    assert mean.summary["policies"]["best at the median"]["objective"] > mean.objective
    unseen = mean.tables["unseen"].mean()
    assert found["regret_of_median"] == pytest.approx(unseen["objective_median"] - unseen["objective_plan"])
    assert found["value_of_perfect_information"] > 2 * found["value_of_perfect_information_se"]


@pytest.mark.slow
def test_a_chance_constraint_on_tokyos_seventh_wave(cli, shared_data, tmp_path):
    cases = eg.read_counts(shared_data / "mhlw" / "newly_confirmed_cases_daily.csv", region="Tokyo").wave(7)
    fit = eg.fit(eg.models.Network, cases, seed=0, full=False)
    eg.save(fit, tmp_path / "tokyo", page=False)
    median = fit.draws().median()[0]
    cap = float(eg.simulate(median.models, 182, start=median.states)["I"].max()) / 2
    settings = [word for setting in ("weeks=26", "vsl=0", "ifr=0.001", f"cap={cap}") for word in ("--set", setting)]
    settings += ["--at", "2022-06-20"]
    run = cli("optimize", "lockdown", "--posterior", tmp_path / "tokyo", *settings, "--starts", 2, "--json")
    judged = run.json["uncertainty"]["unseen"]
    assert run.code == 0
    assert 0.85 <= judged["plan"]["limits_hold"] <= 0.95
    assert judged["median"]["limits_hold"] < 0.6


@given(st.lists(st.floats(0, 2), min_size=10, max_size=10), st.sampled_from([0, 0.5, 0.75, 0.9]))
def test_cvar_is_the_minimum_of_rockafellar_and_uryasevs_function(losses, level):
    losses = np.array(losses)
    least = min(eta + np.maximum(losses - eta, 0).mean() / (1 - level) for eta in losses)
    assert CVaR(level).of(losses) == pytest.approx(least, abs=1e-12)
    assert smoothly(CVaR(level), losses) == pytest.approx(least, abs=4e-3)


smoothly = jax.jit(CVaR.smoothly, static_argnums=0)


def with_fatality(draws, count):
    fatality = np.random.default_rng(2).lognormal(np.log(3e-4), 0.5, count + len(draws.spare))
    spare = replace(draws.spare, fatality=fatality[count:])
    return replace(draws, fatality=fatality[:count], spare=spare, last_fitted="2030-01-06")


@pytest.mark.slow
def test_each_draw_dies_at_its_own_fitted_fatality_and_compared_policies_are_judged():
    draws, steady = with_fatality(simulated_draws(30, 5), 30), {"steady": {"x": 0.1}}
    plan = eg.optimize(Lockdown(draws, weeks=16, discount=0), starts=1, compare=steady)

    def deaths(some, x):
        removed = [eg.simulate(some[k].models, 112, {"x": x})["R"][-1] for k in range(len(some))]
        return some.fatality * np.array(removed)

    assert plan.summary["policies"]["no policy"]["deaths"] == pytest.approx(deaths(draws, 0.0).mean(), rel=1e-6)
    expected = 112 * 0.1**2 + 365 * 34 * deaths(draws.spare, 0.1)
    np.testing.assert_allclose(plan.tables["unseen"]["objective_steady"], expected, rtol=1e-3)
    lives = plan.summary["parts"]["lives"]
    assert plan.summary["derivatives"]["ifr"] == pytest.approx(lives / draws.fatality.mean(), rel=0.15)
    assert "hindsight" not in {entry["code"] for entry in plan.warnings}


def test_a_given_fatality_comes_before_the_fits_which_comes_before_the_models():
    draws = with_fatality(simulated_draws(4, 2), 4)
    sird = jax.tree.map(lambda leaf: np.full(4, leaf), eg.models.SIRD())
    with_own = replace(draws, models=sird, states=jax.vmap(eg.models.SIRD.start)(sird), spare=None)

    def used(problem):
        scenario = Instance.of(problem, problem.adopt(problem.model))[2].problem
        return getattr(scenario.model, "ifr", scenario.ifr)

    assert used(Lockdown(draws)) == used(Rollout(draws)) == used(Lockdown(with_own)) == draws.fatality[2]
    assert used(Lockdown(draws, ifr=0.01)) == used(Lockdown(with_own).replace(ifr=0.01)) == 0.01


@pytest.mark.slow
def test_a_plan_names_its_hindsight():
    plan = eg.optimize(Lockdown(replace(DRAWS, last_fitted="2030-03-01"), weeks=16), risk="median", starts=1)
    assert "2030-03-01" in {entry["code"]: entry["message"] for entry in plan.warnings}["hindsight"]
    assert "hindsight" in plan.plot().get_suptitle()


def test_a_prior_is_drawn_within_its_range_and_apart_for_the_spare_draws():
    for source in (DRAWS, eg.models.Network()):
        setup = Setup.of(Lockdown(source, weeks=16, vsl="Normal(10, 10)"))
        seen, spare = setup.instance().measured["vsl"], setup.facing(setup.draws.spare).measured["vsl"]
        assert stats.kstest(np.append(seen, spare), stats.truncnorm(-1, np.inf, 10, 10).cdf).pvalue > 0.01
        assert not set(seen) & set(spare)
    with pytest.raises(eg.InputError, match="bounds differ from draw to draw"):
        Setup.of(Lockdown(max_restriction="Beta(5, 5)")).instance()


@pytest.mark.slow
def test_outcomes_have_intervals_and_only_what_matters_is_worth_learning():
    problem = Lockdown(DRAWS, weeks=16, vsl="LogNormal(log(34), 1)", cost_linear="Uniform(0, 1e-9)")
    plan = eg.optimize(problem, learn=["vsl", "cost_linear"], starts=2)
    found = plan.summary["uncertainty"]
    useful, useless = found["value_of_learning"].values()
    assert 3 * useful["se"] < useful["value"] < 1.5 * found["value_of_perfect_information"]
    assert abs(useless["value"]) < 3 * useless["se"]
    unseen = plan.tables["unseen"]["objective_plan"][-plan.summary["outcomes_from"]["draws"] :]
    ends = [*np.quantile(unseen, [0.05, 0.5, 0.95]), unseen.mean()]
    assert list(plan.summary["outcomes"]["optimal"]["objective"].values()) == pytest.approx(ends, rel=1e-3)


@pytest.mark.slow
def test_selective_puts_a_network_state_into_bands_that_act_as_a_lockdown_when_alike():
    model = eg.models.Network(r0=2.0, cv2=1.5, i0=1e-4)
    run = eg.simulate(model, 80, {"x": eg.Steps([0, 0.2], [0, 50])})
    batch = jax.tree.map(lambda leaf: np.array([leaf]), (model, {name: run[name][50] for name in run.states}))
    draw = Selective().adopt(Draws(*batch, np.ones(1)))[0]
    assert draw.models.shares @ draw.models.bands == pytest.approx([0.5, 0.4, 0.1])
    carried = eg.simulate(draw.models, 30, {"z": np.full(3, 0.2)}, start=draw.states)
    assert np.sum(carried["I"], axis=1) == pytest.approx(np.asarray(run["I"][50:]), rel=1e-5)

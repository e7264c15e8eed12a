"""Fits of simulated waves, whose truth is known."""

import json
from dataclasses import replace

import arviz
import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import epigrad as eg
from benchmarks import calibration
from benchmarks.simulated import DEMO, DEMO_POPULATION, GAMMA, demo_wave, infections, noisy, wave
from epigrad.data.shipped import shipped_file


def test_the_demo_wave_is_the_one_that_its_script_makes():
    shipped = pd.read_csv(shipped_file("demo_simulated_wave.csv"))
    assert json.loads(shipped_file("demo_simulated_wave.json").read_text())["truth"] == DEMO
    assert shipped["simulated_cases"].to_numpy() == pytest.approx(demo_wave().to_numpy(), rel=0.01)


@pytest.mark.newest
def test_the_truth_is_recovered_with_no_false_alarm(fitted, recovers, codes, japanese_page):
    recovers(fitted)
    assert codes(fitted) == {"not_identified"}
    japanese_page(fitted)


@pytest.mark.slow
def test_the_demo_tells_of_a_fit_a_scenario_and_a_rule_on_simulated_data(cli, opening_words, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "epigrad-demo").mkdir()
    assert cli("demo").code == 0
    page = (tmp_path / "epigrad-demo-2" / "report.html").read_text(encoding="utf-8")
    assert "Simulated data" in page
    assert "true value" in page
    assert page.index("passes its checks") < page.index("fewer infections") < page.index("The rule: when")
    assert len(opening_words(page)) <= 120 and "notice stop" not in page


def test_a_seed_fixes_the_numbers_whatever_the_cores(fitted, simulated):
    assert eg.fit(eg.models.Network, simulated, cores=1, full=False).posterior.equals(fitted.posterior)
    assert not eg.fit(eg.models.Network, simulated, seed=1, full=False).posterior.equals(fitted.posterior)


@pytest.mark.newest
def test_arviz_reads_it_and_finds_the_same_diagnostics(fitted):
    assert float(arviz.ess(fitted.to_arviz(), var_names=["r0"])["r0"]) == pytest.approx(
        fitted.summary["parameters"]["r0"]["ess_bulk"]
    )
    assert float(abs(fitted.posterior["weekday"].sum("day")).max()) < 1e-12
    assert float(fitted.posterior["weekday"].sel(day="Mon").mean()) == pytest.approx(-0.35, abs=0.1)


def test_the_fall_in_r_t_is_split_by_its_closed_form(fitted):
    turn, cv2 = fitted.summary["turn"], fitted.summary["parameters"]["cv2"]["q50"]
    assert turn["heterogeneity"]["q50"] == pytest.approx(2 * cv2 * turn["depletion"]["q50"], rel=0.1)


@pytest.mark.newest
def test_draws_start_from_their_fitted_state_after_saving(fitted, tmp_path):
    draws = eg.load(eg.save(fitted, tmp_path / "fit", page=False)).draws(3, at="2030-03-01")
    assert (len(draws), len(draws.spare), draws.date, draws.simulated) == (
        3,
        fitted.posterior["r0"].size - 3,
        "2030-03-01",
        True,
    )
    model, state = draws[0].models, draws[0].states
    assert 1 - state["S"] == pytest.approx(model.i0 + infections(model.r0, model.cv2, model.i0, 53).sum(), rel=1e-6)
    with pytest.raises(eg.InputError, match="outside the fitted window"):
        fitted.draws(at="2031-01-01")


def test_laplace_is_labelled_and_near_the_posterior(fitted, simulated, codes):
    quick = eg.fit(eg.models.Network, simulated, method="laplace", full=False)
    assert "approximate" in codes(quick)
    full, rough = (fit.summary["parameters"]["r0"] for fit in (fitted, quick))
    assert rough["r_hat"] is None
    assert rough["q50"] == pytest.approx(full["q50"], abs=(full["q95"] - full["q05"]) / 4)


@pytest.mark.parametrize("kind", ["gaps", pytest.param("weekly", marks=pytest.mark.slow)])
def test_gaps_and_weekly_totals_agree_with_daily_counts(fitted, kind):
    daily = demo_wave().astype(float)
    series = (
        daily.resample("W").sum() if kind == "weekly" else daily.mask(np.random.default_rng(0).permutation(112) < 11)
    )
    fit = eg.fit(eg.models.Network, series, population=DEMO_POPULATION, full=False, generation_time=6)
    assert fit.converged
    assert fit.summary["data"]["last"] == "2030-04-28"
    for name in ("r0", "damping", "dispersion"):
        assert (
            fit.summary["parameters"][name]["q05"]
            < fitted.summary["parameters"][name]["q50"]
            < fit.summary["parameters"][name]["q95"]
        )


@pytest.mark.slow
def test_a_fall_in_contacts_misfits_without_drift_and_is_recovered_with_it(codes):
    def contacts(t):
        return 1 - 0.4 * expit((t - 42) / 3)

    truth = DEMO | {"cv2": 0.0, "dispersion": 0.1}
    cases, infected = wave(truth, 1e8, np.random.default_rng(0), transmission=contacts)
    assert "misfit" in codes(eg.fit(eg.models.Network, cases, population=1e8, full=False, generation_time=6))
    fit = eg.fit(eg.models.Network, cases, population=1e8, drift=True, full=False, generation_time=6)
    assert fit.converged
    last = fit.tables["daily"].iloc[90]
    assert last["r_t_q05"] < DEMO["r0"] * contacts(90) * (1 - infected[:90].sum()) < last["r_t_q95"]
    steps = fit.posterior["drift"].to_numpy().reshape(-1, 8)
    on_day_90 = np.exp(steps[:, :6].sum(axis=1) + (90.5 / 14 - 6) * steps[:, 6])
    assert np.sort(fit.draws(at=last["date"]).transmission) == pytest.approx(np.sort(on_day_90), rel=1e-9)
    # The table rests on 500 of the draws, so its median has a rank within four standard errors of the middle.
    assert np.mean(on_day_90 < last["transmission_q50"]) == pytest.approx(0.5, abs=4 * 0.5 / np.sqrt(500))


@pytest.mark.parametrize(("model", "waves"), [("default", 16), pytest.param("drift", 10, marks=pytest.mark.slow)])
def test_ranks_of_the_truth_are_uniform(model, waves):
    assert calibration.judge(calibration.ranks(range(waves), model), level=0.01)["passed"].all()


@pytest.mark.slow
def test_a_measure_a_delay_and_deaths_are_recovered(recovers):
    rng, dates = np.random.default_rng(0), demo_wave().index
    new = DEMO_POPULATION * infections(1.55, 1.0, 1e-6, 212, lambda t: np.exp(-0.25 * (t >= 135)))

    def reported(share, mean, sd):
        delays = np.round(rng.gamma((mean / sd) ** 2, sd**2 / mean, 10**6)).astype(int)
        return noisy(share * np.convolve(new, np.bincount(delays) / 10**6)[100:212], 0.1, rng)

    ban = pd.Series(np.arange(112) >= 35, dates, float)
    options = {
        "delay": (7, 3),
        "deaths": reported(0.004, 18, 8).rename("simulated_deaths"),
        "covariates": {"ban": ban},
        "priors": {"reporting": 0.35},
    }
    fit = eg.fit(
        eg.models.Network, reported(0.35, 7, 3), population=DEMO_POPULATION, full=False, generation_time=6, **options
    )
    assert fit.converged
    recovers(fit, {"effect_ban": -0.25, "fatality": 0.004, "dispersion": 0.1})
    draws = fit.draws()
    pairs = [fit.posterior[name].values.ravel() for name in ("cv2", "fatality")]
    np.testing.assert_array_equal(draws.fatality[draws.models.cv2.argsort()], pairs[1][pairs[0].argsort()])
    assert np.median(fit.simulate().infections.sum(axis=1)) == pytest.approx(new[100:].sum(), rel=0.05)


@pytest.mark.slow
def test_delta_is_recovered_from_a_campaign_and_flagged_without_one(recovers):
    dates = pd.date_range("2029-12-01", "2030-05-01")
    model, found = eg.models.NetworkVaccine(classes=6), {}
    for per_day in (0.02, 1e-5):
        # Thirty days of doses, which protect from day 20 to day 50.
        doses = pd.Series(((dates >= "2030-01-13") & (dates < "2030-02-12")) * per_day * DEMO_POPULATION, dates)
        psi = eg.Steps([0, *-np.diff(np.log1p(-per_day * np.arange(31))), 0], [0, *range(20, 51)])
        run = eg.simulate(model.replace(r0=1.55, cv2=1.0, delta=0.3, i0=4e-5), 112, {"psi": psi})
        cases = noisy(0.35 * DEMO_POPULATION * np.diff(run["infections"]), 0.1, np.random.default_rng(0))
        found[per_day] = eg.fit(
            model, cases, population=DEMO_POPULATION, doses=doses, warmup=150, draws=300, full=False, generation_time=6
        )
    recovers(found[0.02], {"delta": 0.3})
    assert [fit.summary["parameters"]["delta"]["identified"] for fit in found.values()] == [True, False]


@pytest.mark.slow
def test_pooling_recovers_the_centre_and_steadies_a_small_region(recovers, japanese_page):
    rng, regions = np.random.default_rng(0), []
    for place, (r0, people) in enumerate([(1.5, 1e7), (1.55, 1e7), (1.6, 1e7), (1.55, 3e3)]):
        cases = wave(DEMO | {"r0": r0, "first_count": 4e-5 * people}, people, rng)[0]
        regions.append(replace(eg.read_counts(cases, population=people, simulated=True), region=f"region {place}"))
    pooled = eg.fit(eg.models.Network, regions, full=False, generation_time=6)
    japanese_page(pooled)
    assert pooled.converged
    recovers(pooled, {"r0_centre": 1.55})
    alone = eg.fit(eg.models.Network, regions[-1], full=False, generation_time=6).posterior["damping"]
    assert np.log(pooled.posterior["damping"].sel(region="region 3")).std() < np.log(alone).std()


@pytest.mark.slow
def test_steps_too_coarse_for_a_fast_epidemic_are_refined(recovers):
    mean = 0.35 * 1e8 * infections(7.0, 1.0, 1e-8, 28)
    cases = noisy(mean, 0.02, np.random.default_rng(0))
    fit = eg.fit(
        eg.models.Network,
        cases,
        population=1e8,
        priors={"first_count": f"LogNormal({np.log(0.35 * 7 * GAMMA)}, 1)"},
        full=False,
        generation_time=6,
    )
    assert "Tsit5" in fit.summary["settings"]["steps"]
    recovers(fit, {"r0": 7.0})


@pytest.mark.slow
def test_drift_does_not_settle_in_a_false_mode_of_wild_behaviour():
    truth, cases = calibration.simulate(np.random.default_rng([1, 52]), drift=True)
    options = {"priors": calibration.PRIORS, "drift": True, "seed": 52, "warmup": 120, "draws": 200}
    found = eg.fit(
        eg.models.Network, cases, population=calibration.POPULATION, full=False, generation_time=6, **options
    ).summary["parameters"]
    assert found["drift_scale"]["q50"] < 5 * truth["drift_scale"]
    assert found["dispersion"]["q50"] < 3 * truth["dispersion"]

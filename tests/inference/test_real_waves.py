"""Fits of the ministry's file, with constant behaviour against Stan's posterior of the same model (8,000 draws)."""

import pandas as pd
import pytest

import epigrad as eg

STAN = {
    ("Tokyo", 7): {
        "r0": (1.510, 1.532, 1.554),
        "cv2": (0.478, 1.05, 1.71),
        "reporting": (0.326, 0.478, 0.652),
        "cv2_over_reporting": (1.46, 2.19, 2.64),
        "damping": (5.90, 6.47, 6.90),
        "dispersion": (0.218, 0.245, 0.275),
    },
    ("Japan", 2): {
        "r0": (1.467, 1.486, 1.505),
        "cv2": (29, 110, 275),
        "reporting": (0.041, 0.153, 0.378),
        "cv2_over_reporting": (684, 720, 756),
        "damping": (1381, 1448, 1518),
        "dispersion": (0.220, 0.247, 0.281),
    },
}


@pytest.fixture
def fit_wave(cli, shared_data):
    file = shared_data / "mhlw" / "newly_confirmed_cases_daily.csv"
    return lambda region, wave, *flags: cli(
        "fit", file, "--region", region, "--wave", wave, "--json", "--no-full", *flags
    )


def warned(run):
    return {entry["code"] for entry in run.json["warnings"]}


@pytest.mark.parametrize(("region", "wave"), STAN)
def test_agrees_with_stan(fit_wave, region, wave):
    run = fit_wave(region, wave)
    assert run.code == 0
    assert "not_identified" in warned(run)
    for name, (low, median, high) in STAN[region, wave].items():
        found = run.json["parameters"][name]
        assert found["q50"] == pytest.approx(median, abs=(high - low) / 10), name
        assert (found["q05"], found["q95"]) == pytest.approx((low, high), abs=(high - low) / 5), name
    identified = {name for name, row in run.json["parameters"].items() if row["identified"]}
    assert {"r0", "damping"} <= identified
    assert not {"cv2", "reporting", "herd_immunity_threshold"} & identified


def test_a_wave_that_depletion_cannot_turn_is_flagged(fit_wave):
    assert {"misfit", "implausible_reporting"} <= warned(fit_wave("Japan", 5))


def test_every_chain_samples_both_of_two_modes(shared_data):
    """This wave can be turned by heterogeneity, or by infecting so many that under 1% are reported."""
    cases = eg.read_counts(shared_data / "mhlw" / "newly_confirmed_cases_daily.csv", region="Japan").wave(4)
    fit = eg.fit(eg.models.Network, cases, full=False)
    assert (fit.converged, fit.summary["checks"]["modes"]) == (True, 2)
    in_the_second = (fit.posterior["reporting"] < 0.02).mean("draw")
    assert 0.03 < in_the_second.min() <= in_the_second.max() < 0.4


@pytest.mark.parametrize("method", ["auto", "laplace"])
def test_the_search_finds_a_main_mode_far_out_in_the_priors_tails(shared_data, method):
    """Few draws of the prior lead to it. Chains cross to it from the other mode, but a normal approximation cannot."""
    cases = eg.read_counts(shared_data / "mhlw" / "newly_confirmed_cases_daily.csv", region="Kagoshima").wave(5)
    fit = eg.fit(eg.models.Network, cases, method=method, full=False)
    assert fit.summary["checks"]["modes"] == 2
    assert (fit.posterior["reporting"] < 0.01).mean() > 0.9


def test_too_few_draws_exit_with_3_and_are_still_saved(fit_wave, tmp_path):
    run = fit_wave("Tokyo", 7, "--draws", 20, "--out", tmp_path / "short")
    assert run.code == 3
    assert "not_converged" in warned(run)
    assert (tmp_path / "short" / "posterior.nc").exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (("--region", "Tokio", "--wave", 7), "Tokyo"),
        (("--region", "Tokyo", "--from", "2022-10-09", "--to", "2022-06-20"), "reversed"),
        (("--region", "Tokyo", "--from", "2022-06-20", "--to", "2022-06-25"), "too short"),
        (("--region", "Iwate", "--wave", 1), "every count is zero"),
        (("--region", "Tokyo", "--wave", 7, "--population", 1000), "more than its 1,000 people"),
        (("--region", "Tokyo", "--wave", 7, "--set", "r0=-1"), "r0 must be at least 0"),
        (("--region", "Tokyo", "--wave", 7, "--prior", "cv=LogNormal(0, 1)"), "cv2"),
    ],
)
def test_bad_input_names_its_cause(cli, shared_data, flags, cause):
    run = cli("fit", shared_data / "mhlw" / "newly_confirmed_cases_daily.csv", *flags)
    assert run.code == 2
    assert cause in " ".join(run.stderr.split())


@pytest.mark.slow
def test_drift_converges_and_lets_cv2_be_as_wide_as_the_data_leave_it(fit_wave):
    run = fit_wave("Tokyo", 5, "--drift")
    assert run.code == 0
    found = run.json["parameters"]
    assert found["dispersion"]["q95"] < 0.2
    assert found["cv2"]["q95"] / found["cv2"]["q05"] > 10
    assert "implausible_reporting" not in warned(run)


@pytest.mark.parametrize(("region", "wave"), [("Tokyo", 7), ("Japan", 5)])
@pytest.mark.slow
def test_the_default_is_sound_where_constant_behaviour_is_not(cli, shared_data, region, wave):
    run = cli(
        "fit", shared_data / "mhlw" / "newly_confirmed_cases_daily.csv", "--region", region, "--wave", wave, "--json"
    )
    assert (run.code, warned(run)) == (0, {"not_identified"})
    assert (run.json["settings"]["drift_days"], run.json["settings"]["holidays"]) == (7, True)


def test_a_wave_of_mostly_zeros_gives_a_wide_posterior(fit_wave):
    run = fit_wave("Tottori", 1)
    cv2 = run.json["parameters"]["cv2"]
    assert cv2["q95"] / cv2["q05"] > 100
    assert not cv2["identified"]


@pytest.mark.slow
def test_the_blood_donor_survey_pins_reporting_and_narrows_cv2(fit_wave):
    summary = fit_wave("Japan", 7, "--survey", "japan").json
    before, after = summary["without_surveys"]["cv2"], summary["parameters"]["cv2"]
    assert summary["parameters"]["reporting"]["q05"] < 0.63 < summary["parameters"]["reporting"]["q95"]
    assert after["q95"] / after["q05"] < 0.7 * before["q95"] / before["q05"]
    # Setting the survey against the window's infections alone would give about 0.8.
    assert after["q05"] > 1


@pytest.mark.slow
@pytest.mark.parametrize("last", [None, "2022-07-24"])
def test_the_default_model_describes_tokyos_cases_and_deaths(cli, shared_data, monkeypatch, last):
    monkeypatch.setenv("EPIGRAD_MHLW", str(shared_data / "mhlw"))
    window = ("--wave", 7, *(("--to", last) if last else ()))
    run = cli("fit", "mhlw", "--region", "Tokyo", *window, "--deaths", "mhlw", "--json")
    assert (run.code, warned(run)) == (0, {"not_identified"})


@pytest.mark.slow
def test_an_end_between_two_modes_is_steady_or_else_not_converged(shared_data):
    """About 4% of the posterior lies in a mode at low `cv2`, so its 5% quantile could be anything from 0.2 to 15."""
    cases = eg.read_counts(shared_data / "mhlw" / "newly_confirmed_cases_daily.csv", region="Nagasaki").wave(3)
    fits = [eg.fit(eg.models.Network, cases, full=False, seed=seed) for seed in range(6)]
    ends = [fit.summary["parameters"]["cv2"]["q05"] for fit in fits if fit.converged]
    assert max(ends, default=0) < 2 * min(ends, default=1)


@pytest.mark.slow
def test_a_fitted_delay_is_sampled_across_its_spike_and_its_plateau(shared_data):
    counts = eg.read_counts(shared_data / "mhlw" / "newly_confirmed_cases_daily.csv", region="Tokyo").wave(3)
    days = counts.series.index
    emergency = pd.Series((days >= "2021-01-08") & (days <= "2021-03-21"), days, float)
    fit = eg.fit(eg.models.Network, counts, covariates={"emergency": emergency})
    assert fit.converged
    assert fit.summary["method"] == "hmc"
    delay = fit.posterior["delay_mean"].to_numpy()
    # Every chain spends a good part of its time in each.
    assert ((delay < 4).mean(axis=1) > 0.3).all()
    assert ((delay > 8).mean(axis=1) > 0.1).all()

"""Streams that are levels. The samples are simulated."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import epigrad as eg

DATES = pd.date_range("2031-01-01", periods=140)
NEW = 1e6 * np.diff(eg.simulate(eg.models.SIR(r0=1.6, gamma=0.25, i0=2e-5), 140)["infections"])


def samples(seed, limit, sd=0.3):
    """Weekly, of 100 units for each of the day's infections."""
    found = 100 * NEW * np.exp(sd * np.random.default_rng(seed).normal(size=140) - sd**2 / 2)
    return pd.Series(np.where(found < limit, 0, found), DATES)[::7]


def test_a_sample_is_one_days_level_and_a_non_detect_is_censored():
    water = samples(0, 10_000)
    stream = eg.Stream(water, kind="level", limit=10_000, scale=100, likelihood=eg.likelihoods.LogNormal(0.3))
    model = eg.models.SIR(gamma=0.25, i0=2e-5)
    joint = eg.joint(
        model, streams={"water": stream}, population=1e6, full=False, priors={"i0": 2e-5, "r0": "Uniform(1, 2)"}
    )
    law = stats.lognorm(0.3, scale=100 * NEW[:134:7] * np.exp(-0.045))
    assert (water == 0).sum() > 3
    expected = np.where(water > 0, law.logpdf(water), law.logcdf(10_000)).sum()
    assert float(joint.log_density({"r0": 1.6})) == pytest.approx(expected, abs=1e-3)


def test_a_non_detect_in_words_is_refused():
    water = samples(0, 10_000).astype(object).replace(0, "<10000").rename("copies").rename_axis("date").reset_index()
    with pytest.raises(eg.InputError, match="write 0, and give the limit"):
        eg.joint(eg.models.SIR, streams={"water": eg.Stream(water, kind="level")}, population=1e6, generation_time=4)


@pytest.mark.slow
def test_the_scale_and_the_noise_are_recovered_and_the_study_repeats_it(tmp_path, japanese_page):
    cases = pd.Series(np.random.default_rng(1).poisson(0.3 * NEW), DATES)
    streams = {"water": eg.Stream(samples(0, 10_000), kind="level", limit=10_000)}
    fit = eg.fit(eg.models.SIR, cases, streams=streams, population=1e6, generation_time=4, full=False, method="laplace")
    for name, truth in {"water_scale": 100, "water_dispersion": 0.3}.items():
        assert fit.summary["parameters"][name]["q05"] < truth < fit.summary["parameters"][name]["q95"]
    assert [each["code"] for each in fit.warnings if each["code"] != "not_identified"] == ["approximate"]
    again = eg.run(eg.save(fit, tmp_path / "fit") / "study.toml")
    assert again.summary["parameters"]["water_scale"]["q50"] == pytest.approx(
        fit.summary["parameters"]["water_scale"]["q50"]
    )
    japanese_page(fit, "water", "gamma")


@pytest.mark.slow
def test_new_zealands_wastewater_and_admissions_converge_in_one_fit(shared_data):
    wave, ages = ("2022-06-06", "2022-09-25"), {"Variable Label": "Age band", "Variable": "*"}
    admitted = eg.read_counts(shared_data / "wastewater/nz_hosp.csv", column="Hospitalisations", where=ages)
    water = eg.data.read_stock(shared_data / "wastewater/nz_ww_national.csv", column="copies_per_day_per_person")
    streams = {
        "admitted": eg.Stream(admitted.between(*wave), delay=(7, 3)),
        "water": eg.Stream(water.between(*wave), "I", kind="level"),
    }
    fit = eg.fit(eg.models.SIR, streams=streams, population=5.1e6, generation_time=4)
    assert fit.converged and 0.05 < fit.summary["parameters"]["water_dispersion"]["q50"] < 0.5

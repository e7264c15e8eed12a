"""Results of simulated data that earlier releases saved. Never save them again: every version must open them.

Their chains are far too short to converge, and they have no predictive draws, which keeps them small.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import epigrad as eg
from epigrad.app.studies.inputs import Options, read_series_of
from epigrad.app.studies.study_file import read_study

SAVED = Path(__file__).parent / "simulated_fit_format_1"


def test_it_loads_as_a_fit_that_gives_draws():
    fit = eg.load(SAVED)
    assert (fit.summary["format_version"], fit.converged) == (1, False)
    assert fit.to_pandas().at["r0", "q50"] == pytest.approx(1.706, abs=5e-4)
    assert np.median(fit.draws().models.r0) == pytest.approx(fit.summary["parameters"]["r0"]["q50"])
    assert fit.tables["counts"]["date"].iloc[0].isoformat() == "2030-01-07T00:00:00"


def test_its_study_file_is_still_understood():
    study = read_study(SAVED / "study.toml")
    options = Options().of(study, read_series_of(study.data)[0])
    assert (options["drift"], options["covariates"]["closure"].sum(), len(options["deaths"])) == (True, 21, 112)


@pytest.mark.parametrize("saved_again", [False, True])
def test_its_study_file_keeps_the_defaults_of_its_time(saved_again, tmp_path):
    folder = eg.save(eg.load(SAVED), tmp_path) if saved_again else SAVED
    study = read_study(folder / "study.toml")
    assert (study.fit.full, study.fit.drift, study.fit.delay) == (False, True, [4, 2])
    assert study.model.set == {"gamma": 1 / 6}


def test_its_page_shows_every_part(cli, tmp_path):
    folder = shutil.copytree(SAVED, tmp_path / "fit")
    assert cli("report", folder).code == 0
    page = (folder / "report.html").read_text(encoding="utf-8")
    parts = ["Simulated data", "behaviour and measures", "unit of closure", "follow infection by 18 days", "20% ± 2.2%"]
    parts += ["trail infections by 4 days", "What the priors expected", "Sensitivity of each quantity"]
    assert [part for part in parts if part not in page] == []


def within(saved, loaded):
    if isinstance(saved, dict):
        return all(key in loaded and within(value, loaded[key]) for key, value in saved.items())
    return all(map(within, saved, loaded)) and len(saved) == len(loaded) if isinstance(saved, list) else saved == loaded


@pytest.mark.parametrize("folder", sorted(SAVED.parent.glob("*_format_[12]")), ids=lambda folder: folder.name)
def test_every_saved_result_opens_whole_and_can_be_saved_again(folder, tmp_path):
    saved, result = json.loads((folder / "summary.json").read_text(encoding="utf-8")), eg.load(folder)
    files = saved.pop("files")
    assert within(saved, result.summary)
    assert (list(result.tables), list(result.groups)) == (list(files["tables"]), files["groups"])
    again = eg.load(eg.save(result, tmp_path, lang="ja"))
    assert again.summary == result.summary | {"format_version": 2} and (tmp_path / "report.html").exists()
    assert getattr(again, "specification", None) == getattr(result, "specification", None)


def test_a_fit_of_every_part_runs_as_the_release_that_saved_it_ran_it():
    """It has a spline, a cycle, a change, a variant, doses, a known path, deaths, and a stock with a fitted delay."""
    changes = {"calm": {"scale": {"transmission": {"by": 0.8, "from": "2030-02-01"}}}}
    found = eg.scenarios(eg.load(SAVED.with_name("simulated_parts_format_1")), changes).tables["draws"]
    pd.testing.assert_frame_equal(found, pd.read_csv(SAVED.with_name("simulated_parts_scenarios.csv")), rtol=1e-6)


def test_a_fit_of_several_regions_says_that_its_model_was_not_saved():
    with pytest.raises(eg.InputError, match="saved without its model"):
        eg.scenarios(eg.load(SAVED.with_name("simulated_pooled_format_1")))


@pytest.mark.slow
def test_a_fit_in_format_2_runs_past_its_window_as_when_it_was_saved():
    """It has the default parts, a latent stage, deaths, and a measure that ends after the data."""
    fit = eg.load(SAVED.with_name("simulated_fit_format_2"))
    found = eg.scenarios(fit, {"later": {"shift": {"closure": 7}}}, to="2030-03-31").tables["draws"]
    pd.testing.assert_frame_equal(
        found, pd.read_csv(SAVED.with_name("simulated_fit_format_2_scenarios.csv")), rtol=1e-6
    )

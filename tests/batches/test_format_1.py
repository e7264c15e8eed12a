"""A fit of simulated counts, deaths and a survey, saved in format 1. Never save it again: every version must open it.

Its chains are far too short to converge, and like a batch's fits it has no predictive draws, which keeps it small.
"""

import shutil
from pathlib import Path

import numpy as np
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


def test_its_page_shows_every_part(cli, tmp_path):
    folder = shutil.copytree(SAVED, tmp_path / "fit")
    assert cli("report", folder).code == 0
    page = (folder / "report.html").read_text(encoding="utf-8")
    parts = ["Simulated data", "behaviour and measures", "unit of closure", "follow infection by 18 days", "20% ± 2.2%"]
    parts += ["trail infections by 4 days", "What the priors expected", "Sensitivity of each quantity"]
    assert [part for part in parts if part not in page] == []

"""What a fit of regions together takes, from Python and from a study, and how it refuses the rest."""

import datetime
from dataclasses import replace

import jax
import numpy as np
import pandas as pd
import pytest

import epigrad as eg
from epigrad.app.studies.inputs import Options
from epigrad.app.studies.study_file import read_study
from epigrad.data import Survey, japan

FEBRUARY = datetime.date(2022, 2, 20)


@pytest.mark.parametrize(
    ("change", "keywords", "message"),
    [
        (lambda every: every[0], {}, "list of regions"),
        (lambda every: every[:2], {}, "at least 3"),
        (lambda every: [each.between(last="2022-02-01") for each in every], {}, "4 whole weeks"),
        (lambda every: [*every[1:], replace(every[0], population=None)], {}, "population of North"),
        (lambda every: [replace(each, series=each.series // 3000 + 1) for each in every], {}, "too small"),
        (lambda every: [*every, replace(every[0], region="Total")], {}, "Total is the total of the regions"),
        (list, {"together": "roughly"}, "True, False or"),
        (list, {"deaths": pd.Series([1.0])}, "belong to one region each"),
        (list, {"likelihood": "poisson"}, "do not take likelihood="),
        (list, {"population": 5e6}, "their own population"),
        (list, {"method": "prior"}, "one region"),
        (list, {"priors": {"cupling": 0}}, "coupling"),
        (list, {"priors": {"coupling": 1}}, "coupling"),
        (list, {"surveys": [Survey("Japan", FEBRUARY, FEBRUARY, 0.1, 900)]}, "neither one of these regions"),
        (list, {"surveys": [Survey(None, *[datetime.date(2023, 1, 1)] * 2, 0.1, 900)]}, "too far from the window"),
        (list, {"regional": {"North": {"doses_population": 5}}}, "North has its own doses_population"),
        (list, {"regional": {"North": {"covariates": {"rain": pd.Series([1.0])}}}}, "not for South"),
    ],
)
def test_bad_input_is_refused(regions, change, keywords, message):
    with pytest.raises(eg.InputError, match=message):
        eg.fit(eg.models.SIR, change(list(regions.values())), **{"together": True} | keywords)


def test_the_flag_needs_a_pool(cli):
    run = cli("fit", "mhlw", "--together")
    assert (run.code, "--pool all" in run.stderr) == (2, True)


def test_each_region_gets_its_own_covariate(declared, daily):
    own = {name: {"covariates": {"rain": pd.Series(float(k), daily.index)}} for k, name in enumerate(daily)}
    density = declared(regional=own).joint.density
    np.testing.assert_allclose(density.covariates["effect_rain"], np.tile([-1.5, -0.5, 0.5, 1.5], (70, 1)))


def test_a_measure_ends_on_its_date_after_the_window(declared, daily):
    days = pd.date_range(daily.index[0], periods=len(daily) + 35)
    density = declared(
        covariates={"ban": pd.Series(1.0 * (days > daily.index[-8]), days).mask(days > days[-15], 0)}
    ).joint.density
    assert density.covariates["effect_ban"][7 * 8 : 7 * 16 : 7, 0].tolist() == [0, 1, 1, 1, 1, 0, 0, 0]
    values = jax.tree.map(lambda draws: draws[0], density.sample_prior(np.random.default_rng(0), 1))
    assert density.weeks(density.held | values).named.shape == (10, 4)


def test_a_vaccine_makes_its_states_count(declared):
    density = declared(eg.models.NetworkWaning(classes=3), varying={"psi": eg.processes.Known(0.001)}).joint.density
    assert density.kinds.empty == ()
    assert "delta" in [each.name for each in density.parameters]


def surveys_of(table, names, regions):
    window = pd.Series(1.0, pd.date_range("2022-01-03", "2023-05-07"))
    like = replace(regions["North"], series=window, starts=window.index)
    study = read_study({"data": {"file": "mhlw"}, "fit": {"pool": "all", "together": True, "surveys": table}})
    found = Options().of(study, [replace(like, region=name) for name in names])["surveys"]
    return [(survey.region, survey.share) for survey in found]


def test_a_study_of_all_prefectures_takes_only_the_national_surveys(regions):
    prefectures = [region.name for region in japan.regions()[1:]]
    assert surveys_of("japan", prefectures, regions) == [("Japan", 0.286), ("Japan", 0.423)]
    with pytest.raises(eg.InputError, match="not of Aomori"):
        surveys_of("japan", prefectures[1:5], regions)


def test_a_file_gives_the_surveys_of_the_regions_that_it_has(tmp_path, regions):
    file, names = tmp_path / "surveys.csv", ["Tokyo", "Chiba", "Osaka"]
    rows = [
        f"{name},2022-11-06,2022-11-13,0.{k + 1},500" for k, name in enumerate(["東京都", "大阪府", "沖縄県", "全国"])
    ]
    file.write_text("\n".join(["region,first,last,share,sample_size", *rows]), encoding="utf-8")
    assert surveys_of({"file": str(file)}, names, regions) == [("Tokyo", 0.1), ("Osaka", 0.2)]
    file.write_text("first,last,share,sample_size\n2022-11-06,2022-11-13,0.3,500")
    assert surveys_of({"file": str(file)}, names, regions) == [(None, 0.3)]

import tomllib
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import epigrad as eg
from epigrad.app.studies.inputs import Options, in_window, read_series_of
from epigrad.app.studies.jobs import Subset, plan_jobs
from epigrad.app.studies.schema import Study
from epigrad.app.studies.single import recorded
from epigrad.app.studies.study_file import read_study
from epigrad.messages import verbatim
from epigrad.report.figures.language import Say
from epigrad.results import Result, warning

CALIBRATION = sorted((Path(__file__).parents[2] / "calibration").glob("*.toml"))
DATA = '[data]\nfile = "{counts}"\nregion = "Tokyo"\n'


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "needs a [data] table"),
        ("[data", "not valid TOML"),
        ('[data]\nregion = "Tokyo"', "[data] lacks file"),
        ('[data]\nfile = "absent.csv"', "absent.csv"),
        (DATA + 'regoin = "Osaka"', "Did you mean 'region'"),
        (DATA + 'from = "01/02/2031"', "data.from"),
        (DATA + "[fit]\ndirft = true", "Did you mean 'drift'"),
        (DATA + "[fit]\nseed = 1", "seed belongs under [sampler]"),
        (DATA + '[fit]\ndrift = "no"', "fit.drift is 'no'"),
        (DATA + "[fit]\ndelay = [7, nan]", "fit.delay.2"),
        (
            DATA + "[fit]\nsurveys = [{from = 2031-02-01, to = 2031-02-02, share = 28.6, size = 9}]",
            "fit.surveys.1.share",
        ),
        (DATA + "[fit.measures]\nshut = [{from = 2031-02-01, to = 2031-01-02}]", "reversed"),
        (DATA + '[fit]\nsurveys = "japan"', "No built-in survey"),
        (DATA + "[forecast]\nhorizon = 7", "no use for [forecast]"),
        (DATA + '[model]\nset.cv2 = 0\npriors.cv2 = "LogNormal(0, 1)"', "both held"),
        (DATA + '[policy]\nproblem = "lockdwon"', "Did you mean 'lockdown'"),
        (DATA + '[policy]\nproblem = "lockdown"\nset.weks = 3', "Did you mean 'weeks'"),
        (DATA + '[policy]\nproblem = "lockdown"\nrisk = "mode"', "mode"),
        (DATA + '[variants."../up"]', "A name has"),
        (DATA + "[variants.a]\nfit.drfit = true", "[variants.a.fit]"),
        (DATA + "[variants.a]\nmodel.set.r0 = -1", "In the variant a"),
        (DATA + "[batch]\nwaves = [9]", "no wave 9"),
        (DATA + '[batch]\nregions = ["Tokio"]', "Tokyo"),
    ],
)
def test_a_bad_study_is_refused_by_its_cause_before_anything_is_written(study, cli, tmp_path, text, cause):
    (tmp_path / "bad.toml").write_text(text.replace("{counts}", (study.parent / "counts.csv").as_posix()))
    run = cli("run", tmp_path / "bad.toml", "--out", tmp_path / "out")
    assert run.code == 2
    assert cause in run.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--region", "Kyoto"], "Kyoto"),
        (["--wave", 3], "wave"),
        (["--variant", "plian"], "'plain'"),
        (["--workers", 0], "--workers"),
    ],
)
def test_a_part_that_the_study_lacks_is_refused(study, cli, tmp_path, flags, cause):
    run = cli("run", study, "--out", tmp_path / "out", *flags)
    assert run.code == 2
    assert cause in run.stderr


def test_a_batch_does_not_begin_among_other_files(study, cli, tmp_path):
    (tmp_path / "thesis.txt").write_text("mine")
    assert cli("run", study, "--out", tmp_path, "--force").code == 2
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.txt"]


def test_a_batch_replaces_another_kind_of_result_only_by_force(study, cli, tmp_path):
    out = eg.save(
        Result({"kind": "census", "warnings": []}, {"towns": pd.DataFrame({"people": [1]})}), tmp_path / "out"
    )
    skipped = ("run", study, "--out", out, "--region", "Tottori")
    assert "--force" in cli(*skipped).stderr
    assert cli(*skipped, "--force").code == 0
    assert not (out / "towns.csv").exists()
    saved = eg.load(out)
    assert [job["status"] for job in saved.summary["jobs"]] == ["skipped"] * 2
    assert [(entry["code"], entry["jobs"]) for entry in saved.warnings] == [("jobs_skipped", 2)]
    assert "足りません" in Say("ja").saved(saved.summary["jobs"][0], "reason")


KEYS = st.sampled_from(
    [*Study.model_fields, "file", "from", "to", "measures", "surveys", "windows", "regions", "set", "x"]
)
VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.dates() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(KEYS, inner, max_size=3),
    max_leaves=6,
)


@given(st.dictionaries(KEYS, VALUES, max_size=2))
def test_any_table_is_refused_plainly_or_reads_back_as_itself(table):
    try:
        study = read_study({"data": {"file": "mhlw"}} | table)
    except eg.InputError as error:
        assert "\n" not in str(error)
    else:
        assert recorded(read_study(recorded(study))) == recorded(study)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_paths_start_from_the_study_file_however_windows_saved_it(tmp_path, encoding):
    text = '[data]\r\nfile = "../counts.csv"\r\nregion = "東京"\r\n[model]\r\nname = "mine.py:Mine"\r\n'
    (tmp_path / "a.toml").write_bytes(text.encode(encoding))
    study = read_study(tmp_path / "a.toml")
    assert (study.data.file, study.model.name) == (str(tmp_path.parent / "counts.csv"), f"{tmp_path / 'mine.py'}:Mine")


def test_every_part_of_a_fit_is_reached(study, tmp_path):
    days = pd.date_range("2031-01-01", periods=120)
    pd.DataFrame({"date": days, "mobility": -0.5 + days.day / 100, "doses": 10, "deaths": days.day % 3}).to_csv(
        tmp_path / "more.csv", index=False
    )
    counts, more = str(study.parent / "counts.csv"), str(tmp_path / "more.csv")
    fit = {
        "deaths": {"file": more, "column": "deaths"},
        "doses": {"file": more, "column": "doses"},
        "covariates": {"mobility": {"file": more, "column": "mobility"}},
        "measures": {"shut": [{"from": "2031-01-10", "to": "2031-01-19"}]},
        "surveys": [{"from": "2031-02-01", "to": "2031-02-07", "share": 0.1, "size": 500}],
    }
    checked = read_study({"data": {"file": counts, "region": "Osaka"}, "fit": fit})
    options = Options().of(checked, read_series_of(checked.data)[0])
    assert (options["deaths"].region, options["deaths"].series.iloc[1]) == ("Osaka", 2)
    assert options["doses"].sum() == 1200
    assert options["covariates"]["mobility"].iloc[0] == pytest.approx(-0.49)
    assert list(options["covariates"]["shut"].loc[lambda on: on == 1].index) == list(days[9:19])
    assert options["surveys"][0].size == 500


@pytest.mark.parametrize(
    "command",
    [
        ["simulate", "sir", "--set", "r0=1.7", "--days", 30],
        ["analyze", "sir", "--set", "r0=1.7"],
        pytest.param(["optimize", "lockdown", "--set", "weeks=10", "--starts", 2], marks=pytest.mark.slow),
    ],
    ids=lambda command: command[0],
)
def test_a_saved_study_file_repeats_its_result(cli, tmp_path, command):
    first = cli(*command, "--json", "--out", tmp_path / "first").json
    again = cli("run", tmp_path / "first/study.toml", "--json").json
    assert again | {"seconds": None} == first | {"seconds": None}


@pytest.mark.parametrize("path", CALIBRATION, ids=lambda path: path.stem)
def test_the_calibration_studies_find_all_their_inputs(path, shared_data, monkeypatch):
    monkeypatch.setenv("EPIGRAD_MHLW", str(shared_data / "mhlw"))
    assert tomllib.loads(path.read_text(encoding="utf-8"))["data"]["file"] == "mhlw"
    study = read_study(path)
    if study.is_batch:
        assert all(job.work for job in plan_jobs(study, study.data, Subset(waves=(study.batch.waves or [])[-1:]))[0])
    else:
        cases = [in_window(counts, study.data) for counts in read_series_of(study.data, study.fit.pool)]
        assert "priors" in Options().of(study, cases if study.fit.pool else cases[0])


def test_a_plan_that_failed_after_a_good_fit_is_told_and_exits_with_3(study, cli, tmp_path, monkeypatch):
    fit = Result({"kind": "good", "warnings": []})
    plan = Result({"kind": "plan", "warnings": [warning("not_converged", verbatim("Over the cap."))]})
    monkeypatch.setattr("epigrad.fit", lambda *_, **__: fit)
    monkeypatch.setattr("epigrad.report.findings", lambda *_: [])
    monkeypatch.setattr("epigrad.app.studies.policies.design_policy", lambda *_, **__: (plan, fit))
    text = DATA.replace("{counts}", (study.parent / "counts.csv").as_posix()) + '[policy]\nproblem = "lockdown"'
    (tmp_path / "both.toml").write_text(text)
    run = cli("run", tmp_path / "both.toml")
    assert run.code == 3
    assert "Over the cap." in run.stdout
    assert cli("run", tmp_path / "both.toml", "--json").json["plan"]["warnings"] == plan.warnings
    assert not eg.run(tmp_path / "both.toml").converged


def test_a_fit_is_kept_when_its_policy_is_refused(study, cli, tmp_path, monkeypatch):
    def refuse(*_, **__):
        raise eg.InputError("The cap is too low.")

    monkeypatch.setattr("epigrad.fit", lambda *_, **__: Result({"kind": "good", "warnings": []}))
    monkeypatch.setattr("epigrad.app.studies.policies.design_policy", refuse)
    text = DATA.replace("{counts}", (study.parent / "counts.csv").as_posix()) + '[policy]\nproblem = "lockdown"'
    (tmp_path / "both.toml").write_text(text)
    assert cli("run", tmp_path / "both.toml", "--out", tmp_path / "out").code == 3
    assert "The cap is too low." in eg.load(tmp_path / "out").warnings[0]["message"]


def test_regions_are_pooled_without_their_total_and_keep_their_own_populations(tmp_path, monkeypatch):
    days = pd.date_range("2031-01-01", periods=30, name="date")
    pd.DataFrame({"ALL": 5, "Tokyo": 3, "Osaka": 2}, days).to_csv(tmp_path / "simulated.csv")
    monkeypatch.setattr("epigrad.fit", lambda _, cases, **__: Result({"regions": [counts.region for counts in cases]}))
    study = {"data": {"file": str(tmp_path / "simulated.csv"), "counts": "daily"}, "fit": {"pool": "all"}}
    assert eg.run(study).summary["regions"] == ["Tokyo", "Osaka"]
    study["data"]["population"] = 1e6
    with pytest.raises(eg.InputError, match="differ in population"):
        eg.run(study)

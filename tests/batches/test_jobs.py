import pickle
import shutil
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import epigrad as eg
from epigrad._xla.reads import files_read_by
from epigrad.app.studies.batch import run_batch
from epigrad.app.studies.jobs import Subset, plan_jobs, variant_of
from epigrad.app.studies.study_file import read_study
from epigrad.app.studies.windows import at_troughs, waves_of
from epigrad.app.studies.worker import perform
from epigrad.models.lookup import run_file
from epigrad.report.figures.language import Say


def planned(source, part=None):
    study = read_study(source)
    return plan_jobs(study, study.data, part or Subset())[0]


def keys(source, part=None):
    return {
        (job.region, job.wave): (job.work.key, job.work.options["seed"]) for job in planned(source, part) if job.work
    }


@pytest.fixture
def table(study):
    table = tomllib.loads(study.read_text())
    table["data"]["file"] = study.parent / "counts.csv"
    return table


def test_a_key_and_its_seed_depend_on_neither_path_nor_order_nor_selection(study, table, tmp_path):
    whole = keys(study)
    assert len({seed for _, seed in whole.values()}) == 6
    assert keys(shutil.copytree(study.parent, tmp_path / "moved") / study.name) == whole
    assert keys(study, Subset(["27"], [2])) == {("Osaka", 2): whole["Osaka", 2]}
    table["batch"]["regions"] = ["Okinawa", "Osaka", 13]
    assert keys(table | {"title": "Another"}) == whole


@pytest.mark.parametrize(
    "change",
    [{"fit": {"drift": True}}, {"sampler": {"seed": 1}}, {"model": {"name": "sir"}}, {"model": {"set": {"cv2": 0}}}],
)
def test_any_setting_changes_every_key(study, table, change):
    changed = table | {name: table.get(name, {}) | keys for name, keys in change.items()}
    assert not set(keys(changed).values()) & set(keys(study).values())


def test_a_corrected_count_or_a_new_version_changes_the_keys_that_it_touches(study, table, tmp_path, monkeypatch):
    before = keys(study)
    counts = pd.read_csv(table["data"]["file"])
    counts.loc[100, "Osaka"] += 1
    counts.to_csv(tmp_path / "counts.csv", index=False)
    assert [cell for cell, key in keys(shutil.copy(study, tmp_path)).items() if key != before[cell]] == [("Osaka", 2)]
    monkeypatch.setattr("epigrad._xla.fingerprint._source", lambda: b"another version")
    assert not set(keys(study).values()) & set(before.values())
    assert [seed for _, seed in keys(study).values()] == [seed for _, seed in before.values()]


def test_a_model_of_the_users_travels_with_its_job(table, tmp_path):
    table["model"] = {"name": f"{tmp_path}/mine.py:Mine"}
    (tmp_path / "mine.py").write_text("# first")
    before = keys(table)
    (tmp_path / "mine.py").write_text("# second")
    assert planned(table)[0].work.code == b"# second"
    assert not set(keys(table).values()) & set(before.values())


def test_a_variant_replaces_only_what_it_names(table):
    table["model"] = {"set": {"gamma": 0.2}, "priors": {"cv2": "LogNormal(0, 1)", "r0": "LogNormal(0, 1)"}}
    table["variants"] = {"alike": {"model": {"set": {"cv2": 0}}, "sampler": {"draws": 80}}}
    variant = variant_of(read_study(table), "alike")
    assert (variant.model.set, list(variant.model.priors)) == ({"gamma": 0.2, "cv2": 0}, ["r0"])
    assert (variant.sampler.draws, variant.sampler.chains) == (80, 2)


def test_a_window_outside_the_data_is_skipped(table):
    table["batch"]["windows"].append({"from": "2040-01-01", "to": "2040-03-01"})
    assert ["is empty" in job.reason for job in planned(table, Subset(waves=[3]))] == [True] * 4


def test_a_jobs_counts_keep_their_japanese_on_the_way_to_a_worker(table):
    table["batch"]["windows"] = [{"from": "2030-12-01", "to": "2031-03-01"}]
    counts = pickle.loads(pickle.dumps(planned(table)[0].work)).counts
    reading = Say("ja").saved(counts.describe(), "reading")
    assert "対象期間" in counts.warnings[-1]["message_ja"] and "カンマ区切り" in reading[0]


@pytest.mark.parametrize("step", [1, 7])
def test_troughs_are_found_through_a_weekday_pattern(step):
    t = np.arange(399)
    days = pd.date_range("2031-01-01", periods=len(t))
    daily = pd.Series(np.exp(6 - 2 * np.cos(2 * np.pi * (t - 20) / 120)) * np.where(t % 7, 1, 0.3), days).round()
    counts = eg.read_counts(daily.rolling(step).sum()[step - 1 :: step], population=1e7)
    found = [[(day - days[0]).days for day in span] for span in waves_of(counts)]
    np.testing.assert_allclose(found, [[20, 140], [140, 260], [260, 380]], atol=2 + step)
    moved = [(day - days[0]).days for day in at_troughs(counts, days[120], days[280])]
    np.testing.assert_allclose(moved, [140, 260], atol=2 + step)


def test_a_module_that_a_users_part_imports_is_part_of_the_key(table, tmp_path):
    table["fit"] = {"likelihood": f"{tmp_path}/mine.py:Mine"}
    (tmp_path / "mine.py").write_text("from helper import size")
    (tmp_path / "helper.py").write_text("size = 1")
    before = keys(table)
    (tmp_path / "unused.py").write_text("size = 2")
    assert keys(table) == before
    (tmp_path / "helper.py").write_text("size = 2")
    assert not set(keys(table).values()) & set(before.values())


@pytest.mark.parametrize("reader", ["mine.py", "helper.py"])
def test_data_that_a_users_file_reads_are_part_of_the_key_and_reach_the_model(table, tmp_path, reader):
    table["model"] = {"name": f"{tmp_path}/mine.py:Mine"}
    (tmp_path / "mine.py").write_text("from helper import CONTACTS")
    reading = "import numpy, pathlib\nCONTACTS = numpy.loadtxt(pathlib.Path(__file__).parent / 'contacts.txt')"
    (tmp_path / reader).write_text(reading)
    (tmp_path / "contacts.txt").write_text("1 2")
    before = keys(table)
    (tmp_path / "unused.txt").write_text("1 2")
    assert keys(table) == before
    (tmp_path / "contacts.txt").write_text("1 3")
    assert not set(keys(table).values()) & set(before.values())
    assert run_file(tmp_path / "mine.py").CONTACTS.tolist() == [1, 3]
    (tmp_path / "contacts.txt").write_text("1 2")
    assert keys(table) == before


def test_what_a_file_writes_or_a_library_reads_for_itself_is_not_its_data(tmp_path):
    code = "import jax, pathlib, wave, zoneinfo; jax.jit(lambda x: 7 * x)(1.0); zoneinfo.ZoneInfo('Pacific/Fiji')"
    (tmp_path / "mine.py").write_text(f"{code}; pathlib.Path(__file__).with_name('log').write_text('ran')")
    run_file(tmp_path / "mine.py")
    assert files_read_by(tmp_path / "mine.py") == []


@pytest.fixture
def shown(tmp_path, monkeypatch):
    """Runs one region of the study in `tmp_path`, with empty fits, and gives the regions on the folder's page."""
    shutil.copytree(Path(__file__).parents[1] / "data/cases/stale", tmp_path, dirs_exist_ok=True)
    fit = {name: {} for name in ("parameters", "checks", "turn", "seconds")} | {"warnings": [], "seed": 0}
    page = {}
    monkeypatch.setattr("epigrad.app.studies.batch_folder.finished", lambda path, key: fit | {"data": {"sha256": ""}})
    monkeypatch.setattr(
        "epigrad.app.studies.batch_folder.publish", lambda path, result, lang: page.update(result.summary)
    )
    monkeypatch.setattr("epigrad.app.studies.batch.read_summary", lambda path: page)

    def run(region):
        study = read_study(tmp_path / "study.toml")
        options = {"scheduler": None, "workers": 1, "force": False, "lang": "en", "progress": lambda *_: None}
        run_batch(study, study.data, Subset([region]), tmp_path / "out", **options)
        return [job["region"] for job in page["jobs"]]

    return run


def test_a_changed_side_file_takes_only_its_own_results_off_the_page(shown, tmp_path):
    assert [shown("B"), shown("C"), shown("A")] == [["B"], ["B", "C"], ["B", "C", "A"]]
    measures = tmp_path / "measures.csv"
    measures.write_text(measures.read_text().replace("B,2022-07-28,2022-08-29\n", ""))
    assert shown("A") == ["C", "A"]
    shutil.copy(tmp_path / "measures_new.csv", measures)
    assert shown("A") == ["A"]


@pytest.mark.parametrize(
    ("keys", "name", "texts"),
    [
        ('[model]\nname = "mine.py:Mine"', "mine.py", ("# first", "# second")),
        ('[varying.beta]\nprocess.name = "mine.py:Mine"', "mine.py", ("# first", "# second")),
        ('[model]\nname = "network-classes"\ncontacts = "matrix.csv"', "matrix.csv", ("1,2\n3,4", "1,2\n3,5")),
    ],
)
def test_changed_code_or_contacts_make_results_stale(shown, tmp_path, keys, name, texts):
    (tmp_path / "study.toml").write_text(f"{(tmp_path / 'study.toml').read_text()}\n{keys}")
    (tmp_path / name).write_text(texts[0])
    assert [shown("B"), shown("A")] == [["B"], ["B", "A"]]
    (tmp_path / name).write_text(texts[1])
    assert shown("A") == ["A"]


def test_a_worker_with_other_source_refuses_the_job(study, monkeypatch):
    work = planned(study)[0].work
    monkeypatch.setattr("epigrad._xla.fingerprint._source", lambda: b"another version")
    assert "Install the same version" in perform(work, "en")


def test_a_worker_on_this_disk_finds_what_a_users_model_imports(table, tmp_path):
    (tmp_path / "beside_mine.py").write_text("raise ValueError('it was imported')")
    (tmp_path / "mine.py").write_text("import beside_mine")
    table["model"] = {"name": f"{tmp_path}/mine.py:Mine"}
    assert "it was imported" in perform(planned(table)[0].work, "en")

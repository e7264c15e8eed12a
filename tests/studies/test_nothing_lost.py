"""Saving loses nothing, and what is damaged is refused."""

import json
import os
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import epigrad as eg
from epigrad.app.studies import batch_folder
from epigrad.app.studies.folders import Recorded
from epigrad.app.studies.store import files_of
from epigrad.results import Result

DRAWS = np.linspace(1, 2, 400)


def example(kind="example", table="daily"):
    summary = {"kind": kind, "warnings": [], "study": {"command": "fit"}}
    return Result(summary, {table: pd.DataFrame({"day": range(5)})}, {"posterior": xr.Dataset({"r0": ("draw", DRAWS)})})


def save(folder, **options):
    return eg.save(example(), folder, page=False, **options)


def cut_a_row(folder):
    path = folder / "daily.csv"
    path.write_bytes(b"".join(path.read_bytes().splitlines(keepends=True)[:-1]))
    return path.name


def zero_the_draws(folder):
    path = folder / "posterior.nc"
    path.write_bytes(path.read_bytes().replace(DRAWS.tobytes(), bytes(DRAWS.nbytes)))
    return path.name


def cut_the_summary(folder):
    (folder / "summary.json").write_text("{")
    return "summary.json"


def change_the_summary(folder):
    path = folder / "summary.json"
    path.write_text(path.read_text().replace('"command": "fit"', '"command": "fat"'))
    return path.name


def test_force_keeps_the_inputs_that_the_new_study_names(tmp_path):
    made_in_python = Result({"kind": "example", "warnings": []}, call=Recorded(b"", {"input-1.csv": b"counts"}))
    out = eg.save(made_in_python, tmp_path / "out", page=False)
    repeat = Result({"kind": "example", "warnings": [], "study": {"data": {"file": str(out / "input-1.csv")}}})
    for _ in range(2):
        assert (eg.save(repeat, out, force=True, page=False) / "input-1.csv").read_bytes() == b"counts"


def test_force_keeps_a_study_that_the_result_did_not_write(tmp_path):
    nowcast = Result({"kind": "example", "warnings": []})
    (eg.save(nowcast, tmp_path / "out", page=False) / "study.toml").write_text("mine")
    assert (eg.save(nowcast, tmp_path / "out", force=True, page=False) / "study.toml").read_text() == "mine"


@pytest.mark.parametrize(
    "command", ["scenarios DIR", "optimize lockdown --posterior DIR", "compare DIR other", "forecast DIR"]
)
def test_no_command_replaces_the_fit_that_it_reads(cli, tmp_path, command):
    out = save(tmp_path / "out")
    run = cli(*(out if word == "DIR" else word for word in command.split()), "--out", out, "--force")
    assert (run.code, "holds the fit that this is made from" in " ".join(run.stderr.split())) == (2, True)


@pytest.mark.parametrize("beside", [[], [example("fit")]])
def test_force_keeps_what_was_added_to_a_subfolder(tmp_path, beside):
    out = save(tmp_path / "out", beside=[example("fit", table="former")])
    (out / "fit/figures").mkdir()
    mine = ["fit/notes.txt", "fit/figures/a.svg", "fit/daily.csv", "fit/earlier-daily.csv"]
    for name in mine:
        (out / name).write_text(f"my {name}")
    save(out, beside=beside, force=True)
    kept = {path.read_bytes() for path in (out / "fit").rglob("*") if path.is_file()}
    assert kept >= {f"my {name}".encode() for name in mine}
    assert (out / "fit/figures/a.svg").exists()
    assert not (out / "fit/former.csv").exists()
    assert list(tmp_path.iterdir()) == [out]
    assert not beside or len(eg.load(out / "fit").tables["daily"]) == 5


@pytest.mark.parametrize("damage", [cut_a_row, zero_the_draws, cut_the_summary, change_the_summary])
def test_a_damaged_file_is_named(tmp_path, damage):
    name = damage(save(tmp_path / "out"))
    with pytest.raises(eg.InputError, match=name):
        eg.load(tmp_path / "out")


def test_a_result_opens_without_checksums_or_its_study(tmp_path):
    out = save(tmp_path / "out")
    (out / "study.toml").unlink()
    assert eg.load(out).groups
    summary = json.loads((out / "summary.json").read_text())
    del summary["files"]["sha256"]
    (out / "summary.json").write_text(json.dumps(summary))
    assert eg.load(out).groups


@pytest.mark.parametrize("damage", [cut_a_row, zero_the_draws, cut_the_summary, change_the_summary])
def test_a_damaged_job_is_not_done_and_its_repeat_keeps_added_files(tmp_path, damage):
    files, job = files_of(example()), tmp_path / "jobs/key"
    batch_folder.keep(tmp_path, "key", files)
    (job / "notes.txt").write_text("mine")
    damage(job)
    assert batch_folder.finished(tmp_path, "key") is None
    batch_folder.keep(tmp_path, "key", files)
    assert batch_folder.finished(tmp_path, "key")
    assert {path.name for path in job.iterdir()} == {*files, "notes.txt"}


def test_every_file_is_synced_in_full(tmp_path, monkeypatch):
    synced = {}
    monkeypatch.setattr(os, "fsync", lambda file: synced.update({os.fstat(file).st_ino: os.fstat(file).st_size}))
    save(tmp_path / "out", beside=[example("fit")])
    batch_folder.keep(tmp_path, "key", {"small.csv": b"1"})
    for path in filter(Path.is_file, tmp_path.rglob("*")):
        assert synced.get(path.stat().st_ino) == path.stat().st_size, path


def test_no_result_is_made_inside_a_private_folder(tmp_path, monkeypatch):
    """On Windows it would inherit the privacy."""
    mkdir, modes = os.mkdir, []
    monkeypatch.setattr(os, "mkdir", lambda path, mode=0o777: (modes.append(mode), mkdir(path, mode)))
    save(tmp_path / "out")
    assert modes and all(mode & stat.S_IROTH for mode in modes)


LIMITED = """
import resource, sys, numpy as np, xarray as xr, epigrad as eg
from epigrad.results import Result
groups = {name: xr.Dataset({"r0": ("draw", np.ones(40_000))}) for name in "abcd"}
for limit in (1_000_000, 100_000, 1000):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
    try:
        eg.save(Result({"kind": "example", "warnings": []}, {}, groups), sys.argv[1], force=True, page=False)
    except eg.InputError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on the size of files")
def test_a_write_that_fails_in_the_draws_is_a_clear_error(tmp_path):
    out = save(tmp_path / "out")
    run = subprocess.run([sys.executable, "-c", LIMITED, out], capture_output=True, text=True, check=False)
    assert (run.returncode, run.stderr, run.stdout.count("File too large")) == (0, "", 3)
    assert list(tmp_path.iterdir()) == [out]
    assert list(eg.load(out).groups) == ["posterior"]

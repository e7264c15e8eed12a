import csv
import json
import tomllib

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import epigrad as eg
import epigrad.report
from epigrad.app.studies import store
from epigrad.app.studies.tables import read_table, write_table
from epigrad.results import Result

DATES = pd.date_range("2022-06-20", periods=3)


def made_up(kind="example", **summary):
    table = pd.DataFrame(
        {
            "name": ["=1+1", "NA", "東京"],
            "date": DATES,
            "value": [0.1 + 0.2, np.nan, -1e-300],
            "count": [1, -2, 2**60],
            "flag": [True, False, True],
        }
    )
    groups = {
        "posterior": xr.Dataset({"r0": (("chain", "draw"), np.arange(8.0).reshape(2, 4))}),
        "sample_stats": xr.Dataset({"diverging": (("chain", "draw"), np.eye(2, 4, dtype=bool))}),
        "observed_data": xr.Dataset({"cases": ("date", [1, np.nan, 3])}, coords={"date": DATES}),
    }
    study = {"command": "fit", "data": {"file": "a.csv", "region": None}}
    return Result({"kind": kind, "warnings": [], "seed": 3, "study": study} | summary, {"main": table}, groups)


@pytest.fixture(autouse=True)
def plain_page(monkeypatch):
    def render(*results, lang):
        return " ".join([lang, *(result.summary["kind"] for result in results)])

    monkeypatch.setattr(epigrad.report, "render", render, raising=False)


@pytest.mark.newest
def test_a_loaded_result_is_the_saved_one(tmp_path):
    result = made_up()
    loaded = eg.load(eg.save(result, tmp_path / "a" / "b"))
    assert loaded.summary.items() >= result.summary.items()
    assert loaded.summary["format_version"] == 2
    assert loaded.summary["versions"]["numpy"] == np.__version__
    pd.testing.assert_frame_equal(loaded.tables["main"], result.tables["main"], check_exact=True)
    for name, group in result.groups.items():
        xr.testing.assert_identical(loaded.groups[name], group)
    assert loaded.groups["sample_stats"].diverging.dtype == bool
    study = tomllib.loads((tmp_path / "a/b/study.toml").read_text())
    assert study == {"command": "fit", "data": {"file": "a.csv"}}


@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.newest
def test_arviz_opens_the_posterior(tmp_path):
    import arviz

    opened = arviz.from_netcdf(eg.save(made_up(), tmp_path / "out") / "posterior.nc")
    assert opened.posterior["r0"].shape == (2, 4)
    assert list(opened.observed_data["date"].values) == list(DATES.values)


TEXT = st.text(st.sampled_from("=+-@'\" \t\r\n,aN1東"), max_size=5)


@given(st.lists(st.tuples(TEXT, st.floats()), min_size=1, max_size=6), TEXT)
def test_tables_read_back_exactly_and_hold_no_formula(tmp_path, rows, name):
    table, path = pd.DataFrame(rows, columns=[name, "value"]), tmp_path / "table.csv"
    pd.testing.assert_frame_equal(read_table(path, write_table(table, path)), table, check_exact=True)
    with path.open(newline="", encoding="utf-8") as file:
        assert not any(row[0].lstrip().startswith(tuple("=+-@")) for row in csv.reader(file))


def test_force_replaces_a_result_and_keeps_what_the_user_added(tmp_path):
    out = eg.save(made_up(), tmp_path / "out", beside=[made_up("other")], lang="ja")
    assert (out / "report.html").read_text() == "ja example other"
    assert eg.load(out / "other").summary["kind"] == "other"
    (out / "notes.txt").write_text("mine")
    with pytest.raises(eg.InputError, match="force=True"):
        eg.save(made_up(seed=4), out)
    eg.save(Result({"kind": "example", "warnings": [], "seed": 4}), out, force=True, page=False)
    assert eg.load(out).summary["seed"] == 4
    assert sorted(path.name for path in tmp_path.rglob("*")) == ["notes.txt", "out", "summary.json"]


@pytest.mark.parametrize("name", ["thesis.tex", "summary.json"])
def test_force_leaves_other_folders_alone(tmp_path, name):
    (tmp_path / name).write_text("{}")
    for out in (tmp_path, tmp_path / name, tmp_path / name / "below"):
        with pytest.raises(eg.InputError, match="folder="):
            eg.save(made_up(), out, force=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["{}"]


def test_an_interrupted_save_changes_nothing(tmp_path, monkeypatch):
    def interrupt(*arguments):
        raise KeyboardInterrupt

    eg.save(made_up(), tmp_path / "old")
    monkeypatch.setattr(store, "write_table", interrupt)
    for name in ("old", "new"):
        with pytest.raises(KeyboardInterrupt):
            eg.save(made_up(seed=4), tmp_path / name, force=True)
    assert [path.name for path in tmp_path.iterdir()] == ["old"]
    assert eg.load(tmp_path / "old").summary["seed"] == 3


def test_a_broken_page_loses_no_numbers(tmp_path, monkeypatch):
    monkeypatch.setattr(epigrad.report, "render", lambda *results, lang: 1 / 0)
    with pytest.warns(UserWarning, match="epigrad report"):
        out = eg.save(made_up(), tmp_path / "out")
    assert eg.load(out).summary["seed"] == 3


@pytest.mark.parametrize("name", ["summary.json", "main.csv", "posterior.nc"])
@pytest.mark.parametrize("damage", [lambda path: path.unlink(), lambda path: path.write_bytes(b"x")])
def test_a_damaged_folder_is_refused(tmp_path, name, damage):
    damage(eg.save(made_up(), tmp_path / "out") / name)
    with pytest.raises(eg.InputError, match="out"):
        eg.load(tmp_path / "out")


def test_a_newer_format_is_refused(tmp_path):
    path = eg.save(made_up(), tmp_path / "out") / "summary.json"
    path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 3}))
    with pytest.raises(eg.InputError, match="Upgrade"):
        eg.load(path.parent)


def test_a_table_name_chooses_no_path(tmp_path):
    with pytest.raises(eg.InputError, match="cannot name"):
        eg.save(Result({"kind": "example", "warnings": []}, {"../x": pd.DataFrame()}), tmp_path / "out")
    assert not list(tmp_path.iterdir())

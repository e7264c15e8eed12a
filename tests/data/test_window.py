"""A fault outside the window that is asked for."""

from pathlib import Path

import pandas as pd
import pytest

from epigrad.app.studies.inputs import Options, read_cases_of
from epigrad.app.studies.jobs import Subset, plan_jobs
from epigrad.app.studies.schema import Study

OLD_ROW = Path(__file__).parent / "cases" / "old_row_outside_window.csv"
ROWS = [f"2031-03-{day:02},{count}" for day, count in enumerate([5, 9, 4, 12, 8, 15, 7, 11, 6, 10], 1)]


def test_an_old_row_is_left_out(cli):
    read = cli("data", OLD_ROW, "--from", "2031-01-05", "--json").json
    assert read["total"] == 269
    assert "survey" in read["warnings"][0]["message"] and "1961" in read["warnings"][0]["message"]
    assert cli("data", OLD_ROW).code == cli("data", OLD_ROW, "--to", "2031-02-01").code == 2


@pytest.mark.parametrize(
    "rows",
    [
        ["1931-02-28,3", *ROWS],
        [*ROWS, "2131-03-11,3"],
        ["1931-02-28,3", *ROWS, "2131-03-11,3"],
        ["2031-02-30,3", *ROWS],
        ["2031-02-30,3", *ROWS][::-1],
        [*ROWS[:9], "2031-03-1O,3", ROWS[9]],
        [*(f"2031-02-2{day},{count}" for day in range(8) for count in (1, 2)), *ROWS],
    ],
)
def test_faults_outside_the_window(cli, file, rows):
    path = file("\n".join(["date,cases", *rows]))
    assert cli("data", path).code == 2
    read = cli("data", path, "--from", "2031-03-03", "--to", "2031-03-07", "--json").json
    assert read["counts"] == [4, 12, 8, 15, 7]
    assert [entry["code"] for entry in read["warnings"]] == ["rows_left_out"]


@pytest.mark.parametrize("place", [3, 5, 10])
def test_a_mistyped_date_that_may_lie_inside_is_refused(cli, file, place):
    path = file("\n".join(["date,cases", *ROWS[:place], "2031-02-30,3", *ROWS[place:]]))
    run = cli("data", path, "--from", "2031-03-03")
    assert run.code == 2 and f"Row {place + 2}" in run.stderr


def test_a_study_keeps_the_sound_rows_outside_its_window(file):
    lines = OLD_ROW.read_text().splitlines()
    path = str(file("\n".join([lines[0] + ",deaths", *(line + ",1" for line in lines[1:])])))
    table = {"file": path, "from": "2031-01-19", "to": "2031-02-15"}
    study = Study.model_validate({"data": table, "fit": {"deaths": {"file": path}}})
    cases = read_cases_of(study, study.data)
    assert (cases.series.sum(), cases.whole.sum()) == (192, 269)
    assert Options().of(study, cases)["deaths"].series.index[0] == pd.Timestamp("2031-01-11")


def test_a_batch_asks_for_its_windows():
    batch = {"windows": [{"from": "2031-01-05", "to": "2031-03-01"}]}
    study = Study.model_validate({"data": {"file": str(OLD_ROW), "population": 1e5}, "batch": batch})
    (job,), _ = plan_jobs(study, study.data, Subset())
    assert job.window["cases"] == 269

import subprocess
import sys

import pandas as pd
import pytest
import typer

import epigrad as eg
from epigrad.app.cli.common import finish
from epigrad.app.cli.options import DataFlags, Output
from epigrad.app.cli.progress import progress_bar
from epigrad.messages import verbatim
from epigrad.results import Result, warning


@pytest.fixture
def cases(tmp_path):
    path = tmp_path / "cases.csv"
    path.write_text("Date,ALL,Tokyo,Osaka\n2022/6/19,9,4,5\n2022/6/20,7,1,6\n2022/6/22,5,3,2\n")
    return path


def test_data_prints_the_promised_keys(cli, cases):
    printed = cli("data", cases, "--region", "東京都", "--from", "2022-06-20", "--json").json
    assert printed["dates"] == ["2022-06-20", "2022-06-21", "2022-06-22"]
    assert printed["counts"] == [1, None, 3]
    expected = {"region": "Tokyo", "first": "2022-06-20", "last": "2022-06-22", "total": 4, "interval_days": 1}
    assert printed.items() >= expected.items()
    assert {"column", "warnings"} <= printed.keys()


def test_a_date_moves_the_end_of_a_wave(cli, cases):
    assert cli("data", cases, "--wave", 7, "--to", "2022-06-21", "--json").json["counts"] == [7, None]


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        (["--region", "Tokio"], "Tokyo"),
        (["--from", "2022-06-22", "--to", "2022-06-20"], "reversed"),
        (["--from", "2023-01-01"], "empty"),
        (["--to", "03/04/2022"], "year-month-day"),
        (["--wave", "9"], "1 to 8"),
        (["--population", "nan"], "--population"),
    ],
)
def test_bad_input_exits_with_2_and_names_the_cause(cli, cases, flags, cause):
    run = cli("data", cases, "--json", *flags)
    assert (run.code, run.stdout) == (2, "")
    assert cause in run.stderr


def test_help_and_reading_do_not_load_jax(cases):
    script = f"""
import contextlib, sys
from epigrad.app.cli import main
for arguments in (["--help"], ["data", {str(cases)!r}], ["fit", "no-such-file.csv"]):
    with contextlib.suppress(SystemExit):
        main(arguments)
sys.exit("jax" in sys.modules)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr
    assert "2022-06-19" in run.stdout


def test_the_study_records_the_flags_by_their_names(cases, monkeypatch):
    monkeypatch.chdir(cases.parent)
    study = DataFlags("cases.csv", region="Tokyo", first="2022-06-20").study()
    assert study == {"file": str(cases), "region": "Tokyo", "from": "2022-06-20"}


def test_an_unusable_folder_is_refused_before_any_work(cases):
    with pytest.raises(eg.InputError, match="is a file"):
        Output(out=cases / "results")


def test_an_untrusted_result_is_saved_and_exits_with_3(tmp_path, capsys):
    summary = {
        "kind": "example",
        "warnings": [warning("not_converged", verbatim("Run [bold]longer.", ja="理由と対処法です。"))],
    }
    with pytest.raises(typer.Exit) as stopped:
        finish(Result(summary, {"main": pd.DataFrame({"r0": [2.5]})}), Output(out=tmp_path / "out"), "A verdict.")
    assert stopped.value.exit_code == 3
    assert not eg.load(tmp_path / "out").converged
    printed = capsys.readouterr().out
    assert all(text in printed for text in ("2.5", "A verdict.", "Run [bold]longer."))


def test_progress_stays_off_standard_output(capsys):
    with progress_bar() as progress:
        for done in range(3):
            progress("Sampling", done, 2)
    assert capsys.readouterr() == ("", "Sampling...\n")


def test_a_long_stage_says_how_far_it_is_in_a_log(capsys, monkeypatch):
    with progress_bar() as progress:
        for done in range(0, 1300, 200):
            monkeypatch.setattr("epigrad.app.cli.progress.time.monotonic", lambda seconds=done / 10: seconds)
            progress("Sampling", done, 1300)
    lines = ["Sampling...", *(f"Sampling: {done} of 1,300" for done in ("400", "800", "1,200"))]
    assert capsys.readouterr().err.splitlines() == lines

import io
import json
import re

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest

import epigrad as eg
from epigrad.messages import verbatim
from epigrad.report import render
from epigrad.results import Result, warning

OTHER = Result(
    {"kind": "census", "warnings": [warning("odd", verbatim("Mind the <gap>.", ja="理由と対処法です。"))]},
    {"towns": pd.DataFrame({"town": ["A & B"], "people": [1234567], "share": [np.nan]})},
)


def test_a_kind_without_a_module_gets_its_tables_and_warnings():
    page = render(OTHER)
    for text in ("A &amp; B", "1,234,567", "Mind the &lt;gap&gt;."):
        assert text in page
    assert "nan" not in page
    assert "Simulated data" not in page


@pytest.mark.parametrize("kind", ["page", "blocks", "../fit", "templates"])
def test_a_kind_cannot_choose_any_other_module(kind):
    assert "1,234,567" in render(Result(OTHER.summary | {"kind": kind}, OTHER.tables))


def test_another_model_with_weekly_and_missing_counts(made_up_fit):
    fit = made_up_fit(["not_converged"], step=7, names={"r0": "beta", "reporting": "reporting"}, truth={"beta": 1.5})
    fit.tables["counts"].loc[[0, 4], "observed"] = np.nan
    page = render(fit)
    for text in ("Cases a week", "Missing counts (2)", "beta", "true value", "Simulated data"):
        assert text in page
    assert "cv2" not in page
    assert not re.search(r"\b(nan|None)\b", page)
    assert page.index("Do not use this result") < page.index("There is no answer") < page.index("<figure")


def test_plotting_leaves_matplotlib_as_it_was(made_up_fit):
    before = dict(mpl.rcParams.copy())
    figure = made_up_fit(data={"region": "$\\nonsense$"}).plot()
    figure.savefig(io.BytesIO(), format="svg")
    assert len(figure.axes) == 4
    assert "Simulated data" in figure.get_suptitle()
    assert [name for name in before if name != "backend" and mpl.rcParams[name] != before[name]] == []


def test_the_command_redraws_the_same_page_with_its_companion(made_up_fit, cli, tmp_path):
    page = eg.save(OTHER, tmp_path / "saved", beside=[made_up_fit(names={"r0": "r0"})]) / "report.html"
    first = page.read_text(encoding="utf-8")
    assert first.index("Towns") < first.index("The estimates")
    page.unlink()
    run = cli("report", page.parent, "--json")
    assert (run.code, run.json["report"], run.json["warnings"]) == (0, str(page), OTHER.warnings)
    assert page.read_text(encoding="utf-8") == first


def test_the_command_refuses_what_is_not_a_whole_result(made_up_fit, cli, tmp_path):
    assert "no such folder" in cli("report", tmp_path / "absent").stderr
    summary = eg.save(made_up_fit(), tmp_path / "fit", page=False) / "summary.json"
    summary.write_text(json.dumps(json.loads(summary.read_text(encoding="utf-8")) | {"parameters": None}))
    run = cli("report", summary.parent)
    assert run.code == 2
    assert "damaged" in run.stderr

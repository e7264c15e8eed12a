"""Regions together, from a file to the page."""

import re

import numpy as np
import pandas as pd
import pytest

import epigrad as eg
from benchmarks import simulated_japan
from epigrad.messages import verbatim
from epigrad.results import Result, warning


@pytest.mark.slow
def test_a_simulated_japan_with_lasting_heterogeneity_is_recognised(
    cli, shared_data, tmp_path, monkeypatch, japanese_page
):
    national = eg.read_counts(shared_data / "mhlw" / "newly_confirmed_cases_daily.csv", region="Japan").series
    world = simulated_japan.WORLDS["lasting-same"]
    japan = simulated_japan.simulate(world, 7, national)
    monkeypatch.setenv("EPIGRAD_MHLW", str(simulated_japan.write(japan, tmp_path / "mhlw")))
    model = ["--model", "network-waning", "--set", "classes=4", "--set", "reporting=0.6", "--delay", "6,3"]
    sampler = ["--chains", 2, "--warmup", 100, "--draws", 100, "--target-accept", 0.8]
    run = cli(
        "fit", "mhlw", "--refresh", "--pool", "all", "--together", *model, *sampler, "--out", tmp_path / "fit", "--json"
    )

    # So few draws cannot pass the checks of convergence.
    assert run.code == 3
    rows, regions = run.json["parameters"], run.json["regions"]
    assert list(rows)[:2] == ["protection_30", "protection_180"]
    assert rows["protection_30"]["q05"] > 2 and rows["protection_180"]["q05"] > 1
    truths = {"protection_30": japan.protection_30, "coupling": world.coupling, "local_drift_scale": world.drift_sd}
    for name, truth in truths.items():
        assert abs(rows[name]["q50"] - truth) < rows[name]["q95"] - rows[name]["q05"], name
    # Regions differ far more in reporting than in infections, so the estimates are broad. They must hold the truth.
    infected = pd.DataFrame({name: own["parameters"]["ever_infected"] for name, own in regions.items()}).T
    truth = japan.ever_infected.iloc[-1][list(regions)]
    assert truth.between(infected["q05"], infected["q95"]).mean() > 0.8
    reported = japan.counts.sum() / pd.Series(simulated_japan.POPULATIONS)
    assert np.corrcoef(infected["q50"].astype(float), truth)[0, 1] > truth.corr(reported) > 0.3
    assert "approximate" in [entry["code"] for entry in run.json["warnings"]]

    fit = eg.load(tmp_path / "fit")
    assert fit.posterior["reporting_by_region"].dims == ("chain", "draw", "region")
    curve, counts = fit.tables["protection"].set_index("day"), fit.tables["counts"].query("observed > 500")
    assert curve.loc[30, "protection_q50"] == pytest.approx(rows["protection_30"]["q50"], rel=0.03)
    assert 0.85 < counts["observed"].between(counts["predicted_q05"], counts["predicted_q95"]).mean() < 0.95
    titles = re.findall("<h3>(.*?)</h3>", (tmp_path / "fit" / "report.html").read_text(encoding="utf-8"))
    assert titles[0].startswith("Fall in R_t") and set(regions) <= set(titles) and len(regions) == 47
    assert len(fit.plot().axes) == 3
    japanese_page(fit)


def made_up(soon, late, codes=(), surveyed=True, last="2031-12-31"):
    rows = {
        name: dict(zip(("q05", "q50", "q95"), (low, (low + high) / 2, high), strict=True)) | {"identified": surveyed}
        for name, (low, high) in {"protection_30": soon, "protection_180": late, "reporting": (0.2, 0.6)}.items()
    }
    notes = [warning(code, verbatim("", ja=""), stream="cases") for code in codes]
    summary = {"kind": "together", "parameters": rows, "warnings": notes, "model": {"fixed": {}}}
    summary["window"] = {"first": "2031-01-01", "last": last}
    return Result(summary, dict.fromkeys(["protection", *["surveys"] * surveyed], pd.DataFrame()))


@pytest.mark.parametrize(
    ("result", "reading"),
    [
        (made_up((3, 4), (1.5, 2.5)), "There is local herd immunity, and it lasts"),
        (made_up((1.6, 2.4), (0.4, 0.8)), "gone within half a year"),
        (
            made_up((1.6, 2.4), (0.4, 1.8), ["misfit"]),
            "If the model is right, there is local herd immunity for a month",
        ),
        (made_up((1.02, 2.2), (0.9, 2)), "do not establish local herd immunity, and speak against"),
        (made_up((1.02, 2.2), (0.9, 2), last="2031-03-25"), "cannot tell"),
        (made_up((3, 4), (1.5, 2.5), last="2031-03-25"), "whether it lasts is open"),
        (made_up((0.9, 6), (0.5, 4)), "cannot tell"),
        (made_up((3, 4), (1.5, 2.5), surveyed=False), "comes from the prior"),
        (made_up((3, 4), (1.5, 2.5), ["not_converged"]), "no finding"),
    ],
)
def test_the_verdict_says_no_more_than_the_intervals(result, reading):
    text = " ".join(eg.report.findings(result))
    assert reading in text
    assert ("it lasts" in text and "whether" not in text) == ("and it lasts" in reading)
    assert not re.search("[a-z]{3} [a-z]{3}", " ".join(eg.report.findings(result, lang="ja")))

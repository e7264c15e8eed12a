"""The words and figures of the other kinds of result that come from counts."""

import re

import pandas as pd
import pytest

from epigrad.messages import verbatim
from epigrad.report import findings
from epigrad.results import Result, warning

DATES = pd.date_range("2031-03-26", periods=14)


def like(fit, kind, tables, **summary):
    common = {key: fit.summary[key] for key in ("data", "seed", "checks", "warnings")}
    return Result({"kind": kind, "settings": {"surveys": 0}} | common | summary, tables)


def comparison(fit):
    gaps = {"heterogeneous + drift": 0.0, "homogeneous + drift": 1.0, "heterogeneous": 30.0, "homogeneous": 50.0}
    rows = [
        {"model": name, "score": -100 - gap, "difference": gap, "difference_se": gap**0.5, "rejected": gap > 4}
        for name, gap in gaps.items()
    ]
    tables = {
        "ranking": pd.DataFrame(rows),
        "pointwise": pd.DataFrame({"date": DATES} | {k: -v for k, v in gaps.items()}),
    }
    verdict = {"heterogeneity": "undecided", "drift": "needed"}
    return like(fit, "comparison", tables, models=rows, best=rows[0]["model"], verdict=verdict)


def forecast(fit):
    days = pd.DataFrame({"date": DATES} | {f"predicted_q{level:02d}": float(level) for level in (5, 25, 50, 75, 95)})
    weeks = [{"end": "2031-04-01", "q05": 812.3, "q50": 1234.5, "q95": 4567.8}]
    return like(
        fit, "forecast", {"days": days, "counts": fit.tables["counts"]}, weeks=weeks, horizon=14, observe="infections"
    )


def backtest(fit):
    scores = {"wis": 1.0, "log_wis": 0.2, "coverage_50": 0.4, "coverage_90": 0.75}
    week = {"region": "Tokyo", "reference_date": DATES[0], "observed": 0.0, "q05": 0.0, "q50": 5.0, "q95": 9.0}
    methods = ("model", "last_week", "last_growth")
    rows = pd.DataFrame(
        {"method": name, "horizon": ahead, "target_end_date": DATES[6 * ahead]} | scores | week
        for name in methods
        for ahead in (1, 2)
    )
    ratios = {
        "relative_wis": {"last_week": 1.3, "last_growth": 0.5},
        "relative_log_wis": dict.fromkeys(methods[1:], 1.0),
    }
    tables = {"by_horizon": rows, "forecasts": rows}
    about = {"observe": "infections", "vintages": False, "wis_per_100k": True}
    return like(fit, "backtest", tables, scores=dict.fromkeys(methods, scores), forecasts=1, **ratios, **about)


def pooled(fit):
    own = {"parameters": {"r0": fit.summary["parameters"]["r0"]}, "data": fit.summary["data"]}
    own["streams"] = fit.summary["streams"]
    regions = {
        "Tokyo": own | {"warnings": []},
        "Chiba": own | {"warnings": [warning("misfit", verbatim("Streaks.", ja="理由と対処法です。"))]},
    }
    counts = pd.concat(fit.tables["counts"].assign(region=name) for name in regions)
    common = {"r0_centre": own["parameters"]["r0"], "cv2_centre": own["parameters"]["r0"] | {"identified": False}}
    return like(fit, "pooled", {"counts": counts}, regions=regions, parameters=common, method="nuts")


CASES = [
    (
        comparison,
        [
            "cannot tell whether uneven activity is needed",
            "need changing behaviour",
            "“homogeneous + drift” is too small",
        ],
    ),
    (forecast, ["about 1,200 cases (90% interval 810 to 4,600)"]),
    (backtest, ["1.3 times that of “last week again”", "90% intervals held 75%"]),
    (pooled, ["1 of the 2 regions", "r0 is fitted at 1.50", "do not decide cv2"]),
]


@pytest.mark.parametrize(("make", "phrases"), CASES)
def test_the_verdict_carries_the_result(made_up_fit, make, phrases):
    verdict = " ".join(findings(make(made_up_fit())))
    assert [phrase for phrase in phrases if phrase not in verdict] == []


@pytest.mark.parametrize("make", [comparison, forecast, pooled])
def test_nothing_is_found_without_convergence(made_up_fit, make):
    verdict = findings(make(made_up_fit(["not_converged"])))
    assert "did not converge" in verdict[0]
    assert not re.search("90% interval|data need", " ".join(verdict))


@pytest.mark.parametrize("make", [make for make, _ in CASES])
def test_the_page_is_drawn_in_japanese_and_labelled_simulated(made_up_fit, japanese_page, make):
    page = japanese_page(make(made_up_fit()))
    assert "模擬データ" in page
    assert page.count("<svg") == page.count("<figcaption>") >= 2
    assert not re.search(r"\b(nan|None)\b", page)

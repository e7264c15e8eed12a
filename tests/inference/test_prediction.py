"""Forecasts, their scores, and the comparison of models by them."""

import numpy as np
import pandas as pd
import pytest

import epigrad as eg
from benchmarks import choosing
from epigrad.posterior.ranking import pareto_k, rank
from epigrad.report.figures.canvas import grid
from epigrad.report.figures.language import Say
from epigrad.report.figures.prediction import fan


@pytest.mark.parametrize("model", [eg.models.Trend, pytest.param(eg.models.Network, marks=pytest.mark.slow)])
def test_a_forecast_covers_the_future_in_the_hubs_layout(simulated, model):
    result = eg.forecast(model, simulated.between(None, "2030-03-03"), horizon=14)
    table = result.tables["quantiles"]
    assert list(table) == [
        "reference_date",
        "target",
        "horizon",
        "location",
        "target_end_date",
        "output_type",
        "output_type_id",
        "value",
    ]
    assert len(table) == 23 * (2 + 14)
    days = table[(table["target"] == "day inc case") & (table["output_type_id"] == 0.5)]
    dates = list(pd.date_range("2030-03-04", "2030-03-17"))
    assert list(result.tables["days"]["date"]) == list(days["target_end_date"]) == dates
    assert list(days["horizon"]) == list(range(1, 15))
    second = table[(table["target"] == "wk inc case") & (table["horizon"] == 2)]
    assert second["value"].is_monotonic_increasing
    assert str(second["target_end_date"].iloc[0].date()) == "2030-03-17"
    assert second["value"].iloc[2] < simulated.series["2030-03-11":"2030-03-17"].sum() < second["value"].iloc[-3]


def test_weekly_counts_are_drawn_by_the_week(simulated):
    weeks = simulated.series[:"2030-03-03"].resample("W-SUN").sum()
    result = eg.forecast(eg.models.Trend, eg.read_counts(weeks, counts="weekly"), horizon=14)
    (ax,) = grid([lambda ax: fan(result, Say(), ax)], "", 2).axes
    counts, median = (list(line.get_ydata()) for line in ax.lines)
    assert counts[-1] == simulated.series["2030-02-25":"2030-03-03"].sum()
    assert median == pytest.approx([week["q50"] for week in result.summary["weeks"]])


def test_a_backtest_never_sees_the_future(simulated):
    window = simulated.between(None, "2030-02-24")
    changed = eg.read_counts(
        window.series.mask(window.series.index > "2030-02-03", window.series * 2), population=window.population
    )
    first, second = (
        eg.backtest(eg.models.Trend, each, horizon=14, every=28).tables["forecasts"] for each in (window, changed)
    )
    assert len(first) == 2 * 3
    assert first["q50"].equals(second["q50"])
    assert (second["observed"] == 2 * first["observed"]).all()


def test_a_forecast_from_vintages_saves_a_study_that_repeats_it(simulated, tmp_path):
    final, rng = simulated.series[:"2030-03-03"], np.random.default_rng(0)
    rows = [
        {"date": day, "report_date": day + pd.Timedelta(days=delay), "cases": part}
        for day, count in final.items()
        for delay, part in enumerate(rng.multinomial(count, [0.3, 0.4, 0.2, 0.1]))
    ]
    result = eg.forecast(eg.models.Trend, pd.DataFrame(rows).query("report_date <= '2030-03-03'"), 7)
    assert result.summary["reporting_delay"]
    eg.save(result, tmp_path / "out", page=False)
    assert eg.run(tmp_path / "out" / "study.toml").summary["weeks"] == result.summary["weeks"]


@pytest.mark.parametrize(
    ("flags", "model", "keywords"),
    [
        ((), "Trend", {}),
        (
            ("--seasonal", "--reporting-delay", "30%,0.7,1"),
            "Trend",
            {"seasonal": True, "reporting_delay": [0.3, 0.7, 1]},
        ),
        (("--model", "network"), "Network", {}),
        (("--set", "cv2=0"), "Network", {}),
        (("--delay", "7,3"), "Network", {}),
    ],
)
@pytest.mark.parametrize("command", ["forecast", "backtest"])
def test_the_flags_choose_the_model(cli, simulated, monkeypatch, tmp_path, command, flags, model, keywords):
    def refuse(kind, cases, **given):
        raise eg.InputError(f"{kind.__name__} {[given[name] for name in keywords]}")

    monkeypatch.setattr(f"epigrad.{command}", refuse)
    simulated.series.to_csv(tmp_path / "simulated.csv")
    wanted = [[float(each) for each in value] if isinstance(value, list) else value for value in keywords.values()]
    assert f"{model} {wanted}" in cli(command, tmp_path / "simulated.csv", *flags).stderr
    with pytest.raises(eg.InputError, match="Network"):
        eg.run({"command": command, "data": {"file": tmp_path / "simulated.csv"}, "forecast": keywords})


def test_only_a_clear_shortfall_is_rejected():
    best, noise = np.zeros(100), np.resize([1.0, -1.0], 100)
    table = rank({"noisy": noise - 0.1, "tiny": best - 0.01, "clear": 0.1 * noise - 0.1, "best": best}).set_index(
        "model"
    )
    assert table["rejected"].to_dict() == {"best": False, "tiny": False, "noisy": False, "clear": True}


@pytest.mark.parametrize("shape", [0.3, 0.8])
def test_pareto_k_is_that_of_the_weights_and_not_of_their_logs(shape):
    assert pareto_k(-shape * np.log((np.arange(1000) + 0.5) / 1000)) == pytest.approx(shape, abs=0.05)


@pytest.mark.slow
def test_a_backtest_does_not_count_a_fit_whose_steps_failed_their_check(simulated, monkeypatch, codes):
    monkeypatch.setattr("epigrad.infer.run.Run.solved", False)
    monkeypatch.setattr("epigrad.posterior.sampling.GRIDS", [None])
    result = eg.backtest(eg.models.Network, simulated.between(None, "2030-02-10"), horizon=7, drift=False, draws=2000)
    assert "not_converged" in codes(result)


@pytest.mark.slow
def test_counts_alone_cannot_choose(codes, japanese_page):
    result = eg.compare(eg.models.Network, choosing.simulate("a", 0)[0])
    japanese_page(result)
    assert result.converged
    assert result.summary["verdict"]["heterogeneity"] == "undecided"
    assert "cannot_choose" in codes(result)
    # A well-specified model's log score is near minus the entropy of its noise: a quarter of the count, nearly normal.
    scores = result.tables["pointwise"].set_index("date")["heterogeneous"]
    entropy = np.log(0.25 * choosing.simulate("a", 0)[0].series[scores.index] * np.sqrt(2 * np.pi * np.e))
    assert scores.mean() == pytest.approx(-entropy.mean(), abs=0.25)

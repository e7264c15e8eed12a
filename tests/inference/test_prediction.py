"""Forecasts, their scores, and the comparison of models by them."""

import numpy as np
import pytest

import epigrad as eg
from benchmarks import choosing
from epigrad.inference.backtest import baselines, weighted_interval_score
from epigrad.inference.forecast import LEVELS
from epigrad.inference.ranking import pareto_k, rank


def test_a_forecast_covers_the_future_in_the_hubs_layout(simulated):
    result = eg.forecast(eg.models.Network, simulated.between(None, "2030-03-03"), horizon=14)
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
    second = table[(table["target"] == "wk inc case") & (table["horizon"] == 2)]
    assert second["value"].is_monotonic_increasing
    assert str(second["target_end_date"].iloc[0].date()) == "2030-03-17"
    assert second["value"].iloc[2] < simulated.series["2030-03-11":"2030-03-17"].sum() < second["value"].iloc[-3]


def test_a_backtest_never_sees_the_future(simulated):
    window = simulated.between(None, "2030-02-24")
    changed = eg.read_counts(
        window.series.mask(window.series.index > "2030-02-03", window.series * 2), population=window.population
    )
    first, second = (
        eg.backtest(eg.models.Network, each, horizon=14, every=28).tables["forecasts"] for each in (window, changed)
    )
    assert len(first) == 2 * 3
    assert first["q50"].equals(second["q50"])
    assert (second["observed"] == 2 * first["observed"]).all()


def test_the_weighted_interval_score_is_the_published_sum_over_intervals():
    forecast, observed = np.sort(np.random.default_rng(0).lognormal(size=23)), 2.5
    total = abs(observed - forecast[11]) / 2
    for k, alpha in enumerate(2 * LEVELS[:11]):
        low, high = forecast[k], forecast[-1 - k]
        total += alpha / 2 * (high - low) + max(low - observed, 0) + max(observed - high, 0)
    assert weighted_interval_score(observed, forecast) == pytest.approx(total / 11.5)


def test_the_baselines_repeat_last_week_and_continue_its_growth():
    found = baselines(np.array([np.nan, 400, 999, 1999]), 2)
    assert found["last_week"][:, 11] == pytest.approx([1999, 1999])
    assert found["last_growth"][:, 11] == pytest.approx([3999, 7999])


def test_only_a_clear_shortfall_is_rejected():
    best, noise = np.zeros(100), np.resize([1.0, -1.0], 100)
    table = rank({"noisy": noise - 0.1, "tiny": best - 0.01, "clear": 0.1 * noise - 0.1, "best": best}).set_index(
        "model"
    )
    assert table["rejected"].to_dict() == {"best": False, "tiny": False, "noisy": False, "clear": True}


@pytest.mark.parametrize("shape", [0.3, 0.8])
def test_pareto_k_is_that_of_the_weights_and_not_of_their_logs(shape):
    assert pareto_k(-shape * np.log((np.arange(1000) + 0.5) / 1000)) == pytest.approx(shape, abs=0.05)


def test_a_backtest_does_not_count_a_fit_whose_steps_failed_their_check(simulated, monkeypatch, codes):
    monkeypatch.setattr("epigrad.inference.mcmc.run.Run.solved", False)
    monkeypatch.setattr("epigrad.inference.sampling.GRIDS", [None])
    result = eg.backtest(eg.models.Network, simulated.between(None, "2030-02-10"), horizon=7, drift=False, draws=2000)
    assert "not_converged" in codes(result)


@pytest.mark.slow
def test_counts_alone_cannot_choose(codes):
    result = eg.compare(eg.models.Network, choosing.simulate("a", 0)[0])
    assert result.converged
    assert result.summary["verdict"]["heterogeneity"] == "undecided"
    assert "cannot_choose" in codes(result)
    # A well-specified model's log score is near minus the entropy of its noise: a quarter of the count, nearly normal.
    scores = result.tables["pointwise"].set_index("date")["heterogeneous"]
    entropy = np.log(0.25 * choosing.simulate("a", 0)[0].series[scores.index] * np.sqrt(2 * np.pi * np.e))
    assert scores.mean() == pytest.approx(-entropy.mean(), abs=0.25)

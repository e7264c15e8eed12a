from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import epigrad as eg
from benchmarks.simulated import DEMO_POPULATION, demo_wave
from epigrad.control.decisions.refitting import _longer
from epigrad.problems import Lockdown, Rollout
from epigrad.report import findings

CASES = eg.read_counts(demo_wave(), population=DEMO_POPULATION, simulated=True)


@pytest.mark.slow
def test_replanning_lies_between_perfect_knowledge_and_a_fixed_plan(japanese_page):
    fit = eg.fit(eg.models.Network, CASES.between(None, CASES.series.index[27]), generation_time=6, full=False)
    result = eg.replan(fit, Lockdown(weeks=16, ifr=0.0068), every=6, worlds=4, draws=30)
    regret, worlds = result.to_pandas()["regret"], result.tables["worlds"]
    assert result.summary["fits"] == 4 * 2 and result.summary["simulated"]
    assert 0 < regret["replanning"] < regret["fixed plan"] < regret["no policy"]
    objectives = worlds.pivot(index="world", columns="policy", values="objective")
    assert (objectives["perfect knowledge"] <= objectives.min(axis=1) * (1 + 1e-4)).all()
    assert "simulated worlds" in findings(result)[0] and "再計画" in japanese_page(result)
    with pytest.raises(eg.InputError, match="each one input of the fitted model"):
        eg.replan(fit, Rollout(weeks=8, ifr=0.0068))


def test_a_saved_fit_cannot_be_fitted_again():
    with pytest.raises(eg.InputError, match="does not hold them"):
        eg.replan(eg.load(Path(__file__).parents[1] / "batches" / "simulated_fit_format_1"), Lockdown)


def test_simulated_counts_follow_weekly_ones_by_the_week_and_hide_the_real_ones():
    weeks = pd.date_range("2030-01-06", periods=8, freq="7D")
    counts = eg.read_counts(
        pd.Series([50, 80, 90, 150, 210, 300, 350, 420], weeks, name="new cases"), population=1e6
    ).between(None, weeks[3])
    longer = _longer(counts, np.array([7, 7]), 7)
    assert longer.series.tolist() == longer.whole.tolist() == [50, 80, 90, 150, 7, 7] and longer.interval_days == 7
    assert longer.series.index.equals(weeks[:6])

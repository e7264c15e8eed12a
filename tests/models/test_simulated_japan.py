"""The simulated Japans judge the joint fit, so their own truths are checked here."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import epigrad as eg
from benchmarks import simulated_japan as japan

NATIONAL = pd.Series(6e4 * np.exp(np.sin(np.arange(len(japan.DATES)) / 25)), japan.DATES)


def test_the_equations_give_the_reference_infections():
    world = japan.World(cv2=1.0, waning=1 / 240, reshuffle=1 / 60)
    engine, rng = japan.Equations(world, np.full(47, 1e-6 * japan.GAMMA)), np.random.default_rng(0)
    infections = sum(engine.advance(np.full(47, 2.5), rng) for _ in range(730))
    assert infections == pytest.approx(1.760608, rel=2e-4)


@pytest.mark.parametrize("name", ["equals-different", "fading-different", "lasting-different"])
def test_the_renewal_process_has_its_worlds_protection_curve(name):
    engine, rng = japan.Renewal(japan.WORLDS[name], np.full(47, 1e-4)), np.random.default_rng(0)
    infected = engine.advance(np.ones(47), rng).mean()
    engine._IMPORTED = 1e-30
    for day in range(1, 181):
        engine.advance(np.zeros(47), rng)
        if day in (30, 180):
            weights = engine._activity**2
            fall = -np.log(engine._state[0] @ weights / (engine._sizes @ weights)).mean()
            assert fall / infected == pytest.approx(japan.WORLDS[name].protection(day), rel=0.005)


@pytest.mark.parametrize("engine", ["same", "different"])
def test_a_japan_follows_the_nation_and_is_read_as_the_ministrys_file(engine, tmp_path, monkeypatch):
    simulated = japan.simulate(replace(japan.WORLDS["fading-same"], engine=engine), 0, NATIONAL)
    weekly = simulated.counts.sum(axis=1).resample("W").sum() / NATIONAL.resample("W").sum()
    assert np.abs(np.log(weekly)).max() < 0.2
    # A survey counts a person once, so it finds fewer than the infections.
    infections = simulated.counts[:"2023-02-23"].sum() @ (1 / simulated.reporting) / japan.POPULATIONS.sum()
    assert 0.6 * infections < np.mean([japan.surveys(simulated, seed).share.iloc[1] for seed in range(20)]) < infections
    japan.write(simulated, tmp_path)
    monkeypatch.setenv("EPIGRAD_MHLW", str(tmp_path))
    assert eg.read_counts("mhlw", region="Kochi").to_pandas().squeeze().tolist() == simulated.counts.Kochi.tolist()

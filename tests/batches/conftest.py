"""Simulated counts of three prefectures, and a small batch over them."""

import numpy as np
import pandas as pd
import pytest

STUDY = """
[data]
file = "counts.csv"
simulated = true
disease = "COVID-19"

[fit]
full = false

[sampler]
chains = 2
warmup = 60
draws = 60
retries = 0

[batch]
regions = "all"
windows = [{ from = 2031-01-01, to = 2031-03-01 }, { from = 2031-03-02, to = 2031-04-30 }]
"""


@pytest.fixture(scope="session")
def study(tmp_path_factory):
    """Two waves, with peaks on days 30 and 90. Tottori has too few cases to fit."""
    folder = tmp_path_factory.mktemp("study")
    t = np.arange(120)
    shape = 0.01 + sum(1 / np.cosh((t - peak) / 10) ** 2 for peak in (30, 90))
    rng = np.random.default_rng(0)
    heights = {"Tokyo": 3000, "Osaka": 800, "Okinawa": 200, "Tottori": 1}
    counts = {name: rng.poisson(height * shape * rng.gamma(50, 1 / 50, len(t))) for name, height in heights.items()}
    pd.DataFrame({"Date": pd.date_range("2031-01-01", periods=len(t)), **counts}).to_csv(
        folder / "counts.csv", index=False
    )
    (folder / "study.toml").write_text(STUDY)
    return folder / "study.toml"

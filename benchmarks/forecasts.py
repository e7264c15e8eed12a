"""Forecasts of five prefectures' cases in four waves, which had no part in choosing either model's defaults.

python -m benchmarks.forecasts [FILE [MODEL]]      the ministry's case file, mhlw unless given; trend unless given
"""

import sys
from typing import Any

import pandas as pd

import epigrad as eg
from epigrad.models.lookup import find_forecaster

TESTING = ("Tokyo", "Osaka", "Aichi", "Fukuoka", "Hokkaido")
WAVES = (5, 6, 7, 8)


def run(file: str, model: str, regions: tuple[str, ...], **options: Any) -> Any:
    """A forecast every 28 days from the first day of the first of `WAVES` to the end of the last."""
    first, last = (eg.data.japan.wave(number) for number in (WAVES[0], WAVES[-1]))
    window = pd.Timestamp(first.first) - pd.Timedelta(days=28), last.last
    series = [counts.between(*window) for counts in eg.data.read_regions(file, list(regions)).values()]
    return eg.backtest(find_forecaster(model), series, every=28, **options)


if __name__ == "__main__":
    file, model = [*sys.argv[1:], *("mhlw", "trend")[len(sys.argv) - 1 :]]
    result = run(file, model, TESTING, **({} if model == "trend" else {"retries": 1, "cores": 1}))
    print(result, result.tables["by_horizon"].round(3).to_string(), sep="\n\n")
    print({key: result.summary[key] for key in ("forecasts", "warnings", "relative_wis", "relative_log_wis")})

"""The command `backtest`."""

from typing import Annotated

import typer

from epigrad.cli.fitting import Drift, Horizon, Lookback, Sampler, Statistics, run_command
from epigrad.cli.options import Output, Source

Every = Annotated[
    int | None, typer.Option(metavar="DAYS", help="Between forecasts; 14 unless given.", show_default=False)
]


def backtest(
    source: Source,
    statistics: Statistics,
    sampler: Sampler,
    output: Output,
    horizon: Horizon = None,
    every: Every = None,
    lookback: Lookback = None,
    drift: Drift = None,
) -> None:
    """Forecast from many past dates in the window, and score the forecasts against two baselines."""
    ahead = {"horizon": horizon, "every": every, "lookback": lookback}
    run_command("backtest", source, statistics, sampler, output, {"drift": drift}, ahead)

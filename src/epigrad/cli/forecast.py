"""The command `forecast`."""

from epigrad.cli.fitting import Drift, Horizon, Lookback, Sampler, Statistics, run_command
from epigrad.cli.options import Output, Source


def forecast(
    source: Source,
    statistics: Statistics,
    sampler: Sampler,
    output: Output,
    horizon: Horizon = None,
    lookback: Lookback = None,
    drift: Drift = None,
) -> None:
    """Forecast the cases after the window's last day, with drift unless it is refused."""
    run_command(
        "forecast", source, statistics, sampler, output, {"drift": drift}, {"horizon": horizon, "lookback": lookback}
    )

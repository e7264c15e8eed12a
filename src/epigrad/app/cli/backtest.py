"""The command `backtest`."""

from dataclasses import asdict, dataclass
from typing import Annotated, Any

import typer

from epigrad.app.cli.common import finish, print_table
from epigrad.app.cli.fitting import Drift, ForecastFlags, Regions, SamplerFlags, Statistics, region_list, run_flags
from epigrad.app.cli.options import Output, VintageFlags


def _option(text: str, metavar: str, panel: str = "What to score") -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel=panel, show_default=False)


@dataclass(frozen=True)
class Scoring:
    """The options of backtests alone. They go in the study's table `forecast`."""

    every: Annotated[int | None, _option("Between forecasts; 14 unless given, or 7 for vintages.", "DAYS")] = None
    first_origin: Annotated[str | None, _option("Make no forecast before this day.", "DATE")] = None
    truth: Annotated[str | None, _option("Weekly totals to score against, not the latest counts.", "FILE")] = None
    against: Annotated[list[str] | None, _option("Other models' forecasts, or a folder of them.", "FILE")] = None
    exclude: Annotated[str | None, _option("Weeks to leave out, by location and target_end_date.", "FILE")] = None
    target: Annotated[str | None, _option("Which target of those files, if they have several.", "NAME")] = None
    populations: Annotated[str | None, _option("The people of each location.", "FILE")] = None


Workers = Annotated[int | None, _option("Local processes; by default one a core, if there is much to do.", "N", "Dask")]
Scheduler = Annotated[str | None, _option("Use the Dask scheduler at this address.", "ADDRESS", "Dask")]


def backtest(
    source: VintageFlags,
    statistics: Statistics,
    sampler: SamplerFlags,
    output: Output,
    outlook: ForecastFlags,
    scoring: Scoring,
    regions: Regions = None,
    drift: Drift = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
) -> None:
    """Forecast from many past dates, and score the forecasts beside two baselines and other models'."""
    from epigrad.report import findings
    from epigrad.report.backtest import breakdowns
    from epigrad.report.figures.language import Say

    parts = {"drift": drift, "pool": region_list(regions, source)}
    ahead = outlook.table() | asdict(scoring) | {"against": scoring.against or None}
    result = run_flags("backtest", source, statistics, sampler, parts, ahead, workers=workers, scheduler=scheduler)
    if not output.json:
        for table in breakdowns(result, Say(output.lang)):
            print_table(table, output.lang, most_rows=100)
            typer.echo()
    shown = ["method", "targets", "wis", "log_wis", "coverage_50", "coverage_90", "relative_wis", "relative_log_wis"]
    finish(result, output, "\n".join(findings(result, output.lang)), result.tables["scores"][shown].round(3))

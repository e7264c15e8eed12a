"""What `fit`, `compare`, `forecast` and `backtest` share: flags, which are turned into a study and run."""

from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from epigrad.app.cli.common import finish
from epigrad.app.cli.options import DataFlags, Output
from epigrad.app.cli.progress import progress_bar
from epigrad.errors import InputError
from epigrad.settings import parse_settings, parse_value

if TYPE_CHECKING:
    from epigrad.results import Json, Result


def _model(text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel="The model", show_default=False)


def _sampler(text: str, metavar: str | None = "N") -> Any:
    return typer.Option(help=text, metavar=metavar, rich_help_panel="The sampler", show_default=False)


_MODELS = "One of the catalogue, or path/to/file.py:Name. Unless given, network; or trend, to forecast."
_LIKELIHOODS = "negative-binomial unless given; poisson, binomial, lognormal, robust, or path/to/file.py:Name."
Drift = Annotated[
    bool | None, _model("Let behaviour change transmission, as it does by default.", "--drift/--no-drift")
]
Horizon = Annotated[
    int | None, typer.Option(metavar="DAYS", help="How far ahead; 28 unless given.", show_default=False)
]
Lookback = Annotated[
    int | None, typer.Option(metavar="DAYS", help="How many of the latest days to fit.", show_default=False)
]
Seasonal = Annotated[bool | None, typer.Option("--seasonal", help="Learn the yearly cycle from years of counts.")]
ReportingDelay = Annotated[
    str | None,
    typer.Option(metavar="SHARES", help="The share of a count that is in after 0, 1, 2… days, as in 0.3,0.7,1."),
]
Regions = Annotated[
    str | None,
    typer.Option(metavar="NAMES", help="Several regions, as in Tokyo,Chiba; or all.", rich_help_panel="Which counts"),
]


@dataclass(frozen=True)
class ForecastFlags:
    """The options of both forecasts and backtests. They go in the study's table `forecast`."""

    horizon: Horizon = None
    lookback: Lookback = None
    seasonal: Seasonal = None
    reporting_delay: ReportingDelay = None

    def table(self) -> "Json":
        shares = self.reporting_delay and parse_value(self.reporting_delay)
        if isinstance(shares, str | bool):
            raise InputError(f"--reporting-delay takes shares, as in 0.3,0.7,1, not {self.reporting_delay!r}.")
        return asdict(self) | {"reporting_delay": [shares] if isinstance(shares, float) else shares}


def region_list(text: str | None, source: DataFlags) -> list[str] | str | None:
    """The value of `--regions`, as a study has it."""
    if text is not None and source.region is not None:
        raise InputError("--region and --regions both choose the regions. Keep one.")
    return text if text is None or text == "all" else [name.strip() for name in text.split(",")]


@dataclass(frozen=True)
class Statistics:
    """The epidemic model, and the common parts of the statistical one. A study file reaches the others."""

    model: Annotated[str | None, _model(_MODELS)] = None
    settings: Annotated[list[str] | None, _model("Hold a parameter at a value.", "--set", metavar="NAME=VALUE")] = None
    prior: Annotated[list[str] | None, _model("Fit one, as in cv2='LogNormal(0, 1)'.", metavar="NAME=DIST")] = None
    generation_time: Annotated[
        str | None, _model("Days from one infection to the next, unless --disease or gamma says.", metavar="MEAN[,SD]")
    ] = None
    full: Annotated[bool | None, _model("Weekly drift and holidays; a fit's default.", "--full/--no-full")] = None
    observe: Annotated[
        str | None, _model("What FILE measures: a state such as I, a named flow, or deaths.", metavar="SIGNAL")
    ] = None
    likelihood: Annotated[str | None, _model(_LIKELIHOODS, metavar="NAME")] = None
    by: Annotated[
        str | None, _model("The column that names each count's class: age, or state+age.", metavar="COLUMN")
    ] = None
    contacts: Annotated[str | None, _model("A contact matrix, for network-classes.", metavar="FILE")] = None
    sizes: Annotated[str | None, _model("The sizes of its groups.", metavar="FILE")] = None
    start: Annotated[str | None, _model("Start the model on this day, before the first count.", metavar="DATE")] = None
    changes: Annotated[str | None, _model("Days on which transmission takes a step.", metavar="DATE,DATE")] = None
    drift_days: Annotated[int | None, _model("Days between the drift's knots; 7 in a daily fit.", metavar="N")] = None
    fatality_drift: Annotated[
        bool | None, _model("Let fatality change too, as in a fit with deaths.", "--fatality-drift/--no-fatality-drift")
    ] = None
    delay: Annotated[
        str | None, _model("Days from infection to report, as in 7,3; or 0. Measures fit it.", metavar="MEAN,SD")
    ] = None
    holidays: Annotated[
        bool | None, _model("Allow for Japan's holidays, New Year and Obon.", "--holidays/--no-holidays")
    ] = None
    survey: Annotated[str | None, _model("A table of antibody surveys, or japan for the built-in.", metavar="FILE")] = (
        None
    )
    measures: Annotated[str | None, _model("A table of dated measures, or japan for the built-in.", metavar="FILE")] = (
        None
    )
    deaths: Annotated[str | None, _model("A table of deaths to fit beside the cases, or mhlw.", metavar="FILE")] = None
    deaths_column: Annotated[str | None, _model("As --column, for the table of deaths.", metavar="NAME")] = None
    deaths_counts: Annotated[str | None, _model("As --counts, for the table of deaths.", metavar="KIND")] = None
    variants: Annotated[Literal["japan"] | None, _model("Allow for Japan's variants.")] = None

    def tables(self) -> "dict[str, Json]":
        """The study's tables `model` and `fit`."""
        priors = {}
        for text in self.prior or ():
            name, _, prior = (part.strip() for part in text.partition("="))
            if not prior or name in priors:
                raise InputError(
                    f"--prior takes NAME=DIST once for each name, as in cv2='LogNormal(0, 1)', not {text!r}."
                )
            priors[name] = prior
        of_deaths = {"column": self.deaths_column, "counts": self.deaths_counts}
        of_deaths = {name: value for name, value in of_deaths.items() if value is not None}
        if of_deaths and not self.deaths:
            raise InputError("--deaths-column and --deaths-counts describe --deaths FILE.")
        parts = {
            **{name: getattr(self, name) for name in ("full", "observe", "likelihood", "by", "start")},
            "changes": self.changes and [date.strip() for date in self.changes.split(",")],
            "generation_time": self.generation_time and parse_value(self.generation_time),
            "drift_days": self.drift_days,
            "fatality_drift": self.fatality_drift,
            "delay": self.delay and parse_value(self.delay),
            "holidays": self.holidays,
            "surveys": self.survey and ("japan" if self.survey == "japan" else {"file": self.survey}),
            "measures": self.measures
            and {"in_force": "japan" if self.measures == "japan" else {"file": self.measures}},
            "deaths": self.deaths and {"file": self.deaths, **of_deaths},
            "variants": self.variants,
        }
        model = {"name": self.model or "network", "set": parse_settings(self.settings), "priors": priors}
        return {"model": model | {"contacts": self.contacts, "sizes": self.sizes}, "fit": parts}


@dataclass(frozen=True)
class SamplerFlags:
    """The study's table `sampler`."""

    method: Annotated[
        Literal["auto", "nuts", "laplace", "prior"] | None,
        _sampler("laplace is a rough look; prior fits nothing.", None),
    ] = None
    chains: Annotated[int | None, _sampler("4 unless given.")] = None
    warmup: Annotated[int | None, _sampler("Iterations of each chain before its draws.")] = None
    draws: Annotated[int | None, _sampler("Draws of each chain. Unless given, as many as convergence needs.")] = None
    target_accept: Annotated[float | None, _sampler("Nearer 1 gives smaller steps and fewer divergences.", "P")] = None
    seed: Annotated[int, _sampler("The same seed gives the same numbers; 0 unless given.")] = 0


def run_flags(
    command: str,
    source: DataFlags,
    statistics: Statistics,
    sampler: SamplerFlags,
    parts: "Json | None" = None,
    forecast: "Json | None" = None,
    **cluster: int | str | None,
) -> "Result":
    """Run the study that the flags spell out."""
    from epigrad.app.studies.single import run_study

    tables = statistics.tables()
    tables |= {"fit": tables["fit"] | (parts or {}), "sampler": asdict(sampler), "forecast": forecast or {}}
    study = {"command": command, "data": source.study(), **tables}
    with progress_bar() as progress:
        return run_study(study, progress, choose_model=statistics.model is None, **cluster)[0]


def run_command(
    command: str,
    source: DataFlags,
    statistics: Statistics,
    sampler: SamplerFlags,
    output: Output,
    parts: "Json | None" = None,
) -> None:
    """Run the study that the flags spell out, and finish with its findings."""
    from epigrad.report import findings

    result = run_flags(command, source, statistics, sampler, parts)
    finish(result, output, "\n".join(findings(result, output.lang)))

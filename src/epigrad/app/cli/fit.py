"""The command `fit`."""

from typing import Annotated

import typer

from epigrad.app.cli.fitting import Drift, SamplerFlags, Statistics, run_command
from epigrad.app.cli.options import DataFlags, Output

Pool = Annotated[str | None, typer.Option(metavar="REGIONS", help="Fit these at once, as in Tokyo,Chiba; or all.")]
Stochastic = Annotated[
    bool | None,
    typer.Option("--stochastic/--no-stochastic", help="Let the epidemic move by chance, as a small outbreak does."),
]
Together = Annotated[
    bool | None,
    typer.Option("--together", help="Take the pooled regions as one epidemic, with a shared path and travel."),
]
Centres = Annotated[
    str | None, typer.Option(metavar="FILE", help="With --together, each region's latitude and longitude.")
]


def fit(
    source: DataFlags,
    statistics: Statistics,
    sampler: SamplerFlags,
    output: Output,
    drift: Drift = None,
    stochastic: Stochastic = None,
    pool: Pool = None,
    together: Together = None,
    centres: Centres = None,
) -> None:
    """Fit a model to case counts, and say what they can and cannot tell."""
    regions = pool if pool in (None, "all") else [name.strip() for name in str(pool).split(",")]
    parts: dict[str, object] = {"drift": drift, "stochastic": stochastic, "pool": regions, "together": together}
    parts["centres"] = centres and {"file": centres}
    run_command("fit", source, statistics, sampler, output, parts)

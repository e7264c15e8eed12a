"""`epigrad simulate`."""

from typing import Annotated

import typer

from epigrad.cli.common import finish
from epigrad.cli.loading import load_model
from epigrad.cli.options import Output


def simulate(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="sir, network, or path/to/file.py:Name.")],
    output: Output,
    settings: Annotated[list[str] | None, typer.Option("--set", metavar="NAME=VALUE")] = None,
    days: Annotated[float, typer.Option(help="How long to run.", metavar="N")] = 365,
) -> None:
    """Run a model forward."""
    from epigrad.analysis.records import simulation
    from epigrad.core.simulate import simulate as run

    chosen = load_model(model, settings)
    finish(simulation(chosen, {}, run(chosen, days)), output)

"""`epigrad analyze`."""

from typing import Annotated

import typer

from epigrad.cli.common import finish
from epigrad.cli.loading import load_model
from epigrad.cli.options import Output


def analyze(
    model: Annotated[str, typer.Argument(metavar="MODEL", help="sir, network, or path/to/file.py:Name.")],
    output: Output,
    settings: Annotated[list[str] | None, typer.Option("--set", metavar="NAME=VALUE")] = None,
    grad: Annotated[bool, typer.Option("--grad", help="Also give the derivatives by every parameter.")] = False,
) -> None:
    """R0, the herd-immunity threshold, the final size and the peak of a model."""
    from epigrad import analysis

    finish(analysis.analyze(load_model(model, settings), grad=grad), output)

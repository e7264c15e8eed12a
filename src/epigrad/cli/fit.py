"""The command `fit`."""

from typing import Annotated

import typer

from epigrad.cli.common import finish, progress_bar
from epigrad.cli.loading import parse_settings
from epigrad.cli.options import Output, Source


def fit(
    source: Source,
    output: Output,
    model: Annotated[str, typer.Option(help="A model of the catalogue, or path/to/file.py:Name.")] = "network",
    settings: Annotated[list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="Hold a parameter.")] = None,
    prior: Annotated[list[str] | None, typer.Option(metavar="NAME=DIST", help="As in cv2='LogNormal(0, 1)'.")] = None,
    drift: Annotated[bool, typer.Option("--drift", help="Let behaviour change transmission.")] = False,
    chains: int | None = None,
    warmup: int | None = None,
    draws: int | None = None,
    seed: int = 0,
) -> None:
    """Fit a model to case counts, and say what they can and cannot tell."""
    counts = source.read()
    priors = parse_settings(settings) | dict(text.split("=", 1) for text in prior or ())

    from epigrad import inference, report
    from epigrad.models.lookup import find_model

    options = {"drift": drift, "chains": chains, "warmup": warmup, "draws": draws, "seed": seed}
    with progress_bar() as progress:
        result = inference.fit(find_model(model), counts, priors=priors, progress=progress, **options)
    result.summary["study"] = {"command": "fit", "data": source.study(), "model": {"name": model}}
    finish(result, output, "\n".join(report.findings(result, output.lang)))

"""`epigrad simulate`."""

from typing import Annotated

import typer

from epigrad.app.cli.choosing import LISTED, ModelFlags
from epigrad.app.cli.common import finish
from epigrad.app.cli.options import Output

_ROWS = 20


def simulate(
    chosen: ModelFlags, output: Output, days: Annotated[float, typer.Option(help="How long to run.", metavar="N")] = 365
) -> None:
    """Run a model forward."""
    values = chosen.values(output)

    from epigrad.analysis.records import repeat
    from epigrad.report import findings

    result = repeat("simulate", chosen.model, values, {"days": days, "stiff": chosen.stiff})
    run = result.tables["run"]
    rows = sorted({*range(0, len(run), max(1, round(len(run) / _ROWS))), len(run) - 1})
    columns = [name for name in ("t", *result.summary["people"], "incidence", "r_t") if name in run]
    finish(result, output, " ".join(findings(result, output.lang)), run.loc[rows, columns])


simulate.__doc__ = f"{simulate.__doc__}\n\n{LISTED}"

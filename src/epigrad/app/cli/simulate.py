"""`epigrad simulate`."""

from dataclasses import replace
from functools import partial
from typing import Annotated

import typer

from epigrad.app.cli.choosing import LISTED, ModelFlags, option
from epigrad.app.cli.common import finish
from epigrad.app.cli.options import Output

_ROWS = 20
_chance = partial(option, "Chance")


def simulate(
    chosen: ModelFlags,
    output: Output,
    days: Annotated[float, typer.Option(help="How long to run.", metavar="N")] = 365,
    stochastic: Annotated[bool, _chance("Run by chance, among --population whole people.", "--stochastic")] = False,
    runs: Annotated[int | None, _chance("How many runs; 1,000 unless given.", metavar="N")] = None,
    seed: Annotated[int | None, _chance("The same seed gives the same runs; 0 unless given.", metavar="N")] = None,
) -> None:
    """Run a model forward."""
    asked = {"days": days, "stiff": chosen.stiff, "stochastic": stochastic, "runs": runs, "seed": seed}
    if chosen.cases is None or stochastic:
        asked["population"] = chosen.population  # type: ignore[assignment]
    values = (chosen if chosen.cases else replace(chosen, population=None)).values(output)

    from epigrad.analysis.records import repeat
    from epigrad.report import findings

    result = repeat("simulate", chosen.model, values, asked)
    if stochastic:
        run = result.tables["bands"]
        # Up to the last day on which much still happens.
        run = run.loc[: run.filter(regex="_q").diff().ne(0).any(axis=1)[::-1].idxmax()]
        columns = ["t", *run.filter(regex="^(prevalence|infections)_q")]
    else:
        run = result.tables["run"]
        columns = [name for name in ("t", *result.summary["people"], "incidence", "r_t") if name in run]
    rows = sorted({*range(0, len(run), max(1, round(len(run) / _ROWS))), len(run) - 1})
    finish(result, output, " ".join(findings(result, output.lang)), run.loc[rows, columns])


simulate.__doc__ = f"{simulate.__doc__}\n\n{LISTED}"

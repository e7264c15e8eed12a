"""The command `compare`."""

from pathlib import Path
from typing import Annotated

import typer

from epigrad.app.cli.common import finish
from epigrad.app.cli.fitting import SamplerFlags, Statistics, run_command
from epigrad.app.cli.options import DataFlags, Output
from epigrad.errors import InputError

Others = Annotated[
    list[str] | None, typer.Argument(metavar="[DIR]...", help="With a saved fit for FILE: the others to rank it with.")
]


def compare(
    source: DataFlags, statistics: Statistics, sampler: SamplerFlags, output: Output, others: Others = None
) -> None:
    """Ask what turned a wave: heterogeneity, changing behaviour, both or neither. Or rank saved fits: DIR DIR..."""
    if not (others or Path(source.file).is_dir()):
        run_command("compare", source, statistics, sampler, output)
        return
    folders = [source.file, *(others or ())]
    if len(set(folders)) < max(len(folders), 2):
        raise InputError("Ranking needs at least two different folders, each saved by epigrad fit --out.")
    if (source, statistics, sampler) != (DataFlags(source.file), Statistics(), SamplerFlags()):
        raise InputError(
            "Saved fits are ranked as they are. Leave out the flags for the counts, the model and the sampler."
        )

    from epigrad.app.studies.folders import check_not_read
    from epigrad.app.studies.store import load_plain
    from epigrad.posterior.ranking import rank_fits
    from epigrad.report import findings

    check_not_read(output.out, *folders)
    result = rank_fits({folder: load_plain(folder) for folder in folders})
    finish(result, output, "\n".join(findings(result, output.lang)))

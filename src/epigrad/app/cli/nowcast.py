"""The command `nowcast`."""

from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated, Any

import typer

from epigrad.app.cli.common import finish
from epigrad.app.cli.options import Output, VintageFlags
from epigrad.app.cli.progress import progress_bar

if TYPE_CHECKING:
    from epigrad.data.vintages import Vintages

_ROWS = 14


def _option(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar, show_default=False)


def nowcast(
    source: VintageFlags,
    output: Output,
    as_of: Annotated[str | None, _option("Use only what had been published by this day.", "DATE")] = None,
    max_delay: Annotated[int | None, _option("Days after which a count is final; found unless given.", "DAYS")] = None,
    seed: Annotated[int, _option("The same seed gives the same numbers; 0 unless given.", "N")] = 0,
) -> None:
    """Estimate what the latest counts will come to, from a table with the dates of events and of their reports."""
    vintages, last = _read(source)

    import epigrad
    from epigrad.report import findings

    with progress_bar() as progress:
        result = epigrad.nowcast(vintages, as_of or last, max_delay=max_delay, seed=seed, progress=progress)
    finish(result, output, "\n".join(findings(result, output.lang)), result.tables["latest"].tail(_ROWS))


def _read(source: VintageFlags) -> "tuple[Vintages, str | None]":
    """The vintages of the window's events, and the window's last day."""
    from epigrad.data import japan
    from epigrad.data.counts import as_day
    from epigrad.data.vintages import read_vintages
    from epigrad.data.vintages_window import events_between

    options = asdict(source)
    file, first, last, wave = (options.pop(name) for name in ("file", "first", "last", "wave"))
    if wave is not None:
        first, last = first or str(japan.wave(wave).first), last or str(japan.wave(wave).last)
    window = (day and as_day(day, flag) for day, flag in ((first, "--from"), (last, "--to")))
    return events_between(read_vintages(file, **options), *window), last

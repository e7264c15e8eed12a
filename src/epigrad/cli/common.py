"""How every command shows its progress and ends."""

import json
import re
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import typer
from rich import box
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from epigrad.cli.options import Output
from epigrad.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

    from epigrad.results import Result

_MOST_ROWS = 40
#: How often progress is told outside a terminal.
SECONDS_A_LINE = 30


def printable(text: str) -> str:
    """Text that may come from a user's file, without the control characters that would steer a terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def say(text: str, style: str = "") -> None:
    """Print a paragraph on standard output, wrapped only in a terminal. The text is never taken as markup."""
    console = Console()
    console.print(Text(printable(text), style=style), soft_wrap=not console.is_terminal)


@contextmanager
def progress_bar() -> Iterator[Callable[[str, int, int], None]]:
    """A callback `progress(stage, done, total)` that draws on standard error, and may be called from any thread.

    A total of 0 is a stage of unknown length. Outside a terminal, each stage is named on a line of its own, and a long
    one says how far it has got every half minute.
    """
    console = Console(stderr=True)
    columns = TextColumn("{task.description}", markup=False), BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    bars = Progress(*columns, console=console, transient=True, redirect_stdout=False, refresh_per_second=4)
    tasks: dict[str, TaskID] = {}
    told = 0.0

    def progress(stage: str, done: int, total: int) -> None:
        nonlocal told
        if stage not in tasks:
            told = time.monotonic()
            for task in bars.tasks:
                if task.total is None:
                    bars.update(task.id, total=1, completed=1)
            tasks[stage] = bars.add_task(stage, total=total or None)
            if console.is_terminal:
                bars.start()
            else:
                typer.echo(f"{stage}...", err=True)
        elif total and not console.is_terminal and time.monotonic() - told >= SECONDS_A_LINE:
            told = time.monotonic()
            typer.echo(f"{stage}: {done:,} of {total:,}", err=True)
        bars.update(tasks[stage], completed=done, total=total or None)

    try:
        yield progress
    finally:
        if bars.live.is_started:
            bars.stop()


def print_json(summary: Mapping[str, object]) -> None:
    """Print one object of strict JSON."""
    from epigrad.results import to_json

    typer.echo(json.dumps(to_json(summary), allow_nan=False))


def print_warnings(entries: Iterable[Mapping[str, object]]) -> None:
    """Print each warning with its code."""
    for entry in entries:
        say(f"Warning ({entry['code']}): {entry['message']}", style="yellow")


def _cell(value: object) -> Text:
    from epigrad.results import to_json

    value = to_json(value)
    if isinstance(value, bool):
        return Text("yes" if value else "no")
    if isinstance(value, int | float):
        return Text(f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.5g}")
    return Text("-" if value is None else printable(str(value)))


def print_table(frame: "pd.DataFrame", most_rows: int = _MOST_ROWS) -> None:
    """Print a table without its index; of a long one, the two ends. No number is ever cut to fit the terminal."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for name, dtype in frame.dtypes.items():
        table.add_column(_cell(name), justify="right" if dtype.kind in "fiu" else "left")
    rows = list(frame.itertuples(index=False))
    if len(rows) > most_rows:
        rows = [*rows[:10], ("…",) * frame.shape[1], *rows[-10:]]
    for row in rows:
        table.add_row(*map(_cell, row))
    Console(width=1000).print(table)


def finish(
    result: "Result",
    output: Output,
    verdict: str = "",
    table: "pd.DataFrame | None" = None,
    beside: Sequence["Result"] = (),
) -> None:
    """Save the result, print its summary or else a table (its first, by default), the verdict and the warnings.

    Exits with 3 if the result is not to be trusted. If saving fails, the numbers are still printed.
    """
    # A plan repeats the doubts of the fit behind it, but a fit does not know those of its plan.
    judged = [result, *(other for other in beside if other.summary["kind"] == "plan")]
    failure = None
    if output.out is not None:
        from epigrad.studies import save

        with warnings.catch_warnings(record=True) as caught:
            try:
                save(result, output.out, force=output.force, lang=output.lang, beside=beside)
            except InputError as error:
                failure = error
        for entry in caught:
            typer.echo(f"Warning: {entry.message}", err=True)
    if output.json:
        print_json(result.summary)
    else:
        table = next(iter(result.tables.values()), None) if table is None else table
        if table is not None:
            print_table(table)
        if verdict:
            say(f"\n{verdict}")
        print_warnings(entry for each in judged for entry in each.warnings)
    if failure:
        raise failure
    if output.out is not None:
        page = output.out / "report.html"
        typer.echo(
            f"Saved in {output.out}." + (f" Open {page} in a browser." if page.exists() else ""), err=output.json
        )
    if not all(each.converged for each in judged):
        raise typer.Exit(3)

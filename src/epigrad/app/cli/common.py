"""How every command prints its result and ends."""

import json
import warnings
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from epigrad.app.cli.options import Output
from epigrad.app.cli.readings import printable as printable
from epigrad.app.cli.readings import tell_vintages
from epigrad.errors import InputError
from epigrad.messages import Message, translated
from epigrad.report.figures.glossary import column_in_words, named
from epigrad.report.figures.language import Say

if TYPE_CHECKING:
    import pandas as pd

    from epigrad.results import Result

Parts = Annotated[
    list[str] | None, typer.Option(help="The file of a saved fit's own process or likelihood.", metavar="FILE")
]

_MOST_ROWS = 40


def say(text: str, style: str = "") -> None:
    """Print a paragraph on standard output, wrapped only in a terminal. The text is never taken as markup."""
    console = Console()
    console.print(Text(printable(text), style=style), soft_wrap=not console.is_terminal)


def print_json(summary: Mapping[str, object]) -> None:
    """Print one object of strict JSON."""
    from epigrad.results import to_json

    typer.echo(json.dumps(to_json(summary), allow_nan=False))


def print_warnings(entries: Iterable[Mapping[str, object]], lang: str = "en") -> None:
    """Print each warning with its code."""
    from epigrad.results import message_of

    for entry in entries:
        code, message = entry["code"], message_of(entry)
        say(translated(Message("Warning ({code}): {message}").format(code=code, message=message), lang), style="yellow")


def where_saved(folder: Path, lang: str) -> str:
    """The last line of a command that has saved its result."""
    page, words = folder / "report.html", Say(lang)
    opening = words.of(Message("Open {page} in a browser.").format(page=page)) * page.exists()
    return words.sentences(words.of(Message("Saved in {folder}.").format(folder=folder)), opening)


def _cell(value: object, words: Say) -> Text:
    from epigrad.results import to_json

    value = to_json(value)
    if isinstance(value, bool):
        return Text(words.of(Message("yes")) if value else words.of(Message("no")))
    if isinstance(value, int | float):
        return Text(f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.5g}")
    return Text("-" if value is None else printable(named(str(value), words)))


def print_table(frame: "pd.DataFrame", lang: str = "en", most_rows: int = _MOST_ROWS) -> None:
    """Print a table without its index; of a long one, the two ends. No number is ever cut to fit the terminal."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    words = Say(lang)
    for name, dtype in frame.dtypes.items():
        table.add_column(_cell(column_in_words(name, words), words), justify="right" if dtype.kind in "fiu" else "left")
    rows = list(frame.itertuples(index=False))
    if len(rows) > most_rows:
        rows = [*rows[:10], ("…",) * frame.shape[1], *rows[-10:]]
    for row in rows:
        table.add_row(*(_cell(value, words) for value in row))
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
        from epigrad.app.studies import save

        with warnings.catch_warnings(record=True) as caught:
            try:
                save(result, output.out, force=output.force, lang=output.lang, beside=beside)
            except InputError as error:
                failure = error
        for entry in caught:
            typer.echo(f"Warning: {entry.message}", err=True)
    if result.summary["kind"] in ("nowcast", "forecast", "backtest"):
        tell_vintages(result, output.lang)
    if output.json:
        print_json(result.summary)
    else:
        from epigrad.report.subject import is_simulated

        table = next(iter(result.tables.values()), None) if table is None else table
        if is_simulated(result):
            say(Say(output.lang)("Simulated data."), style="bold")
        if table is not None:
            print_table(table, output.lang)
        if verdict:
            say(f"\n{verdict}")
        print_warnings((entry for each in judged for entry in each.warnings), output.lang)
    if failure:
        raise failure
    if output.out is not None:
        typer.echo(where_saved(output.out, output.lang), err=output.json)
    if not all(each.converged for each in judged):
        raise typer.Exit(3)

"""What the readers' arguments mean, written once for all of their docstrings."""

import inspect
import textwrap
from collections.abc import Callable

from epigrad.verbs import P, T, verb

_MEANINGS = {
    "source": 'The path of a CSV, TSV, xlsx or Parquet file, "-" for standard input, or a pandas Series or DataFrame.',
    "region": 'A prefecture ("Tokyo", "東京都", 13), "Japan", or a name in the file. By default, the only region or '
    "the file's own total.",
    "column": "The column of numbers, by its name, one row of its header, or its letter. By default, the one whose "
    "name fits.",
    "population": "People in the region. By default Japan's built-in figure, or that of a population column.",
    "simulated": "Marks the numbers as made up, in every result that comes from them.",
    "sheet": "A workbook's sheet, by its name or its number from 1.",
    "disease": "One of the several diseases that a table holds, or the one that it leaves unnamed.",
    "where": 'Keeps only some rows, as {"sex": "female"} or ["sex=female"] does. The value "*" adds all of them up.',
    "counts": 'What the numbers are: "daily" or "weekly" new counts, "sparse" new counts with no row where there were '
    'none, a "cumulative" total, a "stock" (a level on each date, such as people in hospital), or "rows" for a list '
    "with one case a row. By default the labels decide, or numbers that leave no doubt.",
    "dates": 'The order in dates such as 07/04/2020: "dmy", "mdy" or "ymd". For numbered weeks, "iso" (from Monday) '
    'or "mmwr" (from Sunday). For time stamps and Unix times, the time zone of the counts, such as "Asia/Tokyo".',
    "dated": 'Whether a week is dated by its "first" or "last" day. Unless the header says, the last.',
    "date_column": "The column of dates or day numbers, where several could be.",
    "year": "The year of the earliest date, if the dates have none.",
    "first_day": "The date of the first day, if the days are only numbered. By default 2000-01-01, with a warning.",
    "skip": "Days to take as missing, such as that of a backlog.",
    "encoding": 'A text file\'s encoding, such as "cp932". By default it is detected.',
    "decimal": 'The decimal mark, "." or ",". By default it is detected.',
    "refresh": 'Downloads "mhlw" again, though a copy is kept.',
    "progress": "Called with a label and two zeros when a download begins.",
}
_IGNORED = "No effect here. It is accepted so that one set of options serves every reader."


def reader(ignores: str = "", **own: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """Makes a reader a verb, whose docstring ends with `Args:`.

    `own` explains the arguments that mean something else in this reader, and `ignores` lists those that do nothing.
    """
    meanings = _MEANINGS | dict.fromkeys(ignores.split(), _IGNORED) | own

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        entries = [
            textwrap.fill(f"{name}: {meanings[name]}", 112, initial_indent=" " * 4, subsequent_indent=" " * 8)
            for name in inspect.signature(function).parameters
        ]
        # The empty first line keeps the entries' indentation through `inspect.cleandoc`.
        return verb("\n".join(["", "Args:", *entries]))(function)

    return decorate

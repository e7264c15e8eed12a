"""Printing how each file was read."""

import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

import typer

from epigrad.messages import translated
from epigrad.report.figures.language import Say

if TYPE_CHECKING:
    from epigrad.results import Result


def printable(text: str) -> str:
    """Text that may come from a user's file, without the control characters that would steer a terminal."""
    return re.sub(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]", "?", text)


def _print_reading(title: str, reading: Iterable[str], lang: str) -> None:
    typer.echo(printable("\n  ".join([title, *(translated(line, lang) for line in reading)])), err=True)


class _Readings(logging.Handler):
    """Prints the first reading of each topic, so that 47 regions take no more lines than one."""

    def __init__(self, lang: str | None) -> None:
        super().__init__()
        self.lang, self.told = lang, set[tuple[object, ...]]()

    def emit(self, record: logging.LogRecord) -> None:
        facts = vars(record)
        if self.lang and facts["topic"] not in self.told:
            self.told.add(facts["topic"])
            _print_reading(facts["title"], facts["reading"], self.lang)


@contextmanager
def telling_readings(lang: str | None) -> Iterator[None]:
    """Within this block, how each file is read goes to standard error at once. With no language, it does not."""
    logger = logging.getLogger("epigrad.data")
    before = logger.level, logger.handlers, logger.propagate
    logger.setLevel(logging.INFO)
    logger.handlers, logger.propagate = [_Readings(lang)], False
    try:
        yield
    finally:
        level, logger.handlers, logger.propagate = before
        logger.setLevel(level)


def tell_vintages(result: "Result", lang: str) -> None:
    """Vintages are read anew for each date, so only the result knows which reading it used."""
    read = result.summary.get("data") or {}
    read = (read.get("series") or [read])[0]
    told = [each.told for each in logging.getLogger("epigrad.data").handlers if isinstance(each, _Readings)]
    if read.get("reading") and told and not any(topic[0] == read["source"] for topic in told[0]):
        title = ", ".join(dict.fromkeys(filter(None, [read["source"], read["region"], read["column"]])))
        _print_reading(title, Say(lang).saved(read, "reading"), lang)

"""From a file or a pandas object to `Counts`."""

from collections.abc import Iterable
from dataclasses import replace
from numbers import Real
from typing import Any

import pandas as pd

from epigrad.data import checks, download, words
from epigrad.data.counts import Counts, as_day
from epigrad.data.hints import Hints, Log
from epigrad.data.periods import new_counts
from epigrad.data.selection import Selector, choose_sheet
from epigrad.data.sources import Readable, naming, open_source
from epigrad.errors import InputError

_SIMULATED = words.Words("simulated synthetic 模擬")


class Reader:
    """A source that is parsed once, and gives any number of series."""

    def __init__(self, source: Readable, region: str | int | None, want: str | None, options: dict[str, Any]) -> None:
        self.hints, self.log, self.want = Hints.checked(options), Log(), want
        self.opened = open_source(source, self.hints, self.log, download.DEATHS if want == "deaths" else download.CASES)
        self.table = choose_sheet(self.opened, _text(region), self.hints, self.log)
        self.selector = Selector(self.table, self.opened.name, self.hints, self.log)

    def counts(self, region: str | int | None, column: str | None, dose: int | None = None) -> Counts:
        """One region's new counts."""
        log, want = self.log.copy(), self.want or "cases"
        selection = self.selector.select(_text(region), _text(column), want, log, dose)
        frame = new_counts(selection, self.table.axis, self.hints, log)
        checks.check_meaning(selection.label, selection.context, want, log)
        if self.table.sentinel:
            frame = checks.before_sentinels(frame, log)
        frame = _without_skipped(frame, self.hints, log)
        checks.check_counts(frame, log)
        series = frame["count"].set_axis(_days(frame.index)).rename(selection.label)
        japanese = selection.place.japanese
        return Counts(
            series,
            _days(frame["start"]),
            series,
            region=selection.place.name,
            column=selection.label,
            population=japanese.population if japanese else selection.population,
            in_japan=japanese is not None,
            simulated=f"{selection.label} {selection.context}" in _SIMULATED,
            source=self.opened.name,
            sha256=self.opened.sha256,
            reading=tuple(log.reading),
            findings=tuple(log.findings),
        )


def _text(name: str | int | None) -> str | None:
    return None if name is None else str(name)


def _days(days: Any) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(days, name="date").as_unit("ns")


def _without_skipped(frame: pd.DataFrame, hints: Hints, log: Log) -> pd.DataFrame:
    given = [hints.skip] if isinstance(hints.skip, str) else hints.skip or ()
    for each in (part for entry in given for part in (entry.split(",") if isinstance(entry, str) else [entry])):
        day = as_day(each, "--skip")
        inside = (frame["start"] <= day) & (frame.index >= day)
        if not inside.any():
            raise InputError(f"--skip {day.date()} is not among its dates.")
        frame = frame.assign(count=frame["count"].mask(inside))
        log.say(f"{day.date()} is taken as missing, as asked.")
    return frame


def _with(counts: Counts, population: float | None, simulated: bool) -> Counts:
    if population is not None and not (isinstance(population, Real) and 1 <= population < 1e12):
        raise InputError(f"--population is {population!r}, and must be a positive number of people.")
    return replace(counts, population=population or counts.population, simulated=simulated or counts.simulated)


def read_counts(
    source: Readable | Counts,
    region: str | int | None = None,
    column: str | None = None,
    *,
    population: float | None = None,
    simulated: bool = False,
    **options: Any,
) -> Counts:
    """Read new cases from a table of any usual shape: a file, "-" for standard input, "mhlw", or a pandas object.

    The result's `reading` says how the table was understood, and its `warnings` what was odd. Where there are two
    readings, an `InputError` names the option that decides: `sheet`, `disease`, `where`, `counts`, `dates`, `dated`,
    `date_column`, `year`, `first_day`, `skip`, `encoding` or `decimal`. `refresh=True` downloads "mhlw" again.
    """
    if isinstance(source, Counts):
        if region is not None or column is not None or any(options.values()):
            raise InputError("These counts are read already. Choose the region and the column when reading the file.")
        return _with(source, population, simulated)
    with naming(source):
        counts = Reader(source, region, "cases", options).counts(region, column)
    return _with(counts, population, simulated)


def read_deaths(source: Readable, region: str | int | None = None, column: str | None = None, **options: Any) -> Counts:
    """Read new deaths as `read_counts` reads cases. "mhlw" is the ministry's file of deaths."""
    with naming(source):
        return Reader(source, region, "deaths", options).counts(region, column)


def read_regions(
    source: Readable,
    regions: Iterable[str | int] | None = None,
    column: str | None = None,
    *,
    population: float | None = None,
    simulated: bool = False,
    **options: Any,
) -> dict[str, Counts]:
    """Read new cases for several regions, parsing the file once. By default, every region in it, its total too."""
    with naming(source):
        reader = Reader(source, None, "cases", options)
        names = reader.selector.regions.names() if regions is None else list(regions)
        if not names:
            raise InputError("It names no regions. Give a file with a column or a row for each.")
        found = [reader.counts(name, column) for name in names]
        if population is not None and len({counts.population for counts in found}) > 1:
            raise InputError("Its regions differ in population, so one --population cannot serve them. Leave it out.")
    return {str(counts.region): _with(counts, population, simulated) for counts in found}

"""From a file or a pandas object to `Counts`."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from epigrad.data.classes import in_order, is_everyone, is_unknown
from epigrad.data.counts import Counts
from epigrad.data.dates import Day
from epigrad.data.hints import Hints, Log, OnProgress, Where, listed
from epigrad.data.keywords import reader
from epigrad.data.opened import Reader, with_facts
from epigrad.data.regions import values_of
from epigrad.data.sources import Readable, naming
from epigrad.errors import InputError, option


def _read(source: Readable | Counts, region: str | int | None, column: str | None, want: str, hints: Hints) -> Counts:
    if isinstance(source, Counts):
        if region is not None or column is not None or any(vars(hints).values()):
            raise InputError("These counts are read already. Choose the region and the column when reading the file.")
        return source
    with naming(source):
        return Reader(source, region, want, hints).counts(region, column)


@reader()
def read_counts(
    source: Readable | Counts,
    region: str | int | None = None,
    column: str | None = None,
    *,
    population: float | None = None,
    simulated: bool = False,
    sheet: str | int | None = None,
    disease: str | None = None,
    where: Where | None = None,
    counts: str | None = None,
    dates: str | None = None,
    dated: str | None = None,
    date_column: str | None = None,
    year: int | None = None,
    first_day: Day | None = None,
    skip: Sequence[Day] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    refresh: bool = False,
    progress: OnProgress | None = None,
) -> Counts:
    """Read new cases from a table of any usual shape. The source "mhlw" is the Japanese ministry's file of them.

    The result's `reading` says how the table was understood, and its `warnings` what was odd. If the table can be
    read in two ways, an `InputError` names the keyword that chooses between them.
    """
    return with_facts(_read(source, region, column, "cases", Hints.among(locals())), population, simulated)


def read_flow(
    source: Readable | Counts,
    region: str | int | None = None,
    column: str | None = None,
    *,
    population: float | None = None,
    simulated: bool = False,
    **options: Any,
) -> Counts:
    """Read new counts of anything, such as admissions, as `read_counts` reads cases.

    The only column of numbers is taken whatever its name, with a warning only if it is named as a stock.
    """
    return with_facts(_read(source, region, column, "flow", Hints.checked(options)), population, simulated)


@reader()
def read_deaths(
    source: Readable,
    region: str | int | None = None,
    column: str | None = None,
    *,
    sheet: str | int | None = None,
    disease: str | None = None,
    where: Where | None = None,
    counts: str | None = None,
    dates: str | None = None,
    dated: str | None = None,
    date_column: str | None = None,
    year: int | None = None,
    first_day: Day | None = None,
    skip: Sequence[Day] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    refresh: bool = False,
    progress: OnProgress | None = None,
) -> Counts:
    """Read new deaths as `read_counts` reads cases. The source "mhlw" is the ministry's file of deaths."""
    hints = Hints.among(locals())
    try:
        with naming(source):
            return Reader(source, region, "deaths", hints).counts(region, column)
    except InputError as error:
        if "--column" not in str(error) and "--counts" not in str(error):
            raise
        raise InputError(f"{error} For the file of --deaths, these are --deaths-column and --deaths-counts.") from None


@reader(
    counts='Only "stock", which is implied.',
    dated='Whether a week\'s level is that of its "first" or "last" day. By default, the last.',
)
def read_stock(
    source: Readable,
    region: str | int | None = None,
    column: str | None = None,
    *,
    population: float | None = None,
    simulated: bool = False,
    sheet: str | int | None = None,
    disease: str | None = None,
    where: Where | None = None,
    counts: str | None = None,
    dates: str | None = None,
    dated: str | None = None,
    date_column: str | None = None,
    year: int | None = None,
    first_day: Day | None = None,
    skip: Sequence[Day] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    refresh: bool = False,
    progress: OnProgress | None = None,
) -> Counts:
    """Read a stock, such as people in hospital: a level for every day, NaN where none was measured.

    It is `read_counts` with `counts="stock"`. The source "mhlw" is the ministry's file of severe cases.
    """
    hints = Hints.among(locals())
    if counts not in (None, "stock"):
        raise InputError(f"A stock cannot be read with {option('counts', counts)}. Leave it out, or use read_counts.")
    return with_facts(_read(source, region, column, "stock", replace(hints, counts="stock")), population, simulated)


@reader(
    by="The column that names each row's class, such as an age group.",
    population="People in the whole region, of all classes. By default Japan's built-in figure, or the file's.",
)
def read_classes(
    source: Readable,
    by: str,
    region: str | int | None = None,
    column: str | None = None,
    *,
    population: float | None = None,
    simulated: bool = False,
    sheet: str | int | None = None,
    disease: str | None = None,
    where: Where | None = None,
    counts: str | None = None,
    dates: str | None = None,
    dated: str | None = None,
    date_column: str | None = None,
    year: int | None = None,
    first_day: Day | None = None,
    skip: Sequence[Day] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    refresh: bool = False,
    progress: OnProgress | None = None,
) -> dict[str, Counts]:
    """Read counts by class from a table with a row for each class and date, parsing it once.

    All classes have the same periods, and the whole region's population. They are in the order of their labels'
    numbers, or else as they first appear. A total is left out, and so, with a warning, is a class such as "unknown".
    With two columns, as in `by="state+age"`, each label is a pair such as "Bayern/65+".
    """
    hints = Hints.among(locals())
    with naming(source):
        found = _by_columns(source, region, column, hints, [each.strip() for each in re.split(r"\+(?=\s*\w)", str(by))])
    return {label: with_facts(each, population, simulated) for label, each in found.items()}


def _by_columns(
    source: Readable, region: str | int | None, column: str | None, hints: Hints, by: list[str]
) -> dict[str, Counts]:
    """The last column is read as classes, within each value of the others."""
    parsed = Reader(source, region, "flow", hints, by[0])
    if len(by) == 1:
        return parsed.classes(region, column)
    assert parsed.selector.by is not None
    found, sizes = dict[str, Counts](), []
    for label in in_order(list(values_of(parsed.table, parsed.selector.by, parsed.selector.regions.rows))):
        if not (is_everyone(label) or is_unknown(label)):
            own = _by_columns(source, region, column, replace(hints, where=hints.conditions() | {by[0]: label}), by[1:])
            found |= {f"{label}/{inner}": counts for inner, counts in own.items()}
            sizes.append(next(iter(own.values())).population)
    whole = None if None in sizes else sum(sizes) if len(set(sizes)) > 1 else sizes[0]  # type: ignore[arg-type]
    named = len({each.region for each in found.values()}) == 1
    return {
        label: replace(each, population=whole, region=each.region if named else None) for label, each in found.items()
    }


@reader(regions="The regions, each named as for `read_counts`. By default every region in the file, its total too.")
def read_regions(
    source: Readable,
    regions: Iterable[str | int] | None = None,
    column: str | None = None,
    *,
    population: float | None = None,
    simulated: bool = False,
    sheet: str | int | None = None,
    disease: str | None = None,
    where: Where | None = None,
    counts: str | None = None,
    dates: str | None = None,
    dated: str | None = None,
    date_column: str | None = None,
    year: int | None = None,
    first_day: Day | None = None,
    skip: Sequence[Day] | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    refresh: bool = False,
    progress: OnProgress | None = None,
) -> dict[str, Counts]:
    """Read new cases for several regions, parsing the file once."""
    hints = Hints.among(locals())
    with naming(source):
        parsed = Reader(source, None, "cases", hints)
        names = parsed.selector.regions.names() if regions is None else list(regions)
        if not names:
            raise InputError("It names no regions. Give a file with a column or a row for each.")
        if len(names) > 1 and (lacking := [n for n in names if parsed.selector.regions.find(str(n), Log()).assumed]):
            raise InputError(f"It has no rows or column for {listed(lacking)}. Give a file with one for each region.")
        found = [parsed.counts(name, column) for name in names]
        if population is not None and len({each.population for each in found}) > 1:
            raise InputError(
                f"Its regions differ in population, so one {option('population')} cannot serve them. Leave it out."
            )
    return {str(each.region): with_facts(each, population, simulated) for each in found}

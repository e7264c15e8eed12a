"""Daily series that drive a fit: vaccine doses, and covariates such as mobility."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from epigrad.data.dates import Day
from epigrad.data.hints import Hints, OnProgress, Where
from epigrad.data.keywords import reader
from epigrad.data.opened import Reader
from epigrad.data.plain import warn
from epigrad.data.sources import Readable, naming
from epigrad.errors import InputError, option
from epigrad.results import Json


@reader(dose="Which dose of a course, from 1 to 9, where the file has a column for each.")
def read_doses(
    source: Readable,
    region: str | int | None = None,
    column: str | None = None,
    *,
    dose: int = 2,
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
) -> pd.Series:
    """Vaccine doses a day, NaN where missing. Weekly totals are spread evenly over their days."""
    hints = Hints.among(locals())
    if dose not in range(1, 10):
        raise InputError(f"dose is {dose!r}, and must be the number of a dose in its course, from 1 to 9.")
    with naming(source):
        doses = Reader(source, region, "doses", hints).counts(region, column, dose)
    warn(source, _misreadings(doses.warnings))
    lengths = ((doses.series.index - doses.starts).days + 1).to_numpy()
    days = pd.date_range(doses.starts[0], doses.series.index[-1], name="date")
    return pd.Series(np.repeat(doses.series.to_numpy() / lengths, lengths), days, name=doses.column)


@reader(ignores="dated skip", counts='With "rows", the rows of each day are counted. Other values have no effect.')
def read_series(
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
) -> pd.Series:
    """Read any daily series, such as mobility. Values may be negative or fractional, and are NaN where missing."""
    hints = Hints.among(locals())
    with naming(source):
        parsed = Reader(source, region, None, hints)
        name = None if region is None else str(region)
        selection = parsed.select(name, column, parsed.log)
        if selection.values.shape[1] > 1:
            raise InputError(
                f"It has several rows for a date, which need not add up. Choose one series with {option('where')}."
            )
    parsed.tell(selection.place.name, selection.label, parsed.log.reading, column)
    first, last = selection.values.index[[0, -1]]
    warn(source, _misreadings([entry for each in parsed.log.findings if (entry := each.within(first, last))]))
    values = selection.values.iloc[:, 0].rename(selection.label).asfreq("D").rename_axis("date")
    for end, start in selection.starts[selection.starts < selection.starts.index].items():
        values = values.reindex(values.index.union(pd.date_range(start, end, name="date")))
        values[start:end] = values[end]
    return values


def _misreadings(entries: list[Json]) -> list[str]:
    """The messages that may mean that the file was misread. The other warnings are only about fitting counts."""
    of_fits = ("backlog", "late_start", "too_smooth", "piled_up", "false_zeros", "incomplete")
    return [entry["message"] for entry in entries if entry["code"] not in of_fits]

"""Daily series that drive a fit: vaccine doses, and covariates such as mobility."""

import warnings
from typing import Any

import numpy as np
import pandas as pd

from epigrad.data.reader import Reader
from epigrad.data.sources import Readable, naming
from epigrad.errors import InputError


def read_doses(
    source: Readable, region: str | int | None = None, column: str | None = None, *, dose: int = 2, **options: Any
) -> pd.Series:
    """Vaccine doses a day, NaN where missing. Weekly totals are spread evenly over their days.

    Where the file has a column for each dose of a course, `dose` chooses one: by default the second.
    """
    if dose not in range(1, 10):
        raise InputError(f"dose is {dose!r}, and must be the number of a dose in its course, from 1 to 9.")
    with naming(source):
        counts = Reader(source, region, "doses", options).counts(region, column, dose)
    _pass_on(counts.warnings, source)
    lengths = ((counts.series.index - counts.starts).days + 1).to_numpy()
    days = pd.date_range(counts.starts[0], counts.series.index[-1], name="date")
    return pd.Series(np.repeat(counts.series.to_numpy() / lengths, lengths), days, name=counts.column)


def read_series(
    source: Readable, region: str | int | None = None, column: str | None = None, **options: Any
) -> pd.Series:
    """Any numbers by day, as they are written: negative or fractional, and NaN on a day that has none."""
    with naming(source):
        reader = Reader(source, region, None, options)
        name = None if region is None else str(region)
        selection = reader.selector.select(name, column, None, reader.log)
        if selection.values.shape[1] > 1:
            raise InputError("It has several rows for a date, which need not add up. Choose one series with --where.")
    first, last = selection.values.index[[0, -1]]
    _pass_on([entry for finding in reader.log.findings if (entry := finding.within(first, last))], source)
    values = selection.values.iloc[:, 0].rename(selection.label).asfreq("D").rename_axis("date")
    for end, start in selection.starts[selection.starts < selection.starts.index].items():
        values = values.reindex(values.index.union(pd.date_range(start, end, name="date")))
        values[start:end] = values[end]
    return values


def _pass_on(entries: list[dict[str, Any]], source: Readable) -> None:
    """A pandas Series has no place for warnings, so Python's own carry those that may mean a misreading."""
    for entry in entries:
        if entry["code"] not in ("backlog", "late_start", "too_smooth"):
            name = "" if isinstance(source, pd.Series | pd.DataFrame) else f"{source}: "
            warnings.warn(name + entry["message"], stacklevel=3)

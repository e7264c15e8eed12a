"""From a file or a pandas object to `Counts`."""

import hashlib
import io
import os
from dataclasses import replace
from pathlib import Path

import pandas as pd

from epigrad.data import japan
from epigrad.data.counts import Counts
from epigrad.errors import InputError, unknown_name


def read_counts(
    source: "str | os.PathLike[str] | pd.Series | pd.DataFrame | Counts",
    region: str | int | None = None,
    column: str | None = None,
    *,
    population: float | None = None,
    simulated: bool = False,
) -> Counts:
    """Read new cases from a table with dates in its first column and a column for each region."""
    if population is not None and not 1 <= population < 1e12:
        raise InputError(f"--population is {population}, and must be a positive number of people.")
    if isinstance(source, Counts):
        return replace(source, population=population or source.population, simulated=simulated or source.simulated)
    name = None
    if isinstance(source, pd.Series | pd.DataFrame):
        frame = pd.DataFrame(source)
        frame = frame if isinstance(frame.index, pd.DatetimeIndex) else frame.set_index(frame.columns[0])
        content = frame.to_csv().encode()
    else:
        path = Path(source)
        if source == "mhlw":
            path = Path(os.environ.get("EPIGRAD_MHLW", ".")) / "newly_confirmed_cases_daily.csv"
        try:
            content, name = path.read_bytes(), path.name
            frame = pd.read_csv(io.BytesIO(content), index_col=0, comment="#")
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read {path}: {error}. Check the path.") from None
    frame.columns = frame.columns.astype(str)
    place = japan.find_region(region or column or "ALL")
    named = [label for label in frame if label in (column, region) or (place and japan.find_region(label) == place)]
    if not named and len(frame.columns) > 1:
        raise unknown_name("column" if column else "region", column or region, frame.columns)
    if not named and region is None:
        place = None
    label = (named or frame.columns)[0]
    series = frame[label].astype(float).set_axis(pd.to_datetime(frame.index)).asfreq("D").rename_axis("date")
    return Counts(
        series,
        series.index,
        series,
        region=place.name if place else None if region is None else str(region),
        column=label,
        population=population or (place.population if place else None),
        in_japan=place is not None,
        simulated=simulated,
        source=name,
        sha256=hashlib.sha256(content).hexdigest(),
        reading=(f"Daily new cases from the column {label!r}.",),
    )

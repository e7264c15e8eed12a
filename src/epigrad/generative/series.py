"""A stream's counts: reading them, checking them, and laying them on a fit's timeline."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np
import pandas as pd

from epigrad.core.parameters import checked_number
from epigrad.data import Counts, read_stock, reporting_artefacts
from epigrad.data.reader import read_flow
from epigrad.errors import InputError, option, spelled
from epigrad.generative.registry import POSITIVE
from epigrad.generative.timeline import Timeline, dated
from epigrad.results import Json

#: One series, or one for each class.
Read: TypeAlias = Counts | Mapping[str, Counts]

MIN_DAYS, MIN_COUNTS = 14, 4
#: The assumed share of outstanding reports that are still outstanding a day later.
_FADING = 0.7
_A_MONDAY = pd.Timestamp("2001-01-01")
#: These warn that a series may be a stock, which is no fault in a stream of one.
_SIGNS_OF_A_STOCK = (
    "not_new_cases",
    "too_smooth",
    "late_start",
    "backlog",
    *reporting_artefacts.CODES,
)


@dataclass(frozen=True)
class Padded:
    """Counts as padded arrays, with a column for each class if there are any. `rows` are the places of the counts.

    `period` gives the row to which each day belongs, or is None if each row is a day.
    """

    observed: np.ndarray
    known: np.ndarray
    rows: np.ndarray
    period: np.ndarray | None

    @classmethod
    def of(cls, starts: pd.DatetimeIndex, ends: pd.DatetimeIndex, values: np.ndarray, timeline: Timeline) -> "Padded":
        rows, period = timeline.dates.get_indexer(ends), None
        if (ends != starts).any():
            rows = np.arange(len(ends))
            period = pd.IntervalIndex.from_arrays(starts, ends, closed="both").get_indexer(timeline.dates)
            # Days that belong to no count go to one past the end, which a segment sum drops.
            period = np.where(period < 0, len(timeline), period)
        padded = np.full((len(timeline), *values.shape[1:]), np.nan)
        padded[rows] = values
        known = np.isfinite(padded)
        # Missing rows are filled with an observed count, since any likelihood is finite there. They are masked later.
        return cls(np.where(known, padded, padded[known].min()), known, rows, period)


@dataclass(frozen=True)
class Laid:
    """A stream's counts in the window, as their `total` over any classes and as arrays."""

    total: Counts
    padded: Padded
    warnings: tuple[Json, ...]


def read(data: Counts | pd.Series | pd.DataFrame | Mapping[str, Counts | pd.Series], stock: bool) -> Read:
    """`Counts` of a stock or of a flow."""
    if not isinstance(data, Mapping):
        return _read_one(data, stock)
    classes = {str(label): _read_one(each, stock) for label, each in data.items()}
    if len(classes) < 2:
        raise InputError("Counts by class need at least two classes, each with a label of its own.")
    first = next(iter(classes.values()))
    for label, counts in classes.items():
        if not (counts.starts.equals(first.starts) and counts.series.index.equals(first.series.index)):
            raise InputError(f"The class {label} has other dates than the first. Give NaN where a count is missing.")
        if counts.population != first.population:
            raise InputError(
                f"The class {label} has another population than the first. Give each that of all classes together."
            )
    return classes


def _read_one(data: Counts | pd.Series | pd.DataFrame, stock: bool) -> Counts:
    if not isinstance(data, Counts):
        return read_stock(data) if stock else read_flow(data)
    if data.kind == ("cumulative" if stock else "stock"):
        was, wanted, remedy = ("a running total", "a stock", "with") if stock else ("a stock", "a flow", "without")
        raise InputError(
            f"{data.column or 'The series'} was read as {was}, but is fitted as {wanted}. "
            f"Read it {remedy} {option('counts', 'stock')}, or fit it to another signal."
        )
    if not stock or data.kind == "stock":
        return data
    levels, whole = data.series.asfreq("D"), data.whole.asfreq("D")
    findings = tuple(finding for finding in data.findings if finding.code not in _SIGNS_OF_A_STOCK)
    return replace(
        data, series=levels, whole=whole, starts=pd.DatetimeIndex(levels.index), findings=findings, kind="stock"
    )


def each(data: Read) -> list[Counts]:
    """The series of every class, or the only one."""
    return list(data.values()) if isinstance(data, Mapping) else [data]


def cut(data: Read, change: Callable[[Counts], Counts]) -> Read:
    """The same change to the series of every class."""
    return {label: change(counts) for label, counts in data.items()} if isinstance(data, Mapping) else change(data)


def as_meant(data: Read, keep_last: bool = False) -> Read:
    """The counts corrected for reporting habits.

    A lump becomes a total over its days, and incomplete days are missing.
    """
    classes = reporting_artefacts.as_meant(each(data), keep_last=keep_last)
    return dict(zip(data, classes, strict=True)) if isinstance(data, Mapping) else classes[0]


def thinned(counts: Counts, every: int) -> Counts:
    """Only the first count of each stretch of so many days. The stretches do not depend on the window."""
    if every == 1:
        return counts
    known = counts.series.dropna().index
    kept = known[~((known - _A_MONDAY).days // every).duplicated()]
    return replace(counts, series=counts.series.where(counts.series.index.isin(kept)))


def total(data: Read, complete: bool = False) -> Counts:
    """The sum over the classes that are known; if it must be `complete`, it is missing where any class is."""
    if isinstance(data, Counts):
        return data
    first, *_ = classes = each(data)
    first = first if len({one.region for one in classes}) == 1 else replace(first, region=None)
    sums = {name: pd.concat([getattr(one, name) for one in classes], axis=1) for name in ("series", "whole")}
    return replace(
        first, **{name: table.sum(axis=1, min_count=len(classes) if complete else 1) for name, table in sums.items()}
    )


def warnings(data: Read) -> tuple[Json, ...]:
    """What was odd in the counts, each said once."""
    found = (entry for counts in each(data) for entry in counts.warnings)
    return tuple({entry["message"]: entry for entry in found}.values())


def _ends(timeline: Timeline, counts: Counts) -> tuple[pd.Timestamp, pd.Timestamp]:
    """The window, but from the stream's own first day if that is later, which needs no warning."""
    return max(timeline.first, min(counts.starts[0], timeline.last)), timeline.last


def on_timeline(name: str, data: Read, timeline: Timeline, literal: bool) -> Laid:
    """The counts within the window, corrected for reporting habits unless they are `literal`."""
    try:
        data = cut(data, lambda counts: counts.between(*_ends(timeline, counts)))
    except InputError:
        classes = []
    else:
        data = data if literal else as_meant(data)
        classes = each(data)
    if not any(counts.series.count() for counts in classes):
        raise InputError(f"The stream {name} has no count {timeline}. Leave it out, or choose another window.")
    whole = total(data)
    index, values = whole.series.index, np.column_stack([counts.series.to_numpy() for counts in classes])
    if (below := (values < 0).any(axis=1)).any():
        raise InputError(f"The count of {index[below][0].date()} is below 0. Correct it, or leave it blank.")
    padded = Padded.of(whole.starts, index, values if isinstance(data, Mapping) else values[:, 0], timeline)
    return Laid(whole, padded, warnings(data))


def trials_by_row(what: str, trials: float | pd.Series | Counts, laid: Laid) -> np.ndarray:
    """The people tested for each row."""
    if isinstance(trials, pd.Series | Counts):
        given = dated(what, trials).reindex(laid.total.series.index).to_numpy()
    else:
        given = np.full(len(laid.padded.rows), checked_number(what, trials, POSITIVE))
    if (lacking := laid.padded.known[laid.padded.rows] & ~(given > 0)).any():
        raise InputError(f"{what} need a number above 0 for {laid.total.series.index[lacking][0].date()}.")
    padded = np.full(len(laid.padded.known), max(np.nanmax(given), 2))
    padded[laid.padded.rows] = np.where(laid.padded.known[laid.padded.rows], given, padded[0])
    return padded


def just_before_incomplete(counts: Counts, dates: pd.DatetimeIndex) -> np.ndarray:
    """Weights for the days that are probably still a little short, because later days are plainly incomplete.

    They fade backwards from the last day before the incomplete ones, and are all 0 if there are none.
    """
    late = [day for finding in counts.findings if finding.code == "incomplete" for day in finding.dates]
    if counts.interval_days > 1 or not counts.whole.reindex(late).sum():
        return np.zeros(len(dates))
    back = (late[0] - dates).days.to_numpy() - 1
    return np.where(back >= 0, _FADING ** np.abs(back), 0.0)


def first_week(counts: Counts) -> float:
    """The mean a day of the first week's counts."""
    known = counts.series.notna().to_numpy()
    lengths = ((counts.series.index - counts.starts).days + 1).to_numpy()[known]
    values, early = counts.series.to_numpy()[known], lengths.cumsum() - lengths < 7
    if counts.kind == "stock":
        early = counts.starts[known] < counts.starts[known][0] + pd.Timedelta(days=7)
    return values[early].sum() / lengths[early].sum()


def check_enough(counts: Counts, population: float | None) -> None:
    """Refuse a window that cannot carry a fit. With a `population`, the counts are of new infections among those."""
    series, least_days = counts.series, MIN_DAYS if population else MIN_COUNTS
    days = (series.index[-1] - counts.starts[0]).days + 1
    window = f"The window from {counts.starts[0].date()} to {series.index[-1].date()}"
    if days < least_days or series.count() < MIN_COUNTS:
        raise InputError(
            f"{window} is too short to fit: it has {days} days and {series.count()} counts, and needs at least "
            f"{least_days} days and {MIN_COUNTS} counts. Widen it with {window_options()}."
        )
    if series.sum() == 0:
        raise InputError(f"{window} has no cases: every count is zero. Choose a window that holds a wave.")
    if population and series.sum() > population:
        raise InputError(
            f"{window} has {series.sum():,.0f} cases, more than its {population:,.0f} people. Check "
            f"{option('population')}, and that the column holds new cases and not a running total. For a stock, such "
            f"as people who are ill, give {option('observe', 'I')}."
        )


def window_options() -> str:
    """How the user chooses a window."""
    return spelled(".between(first, last)", "--from and --to")

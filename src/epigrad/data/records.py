"""Tables with a record on each row, which runs from a first to a last day: dated measures and antibody surveys."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epigrad.data import axis, japan, numbers, words
from epigrad.data.choosing import rows_where
from epigrad.data.counts import Day, as_day
from epigrad.data.hints import Hints, Log, OnProgress, Where, listed, one_sheet_only
from epigrad.data.keywords import reader
from epigrad.data.layout import split_header
from epigrad.data.limits import MOST_DAYS
from epigrad.data.regions import Regions
from epigrad.data.shipped import shipped_file
from epigrad.data.sources import Readable, naming, open_source
from epigrad.data.table import Column, Table
from epigrad.errors import InputError, spelled

_SHARE = words.Words("share prevalence seroprevalence seropositivity proportion rate percent* % 率 割合")
_SIZE = words.Words("size n samples? tested participants donors 検体数 対象者数 検査数 標本")
_POSITIVE = words.Words("positives? seropositives? 陽性者数 陽性数")
_LOWER, _UPPER = words.Words("lower low lo 下限"), words.Words("upper high hi 上限")
_ROUGH_SIZE = 1000
_NOT_FOR_RECORDS = "disease counts dated date_column first_day skip refresh progress"


@dataclass(frozen=True)
class Survey:
    """The `share` of `size` people who had antibodies from infection, sampled from `first` to `last`.

    A `rough` survey was published with neither a size nor an interval, and is weighed like a sample of 1,000.
    """

    region: str | None
    first: datetime.date
    last: datetime.date
    share: float
    size: float
    rough: bool = False


def _records(source: Readable, hints: Hints) -> Table:
    """The table, with each row's first and last day. A record that has not ended has NaT for the last."""
    grids = open_source(source, hints, Log()).grids
    if len(grids) > 1:
        raise one_sheet_only(grid.sheet for grid in grids)
    grid = grids[0]
    columns, body, titles = split_header(grid)
    dated = [c for c in columns if grid.dated[c.codes].any() or (_names_an_end(c) or words.time_role(c.name) == "date")]
    firsts = [column for column in dated if column.name in words.START] or dated[:1]
    lasts = [column for column in dated if column.name in words.END and column not in firsts] or dated[1:2] or firsts
    if len(firsts) != 1 or len(lasts) != 1:
        raise InputError("It needs one column of first days and one of last days, named start and end.")
    # Both columns are read as one, so that either can settle the order of day and month.
    codes, distinct = pd.factorize(np.stack([firsts[0].codes, lasts[0].codes], axis=1).ravel())
    texts = grid.words[distinct].tolist()
    both = axis.Axis(codes, [axis.any_date(text) for text in texts], texts, (firsts[0],))
    starts, ends = axis.resolve(both, body.lines.repeat(2), titles, np.zeros(len(codes)), hints, Log())
    starts, ends = starts[::2], ends[1::2]
    keep = ~np.isnat(starts)
    written = np.array([any(map(str.isdigit, text)) and len(text) < 14 for text in texts])[codes].reshape(-1, 2)
    bad = (
        (written & np.isnat(np.stack([starts, ends], axis=1))).any(axis=1) | (ends < starts) | (~keep & ~np.isnat(ends))
    )
    if bad.any() or not keep.any():
        raise InputError(f"Row {body.lines[bad.argmax()]} needs a first day, and a last day that is not before it.")
    columns = [Column(c.parts, c.letter, c.codes[keep]) for c in columns if c not in dated]
    return Table(grid, columns, starts[keep], ends[keep], body.lines[keep], "", titles)


def _names_an_end(column: Column) -> bool:
    return (column.name in words.START or column.name in words.END) and words.measure(column.name) in (None, "other")


def _of_region(table: Table, region: str | int | None, hints: Hints) -> tuple[str | None, np.ndarray]:
    regions = Regions(table, rows_where(table, hints, Log())[0])
    place = regions.default(True, Log()) if region is None else regions.find(str(region), Log())
    if (
        region is not None
        and place.japanese
        and not place.japanese.code
        and regions.japanese
        and (place.japanese not in regions.japanese.values())
    ):
        raise InputError("It lists prefectures, and not Japan as a whole. Choose a prefecture.")
    return place.name, place.rows


def _built_in(source: Readable, name: str, what: str, region: str | int | None) -> Readable:
    if not (isinstance(source, str) and source == "japan"):
        return source
    table = pd.read_csv(shipped_file(name))
    place = japan.find_region(region)
    if place is None or place.name not in set(table["region"]):
        known = " and ".join(table["region"].unique())
        raise InputError(
            f"The built-in {what} are of {known} only, not of {region or 'this region'}. Give a file of them."
        )
    return table


@reader(
    ignores=f"{_NOT_FOR_RECORDS} decimal",
    first="The series' first day. By default, five years before the file's first measure.",
    last="Its last day. By default, five years after the file's last measure.",
)
def read_measures(
    source: Readable,
    region: str | int | None = None,
    *,
    first: Day | None = None,
    last: Day | None = None,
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
    """A daily series that is 1 while a measure is in force and otherwise 0, from a table of first and last days.

    The source "japan" is the built-in states of emergency. A measure with no last day stays in force.
    """
    hints = Hints.among(locals())
    source = _built_in(source, "japan_emergencies.csv", "states of emergency", region)
    with naming(source):
        table = _records(source, hints)
        _, rows = _of_region(table, region, hints)
    margin = np.timedelta64(5 * 365, "D")
    since = table.starts.min() - margin if first is None else as_day(first, "first")
    until = np.nanmax(np.concatenate([table.starts, table.ends])) + margin if last is None else as_day(last, "last")
    days = pd.date_range(since, until, name="date")
    if not 0 < len(days) <= MOST_DAYS:
        raise InputError(
            f"The measures would span {len(days):,} days, and may span 1 to {MOST_DAYS:,}. "
            + spelled("Choose them with first= and last=.", "Correct their dates.")
        )
    series = pd.Series(0.0, days, name="in_force")
    for start, end in zip(table.starts[rows], table.ends[rows], strict=True):
        series[(days >= start) & ~(days > end)] = 1.0
    return series


@reader(ignores=_NOT_FOR_RECORDS)
def read_surveys(
    source: Readable,
    region: str | int | None = None,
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
) -> list[Survey]:
    """Antibody surveys, earliest first. The source "japan" is the built-in ones, of Japan and of Tokyo.

    A table needs dates and a share (or the number positive), with the sample's size or a 95% interval if known.
    """
    hints = Hints.among(locals())
    source = _built_in(source, "japan_antibody_surveys.csv", "antibody surveys", region)
    with naming(source):
        table = _records(source, hints)
        name, rows = _of_region(table, region, hints)
        share, size = _shares_and_sizes(table, hints)
        for row in rows:
            if not 0 <= share[row] <= 1 or size[row] < 1:
                raise InputError(
                    f"Row {table.lines[row]} needs a share from 0 to 1 (or in %), and a size of 1 or more."
                )
    ends = np.where(np.isnat(table.ends), table.starts, table.ends)
    rough = ~np.isfinite(size)
    size = np.where(rough, _ROUGH_SIZE, size)
    found = [
        Survey(name, table.starts[r].item(), ends[r].item(), share[r].item(), size[r].item(), rough[r].item())
        for r in rows
    ]
    return sorted(found, key=lambda survey: survey.first)


def _shares_and_sizes(table: Table, hints: Hints) -> tuple[np.ndarray, np.ndarray]:
    left = list(table.numeric)

    def take(kind: words.Words, whole: bool = False) -> tuple[np.ndarray, bool]:
        """The numbers of the column of one kind, and whether it is marked as percentages."""
        found = [column for column in left if column.name in kind]
        if len(found) > 1:
            raise InputError(f"The columns {listed(column.label for column in found)} mean the same. Keep one.")
        if not found:
            return np.full(len(table.starts), np.nan), False
        left.remove(found[0])
        texts = table.grid.words[found[0].codes].tolist()
        percent = any(mark in text.casefold() for text in (found[0].name, *texts) for mark in ("%", "percent", "pct"))
        return numbers.parse(texts, table.grid.separator, hints.decimal, whole), percent

    (lower, _), (upper, _), (share, percent) = take(_LOWER), take(_UPPER), take(_SHARE)
    (positive, _), (size, _) = take(_POSITIVE, whole=True), take(_SIZE, whole=True)
    scale = 100 if percent or (share > 1).any() else 1
    with np.errstate(divide="ignore", invalid="ignore"):
        share = np.where(np.isnan(share), positive / size, share / scale)
        # The size of a simple random sample with the same 95% interval.
        implied = share * (1 - share) / ((upper - lower) / scale / (2 * 1.96)) ** 2
    return share, np.where(np.isnan(size), implied, size)

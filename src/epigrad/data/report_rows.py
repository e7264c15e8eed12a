"""Judging the rows of a table with two dates: their layout, repeats, blanks, and those that lack a date."""

from typing import Literal

import numpy as np
import pandas as pd

from epigrad.data import late_rows, words
from epigrad.data.hints import Log, overrules
from epigrad.data.twice_dated import TwiceDated
from epigrad.errors import InputError, option
from epigrad.messages import Message

Layout = Literal["triangle", "snapshots", "line list"]

#: The shares of the cases that may be left out for their dates, or shared out, without the user's word.
_MOST_LOST, _MOST_PLACED = 0.05, 0.75
#: The most cases that a blank cell may hide.
_FEW = 5
_ROW_ID = words.Words("^id$ ^no$ (?:case|patient|record|person)_(?:id|no|number) 症例番号 患者番号 通し番号")


def find_layout(twice: TwiceDated, cells: pd.DataFrame, rows: np.ndarray, given: Layout | None) -> Layout:
    if twice.counted is None:
        if given not in (None, "line list"):
            raise InputError(f"{option('layout', given)} needs a column of counts. Name it with {option('column')}.")
        return "line list"
    table = twice.table
    found = given or twice.named_layout or late_rows.evident_layout(cells, table.series_ids(rows, table.keys))
    if found is None:
        raise InputError(
            "Each number may be what a report added to its date, or that date's count as it then stood. Say which with "
            f"{option('layout', 'triangle')} or {option('layout', 'snapshots')}, or name the reports' column "
            "added_on or as_of."
        )
    return found


def check_once(twice: TwiceDated, rows: np.ndarray, layout: Layout) -> None:
    table = twice.table
    labels = table.keys if layout == "snapshots" else [c for c in table.columns if c.name and c not in table.numeric]
    series = table.series_ids(rows, [each for each in labels if each is not twice.counted])
    cells = pd.DataFrame({0: table.ends[rows], 1: twice.published[rows], 2: series, "line": table.lines[rows]})
    # The cells of one line are no repeats of each other.
    again = (cells.duplicated([0, 1, 2]) & ~cells.duplicated()).to_numpy()
    if again.any():
        row = rows[again.argmax()]
        added = f", or add up all rows with {option('layout', 'list')}" * (layout == "triangle")
        raise InputError(
            f"Row {table.lines[row]} gives the count of {table.ends[row]} as of {twice.published[row]} a second time. "
            f"Keep one of the two rows{added}."
        )


def check_blanks(twice: TwiceDated, rows: np.ndarray) -> None:
    """A blank adds no cases where its delay brings few, or where nothing at all was published that day."""
    table, counts, published = twice.table, pd.Series(twice.amounts[rows]), twice.published[rows]
    if counts.notna().all():
        return
    cells = pd.DataFrame({"delay": published - table.ends[rows], "series": table.series_ids(rows, table.keys)})
    alike = cells.assign(count=counts.abs()).iloc[np.argsort(published)].groupby(["delay", "series"])["count"]
    usual = np.fmin(alike.ffill(), alike.bfill()).sort_index()
    report = counts.groupby(published)
    missed = (report.transform("count") == 0) & (report.transform("size") > 1)
    if (lost := counts.isna() & (usual > _FEW) & ~missed).any():
        row = rows[lost.argmax()]
        raise InputError(
            f"Row {table.lines[row]} has no count for {table.ends[row]} as reported on {twice.published[row]}, and "
            f"that delay brings {usual[lost.argmax()]:,.0f} or more on the dates beside it. Write the number, or 0."
        )


def check_listed_once(twice: TwiceDated, rows: np.ndarray) -> None:
    """Cases may look alike, but they do not share an identifier, nor does a whole report come twice in one order."""
    table = twice.table
    series = table.series_ids(rows, [each for each in table.columns if each.name])
    cases = pd.DataFrame({"event": table.ends[rows], "published": twice.published[rows], "series": series})
    again = np.zeros(len(rows), bool)
    for column in table.columns:
        codes = column.codes[rows]
        if column.name in _ROW_ID and len(np.unique(codes)) > 0.4 * len(rows):
            again |= cases.duplicated().to_numpy() & (codes != 0)
    kinds = cases.groupby(list(cases), sort=False).ngroup().to_numpy()
    for at in cases.groupby("published").indices.values():
        first, second = np.array_split(at, 2)
        if len(first) >= 8 and np.array_equal(kinds[first], kinds[second]) and len(set(kinds[first])) >= 4:
            again[second] = True
    if again.any():
        row = rows[again.argmax()]
        raise InputError(
            f"Row {table.lines[row]} repeats an earlier case that was reported on {twice.published[row]}; "
            f"{again.sum():,} in all do so. Remove them, or count every row with {option('layout', 'list')}."
        )


def placed_cells(
    cells: pd.DataFrame, rest: pd.DataFrame, layout: Layout, undated: str | None, log: Log
) -> pd.DataFrame:
    """Cells for the `rest`, whose rows lack a date or were reported before their event. Some must be left out."""
    rest = rest[rest["count"].fillna(0) != 0]
    lacking = rest[["event", "published"]].isna().any(axis=1)
    partial, early, placed = rest[lacking], rest[~lacking], cells[:0]
    for known in ("event", "published"):
        sums = partial.groupby(known)["count"].sum()
        # A subtotal has one date too.
        if (
            layout != "line list"
            and len(sums) > 2
            and (cells.groupby(known)["count"].sum().reindex(sums.index) == sums).all()
        ):
            partial = partial[partial[known].isna()]
    if len(partial) and layout != "snapshots" and undated != "drop":
        placed = late_rows.spread(cells, partial)
        message = Message(
            "Cases that lack one of the two dates are shared out like those with the same other date: {cases:,.0f} "
            "{overrule}."
        ).format(cases=partial["count"].sum(), overrule=overrules(option("undated", "drop")))
        log.say(message)
        partial = partial[:0]
    total = cells["count"].sum() + rest["count"].sum()
    lost = pd.concat([partial, early])
    if undated != "drop" and len(lost) > 1 and lost["count"].sum() > _MOST_LOST * total:
        raise InputError(
            f"{len(lost):,} rows, from row {lost['line'].min()}, lack a date or were reported before their event. They "
            f"hold {lost['count'].sum() / total:.0%} of the counts. Correct them, or leave them out with "
            f"{option('undated', 'drop')}."
        )
    if undated is None and len(placed) and placed["count"].sum() > _MOST_PLACED * total:
        raise InputError(
            f"{placed['count'].sum() / total:.0%} of the cases lack one of the two dates. Share them out like the few "
            f"others with {option('undated', 'spread')}, or leave them out with {option('undated', 'drop')}."
        )
    if len(partial):
        message = Message("Rows that lack one of the two dates are left out: {n_half:,}, from row {lines}.").format(
            n_half=len(partial), lines=partial["line"].min()
        )
        log.warn("undated_rows", message)
    if len(early):
        message = Message("Rows reported before their event are left out: {n_lost:,}, from row {lines}.").format(
            n_lost=len(early), lines=early["line"].min()
        )
        log.warn("reported_early", message)
    return placed

"""Avoiding double counting, when a table's series are added up or taken as classes."""

from collections.abc import Iterable, Sequence

import numpy as np
import pandas as pd

from epigrad.data import words
from epigrad.data.hints import Log, listed, where_option
from epigrad.data.sums import Overlaps, find_overlaps
from epigrad.data.table import Column, Table
from epigrad.errors import InputError
from epigrad.messages import COMMAS, Message, joined


def _by_date(ends: np.ndarray, series: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The numbers with a row for each date and a column for each series, and which of them have a row."""
    days, day = np.unique(ends, return_inverse=True)
    wide = np.full((len(days), series.max() + 1), np.nan)
    written = np.zeros(wide.shape, bool)
    wide[day, series], written[day, series] = values, True
    return wide, written


def _warn_of_copies(found: Overlaps, labels: Sequence[str], column: str, log: Log) -> None:
    if not found.copies:
        return
    remedy = Message("Choose one series with {VALUE}, or take the extra rows out of the file.").format(
        VALUE=where_option(column, "VALUE")
    )
    copies = [(labels[copy], labels[of]) for copy, of in found.copies.items()][:4]
    pairs = joined((Message("{copy!r} as {of!r}").format(copy=copy, of=of) for copy, of in copies), COMMAS)
    message = Message("Series with the same numbers are counted once: {pairs}. {remedy}").format(
        pairs=pairs, remedy=remedy
    )
    log.warn("duplicate_series", message)


def _overlapping(groups: Iterable[Iterable[int]], labels: Sequence[str], column: str) -> InputError:
    names = listed(dict.fromkeys(labels[each] for group in groups for each in group), 6)
    return InputError(
        f"The groups {names} of {column!r} seem to overlap, so some people would be counted twice. Take the extra rows "
        f"out, or choose one series with {where_option(column, 'VALUE')}. If they do not overlap, keep all with "
        f"{where_option(column, '*')}."
    )


def counted_once(
    table: Table, rows: np.ndarray, keys: list[Column], values: np.ndarray, trusted: list[Column], log: Log
) -> np.ndarray:
    """Which rows to add up, where `keys` tell the series apart and some series may be totals or copies of others.

    Groups that only seem to overlap are refused, unless their key is among the `trusted`.
    """
    keep, own = np.ones(len(rows), bool), Log()
    # Each key is tried within the groups that the others make, and then all series together.
    for varied in [[key] for key in reversed(keys)] + [keys] * (len(keys) > 1):
        kept = np.flatnonzero(keep)
        groups = table.series_ids(rows[kept], [key for key in keys if key not in varied])
        members = [kept[at] for at in pd.Series(groups).groupby(groups).indices.values()]
        totals: set[str] = set()
        # The largest groups come first, to show which labels are totals where the counts are too small to.
        for at in sorted(members, key=lambda at: -np.nansum(values[at])):
            keep[at] = _once_in_group(table, rows[at], varied, values[at], totals, trusted, own)
    for sentence in list(dict.fromkeys(own.reading))[:5]:
        log.say(sentence)
    log.findings += {finding.code: finding for finding in reversed(own.findings)}.values()
    return keep


def _once_in_group(
    table: Table,
    rows: np.ndarray,
    keys: list[Column],
    values: np.ndarray,
    totals: set[str],
    trusted: list[Column],
    log: Log,
) -> np.ndarray:
    series = table.series_ids(rows, keys)
    firsts = rows[np.unique(series, return_index=True)[1]]
    if len(firsts) < 2:
        return np.ones(len(rows), bool)
    keys = [key for key in keys if len(set(key.codes[firsts])) > 1]
    labels = [" / ".join(table.grid.words[key.codes[row]] for key in keys) for row in firsts]
    wide, written = _by_date(table.ends[rows], series, values)
    found = find_overlaps(wide, written, labels, totals, places=keys[-1].name in words.REGION)
    if found.doubts and (doubted := [key for key in keys if key not in trusted]):
        raise _overlapping(found.doubts, labels, doubted[-1].label)
    kept = set(found.counted_once(len(labels)))
    for total, parts in found.widest().items():
        if kept == {total}:
            totals.add(labels[total])
        names = listed((labels[each] for each in sorted(parts)), 4)
        whole, added = wide[:, total], wide[:, parts].sum(axis=1)
        # Parts that fall short of their total serve only if they have many more dates.
        share = 0.9 if np.nansum(np.abs(whole - added)) else 1
        if total in kept and np.isfinite(whole).sum() < share * np.isfinite(added).sum():
            kept = kept - {total} | set(parts)
            log.say(
                Message("Left out {labels!r}, which is the sum of {names}, and has fewer dates.").format(
                    labels=labels[total], names=names
                )
            )
        else:
            log.say(
                Message("{labels!r} is the sum of {names}, which are not added to it.").format(
                    labels=labels[total], names=names
                )
            )
    if others := found.sums.keys() - found.widest().keys():
        names = listed((labels[each] for each in sorted(others)), 4)
        log.say(Message("Left out {names}, each a sum of others.").format(names=names))
    if found.subsets:
        inner = listed((labels[each] for each in found.subsets), 4)
        outer = listed(dict.fromkeys(labels[each] for each in found.subsets.values()), 4)
        log.say(Message("Left out {inner}, which lie within {outer}.").format(inner=inner, outer=outer))
    _warn_of_copies(found, labels, keys[-1].label, log)
    return np.isin(series, list(kept))


def whole_of(series: dict[str, pd.Series]) -> str | None:
    """The one of some dated series that is the sum of all the others, if there is one."""
    wide = pd.DataFrame(series).to_numpy()
    found = find_overlaps(wide, np.ones(wide.shape, bool), list(series))
    kept = found.counted_once(len(series))
    return list(series)[kept[0]] if len(kept) == 1 and kept[0] in found.sums and not found.subsets else None


def not_classes(series: dict[str, pd.Series], column: str, trusted: bool, log: Log) -> list[str]:
    """The labels, among those of a column of classes, whose series are sums or copies of others."""
    labels = list(series)
    if len(labels) < 2:
        return []
    frame = pd.DataFrame({label: series[label] for label in labels}).sort_index()
    written = np.column_stack([frame.index.isin(series[label].index) for label in labels])
    found = find_overlaps(frame.to_numpy(), written, labels)
    if sums := [labels[each] for each in sorted(found.sums)]:
        log.say(
            Message("Left out the rows where {column!r} is {sums}, the sum of other classes.").format(
                column=column, sums=listed(sums)
            )
        )
    if not trusted and (found.doubts or found.subsets):
        raise _overlapping([*found.doubts, *found.subsets.items()], labels, column)
    _warn_of_copies(found, labels, column, log)
    return sums + [labels[each] for each in found.copies]

"""Reading a file that has a fault outside the window that was asked for.

A file is read whole if it can be, since antibody surveys and running totals need the rows outside the window. Otherwise
as few of those rows as possible are left out, with a warning.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import replace
from typing import TypeVar

import numpy as np

from epigrad.data import japan
from epigrad.data.dates import Day, as_day
from epigrad.data.hints import BadRow, Log
from epigrad.data.sources import Opened
from epigrad.data.table import Table
from epigrad.errors import InputError, option, spelled
from epigrad.messages import Message, joined

T = TypeVar("T")

_ASKED: ContextVar[tuple[np.datetime64, np.datetime64] | None] = ContextVar("window", default=None)
_MOST_BAD_ROWS = 10


@contextmanager
def asking_for(first: Day | None, last: Day | None, wave: int | None = None) -> Iterator[None]:
    """Within this block, the readers know which window will be cut from what they give."""
    if wave is not None:
        first, last = first or japan.wave(wave).first, last or japan.wave(wave).last
    since, until = np.datetime64("0001-01-01"), np.datetime64("9999-12-31")
    if first is not None:
        since = np.datetime64(as_day(first, f"The window's first day ({spelled('first', '--from')})").date())
    if last is not None:
        until = np.datetime64(as_day(last, f"The window's last day ({spelled('last', '--to')})").date())
    token = _ASKED.set(None if first is None and last is None else (since, until))
    try:
        yield
    finally:
        _ASKED.reset(token)


def _warn(log: Log, rows: Message, fault: InputError) -> None:
    log.warn(
        "rows_left_out",
        Message("Left out {rows}, outside the window, so a survey counts no cases there. {fault}").format(
            rows=rows, fault=fault
        ),
    )


def past_bad_rows(opened: Opened, find: Callable[[Opened, Log], Table], log: Log) -> Table:
    """The table that `find` gives, without the unreadable rows that the order of the others puts outside the window."""
    window, faults = _ASKED.get(), list[BadRow]()
    while True:
        try:
            table = find(opened, own := Log())
            break
        except BadRow as fault:
            faults.append(fault)
            if window is None or len(faults) > _MOST_BAD_ROWS or len(opened.grids) > 1:
                raise faults[0] from None
            opened = replace(opened, grids=[grid.take(grid.lines != fault.line) for grid in opened.grids])
        except InputError as error:
            raise (faults[0] if faults else error) from None
    log.extend(own)
    for each in faults:
        if window is None or not _lies_outside(each.line, table, *window):
            raise each
        _warn(log, Message("row {line}").format(line=each.line), each)
    return table


def _lies_outside(line: int, table: Table, since: np.datetime64, until: np.datetime64) -> bool:
    steps = np.sign(np.diff(table.ends).astype(int))
    if not table.axis or abs(steps.sum()) <= 0.8 * np.count_nonzero(steps):
        return False
    before, after = np.flatnonzero(table.lines < line)[-1:], np.flatnonzero(table.lines > line)[:1]
    earlier, later = (before, after) if steps.sum() > 0 else (after, before)
    # Where dates repeat, the row may have its neighbour's.
    slack = np.timedelta64(int(len(np.unique(table.ends)) == len(table.ends)), "D")
    too_early = len(later) and table.starts[later[0]] < since + slack and (table.ends[earlier] < since).all()
    too_late = len(earlier) and table.ends[earlier[0]] > until - slack and (table.starts[later] > until).all()
    return bool(too_early or too_late)


def past_faults(table: Table, read: Callable[[Table, Log], T]) -> T:
    """What `read` makes of the table, or else of the longest stretch around the window that it does not refuse."""
    try:
        return read(table, Log())
    except InputError as error:
        # Whether the numbers are a running total is a doubt about all of them, which fewer rows would only hide.
        if (window := _ASKED.get()) is None or option("counts", "cumulative") in str(error):
            raise
        fault = error
    days = np.unique(table.ends)
    inside = table.ends[(table.ends >= window[0]) & (table.starts <= window[1])]
    if not len(inside):
        raise fault

    def rows(first: int, last: int) -> Table:
        keep = (table.ends >= days[first]) & (table.ends <= days[last])
        columns = [replace(column, codes=column.codes[keep]) for column in table.columns]
        return replace(
            table, columns=columns, starts=table.starts[keep], ends=table.ends[keep], lines=table.lines[keep]
        )

    def sound(first: int, last: int) -> bool:
        try:
            read(rows(first, last), Log())
        except InputError:
            return False
        return True

    first, last = map(int, np.searchsorted(days, [inside.min(), inside.max()]))
    if not sound(first, last):
        raise fault
    first = bisect_left(range(first), True, key=lambda index: sound(index, last))
    last += bisect_left(range(last + 1, len(days)), True, key=lambda index: not sound(first, index))
    cuts = [Message("up to {days}").format(days=days[first - 1])] if first else []
    cuts += [Message("from {days}").format(days=days[last + 1])] if last + 1 < len(days) else []
    cut = joined(cuts, Message("joined|{a} and {b}"))
    _warn(log := Log(), Message("the rows {cut}").format(cut=cut), fault)
    return read(rows(first, last), log)

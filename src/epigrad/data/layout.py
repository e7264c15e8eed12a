"""Finding the table in a sheet: its titles, its header, the way its dates run, and the rows that are not data."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from epigrad.data import axis as time_axis
from epigrad.data import dates, words
from epigrad.data.axis import Axis
from epigrad.data.grid import Grid
from epigrad.data.hints import BadRow, Hints, Log, listed
from epigrad.data.stacked import under_one_header
from epigrad.data.table import Column, Table, holds_numbers
from epigrad.errors import InputError, option, spelled
from epigrad.messages import Message

BLOCK = "block"

_TOP = 100
_MOST_HEADER_ROWS = 4


def find_table(grid: Grid, hints: Hints, log: Log) -> Table:
    """The table that a sheet holds."""
    if not grid.header_lines and (row := _row_of_dates(grid)) is not None:
        return _dates_across(grid, row, hints, log)
    columns, body, titles = split_header(grid)
    start = len(grid.codes) - len(body.codes)
    if not grid.header_lines and (aligned := under_one_header(grid, columns, start, _header_names, log)) is not grid:
        grid = aligned
        columns, body, titles = split_header(grid)
    axis = time_axis.find_axis(grid, columns, hints) or _axis_without_dates(grid, columns, titles, hints)
    if hints.first_day is not None and not axis.numbered:
        raise InputError(
            f"{option('first_day')} dates a table of day numbers, and this one has dates. "
            f"Use {spelled('.between(first, last)', '--from')} for a window."
        )
    columns = [column for column in columns if column not in axis.columns]
    header = len(grid.codes) - len(body.codes) - 1
    columns += _blocks(grid, header, header + 1)
    axis = _with_merged_dates(grid, axis, columns)
    starts, ends = time_axis.resolve(axis, body.lines, titles, _regions(columns, len(body.codes)), hints, log)
    keep = ~np.isnat(ends)
    _account_for_skipped(grid, body, axis, columns, keep, log)
    columns = [replace(column, codes=column.codes[keep]) for column in columns]
    return Table(grid, columns, starts[keep], ends[keep], body.lines[keep], axis.label, titles)


def letter(index: int) -> str:
    """A column's name in a spreadsheet."""
    return (letter(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)


def _first_data_row(grid: Grid) -> int:
    top = grid.codes[:_TOP]
    dated = grid.dated[top]
    valued = dated | grid.numeric[top]
    filled = np.count_nonzero(top, axis=1)
    roles = {code: bool(words.time_role(grid.words[code])) for code in np.unique(top[~valued])}
    named = np.isin(top, [code for code, role in roles.items() if role]) & ~dated.any(axis=1, keepdims=True)
    for row in range(1, len(top)):
        below_name = valued[row] & named[max(row - _MOST_HEADER_ROWS, 0) : row].any(axis=0)
        if below_name.any() and (not named[row : row + 3, below_name].any() or _is_short_table(grid, row)):
            # Take in the rows just above that have numbers but no date, such as a total.
            while row > 1 and valued[row - 1].any() and not named[row - 1].any():
                row -= 1
            return row
    # With no word for a date, the data begin where two rows in a row have their dates or numbers in the same places.
    marks = dated if dated.sum(axis=0).max() > 1 else valued
    pairs = np.append((marks[:-1] & marks[1:]).any(axis=1), marks[-1].any()) & (filled >= min(2, filled.max()))
    if not pairs.any():
        raise InputError("It has no rows of dates and numbers. Give a table with a row for each date.")
    row = int(pairs.argmax())
    while row > 0 and filled[row - 1] == 1 and _is_earlier_day(grid, row - 1):
        row -= 1
    return row


def _is_short_table(grid: Grid, row: int) -> bool:
    """Whether the rows between two headers are data, not titles: two dated numbers, or one under the same names."""
    cells = grid.codes[row : row + 2]
    data = grid.dated[cells].any(axis=1) & grid.numeric[cells].any(axis=1)
    shared = set(grid.codes[row - 1]) & set(cells[-1]) - {0}
    return bool(data.all() or (data[0] and len(shared) > 1))


def _is_earlier_day(grid: Grid, row: int) -> bool:
    """Whether a row's only cell is a day before the one below it, and so a blank count rather than a title."""
    column = grid.codes[row].argmax()
    above, below = (dates.parse(text) for text in grid.words[grid.codes[row : row + 2, column]])
    return bool(above and below and above.kind == below.kind == "day" and above.numbers < below.numbers)


def _header_parts(rows: list[list[str]], width: int) -> list[tuple[str, ...]]:
    """Each column's header cells. A merged cell spreads to the right where the row below it repeats its names."""
    rows = [list(row) for row in rows]
    for upper, lower in zip(rows[-2::-1], rows[:0:-1], strict=True):
        names = [name for name in lower if name]
        for index in range(1, width):
            if not upper[index] and lower[index] and len(set(names)) < len(names):
                upper[index] = upper[index - 1]
    return [tuple(dict.fromkeys(row[index] for row in rows if row[index])) for index in range(width)]


def _header_names(rows: list[list[str]]) -> list[str]:
    return [" ".join(parts) for parts in _header_parts(rows, len(rows[0]))]


def _titles(grid: Grid, rows: int) -> str:
    return " ".join(cell for row in range(rows) for cell in grid.row(row) if cell)


def _first_header_row(grid: Grid, start: int) -> int:
    filled = np.count_nonzero(grid.codes[: start + 20], axis=1)
    near = range(max(start - _MOST_HEADER_ROWS, 0), start)
    main = max(reversed(near), key=lambda row: filled[row], default=start)
    if main < start and filled[main] == 1 and grid.codes[main, 0] and grid.widths[main] < filled[start:].max():
        main = start
    top = main
    while 0 < top < start and top > near[0] and grid.lines[top] - grid.lines[top - 1] == 1:
        names = [name for name in grid.row(top) if name]
        repeats = top == main and len(set(names)) < len(names)
        first = grid.words[grid.codes[top - 1, 0]]
        if first and not (filled[top - 1] > 1 and (repeats or (words.time_role(first) and not dates.parse(first)))):
            break
        top -= 1
    return top


def split_header(grid: Grid) -> tuple[list[Column], Grid, str]:
    """The named columns of a sheet, the rows below their header, and the titles above it."""
    if grid.header_lines:
        top, start = 0, int(np.count_nonzero(grid.lines <= grid.header_lines))
    else:
        start = _first_data_row(grid)
        top = _first_header_row(grid, start)
    body = grid.take(slice(start, None))
    parts = _header_parts([grid.row(row) for row in range(top, start)], grid.codes.shape[1])
    if top < start and grid.separator:
        parts = _aligned(grid, body, parts, int(grid.widths[top:start].max()))
    columns = [Column(names, letter(index), body.codes[:, index]) for index, names in enumerate(parts)]
    return columns, body, _titles(grid, top)


def _aligned(grid: Grid, body: Grid, parts: list[tuple[str, ...]], width: int) -> list[tuple[str, ...]]:
    """Refuse rows with more cells than the header, since their numbers may have slipped into other columns."""
    beyond = body.codes[:, width:].any(axis=1) & grid.numeric[body.codes].any(axis=1)
    if not beyond.any():
        return parts
    if grid.words[body.codes[:3, 0]].tolist() == ["1", "2", "3"] and (body.widths == width + 1).all():
        return [(), *parts[:-1]]  # R leaves the column of row numbers out of the header.
    raise InputError(
        f"Row {body.lines[beyond.argmax()]} has more cells than the header. If a number in it holds the separator, as "
        "1,234 does, put it in quotes or take the mark out; otherwise name every column."
    )


def _blocks(grid: Grid, header: int, start: int) -> list[Column]:
    """Where the header comes again under other captions, a column that gives each row its block's caption."""
    heads = np.flatnonzero((grid.codes == grid.codes[header]).all(axis=1)) if header > 0 else np.array([], int)
    captions = heads[heads > 0] - 1
    if len(captions) < 2 or (np.count_nonzero(grid.codes[captions], axis=1) != 1).any():
        return []
    names = grid.codes[captions].max(axis=1)
    if len(set(names)) < 2 or grid.dated[names].any():
        return []
    block = np.searchsorted(captions, np.arange(start, len(grid.codes)), side="right") - 1
    return [Column((BLOCK,), "", names[np.maximum(block, 0)])]


def _axis_without_dates(grid: Grid, columns: list[Column], titles: str, hints: Hints) -> Axis:
    """One week's report, dated in its title, or a bare list of counts."""
    rows = len(columns[0].codes)
    filled = [column for column in columns if column.codes.any()]
    numeric = [column for column in filled if holds_numbers(grid, column)]
    named = re.search(r"\d{4}年第?\d+週|\d{4}-W\d\d|(\d{4}|令和\d+)[-/年]\d+[-/月]\d+", titles)
    if named and numeric and len(numeric) < len(filled) and (token := dates.parse(named[0])):
        return Axis(
            np.zeros(rows, int),
            [token],
            [named[0]],
            form=Message("one period, {named} in the title").format(named=named[0]),
        )
    counted = [c for c in numeric if c.letter != "A" or len(numeric) == 1 or not _counts_rows(grid, c)]
    if numeric == filled and (len(counted) == 1 or (counted and hints.first_day is not None)):
        weekly = hints.counts == "weekly" or (hints.counts != "daily" and all(c.name in words.WEEKLY for c in counted))
        return time_axis.row_order(rows, weekly, hints)
    raise InputError(
        f"No column of dates was found among {listed(column.label for column in filled)}. Write dates like "
        f"2022-06-20, or name the column that holds them, or the day numbers, with {option('date_column')}."
    )


def _counts_rows(grid: Grid, column: Column) -> bool:
    texts = grid.words[column.codes].tolist()
    return any(texts == [str(first + row) for row in range(len(texts))] for first in (0, 1))


def _regions(columns: list[Column], rows: int) -> np.ndarray:
    groups = np.zeros(rows, np.int64)
    for column in columns:
        if column.name == BLOCK or (column.name in words.REGION and words.measure(column.name) in (None, "code")):
            groups = pd.factorize(groups * (column.codes.max() + 1) + column.codes)[0]
    return groups


def _with_merged_dates(grid: Grid, axis: Axis, columns: list[Column]) -> Axis:
    """Fill in a date that is written once for several regions' rows."""
    blank = np.array([not text for text in axis.texts])[axis.codes]
    if axis.numbered or blank.mean() < 0.4 or all(holds_numbers(grid, c) for c in columns if c.codes.any()):
        return axis
    valued = np.any([grid.numeric[column.codes] for column in columns], axis=0)
    above = np.maximum.accumulate(np.where(blank, 0, np.arange(len(blank))))
    return replace(axis, codes=np.where(valued, axis.codes[above], axis.codes))


def _account_for_skipped(grid: Grid, body: Grid, axis: Axis, columns: list[Column], keep: np.ndarray, log: Log) -> None:
    """No row with numbers is left out in silence, and one with a mistyped date is refused."""
    if not keep.any() or not columns:
        raise InputError("It has no rows of dates and numbers. Give a table with a row for each date.")
    valued = np.any([grid.numeric[column.codes] for column in columns], axis=0)
    last = np.flatnonzero(keep)[-1]
    totals, undated = [], []
    for row in np.flatnonzero(valued & ~keep).tolist():
        text = axis.texts[axis.codes[row]]
        summary = any(cell in words.SUMMARY_ROW for cell in body.row(row)[:4]) or re.fullmatch(r"\d+月", text)
        if axis.tokens[axis.codes[row]] or summary or (row > last and not text):
            totals.append(row)
        elif re.search(r"\d", text) and (row < last or len(text) < 14):
            line = int(body.lines[row])
            raise BadRow(f"Row {line} has {listed([text])} for a date. Write it like the others.", line)
        else:
            undated.append(int(body.lines[row]))
    if totals:
        log.say(
            Message("Left out {n_totals:,} rows of totals, the first on row {lines}.").format(
                n_totals=len(totals), lines=body.lines[totals[0]]
            )
            if len(totals) > 1
            else Message("Left out {n_totals:,} row of totals, the first on row {lines}.").format(
                n_totals=len(totals), lines=body.lines[totals[0]]
            )
        )
    if undated:
        log.warn(
            "undated_rows",
            Message("Rows with numbers but no date were left out: {undated}. Give them dates.").format(
                undated=listed(undated, 5)
            ),
        )


def _row_of_dates(grid: Grid) -> int | None:
    """The header row of a table whose dates run across it."""
    top = grid.codes[:_TOP]
    across = [len(set(row[grid.dated[row]])) for row in top]
    down = max(len(set(column[grid.dated[column]])) for column in top.T)
    row = int(np.argmax(across))
    if across[row] > max(down, 1) and not grid.numeric[top[row]].any() and row + 1 < len(grid.codes):
        return row
    if down > 1:
        return None
    cells = ([text for text in grid.row(row) if text[:1].isdigit()] for row in range(min(len(top) - 1, 10)))
    return next((row for row, texts in enumerate(cells) if len(texts) >= 5 and time_axis.runs_like_dates(texts)), None)


def _dates_across(grid: Grid, header: int, hints: Hints, log: Log) -> Table:
    """Turn a column for each date into a row for each date. A second header row names the amounts under each date."""
    top = grid.row(header)
    second = not grid.numeric[grid.codes[header + 1]].any() and header + 2 < len(grid.codes)
    below = grid.row(header + 1) if second else [""] * len(top)
    for index in range(1, len(top)):
        if not top[index] and below[index]:
            top[index] = top[index - 1] if time_axis.any_date(top[index - 1]) else ""
    tokens = [time_axis.any_date(text, grid.from_1904) for text in top]
    dated = [index for index, token in enumerate(tokens) if token]
    for index in range(dated[0], dated[-1]):
        if not tokens[index] and re.search(r"\d", top[index]) and top[index] not in words.SUMMARY_ROW:
            raise InputError(f"Column {letter(index)} has {listed([top[index]])} for a date. Write it like the others.")
    names = list(dict.fromkeys(below[index] for index in dated))
    # Names that do not come with every date, such as weekdays, are not amounts.
    if any(
        [top[i] for i in dated if below[i] == name] != [top[i] for i in dated if below[i] == names[0]] for name in names
    ):
        names, below = [""], [""] * len(top)
    places = {name: [index for index in dated if below[index] == name] for name in names}
    first = places[names[0]]
    start = header + 1 + second
    body = grid.take(slice(start, None))
    if grid.separator:
        _aligned(grid, body, [], int(grid.widths[header]))
    keys = [
        Column(tuple(filter(None, [top[index], below[index]])), letter(index), body.codes[:, index])
        for index in range(len(top))
        if not tokens[index]
    ]
    keys = [key for key in keys if key.name in words.REGION or not holds_numbers(grid, key)] + _blocks(
        grid, header, start
    )
    cells = body.codes[:, dated]
    repeated = (cells == grid.codes[header, dated]).all(axis=1)
    if second:
        repeated |= (cells == grid.codes[header + 1, dated]).all(axis=1)
    if (grid.dated[cells].any(axis=1) & ~repeated).any():
        raise InputError("It holds several tables with different dates. Give each a file or a sheet of its own.")
    rows = np.flatnonzero(~repeated & cells.any(axis=1))
    titles = _titles(grid, header)
    axis = Axis(np.array(first), tokens, top, form=Message("one to a column"))
    starts, ends = time_axis.resolve(
        axis, np.full(len(first), grid.lines[header]), titles, np.zeros(len(first)), hints, log
    )
    known = ~np.isnat(ends)
    columns = [replace(key, codes=np.repeat(key.codes[rows], known.sum())) for key in keys]
    for name, indices in places.items():
        amounts = body.codes[np.ix_(rows, np.array(indices)[known])].ravel()
        columns.append(Column((name or "value",), "", amounts))
    if not len(rows):
        raise InputError("It has dates across the top, but no numbers below them.")
    starts, ends = np.tile(starts[known], len(rows)), np.tile(ends[known], len(rows))
    return Table(grid, columns, starts, ends, np.repeat(body.lines[rows], known.sum()), "", titles)

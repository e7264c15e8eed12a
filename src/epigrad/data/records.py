"""Tables with a record on each row, which runs from a first to a last day: dated measures and antibody surveys."""

import datetime
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from difflib import SequenceMatcher
from typing import Any

import numpy as np
import pandas as pd

from epigrad.data import axis, japan, numbers, words
from epigrad.data.choosing import rows_where
from epigrad.data.dates import Day, as_day
from epigrad.data.grid import Grid
from epigrad.data.hints import Hints, Log, OnProgress, Where, listed
from epigrad.data.keywords import reader
from epigrad.data.layout import letter, split_header
from epigrad.data.limits import MOST_DAYS
from epigrad.data.merged import with_labels_filled
from epigrad.data.plain import is_comment, only_grid, warn
from epigrad.data.regions import Place, Regions
from epigrad.data.shares import shares_and_sizes
from epigrad.data.shipped import shipped_file
from epigrad.data.sources import Readable, naming
from epigrad.data.table import Column, Table
from epigrad.errors import InputError, spelled

_NOT_ENDED = words.Words(
    "ongoing on_going continu* current* present now today open ended indefinite* active still in force effect place "
    "until till to date further notice not no yet end lifted tbd tba tbc nat "
    "継続中 継続 実施中 発令中 適用中 現在 未定 なし 無期限"
)
#: What tells Zone A from Zone B, and Region II from Region III.
_SERIAL = re.compile(r"\d+|\b(?:[a-z]|[ivx]+)\b")
#: Japan's cities and its north-east, whose names are one character from a prefecture's.
_NO_PREFECTURE = re.compile(r"[市区町村郡]$|^東北$")
_ROUGH_SIZE = 1000
_NOT_FOR_RECORDS = "disease counts dated date_column first_day skip refresh progress"


@dataclass(frozen=True)
class Survey:
    """One antibody survey. `read_surveys` makes a list of them.

    Attributes:
        region: The region's name, if it is known.
        first: The first day of sampling.
        last: The last day of sampling.
        share: The share of the sample who had antibodies from infection.
        size: The number of people sampled, or the number that the published interval implies.
        rough: Whether it was published with neither a size nor an interval. It then counts as a sample of 1,000.
    """

    region: str | None
    first: datetime.date
    last: datetime.date
    share: float
    size: float
    rough: bool = False


def _records(source: Readable, hints: Hints) -> tuple[Table, dict[int, str]]:
    """The table, with each row's first and last day; and by line, the names that stand on a row without dates.

    A record that has not ended has NaT.
    """
    grid = only_grid(source, hints)
    columns, body, titles = _below_header(grid)
    dated = [c for c in columns if grid.dated[c.codes].any() or (_names_an_end(c) or words.time_role(c.name) == "date")]
    firsts = [column for column in dated if column.name in words.START] or dated[:1]
    lasts = [column for column in dated if column.name in words.END and column not in firsts] or dated[1:2] or firsts
    if len(firsts) != 1 or len(lasts) != 1:
        raise InputError("It needs one column of first days and one of last days, named start and end.")
    for part in (*firsts[0].parts[1:], *lasts[0].parts[1:]):
        # A first row whose dates cannot be read passes for part of the header.
        if re.search(r"\d\d", part):
            raise _no_date(grid.lines[len(grid.lines) - len(body.lines) - 1], part)
    # Both columns are read as one, so that either can settle the order of day and month.
    codes, distinct = pd.factorize(np.stack([firsts[0].codes, lasts[0].codes], axis=1).ravel())
    texts = grid.words[distinct].tolist()
    both = axis.Axis(codes, [axis.any_date(text, grid.from_1904) for text in texts], texts, (firsts[0],))
    starts, ends = axis.resolve(both, body.lines.repeat(2), titles, np.zeros(len(codes)), hints, Log())
    starts, ends = starts[::2], ends[1::2]
    keep = ~np.isnat(starts)
    lone = _check_undated(body, columns, firsts[0], keep)
    for row in np.flatnonzero(keep & np.isnat(ends)).tolist():
        text = grid.words[lasts[0].codes[row]]
        if not (numbers.means_missing(text) or _NOT_ENDED.make_up(text)):
            raise _no_date(body.lines[row], text, ", or leave it empty if there is no last day")
    if (ends < starts).any() or not keep.any():
        line = body.lines[(ends < starts).argmax()]
        raise InputError(f"Row {line} needs a first day, and a last day that is not before it.")
    columns = [Column(c.parts, c.letter, c.codes[keep]) for c in columns if c not in dated]
    return Table(grid, columns, starts[keep], ends[keep], body.lines[keep], "", titles), lone


def _below_header(grid: Grid) -> tuple[list[Column], Grid, str]:
    """As `split_header`, except that a row which names a start and an end column is taken as the header."""
    for top in range(min(len(grid.codes) - 1, 100)):
        names = ["" if re.search(r"\d", name) else name for name in grid.row(top)]
        firsts, lasts = ({i for i, name in enumerate(names) if name in end} for end in (words.START, words.END))
        body = grid.take(slice(top + 1, None))
        ends = sorted(firsts | lasts)
        if firsts and lasts and len(ends) > 1 and re.search(r"\d", "".join(grid.words[body.codes[0, ends]])):
            with suppress(InputError):
                if len((usual := split_header(grid))[1].lines) == len(body.lines):
                    return usual
            if (body.codes[:, grid.widths[top] :].any(axis=1) & grid.dated[body.codes[:, ends]].any(axis=1)).any():
                break
            columns = [Column((name,), letter(i), body.codes[:, i]) for i, name in enumerate(grid.row(top))]
            return columns, body, " ".join(grid.words[grid.codes[:top]].ravel())
        if grid.dated[grid.codes[top]].sum() > 1:
            break
    return split_header(grid)


def _no_date(line: int, text: str, otherwise: str = "") -> InputError:
    return InputError(f"Row {line} has {listed([text])} for a date. Write it like 2022-06-20{otherwise}.")


def _check_undated(body: Grid, columns: list[Column], first: Column, dated: np.ndarray) -> dict[int, str]:
    """A row with no first day may be a remark, a total, the header again, or a lone name. Any other is refused."""
    header = [words.key(column.parts[-1]) if column.parts else "" for column in columns]
    last, named = np.flatnonzero(dated).max(initial=-1), {}
    for row in np.flatnonzero(~dated).tolist():
        cells, codes, text = body.row(row), body.codes[row], body.words[first.codes[row]]
        filled = list(filter(None, cells))
        if is_comment(cells) or words.SUMMARY_ROW.make_up(filled[0]) or list(map(words.key, cells)) == header:
            continue
        known = bool(np.isin(codes[codes > 0][0], body.codes[dated]) or japan.find_region(filled[0]))
        amounts = bool((body.numeric[codes] | body.dated[codes]).any())
        if len(filled) == 1:
            record = bool(text) and bool(re.match(r"\d|\w+\W+\d+\W+\d+$", text)) and len(text) < 25
        elif numbers.means_missing(text):
            record = amounts and (known or row < last or not filled[0].endswith(":"))
        else:
            record = known or row < last or amounts or bool(re.search(r"\d", text) and len(text) < 25)
        if record:
            if text:
                raise _no_date(body.lines[row], text)
            raise InputError(f"Row {body.lines[row]} needs a first day. Write the dates on every row.")
        if known:
            named[int(body.lines[row])] = filled[0]
    return named


def _names_an_end(column: Column) -> bool:
    return (column.name in words.START or column.name in words.END) and words.measure(column.name) in (None, "other")


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, words.key(name)))


def _one_slip_apart(one: str, other: str) -> bool:
    """Whether at most one letter is added, lost or changed, or two are swapped."""
    while one and one[:1] == other[:1]:
        one, other = one[1:], other[1:]
    while one and one[-1:] == other[-1:]:
        one, other = one[:-1], other[:-1]
    return max(len(one), len(other)) <= 1 or (len(one) == 2 and one == other[::-1])


def _misspells_prefecture(text: str, prefecture: japan.Region) -> bool:
    if japan.find_region(text) or _NO_PREFECTURE.search(text):
        return False
    typed = _letters(re.sub(r"(?i)[ _-](?:pref\S*|ken|fu|to)$", "", text))
    return len(typed) > 1 and any(
        _one_slip_apart(typed, name)
        or (abs(len(typed) - len(name)) <= 2 and SequenceMatcher(None, typed, name).ratio() >= 0.75)
        for name in (prefecture.name.casefold(), prefecture.name_ja, re.sub("[都府県]$", "", prefecture.name_ja))
    )


def _misspells(text: str, name: str) -> bool:
    """Whether a text is a name with a slip in it, and not another of a numbered set or another country."""
    pair = _letters(text), _letters(name)
    if min(map(len, pair)) < 4 or not _one_slip_apart(*pair):
        return False
    from holidays.registry import COUNTRIES

    numbered = _SERIAL.findall(text.casefold()) != _SERIAL.findall(name.casefold())
    return pair[0] == pair[1] or not (numbered or set(pair) <= set(map(_letters, COUNTRIES)))


def _check_spelling(regions: Regions, place: Place) -> None:
    """Refuse a row that is left out only because its region is misspelt."""
    table, others = regions.table, np.setdiff1d(regions.rows, place.rows)
    starts, ends = table.starts[place.rows], table.ends[place.rows]
    for key in regions.keys if place.name else ():
        for text, code in regions.down[key].items():
            rows = others[key.codes[others] == code]
            if not len(rows) or code in key.codes[place.rows]:
                continue
            if place.japanese:
                slip = _misspells_prefecture(text, place.japanese)
            else:
                # Records of the same days are of two regions.
                apart = (table.starts[rows, None] > ends) | (table.ends[rows, None] < starts)
                slip = apart.all() and _misspells(text, str(place.name))
            if slip:
                otherwise = spelled("choose the rows with where=", "delete its rows")
                raise InputError(
                    f"Row {table.lines[rows[0]]} has the region {listed([text])}, which looks like a misspelling of "
                    f"{listed([place.name])}. Correct it. If it is another region, {otherwise}."
                )


def _of_region(
    source: Readable, region: str | int | None, hints: Hints
) -> tuple[Table, str | None, np.ndarray, list[str]]:
    """The table, the region's name and its rows, and what to warn of."""
    table, lone = _records(source, hints)
    table = with_labels_filled(table, region, hints, log := Log())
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
    _check_spelling(regions, place)
    for line, name in lone.items():
        if not _is_another_region(name, regions, place):
            raise InputError(f"Row {line} has {listed([name])} and no dates. Give it dates, or delete the row.")
    return table, place.name, place.rows, [finding.message for finding in log.findings]


def _is_another_region(name: str, regions: Regions, place: Place) -> bool:
    """Whether a name is that of a region whose rows are not read, so that what it lacks does not matter."""
    if regions.keys and (prefecture := japan.find_region(name)):
        return prefecture != place.japanese
    return any(
        name in regions.down[key] and regions.down[key][name] not in key.codes[place.rows] for key in regions.keys
    )


def regions_of_records(source: Readable, **options: Any) -> list[str]:
    """The regions that a table of surveys or measures names, as the readers name them."""
    hints = Hints.checked(options)
    with naming(source):
        table = with_labels_filled(_records(source, hints)[0], None, hints, Log())
        regions = Regions(table, rows_where(table, hints, Log())[0])
        # A prefecture whose only row is misspelt would never be asked for.
        for prefecture in japan.regions() if regions.japanese else ():
            _check_spelling(regions, Place(prefecture.name, regions.rows[:0], [], prefecture))
        return [str(regions.find(name, Log()).name) for name in regions.names() if regions.keys]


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
        table, _, rows, messages = _of_region(source, region, hints)
    warn(source, messages)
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
        table, name, rows, messages = _of_region(source, region, hints)
        shares, sizes = shares_and_sizes(table, rows, hints)
        starts, ends = table.starts[rows], np.where(np.isnat(table.ends), table.starts, table.ends)[rows]
        if (twice := pd.MultiIndex.from_arrays([starts, ends]).duplicated(keep=False)).any():
            raise InputError(
                f"Rows {listed(table.lines[rows][twice], 5)} have the same dates, so they may be groups or repeats of "
                f"one survey. Give one row for the whole region{spelled(', or choose one with where=', '')}."
            )
    warn(source, messages)
    rough = np.isnan(sizes)
    fields = (starts, ends, shares, np.where(rough, _ROUGH_SIZE, sizes), rough)
    found = [Survey(name, *row) for row in zip(*(each.tolist() for each in fields), strict=True)]
    return sorted(found, key=lambda survey: survey.first)

"""The time axis of a table: which columns hold it, and the days that each row covers."""

import datetime
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from epigrad.data import dates, decimal_years, stamps, words
from epigrad.data.dates import Token, as_day
from epigrad.data.grid import Grid
from epigrad.data.hints import BadRow, Hints, Log, listed
from epigrad.data.table import Column, find_column
from epigrad.errors import InputError, option, spelled
from epigrad.messages import COMMAS, Message, joined

_EXCEL_ORIGIN, _UNIX_ORIGIN = datetime.date(1899, 12, 30), datetime.date(1970, 1, 1)
_EXCEL_1904_ORIGIN = datetime.date(1904, 1, 1)
_NOMINAL_FIRST_DAY = datetime.date(2000, 1, 1)
_DATE_PARTS = {"d": Message("day"), "m": Message("month"), "y": Message("year")}


@dataclass(frozen=True)
class Axis:
    """Row i is dated `tokens[codes[i]]`, which the file wrote as `texts[codes[i]]`; None is not a date."""

    codes: np.ndarray
    tokens: Sequence[Token | None]
    texts: Sequence[str]
    columns: tuple[Column, ...] = ()
    form: Message | None = None
    numbered: bool = False

    @property
    def label(self) -> str:
        return ", ".join(column.label for column in self.columns)


def _day(day: datetime.date) -> Token:
    return Token("day", (day.year, day.month, day.day))


def _joined(
    grid: Grid, columns: Sequence[Column], parse: Callable[..., Token | None], form: Message | None = None
) -> Axis:
    """The axis that `parse` makes of the columns' texts. Outer columns, such as the year, may be written only once."""
    filled = [
        pd.Series(column.codes).where(column.codes > 0).ffill().fillna(0).to_numpy(int) for column in columns[:-1]
    ]
    combined = np.zeros(len(columns[-1].codes), np.int64)
    for part in (parts := [*filled, columns[-1].codes]):
        combined = pd.factorize(combined * len(grid.words) + part)[0]
    cells = [[grid.words[part[row]] for part in parts] for row in np.unique(combined, return_index=True)[1]]
    texts = [" ".join(cell) if cell[-1] else "" for cell in cells]
    return Axis(combined, [parse(*cell) for cell in cells], texts, tuple(columns), form)


def _integer(text: str) -> int | None:
    found = re.fullmatch(r"(?:day ?|第)?(-?\d{1,19})(?:\.\d*)? ?[年月日週]?目?", dates.without_era(text).casefold())
    return int(found[1]) if found else dates.MONTHS.get(text.casefold())


def _from_parts(kind: str, *texts: str) -> Token | None:
    """A day from (year, month, day), or a week or a month from (year, number). The year may be left out."""
    numbers = [_integer(text) for text in texts]
    known = [number for number in numbers if number is not None and 0 < number < 10_000]
    if len(known) < len(numbers):
        return None
    *_, year, first, second = [0, *known] if kind == "day" else [0, *known, 0]
    return Token(kind, (year, first, second))


def _week(text: str) -> Token | None:
    # A spreadsheet takes 202601 for a number, and may write it as one.
    if re.fullmatch(r"\d{6}\.0+|\d\.\d{5,}[eE]\+?0?5", text):
        text = f"{float(text):.0f}"
    both = re.fullmatch(r"(\d{4})[-/_ ]?(\d\d?)", text)
    return _from_parts("week", *(both.groups() if both else [text])) or dates.parse(text)


def number_as_date(text: str, from_1904: bool = False) -> Token | None:
    """20200407, an Excel serial, or a Unix time."""
    number = _integer(text) or 0
    if 1900_01_01 <= number <= 2100_12_31:
        return Token("day", (number // 10_000, number // 100 % 100, number % 100))
    if 20_001 <= number <= 73_000:
        return _day((_EXCEL_1904_ORIGIN if from_1904 else _EXCEL_ORIGIN) + datetime.timedelta(number))
    seconds = stamps.unix_seconds(text)
    return _day(_UNIX_ORIGIN + datetime.timedelta(seconds=seconds)) if seconds else None


def any_date(text: str, from_1904: bool = False) -> Token | None:
    return dates.parse(text) or number_as_date(text, from_1904)


def runs_like_dates(texts: Sequence[str]) -> bool:
    """Whether numbers that nothing names as dates are dates all the same, by their steps of a day or a week."""
    numbers = [_integer(text) or 0 for text in texts if number_as_date(text)]
    steps = np.abs(np.diff(numbers))
    return len(numbers) >= max(3, 0.8 * len(texts)) and max(np.mean(steps == 1), np.mean(steps == 7)) >= 0.6


def _numbered(grid: Grid, column: Column, hints: Hints) -> Axis:
    numbers = {text: _integer(text) for text in grid.words[pd.unique(column.codes)]}
    lowest = min((number for number in numbers.values() if number is not None), default=0)
    axis = _joined(grid, [column], lambda text: _nth_day(numbers[text], lowest, hints), Message("day numbers"))
    return replace(axis, numbered=True)


def _nth_day(number: int | None, lowest: int, hints: Hints) -> Token | None:
    origin = (
        _NOMINAL_FIRST_DAY
        if hints.first_day is None
        else as_day(hints.first_day, spelled("first_day", "--first-day")).date()
    )
    return None if number is None else _day(origin + datetime.timedelta(min(number - lowest, 30_000)))


def _share(grid: Grid, column: Column, test: Callable[[str], object]) -> float:
    codes, counts = np.unique(column.codes[column.codes > 0], return_counts=True)
    return float(counts @ [bool(test(text)) for text in grid.words[codes]] / counts.sum()) if len(codes) else 0.0


def _of_one_column(grid: Grid, column: Column, year: Column | None, hints: Hints) -> Axis | None:
    role = words.time_role(column.label)
    written = grid.dated[column.codes].any()
    if role != "week" and (axis := _of_decimal_years(grid, column)):
        return axis
    if role == "week" and not any(_is_day(text) for text in grid.words[column.codes[:20]]):
        axis = _joined(grid, [column], _week)
    elif written or _share(grid, column, number_as_date) >= 0.5:
        axis = _joined(
            grid,
            [column],
            lambda text: grid.days.get(text) or any_date(text, grid.from_1904),
            None if written else Message("dates written as numbers"),
        )
    else:
        return _numbered(grid, column, hints) if _share(grid, column, lambda t: _integer(t) is not None) > 0.5 else None
    if year is None or not any(axis.tokens):
        return axis if any(axis.tokens) else None
    tokens = dict(zip(axis.texts, axis.tokens, strict=True))
    return _joined(grid, [year, column], lambda year, text: _in_year(tokens[text], _integer(year)), axis.form)


def _of_decimal_years(grid: Grid, column: Column) -> Axis | None:
    texts = grid.words[pd.unique(column.codes[column.codes > 0])]
    if not decimal_years.are_decimal_years(
        years := pd.to_numeric(pd.Series(texts[:500]), errors="coerce").to_numpy(float)
    ):
        return None
    known = pd.Series(pd.to_numeric(texts, errors="coerce"), texts).loc[lambda each: (each - years[0]).abs() < 500]
    days = dict(zip(known.index, map(_day, decimal_years.as_days(known.to_numpy(float))), strict=True))
    return _joined(grid, [column], days.get, Message("decimal years"))


def _is_day(text: str) -> bool:
    token = any_date(text)
    return token is not None and token.kind in ("day", "unknown")


def _in_year(token: Token | None, year: int | None) -> Token | None:
    if token is None or year is None or not 1800 <= year <= 2200:
        return token
    first, second, third = token.numbers
    if token.kind == "unknown":
        return token._replace(numbers=(first, second, year if third < 0 else third))
    return token._replace(numbers=(first or year, second, third))


def _one_of(grid: Grid, columns: list[Column]) -> Column:
    """The column that dates the counts, among several that hold dates."""
    for prefer in (
        lambda column: len(np.unique(column.codes)) > 1,
        lambda column: any(map(_is_day, grid.words[column.codes[:20]])),
        lambda column: words.key(column.label) in ("date", "日付", "年月日"),
        lambda column: column.label in words.REPORTED,
    ):
        columns = [column for column in columns if prefer(column)] or columns
    samples = {tuple(map(any_date, grid.words[column.codes[:500]])) for column in columns}
    if len(samples) > 1:
        names = listed(column.label for column in columns)
        raise InputError(f"The columns {names} all hold dates. Choose one with {option('date_column')}.")
    return columns[0]


def find_axis(grid: Grid, columns: list[Column], hints: Hints) -> Axis | None:
    """The axis of a table whose dates run down its rows."""
    filled = [column for column in columns if column.codes.any()]
    written = [c for c in filled if grid.dated[c.codes].sum() >= 0.3 * np.count_nonzero(c.codes)]
    named: dict[str | None, Column] = {}
    for column in filled:
        if (role := words.time_role(column.label)) and _share(grid, column, lambda t: _integer(t) is not None) > 0.5:
            named.setdefault(role, column)
    year = named.get("year")
    if hints.date_column is not None:
        return _of_one_column(grid, find_column(columns, hints.date_column), year, hints)
    day = named.get("day") or named.get("date")
    if "month" in named and day and (year or not written) and _share(grid, day, _is_day_of_month) > 0.9:
        parts = [*filter(None, [year]), named["month"], day]
        return _joined(grid, parts, lambda *texts: _from_parts("day", *texts))
    firsts, lasts = ([c for c in written if c.label in ends] for ends in (words.START, words.END))
    if len(firsts) == len(lasts) == 1 and firsts != lasts:
        return _joined(grid, firsts + lasts, lambda first, last: dates.parse(f"{first}~{last}"))
    firsts, lasts = (
        [
            c
            for c in filled
            if c.label in ends and words.measure(c.name) is None and _share(grid, c, number_as_date) > 0.9
        ]
        for ends in (words.START, words.END)
    )
    if not written and len(firsts) == len(lasts) == 1 and firsts != lasts:
        return _joined(grid, firsts + lasts, partial(_span_of_numbers, grid), Message("dates written as numbers"))
    if written:
        return _of_one_column(grid, _one_of(grid, written), year, hints)
    for role in ("date", "day", "week"):
        if role in named:
            return _of_one_column(grid, named[role], year, hints)
    if year and (axis := _of_decimal_years(grid, year)):
        return axis
    if year and "month" in named:
        return _joined(grid, [year, named["month"]], lambda *texts: _from_parts("month", *texts))
    for column in filled:
        if words.time_role(column.label) == "week" and (axis := _of_one_column(grid, column, year, hints)):
            return axis
        if words.measure(column.name) is None and runs_like_dates(grid.words[pd.unique(column.codes)[:200]]):
            return _of_one_column(grid, column, None, hints)
    return None


def _span_of_numbers(grid: Grid, *texts: str) -> Token | None:
    days = [number_as_date(text, grid.from_1904) for text in texts]
    return dates.parse("~".join("-".join(map(str, day.numbers)) for day in days if day)) if all(days) else None


def _is_day_of_month(text: str) -> bool:
    return 1 <= (_integer(text) or 0) <= 31


def row_order(rows: int, weekly: bool, hints: Hints) -> Axis:
    """The axis of a bare list of counts."""
    codes, length = np.minimum(np.arange(rows), 30_000), 7 if weekly else 1
    ends = [[_nth_day(length * row + day, 0, hints) for day in (0, length - 1)] for row in range(codes.max() + 1)]
    tokens = [first and first._replace(until=last) for first, last in ends]
    form = Message("a row for each week") if weekly else Message("a row for each day")
    return Axis(codes, tokens, [""] * len(tokens), form=form, numbered=True)


def _years(axis: Axis, tokens: list[Token | None], first_year: int, groups: np.ndarray) -> np.ndarray:
    """Each row's year where none is written: it moves on whenever a region's dates pass New Year."""
    place = [np.nan if not t else t.numbers[1] * (7 if t.kind == "week" else 30.5) + t.numbers[2] for t in tokens]
    steps = pd.Series(np.array(place)[axis.codes]).groupby(groups).ffill().groupby(groups).diff().fillna(0)
    forward = 1 if np.sign(steps[steps.abs() < 183]).sum() >= 0 else -1
    passed = (forward * (steps * forward < -183).groupby(groups).cumsum()).astype(int)
    return first_year + (passed - passed.groupby(groups).transform("min")).to_numpy()


def _weeks_from_sunday(axis: Axis, titles: str, hints: Hints) -> bool:
    """Whether numbered weeks are MMWR's, whose word is "epiweek", or else ISO's."""
    if hints.dates in ("iso", "mmwr"):
        return hints.dates == "mmwr"
    said = f"{axis.label} {titles}".lower()
    if "mmwr" in said or re.search(r"cdc[\W_]?week", said):
        return True
    if re.search(r"(?<![a-z])iso(?:week|year|(?![a-z]))", said):
        return False
    mmwr = re.search(r"(?<![a-z])epi[\W_]?(?:week|wk|year)", said) is not None
    # Countries differ in their "epidemiological week", and 2026-W01 is ISO's notation.
    if any("-w" in text.lower() for text in axis.texts) if mmwr else re.search("[eé]pid[eé]miol", axis.label.lower()):
        raise InputError(
            f"Publishers differ on when the weeks in {axis.label!r} begin. Give {option('dates', 'mmwr')} for Sunday, "
            f"as in the Americas, or {option('dates', 'iso')} for Monday, as in Japan and Europe."
        )
    return mmwr


def resolve(
    axis: Axis, lines: np.ndarray, titles: str, groups: np.ndarray, hints: Hints, log: Log
) -> tuple[np.ndarray, np.ndarray]:
    """The first and last day of each row, NaT where it has no date. `groups` tells one region's rows from another's."""
    tokens, forms = list(axis.tokens), [axis.form] if axis.form else []
    unknown = [
        (token, text) for token, text in zip(tokens, axis.texts, strict=True) if token and token.kind == "unknown"
    ]
    order = "ymd"
    if unknown:
        pattern = re.search(r"(d)d?\W(m)m?\W(y)y|(m)m?\W(d)d?\W(y)y|(y)y\W(m)m?\W(d)", f"{axis.label} {titles}".lower())
        order = "".join(filter(None, pattern.groups())) if pattern else ""
        order = hints.dates if hints.dates in ("dmy", "mdy", "ymd") else order
        order = order or dates.find_order([token for token, _ in unknown], unknown[0][1])
        forms.append(joined((_DATE_PARTS[letter] for letter in order), Message("{a}/{b}")))
    tokens = [token and dates.ordered(token, order) for token in tokens]
    finest = next((kind for kind in ("day", "week", "month") if any(t and t.kind == kind for t in tokens)), None)
    tokens = [token if token and token.kind == finest else None for token in tokens]
    mmwr = finest == "week" and _weeks_from_sunday(axis, titles, hints)
    if finest == "week":
        iso = Message("ISO weeks, from Monday ({dates_option} for Sunday)").format(dates_option=option("dates", "mmwr"))
        forms.append(
            Message("MMWR weeks, from Sunday ({dates_option} for Monday)").format(dates_option=option("dates", "iso"))
            if mmwr
            else iso
        )
    years = np.array([token.numbers[0] if token else -1 for token in tokens])[axis.codes]
    if (years == 0).any():
        titled = re.search(r"(\d{4}) ?年 ?第?\d+ ?週", titles) if finest == "week" else None
        first_year = hints.year or (int(titled[1]) if titled else None)
        if first_year is None:
            example = axis.texts[axis.codes[np.argmax(years == 0)]]
            raise InputError(
                f"Dates like {example!r} have no year. Give the year of the earliest with {option('year')}."
            )
        years = np.where(years == 0, _years(axis, tokens, first_year, groups), years)
        forms.append(Message("beginning in {first_year}").format(first_year=first_year))
    codes, pairs = pd.factorize(years.astype(np.int64) * len(tokens) + axis.codes)
    days = np.full((len(pairs), 2), "NaT", "datetime64[D]")
    for index, pair in enumerate(pairs.tolist()):
        year, code = divmod(pair, len(tokens))
        try:
            if token := tokens[code]:
                days[index] = dates.period(token, year, mmwr)
        except ValueError:
            line = int(lines[np.argmax(codes == index)])
            raise BadRow(
                f"Row {line} is dated {axis.texts[code]!r}, and there is no such date"
                f"{' as ' + ', '.join(forms) if forms else ''}. Correct it, or give the right reading with "
                f"{option('dates')}.",
                line,
            ) from None
    names = listed(column.label for column in axis.columns)
    place = Message("Dates from {names}").format(names=names) if axis.columns else Message("Dates")
    usual = Message("months") if finest == "month" else Message("as written")
    form = joined(forms or [usual], COMMAS)
    log.say(Message("{place}: {form}.").format(place=place, form=form))
    days = stamps.in_zone(days, [axis.texts[pair % len(tokens)] for pair in pairs], axis.label, hints.zone, log)
    if axis.numbered and hints.first_day is None:
        log.warn(
            "no_dates",
            Message(
                "There are no dates, so the first day is called {nominal_first_day}. Set it with {first_day_option}."
            ).format(nominal_first_day=_NOMINAL_FIRST_DAY, first_day_option=option("first_day")),
        )
    return days[codes, 0], days[codes, 1]

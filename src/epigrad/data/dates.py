"""Parsing dates. Each cell gives a token, and the whole column decides the order of day and month."""

import calendar
import datetime
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from epigrad.errors import InputError, option

#: A date as a user may give it.
Day = str | datetime.date | np.datetime64


class Token(NamedTuple):
    """A "day" (year, month, day), a "week" or "month" (year, number, 0), or three numbers in an "unknown" order.

    A year of 0 is not written. `until` is the last day of a range.
    """

    kind: str
    numbers: tuple[int, int, int]
    until: "Token | None" = None


_MONTH_NAMES = (
    "january januar janvier enero gennaio ene gen",
    "february februar février febrero febbraio",
    "march märz mars marzo mrz",
    "april avril abril aprile abr",
    "may mai mayo maggio",
    "june juni juin junio giugno",
    "july juli juillet julio luglio",
    "august août agosto",
    "september septembre septiembre settembre sept",
    "october oktober octobre octubre ottobre",
    "november novembre noviembre",
    "december dezember décembre diciembre dicembre",
)
MONTHS = {name[:end]: n for n, names in enumerate(_MONTH_NAMES, 1) for name in names.split() for end in (3, None)}
del MONTHS["jui"]
_ERAS = {"令和": 2018, "r": 2018, "平成": 1988, "h": 1988}
_DECORATION = re.compile(
    r"(?:t|,? )\d\d?[:時]\d\d.*$|\(.*\)$|[月火水木金土日]曜日?|(?:時点|現在|[*†※]+\d?)$"
    r"|^x(?=\d)|(?<=\d)(?:st|nd|rd|th)\b"
    r"|\b(?:mon|tues?|wed(?:nes)?|thu(?:rs?)?|fri|sat(?:ur)?|sun)(?:day)?\b[.,]?"
)
_NAME = r"([^\W\d_]{3,10})\.?"
# Each pattern names its groups' meanings: year, month, day, week, or ? for a number whose place the column decides.
_PATTERNS = [
    (re.compile(pattern), fields)
    for pattern, fields in [
        (r"(\d{4}) ?[-/._年년 ] ?(\d\d?) ?[-/._月월 ] ?(\d\d?) ?[日일.]?", "ymd"),
        (r"(\d\d?)\. ?(\d\d?)\. ?(\d{4})", "dmy"),
        (r"(\d\d?)[-/._ ](\d\d?)[-/._ ](\d{4}|\d\d?)", "???"),
        (r"(\d\d?) ?月 ?(\d\d?) ?日?", "md"),
        (r"(\d\d?)\. ?(\d\d?)\.", "dm"),
        (r"(\d\d?)/(\d\d?)", "??"),
        (r"(\d{4}) ?[-/_年]? ?(?:w|wk|week|kw|第) ?(\d\d?) ?週?", "yw"),
        (r"(\d{4}) ?年 ?(\d\d?) ?週", "yw"),
        (r"(?:w|wk|week|kw) ?(\d\d?)[-/, ]+(\d{4})", "wy"),
        (r"(?:w|wk|week|kw)[ _]?(\d\d?)", "w"),
        (r"第? ?(\d\d?) ?週", "w"),
        (r"(\d{4}) ?[-/年] ?(\d\d?) ?月?", "ym"),
        (r"(\d{4})\.(\d\d?)月", "ym"),
        (rf"(\d\d?)\.?[-/ ]?{_NAME}[-/, ]*(\d{{4}}|\d\d)", "dmy"),
        (rf"{_NAME}[-/ ]?(\d\d?)[-/, ]+(\d{{4}}|\d\d)", "mdy"),
        (rf"(\d{{4}})[-/ ]{_NAME}[-/ ](\d\d?)", "ymd"),
        (rf"{_NAME}[-/ ]?(\d{{4}})", "my"),
        (rf"(\d\d?)\.?[-/ ]?{_NAME}", "dm"),
        (rf"{_NAME}[-/ ]?(\d\d?)", "md"),
    ]
]


def without_era(text: str) -> str:
    """令和2年 and R2 as 2020年 and 2020."""
    era = re.match(r"(令和|平成|r|h)\.? ?(\d\d?|元)(?!\d)", text, re.IGNORECASE)
    return f"{_ERAS[era[1].lower()] + int(era[2].replace('元', '1'))}{text[era.end() :]}" if era else text


def parse(text: str) -> Token | None:
    """The token of a cell that is written as a day, a range of days, a week or a month."""
    if len(text) > 60 or not re.search(r"\d", text):
        return None
    ends = [_single(part) for part in re.split(r"[~〜–]| to | - |から", re.sub(r"\(.*?\)", "", text))]
    if len(ends) == 2 and ends[0] and ends[1] and {ends[0].kind, ends[1].kind} <= {"day", "unknown"}:
        return ends[0]._replace(until=ends[1])
    return _single(text)


def _single(text: str) -> Token | None:
    text = without_era(_DECORATION.sub("", text.casefold()).strip())
    for pattern, fields in _PATTERNS:
        if not (match := pattern.fullmatch(text)):
            continue
        numbers = [int(part) if part.isdecimal() else MONTHS.get(part, -1) for part in match.groups()]
        if -1 in numbers:
            continue
        if "?" in fields:
            return Token("unknown", (numbers[0], numbers[1], numbers[2] if len(numbers) > 2 else -1))
        found = dict(zip(fields, numbers, strict=True))
        year = _full_year(found["y"]) if "y" in found else 0
        if year and not 1800 <= year <= 2200:
            return None
        if "d" in found:
            return Token("day", (year, found["m"], found["d"]))
        return Token("week", (year, found["w"], 0)) if "w" in found else Token("month", (year, found["m"], 0))
    return None


def _full_year(year: int) -> int:
    return 0 if year < 0 else year if year > 99 else year + (2000 if year < 70 else 1900)


def ordered(token: Token, order: str) -> Token:
    """The token with its numbers read in an order such as "dmy"."""
    until = token.until and ordered(token.until, order)
    if token.kind != "unknown":
        return token._replace(until=until)
    found = dict(zip("mdy" if order == "ymd" and token.numbers[2] < 0 else order, token.numbers, strict=True))
    return Token("day", (_full_year(found["y"]), found["m"], found["d"]), until)


def _ordinal(token: Token) -> int | None:
    year, month, day = token.numbers
    try:
        return datetime.date(year or 2000, month, day).toordinal()
    except ValueError:
        return None


def find_order(tokens: Sequence[Token], example: str) -> str:
    """Which of day, month and year comes first, in a column's distinct tokens as they follow one another."""
    unknown = [token for token in tokens if token.kind == "unknown"]
    orders = ("dmy", "mdy", "ymd") if all(0 <= token.numbers[2] < 100 for token in unknown) else ("dmy", "mdy")
    readings = {order: [_ordinal(ordered(token, order)) for token in unknown] for order in orders}
    fewest = min(days.count(None) for days in readings.values())
    left = {order: [day for day in days if day] for order, days in readings.items() if days.count(None) == fewest}
    # A wrong order scatters the days over years, or shuffles rows that were sorted.
    spans = {order: max(days, default=0) - min(days, default=0) for order, days in left.items()}
    left = {order: days for order, days in left.items() if spans[order] <= max(364, 3 * min(spans.values()))}
    left = {order: days for order, days in left.items() if len({a < b for a, b in pairwise(days)}) < 2} or left
    if len({tuple(days) for days in left.values()}) > 1:
        meanings = {"dmy": "day/month/year", "mdy": "month/day/year", "ymd": "year/month/day"}
        choices = " or ".join(option("dates", order) for order in left)
        raise InputError(
            f"Dates like {example!r} are ambiguous: they could be {' or '.join(meanings[order] for order in left)}, "
            f"and nothing in the column tells which. Say so with {choices}."
        )
    return next(iter(left))


def period(token: Token, year: int, mmwr: bool) -> tuple[datetime.date, datetime.date]:
    """The first and last day of a token whose order is known. Raises ValueError if there is no such date.

    ISO weeks, which Japan's surveillance follows, run from Monday, and the US MMWR weeks from Sunday. In both, week 1
    holds 4 January.
    """
    _, number, day = token.numbers
    if not 1800 <= year <= 2200:
        raise ValueError(year)
    if token.kind == "month":
        return datetime.date(year, number, 1), datetime.date(year, number, calendar.monthrange(year, number)[1])
    if token.kind == "week":
        fourth = datetime.date(year, 1, 4)
        first = fourth + datetime.timedelta(7 * (number - 1) - (fourth.weekday() + mmwr) % 7)
        if (first + datetime.timedelta(3)).year != year:
            raise ValueError(number)
        return first, first + datetime.timedelta(6)
    first = datetime.date(year, number, day)
    if token.until is None:
        return first, first
    last_year, *rest = token.until.numbers
    last = datetime.date(last_year or year + (rest < [number, day]), *rest)
    if last < first:
        raise ValueError(last)
    return first, last


def as_day(value: Day, what: str) -> pd.Timestamp:
    """A date that the user gave. Text must have the year first, so that it has only one reading."""
    try:
        if isinstance(value, str):
            parts = re.fullmatch(r"(\d{4})[-/.年](\d\d?)[-/.月](\d\d?)日?|(\d{4})(\d\d)(\d\d)", value.strip())
            if parts:
                return pd.Timestamp(datetime.date(*(int(part) for part in parts.groups() if part)))
        elif isinstance(value, datetime.date | np.datetime64):
            return pd.Timestamp(pd.Timestamp(value).date())
    except (ValueError, TypeError):
        pass
    raise InputError(f"{what} is {value!r}, which is not a date. Write it as year-month-day, like 2022-06-20.")

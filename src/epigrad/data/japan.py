"""Facts about Japan: its prefectures and their populations, its waves, variants, doses and days off."""

import csv
import datetime
import re
import unicodedata
from functools import cache
from typing import NamedTuple

from epigrad.data.dates import as_day
from epigrad.data.shipped import shipped_file
from epigrad.errors import InputError, spelled

__all__ = ["days_off", "regions", "waves"]

_WHOLE_COUNTRY = ("all", "日本", "全国計", "全国合計", "jp", "jpn", "nippon", "nihon", "national", "nationwide")
_ROMAN_SUFFIX = re.compile(r"[\s_-]*(prefecture|pref\.?|metropolis)$|[\s_-]+(ken|fu|to)$")
_OTHER_ROMANISATIONS = {"gumma": "gunma", "nigata": "niigata"}


class Region(NamedTuple):
    """A prefecture by its JIS code, or the whole country as code 0, with its population in the 2020 census."""

    code: int
    name: str
    name_ja: str
    population: int


class Wave(NamedTuple):
    """One wave: the window between two troughs of the national curve, both ends included."""

    number: int
    first: datetime.date
    last: datetime.date
    variant: str


class Takeover(NamedTuple):
    """The logistic rise of a variant's share of the samples sequenced. `speed` is that of its log odds, a day."""

    name: str
    half_way: datetime.date
    speed: float


class Campaign(NamedTuple):
    """The logistic rise, towards `coverage`, of the share of people who had had a dose."""

    dose: int
    half_way: datetime.date
    speed: float
    coverage: float


def _rows(name: str) -> list[list[str]]:
    return list(csv.reader(shipped_file(name).read_text(encoding="utf-8").splitlines()))[1:]


@cache
def regions() -> tuple[Region, ...]:
    """Japan and then its 47 prefectures, with their populations. A prefecture's index is its JIS code."""
    return tuple(Region(int(code), name, ja, int(people)) for code, name, ja, people in _rows("japan_populations.csv"))


@cache
def centres() -> dict[str, tuple[float, float]]:
    """The latitude and the longitude of each prefecture's centre, in degrees."""
    return {regions()[int(code)].name: (float(north), float(east)) for code, north, east in _rows("japan_centres.csv")}


@cache
def waves() -> tuple[Wave, ...]:
    """The eight waves of COVID-19 that Japan counted day by day."""
    day = datetime.date.fromisoformat
    return tuple(Wave(int(n), day(first), day(last), variant) for n, first, last, variant in _rows("japan_waves.csv"))


@cache
def variants() -> tuple[Takeover, ...]:
    """The main variants, in the order in which they took over."""
    day = datetime.date.fromisoformat
    return tuple(Takeover(name, day(half), float(speed)) for name, half, speed in _rows("japan_variants.csv"))


@cache
def campaigns() -> tuple[Campaign, ...]:
    """The second dose, and the three boosters that followed it."""
    day, rows = datetime.date.fromisoformat, _rows("japan_vaccination.csv")
    return tuple(Campaign(int(dose), day(half), float(speed), float(share)) for dose, half, speed, share in rows)


def wave(number: int) -> Wave:
    """One wave, counted from 1."""
    for known in waves():
        if known.number == number:
            return known
    raise InputError(
        f"Japan has no wave {number!r}. Choose 1 to {len(waves())}, or give the dates with "
        f"{spelled('.between(first, last)', '--from and --to')}."
    )


def _without_long_vowels(name: str) -> str:
    return re.sub(r"o[ou]|oh(?![aeiou])", "o", name)


@cache
def _spellings() -> dict[str, Region]:
    known = dict.fromkeys(_WHOLE_COUNTRY, regions()[0])
    for region in regions():
        roman = region.name.casefold()
        known |= dict.fromkeys((roman, region.name_ja, re.sub("[都府県]$", "", region.name_ja)), region)
        if region.code:
            suffix = {"都": "to", "府": "fu", "県": "ken"}.get(region.name_ja[-1], "")
            code = f"{region.code:02}"
            known |= dict.fromkeys((roman + suffix, str(region.code), code, f"jp-{code}"), region)
    return known | {other: known[usual] for other, usual in _OTHER_ROMANISATIONS.items()}


def find_region(name: object) -> Region | None:
    """The region meant by Tokyo, tokyo, Tōkyō-to, 東京都, 東京, 13, JP-13 and the like, or by Japan, ALL or 全国."""
    text = re.sub("[\u0302\u0304]", "", unicodedata.normalize("NFKD", str(name)))
    text = _ROMAN_SUFFIX.sub("", unicodedata.normalize("NFC", text).casefold().strip()).replace(" ", "")
    known = _spellings()
    if numbered := re.fullmatch(r"(\d\d?)[_.:-]?(\D+)", text):
        region = find_region(numbered[2])
        return region if region and region.code == int(numbered[1]) else None
    return known.get(text) or known.get(_without_long_vowels(text))


def days_off(first: datetime.date | str, last: datetime.date | str) -> list[datetime.date]:
    """Public holidays, with New Year (29 December to 3 January) and Obon (13 to 16 August), when clinics close too."""
    start, end = as_day(first, "first").date(), as_day(last, "last").date()
    return [day for year in range(start.year, end.year + 1) for day in _days_off_in(year) if start <= day <= end]


@cache
def _days_off_in(year: int) -> list[datetime.date]:
    import holidays

    customary = [(1, 2), (1, 3), (8, 13), (8, 14), (8, 15), (8, 16), (12, 29), (12, 30), (12, 31)]
    return sorted({datetime.date(year, *day) for day in customary} | set(holidays.country_holidays("JP", years=year)))

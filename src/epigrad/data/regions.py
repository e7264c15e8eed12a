"""Finding a region in a table, whether it has a column for each region or a row for each region and date."""

import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from epigrad.data import japan, words
from epigrad.data.hints import Log, listed, rows_chosen, where_option
from epigrad.data.layout import BLOCK
from epigrad.data.table import Column, Table
from epigrad.errors import InputError, option, spelled, unknown_name
from epigrad.messages import Message, verbatim

_PREFECTURES = 47


@dataclass(frozen=True)
class Place:
    """The rows and columns of one region. With `summed`, its columns are prefectures, to be added up."""

    name: str | None
    rows: np.ndarray
    columns: list[Column]
    japanese: japan.Region | None = None
    summed: bool = False
    #: The table names no region, and is only taken to be of this one.
    assumed: bool = False


def values_of(table: Table, key: Column, rows: np.ndarray) -> dict[str, int]:
    """The distinct texts of a column in some rows, with their codes, as they first appear."""
    return {table.grid.words[code]: code for code in pd.unique(key.codes[rows])}


def is_total(text: str) -> bool:
    return words.TOTAL_VALUE.make_up(text)


def _prefecture(text: str, by_code: bool = False) -> japan.Region | None:
    """The Japanese region that a cell names. A bare number is one only in a column of prefecture codes."""
    if text.isdecimal():
        code = re.fullmatch(r"(\d\d?)(?:000\d?)?", text)
        return japan.find_region(code[1]) if by_code and code else None
    return japan.find_region(text)


def _is_bracketed_region(text: str) -> bool:
    return re.fullmatch(r"\(\D+\)", text) is not None and japan.find_region(text[1:-1]) is not None


def _header_names(column: Column) -> list[str]:
    """What in a header could be a region: each of its rows, or what is left of "Tokyo cases" or "deaths_Osaka"."""
    pieces = re.split(r"[ _:/()\[\]-]+", column.name.rstrip(")]"))
    splits = [(" ".join(pieces[:cut]), " ".join(pieces[cut:])) for cut in range(1, min(len(pieces), 8))]
    rest = [
        name for pair in splits for name, other in (pair, pair[::-1]) if words.measure(other) and words.is_plain(other)
    ]
    parts = [part[1:-1] if _is_bracketed_region(part) else part for part in column.parts]
    return [name for name in (*parts, *rest) if not words.measure(name)]


def _suits(region: str, title: str) -> bool:
    """Whether the title names a region. A Japanese one, which gives the population, need only not be gainsaid."""
    if (place := japan.find_region(region)) is None:
        return f" {words.fold(region)} " in f" {words.fold(title)} " or (not region.isascii() and region in title)
    named = {found for word in words.fold(title).split() if (found := _prefecture(word)) and found.code}
    return not named or place in named


def with_regions_apart(table: Table) -> Table:
    """Read a header such as the ministry's "(Tokyo) Requiring inpatient care" as two rows: a region and an amount."""
    columns = []
    for column in table.columns:
        region, _, amount = column.name.partition(" ")
        columns.append(replace(column, parts=(region, amount)) if amount and _is_bracketed_region(region) else column)
    return replace(table, columns=columns)


class Regions:
    """The regions that some rows of a table hold."""

    def __init__(self, table: Table, rows: np.ndarray) -> None:
        self.table, self.rows = table, rows
        self.across: dict[str, list[Column]] = {}
        for column in table.numeric:
            for name in _header_names(column):
                self.across.setdefault(name, []).append(column)
        self.down = {key: values_of(table, key, rows) for key in table.keys}
        numbered = set(map(str, range(1, _PREFECTURES + 1))) <= {name.lstrip("0") for name in self.across}
        found = {name: _prefecture(name, numbered) for name in self.across}
        for key, values in self.down.items():
            if len(values) < 1000:
                found |= {text: _prefecture(text, key.name in words.PREFECTURE) for text in values}
        # Among countries, ALL is not Japan, and neither is anything else that only resembles a prefecture.
        in_japan = any(region and region.code for region in found.values())
        self.japanese = {
            name: region or japan.regions()[0]
            for name, region in found.items()
            if (region and (in_japan or not is_total(name)))
            or (
                is_total(name)
                and len(set(filter(None, found.values()))) >= _PREFECTURES
                and self._beside_prefectures(name)
            )
        }
        self.keys = [key for key, values in self.down.items() if self._is_region_key(key, values)]

    def _beside_prefectures(self, name: str) -> bool:
        groups = [list(self.across), *map(list, self.down.values())]
        return any(name in group and any(_prefecture(text) for text in group) for group in groups)

    def _is_region_key(self, key: Column, values: dict[str, int]) -> bool:
        return key.name in words.REGION or any(text in self.japanese and not is_total(text) for text in values)

    def names(self) -> list[str]:
        """Each region once, as the file writes it."""
        varied = [key for key in self.keys if len(self.down[key]) > 1]
        if varied:
            # A country is named on every row and its provinces may not be.
            named = [key for key in varied if "" not in self.down[key]] or varied
            return [name for name in self.down[named[0]] if name]
        across = [name for name in self.across if not words.AMOUNT.make_up(name)]
        if any(name in self.japanese for name in across):
            return [name for name in across if name in self.japanese]
        return [name for key in self.keys[:1] for name in self.down[key]] or across

    def _matching(self, names: dict[str, object], region: str, place: japan.Region | None) -> list[str]:
        wanted = words.key(region)
        found = [name for name in names if words.key(name) == wanted or (place and self.japanese.get(name) == place)]
        return sorted(found, key=lambda name: name not in self.japanese)

    def _found(self, name: str, rows: np.ndarray, columns: list[Column]) -> Place:
        place = self.japanese.get(name)
        return Place(place.name if place else name, rows, columns, place)

    def find(self, region: str, log: Log, title: str | None = None) -> Place:
        """The region that the user named. Given the `title` of a table that has no regions, it must suit that."""
        table, place = self.table, japan.find_region(region)
        matches = {}
        for key, values in self.down.items():
            if names := self._matching(dict(values), region, place):
                matches[key] = names[0], self.rows[np.isin(key.codes[self.rows], [values[name] for name in names])]
        # "Total" may be both a region and an age group.
        matches = {key: match for key, match in matches.items() if key in self.keys} or matches
        if len({rows.tobytes() for _, rows in matches.values()}) > 1:
            raise InputError(
                f"{region!r} is in the columns {listed(key.label for key in matches)}, on different rows. "
                f"Say which is meant with {where_option(next(iter(matches)).label, region)}."
            )
        for key, (name, rows) in matches.items():
            log.say(rows_chosen(key.label, name))
            return self._found(name, rows, table.numeric)
        if names := self._matching(dict(self.across), region, place):
            return self._found(names[0], self.rows, list(dict.fromkeys(c for name in names for c in self.across[name])))
        prefectures = {region for region in self.japanese.values() if region.code}
        if place and not place.code and len(prefectures) == _PREFECTURES:
            columns = [column for name in self.across if name in self.japanese for column in self.across[name]]
            return Place(place.name, self.rows, columns or table.numeric, place, summed=bool(columns))
        known = [name for key in self.keys for name in self.down[key] if name and not name.isdecimal()]
        if len(self.across) > 1 and not any(words.measure(column.name) for column in table.numeric):
            known += self.across
        known += [name for name in self.across if name in self.japanese]
        known = known or [name for values in self.down.values() if self._splits_dates(values) for name in values]
        if known:
            raise unknown_name("region", region, known)
        if region.isdecimal() and len(np.unique(table.ends[self.rows])) < len(self.rows):
            raise InputError(
                f"No column is known to hold regions, so {region!r} selects nothing. "
                f"Name the column with {where_option('COLUMN', region)}."
            )
        if title is not None and not _suits(region, " ".join([title, *(column.name for column in table.numeric)])):
            raise InputError(
                f"It has no rows or column for {region!r}. Leave out {option('region')}, and give "
                f"{option('population')} if one is needed."
            )
        name = verbatim(place.name, ja=place.name_ja) if place else region
        log.say(Message("The table names no region, and is taken to be of {name}.").format(name=name))
        return Place(place.name if place else region, self.rows, table.numeric, place, assumed=True)

    def _splits_dates(self, values: dict[str, int]) -> bool:
        repeats = len(self.rows) > 1.1 * len(np.unique(self.table.ends[self.rows]))
        kinds = [
            key for key in self.down if self.down[key] is values and key.name != BLOCK and key.name not in words.GROUP
        ]
        return repeats and len(values) > 1 and bool(kinds) and not any(map(words.measure, values))

    def default(self, column_named: bool, log: Log, own_total: Callable[[Column], str | None] | None = None) -> Place:
        """With no region named: the only one, or else the file's own total, which `own_total` finds by its numbers."""
        varied = [key for key in self.keys if len(self.down[key]) > 1]
        across = [name for name in self.across if name in self.japanese or is_total(name)]
        if varied or (len(across) > 1 and not column_named):
            names = self.names() if varied else across
            nation = japan.regions()[0] if any(place.code for place in self.japanese.values()) else None
            totals = [name for name in names if is_total(name) or (nation and self.japanese.get(name) == nation)]
            if not totals and own_total and len(varied) == 1 and (total := own_total(varied[0])):
                totals = [total]
            if len(totals) == 1:
                log.say(
                    Message("No {setting} was given, so this is the file's own total, {totals!r}.").format(
                        setting=spelled("region", "--region"), totals=totals[0]
                    )
                )
                return self.find(totals[0], log)
            raise InputError(f"It holds {len(names)} regions: {listed(names)}. Choose one with {option('region')}.")
        only = [name for key in self.keys for name in self.down[key] if name]
        # The population of a prefecture is not that of a city in it.
        places = {self.japanese.get(name) for name in only if not name.isdecimal()} - {japan.regions()[0]}
        if only and len(places) < 2:
            only.sort(key=lambda name: name not in self.japanese or not self.japanese[name].code)
            return self._found(only[0], self.rows, self.table.numeric)
        return Place(next((name for name in only if name not in self.japanese), None), self.rows, self.table.numeric)

    def of_column(self, column: Column) -> japan.Region | None:
        """The Japanese region that a column is named after."""
        return next((self.japanese[name] for name in _header_names(column) if name in self.japanese), None)

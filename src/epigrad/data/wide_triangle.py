"""A reporting triangle with a row for each date and a column for each delay."""

import re
import unicodedata
from dataclasses import dataclass

import numpy as np

from epigrad.data import words
from epigrad.data.table import Column
from epigrad.errors import InputError

_LABEL = re.compile(r"(.*?)(>=?|≥)? ?((?<![a-z\d])-)?(\d{1,3})(\D*)")
_LATE = "delay* lag* 遅れ 遅延"
_DAYS, _WEEKS = "d days? 日", "w wks? weeks? 週間?"
_ALLOWED = words.Words(f"{_LATE} {_DAYS} {_WEEKS} values? counts? cases n x report* after later plus or more 後 以上")


@dataclass(frozen=True)
class Delays:
    """The `columns` of counts, and the number in the name of each."""

    columns: list[Column]
    steps: np.ndarray

    def days(self, events: np.ndarray, filled: np.ndarray) -> np.ndarray:
        """Each column's delay. Where no name gives the unit, the dates and the blank corner do."""
        weeks, days = ([each.name in words.Words(unit) for each in self.columns] for unit in (_WEEKS, _DAYS))
        if any(weeks) and any(days):
            raise InputError("Some of its delays are in days and some in weeks. Give them all in one unit.")
        if any(weeks) or any(days):
            return self.steps * (7 if any(weeks) else 1)
        dated = ~np.isnat(events)
        if (np.diff(np.unique(events[dated])).astype(int) == 1).any():
            return self.steps
        published = events[dated, None] + 7 * self.steps
        blank = published[~filled[dated]]
        if len(blank) and published[filled[dated]].max() < blank.min():
            return 7 * self.steps
        raise InputError(
            f"The dates are not daily, so the unit of {self.columns[-1].label!r} is unclear. End each delay's name "
            "with d for days or w for weeks."
        )


def delay_columns(columns: list[Column]) -> Delays | None:
    """The columns named like delay_0, value_1w or 2, if they are delays. Ages and doses are numbered so too."""
    found = {}
    for column in columns:
        match = _LABEL.fullmatch(unicodedata.normalize("NFKC", column.name).casefold())
        if match and not _ALLOWED.removed_from(f"{match[1]} {match[5]}"):
            found[column] = int(match[4]) * (-1 if match[3] else 1) + (match[2] == ">")
    ordered = sorted(found, key=found.__getitem__)
    if len(set(found.values())) < max(len(found), 2) or found[ordered[0]] > 7:
        return None
    filled = [np.count_nonzero(column.codes != ordered[-1].codes[-1]) for column in ordered]
    marked = all(column.name in words.Words(f"{_LATE} {_DAYS} {_WEEKS}") for column in ordered)
    named = all(column.name in words.Words(_LATE) for column in ordered)
    corner = len(ordered) > 2 and (np.diff(filled) < 0).all()
    if not (named or corner or (marked and len(ordered) > 2)):
        return None
    return Delays(ordered, np.array([found[column] for column in ordered]))

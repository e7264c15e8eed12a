"""The options for reading a file that is ambiguous, and the log of how it was read."""

import zoneinfo
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from types import UnionType
from typing import Any, TypeAlias

import pandas as pd

from epigrad.data.counts import Finding, abridged
from epigrad.data.dates import Day
from epigrad.errors import InputError, option, spelled, unknown_name
from epigrad.messages import Message

Where: TypeAlias = Mapping[str, object] | Sequence[str]
OnProgress: TypeAlias = Callable[[str, int, int], None]

_CHOICES = {
    "counts": ("daily", "weekly", "sparse", "cumulative", "stock", "rows"),
    "dates": ("dmy", "mdy", "ymd", "iso", "mmwr"),
    "dated": ("first", "last"),
    "decimal": (".", ","),
    "layout": ("triangle", "snapshots", "list"),
    "undated": ("spread", "drop"),
}


_TYPES: dict[str, type | UnionType] = {
    "where": Mapping | Sequence,
    "skip": Iterable,
    "progress": Callable,  # type: ignore[dict-item]
    **dict.fromkeys(("disease", "date_column", "encoding"), str),
}


class BadRow(InputError):
    """An error in one row. The rest of the file may be usable."""

    def __init__(self, message: str, line: int = 0) -> None:
        super().__init__(message)
        self.line = line


def _is_zone(name: object) -> bool:
    try:
        zoneinfo.ZoneInfo(str(name))
    except (KeyError, ValueError, OSError):
        return False
    return True


@dataclass(frozen=True)
class Hints:
    """The readers' options. Each is also a flag of the commands that take a file; docs/data.md explains them."""

    sheet: str | int | None = None
    disease: str | None = None
    where: Where | None = None
    counts: str | None = None
    dates: str | None = None
    dated: str | None = None
    date_column: str | None = None
    year: int | None = None
    first_day: Day | None = None
    skip: Sequence[Day] | None = None
    encoding: str | None = None
    decimal: str | None = None
    refresh: bool = False
    progress: OnProgress | None = None
    #: Only for a table with the dates of events and of their reports.
    layout: str | None = None
    undated: str | None = None

    @classmethod
    def checked(cls, options: Mapping[str, Any]) -> "Hints":
        """The hints, or a refusal of the first that is unknown or out of range."""
        known = [each.name for each in fields(cls)]
        for name, value in options.items():
            if name not in known:
                raise unknown_name("option for reading a file", name, known)
            if (
                value is not None
                and value not in _CHOICES.get(name, (value,))
                and not (name == "dates" and _is_zone(value))
            ):
                raise unknown_name(f"value of {spelled(name, option(name))}", value, _CHOICES[name])
            if value is not None and not isinstance(value, _TYPES.get(name, object)):
                raise InputError(f"{option(name)} cannot be {value!r}. See the manual's page on data files.")
        hints = cls(**options)
        if hints.year is not None and hints.year not in range(1800, 2201):
            raise InputError(
                f"{spelled('year', '--year')} is {hints.year!r}. Give the earliest date's year in full, such as 2021."
            )
        try:
            "".encode(hints.encoding or "utf-8")
        except LookupError:
            raise unknown_name("encoding", hints.encoding, ("utf-8", "utf-16", "cp932", "cp1252", "euc-jp")) from None
        return hints

    @classmethod
    def among(cls, arguments: Mapping[str, object]) -> "Hints":
        """The hints among a reader's arguments, checked."""
        return cls.checked({each.name: arguments[each.name] for each in fields(cls) if each.name in arguments})

    @property
    def zone(self) -> str | None:
        """The time zone that `dates` names, if it names one."""
        return None if self.dates in _CHOICES["dates"] else self.dates

    def skipped(self) -> list[Day]:
        """`skip` as a list of days. One text may hold several, separated by commas."""
        given = [self.skip] if isinstance(self.skip, str) else self.skip or ()
        return [day for entry in given for day in (entry.split(",") if isinstance(entry, str) else [entry])]

    def conditions(self) -> dict[str, str]:
        """`where` as column name → value."""
        if isinstance(self.where, Mapping):
            return {str(name): str(value) for name, value in self.where.items()}
        pairs = [
            str(text).partition("=") for text in ([self.where] if isinstance(self.where, str) else self.where or ())
        ]
        for name, equals, _ in pairs:
            if not equals:
                raise InputError(f"{option('where')} needs COLUMN=VALUE, not {name!r}.")
        if len({name for name, _, _ in pairs}) < len(set(pairs)):
            raise InputError(f"{option('where')} takes one value for each column, or * for the sum of them all.")
        return {name: value for name, _, value in pairs}


@dataclass
class Log:
    """How a file was read, in sentences, and what was odd in it."""

    reading: list[Message] = field(default_factory=list)
    findings: list[Finding] = field(default_factory=list)

    def say(self, sentence: Message) -> None:
        self.reading.append(sentence)

    def warn(self, code: str, message: Message) -> None:
        self.findings.append(Finding(code, message))

    def warn_on(self, dates: Iterable[Day], code: str, message: Message) -> None:
        """Warn of some dates, if there are any. `{dates}` in the message stands for them."""
        if days := tuple(sorted({pd.Timestamp(day) for day in dates})):
            self.findings.append(Finding(code, message, days))

    def extend(self, other: "Log") -> None:
        self.reading += other.reading
        self.findings += other.findings

    def copy(self) -> "Log":
        return Log(list(self.reading), list(self.findings))


def rows_chosen(column: str, value: str) -> Message:
    """The sentence that says which rows were read."""
    return Message("Rows where {column!r} is {value!r}.").format(column=column, value=value)


def overrules(typed: str) -> Message:
    """The remark that names the option with which a user can change how something was read."""
    return Message("({typed} overrules)").format(typed=typed)


def where_option(column: str, value: str) -> str:
    """The option that keeps the rows with one value, as the user would type it."""
    return spelled(f"where={{{listed([column])}: {listed([value])}}}", f"--where {listed([f'{column}={value}'])}")


def one_sheet_only(sheets: Iterable[str]) -> InputError:
    """The error for a workbook of several sheets. On the command line only the file of counts has --sheet."""
    return InputError(f"It has the sheets {listed(sheets)}. {spelled('Choose one with sheet=.', 'Keep only one.')}")


def listed(names: Iterable[object], most: int = 12) -> Message:
    """Names from a user's file, quoted and kept short, for a message."""
    quoted = [repr(text if len(text) <= 60 else text[:59] + "…") for text in map(str, names)]
    return abridged(quoted, most)

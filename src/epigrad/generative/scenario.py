"""What a scenario changes in a fit: it can `shift` something in time, `set` its value, or `scale` it."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import pandas as pd

from epigrad.core.inputs import Steps
from epigrad.core.parameters import Declaration, checked_number
from epigrad.data.counts import DAY
from epigrad.data.dates import as_day
from epigrad.errors import InputError, unknown_name

#: The key of the number, where a change comes with dates.
_AMOUNTS = {"set": "value", "scale": "by"}


@dataclass(frozen=True, eq=False)
class Change:
    """One `set` or `scale`. It holds on the days `inside`, or always."""

    name: str
    how: str
    amount: np.ndarray
    inside: np.ndarray | None

    def applied(self, old: np.ndarray, axes: int, limits: Declaration, by_class: bool = False) -> np.ndarray:
        """The new values. The first `axes` of `old` are draws and days; with `by_class` it may gain one for classes."""
        old = old[..., None] if by_class and self.amount.ndim > old.ndim - axes else old
        if self.amount.shape not in ((), old.shape[axes:]) and not by_class:
            size = np.prod(old.shape[axes:], dtype=int)
            raise InputError(f"{self.how}.{self.name} takes {size} value(s), not {self.amount.size}.")
        new = old * self.amount if self.how == "scale" else 0 * old + self.amount
        if self.inside is not None:
            new = np.where(self.inside.reshape(-1, *(1,) * (new.ndim - 2)), new, old)
        if not np.all(allowed := limits.allows(new)):
            raise InputError(
                f"{self.name} must be {limits.range}, and {self.how}.{self.name} takes it to {new[~allowed][0]:g}."
            )
        return new


@dataclass(frozen=True)
class Scenario:
    """One scenario, as a study file's table gives it. `policy` is for a problem to run."""

    shift: Mapping[str, Any] = field(default_factory=dict)
    set: Mapping[str, Any] = field(default_factory=dict)
    scale: Mapping[str, Any] = field(default_factory=dict)
    policy: Any = None

    @classmethod
    def of(cls, table: object) -> Self:
        if not isinstance(table, Mapping) or not table:
            raise InputError("It changes nothing. Give it shift, set, scale or policy.")
        for key, value in table.items():
            if key not in ("shift", *_AMOUNTS, "policy"):
                raise unknown_name("key", key, ["shift", *_AMOUNTS, "policy"])
            if key != "policy" and not (isinstance(value, Mapping) and value):
                raise InputError(f"{key} needs the name of what it changes, as in {key}.NAME = NUMBER.")
        for name, by in table.get("shift", {}).items():
            if isinstance(by, bool) or not isinstance(by, int | float | np.number) or not float(by).is_integer():
                raise InputError(
                    f"shift.{name} must be a whole number of days, such as -14 for two weeks earlier, not {by!r}."
                )
        return cls(**table)

    @classmethod
    def of_inputs(cls, inputs: Mapping[str, Any], first: pd.Timestamp) -> Self:
        """Inputs of the model from the day `first` on, each a number or `Steps`. `transmission` is a factor."""
        tables: dict[str, dict[str, Any]] = {"set": {}, "scale": {}}
        if not isinstance(inputs, Mapping):
            raise InputError('A policy is a dict of inputs, such as {"x": 0.3} or a plan\'s controls.')
        for name, path in inputs.items():
            steps, how = (
                path if isinstance(path, Steps) else Steps([path], [0]),
                "scale" if name == "transmission" else "set",
            )
            if np.any(steps.times % 1):
                raise InputError(f"A fit runs by the day, so {name} must change on whole days.")
            starts = first + pd.to_timedelta(steps.times, "D")
            ends = [{"to": day - DAY} for day in starts[1:]] + [{}]
            phases = zip(steps.values, starts, ends, strict=True)
            tables[how][name] = [{_AMOUNTS[how]: value, "from": start, **end} for value, start, end in phases]
        return cls(**tables)

    @property
    def names(self) -> list[str]:
        """All that it changes in the fit."""
        return [*self.shift, *self.set, *self.scale]

    def changes(self, dates: pd.DatetimeIndex) -> Iterator[Change]:
        """Each `set` and then each `scale`, laid on these dates."""
        for how, name, table, first, last in self._phases():
            amount = checked_number(
                f"{how}.{name}", table[_AMOUNTS[how]], Declaration(low=0 if how == "scale" else -np.inf)
            )
            yield Change(name, how, np.asarray(amount), None if len(table) == 1 else (dates >= first) & (dates <= last))

    def check_within(self, dates: pd.DatetimeIndex) -> None:
        """Refuse a change that would hold on none of these dates."""
        for how, name, _, first, last in self._phases():
            if not ((dates >= first) & (dates <= last)).any():
                raise InputError(
                    f"{how}.{name} holds on no day of the run from {dates[0].date()} to {dates[-1].date()}. Move its "
                    "dates, or the run's end."
                )

    def _phases(self) -> Iterator[tuple[str, str, Mapping[str, Any], pd.Timestamp, pd.Timestamp]]:
        for how, key in _AMOUNTS.items():
            for name, given in getattr(self, how).items():
                what = f"{how}.{name}"
                for phase in given if isinstance(given, list) and given and isinstance(given[0], Mapping) else [given]:
                    table = phase if isinstance(phase, Mapping) else {key: phase}
                    for other in table.keys() - {key, "from", "to"}:
                        raise unknown_name(f"key of {what}", other, [key, "from", "to"])
                    if table.get(key) is None or isinstance(table[key], bool):
                        raise InputError(f"{what} needs a number, or {{ {key} = NUMBER, from = DATE, to = DATE }}.")
                    first, last = (
                        as_day(table[end], f"{what}'s {end}") if end in table else otherwise
                        for end, otherwise in (("from", pd.Timestamp.min), ("to", pd.Timestamp.max))
                    )
                    yield how, name, table, first, last

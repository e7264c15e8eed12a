"""A policy that the user proposes: in words, in a CSV file or as numbers."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from epigrad.control.instance import Instance
from epigrad.control.problem import Horizon
from epigrad.control.shares import Controls
from epigrad.core.arrays import Array, Numbers
from epigrad.core.inputs import Steps, stem
from epigrad.core.parameters import Declaration, checked_number
from epigrad.data.dates import as_day
from epigrad.data.plain import SUFFIXES
from epigrad.data.steps import as_named, read_steps
from epigrad.errors import InputError, unknown_name

#: Words, a CSV file, a table, or the values of each control.
Proposal: TypeAlias = str | os.PathLike[str] | pd.DataFrame | Mapping[str, Steps | Numbers]

_WORDS = ("one", "two", "three", "four", "five", "six", "seven", "eight", "nine", "ten", "eleven", "twelve")
_DAYS = {"day": 1, "week": 7, "year": 365}
_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"
_PHASE = re.compile(r"(?P<levels>.+?)(?:\s+for\s+(?P<count>\S+)\s+(?P<unit>day|week|year|step)s?)?", re.IGNORECASE)
_LEVEL = re.compile(rf"(?:(?P<name>\w+(?:\[[^]]+\])?)=)?(?P<values>{_NUMBER}%?(?:,{_NUMBER}%?)*)")
_TIMES = ("step", "t", "date")
_EXAMPLE = (
    'Write it as "80% for four weeks, then 30% for 8 weeks" or "x=0.3 psi=0.01 for 10 weeks", or name a CSV file.'
)


def read_policy(proposal: Proposal, instance: Instance) -> Controls:
    """Every control at every step. What the proposal leaves out, or does not reach, is as with no policy."""
    horizon = instance[0].problem.horizon()
    bounds = {name: tuple(map(np.asarray, sides)) for name, sides in instance.bounds().items()}
    policy: Controls = {name: np.repeat(idle[None], horizon.steps, axis=0) for name, (_, _, idle) in bounds.items()}
    if isinstance(proposal, os.PathLike) or (isinstance(proposal, str) and proposal.lower().endswith(SUFFIXES)):
        proposal = _read_table(Path(proposal), [*_places(policy), *_TIMES])
    if isinstance(proposal, pd.DataFrame):
        _fill_from_table(policy, proposal, horizon)
    elif isinstance(proposal, str):
        _fill_from_words(policy, proposal, horizon)
    elif isinstance(proposal, Mapping):
        for name, path in proposal.items():
            values = _by_step(name, path, horizon)
            _fill(policy, name, values, 0, len(values))
    else:
        raise InputError(f"A policy is text, a CSV file, a table or a dict of controls, not {proposal!r}. {_EXAMPLE}")
    for name, (low, high, _) in bounds.items():
        outside = (policy[name] < low - 1e-9) | (policy[name] > high + 1e-9)
        if outside.any():
            raise InputError(
                f"The proposed {name} is {policy[name][outside][0]:g} at step {np.nonzero(outside)[0][0]}, outside its "
                f"bounds of {low} to {high}. Change the policy, or widen the bounds."
            )
    return policy


def dates_of(proposal: object) -> pd.DatetimeIndex | None:
    """The first day of each step, if the proposal is a table that has them, as a plan's `controls` does."""
    if isinstance(proposal, os.PathLike) or (isinstance(proposal, str) and proposal.lower().endswith(SUFFIXES)):
        proposal = _read_table(Path(proposal), list(_TIMES))
    if not isinstance(proposal, pd.DataFrame) or "date" not in proposal:
        return None
    return pd.DatetimeIndex([as_day(day, "A date of the policy") for day in proposal["date"]])


def _fill(policy: Controls, name: str, values: np.ndarray, first: int, end: int) -> None:
    if name not in policy and (strata := [key for key in policy if stem(key) == name]):
        for key in strata:
            _fill(policy, key, values, first, end)
        return
    if name not in policy:
        raise unknown_name("control", name, policy)
    if end > len(policy[name]):
        raise InputError(f"The proposed policy has {end} steps, but the horizon has {len(policy[name])}. Shorten it.")
    shape = policy[name].shape[1:]
    if np.shape(values)[1:] not in (shape, (), (1,)):
        raise InputError(f"{name} takes {int(np.prod(shape))} value(s) a step, not {np.size(values[0])}.")
    policy[name][first:end] = np.reshape(
        values, (len(values), *(shape if np.size(values[0]) > 1 else (1,) * len(shape)))
    )


def _by_step(name: str, path: Steps | Numbers, horizon: Horizon) -> np.ndarray:
    if isinstance(path, Steps):
        changes = np.asarray(path.times) / horizon.every
        if not np.allclose(changes, changes.round()):
            raise InputError(f"{name} may change only every {horizon.every:g} {horizon.unit}s. Move its times.")
        return np.asarray(path.values)[np.searchsorted(changes.round(), range(horizon.steps), side="right") - 1]
    values = checked_number(name, path, Declaration())
    if values is None or np.size(values) == 0:
        raise InputError(f"The proposed {name} has no values.")
    return values if np.ndim(values) else np.full(horizon.steps, values)


def _fill_from_words(policy: Controls, text: str, horizon: Horizon) -> None:
    first = 0
    for words in re.split(r"[,;]?\s+then\s+", text.strip(), flags=re.IGNORECASE):
        phase = _PHASE.fullmatch(words)
        levels = [_LEVEL.fullmatch(word) for word in phase["levels"].split()] if phase else []
        if phase is None or not all(levels):
            raise InputError(f"Cannot read the policy {words!r}. {_EXAMPLE}")
        if first >= horizon.steps:
            raise InputError(f"{words!r} would begin after the horizon. Give each earlier phase a shorter length.")
        end = horizon.steps if phase["count"] is None else first + _steps(phase["count"], phase["unit"], horizon)
        for level in filter(None, levels):
            numbers = [float(item[:-1]) / 100 if "%" in item else float(item) for item in level["values"].split(",")]
            if level["name"] is None and "x" not in map(stem, policy) and (len(policy) > 1 or "%" in level["values"]):
                raise InputError(f"Say which control {level[0]} is for, as NAME=VALUE; there is {', '.join(policy)}.")
            name = level["name"] or ("x" if "x" in map(stem, policy) else next(iter(policy)))
            _fill(policy, name, checked_number(name, [numbers], Declaration()), first, end)
        first = end


def _steps(count: str, unit: str, horizon: Horizon) -> int:
    count, unit = count.lower(), unit.lower()
    if count not in _WORDS and not re.fullmatch(r"\d{1,9}(\.\d+)?", count):
        raise InputError(f"Cannot read the length {count!r}. {_EXAMPLE}")
    steps = _WORDS.index(count) + 1 if count in _WORDS else float(count)
    if unit != "step":
        if horizon.unit not in _DAYS:
            raise InputError(f"This problem's time is in {horizon.unit}s, so give a phase's length in steps.")
        steps *= _DAYS[unit] / _DAYS[horizon.unit] / horizon.every
    if steps < 1 or abs(steps - round(steps)) > 1e-9:
        raise InputError(
            f"{count} {unit}(s) is not a whole number of the steps of {horizon.every:g} {horizon.unit}(s)."
        )
    return round(steps)


def _read_table(path: Path, names: list[str]) -> pd.DataFrame:
    if not path.expanduser().is_file():
        raise InputError(f"Cannot read the policy {path}: there is no such file. Check the path.")
    try:
        return read_steps(path, names)
    except InputError as error:
        raise InputError(f"Cannot read the policy {path}: {error}") from None


def _places(policy: Controls) -> dict[str, tuple[str, tuple[int, ...]]]:
    return {column: (name, index) for name in policy for column, index in column_names(name, policy[name]).items()}


def _fill_from_table(policy: Controls, table: pd.DataFrame, horizon: Horizon) -> None:
    """A row a step and a column a control, as in a plan's own `controls.csv`."""
    places = _places(policy)
    table = table.rename(columns=lambda name: as_named(str(name), [*places, *_TIMES]))
    if table.columns.duplicated().any():
        raise InputError(f"The policy has two columns named {table.columns[table.columns.duplicated()][0]}.")
    columns = [column for column in table if column not in _TIMES]
    if not columns or not 0 < len(table) <= horizon.steps:
        raise InputError(f"A policy's table needs 1 to {horizon.steps} rows, and columns from: {', '.join(places)}.")
    for column in table.columns.intersection(["step", "t"])[:1]:
        table = table.iloc[np.argsort(_numbers(table, column))]
    for column, spacing in (("step", 1), ("t", horizon.every)):
        if column in table and not np.allclose(_numbers(table, column), spacing * np.arange(len(table))):
            raise InputError(f"The policy's column {column} must run 0, {spacing:g}, {2 * spacing:g}, …: a row a step.")
    if "date" in table and "step" not in table and "t" not in table:
        raise InputError("A policy's rows are its steps from the start, not dates. Remove `date`, or add `step`.")
    for column in columns:
        if column not in places:
            raise unknown_name("control in the policy's table", column, places)
        name, index = places[column]
        cells: tuple[slice | int, ...] = (slice(len(table)), *index)
        policy[name][cells] = _numbers(table, column)


def _numbers(table: pd.DataFrame, column: str) -> np.ndarray:
    values = pd.to_numeric(table[column], errors="coerce").to_numpy(dtype=float)
    if not np.isfinite(values).all():
        row = np.flatnonzero(~np.isfinite(values))[0]
        raise InputError(f"Row {row + 1} of the policy's column {column} is {table[column].iloc[row]!r}, not a number.")
    return values


def column_names(name: str, values: Array) -> dict[str, tuple[int, ...]]:
    """`x` for a quantity with one value a row, and `z[0]`, `z[1]`, … for one with classes; each with its index."""
    return {f"{name}{list(index) if index else ''}": index for index in np.ndindex(np.shape(values)[1:])}

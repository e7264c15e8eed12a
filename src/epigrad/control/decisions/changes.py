"""What a scenario changes in a fit: it can `shift` something in time, `set` its value, or `scale` it."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import numpy as np
import pandas as pd

from epigrad.core.inputs import Steps
from epigrad.core.module import with_values
from epigrad.core.parameters import Declaration, checked_number
from epigrad.core.simulate import prepared
from epigrad.data.dates import as_day
from epigrad.errors import InputError, unknown_name
from epigrad.generative.varying import TRANSMISSION
from epigrad.posterior.rerun.record import EFFECT, Record
from epigrad.posterior.rerun.streams import streams_of

DOSES, POLICY = "doses", "policy"
#: The key of the number, where a change comes with dates.
_AMOUNTS = {"set": "value", "scale": "by"}


@dataclass(frozen=True)
class Changes:
    """One scenario, as a study file's table gives it. `policy` is for the problem to run."""

    shift: Mapping[str, Any] = field(default_factory=dict)
    set: Mapping[str, Any] = field(default_factory=dict)
    scale: Mapping[str, Any] = field(default_factory=dict)
    policy: Any = None

    @classmethod
    def of(cls, table: object) -> "Changes":
        if not isinstance(table, Mapping) or not table:
            raise InputError("It changes nothing. Give it shift, set, scale or policy.")
        for key, value in table.items():
            if key not in ("shift", *_AMOUNTS, POLICY):
                raise unknown_name("key", key, ["shift", *_AMOUNTS, POLICY])
            if key != POLICY and not (isinstance(value, Mapping) and value):
                raise InputError(f"{key} needs the name of what it changes, as in {key}.NAME = NUMBER.")
        return cls(**table)

    @property
    def names(self) -> list[str]:
        """All that it changes in the fit."""
        return [*self.shift, *self.set, *self.scale]

    def made_to(self, record: Record, days: int) -> Record:
        """The record of the changed world, whose paths must be at least so many days long."""
        record = replace(record, paths={name: path[:, :days] for name, path in record.paths.items()})
        for name, by in self.shift.items():
            record = _shifted(record, name, by, days)
        for how, table in (("set", self.set), ("scale", self.scale)):
            for name, given in table.items():
                phases = given if isinstance(given, list) and given and isinstance(given[0], Mapping) else [given]
                for phase in phases:
                    record = _changed(
                        record, name, how, *_dated(f"{how}.{name}", _AMOUNTS[how], phase, record, days), days
                    )
        return record


def _dated(what: str, key: str, given: object, record: Record, days: int) -> tuple[np.ndarray, np.ndarray | None]:
    """The amount of a change, and on which days it holds unless that is always."""
    table: Mapping[str, Any] = given if isinstance(given, Mapping) else {key: given}
    for other in table.keys() - {key, "from", "to"}:
        raise unknown_name(f"key of {what}", other, [key, "from", "to"])
    if table.get(key) is None or isinstance(table[key], bool):
        raise InputError(f"{what} needs a number, or {{ {key} = NUMBER, from = DATE, to = DATE }}.")
    amount = np.asarray(checked_number(what, table[key], Declaration(low=0) if key == "by" else Declaration()))
    if len(table) == 1:
        return amount, None
    dates = pd.date_range(record.window[0], periods=days)
    first, last = (
        as_day(table.get(end, usual), f"{what}'s {end}") for end, usual in (("from", dates[0]), ("to", dates[-1]))
    )
    if not (inside := (dates >= first) & (dates <= last)).any():
        raise InputError(
            f"{what} holds from {first.date()} to {last.date()}, on no day of the run from {dates[0].date()} to "
            f"{dates[-1].date()}. Move its dates, or the run's end."
        )
    return amount, inside


def _changed(record: Record, name: str, how: str, amount: np.ndarray, inside: np.ndarray | None, days: int) -> Record:
    models, declared = record.models, record.models.declarations()
    numbers = [key for key in declared if isinstance(getattr(models, key), np.ndarray)]
    scales = [stream.names["scale"] for stream in streams_of(record).values()]
    effects = [EFFECT + covariate for covariate in record.covariates]
    inputs = {TRANSMISSION: 1.0, **models.inputs}
    if name not in (known := [*inputs, *numbers, *scales, *effects]):
        hint = name in record.covariates
        raise (
            InputError(f"To take {name} away, give set.{EFFECT}{name} = 0.")
            if hint
            else unknown_name(f"thing to {how},", name, known)
        )
    if name in inputs and name not in numbers:
        now = np.broadcast_to(np.asarray(inputs[name], float), (len(record), *np.shape(inputs[name])))
    else:
        now = getattr(models, name) if name in numbers else record.values[name]
    limits = declared.get(name) or Declaration(low=-np.inf if name in (*effects, *models.inputs) else 0)
    limits = Declaration(low=0, high=1) if name == "x" and name in inputs else limits

    def new(old: np.ndarray, axes: int) -> np.ndarray:
        # An input, such as z, takes one value a class although its default is one number.
        old = old[..., None] if amount.ndim > old.ndim - axes and name in models.inputs else old
        if amount.shape not in ((), old.shape[axes:]) and name not in models.inputs:
            raise InputError(f"{how}.{name} takes {np.prod(old.shape[axes:], dtype=int)} value(s), not {amount.size}.")
        changed = old * amount if how == "scale" else 0 * old + amount
        if inside is not None:
            changed = np.where(inside.reshape(-1, *(1,) * (changed.ndim - 2)), changed, old)
        if not np.all(limits.allows(changed)):
            raise InputError(
                f"{name} must be {limits.range}, and {how}.{name} takes it to {changed[~limits.allows(changed)][0]:g}."
            )
        return changed

    if name in effects:
        column = _column(record, name.removeprefix(EFFECT), days)
        change = new(np.repeat(now[:, None], days, axis=1), 2) - now[:, None]
        return _transmitting(record, np.exp(change * column))
    if inside is None and name not in inputs:
        if name in numbers:
            record = replace(record, models=with_values(models, {name: new(now, 1)}))
            jax.tree.map(lambda leaf: leaf[0], record.models).check()
        if name in record.values:
            record = replace(record, values=record.values | {name: new(now, 1)})
        if name not in record.paths:
            return record
    path = new(record.paths[name] if name in record.paths else np.repeat(now[:, None], days, axis=1), 2)
    if name not in scales:
        # `simulate` refuses a path that the flows would not follow.
        prepared(jax.tree.map(lambda leaf: leaf[0], record.models), {name: Steps(path[0], every=1)})
    return replace(record, paths=record.paths | {name: path})


def _shifted(record: Record, name: str, by: object, days: int) -> Record:
    """Outside the window a covariate or a known path stays as it was at the nearer end, and doses are 0."""
    if isinstance(by, bool) or not isinstance(by, int | float | np.number) or not float(by).is_integer():
        raise InputError(f"shift.{name} must be a whole number of days, such as -14 for two weeks earlier, not {by!r}.")
    kinds = {target: {each["kind"] for each in processes} for target, processes in record.processes.items()}
    dosed = next((target for target in record.paths if DOSES in kinds.get(target, ())), None)
    given = [target for target in record.paths if kinds.get(target) == {"known"}]
    if name not in (known := [*record.covariates, *given, *[DOSES] * bool(dosed)]):
        raise unknown_name("measure, covariate or known path to shift,", name, known)
    source = np.clip(np.arange(days) - int(by), 0, None)
    if name in record.covariates:
        column = _column(record, name, source.max() + days)
        return _transmitting(record, np.exp(np.outer(record.values[EFFECT + name], column[source] - column[:days])))
    if name in given:
        whole = np.concatenate([record.constant[name], record.paths[name][0, len(record.window) :]])
        path = whole[np.minimum(source, len(whole) - 1)]
    else:
        # Doses that would now come before the first day all come on it.
        assert dosed is not None
        name, so_far = dosed, np.append(0, record.constant[dosed].cumsum())
        path = np.diff(so_far[np.clip(np.arange(1, days + 1) - int(by), 0, len(so_far) - 1)], prepend=0.0)
    return replace(record, paths=record.paths | {name: np.broadcast_to(path, (len(record), days))})


def _column(record: Record, name: str, days: int) -> np.ndarray:
    """A covariate's value on each day. A measure is relative to its absence, and any other to its first value."""
    column = 1.0 * record.measures[name] if name in record.measures else record.covariates[name]
    return column[np.minimum(np.arange(days), len(column) - 1)]


def _transmitting(record: Record, factor: np.ndarray) -> Record:
    return replace(record, paths=record.paths | {TRANSMISSION: record.paths[TRANSMISSION] * factor})

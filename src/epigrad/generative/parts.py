"""Processes and likelihoods as plain data: the name of a class, and its settings."""

import dataclasses
import datetime
from collections.abc import Iterator, Mapping
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from epigrad.core.module import WithSettings
from epigrad.core.parameters import is_distribution
from epigrad.core.priors import NamedFamily
from epigrad.data import Counts
from epigrad.generative import likelihoods, processes
from epigrad.generative.likelihoods import Likelihood
from epigrad.generative.processes import Process
from epigrad.generative.trend.calendar import DaysOff, YearEnd
from epigrad.generative.variants import Takeover, Variant
from epigrad.results import Json, to_json

Part = TypeVar("Part", bound=WithSettings)

#: These names are part of the saved format.
_BUILT_IN: dict[str, type[WithSettings]] = {
    **processes.CATALOGUE,
    **likelihoods.CATALOGUE,
    "thinned": likelihoods.Thinned,
    "regression": processes.Regression,
    "known": processes.Known,
    "doses": processes.Doses,
    "variant": Takeover,
    "year-end": YearEnd,
    "days-off": DaysOff,
    "unavailable": processes.Unavailable,
    "unavailable-likelihood": likelihoods.Unavailable,
}


class _NotPlainError(Exception):
    """A setting, such as a function, that plain data cannot hold."""


def specify(part: Process | Likelihood) -> Json:
    """Give `kind` for a built-in part and `class` for a user's; and its `settings`, or None if they are not plain."""
    name = next((name for name, kind in _BUILT_IN.items() if type(part) is kind), None)
    try:
        settings = _settings(part)
    except _NotPlainError:
        settings = None
    return {**({"kind": name} if name else {"class": type(part).__name__}), "settings": settings}


def restore_process(specification: Json) -> Process:
    """Build a saved process, or else what stands in for it."""
    return _restored(specification, Process) or processes.Unavailable(specification["class"])


def restore_likelihood(specification: Json) -> Likelihood:
    """Build a saved likelihood, or else what stands in for it."""
    return _restored(specification, Likelihood) or likelihoods.Unavailable(specification["class"])


def _restored(specification: Json, base: type[Part]) -> Part | None:
    """A user's class is sought among those that the user has defined in this process. No file is ever run."""
    if "kind" in specification:
        kind: Any = _BUILT_IN[specification["kind"]]
    else:
        kind = next((each for each in _subclasses(base) if each.__name__ == specification["class"]), None)
    if kind is None or specification["settings"] is None:
        return None
    settings = {name: _decoded(value) for name, value in specification["settings"].items()}
    fields = dataclasses.fields(kind)
    needed = {each.name for each in fields if each.default is each.default_factory is dataclasses.MISSING}
    if not needed <= settings.keys() <= {each.name for each in fields}:
        return None
    # Its own __init__, if it has one, may take other arguments than its fields.
    part = object.__new__(kind)
    for each in fields:
        usual = each.default_factory() if callable(each.default_factory) else each.default
        object.__setattr__(part, each.name, settings.get(each.name, usual))
    return part


def _subclasses(base: type) -> Iterator[type]:
    """The latest defined first, as a notebook's cell that is run again replaces its class."""
    children: list[type] = base.__subclasses__()
    for each in reversed(children):
        yield from _subclasses(each)
        if not each.__module__.startswith("epigrad."):
            yield each


def _settings(part: Any) -> Json:
    return {each.name: _encoded(getattr(part, each.name)) for each in dataclasses.fields(part)}


def _encoded(value: object) -> Any:
    if is_distribution(value):
        family = NamedFamily.of(value)
        return family and family.text
    if isinstance(value, pd.Series | Counts):
        series = value.series if isinstance(value, Counts) else value
        if not isinstance(series.index, pd.DatetimeIndex):
            raise _NotPlainError
        return {"series": to_json({"dates": list(series.index), "values": pd.to_numeric(series).to_numpy(float)})}
    if isinstance(value, Variant):
        return {"variant": _settings(value)}
    if isinstance(value, Mapping):
        return {"mapping": {str(key): _encoded(item) for key, item in value.items()}}
    if isinstance(value, list | tuple | pd.Index) or (isinstance(value, np.ndarray) and value.dtype.kind not in "fiub"):
        return [_encoded(item) for item in value]
    if value is None or isinstance(value, str | int | float | datetime.date | np.generic):
        return to_json(value)
    if hasattr(value, "dtype"):
        return {"array": to_json(value)}
    raise _NotPlainError


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        return [_decoded(item) for item in value]
    if not isinstance(value, dict):
        return value
    ((kind, content),) = value.items()
    if kind == "series":
        return pd.Series(np.array(content["values"], float), pd.DatetimeIndex(content["dates"]))
    if kind == "array":
        return np.array(content, float)
    decoded = {key: _decoded(item) for key, item in content.items()}
    return Variant(**decoded) if kind == "variant" else decoded

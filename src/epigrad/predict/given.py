"""The cases that a forecast or a backtest is given: counts or vintages, of one region or of several."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeAlias, cast

import pandas as pd

from epigrad.data import read_counts
from epigrad.data.vintages import Vintages, has_vintages, naming_the_reader, read_vintages, read_vintages_by_region
from epigrad.errors import InputError
from epigrad.generative import series
from epigrad.generative.keywords import read_cases
from epigrad.posterior.call import Call

Cases: TypeAlias = series.Read | Vintages


def call_of(command: str, arguments: Mapping[str, Any]) -> Call:
    """Like `Call.of`, but it keeps vintages instead of reducing them to their latest counts."""
    call, given = Call.of(command, {**arguments, "cases": None}), arguments["cases"]
    if isinstance(given, str | os.PathLike | pd.DataFrame) and call.keywords.by is None and has_vintages(given):
        with naming_the_reader():
            given = read_vintages_by_region(given)
    if isinstance(given, Mapping) and given and all(isinstance(each, Vintages) for each in given.values()):
        given = list(given.values()) if len(given) > 1 else next(iter(given.values()))

    def read(cases: Any) -> Cases:
        if isinstance(cases, Vintages):
            return with_population(cases, call.keywords.population)
        return read_cases(call.model, cases, call.keywords)

    if given is None or (isinstance(given, list | tuple) and not given):
        raise InputError(f"{command} needs the cases of one region.")
    return replace(call, cases=cast(Any, list(map(read, given)) if isinstance(given, list | tuple) else read(given)))


def regions_of(call: Call) -> list[Cases]:
    """The cases of each region."""
    return list(call.cases) if isinstance(call.cases, list) else [call.one_region()]


def latest(cases: Cases) -> series.Read:
    """The counts as they last stood."""
    return cases.latest if isinstance(cases, Vintages) else cases


def with_population(cases: Cases, population: float | None) -> Cases:
    """The cases with this population. With None they keep their own."""
    if isinstance(cases, Vintages):
        return read_vintages(cases, population=population)
    return series.cut(cases, lambda counts: read_counts(counts, population=population))

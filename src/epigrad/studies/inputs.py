"""From a study's tables to the arguments of a fit. Every file is read here, and nothing needs JAX."""

import inspect
from collections.abc import Callable
from typing import Any

import pandas as pd

from epigrad import data
from epigrad.data import Counts, japan
from epigrad.errors import InputError, unknown_name
from epigrad.studies.schema import Data, Series, Study, Window

#: A built-in survey is used if it began in the window, or so soon after that it still speaks of the same wave.
_SURVEY_REACH = pd.Timedelta(days=45)


def read_series_of(table: Data, regions: list[str] | str | None = None) -> list[Counts]:
    """The whole series of each region: the table's own, those listed, or "all" that the file has."""
    options = _reader_options(table, data.read_counts, "from", "to", "wave")
    if regions is None:
        return [data.read_counts(table.file, **options)]
    options.pop("region", None)
    return list(data.read_regions(table.file, None if regions == "all" else list(regions), **options).values())


def in_window(counts: Counts, table: Data) -> Counts:
    """The window that `wave`, `from` and `to` choose. The dates move the ends of a wave."""
    if table.wave is None:
        return counts.between(table.first, table.last)
    if table.first is None and table.last is None:
        return counts.wave(table.wave)
    wave = japan.wave(table.wave)
    return counts.between(table.first or wave.first, table.last or wave.last)


class NotApplicable(InputError):
    """The study asks for something that this region or window does not have. A batch skips such a job."""


class Options:
    """Makes the keywords of `fit` for any counts, reading each further file once for each region."""

    def __init__(self) -> None:
        self._read: dict[Any, Any] = {}

    def of(self, study: Study, cases: Counts | list[Counts]) -> dict[str, Any]:
        """The keywords for one window of one region, or for a list of regions that are fitted together."""
        table = study.fit
        options = {name: value for name, value in table.given().items() if name not in ("measures", "pool")}
        options |= study.sampler.given() | {"priors": study.model.set | study.model.priors}
        if table.deaths:
            region = table.deaths.region or "same"
            options["deaths"] = self._file(data.read_counts, table.deaths.model_copy(update={"region": region}), cases)
        if table.doses:
            options["doses"] = self._file(data.read_series, table.doses, cases)
        options["covariates"] = {
            **{name: self._file(data.read_series, series, cases) for name, series in table.covariates.items()},
            **{name: _in_force(name, periods, cases) for name, periods in table.measures.items()},
        }
        options["surveys"] = _known_surveys(_one(cases, "surveys")) if table.surveys == "built-in" else table.surveys
        return options

    def _file(self, reader: Callable[..., Any], table: Series, cases: Counts | list[Counts]) -> Any:
        options = _reader_options(table, reader)
        if table.region == "same":
            options["region"] = _one(cases, "a series").region
        key = (reader, table.file, repr(options))
        if key not in self._read:
            self._read[key] = reader(table.file, **options)
        return self._read[key]


def _reader_options(table: Series, reader: Callable[..., Any], *others: str) -> dict[str, Any]:
    known = list(inspect.signature(reader).parameters)[1:]
    options = {name: value for name, value in table.given().items() if name not in ("file", *others)}
    for name in options:
        if name not in known:
            raise unknown_name(f"option for reading {table.file}:", name, [*known, *others])
    return options


def _one(cases: Counts | list[Counts], what: str) -> Counts:
    if isinstance(cases, list):
        raise InputError(f"Regions that are fitted together cannot each have {what} of their own. Fit them one by one.")
    return cases


def _in_force(name: str, periods: list[Window] | str, cases: Counts | list[Counts]) -> pd.Series:
    """1 on each day of a measure, and 0 on the others."""
    every = cases if isinstance(cases, list) else [cases]
    days = pd.date_range(min(each.starts[0] for each in every), max(each.series.index[-1] for each in every))
    spans: Any = periods
    if isinstance(periods, str):
        counts = _one(cases, "a state of emergency")
        spans = japan.emergencies(counts.region) if counts.in_japan else []
    series = pd.Series(0.0, index=days)
    for span in spans:
        series.loc[pd.Timestamp(span.first) : pd.Timestamp(span.last)] = 1.0
    if series.nunique() == 1:
        raise NotApplicable(
            f"The measure {name} neither begins nor ends from {days[0].date()} to {days[-1].date()}, so its effect "
            "cannot be fitted. Leave it out, or give its dates."
        )
    return series


def _known_surveys(counts: Counts) -> list[Any]:
    first, last = counts.starts[0], counts.series.index[-1]
    known = japan.surveys(counts.region) if counts.in_japan else []
    near = [survey for survey in known if first <= pd.Timestamp(survey.first) <= last + _SURVEY_REACH]
    if not near:
        raise NotApplicable(
            f"No built-in survey of {counts.region or 'this region'} began from {first.date()} to "
            f"{(last + _SURVEY_REACH).date()}. Give a survey's dates, share and size yourself."
        )
    return near

"""From a study's tables to the arguments of a fit. Every file is read here, and nothing needs JAX."""

from collections.abc import Callable
from typing import Any

import pandas as pd

from epigrad import data
from epigrad.data import Counts
from epigrad.errors import InputError
from epigrad.progress import Progress
from epigrad.studies.schema import Data, Series, Study, Window

Cases = Counts | list[Counts]

_REGIONAL = ("covariates", "deaths", "surveys", "doses")
#: A survey from a table is used if it began in the window, or so soon after that it still speaks of the same wave.
_SURVEY_REACH = pd.Timedelta(days=45)


def read_series_of(
    table: Data, regions: list[str] | str | None = None, progress: Progress | None = None
) -> list[Counts]:
    """The whole series of each region: the table's own, those listed, or "all" that the file has."""
    options = _reader_options(table, "from", "to", "wave")
    options["progress"] = progress
    if regions is None:
        return [data.read_counts(table.file, **options)]
    options.pop("region", None)
    return list(data.read_regions(table.file, None if regions == "all" else list(regions), **options).values())


def in_window(counts: Counts, table: Data) -> Counts:
    """The window that `wave`, `from` and `to` choose. The dates move the ends of a wave."""
    if table.wave is None:
        return counts.between(table.first, table.last)
    return counts.wave(table.wave, table.first, table.last)


class NotApplicable(InputError):
    """The study asks for something that this region or window does not have. A batch skips such a job."""


class Options:
    """Makes the keywords of `fit` for any counts, reading each further file once for each region."""

    def __init__(self) -> None:
        self._read: dict[Any, Any] = {}

    def of(self, study: Study, cases: Cases) -> dict[str, Any]:
        """The keywords for one window of one region, or for a list of regions that are fitted together."""
        if isinstance(cases, list) and study.command == "fit":
            each = {counts.region: self.of(study, counts) for counts in cases}
            own = {
                region: {name: keys.pop(name) for name in _REGIONAL if name in keys} for region, keys in each.items()
            }
            return each[cases[0].region] | {"regional": own}
        table = study.fit
        options = {name: value for name, value in table.given().items() if name not in ("measures", "pool")}
        options |= study.sampler.given() | {"priors": study.model.set | study.model.priors}
        if table.deaths:
            options["deaths"] = self._file(data.read_deaths, table.deaths, cases, region="same")
        if table.doses:
            options["doses"] = self._file(data.read_doses, table.doses, cases)
        options["covariates"] = {
            **{name: self._file(data.read_series, series, cases) for name, series in table.covariates.items()},
            **{name: self._in_force(name, periods, cases) for name, periods in table.measures.items()},
        }
        options["surveys"] = table.surveys if isinstance(table.surveys, list) else self._surveys(table.surveys, cases)
        return options

    def _file(self, reader: Callable[..., Any], table: Series | str, cases: Cases, region: str | None = None) -> Any:
        """What `reader` makes of a file, or of Japan's built-in table. The region "same" is that of the cases."""
        file, options = ("japan", {}) if isinstance(table, str) else (table.file, _reader_options(table))
        if options.setdefault("region", region) == "same":
            if isinstance(cases, list):
                raise InputError(
                    f"The regions of a backtest cannot each have their own rows of {file}. Name one region."
                )
            options["region"] = cases.region
        key = (reader, file, repr(options))
        if key not in self._read:
            try:
                self._read[key] = reader(file, **options)
            except InputError as error:
                raise (NotApplicable(str(error)) if isinstance(table, str) else error) from None
        return self._read[key]

    def _in_force(self, name: str, periods: list[Window] | Series | str, cases: Cases) -> pd.Series:
        """1 on each day of a measure, and 0 on the others."""
        days = pd.date_range(*_span(cases))
        if isinstance(periods, list):
            series = pd.Series([any(on.first <= day <= on.last for on in periods) for day in days.date], days, float)
        else:
            series = self._file(data.read_measures, periods, cases, region="same").reindex(days, fill_value=0.0)
        if series.nunique() == 1:
            raise NotApplicable(
                f"The measure {name} neither begins nor ends from {days[0].date()} to {days[-1].date()}, so its effect "
                "cannot be fitted. Leave it out, or give its dates."
            )
        return series

    def _surveys(self, table: Series | str, cases: Cases) -> list[data.Survey]:
        first, last = _span(cases)
        known = self._file(data.read_surveys, table, cases, region="same")
        near = [survey for survey in known if first <= pd.Timestamp(survey.first) <= last + _SURVEY_REACH]
        if not near:
            raise NotApplicable(
                f"No {'built-in survey' if isinstance(table, str) else 'survey in ' + table.file} began from "
                f"{first.date()} to {(last + _SURVEY_REACH).date()}. To use one from another time, list its dates, "
                "share and size under fit.surveys in a study file."
            )
        return near


def _reader_options(table: Series, *others: str) -> dict[str, Any]:
    return {name: value for name, value in table.given().items() if name not in ("file", *others)}


def _span(cases: Cases) -> tuple[pd.Timestamp, pd.Timestamp]:
    every = cases if isinstance(cases, list) else [cases]
    return min(each.starts[0] for each in every), max(each.series.index[-1] for each in every)

"""The study of a forecast or a backtest, whose file may hold the counts as they stood on each date."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pandas as pd

from epigrad.app.studies.inputs import Cases, Options, read_cases_of
from epigrad.app.studies.schema import DataTable, Study
from epigrad.data import japan
from epigrad.data.totals import without_total
from epigrad.data.vintages import Vintages, has_vintages, read_vintages, read_vintages_by_region
from epigrad.data.vintages_window import events_between
from epigrad.errors import InputError, unknown_name
from epigrad.progress import Progress
from epigrad.results import Result


def run_forecast(
    study: Study, table: DataTable, progress: Progress | None, choose_model: bool, cluster: Mapping[str, object]
) -> tuple[Result, Study]:
    """The result, and the study with the name of the model that made it."""
    vintages = _vintages(study, table)
    given: Any
    if vintages:
        several = len(vintages) > 1
        given = vintages if several else vintages[0]
        counts: Cases = [each.latest for each in vintages] if several else vintages[0].latest
    else:
        given = counts = _counts(study, table, progress)
    options = Options().of(study, counts) | study.forecast.given()

    import epigrad
    from epigrad.app.studies.parts import built
    from epigrad.generative.keywords import Keywords
    from epigrad.predict.predictive import needs_compartments

    keywords = built(options)
    if choose_model and not needs_compartments(Keywords.among(keywords)):
        study = study.model_copy(update={"model": study.model.model_copy(update={"name": "trend"})})
    verb = getattr(epigrad, study.command)
    return verb(study.model.find(), given, progress=progress, **keywords, **cluster), study


def _counts(study: Study, table: DataTable, progress: Progress | None) -> Cases:
    """The counts to forecast. A backtest takes every region if the file has several and no total."""
    try:
        return read_cases_of(study, table, progress)
    except InputError:
        if study.command == "backtest" and not (table.region or study.fit.pool or study.fit.by or table.file == "-"):
            with suppress(InputError):
                every = study.model_copy(update={"fit": study.fit.model_copy(update={"pool": "all"})})
                if len(found := read_cases_of(every, table, progress)) > 1:
                    return found
        raise


def _vintages(study: Study, table: DataTable) -> list[Vintages]:
    """Each region's, in the window; none if the file has plain counts."""
    own = ("file", "region", "from", "to", "wave", "population", "simulated")
    options, file = {name: value for name, value in table.given().items() if name not in own}, table.file or ""
    if study.fit.by is not None or not has_vintages(file, **options):
        return []
    if study.fit.pool or (study.command == "backtest" and table.region is None):
        found = _chosen(read_vintages_by_region(file, **options), study)
    else:
        found = [read_vintages(file, table.region, **options)]
    if found[0].layout == "line list" and "date_column" not in options:
        # Cases that can be counted by the day of their report need no estimate of the delay.
        with suppress(InputError):
            read_cases_of(study, table)
            return []
    return [
        _in_window(read_vintages(each, population=table.population, simulated=table.simulated), table) for each in found
    ]


def _chosen(every: dict[str, Vintages], study: Study) -> list[Vintages]:
    if isinstance(study.fit.pool, list):
        names = [name if name in every else getattr(japan.find_region(name), "name", name) for name in study.fit.pool]
        for name in names:
            if name not in every:
                raise unknown_name("region", name, every)
        return [every[name] for name in dict.fromkeys(names)]
    if study.command == "forecast" or len(every) == 1:
        return list(every.values())
    parts = without_total([each.about for each in every.values()])
    return [each for each in every.values() if each.about in parts]


def _in_window(vintages: Vintages, table: DataTable) -> Vintages:
    """The vintages within the window, without anything that was published after it."""
    wave = None if table.wave is None else japan.wave(table.wave)
    first, last = table.first or (wave and wave.first), table.last or (wave and wave.last)
    published = vintages.until(last) if last else vintages
    return events_between(published, pd.Timestamp(first), None) if first else published

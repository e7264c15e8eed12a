"""From the arguments of a call in Python to the study file that repeats it, with its data as files beside it.

An argument that a study file cannot express is written as text that makes the study refuse to run, so that it never
silently runs a different model.
"""

import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import fields, replace

import equinox as eqx
import numpy as np
import pandas as pd
import tomli_w

from epigrad.app.studies.folders import Recorded
from epigrad.core.model import Model
from epigrad.core.module import WithSettings
from epigrad.core.parameters import Unset, is_distribution
from epigrad.core.priors import NamedFamily
from epigrad.data import Counts, Survey
from epigrad.data.counts import DAY
from epigrad.data.vintages import Vintages
from epigrad.data.vintages_window import as_table
from epigrad.generative import likelihoods, processes, series
from epigrad.generative.delays import Delay
from epigrad.generative.keywords import FITTED_DELAY, Keywords, as_deaths
from epigrad.generative.registry import Registry
from epigrad.generative.streams import Stream
from epigrad.generative.surveys import SurveyStream
from epigrad.generative.timeline import dated
from epigrad.generative.vaccination import Doses
from epigrad.generative.variants import Variants
from epigrad.generative.varying import listed
from epigrad.infer.settings import Sampling
from epigrad.models import conventions
from epigrad.models.lookup import name_of
from epigrad.posterior.call import Call
from epigrad.predict.given import latest
from epigrad.results import Json, to_json

_SWITCHES = ("full", "drift", "fatality_drift", "holidays")
_UNSAID = "given only in Python"
_HEADER = "# This repeats a call in Python, on copies of its data.\n"
_CAUTION = f'# It will not run until you replace each "{_UNSAID}".\n'


def record(call: Call, summary: Json) -> Recorded:
    """Write the study of a call, whose result has this `summary`."""
    writer = _Writer(call)
    text = tomli_w.dumps(with_defaults(_pruned(to_json(writer.study())), summary))
    return Recorded((_HEADER + _CAUTION * (_UNSAID in text) + text).encode(), writer.files)


def with_defaults(study: Json, summary: Json) -> Json:
    """Name in a study's [fit] what the defaults settled, so that it repeats the same model if they change."""
    settings = summary.get("settings", {})
    generation, table = settings.get("generation_time") or {}, Json()
    if generation.get("source") != "rates":
        table["generation_time"] = generation.get("mean")
    # The trend and regions together have none of the other defaults.
    if settings.get("fatality_drift") is not None:
        table |= {name: settings[name] for name in _SWITCHES}
        table["drift_days"] = settings["drift_days"] if settings["drift"] or study["command"] == "compare" else None
        table["delay"] = _delay(FITTED_DELAY) if settings["default_delay"] else 0
    table = _pruned(table) | study.get("fit", {})
    return study | ({"fit": table} if table else {})


class _Writer:
    def __init__(self, call: Call) -> None:
        self.call, self.files = call, dict[str, bytes]()
        given = call.cases if isinstance(call.cases, list) else [] if call.cases is None else [call.cases]
        self.regions = [latest(each) for each in given]
        self.vintages = [each for each in given if isinstance(each, Vintages)]
        self.region = series.total(self.regions[0]).region if self.regions else None
        deaths = call.keywords.deaths
        self.streams = {} if deaths is None else {"deaths": Stream(as_deaths(deaths))}
        self.streams |= {name: each for name, each in call.keywords.streams.items() if isinstance(each, Stream)}

    def study(self) -> Json:
        call, keywords = self.call, self.call.keywords
        usual = Sampling()
        sampler = {name: value for name, value in vars(call.sampling).items() if value != getattr(usual, name)}
        return {
            "command": call.command,
            "data": self._data(),
            "model": self._model(),
            "fit": self._fit(),
            "streams": {name: self._stream(name, stream) for name, stream in self.streams.items()},
            "varying": {name: self._varying(name, listed(name, each)) for name, each in keywords.varying.items()},
            "sampler": sampler,
            "forecast": self._forecast(),
        }

    def _forecast(self) -> Json:
        table: Json = {}
        for name, value in self.call.further.items():
            if isinstance(value, pd.DataFrame):
                table[name] = self._file(name, value)["file"]
            elif name == "tasks" and value is not None:
                table[name] = f"input-{len(self.files) + 1}-tasks.json"
                self.files[table[name]] = json.dumps(to_json(value)).encode()
            elif name == "origins" and value is not None:
                by_region = isinstance(value, Mapping)
                table[name] = {key: _days(days) for key, days in value.items()} if by_region else _days(value)  # type: ignore[attr-defined]
            elif name not in ("regional", "together") and value is not False:
                table[name] = value
        return table

    def _published(self) -> Json:
        """Vintages in their own layout, which says how their counts come in."""
        if len(self.vintages) < len(self.regions):
            return {"file": f"counts and vintages together, {_UNSAID}"}
        about, several = self.vintages[0].about, len(self.vintages) > 1
        table = pd.concat(
            as_table(each).assign(region=each.region, population=each.population) for each in self.vintages
        )
        kind = {"cumulative": "cumulative", "stock": "stock"}.get(self.vintages[0].latest.kind)
        return self._file("cases", table.dropna(axis=1, how="all")) | {
            "column": "new_count",
            "region": None if several else about.region,
            "counts": kind or ("daily" if about.literal else None),
            "skip": self.vintages[0].hints.skip,
            "simulated": about.simulated or None,
        }

    def _data(self) -> Json:
        keywords = self.call.keywords
        if not self.regions:
            sources = [*self.streams.values(), *keywords.streams.values()] or [SurveyStream(keywords.surveys)]
            source = sources[0].read(self._numbers())
            first, last = source.span()
            return {"from": first, "to": last, "population": keywords.population or source.population()}
        if self.vintages:
            return self._published()
        totals = [series.total(each) for each in self.regions]
        first, last = min(each.starts[0] for each in totals), max(each.series.index[-1] for each in totals)
        table = self._counts("cases", *self.regions) | {"from": first, "to": last}
        if len(totals) > 1:
            same = all(each.series.index.equals(totals[0].series.index) for each in totals)
            return table | {"region": None} | ({} if same else {"from": f"each region's own, {_UNSAID}"})
        return table | {"population": totals[0].population}

    def _numbers(self) -> Model:
        return Registry(self.call.keywords.priors).add_model(self.call.model)

    def _model(self) -> Json:
        model, given = self.call.model, dict(self.call.keywords.priors)
        if not isinstance(model, type):
            for field in fields(model):
                value = getattr(model, field.name)
                # A number for the seed in the model is only a placeholder, where the same in a study would hold it.
                unused = isinstance(value, Unset) or (field.name == conventions.SEED and not is_distribution(value))
                usual = not isinstance(field.default, Unset) and _same(value, field.default)
                if not (unused or usual) and (field.name not in given or isinstance(value, eqx.Module)):
                    given[field.name] = value
        fitted = {name: _value(value) for name, value in given.items() if is_distribution(value)}
        held = {name: _value(value) for name, value in given.items() if name not in fitted}
        return {"name": name_of(model if isinstance(model, type) else type(model)), "set": held, "priors": fitted}

    def _fit(self) -> Json:
        keywords, usual = self.call.keywords, Keywords()
        plain = (
            "generation_time",
            *_SWITCHES,
            "stochastic",
            "observe",
            "start",
            "changes",
            "drift_days",
            "doses_population",
        )
        table = {name: _value(getattr(keywords, name)) for name in plain}
        table = {name: value for name, value in table.items() if not _same(value, getattr(usual, name))}
        surveyed = [each for each in keywords.streams.values() if isinstance(each, SurveyStream)]
        if keywords.surveys:
            surveyed.append(SurveyStream(keywords.surveys, margin=keywords.survey_margin, rise=keywords.survey_rise))
        for stream in surveyed:
            named = bool(self.call.further.get("together"))
            rows = (
                [_survey(each, named) for each in stream.surveys]
                if len(surveyed) == 1
                else f"several streams, {_UNSAID}"
            )
            table |= {"surveys": rows, "survey_margin": stream.margin, "survey_rise": stream.rise}
        if len(self.regions) > 1:
            names = [series.total(each).region for each in self.regions]
            table["pool"] = f"with each region's own parts, {_UNSAID}" if self.call.further.get("regional") else names
            table["together"] = self.call.further.get("together")
        return table | {
            **_by_class(self.regions[0] if self.regions else None),
            "likelihood": _likelihood(keywords.likelihood),
            "delay": _delay(keywords.reporting_lag) or (None if keywords.delay is None else 0),
            "death_delay": None if keywords.death_delay is usual.death_delay else _delay(keywords.death_delay),
            "doses": self._doses(keywords.doses),
            "variants": self._variants(keywords.variants),
            "covariates": {name: self._series(name, each) for name, each in keywords.covariates.items()},
        }

    def _doses(self, doses: Doses | None) -> Json | str | None:
        if isinstance(doses, pd.DataFrame):
            columns = {f"dose_{number}": dated("doses", each) for number, (_, each) in enumerate(doses.items(), 1)}
            file = self._file("doses", pd.DataFrame(columns).rename_axis("date").reset_index())
            return file | {"dose": list(range(1, len(columns) + 1)), "counts": "daily"}
        return doses if doses is None or isinstance(doses, str) else self._series("doses", doses) | {"counts": "daily"}

    def _variants(self, variants: Variants) -> Json | str:
        if isinstance(variants, str):
            return variants
        return {
            each.name: {key: _value(getattr(each, key)) for key in ("half_way", "speed", "advantage", "escape")}
            | {"shares": None if each.shares is None else self._series(each.name, each.shares)}
            for each in variants
        }

    def _stream(self, name: str, stream: Stream) -> Json:
        data, trials = stream.read(self._numbers()).data, stream.trials
        sets_window = not self.regions and name == next(iter(self.streams))
        return self._counts(name, data if sets_window else series.cut(data, _in_window)) | {
            "signal": stream.signal,
            **_by_class(data),
            "kind": None if stream.kind == "count" else stream.kind,
            "limit": stream.limit,
            "scale": _value(stream.scale),
            "delay": _delay(stream.delay),
            "stay": _delay(stream.stay),
            "every": None if stream.every == 1 else stream.every,
            "weekday": stream.weekday,
            "holidays": stream.holidays or None,
            "likelihood": _likelihood(stream.likelihood),
            "trials": self._series(f"{name}_trials", trials) if isinstance(trials, pd.Series | Counts) else trials,
            "names": dict(stream.names),
        }

    def _varying(self, target: str, given: list[processes.Process]) -> Json:
        table: Json = {"process": [], "covariates": {}}
        for process in given:
            if type(process) is processes.Regression:
                table["covariates"] |= {name: self._series(name, each) for name, each in process.covariates.items()}
            elif type(process) is processes.Known:
                known = (
                    process.series if isinstance(process.series, int | float) else self._series(target, process.series)
                )
                table |= {"known": known, "after": process.after}
            else:
                table["process"].append(_part(process, processes.CATALOGUE))
        return table

    def _counts(self, name: str, *regions: series.Read) -> Json:
        """The whole series of a flow, since a survey counts what lies outside the window."""
        first, frames = series.total(regions[0]), []
        # "daily" would overrule the habits of reporting, so the column's name says that the counts are new.
        told = "stock" if first.kind == "stock" else "daily" if first.literal else None
        column = ("" if told else "new_") + ("deaths" if name == "deaths" else "count")
        for data in regions:
            for label, counts in data.items() if isinstance(data, Mapping) else [(None, data)]:
                counts = _in_window(counts) if counts.kind == "stock" else counts
                region = counts.region if name == "cases" else self.region or counts.region
                labels = {
                    "region": region,
                    "class": label,
                    "population": counts.population if len(regions) > 1 else None,
                }
                frame = _periods(counts).assign(**{key: value for key, value in labels.items() if value is not None})
                frames.append(frame.assign(**{column: counts.whole.to_numpy()}))
        table = pd.concat(frames)
        return {
            **self._file(name, table),
            "column": table.columns[-1],
            "region": table["region"].iloc[0] if "region" in table else None,
            "counts": told,
            "simulated": first.simulated or None,
        }

    def _series(self, name: str, values: pd.Series | Counts) -> Json:
        return self._file(name, dated(name, values).rename("value").rename_axis("date").reset_index()) | {
            "column": "value"
        }

    def _file(self, name: str, table: pd.DataFrame) -> Json:
        # A user's text never chooses a path.
        file = f"input-{len(self.files) + 1}-{re.sub(r'[^A-Za-z0-9_-]', '_', name)[:40]}.csv"
        self.files[file] = table.to_csv(index=False, date_format="%Y-%m-%d", float_format="%.17g").encode()
        return {"file": file, "decimal": "."}


def _days(days: object) -> list[object]:
    return list(np.atleast_1d(np.asarray(days, object)))


def _in_window(counts: Counts) -> Counts:
    return replace(counts, whole=counts.series)


def _by_class(data: object) -> Json:
    return {"by": "class", "classes": list(data)} if isinstance(data, Mapping) else {}


def _periods(counts: Counts) -> pd.DataFrame:
    ends = counts.whole.index
    starts = pd.Series(ends - (counts.interval_days - 1) * DAY, ends)
    starts.iloc[1:] = ends[:-1] + DAY
    starts[counts.series.index] = counts.starts
    if (starts == ends).all():
        return pd.DataFrame({"date": ends})
    return pd.DataFrame({"start": starts.to_numpy(), "end": ends})


def _survey(survey: Survey, named: bool) -> Json:
    row = {"from": survey.first, "to": survey.last, "share": survey.share, "size": survey.size}
    return row | ({"region": survey.region} if named and survey.region else {})


def _delay(given: Delay | Sequence[object] | None) -> Json | None:
    return None if given is None else {name: _value(value) for name, value in vars(Delay.of("A delay", given)).items()}  # type: ignore[arg-type]


def _likelihood(given: object) -> Json | str | None:
    if given is None or isinstance(given, str):
        return given
    likelihood = likelihoods.as_likelihood(given)  # type: ignore[arg-type]
    if likelihoods.name_of(likelihood) == "function":
        return f"a function, {_UNSAID}"
    return _part(likelihood, likelihoods.CATALOGUE)


def _part(part: WithSettings, catalogue: Mapping[str, type]) -> Json:
    values = {field.name: getattr(part, field.name) for field in fields(part)}
    changed = {
        field.name: _value(values[field.name]) for field in fields(part) if not _same(values[field.name], field.default)
    }
    return {"name": name_of(type(part), catalogue), "set": changed}


def _value(value: object) -> object:
    """A number, a list, a date or a text; or the text of a prior."""
    if is_distribution(value):
        named = NamedFamily.of(value)
        if named is None:
            return f"a {type(value).__name__}, {_UNSAID}"
        shape = value.shape()  # type: ignore[attr-defined]
        return NamedFamily(tuple(np.broadcast_to(each, shape) for each in named.arguments), named.family).text
    if isinstance(value, eqx.Module | pd.Series | Mapping) or callable(value):
        return f"a {type(value).__name__}, {_UNSAID}"
    return to_json(list(value) if isinstance(value, pd.Index) else value)


def _same(value: object, other: object) -> bool:
    return not is_distribution(value) and to_json(_value(value)) == to_json(other)


def _pruned(table: Json) -> Json:
    """TOML has no null, and an absent key means the same as an empty table."""
    kept = {}
    for key, item in table.items():
        if isinstance(item, list):
            item = [_pruned(each) if isinstance(each, dict) else each for each in item]
        kept[key] = _pruned(item) if isinstance(item, dict) else item
    return {key: item for key, item in kept.items() if item not in (None, {}, [])}

"""A batch as a list of jobs. Each job holds all of its inputs, and its key is a hash of them."""

import hashlib
import json
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from epigrad._xla.fingerprint import fingerprint
from epigrad.app.studies.inputs import Keywords, NotApplicable, Options, code_of, in_window, measured, read_series_of
from epigrad.app.studies.schema import BatchTable, DataTable, Study
from epigrad.app.studies.single import recorded
from epigrad.app.studies.study_file import read_study
from epigrad.app.studies.windows import Span, at_troughs, waves_of
from epigrad.data import Counts, japan
from epigrad.errors import InputError, unknown_name
from epigrad.messages import Message
from epigrad.results import Json, to_json


@dataclass(frozen=True)
class Work:
    """One fit, for a worker that shares no disk.

    `code` is the text of the file that a user's model is in, and `source` the fingerprint of epigrad itself.
    """

    key: str
    counts: Counts
    options: Keywords
    model: str
    code: bytes | None
    study: Json
    source: str
    #: The model's stages and strata.
    structure: Json


@dataclass(frozen=True)
class Job:
    """One cell of a batch: its work, or else the reason why it is skipped."""

    region: str | None
    wave: int | None
    variant: str
    window: Json = field(default_factory=dict)
    work: Work | None = None
    reason: Message | None = None


@dataclass(frozen=True)
class Subset:
    """Which jobs to run. An empty list means all."""

    regions: Sequence[str | int] = ()
    waves: Sequence[int] = ()
    variants: Sequence[str] = ()


def plan_jobs(study: Study, table: DataTable, part: Subset) -> tuple[list[Job], str]:
    """The chosen jobs, and a key that is the same for every part of this study of these data."""
    batch, options = study.batch or BatchTable(), Options()
    variants = {name: variant_of(study, name) for name in study.variants or ["plain"]}
    every = read_series_of(table, batch.regions, kind=measured(study, study.fit.observe), batch=batch)
    identity = fingerprint(_digest([recorded(study), every[0].sha256]))
    names = [str(counts.region) for counts in every]
    wanted = _chosen("region", [_as_named(region, names) for region in part.regions], names)
    regions = [counts for counts in every if str(counts.region) in wanted]
    windows = [_windows(counts, table, batch) for counts in regions]
    waves = _chosen("wave", part.waves, sorted({wave for each in windows for wave in each}, key=lambda wave: wave or 0))
    jobs = [
        _job(variants[name], Job(counts.region, wave, name), counts, spans[wave], batch.min_cases, options)
        for name in _chosen("variant", part.variants, list(variants))
        for counts, spans in zip(regions, windows, strict=True)
        for wave in waves
        if wave in spans
    ]
    if not jobs:
        raise InputError(f"No wave was found in {table.file}. Give the dates as batch.windows.")
    return jobs, identity


def planned_again(study: Study, table: DataTable, cells: Sequence[Job]) -> Iterator[Job]:
    """The jobs of some cells as the study's files now make them, but for any that can no longer be planned."""
    batch, options = study.batch or BatchTable(), Options()
    variants = {name: variant_of(study, name) for name in study.variants or ["plain"]}
    for counts in read_series_of(table, batch.regions, kind=measured(study, study.fit.observe), batch=batch):
        own = [cell for cell in cells if cell.region == counts.region]
        spans = _windows(counts, table, batch) if own else {}
        for cell in own:
            with suppress(InputError):
                if cell.wave in spans:
                    yield _job(variants[cell.variant], cell, counts, spans[cell.wave], batch.min_cases, options)


def variant_of(study: Study, name: str) -> Study:
    """The study of one variant, whose keys replace the study's. It may fix a fitted parameter, or fit a fixed one."""
    merged = {key: value for key, value in study.given().items() if key not in ("title", "batch", "variants")}
    for key, changes in (study.variants[name].given() if study.variants else {}).items():
        table = dict(merged.get(key, {}))
        for one, other in (("set", "priors"), ("priors", "set")):
            if other in table:
                table[other] = {key: value for key, value in table[other].items() if key not in changes.get(one, ())}
        for item, value in changes.items():
            by_name = item in ("set", "priors", "covariates", "measures")
            table[item] = table.get(item, {}) | value if by_name else value
        merged[key] = table
    return read_study(merged)


def _as_named(region: str | int, names: list[str]) -> str:
    known = japan.find_region(region)
    return str(region) if str(region) in names or known is None else known.name


def _chosen(what: str, asked: Sequence[Any], known: list[Any]) -> list[Any]:
    for item in asked:
        if item not in known:
            raise unknown_name(f"{what} of this study:", item, [str(each) for each in known if each is not None])
    return [item for item in known if not asked or item in asked]


def _windows(counts: Counts, table: DataTable, batch: BatchTable) -> dict[int | None, Span]:
    """Each window by its number."""
    if batch.windows and batch.waves:
        raise InputError("batch.waves and batch.windows both choose the windows. Keep one.")
    spans: dict[int | None, Any] = dict(enumerate(batch.windows or (), start=1))
    if batch.waves:
        if counts.region is not None and not counts.in_japan:
            raise InputError(
                f"batch.waves names Japan's waves, and {counts.region} is not in Japan. Use batch.windows."
            )
        spans = {number: japan.wave(number) for number in batch.waves}
    if not spans:
        whole = in_window(counts, table)
        if batch.troughs:
            return dict(enumerate(waves_of(whole), start=1))
        return {table.wave: (whole.starts[0], whole.series.index[-1])}
    if table.wave or table.first or table.last:
        raise InputError("Both [data] and [batch] choose a window. Remove wave, from and to from [data].")
    given = {number: (pd.Timestamp(span.first), pd.Timestamp(span.last)) for number, span in spans.items()}
    return {number: at_troughs(counts, *span) if batch.troughs else span for number, span in given.items()}


def _job(study: Study, job: Job, whole: Counts, span: Span, min_cases: float, options: Options) -> Job:
    job = replace(job, window=to_json({"first": span[0], "last": span[1], "cases": None}))
    try:
        counts = whole.between(*span)
    except InputError as error:
        return replace(job, reason=Message("untranslated_jobs|{error}").format(error=error))
    total = counts.describe()["total"]
    job = replace(job, window=job.window | {"cases": total})
    if total < max(min_cases, 1):
        return replace(
            job,
            reason=Message("Too few cases: {total:,}, where batch.min_cases asks for {min_cases:,g}.").format(
                total=total, min_cases=max(min_cases, 1)
            ),
        )
    if counts.population is None:
        raise InputError(
            f"The population of {counts.region or counts.source} is unknown. Give the file a column of "
            "populations, or give data.population if every region is of that size."
        )
    try:
        # A job is tried once more with stronger settings, unless the study says otherwise.
        keywords = {"retries": 1} | options.of(study, counts) | {"cores": 1}
    except NotApplicable as error:
        return replace(job, reason=error.reason)

    code = code_of(study.model.name)
    key = _key(study, counts, keywords, code)
    keywords["seed"] = int(key[:8], 16)

    alone = recorded(study)
    alone["data"] = {item: value for item, value in alone["data"].items() if item != "wave"}
    alone["data"] |= {"region": counts.region, "from": job.window["first"], "to": job.window["last"]}
    alone["sampler"] = alone.get("sampler", {}) | {"seed": keywords["seed"], "retries": keywords["retries"]}
    return replace(
        job, work=Work(key, counts, keywords, study.model.name, code, alone, fingerprint(), study.model.structure())
    )


def _key(study: Study, counts: Counts, keywords: Keywords, code: bytes | None) -> str:
    """Hash all that a fit depends on. The first eight digits, which seed it, do not change with epigrad's source."""
    # Only a survey counts the cases outside the window.
    outside = counts.whole if keywords["surveys"] else None
    listed = {"surveys": study.fit.surveys} if isinstance(study.fit.surveys, list) else {}
    inputs = [counts, outside, {"seed": 0} | keywords | listed, study.model.name.rpartition(":")[2], code]
    inputs += [json.dumps(structure)] if (structure := study.model.structure()) else []
    files = [Path(name.rpartition(":")[0]) for name in (study.model.name, *_parts(keywords)) if ":" in name]
    for file in files:
        _find_its_data(file)
    digest = _digest(inputs)
    return digest[:8] + fingerprint(digest, files)[:12]


def _find_its_data(file: Path) -> None:
    """Run a user's file, so that its fingerprint holds the data that it reads. The batch reports any fault later."""
    from epigrad.models.lookup import run_file

    with suppress(InputError):
        run_file(file)


def _parts(value: object) -> Iterator[str]:
    """The names of the user's own parts, anywhere among a fit's keywords."""
    if isinstance(value, dict):
        if isinstance(value.get("code"), bytes):
            yield value["name"]
        value = [value[key] for key in sorted(value)]
    if isinstance(value, list):
        for item in value:
            yield from _parts(item)


def _digest(value: object) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True, default=_content).encode()).hexdigest()[:20]


def _content(value: object) -> object:
    """What a key is made from: the numbers themselves, and never the path that they came by."""
    if isinstance(value, Counts):
        return [
            value.series,
            list(map(str, value.starts.date)),
            value.region,
            value.population,
            value.simulated,
            value.disease,
        ]
    if isinstance(value, pd.Series):
        return [value.index.to_numpy().astype("datetime64[D]").astype(int).tolist(), value.to_numpy(float).tolist()]
    return repr(value)

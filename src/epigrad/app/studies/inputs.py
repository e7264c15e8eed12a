"""From a study's tables to the arguments of a fit. Every file is read here, and nothing needs JAX."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import pandas as pd

from epigrad import data
from epigrad.app.studies.schema import (
    BatchTable,
    CovariateTable,
    DataTable,
    DosesTable,
    FitTable,
    PartTable,
    SeriesTable,
    StreamTable,
    Study,
    SurveyTable,
    VaryingTable,
    WindowTable,
)
from epigrad.data import Counts, diseases, japan
from epigrad.data.centres import read_centres
from epigrad.data.counts import DAY
from epigrad.data.hints import Hints, listed
from epigrad.data.reader import read_flow
from epigrad.data.records import regions_of_records
from epigrad.data.totals import without_total
from epigrad.data.window import asking_for
from epigrad.errors import InputError
from epigrad.generative.timeline import last_change
from epigrad.messages import Message
from epigrad.progress import Progress

T = TypeVar("T")
Cases = Counts | dict[str, Counts] | list[Counts]
#: A function's keyword arguments.
Keywords = dict[str, Any]

_REGIONAL = ("covariates", "deaths", "surveys", "doses", "variants", "streams", "varying")
_NOT_KEYWORDS = ("measures", "pool", "classes", "centres")
_OF_A_STREAM = (
    "kind",
    "limit",
    "signal",
    "scale",
    "delay",
    "stay",
    "every",
    "weekday",
    "holidays",
    "likelihood",
    "trials",
    "names",
)
#: A survey from a table is used if it began in the window, or so soon after that it still measures the same wave.
_SURVEY_REACH = pd.Timedelta(days=45)


def read_series_of(
    table: DataTable,
    regions: list[str] | str | None = None,
    progress: Progress | None = None,
    kind: str = "cases",
    batch: BatchTable | None = None,
) -> list[Counts]:
    """The whole series of each region: the table's own, those listed, or "all" that the file has.

    `kind` says what the file measures, as `measured` gives it. A `batch` may have windows of its own.
    """
    spans = [*(batch.windows or ()), *map(japan.wave, batch.waves or ())] if batch else []
    first = min((span.first for span in spans), default=table.first)
    last = max((span.last for span in spans), default=table.last)
    options = _reader_options(table, "from", "to", "wave") | {"progress": progress}
    with asking_for(first, last, table.wave):
        found = [_read(kind, table.file, options)] if regions is None else _regions(kind, table.file, regions, options)
    if table.wave or (batch and batch.waves):
        return [replace(each, disease=each.disease or diseases.COVID) for each in found]
    return found


def _regions(kind: str, file: str | None, regions: list[str] | str, options: Keywords) -> list[Counts]:
    options = {name: value for name, value in options.items() if name != "region"}
    as_cases: Keywords = options | ({"counts": "stock"} if kind == "stock" else {})
    found = data.read_regions(file, None if regions == "all" else list(regions), **as_cases)
    if kind in ("cases", "stock"):
        return list(found.values())
    return [_read(kind, file, options | {"region": region}) for region in found]


def read_cases_of(study: Study, table: DataTable, progress: Progress | None = None) -> Cases:
    """The counts in the window: of one region, of its classes, or of the regions to pool."""
    if table.file is None:
        return _no_cases(study, table)
    kind = measured(study, study.fit.observe)
    if study.fit.by is not None:
        options = _reader_options(table, "from", "to", "wave") | {"progress": progress}
        with asking_for(table.first, table.last, table.wave):
            classes = _classes(study, kind, study.fit, table.file, options)
        return {label: in_window(each, table) for label, each in classes.items()}
    regions = [in_window(counts, table) for counts in read_series_of(table, study.fit.pool, progress, kind)]
    if study.fit.pool == "all" and study.command != "forecast":
        regions = without_total(regions)
    return regions if study.fit.pool else regions[0]


def measured(study: Study, signal: str) -> str:
    """Whether a signal is of "cases", of "deaths", of another "flow" or of a "stock". Only the model can say."""
    if signal == "infections":
        return "cases"
    from epigrad.generative import keywords

    return keywords.measured(study.model.find(), _model_values(study), signal)


def _read(kind: str, file: str | None, options: Keywords) -> Counts:
    if kind != "deaths":
        return {"cases": data.read_counts, "flow": read_flow, "stock": data.read_stock}[kind](file, **options)
    people = {name: options[name] for name in ("population", "simulated") if name in options}
    deaths = data.read_deaths(file, **{name: value for name, value in options.items() if name not in people})
    return data.read_counts(deaths, **people)


def _classes(study: Study, kind: str, table: FitTable | StreamTable, file: str, options: Keywords) -> dict[str, Counts]:
    """The counts of each class, in the order that `classes` gives, or else in that of a contact matrix."""
    stock: Keywords = {"counts": "stock"} if kind == "stock" else {}
    classes = data.read_classes(file, table.by or "", **stock | options)
    contacts = _contacts(study)
    order = table.classes or (list(classes) if contacts is None else contacts.ordered(list(classes)))
    if sorted(order) != sorted(classes):
        raise InputError(f"classes must list each class of {file} once: {listed(classes)}.")
    return {label: classes[label] for label in order}


def _contacts(study: Study) -> data.Contacts | None:
    return None if study.model.contacts is None else data.read_contacts(study.model.contacts, study.model.sizes)


def _model_values(study: Study) -> Keywords:
    """Each parameter's prior or value."""
    contacts = _contacts(study)
    read = {} if contacts is None else {"contacts": contacts.matrix, "shares": contacts.shares}
    given = {name: value.tolist() for name, value in read.items() if value is not None}
    return given | study.model.set | study.model.priors


def _no_cases(study: Study, table: DataTable) -> Counts:
    """A series with no counts, which holds the region and the window of a fit to other streams."""
    if table.wave is None and not (table.first and table.last):
        raise InputError("[data] has no file, so it must give the window. Add from and to, or wave.")
    wave = japan.wave(table.wave) if table.wave else None
    days = pd.date_range(table.first or wave.first, table.last or wave.last, name="date")  # type: ignore[union-attr]
    if days.empty:
        raise InputError("The window in [data] is reversed. Swap from and to.")
    blank, known = pd.Series(float("nan"), days), table.region and japan.find_region(table.region)
    region, population = (known.name, known.population) if known else (table.region, None)
    return Counts(blank, days, blank, region, population=table.population or population, in_japan=bool(known))


def in_window(counts: Counts, table: DataTable) -> Counts:
    """The window that `wave`, `from` and `to` choose. The dates move the ends of a wave."""
    if table.wave is None:
        return counts.between(table.first, table.last)
    return counts.wave(table.wave, table.first, table.last)


class NotApplicable(InputError):
    """The study asks for something that this region or window does not have. A batch skips such a job."""

    def __init__(self, reason: Message) -> None:
        super().__init__(reason)
        self.reason = reason


class Options:
    """Makes the keywords of `fit` for any counts, reading each further file once for each region."""

    def __init__(self) -> None:
        self._read: dict[object, Any] = {}

    def of(self, study: Study, cases: Cases) -> Keywords:
        """The keywords for one window of one region, or for a list of regions that are fitted together.

        Streams, processes, delays and likelihoods are still plain data, which `parts.built` makes into objects.
        """
        if isinstance(cases, list) and study.command == "fit" and not study.fit.together:
            each = {counts.region: self.of(study, counts) for counts in cases}
            own = {
                region: {name: keys.pop(name) for name in _REGIONAL if name in keys} for region, keys in each.items()
            }
            return each[cases[0].region] | {"regional": own}
        table = study.fit
        options = {name: value for name, value in table.given().items() if name not in _NOT_KEYWORDS}
        options |= study.sampler.given() | {"priors": _model_values(study)}
        if not table.together:
            options.pop("together", None)
        if table.likelihood:
            options["likelihood"] = _part(table.likelihood)
        together = cases if isinstance(cases, list) and table.together else []
        if table.deaths and not together:
            options["deaths"] = self._counts(data.read_deaths, table.deaths, cases)
        if isinstance(table.doses, DosesTable):
            options["doses"] = self._doses(table.doses, cases)
        if isinstance(table.variants, dict):
            for name, variant in table.variants.items():
                if variant.shares:
                    options["variants"][name]["shares"] = self._file(data.read_series, variant.shares, cases)
        if together:
            options.pop("deaths", None)
            own = {each.region: self._of_one_together(study, each) for each in together}
            if table.centres:
                hints = Hints(**_reader_options(table.centres, "region", "column"))
                for region, centre in read_centres(table.centres.file, list(map(str, own)), hints).items():
                    own[region]["centre"] = centre
            options["regional"] = {region: each for region, each in own.items() if each}
            options |= {"covariates": {}, "surveys": self._surveys_of_all(table.surveys, together)}
        else:
            options |= {"covariates": self._covariates(table, cases), "surveys": self._surveys(table.surveys, cases)}
        if study.streams and not together:
            options["streams"] = {name: self._stream(study, name, each, cases) for name, each in study.streams.items()}
        if study.varying:
            options["varying"] = {name: self._varying(each, cases) for name, each in study.varying.items()}
        return options

    def _of_one_together(self, study: Study, cases: Counts) -> Keywords:
        table = study.fit
        found = {
            "covariates": self._covariates(table, cases, compared=True),
            "deaths": table.deaths and self._counts(data.read_deaths, table.deaths, cases),
            "streams": {name: self._stream(study, name, each, cases) for name, each in study.streams.items()},
        }
        return {name: each for name, each in found.items() if isinstance(each, Counts) or each}

    def _doses(self, table: DosesTable, cases: Cases) -> pd.Series | pd.DataFrame:
        if isinstance(table.dose, int):
            return self._file(data.read_doses, table, cases)
        return pd.DataFrame({dose: self._doses(table.model_copy(update={"dose": dose}), cases) for dose in table.dose})

    def _stream(self, study: Study, name: str, table: StreamTable, cases: Cases) -> Keywords:
        own = {key: value for key, value in table.given().items() if key in _OF_A_STREAM}
        kind = "stock" if table.stay or table.kind == "level" else measured(study, table.signal)
        if kind == "deaths":
            if name != "deaths":
                raise InputError(
                    f"The model has no signal deaths for the stream {name}. Name the stream deaths, or give it a delay "
                    "and no signal."
                )
            del own["signal"]
        elif kind == "cases" and name != "cases":
            kind = "deaths" if name == "deaths" else "flow"

        def read(file: str, **options: Any) -> Counts | dict[str, Counts]:
            options = {key: value for key, value in options.items() if key not in (*_OF_A_STREAM, "by", "classes")}
            return _read(kind, file, options) if table.by is None else _classes(study, kind, table, file, options)

        own["data"] = self._counts(read, table, cases, key=(kind, study.model.contacts))
        if isinstance(table.trials, SeriesTable):
            own["trials"] = self._file(data.read_series, table.trials, cases)
        return own | ({"likelihood": _part(table.likelihood)} if table.likelihood else {})

    def _varying(self, table: VaryingTable, cases: Cases) -> Keywords:
        settings = {
            name: value
            for name, value in table.given().items()
            if name in ("walk", "spline", "cycle") and value is not False
        }
        parts = [PartTable(name=name, set={} if value is True else value) for name, value in settings.items()]
        parts += [PartTable(name="changes", set={"dates": table.changes})] if table.changes else []
        parts += table.process if isinstance(table.process, list) else [table.process]
        known = (
            self._file(data.read_series, table.known, cases) if isinstance(table.known, SeriesTable) else table.known
        )
        covariates = self._covariates(table, cases)
        return {"parts": list(map(_part, parts)), "covariates": covariates, "known": known, "after": table.after}

    def _covariates(self, table: FitTable | VaryingTable, cases: Cases, compared: bool = False) -> dict[str, pd.Series]:
        """The covariates by name. If regions are `compared`, a measure may be constant in some of them."""
        return {
            **{name: self._covariate(series, cases) for name, series in table.covariates.items()},
            **{name: self._in_force(name, periods, cases, compared) for name, periods in table.measures.items()},
        }

    def _covariate(self, table: CovariateTable, cases: Cases) -> pd.Series:
        first, *others = (self._file(data.read_series, each, cases) for each in table.parts())
        series = pd.concat([first, *others], axis=1, sort=True).mean(axis=1) if others else first
        return series if table.smooth == 1 else series.rolling(f"{table.smooth}D", center=True).mean()

    def _counts(self, reader: Callable[..., T], table: SeriesTable | str, cases: Cases, key: object = None) -> T:
        """Further counts of the cases' region. Only a file with a fault is read again for each window."""
        try:
            return self._file(reader, table, cases, "same", key)
        except InputError:
            with asking_for(*_span(cases)):
                return self._file(reader, table, cases, "same", (key or reader, _span(cases)))

    def _file(
        self,
        reader: Callable[..., T],
        table: SeriesTable | str,
        cases: Cases,
        region: str | None = None,
        key: object = None,
    ) -> T:
        """What `reader` makes of a file, or of Japan's built-in table. The region "same" is that of the cases."""
        file, options = ("japan", {}) if isinstance(table, str) else (table.file, _reader_options(table))
        if options.setdefault("region", region) == "same":
            if isinstance(cases, list):
                raise InputError(f"These regions cannot each have their own rows of {file}. Name one region.")
            options["region"] = _every(cases)[0].region
        key = (key or reader, file, repr(options))
        if key not in self._read:
            try:
                self._read[key] = reader(file, **options)
            except InputError as error:
                if not isinstance(table, str):
                    raise
                reason = Message("untranslated_inputs|{error}").format(error=error)
                raise NotApplicable(reason) from None
        return self._read[key]

    def _in_force(
        self, name: str, periods: list[WindowTable] | SeriesTable | str, cases: Cases, compared: bool
    ) -> pd.Series:
        """1 on each day of a measure, and 0 on the others, to the window's end or the measure's last change."""
        days = pd.date_range(*_span(cases))
        if isinstance(periods, list):
            periods_days = pd.date_range(days[0], max(days[-1], *(pd.Timestamp(on.last) + DAY for on in periods)))
            in_force = [any(on.first <= day <= on.last for on in periods) for day in periods_days.date]
            series = pd.Series(in_force, periods_days, float)
        else:
            series = self._file(data.read_measures, periods, cases, region="same")
        last = max(days[-1], last_change(name, series))
        series = series.reindex(pd.date_range(days[0], last), fill_value=0.0)
        if series[days].nunique() == 1 and not compared:
            raise NotApplicable(
                Message(
                    "The measure {name} neither begins nor ends from {first_days} to {last_days}, so its effect cannot "
                    "be fitted. Leave it out, or give its dates."
                ).format(name=name, first_days=days[0].date(), last_days=days[-1].date())
            )
        return series

    def _surveys(self, table: SeriesTable | str | list[SurveyTable], cases: Cases) -> list[data.Survey]:
        if isinstance(table, list):
            return [data.Survey(each.region, each.first, each.last, each.share, each.size) for each in table]
        return _near(self._file(data.read_surveys, table, cases, region="same"), table, cases)

    def _surveys_of_all(self, table: SeriesTable | str | list[SurveyTable], cases: list[Counts]) -> list[data.Survey]:
        """The surveys for several regions: a file's for each, and the national ones if the regions make up Japan."""
        if isinstance(table, list):
            return self._surveys(table, cases)
        nation, *prefectures = (region.name for region in japan.regions())
        names = [str(each.region) for each in cases]
        names = [nation, *names] if set(names) == set(prefectures) else names
        if isinstance(table, str):
            wanted: list[str | None] = [nation if nation in names else next(iter({"Tokyo"} & set(names)), names[0])]
        elif table.region is not None or not (
            named := regions_of_records(table.file, **_reader_options(table, "column"))
        ):
            wanted = [None]
        elif not (wanted := [name for name in named if name in names]):
            raise InputError(f"{table.file} has surveys of {listed(named)}, but of none of these regions.")
        known = [survey for name in wanted for survey in self._file(data.read_surveys, table, cases, region=name)]
        return _near(known, table, cases)


def _near(known: list[data.Survey], table: SeriesTable | str, cases: Cases) -> list[data.Survey]:
    first, last = _span(cases)
    near = [survey for survey in known if first <= pd.Timestamp(survey.first) <= last + _SURVEY_REACH]
    if not near:
        survey = (
            Message("built-in survey")
            if isinstance(table, str)
            else Message("survey in {file}").format(file=table.file)
        )
        raise NotApplicable(
            Message(
                "No {survey} began from {first} to {last}. To use one from another time, list its dates, share and "
                "size under fit.surveys in a study file."
            ).format(survey=survey, first=first.date(), last=(last + _SURVEY_REACH).date())
        )
    return near


def _reader_options(table: SeriesTable, *others: str) -> Keywords:
    return {name: value for name, value in table.given().items() if name not in ("file", *others)}


def _part(given: PartTable | str) -> Keywords:
    """A part by name, with the text of its file if it is the user's own, since a worker shares no disk."""
    part = PartTable.model_construct(name=given) if isinstance(given, str) else given
    return {"name": part.name, "set": part.set, "code": code_of(part.name)}


def code_of(name: str) -> bytes | None:
    """The text of the file in `path/to/file.py:Name`, if there is one."""
    file = Path(name.rpartition(":")[0])
    return file.read_bytes() if file.is_file() else None


def _every(cases: Cases) -> list[Counts]:
    return cases if isinstance(cases, list) else list(cases.values()) if isinstance(cases, dict) else [cases]


def _span(cases: Cases) -> tuple[pd.Timestamp, pd.Timestamp]:
    every = _every(cases)
    return min(each.starts[0] for each in every), max(each.series.index[-1] for each in every)

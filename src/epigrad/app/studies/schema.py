"""What a study file may say. Its form is checked here, before any file is read or anything is computed."""

import dataclasses
from collections.abc import Mapping
from importlib import import_module
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    ConfigDict,
    Field,
    model_validator,
)

from epigrad.app.studies.fields import (
    ClassName,
    Day,
    File,
    MeanAndSd,
    Name,
    PolicyText,
    Positive,
    Region,
    Regions,
    Table,
)
from epigrad.data.contacts import read_contacts
from epigrad.data.hints import Hints
from epigrad.errors import spelled, unknown_name

_FITTING = ("data", "model", "fit", "streams", "varying", "sampler")
_OF_BOTH, _OF_A_HUB = ("horizon", "lookback", "seasonal", "reporting_delay"), ("tasks", "task", "model_id")
_TABLES = {
    "fit": (*_FITTING, "policy", "batch", "variants"),
    "compare": _FITTING,
    "forecast": (*_FITTING, "forecast"),
    "backtest": (*_FITTING, "forecast"),
    "optimize": ("model", "policy"),
    "scenarios": (*_FITTING, "posterior", "to", "scenarios", "policy"),
    "replan": (*_FITTING, "policy", "replan"),
    "simulate": ("model", "simulate"),
    "analyze": ("model", "analyze"),
}


class WindowTable(Table):
    first: Day = Field(alias="from")
    last: Day = Field(alias="to")

    @model_validator(mode="after")
    def _forwards(self) -> Self:
        if self.first > self.last:
            raise ValueError(f"It is reversed: from {self.first} is after to {self.last}. Swap them.")
        return self


class SurveyTable(WindowTable):
    share: float = Field(ge=0, le=1)
    size: Positive
    region: str | None = None


class SeriesTable(Table):
    """A column of a file. The reader's options are further keys, and it judges their values."""

    model_config = ConfigDict(extra="allow")
    file: File
    region: Region | None = None
    column: str | None = None

    @model_validator(mode="after")
    def _only_reader_options(self) -> Self:
        known = [field.alias or name for name, field in type(self).model_fields.items()]
        known += [field.name for field in dataclasses.fields(Hints) if field.name != "progress"]
        for name in self.model_extra or ():
            if name not in known:
                raise unknown_name("key", name, known)
        return self


class CovariateTable(SeriesTable):
    """With several files or columns, their mean on each date. `smooth` takes a moving mean over so many days."""

    file: File | Annotated[list[File], Field(min_length=1)]  # type: ignore[assignment]
    column: str | Annotated[list[str], Field(min_length=1)] | None = None  # type: ignore[assignment]
    smooth: int = Field(default=1, ge=1, le=365)

    def parts(self) -> list[SeriesTable]:
        files, columns = (each if isinstance(each, list) else [each] for each in (self.file, self.column))
        rest = {name: each for name, each in self.given().items() if name not in ("file", "column", "smooth")}
        pairs = [
            {"file": file} | ({} if column is None else {"column": column}) for file in files for column in columns
        ]
        return [SeriesTable.model_construct(None, **rest, **pair) for pair in pairs]


class DosesTable(SeriesTable):
    dose: int | Annotated[list[int], Field(min_length=1)] = 2


class DataTable(SeriesTable):
    """The cases. Without a file it gives only the region and the window, for a fit to other streams."""

    file: File | None = None  # type: ignore[assignment]
    first: Day | None = Field(default=None, alias="from")
    last: Day | None = Field(default=None, alias="to")
    wave: int | None = None
    population: Positive | None = None
    simulated: bool = False


class MoveTable(Table):
    to: dict[str, str]
    rate: float | str | dict[str, float]
    states: list[str] | None = None


class AxisTable(Table):
    """One axis of strata. `stratify` judges its values."""

    shares: dict[str, float] = {}
    contacts: File | list[list[float]] | None = None
    sizes: File | None = None
    by: dict[str, Any] = {}
    moves: dict[str, MoveTable] = {}
    born: str | None = None

    def read(self) -> dict[str, Any]:
        """With its files read."""
        table = {name: value for name, value in self.given().items() if name != "sizes"}
        if not isinstance(self.contacts, str):
            return table
        found = read_contacts(self.contacts, self.sizes)
        groups = found.ordered(list(self.shares)) if self.shares else list(found.groups)
        shares = {} if found.shares is None else dict(zip(groups, found.shares.tolist(), strict=True))
        return table | {"contacts": found.matrix.tolist(), "groups": groups, "shares": self.shares or shares}

    @model_validator(mode="after")
    def _sizes_of_a_matrix(self) -> Self:
        if self.sizes and (self.shares or not isinstance(self.contacts, str)):
            raise ValueError("sizes gives the groups of a file of contacts, in place of shares. Keep one of the two.")
        return self


class ModelTable(Table):
    name: ClassName = "network"
    set: dict[str, Any] = {}
    priors: dict[str, str | float] = {}
    contacts: File | None = None
    sizes: File | None = None
    #: The files of a saved fit's own processes and likelihoods.
    parts: list[File] = []
    stages: dict[str, int] = {}
    strata: dict[str, AxisTable] = {}

    def structure(self, further: Mapping[str, Any] | None = None) -> dict[str, Any]:
        """The stages and the strata as plain data, with the values that the plain model may need; or nothing."""
        if not (self.stages or self.strata):
            return {}
        values = {**self.set, **self.priors, **(further or {})}
        values = {name: each for name, each in values.items() if not (isinstance(each, str) and "@" in each)}
        return {"stages": self.stages, "strata": {k: each.read() for k, each in self.strata.items()}, "values": values}

    def find(self, further: Mapping[str, Any] | None = None) -> Any:
        """The model's class. This loads JAX."""
        return import_module("epigrad.app.studies.strata").model_of(self.name, self.structure(further))

    @model_validator(mode="after")
    def _sizes_of_a_matrix(self) -> Self:
        if self.sizes and not self.contacts:
            raise ValueError("sizes gives the groups of a matrix, so it needs contacts too.")
        return self


class PartTable(Table):
    """A likelihood or a process, built in or the user's own, with values for its fields."""

    name: ClassName
    set: dict[str, Any] = {}


class DelayTable(Table):
    mean: Positive | str | None = None
    sd: Positive | str | None = None
    family: Literal["gamma", "lognormal"] = "gamma"
    shares: list[float] | None = None


Measures = dict[Name, Literal["japan"] | SeriesTable | Annotated[list[WindowTable], Field(min_length=1)]]
Dates = Annotated[list[Day], Field(min_length=1)]


def _only_zero(days: float) -> int:
    if days:
        raise ValueError(f"Give the mean and the standard deviation in days, such as {days:g},3; or 0 for no delay.")
    return 0


NoDelay = Annotated[float, AfterValidator(_only_zero)]


class StreamTable(SeriesTable):
    signal: str = "infections"
    by: str | None = None
    classes: list[str] | None = None
    kind: Literal["count", "level"] = "count"
    limit: Positive | None = None
    scale: float | str | list[float] | None = None
    delay: MeanAndSd | DelayTable | None = None
    stay: MeanAndSd | DelayTable | None = None
    every: int = 1
    weekday: bool | None = None
    holidays: bool = False
    likelihood: ClassName | PartTable | None = None
    trials: Positive | SeriesTable | None = None
    names: dict[str, Name] = {}
    simulated: bool = False


class WalkTable(Table):
    every: int = 14
    scale: Positive | str | None = None
    name: Name | None = None


class CycleTable(Table):
    period: Positive | None = None
    harmonics: int = 1
    coefficient: float | str | None = None


class VaryingTable(Table):
    walk: bool | WalkTable = False
    spline: bool | WalkTable = False
    cycle: bool | CycleTable = False
    changes: Dates | None = None
    covariates: dict[Name, CovariateTable] = {}
    measures: Measures = {}
    known: float | SeriesTable | None = None
    after: float | None = None
    process: PartTable | list[PartTable] = []

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if self.after is not None and self.known is None:
            raise ValueError("after is the value that follows a known path, so it needs known too.")
        if both := sorted(self.measures.keys() & self.covariates.keys()):
            raise ValueError(f"{both[0]} names both a measure and a covariate. Rename one.")
        return self


class TakeoverTable(Table):
    """A variant of the virus."""

    half_way: Day | None = None
    speed: Positive | None = None
    shares: SeriesTable | None = None
    advantage: float | str | None = None
    escape: float | str | None = None


class FitTable(Table):
    generation_time: Positive | list[float] | None = None
    full: bool | None = None
    stochastic: bool | None = None
    observe: str = "infections"
    likelihood: ClassName | PartTable | None = None
    by: str | None = None
    classes: list[str] | None = None
    start: Day | None = None
    changes: Dates | None = None
    drift: bool | None = None
    drift_days: int | None = None
    fatality_drift: bool | None = None
    delay: NoDelay | MeanAndSd | DelayTable | None = None
    holidays: bool | None = None
    deaths: SeriesTable | None = None
    death_delay: MeanAndSd | DelayTable | None = None
    doses: Literal["japan"] | DosesTable | None = None
    doses_population: Positive | None = None
    variants: Literal["japan"] | dict[Name, TakeoverTable] = {}
    covariates: dict[Name, CovariateTable] = {}
    measures: Measures = {}
    surveys: Literal["japan"] | SeriesTable | list[SurveyTable] = []
    survey_margin: float | None = Field(default=None, ge=0, le=1)
    survey_rise: bool = False
    pool: Regions | None = None
    together: bool | Literal["exact"] = False
    centres: SeriesTable | None = None


class SamplerTable(Table):
    method: Literal["auto", "nuts", "laplace", "prior"] = "auto"
    seed: int = Field(default=0, ge=0)
    chains: int | None = None
    warmup: int | None = None
    draws: int | None = None
    target_accept: float | None = None
    retries: int | None = None
    cores: int | None = None


class ForecastTable(Table):
    horizon: int | None = Field(default=None, ge=1)
    lookback: int | None = None
    seasonal: bool = False
    reporting_delay: list[float] | None = None
    tasks: File | None = None
    task: dict[str, Any] = {}
    model_id: str | None = None
    every: int | None = Field(default=None, ge=1)
    first_origin: Day | None = None
    origins: Dates | dict[str, list[Day]] | None = None
    truth: File | None = None
    against: File | list[File] | None = None
    exclude: File | None = None
    populations: File | None = None
    target: str | None = None


class PriceTable(Table):
    file: File
    output: str
    lever: str
    region: str
    period: str | list[str]
    full: Positive = 100


class PolicyTable(Table):
    problem: ClassName
    set: dict[str, Any] = {}
    price: PriceTable | None = None
    equilibrium: bool = False
    by: str | None = None
    posterior: File | None = None
    at: Day | None = None
    risk: str | None = None
    chance: float | None = Field(default=None, gt=0, le=1)
    draws: int | None = Field(default=None, ge=1)
    policy: PolicyText | None = None
    compare: list[PolicyText] = []
    guess: PolicyText | None = None
    learn: list[str] = []
    vary: dict[str, Any] = {}
    starts: int | None = Field(default=None, ge=1)
    max_iterations: int | None = Field(default=None, ge=1)
    seed: int = Field(default=0, ge=0)


class ScenarioTable(Table):
    """One scenario. The fit judges its names and values."""

    shift: dict[str, Any] = {}
    set: dict[str, Any] = {}
    scale: dict[str, Any] = {}
    policy: PolicyText | None = None


class ReplanTable(Table):
    every: int | None = Field(default=None, ge=1)
    worlds: int | None = Field(default=None, ge=2)


class BatchTable(Table):
    regions: Regions | None = None
    waves: Annotated[list[Annotated[int, Field(ge=1)]], Field(min_length=1)] | None = None
    windows: Annotated[list[WindowTable], Field(min_length=1)] | None = None
    troughs: bool = False
    min_cases: float = Field(default=100, ge=0)


class VariantTable(Table):
    model: ModelTable = ModelTable()
    fit: FitTable = FitTable()
    streams: dict[Name, StreamTable] = {}
    varying: dict[Name, VaryingTable] = {}
    sampler: SamplerTable = SamplerTable()


class Study(VariantTable):
    command: Literal[
        "fit", "compare", "forecast", "backtest", "optimize", "scenarios", "replan", "simulate", "analyze"
    ] = "fit"
    title: str | None = None
    posterior: File | None = None
    to: Day | None = None
    scenarios: dict[str, ScenarioTable] = {}
    replan: ReplanTable = ReplanTable()
    data: DataTable | None = None
    forecast: ForecastTable = ForecastTable()
    policy: PolicyTable | None = None
    batch: BatchTable | None = None
    variants: dict[Name, VariantTable] = {}
    simulate: dict[str, Any] = {}
    analyze: dict[str, Any] = {}

    @property
    def is_batch(self) -> bool:
        return self.batch is not None or bool(self.variants)

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        tables, variants = _TABLES[self.command], list[VariantTable]([self, *self.variants.values()])
        for name, table in self.given().items():
            if name in ("to", "posterior") and name not in tables:
                raise ValueError(
                    f"{name} belongs under [{'data' if name == 'to' else 'policy'}], not at the top. Move it."
                )
            if table and name not in ("command", "title", *tables):
                raise ValueError(f'command = "{self.command}" has no use for [{name}]. Remove it, or change command.')
        if self.command in ("scenarios", "replan"):
            self._check_decision()
        needed = "policy" if self.command == "optimize" else tables[0]
        if needed != "model" and getattr(self, needed) is None and self.posterior is None:
            raise ValueError(f'command = "{self.command}" needs a [{needed}] table. Add one.')
        if self.data and self.data.file is None:
            if not (self.streams or self.fit.surveys or self.fit.deaths):
                raise ValueError("[data] lacks file. Add it.")
            if self.command not in ("fit", "scenarios") or self.is_batch or self.fit.pool:
                raise ValueError("[data] lacks file, which only a single fit can do without. Add it.")
        if self.model.contacts and "data" not in tables and (self.policy is None or self.policy.posterior):
            raise ValueError(
                "model.contacts is for a fit, or a policy with no posterior. Give the matrix as model.set.contacts."
            )
        if any(each.fit.by for each in variants) and (self.is_batch or self.fit.pool):
            raise ValueError("Counts by class are of one region, and do not go with a batch or a pool. Remove fit.by.")
        if any("observe" in each.fit.model_fields_set for each in self.variants.values()):
            raise ValueError("Every variant fits the same file, so fit.observe belongs to the study. Move it there.")
        if both := sorted(self.model.set.keys() & self.model.priors.keys()):
            raise ValueError(f"{both[0]} is both held at a value and given a prior. Choose one.")
        if both := sorted(self.fit.measures.keys() & self.fit.covariates.keys()):
            raise ValueError(f"{both[0]} names both a measure and a covariate. Rename one.")
        if self.command == "optimize" and (self.model.set or self.model.priors):
            raise ValueError("A policy takes its model's values from policy.set. Move them there.")
        if self.command == "fit" and self.policy and self.policy.posterior:
            raise ValueError(
                'This study makes its own posterior. Remove policy.posterior, or use command = "optimize".'
            )
        for key in self.forecast.given():
            if key not in _OF_BOTH and (verb := "forecast" if key in _OF_A_HUB else "backtest") != self.command:
                raise ValueError(f'forecast.{key} is for command = "{verb}". Remove it.')
        if any(each.fit.together for each in variants) and not (self.command == "fit" and self.fit.pool):
            wanted = spelled('fit.pool = "all"', "--pool all")
            raise ValueError(f"Only a fit of many regions can take them together. Give {wanted}, or a list of regions.")
        if any(each.fit.centres and not each.fit.together for each in variants):
            raise ValueError(f"Centres are for regions together. Give {spelled('fit.together = true', '--together')}.")
        if any(each.fit.stochastic for each in variants) and self.command not in ("fit", "scenarios"):
            raise ValueError("fit.stochastic is for a fit or its scenarios. Forecast from the saved fit.")
        if self.fit.pool and self.command == "forecast" and not self.forecast.tasks:
            remedy = spelled("Remove fit.pool.", "Leave out --regions (fit.pool in a study file).")
            raise ValueError(f"A forecast is of one region, unless it is for a hub's tasks. {remedy}")
        if self.fit.pool and self.command in ("compare", "replan"):
            raise ValueError("A comparison or replanning is of one region. Remove fit.pool.")
        if self.is_batch and (self.policy or self.fit.pool or any(each.fit.pool for each in self.variants.values())):
            raise ValueError("A batch fits each region by itself, with no [policy] and no pool. Use a second study.")
        return self

    def _check_decision(self) -> None:
        """Scenarios and replanning take only the problem from [policy]."""
        of_the_fit = [name for name in _FITTING if getattr(self, name) and self.given().get(name)]
        if self.command == "scenarios" and (self.posterior is None) == (self.data is None):
            raise ValueError(
                "Scenarios need a saved fit as posterior, or else a [data] table to fit. Give one of them."
            )
        own = {"model": {"name", "parts"}, "sampler": {"seed", "draws"}}
        for name in of_the_fit if self.posterior else ():
            if set(self.given()[name]) - own.get(name, set()):
                raise ValueError(f"The posterior is fitted already, so [{name}] has no use. Change it in a scenario.")
        if self.command == "replan" and self.policy is None:
            raise ValueError('command = "replan" needs a [policy] table with its problem. Add one.')
        taken = {
            "problem",
            "set",
            "draws",
            "seed",
            *(("at", "learn", "price") if self.command == "scenarios" else ["chance"]),
        }
        for key in sorted(set(self.policy.given() if self.policy else ()) - taken):
            raise ValueError(f'command = "{self.command}" has no use for policy.{key}. Remove it.')

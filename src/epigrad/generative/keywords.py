"""The keywords of a fit, translated into parts. Only this module knows what cases, deaths and drift are called."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from epigrad._xla.compile import Compiler
from epigrad.core.model import Model
from epigrad.core.parameters import checked_number
from epigrad.core.priors import Prior
from epigrad.core.signals import INFECTIONS, find_signal, measurable
from epigrad.data import Counts, Survey, read_classes, read_counts, read_deaths
from epigrad.data.counts import Day, as_day
from epigrad.errors import InputError, option, spelled
from epigrad.generative import series
from epigrad.generative.compartmental import CompartmentalJoint
from epigrad.generative.declare import CASES, FIRST_COUNT, checked_model, declare, window
from epigrad.generative.delays import Delay
from epigrad.generative.likelihoods import as_likelihood
from epigrad.generative.observation import Setting, Source
from epigrad.generative.processes import KNOT_SPACING, Changes, Process, RandomWalk, Regression
from epigrad.generative.registry import POSITIVE, Registry
from epigrad.generative.streams import EFFECTS, Data, Noise, Stream
from epigrad.generative.surveys import SurveyStream
from epigrad.generative.vaccination import Doses, vaccination
from epigrad.generative.variants import Variants, checked_variants, variant_processes
from epigrad.generative.varying import TRANSMISSION, listed
from epigrad.models import conventions
from epigrad.models.trend import Trend
from epigrad.results import Json

DEATHS, SURVEYS = "deaths", "surveys"
Measured: TypeAlias = Literal["cases", "deaths", "flow", "stock"]
_DEATH_DELAY = (18.0, 8.0)


class _Cases(Stream):
    prefix, scale_name, scale_prior = "", "reporting", "Beta(3, 9)"
    dated_by_infection = True


class _Deaths(Stream):
    prefix, scale_name, scale_prior = "death_", "fatality", "LogNormal(log(0.002), 1.5)"


@dataclass(frozen=True, eq=False)
class Keywords:
    """The statistical model as the verbs' keywords give it. `posterior/call.py` explains each."""

    population: float | None = None
    priors: Mapping[str, Prior] = field(default_factory=dict)
    streams: Mapping[str, Source] = field(default_factory=dict)
    varying: Mapping[str, Process | Sequence[Process]] = field(default_factory=dict)
    full: bool = False
    observe: str = INFECTIONS
    likelihood: Noise | None = None
    by: str | None = None
    start: Day | None = None
    drift: bool | None = None
    drift_days: int | None = None
    changes: Sequence[Day] | None = None
    covariates: Mapping[str, pd.Series] = field(default_factory=dict)
    delay: Delay | Sequence[Prior] | None = None
    holidays: bool | None = None
    deaths: Data | None = None
    death_delay: Delay | Sequence[Prior] = _DEATH_DELAY
    surveys: Sequence[Survey] = ()
    survey_margin: float = 0.1
    survey_rise: bool = False
    doses: Doses | None = None
    doses_population: float | None = None
    variants: Variants = ()

    def __post_init__(self) -> None:
        for name in ("full", "drift", "holidays", "survey_rise"):
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | np.bool_) and value in (0, 1)):
                dates = f" For steps at given dates, use {option('changes')}." * (name == "drift")
                raise InputError(f"{option(name)} must be True or False, not {value!r:.80}.{dates}")
        checked_number(option("drift_days"), self.drift_days, KNOT_SPACING)
        for name in ("priors", "streams", "varying", "covariates"):
            if not isinstance(getattr(self, name), Mapping):
                raise InputError(f"{option(name)} must be a dict by name, not {getattr(self, name)!r:.80}.")
        for name, stream in self.streams.items():
            if not isinstance(stream, Source):
                raise InputError(f"The stream {name} must be an eg.Stream or an eg.SurveyStream, not {stream!r:.80}.")
        if not isinstance(self.surveys, list | tuple) or self.surveys:
            SurveyStream(self.surveys)
        checked_variants(self.variants)

    @classmethod
    def among(cls, arguments: Mapping[str, object]) -> "Keywords":
        """Those of a verb's arguments that are keywords of the statistical model. None stands for the default."""
        names = [each.name for each in fields(cls)]
        return cls(**{name: arguments[name] for name in names if arguments.get(name) is not None})  # type: ignore[arg-type]

    def settled(self, cases: series.Read | None) -> "Keywords":
        """The keywords with the defaults of `drift`, `drift_days` and `holidays` filled in, which depend on `full`."""
        of_stream = getattr(self.streams.get(CASES), "data", None)
        counts = series.total(cases) if cases is not None else of_stream if isinstance(of_stream, Counts) else None
        daily = counts is None or counts.interval_days < 7
        in_japan = counts is not None and counts.in_japan
        return replace(
            self,
            drift=(self.full and not self.has_own_walk) if self.drift is None else self.drift,
            drift_days=self.drift_days or (7 if self.full and daily else 14),
            holidays=(self.full and in_japan) if self.holidays is None else self.holidays,
        )

    @property
    def has_own_walk(self) -> bool:
        """Whether `varying` lets transmission take a walk, as `drift` would."""
        given = self.varying.get(TRANSMISSION)
        return given is not None and any(isinstance(each, RandomWalk) for each in listed(TRANSMISSION, given))

    def describe(self) -> Json:
        """Which keywords are in use, for a summary."""
        delays = {"delay": self.delay, "death_delay": None if self.deaths is None else self.death_delay}
        return {
            "drift": self.drift,
            "drift_days": self.drift_days,
            "covariates": list(self.covariates),
            **{name: _two_numbers(delay) for name, delay in delays.items()},
            "holidays": self.holidays,
            "surveys": len(self.surveys),
            "survey_margin": self.survey_margin,
            "survey_rise": self.survey_rise,
            "vaccination": self.doses is not None,
            "full": self.full,
        }


def usual_parameters() -> set[str]:
    """The names that cases, deaths and drift can add to a model's own parameters, with the default likelihood."""
    scales = {kind.scale_name for kind in (_Cases, _Deaths) if kind.scale_name}
    return {*scales, FIRST_COUNT, *as_likelihood(Stream.likelihood).parameters(), *EFFECTS, RandomWalk()._scale_name}


def streams_option() -> str:
    """Where the user gives further streams. No flag does."""
    return spelled("streams=", "a study file's [streams]")


def _two_numbers(delay: Delay | Sequence[Prior] | None) -> list[float] | None:
    """A delay's mean and sd, if both are fixed numbers. The summary's `streams` describe any other delay."""
    pair = (delay.mean, delay.sd) if isinstance(delay, Delay) else () if delay is None else delay
    numbers = [float(each) for each in pair if isinstance(each, int | float | np.number)]
    return numbers if len(numbers) == 2 else None


def measured(model: Model | type[Model], priors: Mapping[str, Prior], observe: str) -> Measured:
    """What kind of thing `observe` names. "deaths" is for a model that has no signal of that name."""
    if observe == INFECTIONS:
        return "cases"
    if issubclass(model if isinstance(model, type) else type(model), Trend):
        return "deaths" if observe == DEATHS else "flow"
    numbers = checked_model(model, Registry(priors), Compiler())
    if observe == DEATHS and DEATHS not in measurable(numbers):
        return "deaths"
    return "flow" if find_signal(numbers, observe).is_flow else "stock"


def scale_of_counts(model: Model | type[Model], keywords: Keywords) -> str:
    """The parameter that scales the verbs' argument `cases`. A model's own signal of deaths is scaled as cases are."""
    kind = _Deaths if measured(model, keywords.priors, keywords.observe) == "deaths" else _Cases
    return str(kind.scale_name)


def read_cases(model: Model | type[Model], cases: Data, keywords: Keywords) -> series.Read:
    """The verbs' argument `cases`, read as what `observe` says that it measures."""
    kind = measured(model, keywords.priors, keywords.observe)
    if keywords.by is not None and not isinstance(cases, Mapping):
        if isinstance(cases, Counts):
            raise InputError("These counts are read already. For counts by class, read them with eg.data.read_classes.")
        cases = read_classes(cases, keywords.by, counts="stock" if kind == "stock" else None)
    elif not isinstance(cases, Counts | Mapping) and kind in ("cases", "deaths"):
        cases = read_counts(cases) if kind == "cases" else read_deaths(cases)
    return series.cut(
        series.read(cases, kind == "stock"), lambda each: read_counts(each, population=keywords.population)
    )


def joint_of(
    model: Model | type[Model],
    cases: series.Read | None,
    keywords: Keywords,
    compiler: Compiler,
    *,
    horizon: int = 0,
    padded: bool = True,
) -> CompartmentalJoint:
    """The joint model that settled keywords describe, with room for `horizon` days after the window."""
    registry = Registry(keywords.priors)
    signal = None if measured(model, keywords.priors, keywords.observe) == "deaths" else keywords.observe
    model = checked_model(model, registry, compiler)
    sources = {
        name: _usual(name, each, keywords).read(model) for name, each in _streams(cases, signal, keywords).items()
    }
    populations = (keywords.population, *(source.population() for source in sources.values()))
    population = checked_number(option("population"), next((n for n in populations if n is not None), None), POSITIVE)
    if population is None:
        region = (cases is not None and series.total(cases).region) or "these counts"
        raise InputError(
            f"The population of {region} is not known. Give it with {spelled('population=', '--population ')}N."
        )
    start = None if keywords.start is None else as_day(keywords.start, option("start"))
    timeline = window(sources, start, horizon, padded)
    setting = Setting(model, population, timeline, registry)
    return declare(sources, processes_of(keywords, setting), setting, compiler)


def _streams(cases: series.Read | None, signal: str | None, keywords: Keywords) -> dict[str, Source]:
    streams: list[tuple[str, Source]] = []
    if cases is not None:
        delay = keywords.death_delay if signal is None and keywords.delay is None else keywords.delay
        noise = keywords.likelihood or Stream.likelihood
        main = Stream(cases, signal or INFECTIONS, delay=delay, holidays=bool(keywords.holidays), likelihood=noise)
        streams.append((CASES if signal else DEATHS, main))
    else:
        unused = [name for name in ("likelihood", "by", "delay") if getattr(keywords, name)]
        unused += ["holidays"] if keywords.holidays and CASES not in keywords.streams else []
        if unused or keywords.observe != INFECTIONS:
            name = next(iter(unused), "observe")
            raise InputError(f"{option(name)} describes the cases, and there are none. Give it to a Stream instead.")
    if keywords.deaths is not None:
        streams.append((DEATHS, Stream(as_deaths(keywords.deaths))))
    streams += keywords.streams.items()
    if keywords.surveys:
        streams.append(
            (SURVEYS, SurveyStream(keywords.surveys, margin=keywords.survey_margin, rise=keywords.survey_rise))
        )
    names = [name for name, _ in streams]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"The stream {twice[0]} is given twice. Rename the one in {streams_option()}.")
    if not streams:
        raise InputError(f"There is nothing to fit to. Give the cases, or {streams_option()}.")
    # Surveys lean on the counts for what happened outside the window, so they come last.
    return dict(sorted(streams, key=lambda pair: isinstance(pair[1], SurveyStream)))


def as_deaths(given: Data) -> Data:
    """From a table, its column of deaths."""
    return given if isinstance(given, Counts | Mapping) else read_deaths(given)


def _usual(name: str, stream: Source, keywords: Keywords) -> Source:
    """A stream named cases or deaths gets the usual parameter names, priors and defaults of those."""
    if not isinstance(stream, Stream):
        return stream
    if name == CASES:
        holidays = stream.holidays or bool(keywords.holidays)
        return replace(_Cases(**vars(stream)), weekday=stream.weekday is not False, holidays=holidays)
    if name == DEATHS and stream.signal == INFECTIONS:
        return replace(_Deaths(**vars(stream)), delay=keywords.death_delay if stream.delay is None else stream.delay)
    return stream


def processes_of(keywords: Keywords, setting: Setting) -> dict[str, list[Process]]:
    pairs: list[tuple[str, Process]] = []
    if keywords.covariates:
        pairs.append((TRANSMISSION, Regression(keywords.covariates)))
    if keywords.changes is not None:
        pairs.append((TRANSMISSION, Changes(keywords.changes)))
    if keywords.drift:
        pairs.append((TRANSMISSION, RandomWalk(keywords.drift_days or 14)))
    if keywords.doses is not None:
        pairs.append((conventions.VACCINATION, vaccination(keywords.doses, keywords.doses_population, setting)))
    pairs += variant_processes(keywords.variants, setting.model, setting.timeline, keywords.priors)
    pairs += [(target, each) for target, processes in keywords.varying.items() for each in listed(target, processes)]
    return {target: [each for name, each in pairs if name == target] for target, _ in pairs}

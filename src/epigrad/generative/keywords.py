"""The keywords of a fit, translated into parts. Only this module knows what cases, deaths and drift are called."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, fields, replace
from numbers import Real
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd

from epigrad._xla.compile import Compiler
from epigrad.core.model import Model
from epigrad.core.parameters import checked_number, is_distribution
from epigrad.core.priors import Prior, parse_prior
from epigrad.core.signals import INFECTIONS, find_signal, measurable, relative_fatality
from epigrad.data import Counts, Survey, read_classes, read_counts, read_deaths
from epigrad.data.counts import Day, as_day
from epigrad.errors import InputError, option, spelled
from epigrad.generative import series
from epigrad.generative.compartmental import CompartmentalJoint
from epigrad.generative.declare import CASES, FIRST_COUNT, checked_model, declare, window
from epigrad.generative.delays import Delay
from epigrad.generative.finite_population import FEW_PEOPLE
from epigrad.generative.generation_time import GenerationTime, settle
from epigrad.generative.likelihoods import Thinned, as_likelihood
from epigrad.generative.observation import Setting, Source
from epigrad.generative.processes import (
    KNOT_SPACING,
    Changes,
    Factor,
    Known,
    Process,
    RandomWalk,
    Regression,
    WhiteNoise,
)
from epigrad.generative.registry import POSITIVE, Registry
from epigrad.generative.streams import EFFECTS, Data, Noise, Stream
from epigrad.generative.surveys import SurveyStream
from epigrad.generative.vaccination import Doses, vaccination
from epigrad.generative.variants import Variants, checked_variants, variant_processes
from epigrad.generative.varying import TRANSMISSION, listed
from epigrad.models import conventions
from epigrad.models.trend import Trend
from epigrad.results import Json

DEATHS, SURVEYS, FATALITY = "deaths", "surveys", "fatality"
Measured: TypeAlias = Literal["cases", "deaths", "flow", "stock"]
_DEATH_DELAY = (18.0, 8.0)
#: The delay that a dated effect gets unless one is given. Nine tenths of the mean's prior lie from 1.4 to 19 days.
FITTED_DELAY = Delay("Gamma(2, 0.25)")


class _Cases(Stream):
    prefix, scale_name, scale_prior = "", "reporting", "Beta(3, 9)"
    dated_by_infection = True

    def _usual_scale(self, setting: Setting) -> str | None:
        # A country finds about a quarter of its infections, but a school or a ship may find them all.
        return "Beta(1, 1)" if setting.population <= FEW_PEOPLE else self.scale_prior


class _Deaths(Stream):
    prefix, scale_name, scale_prior = "death_", FATALITY, "LogNormal(log(0.002), 1.5)"

    def _weights(self, model: Model) -> np.ndarray | None:
        return relative_fatality(model)


@dataclass(frozen=True, eq=False)
class Keywords:
    """The statistical model as the verbs' keywords give it. `posterior/call.py` explains each."""

    population: float | None = None
    priors: Mapping[str, Prior] = field(default_factory=dict)
    streams: Mapping[str, Source] = field(default_factory=dict)
    varying: Mapping[str, Process | Sequence[Process]] = field(default_factory=dict)
    generation_time: float | Sequence[float] | GenerationTime | None = None
    full: bool | None = None
    stochastic: bool | None = None
    observe: str = INFECTIONS
    likelihood: Noise | None = None
    by: str | None = None
    start: Day | None = None
    drift: bool | None = None
    drift_days: int | None = None
    fatality_drift: bool | None = None
    changes: Sequence[Day] | None = None
    covariates: Mapping[str, pd.Series] = field(default_factory=dict)
    delay: Delay | Sequence[Prior] | Literal[0] | None = None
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
        for name in ("full", "stochastic", "drift", "fatality_drift", "holidays", "survey_rise"):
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

    def settled(self, model: Model | type[Model], cases: series.Read | None) -> "Keywords":
        """Fill in every default that depends on the data, the model or another keyword. Settling again changes nothing.

        The rates that the generation time sets join the `priors`.
        """
        main = cases if cases is not None else getattr(self.streams.get(CASES), "data", None)
        counts = _counts_in(main)
        daily, in_japan = not counts or counts[0].interval_days < 7, bool(counts) and counts[0].in_japan
        full, generation = self.full is not False, self.generation_time
        rates: Mapping[str, Any] = {}
        if not isinstance(generation, GenerationTime):
            others = [self.deaths, *(getattr(each, "data", None) for each in self.streams.values())]
            known = [name for name in self.varying if any(isinstance(each, Known) for each in self.processes(name))]
            everything = [each for data in (main, *others) for each in _counts_in(data)]
            generation, rates = settle(model, generation, self.priors, known, everything)
        # With no population to run short of, the share reported is only the unit of the infections.
        if main is not None and not getattr(model, "has_population", True):
            scale = scale_of_counts(model, self)
            rates = {scale: self.priors.get(scale, 1.0), **rates}
        # Asked for by name, the full model has its walk beside any process but another walk.
        replaced = self.has_own_walk if self.full else self._has_own_path(TRANSMISSION)
        fatality = full and self.drift is not False and main is not None and self._fits_constant_fatality
        fits_delay = (
            self.has_dated_effect and main is not None and measured(model, self.priors, self.observe) != "deaths"
        )
        varying, stochastic = self.varying, self.stochastic
        if conventions.takes_chance(model) and main is not None and self.observe == INFECTIONS:
            varying, stochastic = (
                varying if stochastic is False else {conventions.CHANCE: WhiteNoise(), **varying},
                False,
            )
        return replace(
            self,
            full=full,
            varying=varying,
            stochastic=stochastic,
            priors={**self.priors, **rates},
            generation_time=generation,
            drift=(full and not replaced) if self.drift is None else self.drift,
            drift_days=self.drift_days or (7 if full and daily else 14),
            fatality_drift=fatality if self.fatality_drift is None else self.fatality_drift,
            holidays=(full and in_japan) if self.holidays is None else self.holidays,
            delay=(FITTED_DELAY if fits_delay else 0) if self.delay is None else self.delay,
        )

    def plain_unless_asked(self) -> "Keywords":
        """Leave out `full` and `fatality_drift` unless they are given, for a verb that decides on drift itself."""
        return replace(self, full=bool(self.full), fatality_drift=bool(self.fatality_drift))

    def require_generation_time(self) -> None:
        """Refuse settled keywords that leave a built-in model with its default generation time."""
        if isinstance(self.generation_time, GenerationTime):
            self.generation_time.require()

    def processes(self, target: str) -> list[Process]:
        """List the user's own processes on a target."""
        return listed(target, self.varying[target]) if target in self.varying else []

    @property
    def has_dated_effect(self) -> bool:
        """Whether something acts on transmission on known days, so that the reporting delay matters."""
        own = any(isinstance(each, Regression | Changes) for each in self.processes(TRANSMISSION))
        return own or bool(self.covariates) or self.changes is not None

    @property
    def has_own_walk(self) -> bool:
        """Whether `varying` lets transmission take a walk, as `drift` would."""
        return any(isinstance(each, RandomWalk) for each in self.processes(TRANSMISSION))

    @property
    def reporting_lag(self) -> Delay | Sequence[Prior] | None:
        """The cases' delay, or None if they have none."""
        return None if isinstance(self.delay, Real) and self.delay == 0 else self.delay  # type: ignore[return-value]

    def _has_own_path(self, target: str) -> bool:
        """Whether a process of the user's takes the place of the default walk. What follows data does not."""
        return any(not isinstance(each, Known | Factor | Regression) for each in self.processes(target))

    @property
    def _fits_constant_fatality(self) -> bool:
        """Whether deaths are fitted as a share `fatality` of infections that the user neither holds nor moves."""
        stream = self.streams.get(DEATHS)
        usual = isinstance(stream, Stream) and stream.signal == INFECTIONS and "scale" not in stream.names
        prior = self.priors.get(FATALITY, getattr(stream, "scale", None))
        held = prior is not None and not is_distribution(parse_prior(FATALITY, prior))
        return (usual or self.deaths is not None) and not held and not self._has_own_path(FATALITY)

    def describe(self) -> Json:
        """Which keywords are in use, for a summary."""
        delays = {"delay": self.reporting_lag, "death_delay": None if self.deaths is None else self.death_delay}
        generation = self.generation_time
        return {
            "generation_time": asdict(generation) if isinstance(generation, GenerationTime) else None,
            "drift": self.drift,
            "drift_days": self.drift_days,
            "fatality_drift": self.fatality_drift,
            "covariates": list(self.covariates),
            **{name: _two_numbers(delay) for name, delay in delays.items()},
            "default_delay": None if self.delay is None else self.delay is FITTED_DELAY,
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


def _counts_in(data: object) -> list[Counts]:
    return [each for each in (data.values() if isinstance(data, Mapping) else [data]) if isinstance(each, Counts)]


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
    population = population if model.has_population else 1.0
    if population is None:
        region = (cases is not None and series.total(cases).region) or "these counts"
        raise InputError(
            f"The population of {region} is not known. Give it with {spelled('population=', '--population ')}N."
        )
    start = None if keywords.start is None else as_day(keywords.start, option("start"))
    timeline = window(sources, start, horizon, padded)
    setting = Setting(model, population, timeline, registry)
    joint = declare(sources, processes_of(keywords, setting), setting, compiler)
    if keywords.stochastic:
        joint = joint.by_chance(compiler)
    # A forecast's counts follow from the rate of growth, whichever generation time lies behind that.
    if not horizon:
        keywords.require_generation_time()
    return joint


def _streams(cases: series.Read | None, signal: str | None, keywords: Keywords) -> dict[str, Source]:
    streams: list[tuple[str, Source]] = []
    if cases is not None:
        delay = keywords.death_delay if signal is None and keywords.reporting_lag is None else keywords.reporting_lag
        # A delay spreads one day's events over so many days that their reports are all but Poisson.
        thinned = keywords.stochastic and signal is not None and delay is None
        noise = keywords.likelihood or (Thinned() if thinned else Stream.likelihood)
        main = Stream(cases, signal or INFECTIONS, delay=delay, holidays=bool(keywords.holidays), likelihood=noise)
        streams.append((CASES if signal else DEATHS, main))
    else:
        unused = [name for name in ("likelihood", "by") if getattr(keywords, name)]
        if CASES not in keywords.streams:
            unused += ["delay"] * (keywords.reporting_lag is not None) + ["holidays"] * bool(keywords.holidays)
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


def further_streams(keywords: Keywords) -> dict[str, Source]:
    """The deaths and the `streams`, each with its defaults."""
    given = {} if keywords.deaths is None else {DEATHS: Stream(as_deaths(keywords.deaths))}
    return {name: _usual(name, each, keywords) for name, each in (given | dict(keywords.streams)).items()}


def as_deaths(given: Data) -> Data:
    """From a table, its column of deaths."""
    return given if isinstance(given, Counts | Mapping) else read_deaths(given)


def _usual(name: str, stream: Source, keywords: Keywords) -> Source:
    """A stream named cases or deaths gets the usual parameter names, priors and defaults of those."""
    if not isinstance(stream, Stream):
        return stream
    if name == CASES:
        holidays = stream.holidays or bool(keywords.holidays)
        delay = keywords.reporting_lag if stream.delay is None else stream.delay
        return replace(_Cases(**vars(stream)), weekday=stream.weekday is not False, holidays=holidays, delay=delay)
    if name == DEATHS and stream.signal == INFECTIONS:
        # Fewer deaths are reported around weekends, which would pass for streaks in fatality.
        weekday = bool(keywords.fatality_drift) if stream.weekday is None else stream.weekday
        delay = keywords.death_delay if stream.delay is None else stream.delay
        return replace(_Deaths(**vars(stream)), weekday=weekday, delay=delay)
    return stream


def processes_of(keywords: Keywords, setting: Setting) -> dict[str, list[Process]]:
    pairs: list[tuple[str, Process]] = []
    if keywords.covariates:
        pairs.append((TRANSMISSION, Regression(keywords.covariates)))
    if keywords.changes is not None:
        pairs.append((TRANSMISSION, Changes(keywords.changes)))
    if keywords.drift:
        pairs.append((TRANSMISSION, RandomWalk(keywords.drift_days or 14)))
    if keywords.fatality_drift:
        if keywords.deaths is None and DEATHS not in keywords.streams and keywords.observe != DEATHS:
            raise InputError(f"{option('fatality_drift', True)} needs deaths to fit. Give {option('deaths')}.")
        pairs.append((FATALITY, RandomWalk(max(7, keywords.drift_days or 7))))
    if keywords.doses is not None:
        pairs.append((conventions.VACCINATION, vaccination(keywords.doses, keywords.doses_population, setting)))
    pairs += variant_processes(keywords.variants, setting.model, setting.timeline, keywords.priors)
    pairs += [(target, each) for target, processes in keywords.varying.items() for each in listed(target, processes)]
    return {target: [each for name, each in pairs if name == target] for target, _ in pairs}

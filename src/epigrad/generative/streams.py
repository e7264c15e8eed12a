"""A stream of counts: data, a signal, and how one leads to the other."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from functools import partial
from typing import Any, ClassVar, Literal, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from numpyro.distributions import Distribution

from epigrad.core.arrays import Array, Daily, Matrix, Vector
from epigrad.core.model import Model
from epigrad.core.priors import Prior
from epigrad.core.signals import INFECTIONS, Signal, find_signal
from epigrad.core.transformations.base import axes_of
from epigrad.core.transformations.labels import matched
from epigrad.data import Counts, japan
from epigrad.data.counts import DAY
from epigrad.errors import InputError, unknown_name
from epigrad.generative import levels, likelihoods, series
from epigrad.generative.delays import DailyShares, Delay, lagged, one_after_another, still_staying
from epigrad.generative.epidemic import Paths
from epigrad.generative.likelihoods import Likelihood
from epigrad.generative.observation import Expected, Observation, Observed, Reach, Setting, Source
from epigrad.generative.registry import POSITIVE, SHARE, Names, ParameterSpec, Registry, without_priors
from epigrad.generative.timeline import Timeline
from epigrad.infer.parameter import Traits, Values
from epigrad.models import conventions
from epigrad.results import Json

Data: TypeAlias = Counts | pd.Series | pd.DataFrame | Mapping[str, Counts | pd.Series]
Noise: TypeAlias = str | Likelihood | Callable[[Array], Distribution]

#: The rate at which the signals grew into the first day. Every stream with a delay or a stay shares it.
EARLIER_GROWTH = "earlier_growth"
#: The effects that a stream may have beside its scale, its noise and its lags.
EFFECTS = _WEEKDAY, _HOLIDAY, _AFTER_HOLIDAY, _SHORTFALL = "weekday", "holiday", "after_holiday", "shortfall"
WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")
# Keeps the logarithm finite on padded days, and where an epidemic has died out altogether.
_FLOOR = 1e-100
_INFECTIOUS = ("I", "prevalence")


@dataclass(frozen=True, eq=False)
class Stream(Source):
    """A series of counts to fit, and what it measures in the model.

    The mean of a count is scale · population · signal, after any delay and any effects of weekdays and holidays.

    The stream's parameters are prefixed with its name: for "severe" they are `severe_scale`, `severe_dispersion`,
    `severe_delay_mean`, and so on. Streams named "cases" and "deaths" instead get the usual names and priors, such as
    `reporting` and `fatality`.

    Args:
        data: `Counts` or pandas; or a mapping from each class's label to its counts, in the model's order.
        signal: What is counted: "infections", a named flow, a state, or one of the model's series. A flow is
            integrated over each day, and anything else is read at the start of the day.
        kind: "count", or "level" for a measurement in any unit on single days, such as virus in wastewater. A level's
            noise is lognormal, and its scale has a wide prior that follows the unit.
        limit: A level's limit of detection. Any lower value is a non-detect. If there are zeros, it is the lowest
            other value unless given.
        scale: The share of the signal that is counted, as a number or a prior, or one for each class. Unless given,
            it is LogNormal(log 0.02, 2) for infections, and 1 for any other signal.
        delay: The days from the signal to its report: a `Delay`, or its mean and sd.
        stay: The length of stay in days, given as `delay` is. It turns a flow, such as admissions, into a stock.
        every: For a stock, fit only one count in so many days. Its counts hold the same people from day to day, so
            their errors are not independent, and fitting all of them would make the intervals too narrow.
        weekday: Whether each day of the week has an effect on the counts. By default it has on cases, and on deaths
            whose fatality drifts.
        holidays: Whether Japan's days off, and the days after them, have one.
        likelihood: "negative-binomial", "poisson", "binomial", "lognormal" or "robust"; a `Likelihood`; or a
            function from the mean to a NumPyro distribution.
        trials: The people tested for each count, as a number or a series. They take the population's place.
        names: Other names for its parameters, as in {"scale": "severity"}. Streams that use one name share it.
    """

    data: Data
    signal: str = INFECTIONS
    _: KW_ONLY
    kind: Literal["count", "level"] = "count"
    limit: float | None = None
    scale: Prior | None = None
    delay: Delay | Sequence[Prior] | None = None
    stay: Delay | Sequence[Prior] | None = None
    every: int = 1
    weekday: bool | None = None
    holidays: bool = False
    likelihood: Noise = "negative-binomial"
    trials: float | pd.Series | Counts | None = None
    names: Mapping[str, str] = field(default_factory=dict)

    #: A kind of stream may have a prefix of its own for its parameters, and its own name and prior for its scale.
    prefix: ClassVar[str | None] = None
    scale_name: ClassVar[str | None] = None
    scale_prior: ClassVar[str | None] = None
    #: Whether a survey treats the counts outside the window as infections of their own dates, rather than of one mean
    #: delay earlier.
    dated_by_infection: ClassVar[bool] = False

    def read(self, model: Model) -> Self:
        signal = find_signal(model, self.signal)
        if self.stay is not None and not signal.is_flow:
            raise InputError(f"A stay turns a flow into a stock, and {signal.name} is a stock already. Leave it out.")
        if self.kind not in ("count", "level"):
            raise unknown_name("kind of stream", self.kind, ("count", "level"))
        if self.limit is not None and self.kind == "count":
            raise InputError('A limit of detection is for a level. Give kind="level" too.')
        is_stock = self._on_single_days(signal)
        if self.every != 1 and not (is_stock and self.every in range(1, 366)):
            raise InputError(
                f"every is a whole number of days between the counts of a stock, not {self.every!r} for this."
            )
        return replace(
            self, data=series.cut(series.read(self.data, is_stock), lambda each: series.thinned(each, self.every))
        )

    def _on_single_days(self, signal: Signal) -> bool:
        return self.stay is not None or not signal.is_flow or self.kind == "level"

    def span(self) -> tuple[pd.Timestamp, pd.Timestamp]:
        counts = series.total(self.data)
        return counts.starts[0], counts.series.index[-1]

    def population(self) -> float | None:
        return series.total(self.data).population

    def check_as_first(self, population: float) -> None:
        series.check_enough(series.total(self.data), population if self._counts_infections else None)

    @property
    def _counts_infections(self) -> bool:
        return self.signal == INFECTIONS and self.stay is None and self.trials is None and self.kind == "count"

    def declare(self, name: str, setting: Setting) -> Observed:
        timeline, registry, signal = setting.timeline, setting.registry, find_signal(setting.model, self.signal)
        classes = tuple(self.data) if isinstance(self.data, Mapping) else None
        if classes is not None:
            # Streams with the same classes mean the same by each label, whatever their order.
            classes = setting.classes if set(classes) == set(setting.classes or ()) and setting.classes else classes
            classes = matched(setting.model, classes)[0] if axes_of(setting.model) else classes
            signal = signal.by_class(setting.model, list(classes))
        weights = None if classes else self._weights(setting.model)
        signal = signal.weighted(weights)
        data = {label: self.data[label] for label in classes or ()} if isinstance(self.data, Mapping) else self.data
        # Positives among trials are fitted as they stand: a low count reflects few tests that day, not a reporting
        # habit.
        laid = series.on_timeline(name, data, timeline, literal=self.trials is not None)

        asked: set[str] = set()

        def named(own: str) -> str:
            asked.add(own)
            return self._named(name, own)

        def add(own: str, wanted: ParameterSpec | Prior) -> str:
            registry.add(named(own), wanted, f"the stream {name}", shared=own in self.names)
            return named(own)

        likelihood, wanted = likelihoods.as_likelihood(self.likelihood), self._scale(signal, classes, setting)
        if self.kind == "level":
            likelihood = levels.noise(name, laid, likelihood, self.limit)
            wanted = replace(
                wanted, prior=levels.scale_prior(laid, setting) if self.scale is None else self.scale, range=POSITIVE
            )
        scale = add("scale", wanted)
        noise = tuple((own, add(own, wanted)) for own, wanted in likelihood.parameters().items())
        noise += (("share", scale),) * isinstance(likelihood, likelihoods.Thinned)
        trials = self._trials(name, laid, setting)
        if fault := likelihood.check(
            laid.padded.observed[laid.padded.known], np.broadcast_to(trials, laid.padded.known.shape)[laid.padded.known]
        ):
            kind = likelihoods.name_of(likelihood)
            raise InputError(f"The {kind} likelihood does not suit {name}, since {fault}. Choose another likelihood.")
        of_delay = declare_lag(self.delay, "delay", name, named, registry)
        growth = ParameterSpec("Normal(0, 0.1)", traits=Traits(nuisance=True, start="zero"))
        if of_delay:
            registry.add(EARLIER_GROWTH, growth, "the delays", shared=True)
        if of_stay := declare_lag(self.stay, "stay", name, named, registry):
            registry.add(EARLIER_GROWTH, growth, "the delays", shared=True)
        is_stock = self._on_single_days(signal)
        shortfall = self._calendar(name, laid, is_stock, add, setting)
        if unused := set(self.names) - asked:
            raise unknown_name(f"parameter of the stream {name},", min(unused), asked)
        about = {
            "kind": "stock" if is_stock else "flow",
            "signal": signal.name,
            "scale": scale,
            "likelihood": likelihoods.name_of(likelihood),
            "classes": classes,
            "every": self.every,
            **({} if weights is None else {"weights": weights.tolist()}),
            **({"level": True} if self.kind == "level" else {}),
            "trials": self.trials is not None,
            "parameters": {own: self._named(name, own) for own in sorted(asked)},
            "delay": of_delay,
            "stay": of_stay,
            "data": laid.total.describe(),
        }
        reach = self._reach(scale, laid, trials, about, setting)
        observation = CountObservation.of(about, signal, likelihood, noise, laid.padded, trials, shortfall, timeline)
        dates, starts = laid.total.series.index, laid.total.starts
        return Observed(
            observation,
            dates,
            laid.padded.rows,
            about,
            starts,
            likelihood,
            classes,
            reach,
            laid.total,
            warnings=levels.warnings(laid) if self.kind == "level" else laid.warnings,
        )

    def declare_weekly(self, name: str, setting: Setting) -> Json:
        """Register its scale and its lags for regions fitted together, and describe it."""
        plain = self.kind == "count" and self.trials is None and not isinstance(self.data, Mapping)
        if not plain or type(likelihoods.as_likelihood(self.likelihood)) is not likelihoods.NegativeBinomial:
            raise InputError(
                f"Regions fitted together take {name} as weekly counts, with a negative binomial likelihood and no "
                "classes, levels or trials. Leave those out, or pool the regions without taking them together."
            )
        signal, registry, named = find_signal(setting.model, self.signal), setting.registry, partial(self._named, name)
        noise = ParameterSpec("LogNormal(log(0.15), 0.7)", POSITIVE, Traits(nuisance=True))
        for own, wanted in {"scale": self._scale(signal, None, setting), "dispersion": noise}.items():
            registry.add(named(own), wanted, f"the stream {name}", shared=own in self.names)
        return {
            "kind": "stock" if self._on_single_days(signal) else "flow",
            "signal": signal.name,
            "scale": named("scale"),
            "dispersion": named("dispersion"),
            "delay": declare_lag(self.delay, "delay", name, named, registry),
            "stay": declare_lag(self.stay, "stay", name, named, registry),
        }

    def _weights(self, model: Model) -> np.ndarray | None:
        """What each class counts for in a total, if not the same."""
        return None

    def _usual_scale(self, setting: Setting) -> str | None:
        """The prior that this kind of stream has for its scale."""
        return self.scale_prior

    def _scale(self, signal: Signal, classes: tuple[str, ...] | None, setting: Setting) -> ParameterSpec:
        usual = self._usual_scale(setting) or ("LogNormal(log(0.02), 2)" if signal.name == INFECTIONS else None)
        # A scale of the user's own may turn people into other units, so it may pass 1.
        limits = SHARE if self.scale_prior or (usual and self.scale is None) else POSITIVE
        prior = (usual or 1.0) if self.scale is None else self.scale
        return ParameterSpec(prior, limits, axis=("class", classes) if classes else None)

    def _named(self, name: str, own: str) -> str:
        usual = self.scale_name if own == "scale" else None
        return self.names.get(own) or usual or (f"{name}_" if self.prefix is None else self.prefix) + own

    def _trials(self, name: str, laid: series.Laid, setting: Setting) -> np.ndarray:
        if self.trials is None:
            return np.asarray(setting.population, float)
        if isinstance(self.data, Mapping):
            raise InputError(f"{name} comes by class, which does not go with trials. Give each class its own stream.")
        return series.trials_by_row(f"The trials of {name}", self.trials, laid)

    def _calendar(
        self, name: str, laid: series.Laid, is_stock: bool, add: Callable[[str, ParameterSpec], str], setting: Setting
    ) -> np.ndarray | None:
        """Register the calendar's effects. In a forecast, give the weights of the days that may still be short."""
        counts = laid.total
        if self.weekday:
            # Whole weeks hold each weekday once, and a stock that is read once a week shows only one.
            seen = counts.series.dropna().index.day_of_week.nunique() > 1 if is_stock else counts.interval_days % 7
            if seen or self._named(name, _WEEKDAY) in setting.registry.given:
                effects = Traits(listed=False, start="zero", zero_sum=True)
                add(_WEEKDAY, ParameterSpec("Normal(0, 0.3)", traits=effects, length=7, axis=("day", WEEKDAYS)))
        if self.holidays:
            if counts.region is not None and not counts.in_japan:
                raise InputError(f"holidays are Japan's, and {counts.region} is not in Japan.")
            for own in (_HOLIDAY, _AFTER_HOLIDAY):
                add(own, ParameterSpec("Normal(0, 0.5)", traits=Traits(nuisance=True)))
        if setting.timeline.horizon and (fading := series.just_before_incomplete(counts, setting.timeline.dates)).any():
            # The days just before the incomplete ones are probably short too, and a forecast depends most on those.
            add(_SHORTFALL, ParameterSpec("HalfNormal(0.15)", POSITIVE, traits=Traits(nuisance=True)))
            return -fading
        return None

    def _reach(self, scale: str, laid: series.Laid, trials: np.ndarray, about: Json, setting: Setting) -> Reach:
        counts, people = laid.total, setting.population
        if trials.ndim:
            counts = replace(counts, series=counts.series * people / trials[laid.padded.rows])
        stay = about["stay"]["mean"] if about["stay"] else 1.0
        reported, lead = None, (counts.starts[0] - setting.timeline.first).days
        if self.kind == "level":
            return Reach(scale, max(series.first_week(counts), levels.lowest(laid) / 2), lead, None, None)
        if self.signal == INFECTIONS or self.signal in _INFECTIOUS:
            days_counted = stay if self.signal == INFECTIONS else 1 / conventions.removal_rate(setting.model)
            reported = np.fmax(1, counts.series.mean() * len(counts)) / days_counted / people
        lag = 0 if self.dated_by_infection or not about["delay"] else round(about["delay"]["mean"])
        history = counts.whole.shift(-lag, "D") / people if self._counts_infections else None
        return Reach(scale, 1 + series.first_week(counts) / max(stay, 1), lead, reported, history)


def calendar_effects(names: Mapping[str, str], dates: pd.DatetimeIndex) -> tuple[Values, Values]:
    """Which weekday each date is, and which dates are Japan's days off or follow one, by their parameters' `names`."""
    weekdays: Values = {names[_WEEKDAY]: np.eye(7)[dates.day_of_week]} if _WEEKDAY in names else {}
    if _HOLIDAY not in names:
        return weekdays, {}
    off = pd.DatetimeIndex(japan.days_off(dates[0] - DAY, dates[-1]))
    return weekdays, {names[_HOLIDAY]: 1.0 * dates.isin(off), names[_AFTER_HOLIDAY]: 1.0 * (dates - DAY).isin(off)}


def lag_weights(delay: DailyShares | None, stay: DailyShares | None, values: Values) -> Vector:
    """What the signal of each day adds to the count of that day, of the next, and so on."""
    weights = np.ones(1) if delay is None else delay(values)
    if stay is None:
        return weights
    present = still_staying(stay(values))
    return present if delay is None else one_after_another(weights, present)


def declare_lag(
    given: Delay | Sequence[Prior] | None, kind: str, stream: str, named: Callable[[str], str], registry: Registry
) -> Json | None:
    """Register a stream's delay or stay, and give its description."""
    if given is None:
        return None
    what = f"The {kind} of {stream}"
    return Delay.of(what, given).declare(what, lambda part: named(f"{kind}_{part}"), registry)


class CountObservation(Observation):
    """`period` gives the row to which each day belongs, or is None if each row is a day."""

    trials: Array
    period: Array | None
    delay: DailyShares | None
    stay: DailyShares | None
    #: For the name of the weekdays' effects, which weekday each day is.
    weekdays: dict[str, Matrix]
    #: For the name of each further effect, its weight on each day.
    special_days: dict[str, Vector]
    scale: str = eqx.field(static=True)
    #: For each effect of the calendar, its name in the fit.
    calendar: Names = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        about: Json,
        signal: Signal,
        likelihood: Likelihood,
        noise: Names,
        data: series.Padded,
        trials: Array,
        shortfall: np.ndarray | None,
        timeline: Timeline,
    ) -> Self:
        """Lay a stream on a timeline. `about` is its description, in a new fit and in a saved one alike."""
        names = about["parameters"]
        calendar = {own: names[own] for own in (_WEEKDAY, _HOLIDAY, _AFTER_HOLIDAY) if own in names}
        weekdays, special = calendar_effects(calendar, timeline.dates)
        special |= {} if shortfall is None else {names[_SHORTFALL]: shortfall}
        delay, stay = (about[lag] and DailyShares.described(about[lag]) for lag in ("delay", "stay"))
        return cls(
            data.observed,
            data.known,
            likelihood.log_constant(data.observed),
            without_priors(likelihood),
            noise,
            signal=signal,
            trials=trials,
            period=data.period,
            delay=delay,
            stay=stay,
            weekdays=weekdays,
            special_days=special,
            scale=about["scale"],
            calendar=tuple(calendar.items()),
        )

    @property
    def parameters(self) -> list[str]:
        """The names of all that its mean depends on."""
        lags = [each for each in (self.delay, self.stay) if each is not None]
        growth = [EARLIER_GROWTH] if lags else []
        return [
            self.scale,
            *self.weekdays,
            *self.special_days,
            *growth,
            *(name for each in lags for name in each.names),
        ]

    def daily(self, timeline: Timeline) -> "CountObservation":
        """The same stream on another timeline, with a row for each day and no data."""
        weekdays, special = calendar_effects(dict(self.calendar), timeline.dates)
        for name in self.special_days.keys() - special.keys():
            special[name] = np.pad(self.special_days[name], (0, len(timeline) - len(self.special_days[name])))
        nothing: dict[str, Any] = dict.fromkeys(("observed", "known", "log_constant"), np.zeros(()))
        return replace(self, **nothing, period=None, weekdays=weekdays, special_days=special)

    def expected(
        self, values: Values, signal: Daily, paths: Paths, *, calendar: bool = True, first: Array | None = None
    ) -> Expected:
        """`first` is the first day's signal as it was fitted: no change can reach back before the window."""
        if self.delay is not None or self.stay is not None:
            weights = lag_weights(self.delay, self.stay, values)
            signal = lagged(signal, weights, values[EARLIER_GROWTH], signal[0] if first is None else first)
        scale = _by_day(paths[self.scale], signal) if self.scale in paths else values[self.scale]
        mean = scale * signal + _FLOOR
        if calendar:
            for name, days in self.weekdays.items():
                mean *= _by_day(days @ jnp.exp(values[name]), mean)
            if self.special_days:
                mean *= _by_day(jnp.exp(sum(values[name] * days for name, days in self.special_days.items())), mean)
        if self.period is None:
            return Expected(self.trials * mean, {"trials": self.trials, "days": jnp.ones(())})
        total = jax.ops.segment_sum(mean, self.period, len(mean)) + _FLOOR
        squares = jax.ops.segment_sum((mean / total.at[self.period].get(mode="clip")) ** 2, self.period, len(mean))
        return Expected(self.trials * total, {"trials": self.trials, "days": 1 / jnp.where(squares > 0, squares, 1.0)})


def _by_day(daily: Daily, like: Daily) -> Daily:
    """`daily` with an axis for the classes of `like`, if it has none."""
    return daily[:, None] if daily.ndim < like.ndim else daily

"""A stream of antibody surveys, each of which counts everyone infected so far."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import equinox as eqx
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from epigrad.core.arrays import Array, Daily, Matrix, Vector
from epigrad.core.dynamics import Dynamics
from epigrad.core.parameters import Declaration, checked_number
from epigrad.core.roles import Roles
from epigrad.core.signals import Signal, find_signal, measurable
from epigrad.data import Survey
from epigrad.data.counts import DAY
from epigrad.errors import InputError, option
from epigrad.generative.epidemic import Paths
from epigrad.generative.likelihoods import Likelihood
from epigrad.generative.observation import Expected, Observation, Observed, Setting, Source
from epigrad.generative.registry import ParameterSpec
from epigrad.generative.series import window_options
from epigrad.infer.parameter import Values
from epigrad.messages import Message
from epigrad.models import conventions
from epigrad.results import Json, warning

ANTIBODY_LAG = 14 * DAY
_SHARE = Declaration(low=0, high=1)
#: Up to this share, even infections that fall on people at random exceed those ever infected by only 5%.
_FEW_REINFECTED = 0.1


@dataclass(frozen=True, eq=False)
class SurveyStream(Source):
    """Antibody surveys to fit. Each measures the share infected up to 14 days before its middle day.

    A survey also sees infections outside the fitted window. They are estimated as the first stream's counts there,
    divided by its scale (such as `reporting`). If there are no such counts, the share infected before the window is the
    parameter `<name>_before`.

    If the model has the series `ever_infected`, surveys are compared with that, so reinfections are not counted twice.

    Args:
        surveys: A list of `eg.data.Survey`, as `eg.data.read_surveys` gives.
        margin: The sd of a survey's relative bias.
        rise: Whether to fit only the increase from each survey to the next.
    """

    surveys: Sequence[Survey]
    _: KW_ONLY
    margin: float = 0.1
    rise: bool = False

    def __post_init__(self) -> None:
        listed = isinstance(self.surveys, list | tuple) and self.surveys
        if not listed or not all(isinstance(survey, Survey) for survey in self.surveys):
            raise InputError(
                'surveys must be a list of eg.data.Survey, as eg.data.read_surveys("japan", region) gives.'
            )
        checked_number("The margin of the surveys", self.margin, _SHARE)
        if self.rise and len(self.surveys) < 2:
            raise InputError("Fitting the rise between surveys needs at least two of them.")

    def span(self) -> tuple[pd.Timestamp, pd.Timestamp]:
        days = [seen_until(survey) for survey in self.surveys]
        return min(days), max(days)

    def declare(self, name: str, setting: Setting) -> Observed:
        timeline, anchor = setting.timeline, setting.anchor
        history = None if anchor is None else anchor.history
        surveys, rows = sorted(self.surveys, key=lambda survey: pd.Timestamp(survey.first)), []
        for survey in surveys:
            day = seen_until(survey)
            counted = _outside(survey, history, setting)
            rows.append((survey.share, sampling_variance(survey), timeline.dates <= min(day, timeline.last), counted))
        observed, variance, window, outside = (np.array(column, dtype=float) for column in zip(*rows, strict=True))
        apart = window, outside
        if self.rise:
            observed, window, outside = (np.diff(column, axis=0) for column in (observed, window, outside))
            variance = variance[1:] + variance[:-1]
        if (~window.any(axis=1) & ~outside.any(axis=1)).any():
            raise InputError("A survey comes before any case in the series, so it says nothing of them. Leave it out.")
        before = None if history is not None or self.rise else f"{name}_before"
        if before is not None:
            setting.registry.add(before, ParameterSpec("Beta(1, 4)", _SHARE), f"the stream {name}")
        sd = np.sqrt(variance + (self.margin * observed) ** 2)
        scale = None if anchor is None or history is None else anchor.scale
        common = observed, np.ones(len(sd), bool), 0 * sd, _Normal(), ()
        observation, found = SurveyObservation(*common, Signal(), sd, window, outside, scale, before), []
        if conventions.EVER_INFECTED in measurable(setting.model):
            signal = find_signal(setting.model, conventions.EVER_INFECTED)
            observation = _EverInfected(*common, signal, sd, *apart, scale, before, np.asarray(timeline.days - 1))
        elif Roles.of(Dynamics.of(setting.model)).reinfects:
            kind, most = type(setting.model).__name__, max(survey.share for survey in surveys)
            if most > _FEW_REINFECTED:
                raise InputError(
                    f"In {kind} people can be infected again, and a survey counts each person once. With {most:.0%} "
                    "infected, that matters. Give the model a series ever_infected, as network-waning has."
                )
            message = Message(
                "In {kind} people can be infected again. The fit sets the surveys against all infections, although a "
                "survey counts each person once, so it finds too few infections. Give the model a series "
                "ever_infected, as network-waning has."
            ).format(kind=kind)
            found.append(warning("reinfections_in_survey", message))
        dates = pd.DatetimeIndex([pd.Timestamp(survey.first) for survey in surveys[self.rise :]])
        signal = observation.signal
        about = {"kind": "survey", "signal": signal.name, "margin": self.margin, "rise": self.rise, "scale": scale}
        rough = Message(
            "A survey gave neither its size nor an interval, so it is weighed like a sample of 1,000 people. If you "
            "know its size, give it."
        )
        found += [warning("rough_survey", rough)] if any(survey.rough for survey in surveys) else []
        each = np.arange(len(dates))
        return Observed(observation, dates, each, about, dates, _Normal(), columns={"sd": sd}, warnings=tuple(found))


def sampling_variance(survey: Survey) -> float:
    """The binomial variance of a survey's share."""
    # Two successes and two failures keep the variance of a share of 0 above 0 (Agresti and Coull).
    share = (survey.share * survey.size + 2) / (survey.size + 4)
    return share * (1 - share) / survey.size


def seen_until(survey: Survey) -> pd.Timestamp:
    first = pd.Timestamp(survey.first)
    return (first + (pd.Timestamp(survey.last) - first) / 2 - ANTIBODY_LAG).floor("D")


def _outside(survey: Survey, history: pd.Series | None, setting: Setting) -> tuple[float, float]:
    """The counts per person that a survey sees from before the window, and from after it."""
    day, timeline = seen_until(survey), setting.timeline
    end = timeline.last if history is None else max(history.index[-1], timeline.last)
    if day > end:
        raise InputError(
            f"The survey of {survey.first} counts infections up to {day.date()}, but the cases end on {end.date()}. "
            f"Give the whole series, and choose the window with {window_options()}."
        )
    if history is None:
        if day < timeline.first:
            raise InputError(
                f"The survey of {survey.first} is from before the window. Give an earlier {option('start')}."
            )
        return 0.0, 0.0
    seen = history[history.index <= day]
    return seen[seen.index < timeline.first].sum(), seen[seen.index > timeline.last].sum()


class _Normal(Likelihood):
    def distribution(self, mean: Array, values: Values) -> dist.Distribution:
        return dist.Normal(mean, values["sd"])

    def simulate(self, rng: np.random.Generator, mean: np.ndarray, values: Values) -> np.ndarray:
        return rng.normal(mean, values["sd"])


class SurveyObservation(Observation):
    """A survey's expected share: the infections on the window's `days`, plus those outside the window.

    The latter are counts divided by their `scale`, or else the fitted share `before`.
    """

    sd: Vector
    days: Matrix
    #: For each survey, the counts a head from before the window and from after it.
    outside: Matrix
    scale: str | None = eqx.field(static=True)
    before: str | None = eqx.field(static=True)

    def expected(self, values: Values, signal: Daily, paths: Paths, *, calendar: bool = True) -> Expected:
        earlier, later = self._outside(values, paths)
        return Expected(self.days @ signal + earlier + later, {"sd": self.sd})

    def _outside(self, values: Values, paths: Paths) -> tuple[Array, Array]:
        """The infections a head that each survey sees from before the window, and from after it."""
        earlier, later = self.outside.T
        if self.scale in paths:
            # Outside the window the scale is that of the nearer end. A survey with later counts sees every day.
            length = self.days.shape[1]
            last = (self.days.any(axis=0) * np.arange(length)).max()
            path = paths[self.scale].reshape(length, -1).mean(axis=1)
            earlier, later = earlier / path[0], later / path[last]
        elif self.scale is not None:
            earlier, later = earlier / values[self.scale].mean(), later / values[self.scale].mean()
        return earlier if self.before is None else earlier + values[self.before], later


class _EverInfected(SurveyObservation):
    """Surveys of a model with reinfection. Infections outside the window are independent of those within it.

    `days` and `outside` have a row for each survey, even where only the rises between them are observed.
    """

    last_day: Array

    def expected(self, values: Values, signal: Daily, paths: Paths, *, calendar: bool = True) -> Expected:
        # A stock is read as a day begins, so the day after those seen holds all their infections.
        seen = self.days.sum(axis=1).astype(int)
        within = jnp.where(seen > 0, jnp.asarray(signal)[jnp.minimum(seen, self.last_day)], 0.0)
        earlier, later = self._outside(values, paths)
        ever = 1 - (1 - earlier) * (1 - within) * jnp.exp(-later)
        return Expected(ever if len(ever) == len(self.sd) else jnp.diff(ever), {"sd": self.sd})


def specify(observation: Observation) -> Json:
    """A survey's arrays as plain data."""
    assert isinstance(observation, SurveyObservation)
    last = getattr(observation, "last_day", None)
    arrays = {"sd": observation.sd, "days": observation.days.astype(int), "outside": observation.outside}
    return arrays | {"before": observation.before, "last_day": last}


def restore(about: Json, observed: np.ndarray, signal: Signal) -> SurveyObservation:
    sd, days, outside = (np.array(about[key], float) for key in ("sd", "days", "outside"))
    common = observed, np.ones(len(sd), bool), 0 * sd, _Normal(), (), signal, sd, days, outside
    if about["last_day"] is None:
        return SurveyObservation(*common, about["scale"], about["before"])
    return _EverInfected(*common, about["scale"], about["before"], np.asarray(about["last_day"]))

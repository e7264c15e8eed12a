"""A stream of antibody surveys, each of which counts everyone infected so far."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

import equinox as eqx
import numpy as np
import numpyro.distributions as dist
import pandas as pd

from epigrad.core.arrays import Array, Daily, Matrix, Vector
from epigrad.core.parameters import Declaration, checked_number
from epigrad.data import Survey
from epigrad.data.counts import DAY
from epigrad.errors import InputError, option
from epigrad.inference.model.epidemic import Paths
from epigrad.inference.model.likelihoods import Likelihood
from epigrad.inference.model.observation import Expected, Observation, Observed, Setting, Source
from epigrad.inference.model.registry import Wanted
from epigrad.inference.model.series import window_options
from epigrad.inference.model.signals import Signal
from epigrad.inference.parameter import Values
from epigrad.results import warning

ANTIBODY_LAG = 14 * DAY
_SHARE = Declaration(low=0, high=1)


@dataclass(frozen=True, eq=False)
class SurveyStream(Source):
    """Antibody surveys. Each sees the infections up to 14 days before its middle day, inside the window or not.

    Those outside it follow from the first stream's counts there, over its scale. If there are no such counts,
    the share infected before the window is the parameter `<name>_before`.

    Args:
        surveys: A list of `eg.data.Survey`, as `eg.data.read_surveys` gives.
        margin: The sd of a survey's relative bias.
        rise: Whether to fit only the rises from each survey to the next.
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
        days = [_seen_until(survey) for survey in self.surveys]
        return min(days), max(days)

    def declare(self, name: str, setting: Setting) -> Observed:
        timeline, anchor = setting.timeline, setting.anchor
        history = None if anchor is None else anchor.history
        surveys, rows = sorted(self.surveys, key=lambda survey: pd.Timestamp(survey.first)), []
        for survey in surveys:
            day = _seen_until(survey)
            counted = _outside(survey, history, setting)
            # Two successes and two failures keep the variance of a share of 0 above 0 (Agresti and Coull).
            share = (survey.share * survey.size + 2) / (survey.size + 4)
            rows.append(
                (survey.share, share * (1 - share) / survey.size, timeline.dates <= min(day, timeline.last), counted)
            )
        observed, variance, window, outside = (np.array(column, dtype=float) for column in zip(*rows, strict=True))
        if self.rise:
            observed, window, outside = (np.diff(column, axis=0) for column in (observed, window, outside))
            variance = variance[1:] + variance[:-1]
        if (~window.any(axis=1) & ~outside.any(axis=1)).any():
            raise InputError("A survey comes before any case in the series, so it says nothing of them. Leave it out.")
        before = None if history is not None or self.rise else f"{name}_before"
        if before is not None:
            setting.registry.add(before, Wanted("Beta(1, 4)", _SHARE), f"the stream {name}")
        sd = np.sqrt(variance + (self.margin * observed) ** 2)
        scale = None if anchor is None or history is None else anchor.scale
        observation = SurveyObservation(
            observed, np.ones(len(sd), bool), 0 * sd, _Normal(), (), Signal(), sd, window, outside, scale, before
        )
        dates = pd.DatetimeIndex([pd.Timestamp(survey.first) for survey in surveys[self.rise :]])
        about = {"kind": "survey", "signal": Signal().name, "margin": self.margin, "rise": self.rise, "scale": scale}
        rough = (
            "A survey gave neither its size nor an interval, so it is weighed like a sample of 1,000 people. If you "
            "know its size, give it."
        )
        found = (warning("rough_survey", rough),) if any(survey.rough for survey in surveys) else ()
        return Observed(observation, dates, np.arange(len(dates)), about, columns={"sd": sd}, warnings=found)


def _seen_until(survey: Survey) -> pd.Timestamp:
    first = pd.Timestamp(survey.first)
    return (first + (pd.Timestamp(survey.last) - first) / 2 - ANTIBODY_LAG).floor("D")


def _outside(survey: Survey, history: pd.Series | None, setting: Setting) -> tuple[float, float]:
    """The counts a head that a survey sees from before the window, and from after it."""
    day, timeline = _seen_until(survey), setting.timeline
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
    """The infections of the window's `days`, and those outside it: counts over their `scale`, or a share `before`."""

    sd: Vector
    days: Matrix
    #: For each survey, the counts a head from before the window and from after it.
    outside: Matrix
    scale: str | None = eqx.field(static=True)
    before: str | None = eqx.field(static=True)

    def expected(self, values: Values, signal: Daily, paths: Paths, *, calendar: bool = True) -> Expected:
        mean = self.days @ signal
        if self.scale in paths:
            # Outside the window the scale is that of the nearer end. A survey with later counts sees every day.
            last = (self.days.any(axis=0) * np.arange(len(signal))).max()
            path = paths[self.scale].reshape(len(signal), -1).mean(axis=1)
            mean += self.outside[:, 0] / path[0] + self.outside[:, 1] / path[last]
        elif self.scale is not None:
            mean += self.outside.sum(axis=1) / values[self.scale].mean()
        return Expected(mean if self.before is None else mean + values[self.before], {"sd": self.sd})

"""The optional parts of the statistical model, as the user gives them and as daily arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import gammainc, gammaincinv

from epigrad.core.parameters import Declaration, checked_number
from epigrad.data import Counts, Survey
from epigrad.data.counts import DAY
from epigrad.errors import InputError
from epigrad.inference.observation import Surveys

ANTIBODY_LAG = 14 * DAY
VACCINE_LAG = 14 * DAY
_LONGEST_DELAY = 120


@dataclass(frozen=True)
class Parts:
    """What a fit adds to the default model. Every field is a keyword of `fit`, `compare`, `forecast` and `backtest`."""

    #: A prior (a NumPyro distribution or its text) or a value to hold, by parameter.
    priors: Mapping[str, Any] = field(default_factory=dict)
    #: A random walk in log transmission, with knots `drift_days` apart.
    drift: bool = False
    drift_days: int = 14
    #: Daily series that act on log transmission. Each gets the parameter `effect_<name>`.
    covariates: Mapping[str, pd.Series] = field(default_factory=dict)
    #: The mean and standard deviation of the days from infection to report.
    delay: Sequence[float] | None = None
    #: Effects on reports of Japan's days off, and of the day after.
    holidays: bool = False
    deaths: Counts | None = None
    death_delay: Sequence[float] = (18.0, 8.0)
    #: Antibody surveys. `survey_margin` is the sd of their relative bias; `survey_rise` uses only their rises.
    surveys: Sequence[Survey] = ()
    survey_margin: float = 0.1
    survey_rise: bool = False
    #: People who became vaccinated each day, out of `doses_population` (by default that of the cases).
    doses: pd.Series | None = None
    doses_population: float | None = None

    def __post_init__(self) -> None:
        checked_number("drift_days", self.drift_days, Declaration(low=3, high=365))
        if isinstance(self.surveys, str) or not all(isinstance(survey, Survey) for survey in self.surveys):
            raise InputError(
                'surveys must be a list of eg.data.Survey, as eg.data.read_surveys("japan", region) gives.'
            )

    def describe(self) -> dict[str, Any]:
        """Which parts are in use, for a summary."""
        return {
            "drift": self.drift,
            "drift_days": self.drift_days,
            "covariates": list(self.covariates),
            "delay": self.delay,
            "holidays": self.holidays,
            "death_delay": None if self.deaths is None else self.death_delay,
            "surveys": len(self.surveys),
            "survey_margin": self.survey_margin,
            "survey_rise": self.survey_rise,
            "vaccination": self.doses is not None,
        }


def drift_basis(length: int, spacing: int) -> np.ndarray:
    """From the walk's steps to log X at each day's middle: straight lines between knots, from 0 at the start."""
    knots = np.arange(-(-length // spacing))
    return np.clip((np.arange(length)[:, None] + 0.5) / spacing - knots, 0, 1)


def delay_weights(name: str, mean_and_sd: Sequence[float]) -> np.ndarray:
    """The chance of each whole number of days, from a gamma distribution rounded to the nearest day."""
    given = checked_number(name, mean_and_sd, Declaration(low=0, low_included=False))
    if np.shape(given) != (2,):
        raise InputError(f"{name} must be two numbers, the mean and the standard deviation in days, such as 7,3.")
    shape, scale = (given[0] / given[1]) ** 2, given[1] ** 2 / given[0]
    longest = gammaincinv(shape, 0.999) * scale
    if longest > _LONGEST_DELAY:
        raise InputError(f"{name} reaches past {_LONGEST_DELAY} days. Give a shorter mean or standard deviation.")
    # Whole weeks, so that similar delays share a compiled program.
    edges = np.maximum(np.arange(7 * int(longest // 7 + 1) + 1) - 0.5, 0)
    weights = np.diff(gammainc(shape, edges / scale))
    return weights / weights.sum()


def covariate_path(name: str, series: pd.Series, dates: pd.DatetimeIndex, days: int) -> np.ndarray:
    """The series less its first value, so that r0 stays the reproduction number at the start.

    Gaps are bridged by straight lines, and after the window the last value holds.
    """
    known = _dated(f"The covariate {name}", series).dropna()
    if known.empty or known.index[0] > dates[0] or known.index[-1] < dates[days - 1]:
        raise InputError(f"The covariate {name} must cover the whole window, {_span(dates, days)}.")
    path = np.interp(np.minimum(np.arange(len(dates)), days - 1), (known.index - dates[0]) / DAY, known.to_numpy())
    if np.ptp(path) == 0:
        raise InputError(f"The covariate {name} does not change {_span(dates, days)}, so its effect cannot be fitted.")
    return path - path[0]


def vaccination_rate(doses: pd.Series, population: float, dates: pd.DatetimeIndex, days: int) -> np.ndarray:
    """ψ each day, such that the share of people who gain protection is that vaccinated `VACCINE_LAG` earlier.

    Protection from before the window is already part of r0. Days before the series begins had no doses.
    """
    doses = _dated("doses", doses).dropna()
    if doses.empty or (doses < 0).any() or doses.index[-1] + VACCINE_LAG < dates[days - 1]:
        raise InputError(
            f"doses must be counts a day, not below 0, that reach to two weeks before {dates[days - 1].date()}."
        )
    share = doses.reindex(dates - VACCINE_LAG, fill_value=0.0).to_numpy() / population
    share = np.where(np.arange(len(dates)) < days, share, 0.0)
    if share.sum() >= 1:
        raise InputError(
            "The window holds more doses than people. Give one dose of a course, such as the second, and for "
            "national doses give doses_population."
        )
    return -np.diff(np.log1p(-np.cumsum(share)), prepend=0.0)


def survey_terms(parts: Parts, counts: Counts, dates: pd.DatetimeIndex, days: int) -> Surveys:
    """A survey counts everyone infected up to `ANTIBODY_LAG` before its middle day, inside the window or not."""
    margin = checked_number("survey_margin", parts.survey_margin, Declaration(low=0, high=1))
    surveys = sorted(parts.surveys, key=lambda survey: pd.Timestamp(survey.first))
    whole, last = counts.whole, dates[days - 1]
    inside = (whole.index >= dates[0]) & (whole.index <= last)
    rows = []
    for survey in surveys:
        first = pd.Timestamp(survey.first)
        day = (first + (pd.Timestamp(survey.last) - first) / 2 - ANTIBODY_LAG).floor("D")
        if day > max(whole.index[-1], last):
            raise InputError(
                f"The survey of {first.date()} counts infections up to {day.date()}, but the cases end on "
                f"{whole.index[-1].date()}. Give the whole series, and choose the window with --from and --to."
            )
        # Two successes and two failures keep the variance of a share of 0 above 0 (Agresti and Coull).
        share = (survey.share * survey.size + 2) / (survey.size + 4)
        outside = whole[~inside & (whole.index <= day)].sum() / counts.population
        rows.append((survey.share, share * (1 - share) / survey.size, dates <= min(day, last), outside))
    observed, variance, window, outside = (np.array(column, dtype=float) for column in zip(*rows, strict=True))
    if parts.survey_rise:
        if len(rows) < 2:
            raise InputError("survey_rise needs at least two surveys.")
        observed, window, outside = (np.diff(column, axis=0) for column in (observed, window, outside))
        variance = variance[1:] + variance[:-1]
    if ((window.sum(axis=1) == 0) & (outside == 0)).any():
        raise InputError("A survey comes before any case in the series, so it says nothing of reporting. Leave it out.")
    return Surveys(observed, np.sqrt(variance + (margin * observed) ** 2), window, outside)


def _dated(what: str, series: Any) -> pd.Series:
    series = series.series if isinstance(series, Counts) else series
    if (
        not isinstance(series, pd.Series)
        or not isinstance(series.index, pd.DatetimeIndex)
        or not series.index.is_unique
    ):
        raise InputError(f"{what} must be a pandas Series with one number for each date of its index.")
    numbers = pd.to_numeric(series, errors="coerce").astype(float)
    if (np.isinf(numbers) | (numbers.isna() & series.notna())).any():
        raise InputError(f"{what} holds something that is not a finite number.")
    return numbers.sort_index()


def _span(dates: pd.DatetimeIndex, days: int) -> str:
    return f"from {dates[0].date()} to {dates[days - 1].date()}"

"""The model of late reports.

Each cell of the reporting triangle is negative binomial, and the log of its mean is the sum of the effects below. Each
effect is a Gaussian process, whose covariance is a sum of patterns. Each pattern's sd is estimated; the number written
beside it is a prior guess, which matters where the data say little.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from epigrad.predict.arrival.triangle import Triangle

#: The guess of a cell's own coefficient of variation, beyond Poisson's.
CELL_SD = 0.15
#: The days over which a wave turns, and over which a change in the way of reporting is forgotten.
_WAVE_DAYS, _DRIFT_DAYS = 42, 224
#: A turn is a publication, counted from a date's first. This many have effects of their own, and later ones share the
#: last.
_EARLY_TURNS = 8
#: Delays are grouped into bands, which begin at these numbers of days.
_BANDS = (1, 2, 4, 7, 14, 21, 28, 42, 56)


@dataclass(frozen=True)
class Effect:
    """Adds `weight[i] * values[index[i]]` to cell i. `patterns` maps a name to its guessed sd and its correlations."""

    index: np.ndarray
    weight: np.ndarray
    patterns: dict[str, tuple[float, np.ndarray]]

    @property
    def size(self) -> int:
        return len(next(iter(self.patterns.values()))[1])


def effects_of(triangle: Triangle) -> list[Effect]:
    """The size of each date's count, the delay, its speed on each date, and the day of the report."""
    turn, ones = triangle.turn, np.ones(len(triangle.turn))
    events, reports = _apart(triangle.events), _apart(triangle.reports)
    days = triangle.days - triangle.days.min()
    place = np.log1p(np.arange(days.max() + 1))
    delays = np.abs(place[:, None] - place)
    lateness = place[days] - np.average(place[days], weights=np.nan_to_num(triangle.counts))
    early = min(_EARLY_TURNS, turn.max() + 1)
    turn = np.minimum(turn, early - 1)
    weekday = triangle.events.day_of_week.to_numpy()[triangle.event]
    level = {
        "level": (1.0, _smooth(events, _WAVE_DAYS) + 4),
        "level_wobble": (0.1, _drift(events, 7)),
        "level_weekday": (0.2, _weekly(events)),
        "level_weekday_drift": (0.05, _weekly(events) * _drift(events, 56)),
        "level_day": (0.05, events == 0),
        "level_holiday": (0.5, np.diag(triangle.events.isin(triangle.holidays))),
    }
    delay = {"delay": (2.0, _smooth(delays, 3)), "delay_day": (0.1, delays == 0)}
    # After a day without reports, a date's first ones still come at about the rate of a first day's.
    postponed = {"turn": (0.5, _smooth(delays[:early, :early], 3)), "turn_own": (0.15, np.eye(early))}
    speed = {
        "speed_drift": (0.3, _drift(events, _DRIFT_DAYS)),
        "speed_weekday": (0.1, _weekly(events)),
        "speed_day": (0.05, events == 0),
    }
    at_once = {
        "first_drift": (0.3, _drift(events, _DRIFT_DAYS)),
        "first_weekday_drift": (0.1, _weekly(events) * _drift(events, 56)),
        "first_day": (0.05, events == 0),
    }
    report = {
        "report_weekday": (0.3, _weekly(reports)),
        "report_weekday_drift": (0.2, _weekly(reports) * _drift(reports, _DRIFT_DAYS)),
        "report_spell": (0.2, _drift(reports, 28)),
        "report_day": (0.1, reports == 0),
        "report_quiet_day": (0.5, np.diag(triangle.quiet)),
    }
    backlog = {
        "backlog_weekday": (0.1, _weekly(reports)),
        "backlog_spell": (0.2, _drift(reports, 56)),
        "backlog_day": (0.1, reports == 0),
    }
    # Old cases are often cleared in batches, so the end of the delay varies more than the rest.
    tail = {"tail_day": (0.2, reports == 0)}
    return [
        Effect(triangle.event, ones, level),
        Effect(days, ones, delay),
        Effect(turn, ones, postponed),
        Effect(triangle.event, lateness, speed),
        Effect(triangle.event, ones * (turn == 0), at_once),
        Effect(triangle.report, ones, report),
        Effect(triangle.report, lateness, backlog),
        Effect(triangle.report, (days / max(days.max(), 1)) ** 2, tail),
        _shape(triangle),
        Effect(weekday * early + turn, ones, {"weekday_by_delay": (0.15, np.eye(7 * early))}),
    ]


def _shape(triangle: Triangle) -> Effect:
    """The delay's shape drifts from week to week, and does so alike in neighbouring bands."""
    week = (triangle.reports[-1] - triangle.reports).days.to_numpy()[triangle.report] // 7
    band = np.searchsorted(_BANDS, triangle.days, side="right")
    weeks, bands = (np.abs(np.subtract.outer(*[np.arange(each.max() + 1)] * 2)) for each in (week, band))
    alike = np.kron(_drift(weeks, 16), _drift(bands, 8))
    return Effect(week * len(bands) + band, np.ones(len(band)), {"shape_drift": (0.3, alike)})


def _apart(dates: pd.DatetimeIndex) -> np.ndarray:
    days = (dates - dates[0]).days.to_numpy()
    return np.abs(days[:, None] - days)


def _weekly(apart: np.ndarray) -> np.ndarray:
    return apart % 7 == 0


def _drift(apart: np.ndarray, scale: float) -> np.ndarray:
    """A random walk that reverts to its mean."""
    return np.exp(-apart / scale)


def _smooth(apart: np.ndarray, scale: float) -> np.ndarray:
    """Matérn's 3/2: a walk whose slope persists for a while."""
    distance = np.sqrt(3) * apart / scale
    return (1 + distance) * np.exp(-distance)

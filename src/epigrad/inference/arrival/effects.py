"""The model of late reports. A cell is negative binomial, and the log of its mean is the sum of these effects.

Each effect is a Gaussian process, whose covariance is a sum of patterns. Each pattern's sd is estimated, and the
number beside it is the guess that stands in for it where the data say little.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from epigrad.inference.arrival.triangle import Triangle

#: The guess of a cell's own coefficient of variation, beyond Poisson's.
CELL_SD = 0.15
_DRIFT_DAYS, _WAVE_DAYS, _SHAPE_DAYS = 56, 42, 28
#: Later turns share the last of these turns' weekday effects.
_EARLY_TURNS = 8
#: The turns at which bands of delay begin.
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
    place = np.log1p(np.arange(turn.max() + 1))
    turns = np.abs(place[:, None] - place)
    lateness = place[turn] - np.average(place[turn], weights=np.nan_to_num(triangle.counts))
    early = min(_EARLY_TURNS, turn.max() + 1)
    weekday = triangle.events.day_of_week.to_numpy()[triangle.event]
    level = {
        "level": (1.0, _smooth(events, _WAVE_DAYS) + 4),
        "level_wobble": (0.1, _drift(events, 7)),
        "level_weekday": (0.2, _weekly(events)),
        "level_weekday_drift": (0.05, _weekly(events) * _drift(events, _DRIFT_DAYS)),
        "level_day": (0.05, events == 0),
    }
    delay = {"delay": (2.0, _smooth(turns, 3)), "delay_turn": (0.15, turns == 0)}
    speed = {
        "speed_drift": (0.15, _drift(events, _DRIFT_DAYS)),
        "speed_weekday": (0.1, _weekly(events)),
        "speed_day": (0.05, events == 0),
    }
    at_once = {
        "first_drift": (0.15, _drift(events, _DRIFT_DAYS)),
        "first_weekday_drift": (0.1, _weekly(events) * _drift(events, _DRIFT_DAYS)),
        "first_day": (0.05, events == 0),
    }
    report = {
        "report_weekday": (0.3, _weekly(reports)),
        "report_weekday_drift": (0.1, _weekly(reports) * _drift(reports, _DRIFT_DAYS)),
        "report_spell": (0.1, _drift(reports, 7)),
        "report_day": (0.1, reports == 0),
    }
    backlog = {
        "backlog_weekday": (0.1, _weekly(reports)),
        "backlog_spell": (0.1, _drift(reports, 14)),
        "backlog_day": (0.1, reports == 0),
    }
    # Old cases are often cleared in campaigns, so the end of the delay varies far more than the rest.
    tail = {"tail_drift": (0.4, _drift(reports, _SHAPE_DAYS)), "tail_day": (0.2, reports == 0)}
    return [
        Effect(triangle.event, ones, level),
        Effect(turn, ones, delay),
        Effect(triangle.event, lateness, speed),
        Effect(triangle.event, ones * (turn == 0), at_once),
        Effect(triangle.report, ones, report),
        Effect(triangle.report, lateness, backlog),
        Effect(triangle.report, (turn / max(turn.max(), 1)) ** 2, tail),
        _shape(triangle),
        Effect(weekday * early + np.minimum(turn, early - 1), ones, {"weekday_by_delay": (0.15, np.eye(7 * early))}),
    ]


def _shape(triangle: Triangle) -> Effect:
    """The delay's shape drifts from week to week, and does so alike in neighbouring bands."""
    week = (triangle.reports[-1] - triangle.reports).days.to_numpy()[triangle.report] // 7
    band = np.searchsorted(_BANDS, triangle.turn, side="right")
    weeks, bands = (np.abs(np.subtract.outer(*[np.arange(each.max() + 1)] * 2)) for each in (week, band))
    alike = np.kron(_drift(7 * weeks, _SHAPE_DAYS), _drift(bands, 2))
    return Effect(week * len(bands) + band, np.ones(len(band)), {"shape_drift": (0.15, alike)})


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

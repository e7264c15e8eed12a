"""Telling a running total from new counts: by the labels, else by numbers that leave no doubt, else by asking."""

import re
from collections.abc import Sequence
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd

from epigrad.data import words
from epigrad.errors import InputError, option, spelled

#: What the labels say. "title" and "total" hint at a running total, and "series" is a pandas Series that says nothing.
Said: TypeAlias = Literal["new", "cumulative", "title", "total", "series"] | None

_NEW_PLACE = re.compile(r"new (york|jersey|mexico|hampshire|zealand|south|brunswick|caledonia|guinea|delhi|orleans)")
_OF_A_PERIOD = words.Words("weekly incidence per_day per_week this_week 週間 今週")
_TITLED_NEW = words.Words("newly new_cases new_deaths incidence 新規 週間報告")
#: New counts fall on a third or more of their small steps, so on none of this many only once in a thousand times.
_SMALL_STEPS = 16


def said_of(label: str, others: Sequence[str], context: str) -> Said:
    """What a column's name says, else those of the `others` that it was chosen from, else the title."""
    if label in words.CUMULATIVE:
        return "cumulative"
    if _names_new(label):
        return "new"
    measure = words.measure(label)
    alike = [other for other in others if words.measure(other) in (measure, None)]
    # Beside "male cases", "total cases" are those of both sexes.
    parts = [other for other in alike if words.measure(other) and other not in words.TOTAL]
    if label in words.TOTAL and measure and (not parts or any(map(_names_new, parts))):
        return "total"
    if any(other in words.CUMULATIVE and words.is_plain(other) for other in alike):
        return "new"
    if (context in words.CUMULATIVE) == (context in _TITLED_NEW):
        return None
    return "title" if context in words.CUMULATIVE else "new"


def _names_new(label: str) -> bool:
    return _NEW_PLACE.sub("", words.fold(label)) in words.NEW or label in _OF_A_PERIOD


def is_running_total(values: pd.Series, label: str, said: Said) -> bool:
    """Growth never falls either, so a series that only climbs is not judged by that."""
    levels = values.to_numpy()
    restarts = restarts_at_new_year(values)[1:]
    steps = np.where(restarts, levels[1:], np.diff(levels))
    rises, falls = int((steps > 0).sum()), int((steps < 0).sum())
    if said == "cumulative" and falls > max(3, 0.3 * rises):
        raise _asking(f"{label!r} is named as cumulative, but falls on {falls} of {len(steps)} dates.")
    if said == "cumulative" or (said == "title" and falls <= 0.1 * rises) or (said == "total" and rises and not falls):
        return True
    if not rises or falls > 0.1 * rises:
        return False
    small = (levels[1:] > 0) & (steps >= 0) & (steps <= _noise(levels[1:].clip(0), steps))
    flat = (levels[1:] > 0) & (steps == 0)
    # A Series may be a model's rounded output, which rests as a running total does.
    rests = said not in ("series", "new") and flat[len(flat) // 2 :].sum() >= _SMALL_STEPS
    if small.sum() >= _SMALL_STEPS + 4 * falls and (rests or _is_rough(steps)):
        if said == "new":
            raise _asking(f"{label!r} is named as new counts, but creeps up and hardly falls, as a running total does.")
        return True
    # A running total is corrected now and then, but not for days on end as a wave is when it turns.
    turns = len(steps) >= 3 and (np.convolve(steps < 0, np.ones(3), "same") == 3).any() and falls > 0.02 * rises
    climbs = rises >= 5 and not turns and (restarts.any() or levels[-1] >= levels.max() / 2)
    if said != "new" and (climbs or (rises >= 4 and not falls) or flat.sum() >= max(10, len(steps) / 3)):
        raise _asking(f"{label!r} hardly ever falls, so it may be new counts that grow or a running total.")
    return False


def restarts_at_new_year(values: pd.Series) -> np.ndarray:
    """Which rows are a year's first, and under half of the one before."""
    days = pd.DatetimeIndex(values.index)
    opens = (days.to_series().dt.year.diff() > 0) & (days.month == 1)
    return np.asarray(opens & (values < values.shift() / 2))


def _noise(levels: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The least by which new counts would vary: as Poisson's do, or by 2% if they have more than chance in them."""
    bends = np.diff(steps) / np.sqrt(levels[1:] + 1)
    # Chance alone gives successive bends a correlation of -2/3, whose standard error is about 0.6 over root n.
    by_chance = bends[1:] @ bends[:-1] <= (2.4 / np.sqrt(len(steps)) - 2 / 3) * (bends @ bends)
    return np.maximum(np.sqrt(2 * levels), 0 if by_chance else 0.02 * levels)


def _is_rough(steps: np.ndarray) -> bool:
    """Whether the rises dip and recover by more than rounding explains. Those of a model's smooth curve do not."""
    for rises in (steps, np.convolve(steps, np.ones(7), "valid")):
        around = np.minimum(np.maximum.accumulate(rises), np.maximum.accumulate(rises[::-1])[::-1])
        if (around - rises >= 2).any():
            return True
    return False


def _asking(cause: str) -> InputError:
    return InputError(
        f"{cause} Say what it holds with {option('counts', 'daily')}, {option('counts', 'weekly')} or "
        f"{option('counts', 'cumulative')}{spelled(', as a keyword of read_counts', '')}."
    )

"""A schedule as a few dated phases at round levels, which is what can be ordered."""

import math

import numpy as np
import pandas as pd

from epigrad.control.scoring import Score, score
from epigrad.core.solver import Solver
from epigrad.results import Json

_MOST_PHASES, _MOST_CONTROLS = 4, 2


def orders(best: Score, date: str | None, solver: Solver) -> Json | None:
    """The phases of each control, and their objective. None for a policy by class, or if rounding breaks a limit."""
    problem, controls = best.nlp.instance[0].problem, {name: np.asarray(each) for name, each in best.controls.items()}
    horizon, bounds = problem.horizon(), best.nlp.instance.bounds()
    if horizon.unit != "day" or len(controls) > _MOST_CONTROLS or any(each.ndim > 1 for each in controls.values()):
        return None
    rounded = {
        name: in_phases(path, _levels(path, float(bounds[name][0]), float(bounds[name][1]), problem._notch(name)))
        for name, path in controls.items()
    }
    found = score(best.nlp, dict(rounded), solver)
    if found.violation > max(best.violation, 1e-3):
        return None
    phases = []
    for name, path in rounded.items():
        firsts = np.flatnonzero(np.diff(path, prepend=np.nan) != 0)
        for first, after in zip(firsts, [*firsts[1:], len(path)], strict=True):
            days = np.array([first * horizon.every, after * horizon.every - 1])
            dates = [None, None] if date is None else pd.Timestamp(date) + pd.to_timedelta(days, "D")
            steps = {"first_step": first, "last_step": after - 1, "from": dates[0], "to": dates[1]}
            phases.append({"control": name, "level": path[first], **steps})
    return {"phases": phases, "objective": found.objective}


def in_phases(path: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The nearest path in least squares that keeps to the `levels`, and changes at most a few times."""
    misses, places = (path[:, None] - levels) ** 2, np.arange(len(levels))
    # By the changes made so far and the present level: the least sum of squares, and the path that has it.
    cost = np.where(np.arange(_MOST_PHASES)[:, None] == 0, misses[0], np.inf)
    paths = np.broadcast_to(places[:, None], (*cost.shape, 1))
    for miss in misses[1:]:
        cheapest = cost.argmin(axis=1)
        moved = np.append(np.inf, cost.min(axis=1)[:-1])[:, None] + 1e-12
        before = np.roll(paths[np.arange(_MOST_PHASES), cheapest], 1, axis=0)[:, None]
        paths = np.where((moved < cost)[..., None], before, paths)
        paths = np.concatenate([paths, np.broadcast_to(places[:, None], (*cost.shape, 1))], axis=2)
        cost = np.minimum(cost, moved) + miss
    return levels[paths[np.unravel_index(cost.argmin(), cost.shape)]]


def _levels(path: np.ndarray, low: float, high: float, notch: float | None) -> np.ndarray:
    """Multiples of a round number, about five of which span the path; and the bounds."""
    size = max(np.abs(path).max(), 1e-3 * (high - low), 1e-12) / 5
    power = 10.0 ** math.floor(math.log10(size))
    notch = notch or power * max(each for each in (1, 2, 5) if each * power <= size * (1 + 1e-9))
    multiples = notch * np.arange(math.floor(path.min() / notch), math.ceil(path.max() / notch) + 1)
    return np.unique(np.clip(multiples.round(12), low, high))

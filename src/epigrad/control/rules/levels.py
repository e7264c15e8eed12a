"""A few levels, each held for a while."""

from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from epigrad.control.policy import Dial, Frame, Now, Policy
from epigrad.control.rules import common
from epigrad.control.shares import Controls
from epigrad.core.arrays import Array, Number
from epigrad.core.parameters import parameter
from epigrad.errors import InputError
from epigrad.results import Json

_USUAL_LEVELS, _USUAL_HOLD, _ROUNDINGS = 5, 4, 40


class Levels(Policy):
    """A policy that switches among a few `levels`, and keeps each for at least the time `hold`.

    Only the last phase may be shorter, where the horizon ends.

    Args:
        levels: The values that the control may take; by default five, evenly spaced between its bounds.
        hold: The least time between changes, in the problem's unit of time; four steps unless given.
        control: The control that it sets: x unless given, or else the problem's last.
    """

    catalogue_name: ClassVar[str] = "levels"

    levels: Array | None = parameter(None, "values that the control may take")
    hold: float | None = parameter(None, "least time between changes", above=0)
    control: str = common.control()

    def _open(self) -> list[str]:
        return ["level at each step"]

    def _framed(self, frame: Frame) -> tuple["_Chosen", dict[str, Dial]]:  # type: ignore[override]
        control, horizon = frame.control(self.control), frame.horizon
        low, high, _ = frame.bounds[control]
        given = np.linspace(low, high, _USUAL_LEVELS) if self.levels is None else self.levels
        if np.ndim(given) == 0 or len(given) < 2:
            raise InputError("Give at least two levels to choose from, such as levels=0,0.2,0.5.")
        levels = np.array([frame.level(control, level) for level in given])
        levels = levels[np.argsort(levels.reshape(len(levels), -1).sum(axis=1))]
        hold = _USUAL_HOLD if self.hold is None else int(np.ceil(self.hold / horizon.every - 1e-9))
        return _Chosen(levels, np.zeros(horizon.steps), hold, control), {"chosen": Dial(0.0, len(levels) - 1.0)}


class _Chosen(Policy):
    """`chosen` is the place of each step's level, and `hold` is in steps."""

    catalogue_name: ClassVar[str] = "levels"
    _descends: ClassVar[bool] = False

    levels: Array
    chosen: Array
    hold: int
    control: str

    def _act(self, now: Now, memory: tuple[()]) -> tuple[Controls, tuple[()]]:
        place = jnp.round(jnp.asarray(self.chosen)[now.step]).astype(int)
        return {self.control: jnp.asarray(self.levels)[place]}, memory

    def _rounded(self, numbers: dict[str, np.ndarray], frame: Frame) -> dict[str, np.ndarray]:
        return {"chosen": numbers["chosen"].round()}

    def _guesses(self, frame: Frame, schedule: Controls, rng: np.random.Generator) -> list[Mapping[str, Number]]:
        """Each steady level, and the nearest that the levels come to the schedule and to random curves about it."""
        levels, wanted = (np.reshape(each, (len(each), -1)) for each in (self.levels, schedule[self.control]))
        steps, gap = np.arange(len(wanted)), np.ptp(levels, axis=0) / (len(levels) - 1)
        found = [np.full(len(steps), place) for place in range(len(levels))]
        for spread in np.linspace(0, 0.6, _ROUNDINGS):
            shift = np.interp(steps, steps[:: self.hold], rng.normal(0, spread, len(steps[:: self.hold])))
            misses = ((wanted + np.outer(shift, gap))[:, None] - levels) ** 2
            found.append(_cheapest(misses.sum(axis=2), self.hold))
        return [{"chosen": chosen} for chosen in found]

    def _near(self, numbers: dict[str, np.ndarray], rng: np.random.Generator) -> dict[str, np.ndarray]:
        return {"chosen": np.array([self._neighbour(row.round(), rng) for row in numbers["chosen"]])}

    def _neighbour(self, chosen: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """One or two moves, each of which shifts some changes in time or gives a stretch the next level."""
        while True:
            trial = chosen.copy()
            for _ in range(rng.integers(1, 3)):
                starts = _starts(trial)
                if len(starts) > 1 and rng.random() < 0.5:
                    first = rng.integers(1, len(starts))
                    moved = starts.copy()
                    moved[first : first + rng.choice([1, 1, 2, len(starts)])] += rng.choice(
                        [-3, -2, -1, -1, 1, 1, 2, 3]
                    )
                    phase = np.searchsorted(np.maximum.accumulate(moved.clip(0)), np.arange(len(trial)), "right") - 1
                    trial = trial[starts][phase]
                else:
                    first = rng.choice(starts) if rng.random() < 0.5 else rng.integers(len(trial))
                    stretch = slice(first, first + self.hold - 1 + rng.geometric(1 / (1 + self.hold)))
                    trial[stretch] = np.clip(trial[first] + rng.choice([-1, 1]), 0, len(self.levels) - 1)
            if np.all(np.diff(_starts(trial)) >= self.hold):
                return trial

    def _describe(self, frame: Frame) -> tuple[Json, Json]:
        chosen, every, levels = (
            np.asarray(self.chosen).round().astype(int),
            frame.horizon.every,
            common.plain(self.levels),
        )
        phases = [{"start": every * step, "level": levels[chosen[step]]} for step in _starts(chosen)]
        return {"levels": levels, "hold": every * self.hold, "phases": phases}, {"control": self.control}


def _starts(chosen: np.ndarray) -> np.ndarray:
    """The first step of each phase."""
    return np.flatnonzero(np.diff(chosen, prepend=-1))


def _cheapest(costs: np.ndarray, hold: int) -> np.ndarray:
    """The choice for each step with the least sum of `costs`, among those whose phases last `hold` steps."""
    steps, so_far = len(costs), np.concatenate([np.zeros_like(costs[:1]), costs.cumsum(axis=0)])
    least, phases = np.full(steps + 1, np.inf), dict[int, tuple[int, int]]()
    least[0] = 0
    for end in range(min(hold, steps), steps + 1):
        firsts = end if end == steps else end - hold + 1
        totals = least[:firsts, None] + so_far[end] - so_far[:firsts]
        first, place = divmod(int(totals.argmin()), costs.shape[1])
        least[end], phases[end] = totals.min(), (first, place)
    chosen, end = np.zeros(steps), steps
    while end:
        first, place = phases[end]
        chosen[first:end], end = place, first
    return chosen

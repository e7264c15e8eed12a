"""One intervention, with a start and an end."""

from collections.abc import Mapping
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np

from epigrad.control.policy import Dial, Frame, Now, Policy
from epigrad.control.problem import Horizon
from epigrad.control.rules import common
from epigrad.control.shares import Controls
from epigrad.core.arrays import Number, Vector
from epigrad.core.module import build, values_of, with_values
from epigrad.core.parameters import parameter
from epigrad.errors import InputError
from epigrad.results import Json

#: For each unit of softness, over how many steps an end is rounded off.
_STEPS_ROUNDED = 3.0


class Window(Policy):
    """One period of restriction, at one `level`, from a `start` and for a `length`.

    The start and the length are in the problem's unit of time, and must be whole numbers of steps. `optimize` chooses
    whichever of the three are not given.

    Args:
        start: When it begins, such as day 14.
        length: How long it lasts, such as 28 days.
        level: The control's value meanwhile, or one for each class.
        shaped: Let the level differ from step to step of the window, and let the window start at any moment. It then
            needs a `length`.
        control: The control that it sets: x unless given, or else the problem's last.
    """

    catalogue_name: ClassVar[str] = "window"
    _switches: ClassVar[bool] = True
    _descends: ClassVar[bool] = False

    start: float | None = parameter(None, "when it begins", at_least=0)
    length: float | None = parameter(None, "how long it lasts", at_least=0)
    level: Number | None = parameter(None, "the control's value meanwhile")
    shaped: bool = parameter(False, "let the level differ from step to step, and the start be any moment")
    control: str = common.control()

    def _open(self) -> list[str]:
        return [name for name in ("start", "length", "level") if getattr(self, name) is None]

    def _framed(self, frame: Frame) -> tuple["Window", dict[str, Dial]]:
        control, horizon = frame.control(self.control), frame.horizon
        for name in ("length",) if self.shaped else ("start", "length"):
            steps = (getattr(self, name) or 0) / horizon.every
            if abs(steps - round(steps)) > 1e-9:
                raise InputError(
                    f"A window's {name} must be a whole number of steps of {horizon.every:g} {horizon.unit}(s), and "
                    f"is given in {horizon.unit}s; {getattr(self, name):g} is not."
                )
        if (self.start or 0) + (self.length or 0) > horizon.length + 1e-9:
            raise InputError(f"The window ends after the horizon of {horizon.length:g} {horizon.unit}s. Shorten it.")
        low, high, _ = frame.bounds[control]
        dials = {
            "start": Dial(0.0, horizon.length - (self.length or 0)),
            "length": Dial(0.0, horizon.length - (self.start or 0)),
            "level": Dial(low, high),
        }
        values: dict[str, object] = {name: np.asarray(dials[name].high, float) for name in self._open()}
        values |= {"control": control}
        window = with_values(self, values)._with_levels(frame, self.length)
        return window, {name: dials[name] for name in self._open()}

    def _with_levels(self, frame: Frame, length: float | None) -> "Window":
        assert self.level is not None
        if not self.shaped:
            return with_values(self, {"level": frame.level(self.control, self.level)})
        steps, shape = round((length or 0) / frame.horizon.every), frame.bounds[self.control][0].shape
        if not 1 <= steps <= frame.horizon.steps - 2:
            raise InputError("A shaped window needs a length, of at least one step and two fewer than the horizon's.")
        by_step = self.level if np.shape(self.level) == (steps, *shape) else [self.level] * steps
        levels = np.array([frame.level(self.control, level) for level in by_step])  # type: ignore[union-attr]
        return build(_Shaped, values_of(self) | {"level": levels})

    def _act(self, now: Now, memory: tuple[()]) -> tuple[Controls, tuple[()]]:
        assert self.start is not None and self.length is not None and self.level is not None
        begun, softness = now.step + 0.5 - self.start / now.every, _STEPS_ROUNDED * now.softness
        share = common.above(begun, softness) - common.above(begun - self.length / now.every, softness)
        return {self.control: now.idle[self.control] + share * (self.level - now.idle[self.control])}, memory

    def _rounded(self, numbers: dict[str, np.ndarray], frame: Frame) -> dict[str, np.ndarray]:
        every = frame.horizon.every
        rounded = {
            name: common.significant(values) if name == "level" else every * np.round(values / every)
            for name, values in numbers.items()
        }
        if {"start", "length"} <= set(rounded):
            rounded["length"] = np.minimum(rounded["length"], frame.horizon.length - rounded["start"])
        return rounded

    def _guesses(self, frame: Frame, schedule: Controls, rng: np.random.Generator) -> list[Mapping[str, Number]]:
        """The stretches in which the schedule is strictest."""
        levels, every = np.asarray(schedule[self.control]), frame.horizon.every
        effort = np.abs(levels - frame.bounds[self.control][2]).reshape(len(levels), -1).sum(axis=1)
        stretches = (np.flatnonzero(effort >= share * effort.max()) for share in (0.0, 0.1, 0.3, 0.5, 0.8))
        return [
            {"start": every * steps[0], "length": every * (np.ptp(steps) + 1), "level": levels[steps].mean(axis=0)}
            for steps in stretches
        ]

    def _describe(self, frame: Frame) -> tuple[Json, Json]:
        rule = {name: common.plain(getattr(self, name)) for name in ("start", "length", "level")}
        return rule, {"control": self.control, "shaped": self.shaped}


class _Shaped(Window):
    """A window with a level for each step. The steps outside it are stretched, so it can start at any time."""

    catalogue_name: ClassVar[str] = "window"
    _switches: ClassVar[bool] = False
    _descends: ClassVar[bool] = True

    def _framed(self, frame: Frame) -> tuple[Self, dict[str, Dial]]:
        return self, {}

    def _before(self, steps: int) -> int:
        return (steps - np.shape(self.level)[0]) // 2  # type: ignore[arg-type]

    def _edges(self, horizon: Horizon) -> Vector:
        before, inside = self._before(horizon.steps), np.shape(self.level)[0]  # type: ignore[arg-type]
        start = jnp.asarray(self.start)
        corners = jnp.array([0.0, start, start + horizon.every * inside, horizon.length])
        return jnp.interp(
            jnp.arange(horizon.steps + 1.0), jnp.array([0.0, before, before + inside, horizon.steps]), corners
        )

    def _act(self, now: Now, memory: tuple[()]) -> tuple[Controls, tuple[()]]:
        levels = jnp.asarray(self.level)
        place = now.step - self._before(now.steps)
        level = levels.at[jnp.maximum(place, 0)].get(mode="clip")
        return {self.control: jnp.where((place >= 0) & (place < len(levels)), level, now.idle[self.control])}, memory

    def _rounded(self, numbers: dict[str, np.ndarray], frame: Frame) -> dict[str, np.ndarray]:
        return numbers

    def _guesses(self, frame: Frame, schedule: Controls, rng: np.random.Generator) -> list[Mapping[str, Number]]:
        low, high, _ = frame.bounds[self.control]
        starts = np.linspace(0, frame.horizon.length - np.asarray(self.length), 64)
        return [{"start": start, "level": low + share * (high - low)} for start in starts for share in (0.2, 0.4, 0.7)]

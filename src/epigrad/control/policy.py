"""The base class of policies. A problem gives the costs and limits, and a policy the form of the answer."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple, Self

import equinox as eqx
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from epigrad.control.problem import Horizon
from epigrad.control.shares import Controls
from epigrad.core.arrays import Array, Number, Scalar, Vector
from epigrad.core.model import Names
from epigrad.core.module import Parameterised, values_of
from epigrad.errors import InputError, unknown_name
from epigrad.models.lookup import name_of
from epigrad.results import Json

if TYPE_CHECKING:
    from epigrad.core.draws import Reports

#: A number with no declared range is searched for within this many times its starting size (at least 1) either way.
_REACH = 10.0


class Dial(NamedTuple):
    """The range in which one of a policy's numbers is sought."""

    low: Number
    high: Number
    log: bool = False


@dataclass(frozen=True)
class Frame:
    """What a policy is told of its problem. Each control has its lowest, highest and idle values."""

    horizon: Horizon
    bounds: Mapping[str, tuple[np.ndarray, ...]]
    #: The lowest and the highest values of the policy's signal that are worth a threshold.
    signal: tuple[float, float] = (0.0, 1.0)

    def control(self, name: str) -> str:
        """The control of that name. Unless one is named, it is x, or else the last."""
        if name and name not in self.bounds:
            raise unknown_name("control", name, self.bounds)
        return name or ("x" if "x" in self.bounds else list(self.bounds)[-1])

    def level(self, control: str, value: Number) -> np.ndarray:
        """A level that the user gave, in the control's shape."""
        low, high, _ = self.bounds[control]
        if np.shape(value) not in ((), low.shape):
            raise InputError(f"A level of {control} takes {low.size} value(s), not {np.size(value)}.")
        if np.any(value < low - 1e-9) or np.any(value > high + 1e-9):
            raise InputError(
                f"The level {value} of {control} is outside its bounds of {low} to {high}. Change it, or widen them."
            )
        return np.broadcast_to(np.asarray(value, float), low.shape)


class Now(NamedTuple):
    """What a policy sees as a step begins. `u` holds the controls of the step before, and `idle` those of no policy.

    `counted` is each signal's mean over the step before. A rule's switches are rounded off by `softness`.
    """

    step: Array
    steps: int
    t: Scalar
    y: Names
    u: Names
    idle: Controls
    prevalence: Scalar | None
    reports: "Mapping[str, Reports]"
    counted: Mapping[str, Array]
    every: Scalar
    softness: Scalar


class Policy(Parameterised):
    """The base class of rules, which set the controls from the state of the epidemic.

    A subclass declares its numbers as fields and defines `decide`. `optimize` then chooses every float, array and
    neural network among the fields. It starts from the values given, and stays within any range that `parameter`
    declares. Controls that the rule does not set get the best schedule.
    """

    #: Whether the search smooths its on/off switches to get a gradient, and whether the final, unsmoothed rule has
    #: numbers to be tuned by gradient descent.
    _switches: ClassVar[bool] = False
    _descends: ClassVar[bool] = True

    def decide(self, t: Scalar, y: Names, u: Names) -> Mapping[str, Number]:
        """The controls for the step that begins at time `t` in state `y`, by name.

        `u` holds the controls of the step before. Values outside a control's bounds are clipped to them.
        """
        raise InputError(f"{type(self).__name__} needs a method decide(self, t, y, u) that returns a dict of controls.")

    @classmethod
    def name(cls) -> str:
        """The policy's name on the command line: `path/to/file.py:Name`, unless it is a built-in one."""
        return vars(cls).get("catalogue_name") or name_of(cls, {})

    def _open(self) -> list[str]:
        """The fields that have no value yet, without which it cannot be run."""
        return []

    def _framed(self, frame: Frame) -> tuple[Self, dict[str, Dial]]:
        """The policy with a value in every field, and the ranges of those that are to be chosen."""
        numbers = self._numbers()
        return self, {name: self._dial(name, value) for name, value in numbers.items()}

    def _memory(self, reports: "Mapping[str, Reports]") -> PyTree:
        """What it remembers from step to step, as it is at first."""
        return ()

    def _act(self, now: Now, memory: PyTree) -> tuple[Mapping[str, Number], PyTree]:
        return self.decide(now.t, now.y, now.u), memory

    def _edges(self, horizon: Horizon) -> Vector | None:
        """When each step begins and the last one ends, if the policy moves them."""
        return None

    def _rounded(self, numbers: dict[str, np.ndarray], frame: Frame) -> dict[str, np.ndarray]:
        """The chosen numbers, rounded so that they could be announced. Each has a row for each candidate."""
        return numbers

    def _guesses(self, frame: Frame, schedule: Controls, rng: np.random.Generator) -> list[Mapping[str, Number]]:
        """Values to start from, given the best schedule."""
        return [self._numbers()]

    def _near(self, numbers: dict[str, np.ndarray], rng: np.random.Generator) -> dict[str, np.ndarray] | None:
        """A random neighbour of each row of numbers, if they cannot simply be nudged."""
        return None

    def _describe(self, frame: Frame) -> tuple[Json, Json]:
        """What to put in a plan's summary under `rule`, and what to add under `policy`."""
        return dict(self._numbers()), {}

    def _numbers(self) -> dict[str, np.ndarray]:
        """Its fields that are numbers. A network is given by its weights."""
        found = {
            name: value for name, value in values_of(self).items() if not isinstance(value, bool | int | str | None)
        }
        return {
            name: np.asarray(ravel_pytree(value)[0] if isinstance(value, eqx.Module) else value, float)
            for name, value in found.items()
        }

    def _dial(self, name: str, value: np.ndarray) -> Dial:
        declared = self.declarations()[name]
        if np.isfinite([declared.low, declared.high]).all():
            margin = 1e-9 * (declared.high - declared.low)
            ends = (
                declared.low + margin * (not declared.low_included),
                declared.high - margin * (not declared.high_included),
            )
            return Dial(*ends)
        if declared.low == 0 and np.all(value > 0) and not declared.low_included:
            return Dial(value / _REACH**4, value * _REACH**4, log=True)
        reach = _REACH * np.maximum(np.abs(value), 1)
        return Dial(np.maximum(value - reach, declared.low), np.minimum(value + reach, declared.high))


class Schedule(Policy):
    """A value of each control for each step, all fixed in advance. This is the default form of a policy."""

    catalogue_name: ClassVar[str] = "schedule"

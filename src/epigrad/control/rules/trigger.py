"""A restriction that a signal switches on and off."""

from collections.abc import Mapping
from typing import ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np

from epigrad.control.policy import Dial, Frame, Now, Policy
from epigrad.control.rules import common
from epigrad.control.shares import Controls
from epigrad.core.arrays import Array, Number, Scalar, Vector
from epigrad.core.draws import Reports
from epigrad.core.module import with_values
from epigrad.core.parameters import parameter
from epigrad.errors import InputError
from epigrad.results import Json

PREVALENCE = "prevalence"


class Watching(NamedTuple):
    """A trigger's memory: whether it is on, the last signal, and a stream's recent counts before their delay."""

    on: Scalar
    signal: Scalar
    recent: Vector


class Trigger(Policy):
    """A `level` that is switched on when a signal is above `on`, and off again when it is below `off`.

    The signal is checked at the start of each step. `optimize` chooses whichever of `on`, `off` and `level` are not
    given, and rounds them.

    Args:
        on: The signal above which it switches on.
        off: The signal below which it switches off. It is at most `on`.
        level: The control's value while it is on, or one for each class.
        signal: "prevalence", "incidence" or a state, each as a share of the people and exactly known. Or a stream of
            the fit, such as "cases": its mean daily count over the step just ended, with its reporting delay and
            noise.
        control: The control that it sets: x unless given, or else the problem's last.
    """

    catalogue_name: ClassVar[str] = "trigger"
    _switches: ClassVar[bool] = True
    _descends: ClassVar[bool] = False

    on: float | None = parameter(None, "signal above which it switches on", at_least=0)
    off: float | None = parameter(None, "signal below which it switches off", at_least=0)
    level: Number | None = parameter(None, "the control's value while it is on")
    signal: str = parameter(PREVALENCE, "prevalence, incidence, a state, or a stream of the fit")
    control: str = common.control()

    def _open(self) -> list[str]:
        return [name for name in ("on", "off", "level") if getattr(self, name) is None]

    def _framed(self, frame: Frame) -> tuple[Self, dict[str, Dial]]:
        if self.on is not None and self.off is not None and self.off > self.on:
            raise InputError(f"A trigger's off, {self.off:g}, must be at most its on, {self.on:g}. Swap them.")
        control, (lowest, highest) = frame.control(self.control), frame.signal
        low, high, _ = frame.bounds[control]
        floor, ceiling = max(self.off or 0, lowest), self.on or highest
        dials = {
            "on": Dial(floor, max(floor, highest), log=True),
            "off": Dial(min(lowest, ceiling), ceiling, log=True),
            "level": Dial(low, high),
        }
        values = {name: dials[name].high for name in self._open()}
        level = frame.level(control, high if self.level is None else self.level)
        return with_values(self, values | {"control": control, "level": level}), {name: dials[name] for name in values}

    def _memory(self, reports: Mapping[str, Reports]) -> Watching:
        recent = reports[self.signal].recent if self.signal in reports else jnp.zeros(0)
        return Watching(jnp.zeros(()), jnp.zeros(()), jnp.asarray(recent))

    def _act(self, now: Now, memory: Watching) -> tuple[Controls, Watching]:
        recent = memory.recent
        if self.signal in now.reports:
            signal, recent = _reported(now.reports[self.signal], now, recent)
        elif self.signal == PREVALENCE and now.prevalence is not None:
            signal = jnp.asarray(now.prevalence)
        else:
            signal = jnp.sum(now.y[self.signal])
        seen, on, off = (jnp.log(jnp.maximum(jnp.asarray(each), 1e-300)) for each in (signal, self.on, self.off))
        starts, ends = common.above(seen - on, now.softness), common.above(jnp.minimum(off, on) - seen, now.softness)
        share = (1 - memory.on) * starts + memory.on * (1 - ends)
        idle = now.idle[self.control]
        return {self.control: idle + share * (jnp.asarray(self.level) - idle)}, Watching(share, signal, recent)

    def _rounded(self, numbers: dict[str, np.ndarray], frame: Frame) -> dict[str, np.ndarray]:
        rounded = {name: common.significant(values, 3 + (name == "level")) for name, values in numbers.items()}
        if {"on", "off"} <= set(rounded):
            rounded["off"] = np.minimum(rounded["off"], rounded["on"])
        return rounded

    def _guesses(self, frame: Frame, schedule: Controls, rng: np.random.Generator) -> list[Mapping[str, Number]]:
        levels = np.quantile(schedule[self.control], [0.5, 0.9, 1.0], axis=0)
        return [{"on": on, "off": on, "level": level} for on in np.geomspace(*frame.signal, 8) for level in levels]

    def _describe(self, frame: Frame) -> tuple[Json, Json]:
        rule = {name: common.plain(getattr(self, name)) for name in ("on", "off", "level")}
        return rule, {"signal": self.signal, "control": self.control}


def _reported(reports: Reports, now: Now, recent: Vector) -> tuple[Array, Array]:
    """The mean count a day of the step just ended. Its noise is lognormal, with the negative binomial's variance."""
    latest = jnp.sum(reports.scale * now.counted[reports.signal.key])
    recent = jnp.where(now.step > 0, jnp.append(latest, recent[:-1]), recent)
    mean = jnp.maximum(reports.weights @ recent, 0)
    variance = jnp.log1p(reports.dispersion**2 / now.every + 1 / (now.every * mean + 0.5))
    return mean * jnp.exp(jnp.sqrt(variance) * jnp.asarray(reports.noise)[now.step] - variance / 2), recent

"""Variants of the virus, and the processes on transmission and on escape that stand for them."""

import re
from collections.abc import Container, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Literal, TypeAlias

import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.special import expit

from epigrad.core.arrays import Vector
from epigrad.core.model import Model
from epigrad.core.parameters import Declaration, checked_number
from epigrad.core.priors import Prior
from epigrad.data import japan
from epigrad.data.counts import DAY, Day, as_day
from epigrad.errors import InputError, option
from epigrad.generative.processes import Process
from epigrad.generative.registry import POSITIVE, ParameterSpec
from epigrad.generative.timeline import Timeline, dated
from epigrad.generative.varying import TRANSMISSION
from epigrad.infer.parameter import Values
from epigrad.models.conventions import ESCAPE
from epigrad.results import Json

_ADVANTAGE, _ESCAPE = "LogNormal(log(1.2), 0.3)", "Beta(2, 6)"
#: A variant whose share rises by less than this in a window has no effect that could be fitted.
_LEAST_RISE = 0.05
#: The share at which a variant has no further to go.
TAKEN_OVER = 0.95


@dataclass(frozen=True, eq=False)
class Variant:
    """A variant that takes over. As its share of infections rises, so does transmission, and some immunity is lost.

    Args:
        name: Its parameters are `advantage_<name>` and `escape_<name>`.
        half_way: The date on which it reaches half of infections.
        speed: The rise a day in the log odds of its share. At 0.1 it goes from 10% to 90% in 44 days.
        shares: In place of those two, its share by date. The running maximum is used, since the effect
            remains after a later variant replaces it.
        advantage: The factor on transmission once it has taken over, or its prior: LogNormal(log 1.2, 0.3) unless
            given.
        escape: The share of the immune whom it makes susceptible, or its prior: Beta(2, 6) unless given. Only a model
            with the input `escape` has this effect.
    """

    name: str
    half_way: Day | None = None
    speed: float | None = None
    _: KW_ONLY
    shares: pd.Series | None = None
    advantage: Prior | None = None
    escape: Prior | None = None

    def __post_init__(self) -> None:
        if not (isinstance(self.name, str) and re.fullmatch(r"[\w-]{1,40}", self.name)):
            raise InputError(f"{self.name!r} cannot name a variant. Use letters, digits, _ and -.")
        if (self.half_way is None, self.speed is None) != (self.shares is not None,) * 2:
            raise InputError(f"The variant {self.name} needs both half_way and speed, or else its shares by date.")
        if self.half_way is not None:
            as_day(self.half_way, f"The half-way date of {self.name}")
            if np.ndim(checked_number(f"The speed of {self.name}", self.speed, POSITIVE)):
                raise InputError(f"The speed of {self.name} must be one number.")

    def share(self, timeline: Timeline) -> np.ndarray:
        """Its share as each day begins, and as the last one ends. Beyond a series or the window, the last holds."""
        days = np.arange(len(timeline) + 1)
        if self.half_way is not None:
            return expit(self.speed * (days - (as_day(self.half_way, "half_way") - timeline.first).days - 0.5))
        what = f"The shares of {self.name}"
        known = dated(what, self.shares).dropna()
        if known.empty:
            raise InputError(f"{what} are empty.")
        checked_number(what, known.to_numpy(), Declaration(low=0, high=1))
        # A forecast must not see the shares of the days that it forecasts.
        return np.interp(
            np.minimum(days, timeline.days - 0.5), (known.index - timeline.first) / DAY + 0.5, known.cummax()
        )


Variants: TypeAlias = Literal["japan"] | Sequence[Variant]


class Takeover(Process):
    """One effect of one variant: its "advantage" in transmission, or its "escape" from immunity."""

    variant: Variant
    effect: str
    prior: Prior

    def parameters(self, timeline: Timeline) -> Mapping[str, ParameterSpec]:
        limits = Declaration(low=0, high=1, high_included=False) if self.effect == ESCAPE else POSITIVE
        return {self._parameter: ParameterSpec(self.prior, limits)}

    def on(self, timeline: Timeline) -> Process:
        return (_Escape if self.effect == ESCAPE else _Advantage)(self.variant.share(timeline), self._parameter)

    def cut_short(self, timeline: Timeline) -> str | None:
        rising = self.variant.shares is not None and self.variant.share(timeline)[timeline.days] < TAKEN_OVER
        return self.variant.name if rising else None

    def describe(self, timeline: Timeline) -> Json:
        return {"kind": "variant", "name": self.variant.name, "last_share": self.variant.share(timeline)[timeline.days]}

    @property
    def _parameter(self) -> str:
        return self.variant.name if self.effect == ESCAPE else f"advantage_{self.variant.name}"


class _Advantage(Process):
    """`share` has a value more than there are days."""

    share: Vector
    parameter: str

    def path(self, values: Values, t: Vector) -> Vector:
        risen = (self.share[1:] + self.share[:-1]) / 2 - self.share[0]
        return jnp.log(values[self.parameter]) * risen


class _Escape(_Advantage):
    def path(self, values: Values, t: Vector) -> Vector:
        # The rate that leaves 1 − escape · share of the immune.
        return -jnp.diff(jnp.log1p(-values[self.parameter] * self.share))


def checked_variants(variants: Variants) -> list[Variant]:
    """The variants as a list."""
    if isinstance(variants, str) and variants == "japan":
        return [Variant(*each) for each in japan.variants()]
    if not isinstance(variants, list | tuple) or not all(isinstance(each, Variant) for each in variants):
        raise InputError(f'{option("variants")} must be "japan" or a list of eg.processes.Variant.')
    names = [each.name for each in variants]
    if twice := [name for name in names if names.count(name) > 1]:
        raise InputError(f"Two variants are named {twice[0]}. Rename one.")
    return list(variants)


def variant_processes(
    variants: Variants, model: Model, timeline: Timeline, given: Container[str] = ()
) -> list[tuple[str, Process]]:
    """Each target with a process, for the variants that rise in the window or whose parameters are `given` priors."""
    found: list[tuple[str, Process]] = []
    for variant in checked_variants(variants):
        name, share = variant.name, variant.share(timeline)
        if variant.escape is not None and ESCAPE not in model.inputs:
            raise InputError(
                f"{type(model).__name__} has no input escape, so {name} cannot escape immunity in it. Leave escape "
                "out, or use a model such as network-waning."
            )
        if share[timeline.days + timeline.horizon] - share[0] < _LEAST_RISE:
            # A forecast chooses its own window, and Japan's list serves every window.
            if not (timeline.horizon or isinstance(variants, str)):
                raise InputError(f"The variant {name} hardly rises {timeline}. Leave it out, or widen the window.")
            if f"advantage_{name}" not in given and f"{ESCAPE}_{name}" not in given:
                continue
        advantage = _ADVANTAGE if variant.advantage is None else variant.advantage
        found.append((TRANSMISSION, Takeover(variant, "advantage", advantage)))
        if ESCAPE in model.inputs:
            found.append((ESCAPE, Takeover(variant, ESCAPE, _ESCAPE if variant.escape is None else variant.escape)))
    return found

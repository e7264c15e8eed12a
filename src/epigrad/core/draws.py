"""Posterior draws as a batch of models: all that policy design needs to know of a fit."""

from dataclasses import replace
from typing import Any, NamedTuple, Protocol

import equinox as eqx
import jax
import numpy as np

from epigrad.core.arrays import Array
from epigrad.core.model import Model, State
from epigrad.core.signals import Signal

#: The draw number that stands for the posterior median, which gets no random drift or noise.
MEDIAN = -1


class Reports(eqx.Module):
    """How a stream's counts reach the decision maker, with their delay and noise. Draws are on the first axis.

    Without a reporting delay, a day's count would be `scale` times the signal. `recent` holds those undelayed counts
    for the steps before the policy begins, the latest first. `weights` is the share of each such step's count that is
    reported in the latest step.
    """

    signal: Signal = eqx.field(static=True)
    scale: Array
    weights: Array
    recent: Array
    dispersion: Array
    #: A standard normal for each step.
    noise: Array


class Deaths(NamedTuple):
    """A fit's stream of deaths over a policy's days, as weights on the infections. Each is by draw and day.

    Of the people infected on a day, the fatality on the first day times `within` die by the last day, and that times
    `later` die after it. `pending` are each day's deaths a head among those infected before the first.
    """

    within: Array
    later: Array
    pending: Array


class Chance(NamedTuple):
    """What a stochastic fit needs to go on: by draw, its whole people and each day's luck; and its leaps a day."""

    people: State
    luck: np.ndarray
    leaps: float


class Lever(NamedTuple):
    """A covariate's `levels` by day (and region), and its lowest and highest in the fit. A measure's are 0 and 1."""

    levels: np.ndarray
    ends: tuple[float, float]
    is_measure: bool


class Origin(Protocol):
    """The run of a fit that some draws came from, from their date on. `picks` are the draws' rows in it."""

    def for_policy(self, draws: "Draws") -> "Draws":
        """The draws on the day after the window, unless the user chose their date."""

    def paths(self, picks: np.ndarray, days: int) -> dict[str, np.ndarray]:
        """The model's inputs by draw and day: as fitted in the window, and then each draw's own future."""

    def chance(self, picks: np.ndarray, days: int) -> Chance | None:
        """None unless the fit is stochastic."""

    def quantity(self, picks: np.ndarray, name: str) -> np.ndarray:
        """A fitted or derived quantity, by draw."""

    def gave(self, name: str) -> bool:
        """Whether a parameter was fitted, or given by the user."""

    def levers(self, days: int) -> dict[str, Lever]:
        """The covariates whose effects on transmission were fitted."""

    def deaths(self, picks: np.ndarray, days: int) -> Deaths | None:
        """None unless deaths were fitted as a share of infections."""

    def streams(self) -> list[str]:
        """The names of the streams that a rule can watch."""

    def reports(self, picks: np.ndarray, stream: str, every: int, steps: int) -> Reports:
        """How a stream is reported, over steps of `every` days."""

    def measured(self) -> tuple[Signal, ...]:
        """The signals that `following` needs."""

    def following(self, picks: np.ndarray, signals: dict[str, np.ndarray]) -> Any:
        """The fit's `Simulation` in which the signals, by draw and day from the date on, are these."""


class Draws(eqx.Module):
    """Draws from a posterior, as a batch of equally likely models that each have their own state on one date.

    `Fit.draws` makes them, and `simulate` and the policy problems take them in place of a model. Every array has the
    draws on its first axis.

    Attributes:
        models: The model, with one value of each parameter for each draw.
        states: Each draw's state on the date.
        transmission: The fitted factor on transmission from behaviour (Factor X) on that date.
            It is 1 if the fit has no such factor.
        spare: Further draws of the same posterior. A policy is not optimised on them, so they give a fair test of it.
        date: The date of the states.
        simulated: Whether the fit was of simulated data.
        stochastic: Whether the fit was stochastic. Each state is then that of the draw's own history.
        doubts: The codes of the fit's warnings, which a policy built on these draws inherits.
        fatality: The share of infections that are fatal on that date, if the fit estimated it.
        last_fitted: The last day of the fit's window.
        population: The number of people in the region, or in all pooled regions.
    """

    models: Model
    states: State
    transmission: Any
    spare: "Draws | None" = None
    date: str | None = eqx.field(static=True, default=None)
    simulated: bool = eqx.field(static=True, default=False)
    doubts: tuple[str, ...] = eqx.field(static=True, default=())
    fatality: Any = None
    last_fitted: str | None = eqx.field(static=True, default=None)
    population: float | None = eqx.field(static=True, default=None)
    stochastic: bool = eqx.field(static=True, default=False)
    #: The fit, and each draw's number in it. Those are floats, so that JAX can differentiate by any draws.
    _origin: Origin | None = eqx.field(static=True, default=None, repr=False)
    _picks: Any = eqx.field(default=None, repr=False)
    #: Draws of those parameters of a problem that were given priors.
    _economic: dict[str, Array] = eqx.field(default_factory=dict, repr=False)

    def __len__(self) -> int:
        return len(self.transmission)

    def __getitem__(self, index: Any) -> "Draws":
        """A slice of the draws; a whole number gives one model and its state, with no batch axis."""
        return jax.tree.map(lambda leaf: leaf[index], self._without_spare())

    def median(self) -> "Draws":
        """A batch of one draw, which has the median of each parameter and state. The spare draws count too."""
        parts = [self._without_spare(), *([self.spare._without_spare()] if self.spare is not None else [])]
        median = jax.tree.map(lambda *leaves: np.median(np.concatenate(leaves), axis=0, keepdims=True), *parts)
        return median if self._origin is None else replace(median, _picks=np.full(1, float(MEDIAN)))

    def _paths(self, days: int) -> dict[str, np.ndarray]:
        """The inputs that change in time, by draw and day."""
        return {} if self._origin is None else self._origin.paths(self._numbers, days)

    @property
    def _days_fitted(self) -> int:
        """The days from the draws' date to the end of the fit's window."""
        if self.date is None or self.last_fitted is None:
            return 0
        return int((np.datetime64(self.last_fitted) - np.datetime64(self.date)).astype(int)) + 1

    @property
    def _numbers(self) -> np.ndarray:
        return np.asarray(self._picks).astype(int)

    def _without_spare(self) -> "Draws":
        kept = {name: getattr(self, name) for name in ("fatality", "population", "_origin", "_picks", "_economic")}
        return Draws(self.models, self.states, self.transmission, **kept)

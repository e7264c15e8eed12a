"""Posterior draws as a batch of models: all that policy design needs to know of a fit."""

from dataclasses import replace
from typing import Any, Protocol

import equinox as eqx
import jax
import numpy as np

from epigrad.core.arrays import Array
from epigrad.core.model import Model, State
from epigrad.core.signals import Signal

#: The doubt of draws whose model no longer does what it did when it was fitted.
MODEL_CHANGED = "model_changed"
#: In place of a draw's number: the posterior's median, to which nothing happens by chance.
MEDIAN = -1


class Reports(eqx.Module):
    """How a stream's counts reach whoever decides, step by step. Every leaf has the draws on its first axis.

    Were there no delay, a day's count would be `scale` times the signal. `recent` holds such counts for the steps
    before the first, the latest first, and `weights` says how much each step adds to the latest reports.
    """

    signal: Signal = eqx.field(static=True)
    scale: Array
    weights: Array
    recent: Array
    dispersion: Array
    #: A standard normal for each step.
    noise: Array


class Origin(Protocol):
    """The fit behind some draws, as seen from their date. `picks` are the numbers that the draws have in it."""

    def paths(self, picks: np.ndarray, days: int, as_fitted: bool) -> dict[str, np.ndarray]:
        """The model's inputs by draw and day.

        Paths `as_fitted` follow the fit to the end of its window. Otherwise walks and cycles go on from the date,
        all else is left out, and transmission is a factor on that of the date.
        """

    def quantity(self, picks: np.ndarray, name: str) -> np.ndarray:
        """A fitted or derived quantity, by draw."""

    def measures(self) -> dict[str, bool]:
        """The measures whose effect on transmission was fitted, and whether each is in force on the date."""

    def streams(self) -> list[str]:
        """The names of the streams of counts."""

    def reports(self, picks: np.ndarray, stream: str, every: int, steps: int) -> Reports:
        """How a stream is reported, over steps of `every` days."""


class Draws(eqx.Module):
    """Equally likely models, each with its own state on one date. Every leaf has the draws on its first axis.

    `transmission` is the fitted Factor X of behaviour on that date, from which any drift goes on; it is 1 without one.
    `spare` holds further draws of the same posterior, on which a policy can be judged without having seen them.
    `doubts` are the codes of the fit's warnings, which a policy built on it inherits.
    `fatality` is the share of infections that are fatal on that date, if the fit has it. The fit's window ended on
    `last_fitted`, and about `infections` of its `population` were infected in it.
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
    infections: float | None = eqx.field(static=True, default=None)
    population: float | None = eqx.field(static=True, default=None)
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
        """A batch of one: the median of each parameter and state, over the spare draws too."""
        parts = [self._without_spare(), *([self.spare._without_spare()] if self.spare is not None else [])]
        median = jax.tree.map(lambda *leaves: np.median(np.concatenate(leaves), axis=0, keepdims=True), *parts)
        return median if self._origin is None else replace(median, _picks=np.full(1, float(MEDIAN)))

    def _paths(self, days: int, as_fitted: bool) -> dict[str, np.ndarray]:
        """The inputs that change in time, by draw and day. See `Origin.paths`."""
        paths = {} if self._origin is None else self._origin.paths(self._numbers, days, as_fitted)
        if "transmission" in paths and not as_fitted:
            paths["transmission"] = paths["transmission"] * np.asarray(self.transmission)[:, None]
        return paths

    @property
    def _numbers(self) -> np.ndarray:
        return np.asarray(self._picks).astype(int)

    def _without_spare(self) -> "Draws":
        kept = {name: getattr(self, name) for name in ("fatality", "population", "_origin", "_picks", "_economic")}
        return Draws(self.models, self.states, self.transmission, **kept)

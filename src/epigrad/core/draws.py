"""Posterior draws as a batch of models: all that policy design needs to know of a fit."""

from typing import Any

import equinox as eqx
import jax
import numpy as np

from epigrad.core.model import Model, State

#: The doubt of draws whose model no longer does what it did when it was fitted.
MODEL_CHANGED = "model_changed"


class Draws(eqx.Module):
    """Equally likely models, each with its own state on one date. Every leaf has the draws on its first axis.

    `transmission` is the fitted Factor X of behaviour on that date, to be held from then on; it is 1 without drift.
    `spare` holds further draws of the same posterior, on which a policy can be judged without having seen them.
    `doubts` are the codes of the fit's warnings, which a policy built on it inherits.
    `fatality` is the share of infections that are fatal on that date, if the fit has it. The fit's window ended on
    `last_fitted`, and about `infections` people were infected in it.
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

    def __len__(self) -> int:
        return len(self.transmission)

    def __getitem__(self, index: Any) -> "Draws":
        """A slice of the draws; a whole number gives one model and its state, with no batch axis."""
        return jax.tree.map(lambda leaf: leaf[index], self._without_spare())

    def median(self) -> "Draws":
        """A batch of one: the median of each parameter and state, over the spare draws too."""
        parts = [self._without_spare(), *([self.spare._without_spare()] if self.spare is not None else [])]
        return jax.tree.map(lambda *leaves: np.median(np.concatenate(leaves), axis=0, keepdims=True), *parts)

    def _without_spare(self) -> "Draws":
        return Draws(self.models, self.states, self.transmission, fatality=self.fatality)

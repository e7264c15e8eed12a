"""State-space models: the transition that steps one, and the filter that integrates its states out."""

from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import jax
from jaxtyping import PyTree

State = TypeVar("State")
Mean = TypeVar("Mean")


class Gaussian(NamedTuple, Generic[Mean]):
    """A normal distribution of latent states. The covariance has a row, shaped as the mean, for each state."""

    mean: Mean
    covariance: Any


class Transition(Protocol[State]):
    """A model's dynamics over one period, under one draw of the parameters. All chance enters through `noise`."""

    def step(self, state: State, inputs: PyTree, noise: PyTree) -> tuple[State, PyTree]:
        """Give the state a period later, and the signals that the period's data measure."""


class Filter(Protocol[State]):
    """A recursive estimate of a transition's state, whose one-step predictions give the likelihood."""

    def predict(self, state: State, period: PyTree) -> PyTree:
        """Carry the estimate through a period, without looking at its observations."""

    def update(self, prediction: PyTree, period: PyTree) -> tuple[State, PyTree]:
        """Condition on the period's observations. Give the estimate, and a record that holds their log density."""


def run_filter(method: Filter[State], start: State, periods: PyTree, recompute: bool = False) -> tuple[State, PyTree]:
    """Predict and update over the first axis of `periods`. Give the last estimate, and each period's record.

    With `recompute`, a gradient runs each period again instead of storing it, which is faster for large states.
    """

    def step(state: State, period: PyTree) -> tuple[State, PyTree]:
        return method.update(method.predict(state, period), period)

    return jax.lax.scan(jax.checkpoint(step, prevent_cse=False) if recompute else step, start, periods)

"""What every generative model does: score data, simulate them, and state itself as plain data."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd
import xarray as xr

from epigrad.core.arrays import Array
from epigrad.generative.draws import PosteriorDraws
from epigrad.generative.scenario import Scenario
from epigrad.messages import Message
from epigrad.results import Json


class Joint(ABC):
    """The joint distribution of parameters, latent paths and data: a transition, its processes, streams and priors."""

    #: Its name in a specification.
    kind: ClassVar[str]

    @property
    @abstractmethod
    def window(self) -> pd.DatetimeIndex:
        """The days that its data cover."""

    @abstractmethod
    def log_density(self, values: Mapping[str, Array]) -> Array:
        """Compute the log of the prior times the likelihood, exactly as a fit does."""

    @abstractmethod
    def simulate(self, draws: PosteriorDraws, last: pd.Timestamp) -> "Simulation":
        """Run these draws from the window's first day to the day `last`."""

    @abstractmethod
    def specification(self) -> Json:
        """State the model as plain data, with every default settled."""

    @classmethod
    @abstractmethod
    def restore(cls, specification: Json, model: Any = None) -> Self:
        """Build the model that a specification states. Saved data never load code, so a user's `model` is passed."""


@dataclass(frozen=True, eq=False, repr=False)
class Simulation(ABC):
    """Posterior draws run through their model, as `Fit.simulate` gives them.

    Every array has a row for each draw and a column for each of the `dates`, and is computed when first asked for.
    A draw's future depends only on its number and the seed, so runs can be compared draw by draw.
    """

    joint: Joint
    draws: PosteriorDraws
    #: The last day.
    last: pd.Timestamp
    #: What is changed, in order.
    scenarios: tuple[Scenario, ...] = ()
    #: The same run with nothing changed. What happened before the window comes from it.
    unchanged: Any = field(default=None, kw_only=True)

    def __len__(self) -> int:
        return len(self.draws)

    def __repr__(self) -> str:
        streams = ", ".join(self.expected)
        return f"Simulation({len(self)} draws of {streams}, from {self.dates[0].date()} to {self.last.date()})"

    @property
    def dates(self) -> pd.DatetimeIndex:
        """The days of the run."""
        return pd.date_range(self.joint.window[0], self.last)

    @property
    @abstractmethod
    def infections(self) -> np.ndarray | None:
        """The people infected on each day; None for a model that follows the counts alone."""

    @property
    @abstractmethod
    def expected(self) -> dict[str, np.ndarray]:
        """Each stream's mean on each day, over all classes and regions."""

    @abstractmethod
    def counts(self, stream: str, first: pd.Timestamp | None = None) -> np.ndarray:
        """Sample a stream's daily counts from its likelihood, for the days from `first` on."""

    @property
    def regions(self) -> Mapping[str, "Simulation"]:
        """Each region's own part, if there are several."""
        return {}

    @property
    def stocks(self) -> frozenset[str]:
        """The streams that are levels, and so have no total."""
        return frozenset()

    def first_day(self, stream: str) -> pd.Timestamp:
        """The day on which a stream's counts begin."""
        return self.dates[0]

    def cautions(self) -> dict[str, Message]:
        """What to know of this run, by the warning's code."""
        return {}

    def changed(self, scenario: Scenario) -> Self:
        """The same draws and the same future, under a further change."""
        return replace(self, scenarios=(*self.scenarios, scenario), unchanged=self.unchanged or self)

    def of(self, rows: np.ndarray | slice, last: pd.Timestamp | None = None) -> Self:
        """Only those rows, perhaps to another last day."""
        unchanged = self.unchanged and self.unchanged.of(rows, last)
        return replace(self, draws=self.draws[rows], last=last or self.last, unchanged=unchanged)

    def to_xarray(self) -> xr.Dataset:
        """The infections and each stream's mean, by draw and date."""
        series = self.expected if self.infections is None else {"infections": self.infections} | self.expected
        labels = {"draw": self.draws.numbers, "date": self.dates}
        return xr.Dataset({name: (tuple(labels), each) for name, each in series.items()}, labels)

"""Regions that infect each other, as a joint model."""

from dataclasses import asdict, dataclass
from functools import cached_property
from typing import Any, ClassVar, Self

import numpy as np
import pandas as pd

from epigrad.core.parameters import Declaration
from epigrad.generative.delays import DailyShares
from epigrad.generative.draws import PosteriorDraws
from epigrad.generative.effects import EFFECT
from epigrad.generative.regions.coupled import Coupled, coupled
from epigrad.generative.regions.density import RegionalDensity
from epigrad.generative.regions.kinds import Kinds
from epigrad.generative.regions.simulation import RegionalSimulation
from epigrad.generative.regions.streams import RegionalStream
from epigrad.generative.regions.surveys import Surveys
from epigrad.generative.registry import POSITIVE
from epigrad.generative.state_space import StateSpaceJoint
from epigrad.results import Json

_DATA = {"counts": float, "known": bool, "scored": bool, "populations": float, "usual_peak": float, "removal": float}


@dataclass(frozen=True, eq=False, repr=False)
class RegionalJoint(StateSpaceJoint[RegionalDensity]):
    """One model in all the `regions`, with travel, caution and a shared path of transmission.

    `delay` describes that of the cases, and `streams` the further streams with their counts.
    """

    kind: ClassVar[str] = "together"

    regions: tuple[str, ...]
    delay: Json | None
    streams: dict[str, Json]

    @cached_property
    def model(self) -> Coupled:
        density = self.density
        people = dict(zip(self.regions, map(float, density.populations), strict=True))
        km = np.asarray(density.km) if density.travels_by_distance else None
        return coupled(density.model, people, km, density.usual_peak)

    @property
    def population(self) -> float:
        return float(np.sum(self.density.populations))

    @property
    def changeable(self) -> dict[str, Declaration]:
        """What a scenario can change beside the model, with the range of each."""
        return dict.fromkeys(self.density.scales, POSITIVE) | dict.fromkeys(self.density.covariates, Declaration())

    @cached_property
    def measures(self) -> dict[str, np.ndarray]:
        """By day and region, 1 where each measure is in force. A measure is a covariate that is either 0 or 1."""
        raised = {name: np.round(each - each.min(), 9) for name, each in self.density.covariates.items()}
        return {name.removeprefix(EFFECT): each for name, each in raised.items() if np.isin(each, (0, 1)).all()}

    def simulate(self, draws: PosteriorDraws, last: pd.Timestamp) -> RegionalSimulation:
        return RegionalSimulation(self, draws, last)

    def specification(self) -> Json:
        density = self.density
        return self._specification(
            regions=self.regions,
            **{name: getattr(density, name) for name in (*_DATA, "covariates", "km", "exact", "grid")},
            states=asdict(density.kinds),
            surveys=density.surveys and asdict(density.surveys),
            delay=self.delay,
            streams=self.streams,
        )

    @classmethod
    def restore(cls, specification: Json, model: Any = None) -> Self:
        def arrays(table: Json) -> Any:
            return {name: np.array(each, float) for name, each in table.items()}

        common, timeline, processes = cls._restored(specification, model)
        states, surveys, delay, streams = (specification[key] for key in ("states", "surveys", "delay", "streams"))
        empty = tuple((name, tuple(shape)) for name, shape in states["empty"])
        data: dict[str, Any] = {name: np.array(specification[name], kind) for name, kind in _DATA.items()}
        density = RegionalDensity(
            *common,
            covariates=arrays(specification["covariates"]),
            **data,
            kinds=Kinds(tuple(states["carriers"]), tuple(states["infected"]), empty),
            surveys=surveys and Surveys(**arrays(surveys)),
            delay=delay and DailyShares.described(delay),
            km=specification["km"] and np.array(specification["km"], float),
            streams={name: RegionalStream.of(about, common[2]) for name, about in streams.items()},
            exact=specification["exact"],
            grid=specification["grid"],
        )
        return cls(density, timeline, processes, tuple(specification["regions"]), delay, streams)

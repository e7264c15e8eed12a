"""Regions that infect each other as a joint model, and posterior draws run through it."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from functools import cached_property
from operator import itemgetter
from typing import Any, ClassVar, Self

import jax
import numpy as np
import pandas as pd

from epigrad._xla.compile import Compiler
from epigrad.core.parameters import Declaration
from epigrad.errors import InputError, SolveError, unknown_name
from epigrad.generative.draws import PosteriorDraws
from epigrad.generative.joint import Simulation
from epigrad.generative.processes import RandomWalk
from epigrad.generative.realisation import Realisation
from epigrad.generative.regions.density import SHARED, RegionalDensity
from epigrad.generative.regions.kinds import Kinds
from epigrad.generative.regions.replay import BEHAVIOUR, replay
from epigrad.generative.regions.surveys import Surveys
from epigrad.generative.regions.transition import GRIDS
from epigrad.generative.state_space import WEEK, StateSpaceJoint
from epigrad.generative.varying import TRANSMISSION
from epigrad.infer.parameter import Values
from epigrad.messages import Message
from epigrad.models import conventions
from epigrad.results import Json

_CASES = "cases"
_DATA = {"counts": float, "known": bool, "scored": bool, "populations": float, "usual_peak": float, "removal": float}
#: One program serves all runs that end within so many weeks of the window.
_WEEKS_AHEAD = 13
#: Steps are fine enough if halving them moves no region's infections in a week by more than this share.
_AGREEMENT = 0.01


@dataclass(frozen=True, eq=False, repr=False)
class RegionalJoint(StateSpaceJoint[RegionalDensity]):
    """One model in all the `regions`, with travel, caution and a shared path of transmission."""

    kind: ClassVar[str] = "together"

    regions: tuple[str, ...]

    @property
    def changeable(self) -> dict[str, Declaration]:
        """What a scenario can change beside the model, with the range of each."""
        return BEHAVIOUR | dict.fromkeys(self.density.covariates, Declaration())

    def simulate(self, draws: PosteriorDraws, last: pd.Timestamp) -> "RegionalSimulation":
        return RegionalSimulation(self, draws, last)

    def specification(self) -> Json:
        density = self.density
        return self._specification(
            regions=self.regions,
            **{name: getattr(density, name) for name in (*_DATA, "covariates", "exact", "grid")},
            states=asdict(density.kinds),
            surveys=density.surveys and asdict(density.surveys),
        )

    @classmethod
    def restore(cls, specification: Json, model: Any = None) -> Self:
        def arrays(table: Json) -> Any:
            return {name: np.array(each, float) for name, each in table.items()}

        common, timeline, processes = cls._restored(specification, model)
        states, surveys = specification["states"], specification["surveys"]
        empty = tuple((name, tuple(shape)) for name, shape in states["empty"])
        data: dict[str, Any] = {name: np.array(specification[name], kind) for name, kind in _DATA.items()}
        density = RegionalDensity(
            *common,
            covariates=arrays(specification["covariates"]),
            **data,
            kinds=Kinds(tuple(states["carriers"]), tuple(states["infected"]), empty),
            surveys=surveys and Surveys(**arrays(surveys)),
            exact=specification["exact"],
            grid=specification["grid"],
        )
        return cls(density, timeline, processes, tuple(specification["regions"]))


@dataclass(frozen=True, eq=False, repr=False)
class RegionalSimulation(Simulation):
    """A run of regions together. Each week's totals are shared evenly over its days.

    In the window it holds the disturbances that the filter found, and after it they are drawn on from the filter's last
    state. A change keeps them all, while caution answers the changed counts.
    """

    joint: RegionalJoint
    #: The one region that is shown, if not their sum.
    region: str | None = None

    @property
    def regions(self) -> Mapping[str, "RegionalSimulation"]:
        parts = {name: replace(self, region=name) for name in self.joint.regions if self.region is None}
        for part in parts.values():
            vars(part)["_whole"] = self
        return parts

    @property
    def infections(self) -> np.ndarray:
        return self._daily("infections")

    @property
    def expected(self) -> dict[str, np.ndarray]:
        return {_CASES: self._daily("mean")}

    def counts(self, stream: str, first: pd.Timestamp | None = None) -> np.ndarray:
        if stream != _CASES:
            raise unknown_name("stream of counts", stream, [_CASES])
        rates, days = (
            self._whole._weekly["rate"],
            range(0 if first is None else (first - self.dates[0]).days, len(self.dates)),
        )
        counts = np.zeros((len(self), len(days)))
        for column, day in enumerate(days):
            rng = self.draws.generator(f"{stream} {day}", self.draws.numbers[0])
            counts[:, column] = self._shown(rng.poisson(rates[:, day // WEEK] / WEEK))
        return counts

    def cautions(self) -> dict[str, Message]:
        return self._realisation.cautions(name for scenario in self.scenarios for name in scenario.names)

    @cached_property
    def _whole(self) -> "RegionalSimulation":
        """The run that does the solving. A region's part borrows that of all regions."""
        return self

    @property
    def _weeks(self) -> int:
        """The number of weeks that are run."""
        known = len(self.joint.density.counts)
        return known + _WEEKS_AHEAD * max(math.ceil((len(self.dates) / WEEK - known) / _WEEKS_AHEAD), 1)

    @cached_property
    def _realisation(self) -> Realisation:
        if not self.scenarios:
            return Realisation.of(self.joint, self.draws, self.joint.timeline.holding(WEEK * self._weeks))
        found = self.unchanged._realisation
        for scenario in self.scenarios:
            if conventions.SEED in scenario.names:
                raise InputError(f"Each region starts from its first count, so {conventions.SEED} has no effect here.")
            found = found.changed(scenario)
        return found

    @cached_property
    def _weekly(self) -> dict[str, np.ndarray]:
        """By draw, week and region: the infections, the mean count, and its Poisson rate.

        Each draw takes the fit's steps, or finer ones if its change or its future needs them.
        """
        density, weeks, changed = self.joint.density, np.arange(self._weeks), self._realisation
        fitted, days = (self.unchanged or self)._realisation.values, WEEK * self._weeks
        usual = {TRANSMISSION: np.ones(len(self))} | {name: changed.values[name] for name in BEHAVIOUR}
        paths = {name: np.broadcast_to(each[:, None], (len(self), days)) for name, each in usual.items()}
        paths |= {name: each[:, :days] for name, each in changed.paths.items()}
        steps = fitted | {SHARED: np.diff(fitted[SHARED], prepend=0.0)}
        steps = RandomWalk(WEEK, name=SHARED).extend(steps, changed.timeline, lambda: self.draws.generators(SHARED))
        shared = np.cumsum(steps[SHARED], axis=1)[:, weeks]
        rows = fitted, changed.values, jax.tree.leaves(changed.models), paths, shared
        # The fit has checked its own steps.
        new = (WEEK * weeks < len(self.dates)) & (bool(self.scenarios) | (weeks >= len(density.counts)))
        programs = [Compiler().bind(replay, density.on_grid(grid)) for grid in range(density.grid, len(GRIDS) - 1)]

        def solved(row: int, number: int) -> Values:
            shape, size = (len(weeks), len(self.joint.regions)), fitted["weekly_dispersion"][row] ** -2
            normals = self.draws.generator("latent states", number).normal(size=(shape[0], 5, shape[1]))
            noise = self.draws.generator("reports", number).gamma(size, 1 / size, shape)
            for program in programs:
                found, error = program(*jax.tree.map(itemgetter(row), rows), normals, noise, new)
                if error <= _AGREEMENT:
                    return found
            raise SolveError(
                "The model could not be solved for some draws: a rate is far too high. Make the change smaller."
            )

        return jax.tree.map(lambda *each: np.stack(each), *map(solved, range(len(self)), self.draws.numbers))

    def _shown(self, by_region: np.ndarray) -> np.ndarray:
        return by_region.sum(axis=-1) if self.region is None else by_region[..., self.joint.regions.index(self.region)]

    def _daily(self, name: str) -> np.ndarray:
        return np.repeat(self._shown(self._whole._weekly[name]) / WEEK, WEEK, axis=1)[:, : len(self.dates)]

"""What the joint models whose latent states are filtered out have in common: the trend, and regions together."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Generic, TypeAlias, TypeVar

import jax.numpy as jnp
import numpy as np
import pandas as pd

from epigrad.core.arrays import Array, Vector
from epigrad.errors import InputError
from epigrad.generative import specification as plain
from epigrad.generative.joint import Joint
from epigrad.generative.priors import WithPriors
from epigrad.generative.processes import Process, Unavailable
from epigrad.generative.registry import Axis, how_to_define
from epigrad.generative.timeline import Timeline
from epigrad.generative.varying import Varying
from epigrad.infer.parameter import Parameter, Values
from epigrad.results import Json, to_json

WEEK = 7
#: The fields of a `StateSpaceDensity`.
Common: TypeAlias = tuple[tuple[Parameter, ...], Values, Any, dict[str, Varying], Vector]


class StateSpaceDensity(WithPriors):
    """The prior times a filter's likelihood. `t` holds the middle of each day on which the processes have a path."""

    model: Any
    varying: dict[str, Varying]
    t: Vector

    @abstractmethod
    def log_likelihood(self, values: Values) -> Array:
        """Compute the log probability of the data, with the latent states integrated out."""

    def log_density(self, values: Values) -> Array:
        """Compute the log of the prior times the likelihood. `values` has the held parameters too."""
        return sum(self.log_priors(values).values(), self.log_likelihood(values))

    def paths(self, values: Values) -> Values:
        """Compute the value on each day of whatever varies."""
        return {target: varying.path(values, self.t) for target, varying in self.varying.items()}


Density = TypeVar("Density", bound=StateSpaceDensity)


@dataclass(frozen=True, eq=False, repr=False)
class StateSpaceJoint(Joint, Generic[Density]):
    """A joint model that steps by the week. `processes` are each target's, as they were given."""

    density: Density
    timeline: Timeline
    processes: dict[str, list[Process]]
    #: The labels of the parameters that are arrays, for a summary. A saved model has none.
    axes: Mapping[str, Axis] = field(default_factory=dict, kw_only=True)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.timeline}; parameters {', '.join(self.density.names)})"

    @property
    def window(self) -> pd.DatetimeIndex:
        return self.timeline.dates[: self.timeline.days]

    @property
    def model(self) -> Any:
        """The model, with a placeholder for each fitted parameter."""
        return self.density.model

    def log_density(self, values: Mapping[str, Array]) -> Array:
        if lost := [each.name for each in self.density.parameters if each.law is None and each.traits.scale is None]:
            raise InputError(f"The prior of {lost[0]} was not saved, so this model can simulate but cannot score.")
        return self.density.log_density(self.density.held | {name: jnp.asarray(each) for name, each in values.items()})

    def describe_processes(self) -> dict[str, list[Json]]:
        """List what a summary records of each target's processes."""
        return {target: [each.describe(self.timeline) for each in own] for target, own in self.processes.items()}

    def _specification(self, **own: object) -> Json:
        density, timeline = self.density, self.timeline
        varying = {name: plain.specify_varying(density.varying[name], each) for name, each in self.processes.items()}
        window = {"first": timeline.first, "days": timeline.days, "length": len(timeline), "horizon": timeline.horizon}
        return to_json(
            {
                "kind": self.kind,
                "model": plain.specify_model(density.model),
                "window": window,
                "parameters": [plain.specify_parameter(each) for each in density.parameters],
                "held": density.held,
                "varying": varying,
                **own,
            }
        )

    @staticmethod
    def _restored(specification: Json, model: Any) -> tuple[Common, Timeline, dict[str, list[Process]]]:
        """Read the fields of a `StateSpaceDensity`, the timeline and the processes."""
        model, window = plain.restore_model(specification["model"], model), specification["window"]
        timeline = Timeline(pd.date_range(window["first"], periods=window["length"]), window["days"], window["horizon"])
        varying, processes = {}, {}
        for target, stated in specification["varying"].items():
            varying[target], processes[target] = plain.restore_varying(target, stated, model, timeline)
            for lost in (each for each in processes[target] if isinstance(each, Unavailable)):
                raise InputError(
                    f"To run, this fit needs your process {lost.name}. {how_to_define()} "
                    "If its settings were not saved, as a function is not, fit again."
                )
        parameters = tuple(map(plain.restore_parameter, specification["parameters"]))
        held: Values = {name: np.asarray(value, float) for name, value in specification["held"].items()}
        return (parameters, held, model, varying, timeline.t), timeline, processes

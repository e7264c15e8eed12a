"""Regions fitted together, as the stratified model that every run of their fit solves."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Array, Number, Scalar
from epigrad.core.flows import Flow, change
from epigrad.core.model import Model, Names, State
from epigrad.core.module import as_arrays, values_of, with_values
from epigrad.core.parameters import Declaration
from epigrad.core.transformations.classes import stratified_class
from epigrad.core.transformations.stratified import Stratified, structures
from epigrad.core.transformations.stratify import stratify
from epigrad.generative.regions.distance import TRAVEL_DECAY, destinations
from epigrad.generative.regions.transition import COUPLING, LONGEST_LAG, caution_at
from epigrad.generative.registry import POSITIVE

AXIS, REPORTED, HEARD, RECALLED = "region", "reported", "reports_heard", "reports_recalled"
#: Days. A shorter stage would make the equations stiff.
_SHORTEST_STAGE = 2.0


class Coupled(Stratified):
    """Regions that infect each other by travel, and whose people cut their contacts when reports are high.

    The share `reported` of infections is heard of after the delay and `caution_lag`, and then recalled for
    `caution_days`. Each is an exponential stage, in units of a usual peak. `transmission` may differ by region.
    """

    _further: ClassVar[Mapping[str, Declaration]] = {
        "coupling": COUPLING,
        "caution": Declaration("fall in log transmission at a usual peak"),
        "caution_days": POSITIVE,
        "caution_lag": Declaration(low=0, high=LONGEST_LAG),
        "caution_bend": POSITIVE,
        TRAVEL_DECAY: Declaration(low=0),
        "region_km": Declaration(low=0),
        "region_peak": POSITIVE,
        "region_delay": Declaration(low=0),
    }
    _further_inputs: ClassVar[Mapping[str, Number]] = {REPORTED: 1.0}

    def constants(self) -> dict[str, Any]:
        found, km = super().constants(), self._own_value("region_km")
        if km is not None:
            found[f"of_{AXIS}"]["mixing"] = destinations(km, self._shares, self._own_value(TRAVEL_DECAY))
        return found

    def start(self) -> State:
        return super().start() | dict.fromkeys((HEARD, RECALLED), 0 * self._shares)

    def flows(self, t: Scalar, y: Names, u: Names) -> list[Flow]:
        own = self._own_value
        factor = jnp.exp(-caution_at(jnp.maximum(y[RECALLED], 0), own("caution"), own("caution_bend")))
        flows = [replace(each, rate=each.rate * factor) if each.transmits else each for each in super().flows(t, y, u)]
        rates = [each.rate for each in flows if each.transmits and each.people]
        new = sum(jnp.sum(rate, axis=tuple(range(jnp.ndim(rate) - 1))) for rate in rates)
        wait = own("region_delay") + own("caution_lag")
        lag = jnp.maximum(wait, _SHORTEST_STAGE)
        memory = jnp.maximum(own("caution_days") + wait - lag, _SHORTEST_STAGE)
        return [
            *flows,
            change(HEARD, new * (u[REPORTED] / (self._shares * own("region_peak") * lag)), by_infection=True),
            change(HEARD, -y[HEARD] / lag),
            change(RECALLED, (y[HEARD] - y[RECALLED]) / memory),
        ]

    def isolated(self) -> Self:
        """As a region that ignores the others sees it: all whom its people meet are its own."""
        return with_values(self, {"coupling": 0 * self._own_value("coupling")})

    def _own_value(self, name: str) -> Any:
        return getattr(self, name)

    def _inputs(self, u: Names) -> dict[str, Any]:
        return super()._inputs(u) | {"transmission": 1.0}

    def _own(self, y: Names) -> State:
        return {name: each for name, each in super()._own(y).items() if name not in (HEARD, RECALLED)}

    def _mixed(self, shedding: Array, mixing: Array | None) -> Array:
        coupling = self._own_value("coupling")
        return (1 - coupling) * shedding + coupling * super()._mixed(shedding, mixing)


def coupled(model: Model, people: Mapping[str, float], km: np.ndarray | None, usual_peak: Array) -> Coupled:
    """The model in these regions, with a placeholder for each parameter that a draw gives."""
    plain = stratify(model, AXIS, shares=people)
    kind = stratified_class(type(model), structures(type(plain))[-1], Coupled)
    own = dict.fromkeys(Coupled._further, 0.5) | {"region_km": km, "region_peak": usual_peak}
    return as_arrays(kind(**values_of(plain), **own))  # type: ignore[return-value]

"""Models in which everyone mixes alike."""

from typing import Any

from epigrad.core.flows import Flow, flow, infection
from epigrad.core.model import Model, Names, State
from epigrad.models import common


class SIR(Model):
    """The homogeneous epidemic of Kermack and McKendrick.

    new = r0 γ (1 − x)² S I
    S' = −new      I' = new − γ I      R' = γ I
    """

    r0: float = common.r0()
    gamma: float = common.gamma()
    i0: float = common.i0()

    def start(self) -> State:
        return {"S": 1 - self.i0, "I": self.i0, "R": 0.0}

    def flows(self, t: Any, y: Names, u: Names) -> list[Flow]:
        new = self.r0 * self.gamma * (1 - u.x) ** 2 * y.S * y.I
        return [infection("S", "I", new), flow("I", "R", self.gamma * y.I)]

    def series(self, t: Any, y: Names, u: Names) -> dict[str, Any]:
        return {"r_t": self.r0 * u.transmission * (1 - u.x) ** 2 * y.S}

    def closed_forms(self) -> dict[str, Any]:
        return {
            "r0": self.r0,
            "herd_immunity_threshold": common.threshold(self.r0),
            "final_size": common.final_size(self.r0, 0.0, self.i0, 1 - self.i0),
        }

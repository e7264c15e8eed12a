"""Local herd immunity: the most active people are infected first."""

from typing import Any

import jax.numpy as jnp

from epigrad.core.flows import Flow, change, flow, infection
from epigrad.core.model import Model, Names, State
from epigrad.models import common


class Network(Model):
    """Activity is gamma-distributed with mean 1 and variance c = cv2, so a wave turns early (Iwamoto 2022).

    new = r0 γ / (1 + c) · (1 − x)² · S^(1+c) · M
    S' = −new      I' = new − γ I      R' = γ I      M' = (1 + c) S^c · new − γ M
    R_t = r0 (1 − x)² S^(1+2c)

    M is the prevalence weighted by activity, and S^c the mean activity of the susceptible.
    """

    r0: float = common.r0()
    cv2: float = common.cv2()
    gamma: float = common.gamma()
    i0: float = common.i0()

    def start(self) -> State:
        return {"S": 1 - self.i0, "I": self.i0, "R": 0.0, "M": (1 + self.cv2) * self.i0}

    def flows(self, t: Any, y: Names, u: Names) -> list[Flow]:
        activity = jnp.exp(self.cv2 * jnp.log(y.S))
        contacts = self.r0 * self.gamma * (1 - u.x) ** 2 * y.S * y.M * activity
        return [
            infection("S", "I", contacts * (1 / (1 + self.cv2))),
            flow("I", "R", self.gamma * y.I),
            change("M", contacts * activity, by_infection=True),
            change("M", -self.gamma * y.M),
        ]

    def closed_forms(self) -> dict[str, Any]:
        threshold = -jnp.expm1(-jnp.log(jnp.maximum(self.r0, 1)) / (1 + 2 * self.cv2))
        return {"r0": self.r0, "herd_immunity_threshold": threshold}

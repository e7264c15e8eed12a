"""Local herd immunity: the most active people are infected first."""

import math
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

    M and W are I and R weighted by activity (W' = γ M), and S^c is the mean activity of the susceptible.
    """

    r0: float = common.r0()
    cv2: float = common.cv2()
    gamma: float = common.gamma()
    i0: float = common.i0()

    def start(self) -> State:
        return {"S": 1 - self.i0, "I": self.i0, "R": 0.0, "M": (1 + self.cv2) * self.i0, "W": 0.0}

    def flows(self, t: Any, y: Names, u: Names) -> list[Flow]:
        activity = jnp.exp(self.cv2 * jnp.log(y.S))
        contacts = self.r0 * self.gamma * (1 - u.x) ** 2 * y.S * y.M * activity
        return [
            infection("S", "I", contacts * (1 / (1 + self.cv2))),
            flow("I", "R", self.gamma * y.I),
            change("M", contacts * activity, by_infection=True),
            change("M", -self.gamma * y.M),
            change("W", self.gamma * y.M),
        ]

    def series(self, t: Any, y: Names, u: Names) -> dict[str, Any]:
        activity, first = y.S**self.cv2, ((1 - self.i0) ** self.cv2, 1 + self.cv2)
        r_t = self.r0 * u.transmission * (1 - u.x) ** 2 * y.S * activity**2
        return {"r_t": r_t, **factor_x(y, u, activity, first)}

    def closed_forms(self) -> dict[str, Any]:
        return {
            "r0": self.r0,
            "herd_immunity_threshold": common.threshold(self.r0, self.cv2),
            "final_size": common.final_size(self.r0, self.cv2, self.i0, 1 - self.i0),
        }


def factor_x(y: Names, u: Names, activity: Any, first: tuple[Any, Any], infector: float = 0.0) -> dict[str, Any]:
    """Iwamoto's Factor X, new/(S I) over its first, unrestricted value, and the causes whose product it is.

    `activity` is the mean activity of the susceptible, and `first` holds that of the susceptible and of the
    infected at time 0. `infector` is the activity of an infected person that leads back to their infector.
    """
    infected = _mean(y.M, y.I, first[1])
    causes = {
        "factor_x_susceptible": activity / first[0],
        "factor_x_infected": (infected - infector) / (first[1] - infector),
        "factor_x_restriction": (1 - u.x) ** 2,
    }
    return {
        "factor_x": u.transmission * math.prod(causes.values()),
        **causes,
        "activity_susceptible": activity,
        "activity_infected": infected,
        "activity_removed": _mean(y.W, y.R, first[1]),
    }


def _mean(weighted: Any, people: Any, if_nobody: Any) -> Any:
    return jnp.where(people > 0, weighted / jnp.where(people > 0, people, 1), if_nobody)

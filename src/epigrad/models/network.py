"""Local herd immunity: the most active people are infected first."""

import math

import jax.numpy as jnp

from epigrad.core.arrays import Array, Number, Scalar
from epigrad.core.flows import Flow, change, flow, infection
from epigrad.core.model import Model, Names, State
from epigrad.core.module import values_of
from epigrad.core.parameters import parameter
from epigrad.errors import spelled
from epigrad.messages import Message
from epigrad.models import common
from epigrad.models.by_activity import ByActivity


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

    def flows(self, t: Scalar, y: Names, u: Names) -> list[Flow]:
        activity = jnp.exp(self.cv2 * jnp.log(y.S))
        contacts = self.r0 * self.gamma * (1 - u.x) ** 2 * y.S * y.M * activity
        return [
            infection("S", "I", contacts * (1 / (1 + self.cv2))),
            flow("I", "R", self.gamma * y.I),
            change("M", contacts * activity, by_infection=True),
            change("M", -self.gamma * y.M),
            change("W", self.gamma * y.M),
        ]

    def exposure(self, u: Names) -> Number:
        return 1 - u.x

    def series(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        activity, first = y.S**self.cv2, ((1 - self.i0) ** self.cv2, 1 + self.cv2)
        r_t = self.r0 * u.transmission * (1 - u.x) ** 2 * y.S * activity**2
        return {"r_t": r_t, **factor_x(y, u, activity, first)}

    def closed_forms(self) -> dict[str, Number]:
        return common.closed_wave(self.r0, self.cv2, self.i0, 1 - self.i0)

    def stochastic_form(self) -> Model:
        # A subclass may have other flows.
        return ByActivity(**values_of(self)) if type(self) in (Network, NetworkSEIR) else self


class NetworkSEIR(Model):
    """`network` with a latent stage E, which the infected leave at rate σ. L is E weighted by activity.

    new = r0 γ / (1 + c) · (1 − x)² · S^(1+c) · M
    S' = −new      E' = new − σ E      I' = σ E − γ I      R' = γ I
    L' = (1 + c) S^c · new − σ L      M' = σ L − γ M

    R_t, the threshold and the final size are those of `network`; the wave is slower and lower.
    """

    r0: float = common.r0()
    cv2: float = common.cv2()
    sigma: float = common.sigma()
    gamma: float = common.gamma()
    i0: float = common.i0()

    def start(self) -> State:
        return {"S": 1 - self.i0, "E": 0.0, "I": self.i0, "R": 0.0, "L": 0.0, "M": (1 + self.cv2) * self.i0}

    def flows(self, t: Scalar, y: Names, u: Names) -> list[Flow]:
        activity = jnp.exp(self.cv2 * jnp.log(y.S))
        contacts = self.r0 * self.gamma * (1 - u.x) ** 2 * y.S * y.M * activity
        return [
            infection("S", "E", contacts / (1 + self.cv2)),
            flow("E", "I", self.sigma * y.E),
            flow("I", "R", self.gamma * y.I),
            change("L", contacts * activity, by_infection=True),
            change("L", -self.sigma * y.L),
            change("M", self.sigma * y.L - self.gamma * y.M),
        ]

    def exposure(self, u: Names) -> Number:
        return 1 - u.x

    def series(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        return {"r_t": self.r0 * u.transmission * (1 - u.x) ** 2 * y.S ** (1 + 2 * self.cv2)}

    def closed_forms(self) -> dict[str, Number]:
        return common.closed_wave(self.r0, self.cv2, self.i0, 1 - self.i0)

    def stochastic_form(self) -> Model:
        # A subclass may have other flows.
        return ByActivity(**values_of(self)) if type(self) in (Network, NetworkSEIR) else self


class NetworkDegree(Model):
    """Iwamoto's own form: activity is a number of contacts, and one of each infected person's leads to their infector.

    β = β0 X_S (X_I − 1) (1 − x)²      S' = −β S I      I' = β S I − γ I      R' = γ I
    X_S' = −β c X_S I      X_I' = β (c X_S + X_S − X_I) S      β(0) = r_start γ

    It is solved in M = X_I I and W = X_R R, with X_S = xs0 (S/S(0))^c. The series r_t is the true reproduction
    number β0 X_S ((1 + c) X_S − 1) S (1 − x)² / γ, and r_t_paper is the paper's β S / γ.
    """

    r_start: float = parameter(2.5, "β/γ at the start", at_least=0, prior=common.R0_PRIOR)
    cv2: float = common.cv2()
    xs0: float = parameter(5.0, "mean contacts of the susceptible at the start", unit="contacts", above=1)
    xi0: float = parameter(10.0, "mean contacts of the infected at the start", unit="contacts", above=1)
    gamma: float = common.gamma()
    i0: float = common.i0()

    glossary = {"r_start": Message("β/γ at the start, which is R0 only if xi0 = (1 + cv2) xs0")}

    def start(self) -> State:
        return {"S": 1 - self.i0, "I": self.i0, "R": 0.0, "M": self.xi0 * self.i0, "W": 0.0}

    def flows(self, t: Scalar, y: Names, u: Names) -> list[Flow]:
        activity = self._activity(y)
        new = self._r_per_contact * self.gamma * (1 - u.x) ** 2 * activity * y.S * (y.M - y.I)
        return [
            infection("S", "I", new),
            flow("I", "R", self.gamma * y.I),
            change("M", (1 + self.cv2) * activity * new, by_infection=True),
            change("M", -self.gamma * y.M),
            change("W", self.gamma * y.M),
        ]

    def exposure(self, u: Names) -> Number:
        return 1 - u.x

    def series(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        activity = self._activity(y)
        causes = factor_x(y, u, activity, (self.xs0, self.xi0), infector=1.0)
        onward = jnp.maximum((1 + self.cv2) * activity - 1, 0)
        r_t = self._r_per_contact * u.transmission * (1 - u.x) ** 2 * activity * y.S * onward
        return {"r_t": r_t, "r_t_paper": self.r_start * causes["factor_x"] * y.S, **causes}

    def closed_forms(self) -> dict[str, Number]:
        return {"r0": self._r_per_contact * self.xs0 * ((1 + self.cv2) * self.xs0 - 1), "r_start": self.r_start}

    def cautions(self) -> dict[str, Message]:
        settled = (1 + self.cv2) * self.xs0
        if math.isclose(self.xi0, settled):
            return {}
        moves = Message("rises") if self.xi0 < settled else Message("dips")
        r0 = self.closed_forms()["r0"]
        return {
            "r_start_is_not_r0": Message(
                "The first infected have {xi0:g} contacts, but those whom they infect have {settled:g}. So the paper's "
                "R_t {moves} at first, and the true R0 is {r0:.4g}, not r_start. {setting}={settled:g} to make the two "
                "agree."
            ).format(
                xi0=self.xi0,
                settled=settled,
                moves=moves,
                r0=r0,
                setting=spelled(Message("Set xi0"), Message("Add --set xi0")),
            )
        }

    @property
    def _r_per_contact(self) -> float:
        """β0/γ."""
        return self.r_start / (self.xs0 * (self.xi0 - 1))

    def _activity(self, y: Names) -> Number:
        return self.xs0 * jnp.exp(self.cv2 * (jnp.log(y.S) - jnp.log1p(-self.i0)))


def factor_x(
    y: Names, u: Names, activity: Number, first: tuple[Number, Number], infector: float = 0.0
) -> dict[str, Number]:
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


def _mean(weighted: Number, people: Number, if_nobody: Number) -> Array:
    return jnp.where(people > 0, weighted / jnp.where(people > 0, people, 1), if_nobody)

"""Local herd immunity that fades: immunity wanes, and people's activity changes."""

import math

import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Array, Number, Scalar
from epigrad.core.flows import Flow, change, flow, infection
from epigrad.core.model import Model, Names, State
from epigrad.core.parameters import parameter
from epigrad.errors import InputError
from epigrad.messages import Message
from epigrad.models import common
from epigrad.models.quadrature import check_class_input, class_cautions, first_infected, gamma_classes


class NetworkWaning(Model):
    """`network-vaccine` in which immunity wanes at ω, and anyone not infectious draws a new activity at ρ.

    λ_k = r0 γ / (1 + c) · (1 − x)² · a_k Σ_j a_j I_j
    S_k' = −(λ_k + ψ) S_k + (ω + e) (R_k + V_k) + ρ (p_k ΣS − S_k)
    V_k' = ψ S_k − (δ λ_k + ω + e) V_k + ρ (p_k ΣV − V_k)
    I_k' = λ_k (S_k + δ V_k) − γ I_k      R_k' = γ I_k − (ω + e) R_k + ρ (p_k ΣR − R_k)

    The input e = escape is a further loss of immunity, to a new variant. S_never and V_never are the parts of S and V
    who were never infected, and give the series ever_infected. With ω = ρ = ψ = 0 it is `network`.
    """

    r0: float = common.r0()
    cv2: float = common.cv2()
    waning: float = parameter(
        1 / 240, "rate at which immunity is lost", unit="per day", at_least=0, prior=f"LogNormal({-math.log(365)}, 1)"
    )
    reshuffle: float = parameter(
        1 / 60, "rate at which people draw a new activity", unit="per day", at_least=0, prior="LogUniform(0.0005, 0.2)"
    )
    psi: Number = common.psi(0.0)
    delta: float = common.delta(0.3, prior="Beta(2, 2)")
    gamma: float = common.gamma()
    i0: float = common.i0()
    classes: int = parameter(12, "points of the quadrature", at_least=2, at_most=common.MAX_CLASSES)

    inputs = {"x": 0.0, "escape": 0.0}
    glossary = {
        name: Message("fall in log R_t, {days} days on, for each small share of people infected").format(days=days)
        for name, days in common.PROTECTIONS.items()
    }

    def constants(self) -> dict[str, Number]:
        return dict(zip(("activity", "shares"), gamma_classes(self.cv2, self.classes), strict=True))

    def start(self) -> State:
        (well, infected), nobody = first_infected(self.cv2, self.classes, self.i0), jnp.zeros(self.classes)
        return {"S": well, "V": nobody, "I": infected, "R": nobody, "S_never": well, "V_never": nobody}

    def flows(self, t: Scalar, y: Names, u: Names) -> list[Flow]:
        force = self.r0 * self.gamma / (1 + self.cv2) * (1 - u.x) ** 2 * jnp.sum(u.activity * y.I) * u.activity
        loss = self.waning + u.escape
        protected = self.psi * y.S_never - loss * y.V_never

        def reshuffled(people: Array) -> Array:
            return self.reshuffle * (u.shares * jnp.sum(people) - people)

        return [
            infection("S", "I", force * y.S),
            infection("V", "I", self.delta * force * y.V),
            flow("S", "V", self.psi * y.S),
            flow("I", "R", self.gamma * y.I),
            flow("R", "S", loss * y.R),
            flow("V", "S", loss * y.V),
            # Nobody leaves a state by changing class, so these are not flows of people.
            *(change(name, reshuffled(y[name])) for name in ("S", "V", "R", "S_never", "V_never")),
            change("S_never", -force * y.S_never, by_infection=True),
            change("V_never", -self.delta * force * y.V_never, by_infection=True),
            change("S_never", -protected),
            change("V_never", protected),
        ]

    def exposure(self, u: Names) -> Number:
        return 1 - u.x

    def series(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        exposed = jnp.sum(u.activity**2 * (y.S + self.delta * y.V)) / (1 + self.cv2)
        return {
            "r_t": self.r0 * u.transmission * (1 - u.x) ** 2 * exposed,
            "ever_infected": jnp.sum(u.shares - y.S_never - y.V_never),
        }

    def closed_forms(self) -> dict[str, Number]:
        return {"r0": self.r0} | {
            name: common.protection(days, self.cv2, self.waning, self.reshuffle)
            for name, days in common.PROTECTIONS.items()
        }

    def check(self) -> None:
        self.check_input("psi", np.asarray(self.psi)[None])

    def check_input(self, name: str, values: np.ndarray) -> None:
        check_class_input("network-waning", self.classes, name, values)
        if name == "escape" and (values < 0).any():
            raise InputError(f"escape is a rate a day, so it must be at least 0, not {values.min():g}.")

    def cautions(self) -> dict[str, Message]:
        return class_cautions(self.r0, self.cv2, self.i0, self.classes, tolerance=1e-3)

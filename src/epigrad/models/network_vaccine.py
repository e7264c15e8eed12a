"""Local herd immunity with a leaky vaccine."""

import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Number, Scalar
from epigrad.core.flows import Flow, flow, infection
from epigrad.core.model import Model, Names, State
from epigrad.core.parameters import parameter
from epigrad.messages import Message
from epigrad.models import common
from epigrad.models.quadrature import check_class_input, class_cautions, first_infected, gamma_classes


class NetworkVaccine(Model):
    """The gamma distribution of `network` as classes of activity a_k and share p_k, with a leaky vaccine.

    λ_k = r0 γ / (1 + c) · (1 − x)² · a_k Σ_j a_j I_j
    S_k' = −(λ_k + ψ) S_k      V_k' = ψ S_k − δ λ_k V_k      I_k' = λ_k (S_k + δ V_k) − γ I_k      R_k' = γ I_k

    With ψ = 0 or δ = 1 it is `network`. The threshold is that of `network`: immunity through infection alone.
    """

    r0: float = common.r0()
    cv2: float = common.cv2()
    psi: Number = common.psi(0.005)
    delta: float = common.delta(0.3, prior="Beta(2, 2)")
    gamma: float = common.gamma()
    i0: float = common.i0()
    classes: int = parameter(24, "points of the quadrature", at_least=2, at_most=common.MAX_CLASSES)

    def constants(self) -> dict[str, Number]:
        return dict(zip(("activity", "shares"), gamma_classes(self.cv2, self.classes), strict=True))

    def start(self) -> State:
        (well, infected), nobody = first_infected(self.cv2, self.classes, self.i0), jnp.zeros(self.classes)
        return {"S": well, "V": nobody, "I": infected, "R": nobody}

    def flows(self, t: Scalar, y: Names, u: Names) -> list[Flow]:
        force = self.r0 * self.gamma / (1 + self.cv2) * (1 - u.x) ** 2 * jnp.sum(u.activity * y.I) * u.activity
        return [
            infection("S", "I", force * y.S),
            infection("V", "I", self.delta * force * y.V),
            flow("S", "V", self.psi * y.S),
            flow("I", "R", self.gamma * y.I),
        ]

    def exposure(self, u: Names) -> Number:
        return 1 - u.x

    def series(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        exposed = jnp.sum(u.activity**2 * (y.S + self.delta * y.V)) / (1 + self.cv2)
        return {"r_t": self.r0 * u.transmission * (1 - u.x) ** 2 * exposed}

    def closed_forms(self) -> dict[str, Number]:
        return {"r0": self.r0, "herd_immunity_threshold": common.threshold(self.r0, self.cv2)}

    def check(self) -> None:
        self.check_input("psi", np.asarray(self.psi)[None])

    def check_input(self, name: str, values: np.ndarray) -> None:
        check_class_input("network-vaccine", self.classes, name, values)

    def cautions(self) -> dict[str, Message]:
        return class_cautions(self.r0, self.cv2, self.i0, self.classes, tolerance=1e-6)

"""`network` and `network-seir` as classes of whole people, in which the most active are superspreaders."""

import jax.numpy as jnp

from epigrad.core.arrays import Number, Scalar
from epigrad.core.flows import Flow, flow, infection
from epigrad.core.model import Model, Names, State
from epigrad.models.quadrature import first_infected, gamma_classes


class ByActivity(Model):
    """The gamma distribution of activity by quadrature. With `sigma`, the infected pass through a latent stage."""

    r0: float
    cv2: float
    gamma: float
    i0: float
    sigma: float | None = None
    classes: int = 24

    def constants(self) -> dict[str, Number]:
        return {"activity": gamma_classes(self.cv2, self.classes)[0]}

    def start(self) -> State:
        (well, infected), nobody = first_infected(self.cv2, self.classes, self.i0), jnp.zeros(self.classes)
        return {"S": well, **({} if self.sigma is None else {"E": nobody}), "I": infected, "R": nobody}

    def flows(self, t: Scalar, y: Names, u: Names) -> list[Flow]:
        new = self.r0 * self.gamma / (1 + self.cv2) * (1 - u.x) ** 2 * jnp.sum(u.activity * y.I) * u.activity * y.S
        removal = flow("I", "R", self.gamma * y.I)
        if self.sigma is None:
            return [infection("S", "I", new), removal]
        return [infection("S", "E", new), flow("E", "I", self.sigma * y.E), removal]

    def summed(self, state: State) -> State:
        activity = self.constants()["activity"]
        weighted = {name: activity @ state[of] for name, of in {"L": "E", "M": "I", "W": "R"}.items() if of in state}
        # The summed model takes the logarithm of S.
        return {name: each.sum() for name, each in state.items()} | weighted | {"S": state["S"].sum() + 1e-300}

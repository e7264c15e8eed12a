"""Equivalent forms of models that are cheaper to step, for the inner loop of a fit.

A lean form has the same parameters and the same infections. Every fit checks it against the model itself.
"""

from collections.abc import Container

from epigrad.core.arrays import Scalar
from epigrad.core.flows import Flow, change
from epigrad.core.model import Model, Names, State
from epigrad.core.module import values_of
from epigrad.models.network import Network


class _PolynomialNetwork(Model):
    """`Network` with A = S^c as a state, which leaves no logarithm or power in its rates."""

    r0: float
    cv2: float
    gamma: float
    i0: float

    def start(self) -> State:
        return {"S": 1 - self.i0, "A": (1 - self.i0) ** self.cv2, "M": (1 + self.cv2) * self.i0}

    def flows(self, t: Scalar, y: Names, u: Names) -> list[Flow]:
        contacts = self.r0 * self.gamma * (1 - u.x) ** 2 * y.M * y.A
        return [
            Flow("S", None, contacts * (y.S * (1 / (1 + self.cv2))), transmits=True),
            change("A", contacts * (y.A * (-self.cv2 / (1 + self.cv2))), by_infection=True),
            change("M", contacts * (y.S * y.A), by_infection=True),
            change("M", -self.gamma * y.M),
        ]


def lean(model: Model, varying: Container[str]) -> Model:
    """The lean form of `model`, or the model itself. A subclass may have other flows, so it inherits none.

    `varying` names what changes in time. A is S^c only while c stays as it is.
    """
    return _PolynomialNetwork(**values_of(model)) if type(model) is Network and "cv2" not in varying else model

"""What one policy minimises when the loss differs from draw to draw."""

from dataclasses import dataclass

import jax
import numpy as np

from epigrad.core.arrays import Scalar, Truth, Vector
from epigrad.core.numerics import last_true
from epigrad.core.parameters import Declaration, checked_number
from epigrad.errors import InputError, unknown_name

# The corner of the tail is rounded over this share of the loss; that moves the optimum by about its square.
_ROUNDING = 1e-3


@dataclass(frozen=True)
class CVaR:
    """Conditional value at risk: the mean loss over the worst draws, for a policy that guards against bad outcomes.

    Args:
        level: The quantile of the loss beyond which draws count. At 0.9 it is the mean of the worst tenth, and at 0
            the plain mean.
    """

    level: float = 0.9

    def __post_init__(self) -> None:
        level = checked_number("CVaR's level", self.level, Declaration(low=0, high=1, high_included=False))
        if not isinstance(level, float):
            raise InputError("CVaR's level must be one number, such as 0.9 for the worst tenth.")

    def __str__(self) -> str:
        return f"cvar:{self.level:g}" if self.level else "mean"

    def weights(self, losses: Vector) -> Vector:
        """Each draw's weight in the risk. They sum to 1."""
        tail = (1 - self.level) * len(losses)
        rank = np.argsort(np.argsort(-np.asarray(losses), kind="stable"))
        return np.clip(tail - rank, 0, 1) / tail

    def of(self, losses: Vector) -> float:
        """The CVaR of these losses, of which there is one for each draw."""
        return float(self.weights(losses) @ np.asarray(losses))

    def smoothly(self, losses: Vector) -> Scalar:
        """A differentiable CVaR for losses of order 1: min over η of η + mean(softplus(loss − η)) / (1 − level).

        This is Rockafellar and Uryasev's form with its corner rounded. At the best η its derivative by η is 0, so η
        needs no gradient.
        """
        if self.level == 0 or len(losses) == 1:
            return losses.mean()
        fixed = jax.lax.stop_gradient(losses)

        def too_low(threshold: Scalar) -> Truth:
            return jax.nn.sigmoid((fixed - threshold) / _ROUNDING).mean() > 1 - self.level

        threshold = last_true(too_low, fixed.min() - 0.1, fixed.max() + 0.1)
        return threshold + _ROUNDING * jax.nn.softplus((losses - threshold) / _ROUNDING).mean() / (1 - self.level)


MEAN = CVaR(0.0)


def read_risk(risk: "str | CVaR") -> CVaR | None:
    """The measure that `risk` names: "mean", "cvar" or "cvar:LEVEL"; None for "median", which needs no measure."""
    if isinstance(risk, CVaR):
        return risk
    name, colon, level = str(risk).strip().lower().partition(":")
    if name == "cvar":
        return CVaR(checked_number("CVaR's level", level, Declaration())) if colon else CVaR()
    if colon or name not in ("mean", "median"):
        raise unknown_name("risk", risk, ["mean", "cvar", "cvar:0.8", "median"])
    return MEAN if name == "mean" else None

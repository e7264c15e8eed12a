"""Changes of variables that make the posterior easy to sample. Each is exact: none changes the posterior."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import brentq

#: Values of log drift_scale at which the posterior's shape is measured.
NODES = np.linspace(np.log(0.003), np.log(0.6), 8)
NODE_WIDTH = 0.6 * (NODES[1] - NODES[0])
VISIBLE_FALL = 0.25
LEAK = 0.03


class Ridge(eqx.Module):
    """Coordinates for cv2 and reporting in which their ridge is straight, and neither of its ends is a wall.

    Counts fix the fall in log R once the share `reported` has been reported: (1 + 2 cv2) · hazard, where
    hazard = −log(1 − reported / reporting). `across` sets that fall, on a log scale where it is too small to see and a
    linear one beyond, since there the likelihood is normal in it. `along` runs from cv2 = 0 to reporting = 1.

    Where a survey has `pinned` reporting, that is itself the straight coordinate, and `along` is its logit.
    """

    reported: Any
    #: The hazard at reporting = 1.
    least: Any
    pinned: bool = eqx.field(static=True)

    @classmethod
    def at(cls, reported: float, pinned: bool) -> "Ridge":
        """The coordinates for a share `reported` of people."""
        least = brentq(lambda hazard: LEAK * hazard - np.expm1(-hazard) - reported, 0, 100, xtol=1e-300)
        return cls(np.float64(reported), np.float64(least), pinned)

    def values(self, across: Any, along: Any) -> tuple[Any, Any, Any]:
        """cv2, reporting and the log Jacobian."""
        excess = VISIBLE_FALL * jax.nn.softplus(across)
        share = jax.nn.sigmoid(along)
        log_jacobian = np.log(VISIBLE_FALL) + jax.nn.log_sigmoid(across) + 2 * jax.nn.log_sigmoid(along) - along
        if self.pinned:
            unit = share / (2 * self.reported)
            return excess * unit, share, log_jacobian + jnp.log(unit)
        least = self.least
        weight = 1 + share * excess / least
        hazard = (least + excess) / weight
        infected = _infected(hazard)
        slope = self.reported * (jnp.exp(-hazard) + LEAK) / infected**2
        return (
            share * excess / (2 * least),
            self.reported / infected,
            log_jacobian + jnp.log(excess / (2 * least) * slope / weight),
        )

    def coordinates(self, cv2: Any, reporting: Any) -> tuple[Any, Any]:
        """The inverse of `values`."""
        if self.pinned:
            excess, share = 2 * cv2 * self.reported / reporting, reporting
        else:
            least = self.least
            excess = (1 + 2 * cv2) * _hazard(self.reported / reporting) - least
            share = 2 * cv2 * least / excess
        scaled = excess / VISIBLE_FALL
        return scaled + jnp.log(-jnp.expm1(-scaled)), jax.scipy.special.logit(share)


def _infected(hazard: Any) -> Any:
    # The leak lets this pass 1, so that every reporting fraction has coordinates.
    return LEAK * hazard - jnp.expm1(-hazard)


def _hazard(infected: Any) -> Any:
    """The inverse of `_infected`, by Newton's method, which rises to the root of a concave function."""
    step = lambda _, hazard: hazard + (infected - _infected(hazard)) / (jnp.exp(-hazard) + LEAK)  # noqa: E731
    return jax.lax.fori_loop(0, 10, step, 0.0 * infected)


def drift_unit(scale: Any) -> Any:
    """The unit of the drift's steps: 1, but shrinking with their scale where that is too small for data to see."""
    return scale * (scale**2 + np.exp(2 * NODES[0])) ** -0.5


def log_remaining(share_infected: Any) -> Any:
    """log(1 − share_infected), kept smooth and finite past 1, where a proposal may stray."""
    return jnp.log(jax.nn.softplus(20 * (1 - share_infected)) / 20 + 1e-3)


class Frame(eqx.Module):
    """Removes the funnel and the curved valley that drift brings.

    The coordinates are (log drift_scale, lead, rest), where the lead is cv2 and reporting. At each of `NODES` a
    normal approximation gives the lead's location and spread, and those of the rest given the lead. Counts fix the
    sum of drift and depletion, so the rest's location also follows the depletion that the lead implies, at
    `reported`, the cases a head at each week's middle. Between nodes the maps are blended.
    """

    lead_centre: Any
    lead_scale: Any
    #: Multiplies (1, steps of depletion).
    rest_centre: Any
    rest_scale: Any
    reported: Any
    #: The steps of drift that mimic weekly changes in the log of reproduction, and in the log of infections alone.
    by_growth: Any
    by_level: Any

    def lead(self, weights: Any, free: Any) -> tuple[Any, Any]:
        """The lead coordinates and the log Jacobian."""
        return _affine(weights @ self.lead_centre, jnp.tensordot(weights, self.lead_scale, 1), free)

    def rest(self, weights: Any, free: Any, steps: Any) -> tuple[Any, Any]:
        """The other coordinates and the log Jacobian."""
        centre = weights @ (self.rest_centre @ jnp.append(1.0, steps))
        diagonal = weights @ jnp.diagonal(self.rest_scale, axis1=1, axis2=2)
        return centre + weights @ (self.rest_scale @ free), jnp.log(diagonal).sum()

    def depletion_steps(self, cv2: Any, reporting: Any) -> Any:
        """The steps of drift that would mimic depletion, which scales growth by S^(1+2c) and infections by S^(1+c)."""
        log_s = log_remaining(self.reported / reporting) - log_remaining(0.0)
        return (1 + 2 * cv2) * (self.by_growth @ log_s) + (1 + cv2) * (self.by_level @ log_s)


def node_weights(log_scale: Any) -> Any:
    """Smooth, positive weights on `NODES` that sum to 1."""
    return jax.nn.softmax(-0.5 * ((log_scale - NODES) / NODE_WIDTH) ** 2)


def _affine(centre: Any, scale: Any, free: Any) -> tuple[Any, Any]:
    return centre + scale @ free, jnp.log(jnp.diagonal(scale)).sum()

"""Sampling coordinates for the ridge in a posterior between cv2 and the reporting fraction.

Counts show how fast transmission falls as the susceptible are depleted. A higher cv2, a lower reporting fraction and a
change in behaviour can each explain that fall.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy

from epigrad.core.arrays import Array

VISIBLE_FALL = 0.25
LEAK = 0.03


class Ridge(eqx.Module):
    """Coordinates for cv2 and reporting in which their ridge is straight and has no hard boundary at either end.

    The counts determine the fall in log R by the time that the share `reported` of people has been reported. That fall
    is (1 + 2 cv2) · hazard, where hazard = −log(1 − reported / reporting). The coordinate `across` sets the fall: on a
    log scale where it is too small to detect, and on a linear scale beyond, where the likelihood is normal in it. The
    coordinate `along` runs along the ridge, from cv2 = 0 to reporting = 1.

    If a survey has `pinned` the reporting fraction, `along` is simply its logit.
    """

    reported: Array
    #: The hazard at reporting = 1.
    least: Array
    pinned: bool = eqx.field(static=True)

    @classmethod
    def at(cls, reported: float, pinned: bool) -> "Ridge":
        """The coordinates for a share `reported` of people."""
        least = scipy.optimize.brentq(lambda hazard: LEAK * hazard - np.expm1(-hazard) - reported, 0, 100, xtol=1e-300)
        return cls(np.asarray(reported, float), np.asarray(least, float), pinned)

    def values(self, across: Array, along: Array) -> tuple[Array, Array, Array]:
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

    def coordinates(self, cv2: Array, reporting: Array) -> tuple[Array, Array]:
        """The inverse of `values`."""
        if self.pinned:
            excess, share = 2 * cv2 * self.reported / reporting, reporting
        else:
            least = self.least
            excess = (1 + 2 * cv2) * _hazard(self.reported / reporting) - least
            share = 2 * cv2 * least / excess
        scaled = excess / VISIBLE_FALL
        return scaled + jnp.log(-jnp.expm1(-scaled)), jax.scipy.special.logit(share)


def _infected(hazard: Array) -> Array:
    # The leak lets this pass 1, so that every reporting fraction has coordinates.
    return LEAK * hazard - jnp.expm1(-hazard)


def _hazard(infected: Array) -> Array:
    """The inverse of `_infected`, by Newton's method, which rises to the root of a concave function."""
    step = lambda _, hazard: hazard + (infected - _infected(hazard)) / (jnp.exp(-hazard) + LEAK)  # noqa: E731
    return jax.lax.fori_loop(0, 10, step, 0.0 * infected)


def depletion(cv2: Array, infected: Array) -> tuple[Array, Array]:
    """How far the logs of R_t and of new infections have fallen: by S^(1+2c), and by S^(1+c) besides."""
    log_s = _log_remaining(infected) - _log_remaining(jnp.zeros(()))
    return (1 + 2 * cv2) * log_s, (1 + cv2) * log_s


def _log_remaining(infected: Array) -> Array:
    """log(1 − infected), kept smooth and finite past 1, where a proposal may stray."""
    return jnp.log(jax.nn.softplus(20 * (1 - infected)) / 20 + 1e-3)

"""Changes of variables that make the posterior easy to sample. Each is exact: none changes the posterior."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

#: Values of log drift_scale at which the posterior's shape is measured.
NODES = np.linspace(np.log(0.003), np.log(0.6), 8)
_NODE_WIDTH = 0.6 * (NODES[1] - NODES[0])


def from_ridge(across: Any, along: Any) -> tuple[Any, Any, Any]:
    """cv2, reporting and the log Jacobian.

    Counts fix damping = (1 + 2 cv2) / reporting = 1 + exp(across). `along` runs from cv2 = 0 to reporting = 1, so the
    ridge is straight and neither of its ends is a wall.
    """
    log_share, log_damping = jax.nn.log_sigmoid(along), jax.nn.softplus(across)
    cv2 = jnp.exp(across + log_share) / 2
    log_reporting = jnp.log1p(2 * cv2) - log_damping
    log_jacobian = 2 * across + 2 * log_share - along - jnp.log(2.0) + log_reporting - log_damping
    return cv2, jnp.exp(log_reporting), log_jacobian


def to_ridge(cv2: Any, reporting: Any) -> tuple[Any, Any]:
    """The inverse of `from_ridge`."""
    excess = (1 + 2 * cv2) / reporting - 1
    return jnp.log(excess), jnp.log(2 * cv2) - jnp.log(excess - 2 * cv2)


def drift_unit(log_scale: Any) -> Any:
    """The unit of the drift's steps: their scale where it is too small for data to see, and a constant above that."""
    return 1 / jnp.sqrt(jnp.exp(-2 * log_scale) + np.exp(-2 * NODES[0]))


def depletion(cv2: Any, share_infected: Any) -> Any:
    """The fall in log R that `share_infected` brings about. Smooth and finite past 1, where a proposal may stray."""
    remaining = jax.nn.softplus(20 * (1 - share_infected)) / 20
    return (1 + 2 * cv2) * jnp.log(remaining + 1e-3)


class Frame(eqx.Module):
    """Removes the funnel and the curved valley that drift brings.

    The coordinates are (log drift_scale, lead, rest), where the lead is cv2 and reporting. At each of `NODES` a
    normal approximation gives the lead's location and spread, and those of the rest given the lead. Counts fix the
    sum of drift and depletion, so the rest's location also follows the depletion that the lead implies, at
    `reported`, the cases a head at each week's middle. Between nodes the maps are blended.
    """

    lead_centre: Any
    lead_scale: Any
    #: Multiplies (1, lead, steps of depletion).
    rest_centre: Any
    rest_scale: Any
    reported: Any
    #: From weekly values of log R to the nearest steps of drift.
    to_steps: Any

    def lead(self, weights: Any, free: Any) -> tuple[Any, Any]:
        """The lead coordinates and the log Jacobian."""
        return _affine(weights @ self.lead_centre, jnp.tensordot(weights, self.lead_scale, 1), free)

    def rest(self, weights: Any, free: Any, lead: Any, steps: Any) -> tuple[Any, Any]:
        """The other coordinates and the log Jacobian."""
        centre = weights @ (self.rest_centre @ jnp.concatenate([jnp.ones(1), lead, steps]))
        diagonal = weights @ jnp.diagonal(self.rest_scale, axis1=1, axis2=2)
        return centre + weights @ (self.rest_scale @ free), jnp.log(diagonal).sum()

    def depletion_steps(self, cv2: Any, reporting: Any) -> Any:
        """The steps of drift that would mimic depletion."""
        return self.to_steps @ (depletion(cv2, self.reported / reporting) - depletion(cv2, 0.0))


def node_weights(log_scale: Any) -> Any:
    """Smooth, positive weights on `NODES` that sum to 1."""
    return jax.nn.softmax(-0.5 * ((log_scale - NODES) / _NODE_WIDTH) ** 2)


def _affine(centre: Any, scale: Any, free: Any) -> tuple[Any, Any]:
    return centre + scale @ free, jnp.log(jnp.diagonal(scale)).sum()

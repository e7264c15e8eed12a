"""Coordinates for a posterior whose random walk is shifted in time by a fitted delay. They are exact.

A longer delay moves the whole epidemic earlier and blurs it, so both the steps that fit the counts and their spread
change with it. Its own posterior is often a spike beside a long plateau, which a chain would seldom cross.
"""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from epigrad.core.arrays import Array, Vector

#: In the sampled coordinate of the delay. Between them the maps are blended.
NODES = np.linspace(-3, 3, 12)
_WIDTH = 0.6 * (NODES[1] - NODES[0])
#: The delay's place in the vector.
PLACE = 1


class Shear(eqx.Module):
    """Makes the delay nearly normal, and gives the other coordinates their location and spread at each node of it."""

    #: The delay's own coordinate is slope · the sampled one + the blended offset, which never falls.
    slope: Array
    offset: Float[Array, " nodes"]
    centre: Float[Array, "nodes others"]
    scale: Float[Array, "nodes others others"]

    @classmethod
    def flat(cls, size: int) -> Self:
        """One that does nothing."""
        nodes = len(NODES)
        return cls(np.ones(()), np.zeros(nodes), np.zeros((nodes, size - 1)), np.tile(np.eye(size - 1), (nodes, 1, 1)))

    def __call__(self, free: Vector) -> tuple[Vector, Array]:
        """The coordinates, and the log Jacobian."""
        own = free[PLACE]
        weights = jax.nn.softmax(-0.5 * ((own - NODES) / _WIDTH) ** 2)
        stretch = self.slope + (weights * (NODES - weights @ NODES)) @ self.offset / _WIDTH**2
        others = weights @ (self.centre + self.scale @ jnp.concatenate([free[:PLACE], free[PLACE + 1 :]]))
        diagonal = weights @ jnp.diagonal(self.scale, axis1=1, axis2=2)
        delay = self.slope * own + weights @ self.offset
        log_jacobian = jnp.log(diagonal).sum() + jnp.log(stretch)
        return jnp.concatenate([others[:PLACE], delay[None], others[PLACE:]]), log_jacobian

"""Coordinates for a posterior with a random walk. They are exact, and leave the posterior as it is."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from epigrad.core.arrays import Array, Vector

#: Values of the walk's log scale at which the posterior's shape is measured.
NODES = np.linspace(np.log(0.003), np.log(0.6), 8)
NODE_WIDTH = 0.6 * (NODES[1] - NODES[0])


def step_unit(scale: Array) -> Array:
    """The unit of the walk's steps: 1, but shrinking with their scale where that is too small for data to see."""
    return scale * (scale**2 + np.exp(2 * NODES[0])) ** -0.5


def node_weights(log_scale: Array) -> Vector:
    """Smooth, positive weights on `NODES` that sum to 1."""
    return jax.nn.softmax(-0.5 * ((log_scale - NODES) / NODE_WIDTH) ** 2)


class ConditionalNormals(eqx.Module):
    """Removes the funnel of a walk's scale, and the curved valley along which its steps mimic other parameters.

    The coordinates are (the walk's scale, the leading parameters, the rest). At each of `NODES`, a normal
    approximation gives the location and the spread of the leading ones, and those of the rest given them. The rest's
    location follows the steps that would mimic the leading ones. Between nodes the maps are blended.
    """

    lead_centre: Float[Array, "nodes lead"]
    lead_scale: Float[Array, "nodes lead lead"]
    #: Multiplies (1, the mimicking steps).
    rest_centre: Float[Array, "nodes rest columns"]
    rest_scale: Float[Array, "nodes rest rest"]

    def lead(self, weights: Vector, free: Vector) -> tuple[Vector, Array]:
        """The leading coordinates and the log Jacobian."""
        scale = jnp.tensordot(weights, self.lead_scale, 1)
        return weights @ self.lead_centre + scale @ free, jnp.log(jnp.diagonal(scale)).sum()

    def rest(self, weights: Vector, free: Vector, steps: Vector) -> tuple[Vector, Array]:
        """The other coordinates and the log Jacobian."""
        centre = weights @ (self.rest_centre @ jnp.append(1.0, steps))
        diagonal = weights @ jnp.diagonal(self.rest_scale, axis1=1, axis2=2)
        return centre + weights @ (self.rest_scale @ free), jnp.log(diagonal).sum()

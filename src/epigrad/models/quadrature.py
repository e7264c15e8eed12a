"""The gamma distribution of activity as a few classes."""

import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Scalar, Vector


def gamma_classes(cv2: Scalar, classes: int) -> tuple[Vector, Vector]:
    """The activities and shares of Gauss's rule for a gamma distribution with mean 1 and variance `cv2`.

    They are the eigenvalues and first components of the Jacobi matrix (Golub and Welsch 1969). That of the
    standardised variable stays well scaled as cv2 → 0, where the rule becomes Gauss–Hermite.

    Args:
        cv2: The squared coefficient of variation of activity, which is its variance.
        classes: How many classes to make.
    """
    # The activities move as √cv2, though no result does; the offset keeps the chain rule finite at 0.
    variance, k = cv2 + 1e-12, np.arange(classes)
    spread = jnp.sqrt(variance)
    beside = jnp.sqrt(k[1:] * (1 + (k[1:] - 1) * variance))
    nodes, vectors = jnp.linalg.eigh(jnp.diag(2 * k * spread) + jnp.diag(beside, 1) + jnp.diag(beside, -1))
    return 1 + spread * nodes, vectors[0] ** 2

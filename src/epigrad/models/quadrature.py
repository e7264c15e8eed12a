"""The gamma distribution of activity as a few classes."""

import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Scalar, Vector
from epigrad.errors import InputError, spelled
from epigrad.messages import Message
from epigrad.models import common


def gamma_classes(cv2: Scalar, classes: int) -> tuple[Vector, Vector]:
    """A gamma distribution of activity, with mean 1 and variance `cv2`, as a few classes: their activities and shares.

    These are the nodes and weights of Gaussian quadrature, found from the eigenvectors of the Jacobi matrix (Golub and
    Welsch 1969). The matrix is that of the standardised variable, which stays well scaled as cv2 → 0.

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


def first_infected(cv2: Scalar, classes: int, i0: Scalar) -> tuple[Vector, Vector]:
    """The susceptible and the infected of each class at time 0. The chance to be infected goes with activity."""
    activity, shares = gamma_classes(cv2, classes)
    infected = shares * jnp.minimum(i0 * activity, 1)
    return shares - infected, infected


def check_class_input(model: str, classes: int, name: str, values: np.ndarray) -> None:
    """Refuse a path for cv2, and a rate that is neither one number nor one for each class."""
    if name == "cv2":
        raise InputError(f"cv2 fixes the classes of {model}, so it cannot change during a run.")
    if name in ("psi", "escape") and values.shape[1:] not in ((), (classes,)):
        raise InputError(f"{name} must be one number, or one for each of the {classes} classes.")


def class_cautions(r0: float, cv2: float, i0: float, classes: int, tolerance: float) -> dict[str, Message]:
    """A model's warnings if its classes are too few, or cannot hold the first infected."""
    # The final size of `network` is known exactly; see what the classes make of the same exposure.
    activity, shares = map(np.asarray, gamma_classes(cv2, classes))
    size, found = float(common.closed_wave(r0, cv2, i0, 1 - i0)["final_size"]), {}
    fall = -np.log1p(-min(size, 1 - 1e-12))
    exposure = np.expm1(cv2 * fall) / cv2 if cv2 else fall
    error = abs(-shares @ np.expm1(-activity * exposure) / size - 1)
    if error > tolerance:
        more = min(common.MAX_CLASSES, max(2 * classes, int(6 * r0)))
        found["coarse_quadrature"] = Message(
            "At this r0, {classes} classes miss the final size by about {error:.0e} of it. {setting}={more} for more "
            "digits."
        ).format(
            classes=classes,
            error=error,
            setting=spelled(Message("Set classes"), Message("Add --set classes")),
            more=more,
        )
    if shares @ np.maximum(i0 * activity - 1, 0) > 1e-6 * i0:
        found["seed_capped"] = Message(
            "i0 times their activity is above 1 for the most active, who all start infected; so fewer than i0 are "
            "infected at the start. Lower i0."
        )
    return found

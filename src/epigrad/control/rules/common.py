"""What the built-in policies share."""

import jax
import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Array, Number, Scalar
from epigrad.core.parameters import parameter


def control() -> str:
    """The setting that names the control which a policy governs."""
    return parameter("", "the control that it sets; x unless given, or else the problem's last")


def above(gap: Number, softness: Scalar) -> Array:
    """1 where `gap` is positive and 0 elsewhere, rounded off over about `softness`."""
    return jnp.where(softness > 0, jax.nn.sigmoid(gap / jnp.maximum(softness, 1e-12)), 1.0 * (gap > 0))


def significant(values: np.ndarray, digits: int = 3) -> np.ndarray:
    """Rounded to so many significant digits."""
    unit = 10.0 ** (np.floor(np.log10(np.maximum(np.abs(values), 1e-290))) + 1 - digits)
    return np.round(values / unit) * unit


def plain(value: Number) -> np.ndarray:
    """A number rounded to 12 digits, which removes the rounding error of converting it to a share and back."""
    return np.vectorize(lambda number: float(f"{number:.12g}"))(np.asarray(value, float))

"""Names for the kinds of array that annotations speak of. Concrete values stay in NumPy, and traced ones are JAX's."""

from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Float

Array: TypeAlias = jax.Array | np.ndarray
#: A parameter or a rate: one number, or an array with one entry for each class.
Number: TypeAlias = float | Array
Vector: TypeAlias = Float[Array, " size"]
Matrix: TypeAlias = Float[Array, "rows columns"]
#: One row for each day, with a column for each class if there are any.
Daily: TypeAlias = Float[Array, "days ..."]

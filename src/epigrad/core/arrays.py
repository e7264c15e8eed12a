"""Names for the kinds of array that annotations speak of. Concrete values stay in NumPy, and traced ones are JAX's."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

Array: TypeAlias = jax.Array | np.ndarray
#: A parameter or a rate: one number, or an array with one entry for each class.
Number: TypeAlias = float | Array
Vector: TypeAlias = Float[Array, " size"]
Matrix: TypeAlias = Float[Array, "rows columns"]
#: One row for each day, with a column for each class if there are any.
Daily: TypeAlias = Float[Array, "days ..."]
#: One number, such as a time, which may be traced.
Scalar: TypeAlias = float | Float[Array, ""]
Whole: TypeAlias = int | Int[Array, ""]
Indices: TypeAlias = Int[Array, " size"]
Mask: TypeAlias = Bool[Array, "..."]
#: The answer to a test, which may be traced.
Truth: TypeAlias = bool | Mask
#: Numbers as a user may give them, before they are checked.
Numbers: TypeAlias = Number | Sequence[float] | Sequence[Sequence[float]]
#: A checked input: a constant, or a function of time such as a `Steps`.
Input: TypeAlias = Number | Callable[[Scalar], Number]
#: Inputs by name, as a user may give them.
Inputs: TypeAlias = Mapping[str, Input | Numbers]

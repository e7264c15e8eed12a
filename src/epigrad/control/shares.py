"""The optimiser sees each number as a share of its range."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from epigrad.core.arrays import Array

#: Each control's values, with a row for each step.
Controls: TypeAlias = dict[str, Array]
#: Each control's lowest, highest and idle values, in one shape.
Bounds: TypeAlias = dict[str, tuple[Array, Array, Array]]
#: A schedule has a row for each step, and a column for each control and class. A rule has one row of all its numbers.
Shares: TypeAlias = Float[Array, "steps controls"]


def within(bounds: Bounds, shares: Shares) -> Controls:
    """The controls at `shares` of their ranges."""
    controls: Controls = {}
    first = 0
    for name, (low, high, _) in bounds.items():
        share = shares[:, first : first + low.size].reshape(-1, *low.shape)
        # Only a control that rests on a bound follows it, so a bound that does not bind has a derivative of 0.
        resting = jnp.minimum(share, 1 - share) < 1e-3
        low_now, high_now = (jnp.where(resting, side, jax.lax.stop_gradient(side)) for side in (low, high))
        controls[name] = low_now + (high_now - low_now) * share
        first += low.size
    return controls


def shares_of(bounds: Bounds, controls: Controls) -> Shares:
    """The inverse of `within`."""
    columns = []
    for name, (low, high, _) in bounds.items():
        share = (controls[name] - np.asarray(low)) / np.where(high > low, high - low, 1)
        columns.append(share.reshape(len(share), -1))
    return np.concatenate(columns, axis=1).clip(0, 1)

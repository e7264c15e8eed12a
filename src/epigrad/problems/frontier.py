"""The static problem of `selective`: at one state, the fewest new infections for each loss of income."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from epigrad.core.arrays import Array, Scalar, Vector, Whole
from epigrad.core.dynamics import Dynamics
from epigrad.core.model import State
from epigrad.core.numerics import last_true


def frontier_table(
    dynamics: Dynamics, state: State, costs: Vector, most: Vector, activity: Vector, points: int
) -> pd.DataFrame:
    """The frontier, where giving up z ≤ `most` loses the share Σ costs · z² of income.

    A class's ICER is its marginal cost over the marginal infections that it averts.
    """
    losses = np.linspace(0, 1, points) ** 2 * np.sum(costs * most**2)
    z, new, averted, uniform = map(np.asarray, _frontier(dynamics, state, costs, most, activity, losses))
    icers = np.divide(2 * costs * z, averted, out=np.full_like(z, np.nan), where=averted > 0)
    columns = {"lost_income": losses, "new_infections": new, "new_infections_uniform": uniform}
    for name, values in (("z", z), ("icer", icers)):
        columns |= {f"{name}[{place}]": column for place, column in enumerate(values.T)}
    return pd.DataFrame(columns)


@jax.jit
def _frontier(
    dynamics: Dynamics, state: State, costs: Vector, most: Vector, activity: Vector, losses: Vector
) -> tuple[Array, ...]:
    def new(z: Vector) -> Array:
        return dynamics.under({"z": z}).rates(0.0, state)[1]

    def spend(direction: Vector, loss: Scalar) -> Vector:
        """The multiple of `direction`, cut off at the bounds, that loses `loss`."""
        direction = direction / jnp.maximum(direction.max(), 1e-300) * most.max() + 1e-12

        def scaled(exponent: Scalar) -> Vector:
            return jnp.minimum(jnp.exp(exponent) * direction, most)

        return scaled(last_true(lambda exponent: costs @ scaled(exponent) ** 2 < loss, -40.0, 40.0))

    def settle(z: Vector, loss: Scalar) -> Vector:
        """Repeatedly spend the loss where it averts most. At a fixed point the free classes' ICERs are equal."""

        def respend(_: Whole, z: Vector) -> Vector:
            return (z + spend(jnp.maximum(-jax.grad(new)(z), 0) / costs, loss)) / 2

        return jax.lax.fori_loop(0, 150, respend, z)

    def point(loss: Scalar) -> tuple[Array, ...]:
        # New infections are a product of two sums, so there may be several fixed points: try from several sides.
        by_class = [state[name] / costs for name in ("S", "I") if state[name].shape == costs.shape]
        directions = jnp.stack([activity, *by_class, activity**8, activity**-8])
        found = jax.vmap(lambda direction: settle(spend(direction, loss), loss))(directions)
        z = jnp.where(loss > 0, found[jnp.argmin(jax.vmap(new)(found))], 0)
        return z, new(z), -jax.grad(new)(z), new(spend(activity, loss))

    return jax.vmap(point)(losses)

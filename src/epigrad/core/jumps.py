"""When a model's rates jump, so that the solver can step onto those times.

A step that ends on a jump cannot pass over a short event, and it makes the derivative by the jump's time right. By
the time of a jump that the solver is not told of, the derivative is silently 0 (Diffrax issue 363).
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp

from epigrad._xla.switches import Switches
from epigrad.core.arrays import Array, Scalar, Vector
from epigrad.core.dynamics import Dynamics
from epigrad.core.model import Model, State
from epigrad.core.module import values_of
from epigrad.errors import InputError


class Jumps(NamedTuple):
    """The sorted `times` at which the rates jump, and whether the rates are `timed`: changing with time in between."""

    times: Vector | None
    timed: bool

    @classmethod
    def of(cls, dynamics: Dynamics, state: State) -> "Jumps":
        """Read them from the flows and the inputs. A derivative that would miss a jump raises an error when taken."""
        paths, structure = jax.tree.flatten_with_path(dynamics)

        def rates(t: Scalar, state: State, leaves: list[Array]) -> object:
            return jax.tree.unflatten(structure, leaves).rates(t, state)

        found = Switches.of(rates, state, [leaf for _, leaf in paths])
        # A model that slides along its thresholds keeps their derivatives right itself.
        for place in found.hidden | (found.thresholds if type(dynamics.model).slide is Model.slide else set()):
            if isinstance(found.values[place], jax.core.Tracer):
                name = jax.tree_util.keystr(paths[place][0][1:2], simple=True) if place < len(paths) else "a value"
                _not_differentiable(name, found.values[place])
        times = [each for each in found.times if each.size]
        return cls(jnp.sort(jnp.concatenate(times)) if times else None, found.timed)


def setting_jumps(model: Model) -> set[str]:
    """The parameters that set when the rates jump."""
    paths, structure = jax.tree.flatten_with_path(model)

    def rates(t: Scalar, state: State, leaves: list[Array]) -> object:
        return Dynamics.of(jax.tree.unflatten(structure, leaves)).rates(t, state)

    found = Switches.of(rates, jax.eval_shape(lambda: Dynamics.of(model).start()), [leaf for _, leaf in paths])
    names = {
        jax.tree_util.keystr(paths[k][0][:1], simple=True)
        for k in found.timing | found.hidden | found.thresholds
        if k < len(paths)
    }
    return names & values_of(model).keys()


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _not_differentiable(name: str, value: Array) -> Array:
    return value


@_not_differentiable.defjvp
def _refuse(name: str, values: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    raise InputError(
        f"The derivative by {name} would be wrong: it sets when a rate jumps, in a way that the solver cannot follow. "
        "Compare the time itself, as in jnp.where(t < day, before, after); or give the change as an input, "
        "eg.Steps(values, times); or make it smooth, as jax.nn.sigmoid does."
    )

"""The next-generation matrix of any model (van den Driessche and Watmough 2002)."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from epigrad._xla.introspection import uses_first_argument
from epigrad.core.arrays import Array, Mask, Matrix, Number, Scalar, Vector
from epigrad.core.dynamics import Dynamics, net_rates
from epigrad.core.flows import Flow
from epigrad.core.model import State
from epigrad.core.numerics import spectral_radius
from epigrad.core.roles import Roles

#: The work grows as the cube of the entries. Beyond so many, it pays to leave out states that no rate depends on.
_FEW = 32


class Generations:
    """Finds which entries of the state carry infection, and from them the reproduction number in any state.

    People carry infection if infection leads to them and they lead to infection; the removed do not. A state that
    is not people (a weighted prevalence, germs in water) must also die away by itself when nobody is infected.
    """

    def __init__(self, dynamics: Dynamics, t: Scalar, state: State) -> None:
        roles = Roles.of(dynamics)
        self._names = roles.touched + roles.other
        if sum(np.size(state[name]) for name in self._names) > _FEW:
            self._names = tuple(name for name in self._names if _is_read(dynamics, state, name))
        is_people = [np.full(np.size(state[name]), name in roles.touched) for name in self._names]
        self._carries = self._carriers(
            *jax.lax.stop_gradient((dynamics, t, state)), np.concatenate([np.zeros(0, bool), *is_people])
        )

    def cleared(self, state: State) -> State:
        """`state` with nothing left that carries infection."""
        values, unravel = ravel_pytree([state[name] for name in self._names])
        return {**state, **dict(zip(self._names, unravel(jnp.where(self._carries, 0, values)), strict=True))}

    def reproduction(self, dynamics: Dynamics, t: Scalar, state: State) -> jax.Array:
        """The spectral radius of F V⁻¹, where F makes new infections and V moves and removes the infected."""
        if not self._carries.size:
            return jnp.zeros(())
        new, moves = self._linearised(dynamics, t, state, self._carries)
        both = self._carries[:, None] & self._carries
        leaving = jnp.where(both, -moves, jnp.eye(len(both)))
        # Only the entries that infection changes have a row in F, and the radius is that of their block.
        ends = {name for flow in dynamics.flows(t, state) if flow.transmits for name in (flow.source, flow.target)}
        rows = np.flatnonzero(np.concatenate([np.full(np.size(state[name]), name in ends) for name in self._names]))
        if not rows.size:
            return jnp.zeros(())
        return spectral_radius(jnp.where(both, new, 0)[rows] @ jnp.linalg.solve(leaving, np.eye(len(both))[:, rows]))

    def _carriers(self, dynamics: Dynamics, t: Scalar, state: State, is_people: Mask) -> Mask:
        if not is_people.any():
            return np.zeros(0, bool)
        candidates = is_people
        if not is_people.all():

            def unforced(values: jax.Array) -> Vector:
                return self._net(self._flows(dynamics, t, state, values), state, transmits=False)

            nothing = jnp.zeros(len(is_people))
            candidates = is_people | ((unforced(nothing) == 0) & (jnp.diag(jax.jacfwd(unforced)(nothing)) < 0))
        new, moves = self._linearised(dynamics, t, state, candidates, secant=False)
        feeds = (jnp.abs(moves) > 0) & candidates
        infects = ((jnp.abs(new) > 0) & is_people[:, None]).any(axis=0) & candidates

        def widen(pair: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            return pair[0] | (feeds & pair[0][:, None]).any(axis=0), pair[0]

        return jax.lax.while_loop(lambda pair: (pair[0] != pair[1]).any(), widen, (infects, ~infects))[0]

    def _linearised(
        self, dynamics: Dynamics, t: Scalar, state: State, mask: Mask, secant: bool = True
    ) -> tuple[Matrix, Matrix]:
        """The Jacobians of the infection flows and of the others, where the entries in `mask` are zero."""
        values = ravel_pytree([state[name] for name in self._names])[0]
        base = jnp.where(mask, 0, values)
        flows = self._flows(dynamics, t, state, values)

        def rates(values: jax.Array) -> list[Array]:
            return [jnp.asarray(flow.rate, float) for flow in self._flows(dynamics, t, state, values)]

        at_base, slope = jax.linearize(rates, base)
        # A flow need not be linear in the infected (they count in N; people take care). Scale it to its real size.
        scales = [
            _ratio(flow.rate - zero, linear) if secant else 1.0
            for flow, zero, linear in zip(flows, at_base, slope(values - base), strict=True)
        ]

        def column(direction: Vector) -> tuple[Vector, Vector]:
            parts = zip(flows, slope(direction), scales, strict=True)
            changes = [replace(flow, rate=change * scale) for flow, change, scale in parts]
            return self._net(changes, state, transmits=True), self._net(changes, state, transmits=False)

        return jax.vmap(column, out_axes=1)(jnp.eye(len(values)))

    def _flows(self, dynamics: Dynamics, t: Scalar, state: State, values: jax.Array) -> list[Flow]:
        unravel = ravel_pytree([state[name] for name in self._names])[1]
        return dynamics.flows(t, {**state, **dict(zip(self._names, unravel(values), strict=True))})

    def _net(self, flows: list[Flow], state: State, transmits: bool) -> Vector:
        rates = net_rates([flow for flow in flows if flow.transmits == transmits], state)
        return ravel_pytree([rates[name] for name in self._names])[0]


def _is_read(dynamics: Dynamics, state: State, name: str) -> bool:
    def rates(value: Number) -> object:
        return dynamics.rates(jnp.zeros(()), state | {name: value})

    return uses_first_argument(rates, np.zeros(np.shape(state[name])))


def _ratio(actual: Number, linear: Array) -> Array:
    # With so few infected every flow is linear, and the quotient would be rounding error.
    telling = jnp.abs(linear) > 1e-13
    return jnp.where(telling, actual / jnp.where(telling, linear, 1), 1.0)

"""A loop over a window's own days, with its gradient. `jax.lax.scan` would also pay for every day of padding."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

#: (day, state, what all days share, that day's inputs) to (the next state, one number).
Step = Callable[[Any, Any, Any, Any], tuple[Any, Any]]


@eqx.filter_custom_vjp
def each_day(given: tuple[Any, Any, Any], days: Any, step: Step, length: int) -> Any:
    """The number that `step` gives on each of `days`, then zeros up to `length`. It has no forward-mode derivative.

    `given` holds the first state, what all days share, and arrays of daily inputs.
    """
    return _forward(None, given, days, step, length)[0]


def _forward(perturbed: Any, given: tuple[Any, Any, Any], days: Any, step: Step, length: int) -> tuple[Any, Any]:
    start, shared, daily = given

    def advance(day: Any, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        state, numbers, states = carry
        after, number = step(day.astype(float), state, shared, _on(daily, day))
        return after, *_with((numbers, states), day, (number, state))

    states = jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape)), start)
    return jax.lax.fori_loop(0, days, advance, (start, jnp.zeros(length), states))[1:]


def _backward(
    states: Any, cotangents: Any, perturbed: Any, given: tuple[Any, Any, Any], days: Any, step: Step, length: int
) -> tuple[Any, Any, Any]:
    (shared, daily), (held_shared, held_daily) = eqx.partition(given[1:], perturbed[1:])

    def retreat(done: Any, carry: tuple[Any, Any, Any]) -> tuple[Any, Any, Any]:
        day, (by_state, by_shared, by_daily) = days - 1 - done, carry

        def today(state: Any, shared: Any, inputs: Any) -> tuple[Any, Any]:
            inputs = eqx.combine(inputs, _on(held_daily, day))
            return step(day.astype(float), state, eqx.combine(shared, held_shared), inputs)

        # Taking the step again is cheaper than keeping its stages.
        pull_back = jax.vjp(today, _on(states, day), shared, _on(daily, day))[1]
        by_state, more, by_inputs = pull_back((by_state, _on(cotangents, day)))
        return by_state, jax.tree.map(jnp.add, by_shared, more), _with(by_daily, day, by_inputs)

    zeros = jax.tree.map(jnp.zeros_like, (given[0], shared, daily))
    return jax.lax.fori_loop(0, days, retreat, zeros)


each_day.def_fwd(_forward)
each_day.def_bwd(_backward)


def _on(arrays: Any, day: Any) -> Any:
    return jax.tree.map(lambda array: jax.lax.dynamic_index_in_dim(array, day, keepdims=False), arrays)


def _with(arrays: Any, day: Any, rows: Any) -> Any:
    return jax.tree.map(lambda array, row: jax.lax.dynamic_update_index_in_dim(array, row, day, 0), arrays, rows)

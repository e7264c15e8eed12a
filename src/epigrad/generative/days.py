"""A loop over the days of the window, with a custom gradient. Unlike `jax.lax.scan`, it skips the padding."""

from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from epigrad.core.arrays import Array

#: From (day, state, what all days share, that day's inputs) to (the next state, that day's results).
Step: TypeAlias = Callable[[Array, PyTree, PyTree, PyTree], tuple[PyTree, PyTree]]
#: The first state, what all days share, and arrays of daily inputs.
Given: TypeAlias = tuple[PyTree, PyTree, PyTree]


@eqx.filter_custom_vjp
def each_day(given: Given, days: Array, step: Step, blank: PyTree) -> PyTree:
    """`blank`, with the results of `step` in the rows of the first `days`. It has no forward-mode derivative."""
    return _forward(None, given, days, step, blank)[0]


def _forward(perturbed: Given | None, given: Given, days: Array, step: Step, blank: PyTree) -> tuple[PyTree, PyTree]:
    start, shared, daily = given

    def advance(day: Array, carry: tuple[PyTree, PyTree, PyTree]) -> tuple[PyTree, PyTree, PyTree]:
        state, results, states = carry
        after, result = step(day.astype(float), state, shared, _on(daily, day))
        return after, *_with((results, states), day, (result, state))

    length = len(jax.tree.leaves(blank)[0])
    states = jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape)), start)
    return jax.lax.fori_loop(0, days, advance, (start, blank, states))[1:]


def _backward(
    states: PyTree, cotangents: PyTree, perturbed: Given, given: Given, days: Array, step: Step, blank: PyTree
) -> Given:
    (shared, daily), (held_shared, held_daily) = eqx.partition(given[1:], perturbed[1:])
    # A result that nothing used has None for its cotangent.
    cotangents = eqx.combine(cotangents, blank)

    def retreat(done: Array, carry: Given) -> Given:
        day, (by_state, by_shared, by_daily) = days - 1 - done, carry

        def today(state: PyTree, shared: PyTree, inputs: PyTree) -> tuple[PyTree, PyTree]:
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


def _on(arrays: PyTree, day: Array) -> PyTree:
    return jax.tree.map(lambda array: jax.lax.dynamic_index_in_dim(array, day, keepdims=False), arrays)


def _with(arrays: PyTree, day: Array, rows: PyTree) -> PyTree:
    return jax.tree.map(lambda array, row: jax.lax.dynamic_update_index_in_dim(array, row, day, 0), arrays, rows)

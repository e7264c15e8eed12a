"""Steps of the classical fourth-order rule of Runge and Kutta, with their gradient written out.

The gradient keeps only the state at each stage, and goes back through the stages in a loop like the one forwards.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from epigrad.core.arrays import Array, Scalar

T = TypeVar("T")
_Leaves = list[Array]
_Pair = tuple[_Leaves, _Leaves]
_Triple = tuple[_Leaves, _Leaves, _Leaves]
#: The rates at a time and a state, given all else that they read.
_Rates = Callable[[Array, _Leaves, _Leaves], _Leaves]

#: For each stage, in steps: its time, its weight, and how far ahead of the start its rates put the next one.
_TIMES, _WEIGHTS, _AHEAD = np.array([0, 0.5, 0.5, 1]), np.array([1, 2, 2, 1]) / 6, np.array([0.5, 0.5, 1, 0])
_STAGES = len(_TIMES)


def stepped(field: Callable[[Scalar, T], T], t: Scalar, length: float, y: T, steps: int) -> T:
    """`y` after `length`, in equal `steps`. It has a gradient, but no forward derivative."""
    t = jnp.asarray(t, float)
    closed, (leaves, structure) = jax.make_jaxpr(field)(t, y), jax.tree.flatten(y)
    jaxpr = closed.jaxpr

    def rates(time: Array, at: _Leaves, given: _Leaves) -> _Leaves:
        return jax.core.eval_jaxpr(jaxpr, given[1:], given[0] + time, *at)

    return jax.tree.unflatten(structure, _solved((leaves, [t, *closed.consts]), rates, length / steps, steps))


@eqx.filter_custom_vjp
def _solved(inputs: _Pair, rates: _Rates, h: float, steps: int) -> _Leaves:
    return _forward(inputs, rates, h, steps)[0]


@_solved.def_fwd
def _solved_and_visited(_: object, inputs: _Pair, rates: _Rates, h: float, steps: int) -> _Pair:
    return _forward(inputs, rates, h, steps)


def _forward(inputs: _Pair, rates: _Rates, h: float, steps: int) -> _Pair:
    """The end, and the state at each stage."""
    y, given = inputs

    def step(carry: _Pair, k: Array) -> tuple[_Pair, None]:
        start, visited = carry

        def stage(carry: _Triple, now: tuple[Array, ...]) -> tuple[_Triple, None]:
            (at, end, visited), (place, time, weight, ahead) = carry, now
            slopes = rates(h * k + time, at, given)
            pairs = zip(visited, at, strict=True)
            visited = [jax.lax.dynamic_update_index_in_dim(*pair, _STAGES * k + place, 0) for pair in pairs]
            return (_plus(start, ahead, slopes), _plus(end, weight, slopes), visited), None

        stages = np.arange(_STAGES, dtype=np.uint32), h * _TIMES, h * _WEIGHTS, h * _AHEAD
        _, end, visited = jax.lax.scan(stage, (start, start, visited), stages)[0]
        return (end, visited), None

    nowhere: _Leaves = [jnp.zeros((_STAGES * steps, *each.shape)) for each in y]
    return jax.lax.scan(step, (y, nowhere), np.arange(steps, dtype=np.uint32))[0]


@_solved.def_bwd
def _backward(
    visited: _Leaves, by_end: _Leaves, perturbed: PyTree, inputs: _Pair, rates: _Rates, h: float, steps: int
) -> _Pair:
    """Each `by_x` is the gradient by x. Equinox gives None for one that is 0."""
    by_end = [jnp.zeros_like(each) if by is None else by for each, by in zip(inputs[0], by_end, strict=True)]
    moving, still = eqx.partition(inputs[1], perturbed[1])

    def rates_by(time: Array, at: _Leaves, moving: _Leaves) -> _Leaves:
        return rates(time, at, eqx.combine(moving, still))

    def step(carry: _Pair, k: Array) -> tuple[_Pair, None]:
        by_end, by_moving = carry

        def stage(carry: _Triple, now: tuple[Array, ...]) -> tuple[_Triple, None]:
            (by_slopes, by_start, by_moving), (place, time, weight_before, ahead_before) = carry, now
            at = [jax.lax.dynamic_index_in_dim(each, _STAGES * k + place, keepdims=False) for each in visited]
            by_at, more = jax.vjp(partial(rates_by, h * k + time), at, moving)[1](by_slopes)
            by_slopes = _plus([weight_before * each for each in by_end], ahead_before, by_at)
            return (by_slopes, _plus(by_start, 1, by_at), _plus(by_moving, 1, more)), None

        stages = np.arange(_STAGES, dtype=np.uint32), h * _TIMES, h * np.roll(_WEIGHTS, 1), h * np.roll(_AHEAD, 1)
        last = [h * _WEIGHTS[-1] * each for each in by_end], by_end, by_moving
        _, by_start, by_moving = jax.lax.scan(stage, last, stages, reverse=True)[0]
        return (by_start, by_moving), None

    nothing = jax.tree.map(jnp.zeros_like, moving)
    return jax.lax.scan(step, (by_end, nothing), np.arange(steps, dtype=np.uint32), reverse=True)[0]


def _plus(values: _Leaves, factor: Array | float, changes: _Leaves) -> _Leaves:
    return jax.tree.map(lambda value, change: value + factor * change, values, changes)

"""Integrating differential equations by a Diffrax method, in fixed or adaptive steps.

`advance` crosses one interval, `trajectory` saves an adaptive solve at many times, and `rollout` repeats a step for
each row of some inputs. Simulations, fits, regions and policies all step through these.
"""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple, TypeAlias, TypeVar, cast

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from epigrad.core.arrays import Array, Scalar, Truth
from epigrad.core.solver import Field, Solver

T = TypeVar("T")

#: From (the row's number, state, what all rows share, that row's inputs) to (the next state, that row's results).
Step: TypeAlias = Callable[[Array, PyTree, PyTree, PyTree], tuple[PyTree, PyTree]]
#: The first state, what all rows share, and the inputs by row.
Given: TypeAlias = tuple[PyTree, PyTree, PyTree]


class FixedSteps(NamedTuple):
    """Equal steps of an explicit Runge–Kutta method. Nothing controls their error, so check it against a `Solver`.

    The stages are taken from the method's tableau, since Diffrax's own step takes half as long again in a gradient.
    They are written out unless `looped`, which suits a large field: it is compiled once, and a gradient keeps only the
    state at each stage.
    """

    method: type[diffrax.AbstractERK]
    substeps: int = 1
    looped: bool = False


class RK4(diffrax.AbstractERK):
    """The classical fourth-order method, which Diffrax lacks. It estimates no error, so it is for `FixedSteps` only."""

    tableau: ClassVar[diffrax.ButcherTableau] = diffrax.ButcherTableau(
        a_lower=(np.array([0.5]), np.array([0, 0.5]), np.array([0, 0, 1.0])),
        b_sol=np.array([1, 2, 2, 1]) / 6,
        b_error=np.zeros(4),
        c=np.array([0.5, 0.5, 1.0]),
    )
    interpolation_cls: ClassVar[Callable[..., diffrax.AbstractLocalInterpolation]] = (
        diffrax.ThirdOrderHermitePolynomialInterpolation.from_k
    )

    def order(self, terms: diffrax.AbstractTerm) -> int:
        return 4


def advance(field: Field, t: Scalar, length: Scalar, y: T, args: PyTree, solver: FixedSteps | Solver) -> T:
    """Integrate dy/dt = field(t, y, args) from `t` to `t + length`. An adaptive solve that fails gives NaN."""
    if isinstance(solver, FixedSteps):
        return (_looped if solver.looped else _unrolled)(field, t, length / solver.substeps, y, args, solver)
    alive = jnp.isfinite(ravel_pytree((y, field(t, y, args)))[0]).all()
    # An empty interval after a failure, or the solver would spend all its steps on each later one.
    solution, ok = solver.solve(field, y, t, jnp.where(alive, t + length, t), args, diffrax.SaveAt(t1=True))
    return jax.tree.map(lambda saved: jnp.where(ok & alive, saved[0], jnp.nan), solution.ys)


def trajectory(
    field: Field, times: jax.Array, y: T, args: PyTree, solver: Solver, prechecked: bool = False
) -> tuple[T, Truth]:
    """Integrate adaptively from time 0, and give `y` at `times` and whether it succeeded. See `Solver.solve`."""
    saveat = diffrax.SaveAt(ts=times)
    solution, ok = solver.solve(field, y, 0.0, times[-1], args, saveat, prechecked=prechecked)
    return cast(T, solution.ys), ok


def _butcher(method: type[diffrax.AbstractERK]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Read a method's a, b and c, less any last stage that serves only the estimate of the error."""
    tableau = cast(diffrax.ButcherTableau, method.tableau)
    b = np.trim_zeros(tableau.b_sol, "b")
    a = np.array([np.pad(row, (0, len(b) - len(row))) for row in (np.zeros(0), *tableau.a_lower)[: len(b)]])
    return a, b, np.append(0, tableau.c)[: len(b)]


def _unrolled(field: Field, t: Scalar, h: Scalar, y: T, args: PyTree, solver: FixedSteps) -> T:
    a, b, c = _butcher(solver.method)

    @jax.jit
    def step(t0: Scalar, h: Scalar, y: T, args: PyTree) -> T:
        def ahead(weights: np.ndarray, rates: list[T]) -> T:
            def moved(value: Array, *slopes: Array) -> Array:
                terms = [float(weight) * slope for weight, slope in zip(weights, slopes, strict=False) if weight]
                return value + h * sum(terms[1:], terms[0])

            return jax.tree.map(moved, y, *rates)

        rates = [field(t0, y, args)]
        for time, weights in zip(c[1:], a[1:], strict=True):
            rates.append(field(t0 + h * time, ahead(weights, rates), args))
        return ahead(b, rates)

    if solver.substeps == 1:
        return step(t, h, y, args)
    return jax.lax.scan(lambda y, k: (step(t + k * h, h, y, args), None), y, jnp.arange(solver.substeps))[0]


def _looped(field: Field, t: Scalar, h: Scalar, y: T, args: PyTree, solver: FixedSteps) -> T:
    """Scan over the stages of all steps. `points` are the partial sums for the stages that a slope feeds into."""
    (a, b, c), rates = _butcher(solver.method), jax.checkpoint(field, prevent_cse=False)
    bands = [np.pad(a.diagonal(-k), (0, k)) for k in range(1, len(b)) if np.tril(a, -k).any()]

    def stage(carry: tuple[T, list[T], T], row: PyTree) -> tuple[tuple[T, list[T], T], None]:
        (start, points, end), (time, weight, feeds, last) = carry, row
        slopes = rates(t + time, points[0], args)

        def moved(point: T, by: Array) -> T:
            return jax.tree.map(lambda value, slope: value + by * slope, point, slopes)

        end, points = moved(end, weight), [*points[1:], start]
        if solver.substeps > 1:
            points = [jax.tree.map(partial(jnp.where, last), end, each) for each in points]
        return (points[-1], list(map(moved, points, feeds)), end), None

    steps, stages = np.divmod(np.arange(solver.substeps * len(b)), len(b))
    rows = h * (steps + c[stages]), h * b[stages], [h * band[stages] for band in bands], stages == len(b) - 1
    return jax.lax.scan(stage, (y, [y] * len(bands), y), rows)[0][2]


@eqx.filter_custom_vjp
def rollout(given: Given, count: Array, step: Step, blank: PyTree) -> PyTree:
    """Run `step` on the first `count` rows, and put its results in those rows of `blank`.

    Unlike `jax.lax.scan` it skips the padding. So its gradient is its own, and it has no forward-mode derivative.
    """
    return _forward(None, given, count, step, blank)[0]


def _forward(perturbed: Given | None, given: Given, count: Array, step: Step, blank: PyTree) -> tuple[PyTree, PyTree]:
    start, shared, rows = given

    def ahead(row: Array, carry: tuple[PyTree, PyTree, PyTree]) -> tuple[PyTree, PyTree, PyTree]:
        state, results, states = carry
        after, result = step(row.astype(float), state, shared, _on(rows, row))
        return after, *_with((results, states), row, (result, state))

    length = len(jax.tree.leaves(blank)[0])
    states = jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape)), start)
    return jax.lax.fori_loop(0, count, ahead, (start, blank, states))[1:]


def _backward(
    states: PyTree, cotangents: PyTree, perturbed: Given, given: Given, count: Array, step: Step, blank: PyTree
) -> Given:
    (shared, rows), (held_shared, held_rows) = eqx.partition(given[1:], perturbed[1:])
    # A result that nothing used has None for its cotangent.
    cotangents = eqx.combine(cotangents, blank)

    def retreat(done: Array, carry: Given) -> Given:
        row, (by_state, by_shared, by_rows) = count - 1 - done, carry

        def one(state: PyTree, shared: PyTree, inputs: PyTree) -> tuple[PyTree, PyTree]:
            inputs = eqx.combine(inputs, _on(held_rows, row))
            return step(row.astype(float), state, eqx.combine(shared, held_shared), inputs)

        # Taking the step again is cheaper than keeping its stages.
        pull_back = jax.vjp(one, _on(states, row), shared, _on(rows, row))[1]
        by_state, more, by_inputs = pull_back((by_state, _on(cotangents, row)))
        return by_state, jax.tree.map(jnp.add, by_shared, more), _with(by_rows, row, by_inputs)

    zeros = jax.tree.map(jnp.zeros_like, (given[0], shared, rows))
    return jax.lax.fori_loop(0, count, retreat, zeros)


rollout.def_fwd(_forward)
rollout.def_bwd(_backward)


def _on(arrays: PyTree, row: Array) -> PyTree:
    return jax.tree.map(lambda array: jax.lax.dynamic_index_in_dim(array, row, keepdims=False), arrays)


def _with(arrays: PyTree, row: Array, new: PyTree) -> PyTree:
    return jax.tree.map(lambda array, each: jax.lax.dynamic_update_index_in_dim(array, each, row, 0), arrays, new)

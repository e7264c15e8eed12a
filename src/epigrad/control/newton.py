"""Newton's method for a schedule, by differential dynamic programming (Jacobson and Mayne 1970).

A backward pass gives each share a step, and feedback gains on whatever changes before it. A forward pass applies them.
The work is proportional to the horizon. The gradient is exact. The curvature is approximate, which affects only the
speed of convergence.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from epigrad.control.descent import Terms, projected_gradient
from epigrad.control.instance import Instance
from epigrad.control.shares import Shares
from epigrad.control.stages import Stages
from epigrad.core.arrays import Array, Matrix, Scalar, Truth, Vector, Whole

# Shares stay this far inside their bounds, where a cost such as a root has no slope.
_MARGIN = 1e-13
_ROUNDOFF = 1e-14
_HALVINGS, _PATIENCE = 6, 6
_LEAST_DAMPING = 1e-6


class _Path(NamedTuple):
    merit: Scalar
    given: Matrix  # by step, the carried numbers and then the shares
    points: Array  # by step and node


class _Law(NamedTuple):
    """How each share should change: by its step, plus its gains times the changes in all that is given before it."""

    steps: Matrix
    gains: Array
    slope: Scalar  # of the merit, along the steps
    gradient: Matrix


class _Ahead(NamedTuple):
    """The cost-to-go near a point: its gradient with the shares fixed, and its quadratic model under the feedback."""

    costate: Vector
    slope: Vector
    curvature: Matrix


class _Loop(NamedTuple):
    path: _Path
    law: _Law
    damping: Scalar
    iterations: Whole
    idle: Whole  # iterations since the last gain


@partial(jax.jit, static_argnames="substeps")
def descend(
    instance: Instance,
    shares: Shares,
    terms: Terms,
    weights: Matrix,
    tolerance: Scalar,
    iterations: Whole,
    *,
    substeps: int,
) -> tuple[Shares, Matrix, Whole]:
    """Descend until the projected gradient is within `tolerance`: the shares, their gradient, and the iterations."""
    stages = Stages(instance, terms, substeps)

    def unfinished(loop: _Loop) -> Truth:
        far = projected_gradient(loop.path.given[:, stages.carried :], loop.law.gradient, weights) > tolerance
        going = (loop.iterations < iterations) & jnp.isfinite(loop.path.merit) & (loop.idle < _PATIENCE)
        return (loop.iterations < 0) | (far & going)

    def iterate(loop: _Loop) -> _Loop:
        path, halvings = _line_search(stages, loop.path, loop.law, loop.iterations < 0)
        damping = loop.damping * jnp.where(halvings == 0, 0.25, 2.0**halvings)
        damping = jnp.maximum(damping, _LEAST_DAMPING)
        idle = jnp.where(path.merit < loop.path.merit - _ROUNDOFF, 0, loop.idle + 1)
        return _Loop(path, _backward(stages, path, damping * weights[:, 0]), damping, loop.iterations + 1, idle)

    # Iteration -1 takes a step of zero, which finds the first path without compiling the model a further time.
    given = jnp.pad(shares, ((0, 0), (stages.carried, 0)))
    path = _Path(jnp.asarray(jnp.inf, float), given, jnp.zeros((len(shares), stages.moves + 1, stages.size)))
    law = _Law(0 * shares, jnp.zeros((*shares.shape, given.shape[1])), jnp.zeros(()), 0 * shares)
    path, law, _, count, _ = jax.lax.while_loop(unfinished, iterate, _Loop(path, law, jnp.ones(()), -1, 0))
    finite = jnp.isfinite(path.merit)
    return jnp.where(finite, path.given[:, stages.carried :], shares), jnp.where(finite, law.gradient, jnp.nan), count


def _line_search(stages: Stages, path: _Path, law: _Law, first: Truth) -> tuple[_Path, Whole]:
    """The path after the longest step that gains enough, and how often it was halved. `path` if none does."""

    def attempt(carry: PyTree) -> PyTree:
        length = 0.5 ** (carry[1] + 1)
        tried = _forward(stages, path, law, length)
        gains = jnp.isfinite(tried.merit) & (tried.merit <= path.merit + 1e-4 * length * law.slope + _ROUNDOFF)
        return tried, carry[1] + 1, gains | first

    tried, halvings, found = jax.lax.while_loop(
        lambda carry: ~carry[2] & (carry[1] < _HALVINGS), attempt, (path, jnp.asarray(-1), jnp.asarray(False))
    )
    return jax.tree.map(partial(jnp.where, found), tried, path), halvings


def _forward(stages: Stages, path: _Path, law: _Law, length: Scalar) -> _Path:
    def step(carry: PyTree, row: PyTree) -> tuple[PyTree, tuple[Vector, Matrix]]:
        (carried, merit), (opened, before, steps, gains, multipliers) = carry, row

        def choose(column: Whole, given: jax.Array) -> jax.Array:
            share = given[stages.carried + column] + length * steps[column] + jnp.sum(gains[column] * (given - before))
            return given.at[stages.carried + column].set(share.clip(_MARGIN, 1 - _MARGIN))

        def move(carry: tuple[Vector, Scalar], node: Array) -> tuple[tuple[Vector, Scalar], Vector]:
            moved = stages.move(carry[0], opened, node)
            point = jnp.concatenate([moved[:-1], carry[0][stages.moving :]])
            return (point, carry[1] + stages.price * moved[-1]), point

        given = jax.lax.fori_loop(0, stages.width, choose, jnp.concatenate([carried, before[stages.carried :]]))
        first, cost = stages.opening(given, opened)
        (last, cost), later = jax.lax.scan(move, (first, cost), jnp.arange(stages.moves))
        points, checks = jnp.concatenate([first[None], later]), stages.substeps * jnp.arange(stages.checks + 1)
        if stages.checked:
            each = jax.vmap(stages.penalty, (0, None, 0, None))
            cost += jnp.sum(each(points[:: stages.substeps], opened, checks, multipliers))
        return (last[: stages.carried], merit + cost), (given, points)

    rows = _openings(stages), path.given, law.steps, law.gains, stages.multipliers
    (_, merit), (given, points) = jax.lax.scan(step, (stages.first, jnp.zeros(())), rows)
    return _Path(merit + stages.closing(points[-1, -1]), given, points)


def _backward(stages: Stages, path: _Path, damping: Vector) -> _Law:
    def step(ahead: _Ahead, row: PyTree) -> tuple[_Ahead, tuple[Array, ...]]:
        opened, given, points, multipliers, damping = row
        ahead = _through_step(stages, ahead, opened, points, multipliers)
        if stages.opens:
            ahead = _through_opening(stages, ahead, opened, given)
        slope, curvature, law = _eliminate(stages, ahead, given, damping)
        kept, rest = stages.carried, (0, stages.size - stages.carried)
        before = _Ahead(
            *(jnp.pad(each, rest) for each in (ahead.costate[:kept], slope[:kept], curvature[:kept, :kept]))
        )
        return before, (*law, ahead.costate[kept:])

    gradient, curvature = _expanded(stages.closing, path.points[-1, -1])
    rows = _openings(stages), path.given, path.points, stages.multipliers, damping
    steps, gains, slopes, gradient = jax.lax.scan(step, _Ahead(gradient, gradient, curvature), rows, reverse=True)[1]
    return _Law(steps, gains, jnp.sum(slopes), gradient)


def _through_step(
    stages: Stages, ahead: _Ahead, opened: Scalar, points: Matrix, multipliers: dict[str, Array]
) -> _Ahead:
    """From a step's last point back to its first. The model's own curvature is added by the trapezium rule."""
    moving, each = stages.moving, jnp.eye(stages.size)

    def back(ahead: _Ahead, point: Vector, node: Array) -> _Ahead:
        move = partial(stages.move, opened=opened, node=node)
        rows = jax.vmap(lambda direction: jax.jvp(move, (point,), (direction,))[1])(each)
        return _pulled(ahead, jnp.concatenate([rows[:, :-1], each[:, moving:]], axis=1), stages.price * rows[:, -1])

    def prices(ahead: _Ahead) -> Vector:
        # Under limits, the costate would count penalties that this very step is about to remove.
        return jnp.append((ahead.slope if stages.checked else ahead.costate)[:moving], stages.price)

    def visit(ahead: _Ahead, row: tuple[Vector, Array]) -> tuple[_Ahead, None]:
        point, node = row
        before = after = jax.lax.cond(node < stages.moves, back, lambda ahead, *_: ahead, ahead, point, node)
        if stages.checked:
            push, stiffness = _expanded(lambda point: stages.penalty(point, opened, node, multipliers), point)
            before = _Ahead(after.costate + push, after.slope + push, after.curvature + stiffness)
        weights = stages.length / 2 * ((node < stages.moves) * prices(after) + (node > 0) * prices(before))

        def hamiltonian(point: Vector) -> Scalar:
            return jnp.sum(weights * stages.rates(point[:moving], point[moving:], *stages.times(opened, node)))

        return before._replace(curvature=before.curvature + _expanded(hamiltonian, point)[1]), None

    return jax.lax.scan(visit, ahead, (points, jnp.arange(stages.moves + 1)), reverse=True)[0]


def _through_opening(stages: Stages, ahead: _Ahead, opened: Scalar, given: Vector) -> _Ahead:
    def priced(given: Vector) -> Scalar:
        point, cost = stages.opening(given, opened)
        return jnp.sum(ahead.slope * point) + cost

    jacobian, gradient = jax.jacfwd(stages.opening)(given, opened)
    pulled = _pulled(ahead, jacobian.T, gradient)
    return pulled._replace(curvature=pulled.curvature + _expanded(priced, given)[1])


def _eliminate(
    stages: Stages, ahead: _Ahead, given: Vector, damping: Scalar
) -> tuple[Vector, Matrix, tuple[Vector, Matrix, Vector]]:
    """Minimise over a step's shares one at a time, the last first: the quadratic that is left, and their law."""

    def one(carry: tuple[Vector, Matrix], place: Whole) -> tuple[tuple[Vector, Matrix], tuple[Array, Array, Array]]:
        slope, curvature = carry
        pull, row = slope[place], jnp.where(jnp.arange(len(given)) < place, curvature[place], 0.0)
        room = jnp.where(pull > 0, given[place], 1 - given[place])
        # Made positive, so that the step descends; damped most near a bound; and enough to stop the step at the bound.
        damped = jnp.abs(curvature[place, place]) + damping / (4 * given[place] * (1 - given[place]) + 0.01)
        stiffness = jnp.maximum(damped, jnp.abs(pull) / room)
        step, gains = -pull / stiffness, -row / stiffness
        return (slope + step * row, curvature + gains[:, None] * row), (step, gains, step * pull)

    places = stages.carried + jnp.arange(stages.width)
    (slope, curvature), law = jax.lax.scan(
        one, (ahead.slope, (ahead.curvature + ahead.curvature.T) / 2), places, reverse=True
    )
    return slope, curvature, law


def _pulled(ahead: _Ahead, jacobian: Matrix, gradient: Vector) -> _Ahead:
    """Carry `ahead` back to an earlier point, by the `jacobian` between them and the `gradient` of the cost between."""
    costate, slope = (gradient + (jacobian * each).sum(axis=1) for each in ahead[:2])
    return _Ahead(costate, slope, jacobian @ ahead.curvature @ jacobian.T)


def _expanded(function: Callable[[Vector], Scalar], point: Vector) -> tuple[Vector, Matrix]:
    """The gradient and the Hessian, in which what is not finite counts as 0."""
    along = jax.vmap(lambda direction: jax.jvp(jax.grad(function), (point,), (direction,)), out_axes=(None, 0))
    gradient, hessian = along(jnp.eye(len(point)))
    return gradient, jnp.where(jnp.isfinite(hessian), hessian, 0.0)


def _openings(stages: Stages) -> Vector:
    return stages.horizon.every * jnp.arange(stages.horizon.steps, dtype=jnp.float64)

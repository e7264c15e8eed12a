"""Newton's method for a schedule, by differential dynamic programming (Jacobson and Mayne 1970), as an Optax optimiser.

A backward pass gives each share a step, and feedback gains on whatever changes before it. A forward pass applies them.
Both go through `Shooting.step`, so the work is proportional to the horizon. The gradient is exact. The curvature is
approximate, which affects only the speed of convergence.
"""

import re
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from epigrad.control.instance import Instance
from epigrad.control.shares import Shares, within
from epigrad.control.shooting import Limits, Shooting, excess_of, field, tempered
from epigrad.core.arrays import Array, Matrix, Scalar, Vector, Whole
from epigrad.core.rollout import FixedSteps, advance

# Shares stay this far inside their bounds, where a cost such as a root has no slope.
_MARGIN = 1e-13
_ROUNDOFF = 1e-14
_HALVINGS = 6
_LEAST_DAMPING = 1e-6
# The operations of JAX that may have a gradient and yet no forward or second derivative.
_FIRST_ORDER = re.compile(r"= (custom_vjp_call|pure_callback|ffi_call|igammac?|eig)\b")

#: The augmented Lagrangian, of the loss and of the limits' excess. Each has a first axis of one draw.
Merit = Callable[[Vector, Matrix], Scalar]
_Excess = dict[str, Array]
# Where a stage ends, its cost, and its limits' excess.
_Outputs = tuple[Vector, Scalar, _Excess]


class NewtonState(NamedTuple):
    """The merit and its gradient at the present shares, and the next step.

    `given` has a row for each step: the numbers carried into it, and then its shares. A share is to change by its entry
    in `steps`, plus its `gains` times the changes in all that is given before it. `slope` is the merit's along that.
    """

    value: Scalar
    grad: Matrix
    given: Matrix
    steps: Matrix
    gains: Array
    slope: Scalar
    damping: Scalar


class _Path(NamedTuple):
    given: Matrix
    last: Vector
    loss: Scalar
    excess: tuple[_Excess, _Excess]  # of the limits at the checks, and of those on totals


class _CostToGo(NamedTuple):
    """The merit near a point: its gradient with the shares fixed, and its quadratic model under the feedback."""

    costate: Vector
    slope: Vector
    curvature: Matrix


class _Stages:
    """`Shooting` on vectors. A stage ends in the numbers that are `carried` into the next, and then its inputs."""

    def __init__(self, instance: Instance, method: type[diffrax.AbstractERK], substeps: int) -> None:
        self.shooting = Shooting(instance, partial(advance, field, solver=FixedSteps(method, substeps, looped=True)))
        horizon, idle, state = self.shooting.horizon, self.shooting.idle, instance.start()
        self.times, self.sums = horizon.every * jnp.arange(1.0 * horizon.steps), self.shooting.no_sums(state)
        priced = {name: idle[name] for name in self.shooting.change_costs(0.0, idle, idle)}
        self.first, self._carried = ravel_pytree((state, self.sums["totals"], priced))
        self._inputs = ravel_pytree(
            jax.tree.map(lambda each: jnp.asarray(each, float), self.shooting.decided(self.times[0], state, idle))
        )[1]
        self.carried = len(self.first)

    def step(self, t: Scalar, given: jax.Array) -> _Outputs:
        state, totals, before = self._carried(given[: self.carried])
        controls = {k: v[0] for k, v in within(self.shooting.instance.bounds(), given[None, self.carried :]).items()}
        (state, sums), inputs, (limits, _), _ = self.shooting.step((state, self.sums | {"totals": totals}), t, controls)
        point = ravel_pytree((state, sums["totals"], {name: controls[name] for name in before}, inputs))[0]
        return point, sum(self.shooting.change_costs(t, before, controls).values(), sums["loss"]), _excess(limits)

    def end(self, point: jax.Array) -> _Outputs:
        state, totals, _ = self._carried(point[: self.carried])
        costs, limits = self.shooting.end(state, totals, self._inputs(point[self.carried :]))
        return jnp.zeros(0), sum(costs.values(), jnp.zeros(())), _excess(limits)


@jax.jit
def twice_differentiable(instance: Instance) -> bool:
    """Tell from the operations in a step whether Newton's method can differentiate it."""
    stages, width = _Stages(instance, diffrax.Tsit5, 1), sum(low.size for low, _, _ in instance.bounds().values())
    program = jax.make_jaxpr(lambda t, given: stages.end(jnp.asarray(stages.step(t, given)[0])))
    return not _FIRST_ORDER.search(str(program(stages.times[0], jnp.pad(stages.first, (0, width)))))


def newton(instance: Instance, merit: Merit, weights: Matrix, substeps: int) -> optax.GradientTransformationExtraArgs:
    """Make the optimiser, whose parameters are the shares. Its first update is zero, and only finds the first step.

    Like Optax's line searches, it leaves the value and the gradient in its state. `weights` scale the damping by step.
    """
    # The curvature comes from a method with half the stages. Tsit5's own takes twice as long, and saves no iterations.
    stages, rough = _Stages(instance, diffrax.Tsit5, substeps), _Stages(instance, diffrax.Bosh3, substeps)

    def merit_of(loss: Scalar, excess: tuple[_Excess, _Excess]) -> Scalar:
        return merit(jnp.atleast_1d(loss), ravel_pytree(excess[0] | excess[1])[0].astype(float)[None])

    def init(shares: Shares) -> NewtonState:
        given, zeros = jnp.pad(shares, ((0, 0), (stages.carried, 0))), jnp.zeros_like(shares)
        gains = jnp.zeros((*shares.shape, given.shape[1]))
        return NewtonState(jnp.asarray(jnp.inf, float), zeros, given, zeros, gains, jnp.zeros(()), jnp.ones(()))

    def update(_: Matrix, state: NewtonState, shares: Shares, **extra: Any) -> tuple[Matrix, NewtonState]:
        @jax.jit
        def forward(length: Scalar) -> _Path:
            return _forward(stages, state, length)

        def attempt(carry: PyTree) -> PyTree:
            """Halve the step until it gains enough (Armijo). After the last halving, take none."""
            halvings = carry[2] + 1
            length = jnp.where(halvings > _HALVINGS, 0.0, 0.5**halvings)
            path = forward(length)
            value = merit_of(path.loss, path.excess)
            gains = jnp.isfinite(value) & (value <= state.value + 1e-4 * length * state.slope + _ROUNDOFF)
            return path, value, halvings, gains | (halvings > _HALVINGS)

        blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), forward.eval_shape(jnp.zeros(())))
        first = blank, state.value, jnp.asarray(-1), jnp.asarray(False)
        path, value, halvings, _ = jax.lax.while_loop(lambda carry: ~carry[3], attempt, first)
        damping = jnp.maximum(state.damping * jnp.where(halvings == 0, 0.25, 2.0**halvings), _LEAST_DAMPING)
        gradient, steps, gains, slope = _backward(stages, rough, merit_of, path, damping * weights[:, 0])
        state = NewtonState(value, gradient, path.given, steps, gains, slope, damping)
        return path.given[:, stages.carried :] - shares, state

    return optax.GradientTransformationExtraArgs(init, update)


def _forward(stages: _Stages, state: NewtonState, length: Scalar) -> _Path:
    def step(carried: PyTree, row: PyTree) -> tuple[PyTree, PyTree]:
        t, before, steps, gains = row

        def choose(column: Whole, given: jax.Array) -> jax.Array:
            move = length * steps[column] + jnp.sum(gains[column] * (given - before))
            share = given[stages.carried + column] + jnp.where(length > 0, move, 0)
            return given.at[stages.carried + column].set(share.clip(_MARGIN, 1 - _MARGIN))

        given = jax.lax.fori_loop(0, len(steps), choose, jnp.concatenate([carried, before[stages.carried :]]))
        point, cost, excess = stages.step(t, given)
        return point[: stages.carried], (given, point, cost, excess)

    rows = stages.times, state.given, state.steps, state.gains
    given, points, costs, checked = jax.lax.scan(step, stages.first, rows)[1]
    _, terminal, totals = stages.end(points[-1])
    return _Path(given, points[-1], costs.sum() + terminal, (checked, totals))


def _backward(
    stages: _Stages, rough: _Stages, merit: Callable[..., Scalar], path: _Path, damping: Vector
) -> tuple[Matrix, Matrix, Array, Scalar]:
    """Give the gradient, and the steps, gains and slope of `NewtonState`."""
    # The merit is linear in the loss and a sum over the checks, so one product gives the diagonal of its Hessian.
    at, kept = (path.loss, path.excess), stages.carried
    (price, pressure), (_, stiffness) = jax.jvp(jax.grad(merit, (0, 1)), at, jax.tree.map(jnp.ones_like, at))

    def pulled(
        ahead: _CostToGo, jacobian: Matrix, curved: Callable[..., _Outputs], at: Vector, limits: PyTree
    ) -> _CostToGo:
        """Carry the cost-to-go back from a stage's outputs to what it is given."""
        push, stiff = (ravel_pytree(each)[0].astype(float) for each in limits)
        costate, slope = (jnp.concatenate([each, price[None], push]) for each in ahead[:2])
        # Under limits, the costate would count penalties that this very step is about to remove.
        prices = slope if path.excess[0] else costate
        hessian = jax.hessian(lambda at: jnp.sum(prices * ravel_pytree(curved(at))[0]))(at)
        moves, excess = jacobian[:, : len(ahead.slope)], jacobian[:, len(ahead.slope) + 1 :]
        curvature = moves @ ahead.curvature @ moves.T + (stiff * excess) @ excess.T
        costate, slope = ((jacobian * each).sum(axis=1) for each in (costate, slope))
        return _CostToGo(costate, slope, curvature + jnp.where(jnp.isfinite(hessian), hessian, 0.0))

    def step(ahead: _CostToGo, row: PyTree) -> tuple[_CostToGo, tuple[Array, ...]]:
        t, given, limits, damping, jacobian = row
        ahead = pulled(ahead, jacobian, partial(rough.step, t), given, limits)
        slope, curvature, law = _eliminate(ahead, given, kept, damping)
        before = ahead.costate[:kept], slope[:kept], curvature[:kept, :kept]
        return _CostToGo(*(jnp.pad(each, (0, len(path.last) - kept)) for each in before)), (ahead.costate[kept:], *law)

    nothing = _CostToGo(jnp.zeros(0), jnp.zeros(0), jnp.zeros((0, 0)))
    jacobian = jax.jacfwd(lambda point: ravel_pytree(stages.end(point))[0])(path.last).T
    last = pulled(nothing, jacobian, stages.end, path.last, (pressure[1], stiffness[1]))
    rows = stages.times, path.given, (pressure[0], stiffness[0]), damping, _jacobians(stages, path.given)
    gradient, steps, gains, slopes = jax.lax.scan(step, last, rows, reverse=True)[1]
    return gradient, steps, gains, jnp.sum(slopes)


def _eliminate(
    ahead: _CostToGo, given: Vector, carried: int, damping: Scalar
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

    first = ahead.slope, (ahead.curvature + ahead.curvature.T) / 2
    (slope, curvature), law = jax.lax.scan(one, first, jnp.arange(carried, len(given)), reverse=True)
    return slope, curvature, law


def _jacobians(stages: _Stages, given: Matrix) -> Array:
    """Differentiate every stage: by step, number given and output. With the steps on the last axis, XLA vectorises."""
    every = partial(jax.vmap(lambda t, given: ravel_pytree(stages.step(t, given))[0], (0, 1), 1), stages.times)
    directions = jnp.broadcast_to(jnp.eye(given.shape[1])[..., None], (given.shape[1], *given.T.shape))
    return jax.vmap(lambda along: jax.jvp(every, (given.T,), (along,))[1])(directions).transpose(2, 0, 1)


def _excess(limits: Limits) -> _Excess:
    return {name: tempered(excess_of(*sides)) for name, sides in limits.items()}

"""The compiled inner loop: an Optax optimiser on the augmented Lagrangian of a policy."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from epigrad.control.instance import Instance
from epigrad.control.newton import NewtonState, newton
from epigrad.control.risk import CVaR
from epigrad.control.shares import Shares
from epigrad.control.shooting import on_grid, tempered
from epigrad.core.arrays import Array, Mask, Matrix, Scalar, Truth, Vector, Whole
from epigrad.core.model import State

LBFGS = optax.lbfgs(memory_size=20)

_ROUNDOFF = 1e-14
_PEAK_PENALTY = 0.1


class Terms(NamedTuple):
    """The merit is risk(loss / scale) · weight + Σ (max(0, λ + penalty · (g − allowance))² − λ²) / (2 penalty).

    g is a limit's excess. The sum runs over the checks of the draws that are `kept`.

    A peak cost has a corner wherever two checks are equally high, as they are at an optimum. So the loss takes a
    weighted mean over the checks in its place; see `minimax_weights`.
    """

    scale: float
    weight: float
    multipliers: Matrix  # λ: (draws, checks)
    penalty: float
    allowance: float
    kept: Mask  # (draws,)
    minimax_weights: Array | None = None  # those weights, as they were last found: (draws, peaks, checks)


class Basis(NamedTuple):
    """The optimiser's coordinates: a matrix and its inverse's transpose, or the diagonals of both."""

    to_angles: Matrix | Vector
    to_gradient: Matrix | Vector


class Outcome(NamedTuple):
    """What the search needs to know about a policy's run, with a row for each draw."""

    losses: Vector
    magnitudes: Vector
    excess: Matrix
    last: Matrix  # the final state, flat
    depths: Array  # how far each peak cost is below its highest, at each check


def outcome(instance: Instance, shares: Shares, substeps: Whole, nudges: State | None = None) -> Outcome:
    """The losses and the limits' excess, on the fixed grid."""
    policy = instance.policy(shares)

    def one(instance: Instance, nudges: State | None) -> Outcome:
        run = on_grid(instance, policy, substeps, nudges)
        excess = tempered(jnp.concatenate([jnp.zeros(0), *run.excess().values()]))
        last = jnp.concatenate([leaf[-1].ravel() for leaf in run.states.values()])
        return Outcome(run.loss, run.magnitude, excess, last, run.depths)

    return instance.each(one, nudges)


@jax.jit
def evaluate_many(instance: Instance, candidates: Array, substeps: Whole) -> tuple[Matrix, Matrix]:
    """By candidate and draw, the loss and the largest excess over a limit."""

    def one(shares: Shares) -> tuple[Vector, Vector]:
        found = outcome(instance, shares, substeps)
        return found.losses, found.excess.max(axis=1, initial=-jnp.inf)

    return jax.lax.map(one, candidates) if instance.batched else jax.vmap(one)(candidates)


@jax.jit
def evaluate(instance: Instance, candidates: Array, substeps: Array, count: Whole) -> Outcome:
    """The first `count` candidates' outcomes. Their `substeps` are traced, so one compilation serves every grid."""

    @jax.jit
    def one(shares: Shares, substeps: Whole) -> Outcome:
        return outcome(instance, shares, substeps)

    def keep(place: int, found: Outcome) -> Outcome:
        return jax.tree.map(lambda rows, row: rows.at[place].set(row), found, one(candidates[place], substeps[place]))

    shapes = one.eval_shape(candidates[0], substeps[0])
    return jax.lax.fori_loop(0, count, keep, jax.tree.map(lambda row: jnp.zeros((len(candidates), *row.shape)), shapes))


@jax.jit
def minimax_weights(depths: Array, terms: Terms) -> Array:
    """Each check's weight in its peak: the last weights, moved towards the highest checks.

    This is the method of multipliers for a minimax (Bertsekas 1982, section 3.5), and it ends at the exact peak.
    """
    assert terms.minimax_weights is not None
    moved = terms.minimax_weights - _PEAK_PENALTY * terms.penalty * depths / terms.scale
    return jax.vmap(jax.vmap(optax.projections.projection_simplex))(moved)


def merit(instance: Instance, shares: Shares, nudges: State | None, terms: Terms, risk: CVaR, substeps: int) -> Scalar:
    """What the optimiser descends on; see `Terms`."""
    losses, _, excess, _, depths = outcome(instance, shares, substeps, nudges)
    if terms.minimax_weights is not None:
        weights = jax.lax.stop_gradient(minimax_weights(depths, terms))
        stiffness = terms.scale / (2 * _PEAK_PENALTY * terms.penalty)
        losses -= (weights * depths + stiffness * (weights - terms.minimax_weights) ** 2).sum(axis=(1, 2))
    return _lagrangian(terms, risk, losses, excess)


def _lagrangian(terms: Terms, risk: CVaR, losses: Vector, excess: Matrix) -> Scalar:
    pressure = jnp.maximum(terms.multipliers + terms.penalty * (excess - terms.allowance), 0)
    added = jnp.where(terms.kept[:, None], (pressure**2 - terms.multipliers**2) / (2 * terms.penalty), 0).sum()
    return terms.weight * risk.smoothly(losses / terms.scale) + added


@partial(jax.jit, static_argnames=("risk", "substeps"))
def adjoint(instance: Instance, shares: Shares, terms: Terms, *, risk: CVaR, substeps: int) -> tuple[Instance, State]:
    """The merit's gradients by every parameter, and by the state as each step begins."""
    nudges = instance.each(lambda one: jax.tree.map(lambda leaf: jnp.zeros((len(shares), *leaf.shape)), one.start()))
    return jax.grad(merit, argnums=(0, 2))(instance, shares, nudges, terms, risk, substeps)


def projected_gradient(shares: Shares, gradient: Matrix, weights: Matrix) -> Scalar:
    """The gradient's root mean square over discounted time, leaving out what only presses on a bound.

    It is the root of what a gradient step, cut off at the bounds, would gain. That is never less than the step's own
    norm, and does not vanish for a steep slope close to a bound. Works on NumPy and on traced arrays.
    """
    move = shares - (shares - gradient / weights).clip(0, 1)
    gains: Any = abs(gradient * move)
    return gains.sum() ** 0.5


@partial(jax.jit, static_argnames=("risk", "substeps", "optimizer"))
def descend(
    instance: Instance,
    shares: Shares,
    terms: Terms,
    weights: Matrix,
    basis: Basis | None,
    tolerance: Scalar,
    iterations: Whole,
    *,
    risk: CVaR,
    substeps: int,
    optimizer: optax.GradientTransformation | None,
) -> tuple[Shares, Matrix, Whole]:
    """Descend until the projected gradient is within `tolerance`: the best shares, their gradient, and the iterations.

    The optimiser sees w, where share = sin²(angle at the start + basis · w). The sine keeps the bounds. With no basis
    the optimiser is Newton's method, which sees the shares and keeps the bounds itself.
    """
    origin = jnp.arcsin(jnp.sqrt(shares.clip(1e-30, 1)))
    if basis is None:
        optimizer = newton(instance, partial(_lagrangian, terms, risk), weights, substeps)
    optimizer = optax.with_extra_args_support(optimizer or LBFGS)

    def times(matrix: Matrix | Vector, vector: Vector) -> Matrix:
        return (matrix * vector if matrix.ndim == 1 else matrix @ vector).reshape(shares.shape)

    def to_shares(w: Array) -> Shares:
        return w if basis is None else jnp.sin(origin + times(basis.to_angles, w)) ** 2

    def by_shares(point: _Point) -> Matrix:
        if basis is None:
            return point.gradient
        angles = origin + times(basis.to_angles, point.w)
        slope = 2 * jnp.sin(angles) * jnp.cos(angles)
        return jnp.where(slope == 0, 0, times(basis.to_gradient, point.gradient) / slope)

    @jax.jit
    def value_of(w: Vector) -> Scalar:
        value = merit(instance, to_shares(w), None, terms, risk, substeps)
        # A line search backs off from an infinite value, as after a step that makes consumption negative.
        return jnp.where(jnp.isfinite(value), value, jnp.inf)

    def unfinished(loop: _Loop) -> Truth:
        point, best, _, count, idle = loop
        far = projected_gradient(to_shares(best.w), by_shares(best), weights) > tolerance
        return (count < 0) | (far & (count < iterations) & jnp.isfinite(point.value) & (idle < patience))

    def iterate(loop: _Loop) -> _Loop:
        (w, value, gradient), best, state, count, idle = loop
        update, state = optimizer.update(gradient, state, w, value=value, grad=gradient, value_fn=value_of)
        w = jnp.where(count < 0, w, optax.apply_updates(w, update))
        point = _Point(w, *(_searched(state) or jax.value_and_grad(value_of)(w)))
        idle = jnp.where(point.value < best.value - _ROUNDOFF, 0, idle + 1)
        best = optax.tree.where((point.value <= best.value + _ROUNDOFF) | (count < 0), point, best)
        return point, best, state if basis is None else optax.tree.where(count < 0, fresh, state), count + 1, idle

    w = shares if basis is None else jnp.zeros(shares.size)
    fresh = optimizer.init(w)
    patience = 5 if _searched(fresh) else 500
    # Iteration -1 takes a step of zero, which finds the first gradient without compiling the model a further time.
    unknown = _Point(w, jnp.asarray(1e300, dtype=jnp.float64), jnp.zeros_like(w))
    first: _Loop = unknown, unknown, fresh, -1, 0
    _, best, _, count, _ = jax.lax.while_loop(unfinished, iterate, first)
    return to_shares(best.w), jnp.where(jnp.isfinite(best.value), by_shares(best), jnp.nan), count


class _Point(NamedTuple):
    w: Array
    value: Scalar
    gradient: Array


# The present point and the best, the optimiser's state, the iterations, and those since the last gain.
_Loop = tuple[_Point, _Point, optax.OptState, Whole, Whole]


def _searched(state: optax.OptState) -> tuple[Scalar, Array] | None:
    """The value and gradient at the new point, if the optimiser's line search has computed them."""
    kinds = optax.ScaleByZoomLinesearchState, NewtonState
    parts = jax.tree.leaves(state, is_leaf=lambda part: isinstance(part, kinds))
    return next(((part.value, part.grad) for part in parts if isinstance(part, kinds)), None)

"""Small pieces of mathematics whose derivatives need care."""

from collections.abc import Callable

import jax
import jax.numpy as jnp

from epigrad.core.arrays import Array, Matrix, Number, Scalar, Truth, Whole
from epigrad.errors import InputError

# The power so far, how much the last squaring changed it, and the number of squarings.
_Squaring = tuple[Matrix, Scalar, Whole]


def exprel(x: Number) -> Array:
    """(exp(x) − 1)/x, with its value and its derivative right at 0."""
    small = jnp.abs(x) < 1e-4
    safe = jnp.where(small, 1.0, x)
    return jnp.where(small, 1 + x * (1 / 2 + x * (1 / 6 + x / 24)), jnp.expm1(safe) / safe)


def last_true(holds: Callable[[Scalar], Truth], low: Scalar, high: Scalar) -> jax.Array:
    """Where in [low, high] `holds` turns false, by bisection; an end if it never does. It has no derivative."""

    def halve(_: Whole, ends: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        middle = (ends[0] + ends[1]) / 2
        below = holds(middle)
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    ends = jax.lax.stop_gradient((jnp.asarray(low, float), jnp.asarray(high, float)))
    return jax.lax.stop_gradient(jax.lax.fori_loop(0, 52, halve, ends)[0])


def monotone_root(f: Callable[[jax.Array], Number], guess: Scalar) -> jax.Array:
    """The root of a convex or concave `f`, from a `guess` on the side from which Newton's method cannot overshoot.

    The derivative by whatever `f` closes over is implicit, in forward and in reverse mode.
    """

    def solve(f: Callable[[jax.Array], Number], guess: jax.Array) -> jax.Array:
        def step(_: Whole, x: jax.Array) -> jax.Array:
            value, slope = jax.jvp(f, (x,), (jnp.ones_like(x),))
            return jnp.where(slope == 0, x, x - value / slope)

        # Beside a double root each step only halves the error.
        return jax.lax.fori_loop(0, 48, step, guess)

    guess = jax.lax.stop_gradient(jnp.asarray(guess, float))
    return jax.lax.custom_root(f, guess, solve, lambda linear, y: y / linear(jnp.ones_like(y)))


@jax.custom_jvp
def spectral_radius(matrix: Matrix) -> jax.Array:
    """The Perron root of a non-negative matrix K, with the derivative wᵀ dK v / wᵀv of its left and right vectors.

    Unlike the derivative of `eigvals`, this needs no full set of eigenvectors, which a next-generation matrix seldom
    has.
    """
    return jnp.sum(_projector(matrix).T * matrix)


@spectral_radius.defjvp
def _radius_changes(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[jax.Array, jax.Array]:
    projector = _projector(primals[0])
    return jnp.sum(projector.T * primals[0]), jnp.sum(projector.T * tangents[0])


@jax.custom_jvp
def _projector(matrix: Matrix) -> jax.Array:
    """v wᵀ / wᵀv, which is what squaring K + sI again and again leaves."""
    size = jnp.abs(matrix).max()
    power = matrix / jnp.where(size > 0, size, 1) + 0.1 * jnp.eye(len(matrix))

    def square(carry: _Squaring) -> _Squaring:
        power, _, count = carry
        squared = power @ power
        squared /= jnp.abs(squared).max()
        return squared, jnp.abs(squared - power).max(), count + 1

    first: _Squaring = power, jnp.inf, 0
    power = jax.lax.while_loop(lambda carry: (carry[1] > 1e-13) & (carry[2] < 60), square, first)[0]
    return jnp.asarray(power) / jnp.trace(power)


@_projector.defjvp
def _projector_changes(primals: tuple[Matrix], tangents: tuple[Matrix]) -> tuple[jax.Array, jax.Array]:
    """Only a second derivative of the root comes here."""
    (matrix,), (change,), projector = primals, tangents, _projector(primals[0])
    shifted = jnp.sum(projector.T * matrix) * jnp.eye(len(matrix)) - matrix
    inverse = jnp.linalg.inv(shifted + projector) - projector
    return projector, inverse @ change @ projector + projector @ change @ inverse


@jax.custom_jvp
def first_order(value: Array) -> Array:
    """`value`, whose second derivative would be wrong and so is refused."""
    return value


@first_order.defjvp
def _once(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _not_again(primals[0]), tangents[0]


@jax.custom_jvp
def _not_again(value: Array) -> Array:
    return value


@_not_again.defjvp
def _refuse(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    raise InputError("This result has first derivatives only. Take differences of its gradient instead.")

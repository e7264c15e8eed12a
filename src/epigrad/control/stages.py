"""The merit of a schedule for one model, cut into the small functions that Newton's method differentiates."""

from collections.abc import Callable
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from epigrad.control.descent import Terms, penalties, tempered
from epigrad.control.instance import Instance, moment
from epigrad.control.shares import Controls, within
from epigrad.control.shooting import excess_of, lean_rates, named, sides
from epigrad.core.arrays import Array, Number, Scalar, Vector
from epigrad.core.model import Names, State

_TSIT5 = diffrax.Tsit5.tableau
#: When each of Tsit5's six slopes is taken, and how the slopes combine into the next point. The last is the step's end.
_TIMES = np.append(0, _TSIT5.c[:-1])
_MIXES = np.array([np.pad(row, (0, len(_TIMES) - len(row))) for row in _TSIT5.a_lower])


class Stages:
    """`descent.merit`, as a sum along a path of points. A step of the policy has `moves` steps of Tsit5.

    A point is one vector: the `moving` numbers, which are the states and the limits' totals so far; the step's shares;
    and what the problem decided from them. The next step opens from the first `carried` of these, and its own shares.
    """

    def __init__(self, instance: Instance, terms: Terms, substeps: int) -> None:
        self.instance, self.terms, self.substeps = instance, terms, substeps
        self.horizon, self.dynamics, self.bounds = instance.problem.horizon(), instance.dynamics(), instance.bounds()
        self.price = terms.weight / terms.scale
        self.width = sum(low.size for low, _, _ in self.bounds.values())
        self.change_costs = {
            name: each.change_cost for name, each in instance.problem.controls().items() if each.change_cost is not None
        }

        t, state, controls = jnp.zeros(()), instance.start(), self._controls(jnp.zeros(self.width))
        decided = self._decided(t, state, controls)
        limits = self._limits(t, state, {**controls, **decided})
        totals = {name: jnp.zeros(jnp.shape(limit.value)) for name, limit in limits.items() if limit.total}
        first, unpack_moving = ravel_pytree((state, totals))
        flat, unpack_decided = ravel_pytree(decided)
        self._unpack_moving: Callable[..., PyTree] = unpack_moving
        self._unpack_decided: Callable[..., PyTree] = unpack_decided
        self._decided_type = flat.dtype
        self.moving, self.size = first.size, first.size + self.width + flat.size
        self.first = jnp.append(first, self._idle()) if self.change_costs else first
        self.carried = self.first.size
        #: Whether a step's first point is anything but the carried numbers and the shares, side by side.
        self.opens = bool(self.change_costs or flat.size)

        self.checked = len(limits) > len(totals)
        self.checks = self.horizon.checks if self.checked or (totals and instance.paths) else 1
        self.moves = self.checks * substeps
        self.length = jnp.asarray(self.horizon.every / self.moves, dtype=jnp.float64)
        #: By step and check, and for the totals.
        self.multipliers: dict[str, Array] = {}
        self._of_totals: dict[str, Array] = {}
        rest = terms.multipliers[0]
        for name, limit in sorted(limits.items()):
            shape = (*(() if limit.total else (self.horizon.steps, self.checks + 1)), *sides(limit)[0].shape)
            own, rest = jnp.split(rest, [int(np.prod(shape))])
            (self._of_totals if limit.total else self.multipliers)[name] = own.reshape(shape)

    def opening(self, given: Vector, t: Scalar) -> tuple[Vector, Scalar]:
        """A step's first point, from the carried numbers and its shares; and the cost of changing the controls."""
        moving, shares = given[: self.moving], given[self.carried :]
        controls, cost = self._controls(shares), jnp.zeros(())
        for name, price in self.change_costs.items():
            change = controls[name] - self._controls(given[self.moving : self.carried])[name]
            cost += jnp.sum(jnp.asarray(price) * change**2)
        decided = ravel_pytree(self._decided(t, self._unpack_moving(moving)[0], controls))[0]
        return jnp.concatenate([moving, shares, decided]), self._discounted(t) * cost

    def rates(self, moving: Vector, held: Vector, t: Scalar, since: Scalar) -> Vector:
        """Of the moving numbers, and last of the loss. The instance's paths stand as they did at `since`."""
        means = self.instance.mean_inputs(since, self.length * self.substeps, self.horizon.checks // self.checks + 1)
        setting = self.instance.problem, self.dynamics.under(means), self._inputs(held), ()
        rates, sums = lean_rates(t, (self._unpack_moving(moving)[0], None), setting)
        return ravel_pytree((rates, sums["totals"], sums["loss"]))[0]

    def move(self, point: Vector, opened: Scalar, node: Array) -> Vector:
        """The moving numbers after one step of Tsit5, and last the loss on the way.

        Diffrax would give the same, but a loop over the slopes compiles the model once and not six times.
        """
        start, held = jnp.append(point[: self.moving], 0.0), point[self.moving :]
        t, since = self.times(opened, node)

        def slope(carry: PyTree, row: PyTree) -> tuple[PyTree, None]:
            (here, slopes), (number, time, mix) = carry, row
            slopes = slopes.at[number].set(
                self.rates(here[:-1], held, t + self.length * time, since), mode="promise_in_bounds"
            )
            return (start + self.length * sum(mix[k] * slopes[k] for k in range(len(mix))), slopes), None

        blank = jnp.zeros((len(_TIMES), len(start)))
        return jax.lax.scan(slope, (start, blank), (np.arange(len(_TIMES)), _TIMES, _MIXES))[0][0]

    def times(self, opened: Scalar, node: Array) -> tuple[Scalar, Scalar]:
        """The time of a step's point, and that of the check from which the paths hold there."""
        since = jnp.minimum(node, self.moves - 1) // self.substeps * self.substeps
        return opened + self.length * node, opened + self.length * since

    def penalty(self, point: Vector, opened: Scalar, node: Array, multipliers: dict[str, Array]) -> Scalar:
        """For the limits at a step's point, given that step's multipliers. It is 0 between checks."""
        t, state = self.times(opened, node)[0], self._unpack_moving(point[: self.moving])[0]
        limits = self._limits(t, state, self._inputs(point[self.moving :]))
        each = (self._penalty(*sides(limits[name]), rows[node // self.substeps]) for name, rows in multipliers.items())
        return jnp.where(node % self.substeps == 0, sum(each, jnp.zeros(())), 0.0)

    def closing(self, point: Vector) -> Scalar:
        """The terminal cost, and the penalty for the limits on totals."""
        (state, totals), end = self._unpack_moving(point[: self.moving]), jnp.asarray(1.0 * self.horizon.length)
        problem, y, u = self._at(end, state, self._inputs(point[self.moving :]))
        cost = self._discounted(end) * sum(jnp.sum(each) for each in named(problem, "terminal_cost", y).values())
        limits = problem.limits(end, y, u)
        return cost + sum(self._penalty(totals[k], sides(limits[k])[1], own) for k, own in self._of_totals.items())

    def _penalty(self, value: Array, bound: Array, multipliers: Array) -> Scalar:
        return penalties(tempered(excess_of(value, bound)), multipliers, self.terms).sum()

    def _discounted(self, t: Scalar) -> Scalar:
        return self.price * jnp.exp(-self.horizon.discount * t)

    def _idle(self) -> Vector:
        each = [(idle - low) / jnp.where(high > low, high - low, 1) for low, high, idle in self.bounds.values()]
        return ravel_pytree(each)[0]

    def _controls(self, shares: Vector) -> Controls:
        return {name: rows[0] for name, rows in within(self.bounds, shares[None]).items()}

    def _inputs(self, held: Vector) -> dict[str, Number]:
        decided = self._unpack_decided(held[self.width :].astype(self._decided_type))
        return {**self._controls(held[: self.width]), **decided}

    def _at(self, t: Scalar, state: State, inputs: dict[str, Any]) -> tuple[Any, Names, Names]:
        return moment(self.instance.problem, self.dynamics.under(self.instance.inputs_at(t)), t, state, inputs)[:3]

    def _decided(self, t: Scalar, state: State, controls: Controls) -> dict[str, Number]:
        problem, y, u = self._at(t, state, controls)
        return dict(named(problem, "decide", t, y, u))

    def _limits(self, t: Scalar, state: State, inputs: dict[str, Number]) -> dict[str, Any]:
        problem, y, u = self._at(t, state, inputs)
        return dict(named(problem, "limits", t, y, u))

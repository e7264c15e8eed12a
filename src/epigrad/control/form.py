"""Converting between a rule's numbers and the optimiser's variables, which are shares of their ranges."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from epigrad.control.policy import Dial, Policy
from epigrad.control.shares import Bounds, Controls, Shares, shares_of, within
from epigrad.core.arrays import Array, Number, Scalar, Vector
from epigrad.core.module import as_arrays, with_values


class Ruled(NamedTuple):
    """A rule, and a schedule for the controls that it leaves out."""

    rule: Policy
    schedule: Controls
    softness: Scalar


class Form(eqx.Module):
    """How a rule's numbers are laid out in the optimiser's one row of shares.

    The row holds the rule's `chosen` numbers, and then the schedule of the `scheduled` controls. Any other control is
    set by the rule, or stays idle. `low` and `high` are the ends of the chosen numbers' ranges, as logarithms for a
    number that is searched on a log scale.
    """

    rule: Policy
    low: Vector
    high: Vector
    softness: Scalar
    #: Each number's name, its shape, and whether it is sought on a log scale.
    chosen: tuple[tuple[str, tuple[int, ...], bool], ...] = eqx.field(static=True)
    scheduled: tuple[str, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, rule: Policy, dials: Mapping[str, Dial], scheduled: tuple[str, ...] = ()) -> "Form":
        """`rule` must have a value in every field."""
        numbers, ends = rule._numbers(), [np.zeros((2, 0))]
        for name, dial in dials.items():
            pair = np.array([np.broadcast_to(end, numbers[name].shape).ravel() for end in (dial.low, dial.high)], float)
            ends.append(np.log(pair) if dial.log else pair)
        chosen = tuple((name, numbers[name].shape, dial.log) for name, dial in dials.items())
        low, high = np.concatenate(ends, axis=1)
        return cls(as_arrays(rule), low, high, np.zeros(()), chosen, scheduled)

    @property
    def size(self) -> int:
        """How many of the shares are the rule's."""
        return len(self.low)

    def numbers(self, rows: Shares) -> dict[str, Array]:
        """The chosen numbers for each row of shares. It works on NumPy and on traced arrays."""
        flat, found = self.low + (self.high - self.low) * rows[:, : self.size], {}
        for name, shape, log in self.chosen:
            size = int(np.prod(shape))
            block, flat = flat[:, :size].reshape(len(rows), *shape), flat[:, size:]
            found[name] = math.e**block if log else block
        return found

    def rows(self, numbers: Mapping[str, Number], count: int = 1) -> Shares:
        """The inverse of `numbers`."""
        blocks = [np.zeros((count, 0))]
        for name, shape, log in self.chosen:
            block = np.broadcast_to(numbers[name], (count, *shape)).reshape(count, -1)
            blocks.append(np.log(np.maximum(block, 1e-300)) if log else block)
        span = np.where(self.high > self.low, self.high - self.low, 1)
        return ((np.concatenate(blocks, axis=1) - self.low) / span).clip(0, 1)

    def shares(self, numbers: Mapping[str, Number], bounds: Bounds, schedule: Controls) -> Shares:
        """The shares for a rule with these numbers, and with `schedule` for the other controls."""
        rest = shares_of({name: bounds[name] for name in self.scheduled}, schedule) if self.scheduled else np.zeros(0)
        return np.concatenate([self.rows(numbers), rest.reshape(1, -1)], axis=1)

    def rule_at(self, shares: Shares) -> Policy:
        values = {name: rows[0] for name, rows in self.numbers(shares).items()}
        for name, value in values.items():
            if isinstance(getattr(self.rule, name), eqx.Module):
                values[name] = ravel_pytree(getattr(self.rule, name))[1](jnp.asarray(value))
        return with_values(self.rule, values)

    def policy(self, shares: Shares, bounds: Bounds, steps: int) -> Ruled:
        schedule: Controls = {name: jnp.broadcast_to(idle, (steps, *idle.shape)) for name, (*_, idle) in bounds.items()}
        if self.scheduled:
            schedule |= within(
                {name: bounds[name] for name in self.scheduled}, shares[0, self.size :].reshape(steps, -1)
            )
        return Ruled(self.rule_at(shares), schedule, self.softness)

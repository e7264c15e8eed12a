"""Direct transcription: an instance on a fixed grid, as the nonlinear program (`nlp`) that a search solves."""

import math
from collections.abc import Hashable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice

import jax
import numpy as np
import optax
from jax.stages import Wrapped
from jaxtyping import PyTree

from epigrad._xla.compile import Compiler
from epigrad.control import descent, newton
from epigrad.control.descent import Basis, Outcome, Terms
from epigrad.control.form import Form
from epigrad.control.instance import Instance
from epigrad.control.risk import CVaR
from epigrad.control.shares import Shares
from epigrad.core.arrays import Array, Mask, Matrix
from epigrad.core.dynamics import NOT_TRACEABLE
from epigrad.core.model import State
from epigrad.errors import InputError

_AT_ONCE = 8
# Newton's work grows as the cube of the states and controls of a step. Past this many, L-BFGS is the quicker.
_MOST_FOR_NEWTON = 15

_NEEDS_NUMBER = (
    "The problem or its model uses a state or a parameter where Python needs a plain number. Write jnp.where for `if` "
    "and jax.numpy for math or numpy, and annotate as `int` any parameter that sets the horizon's steps."
)


@dataclass(frozen=True)
class Transcription:
    """The loss and the limits as functions of the shares of the controls' ranges."""

    instance: Instance
    risk: CVaR
    chance: float = 1.0
    optimizer: optax.GradientTransformation = descent.LBFGS
    max_iterations: int = 20_000
    substeps: int = 1
    compiler: Compiler = field(default_factory=Compiler)

    def run(self, jitted: Wrapped, *arguments: PyTree, **static: Hashable) -> PyTree:
        """A jitted function's result, with its compiling timed apart."""
        try:
            return self.compiler.call(jitted, *arguments, **static)
        except NOT_TRACEABLE as error:
            raise InputError(_NEEDS_NUMBER) from error

    @cached_property
    def padded(self) -> Instance:
        """The instance that the compiled programs get, so that horizons of similar lengths share them."""
        return self.instance.padded()

    @cached_property
    def spare(self) -> int:
        """How many steps pad the horizon."""
        return 0 if self.padded.steps is None else self.padded.problem.horizon().steps - int(self.padded.steps)

    def pad(self, rows: Array, each: int = 1) -> Array:
        """Repeat the last of these rows, of which a step has `each`, over the spare steps."""
        return np.concatenate([rows, np.repeat(rows[-1:], each * self.spare, axis=0)]) if self.spare else rows

    def cut(self, rows: Array, each: int = 1) -> Array:
        """Undo `pad` on the second axis, which follows that of the draws."""
        return rows[:, : rows.shape[1] - each * self.spare]

    @cached_property
    def idle(self) -> Shares:
        """The shares of no policy, as a schedule."""
        bounds = self.run(ranges, self.padded)
        row = np.concatenate(
            [((idle - low) / np.where(high > low, high - low, 1)).ravel() for low, high, idle in bounds]
        )
        return np.tile(row, (self.instance[0].problem.horizon().steps, 1))

    @cached_property
    def weights(self) -> Matrix:
        """Each step's share of discounted time, as a column. For a rule, a row with 1 for each of its own numbers."""
        horizon = self.instance[0].problem.horizon()
        exponents = -float(horizon.discount) * horizon.every * np.arange(horizon.steps)
        # Steps discounted beyond this floor cannot be told apart in float64 anyway.
        discount = np.exp(np.maximum(exponents - exponents.max(), -18))
        column, form = (discount / discount.sum())[:, None], self.instance.form
        if form is None:
            return column
        width = sum(self.instance.bounds()[name][0].size for name in form.scheduled)
        return np.append(np.ones(form.size), np.repeat(column, width))[None]

    @cached_property
    def sizes(self) -> Array | float:
        """For each column of a schedule, its stratum's size over the mean of those."""
        if self.instance.form is not None or not (given := self.instance[0].problem._sizes()):
            return 1.0
        bounds, mean = self.instance.bounds(), np.mean(list(given.values()))
        return np.concatenate([np.full(each[0].size, given.get(name, mean) / mean) for name, each in bounds.items()])

    def of(self, form: Form | None) -> "Transcription":
        """The same problem, for a policy of another form."""
        return replace(self, instance=replace(self.instance, form=form))

    def evaluate(self, shares: Shares, substeps: int | None = None) -> Outcome:
        """The losses and the limits' excess on every draw."""
        return next(self.evaluate_each([(shares, substeps or self.substeps)]))

    def outcomes(self, policies: Iterable[Shares], substeps: int | None = None) -> list[Outcome]:
        """`evaluate` for several policies."""
        return list(self.evaluate_each((shares, substeps or self.substeps) for shares in policies))

    def evaluate_each(self, cases: Iterable[tuple[Shares, int]]) -> Iterator[Outcome]:
        """`evaluate` for pairs of shares and substeps. For one model they are batched, since a call is costly."""
        waiting, size = iter(cases), 1 if self.instance.batched else _AT_ONCE
        while some := list(islice(waiting, size)):
            shares, substeps = zip(*some, *some[:1] * (size - len(some)), strict=True)
            candidates = np.array([self.pad(each) for each in shares])
            found = self.run(descent.evaluate, self.padded, candidates, np.array(substeps), np.int64(len(some)))
            yield from (Outcome(*(part[place] for part in found)) for place in range(len(some)))

    def minimax_weights(self, depths: Array, terms: Terms) -> Array:
        """Each check's weight in its peak cost."""
        return self.run(descent.minimax_weights, depths, _arrays(terms))

    def adjoint(self, shares: Shares, terms: Terms) -> tuple[Instance, State]:
        """The merit's gradients by the parameters and by the states."""
        # This runs once a solve, so compiling it quickly matters more than running it quickly.
        static = {"risk": self.risk, "substeps": self.substeps, "optimised": False}
        by_instance, by_state = self.run(descent.adjoint, self.padded, self.pad(shares), _arrays(terms), **static)
        return by_instance, jax.tree.map(self.cut, by_state)

    def descend(
        self, shares: Shares, terms: Terms, basis: Basis | None, tolerance: float, iterations: int
    ) -> tuple[Shares, Matrix, int]:
        """Shares with a lower merit, the merit's gradient there, and the iterations. See `descent.descend`."""
        # A padded problem has no limits, so its basis is diagonal.
        basis = basis and Basis(*(self.pad(each, shares.shape[1]) for each in basis))
        rows, weights = len(shares), self.pad(self.weights)
        arguments = self.pad(shares), _arrays(terms), weights, basis, np.float64(tolerance), np.int64(iterations)
        # An optimiser is made of closures, under which no trace can be stored, so the default is passed as None.
        optimizer = None if self.optimizer is descent.LBFGS else self.optimizer
        static = {"risk": self.risk, "substeps": self.substeps, "optimizer": optimizer}
        shares, gradient, count = self.run(descent.descend, self.padded, *arguments, **static)
        return shares[:rows], gradient[:rows], int(count)

    def suits_newton(self, outcome: Outcome) -> bool:
        """Whether this is a schedule for one small, smooth model, with no peak cost and no optimiser of the user's."""
        instance = self.instance
        plain = not instance.batched and instance.form is None and instance.past is None and not outcome.depths.size
        small = plain and outcome.last.size + self.idle.shape[1] <= _MOST_FOR_NEWTON
        return small and self.optimizer is descent.LBFGS and self._twice_differentiable

    @cached_property
    def _twice_differentiable(self) -> bool:
        return bool(self.run(newton.twice_differentiable, self.padded))

    def lifted(self, shares: Shares, gradient: Matrix) -> Shares:
        """`shares`, moved just off any bound that they should leave: the optimiser's coordinates are flat there."""
        wanted = (shares - gradient / self.weights).clip(0, 1) - shares
        stuck = (np.minimum(shares, 1 - shares) < 1e-6) & (np.abs(wanted) > 1e-5)
        return shares + np.where(stuck, wanted.clip(-1e-4, 1e-4), 0)

    def easiest(self, excess: Matrix) -> Mask:
        """Which draws must meet the limits: the share `chance` of them with the smallest excess."""
        count = min(len(excess), math.ceil(self.chance * (len(excess) + 1) - 1e-9))
        return np.argsort(np.argsort(excess.max(axis=1, initial=-np.inf), kind="stable")) < count


@jax.jit
def ranges(instance: Instance) -> list[tuple[Array, Array, Array]]:
    """The controls' bounds and idle values, in the order in which the problem names them."""
    return list(instance.bounds().values())


def _arrays(terms: Terms) -> Terms:
    return jax.tree.map(lambda term: np.asarray(term, dtype=np.float64), terms)._replace(kept=terms.kept)

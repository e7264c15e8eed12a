"""A policy's true consequences, by the tight adaptive solve."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np

from epigrad.control.case import Case, Policy, Shares
from epigrad.control.course import Course, exactly
from epigrad.control.landscape import Landscape, in_parallel
from epigrad.core.arrays import Array, Mask, Matrix, Scalar, Whole
from epigrad.core.model import State
from epigrad.core.solver import Solver

#: Draws in one call of the tight solve, so that one compilation serves any number of them.
_AT_ONCE = 16

_Found = tuple[Course, dict[str, dict[str, Array]]]


@dataclass(frozen=True)
class Score:
    """A policy's course on every draw. Each array has the draws on its first axis."""

    land: Landscape
    policy: Policy
    course: Course
    series: dict[str, Array]
    by_infection: dict[str, Array]  # each state's rate of change through infection alone

    @property
    def loss(self) -> float:
        """The risk of the losses."""
        return self.land.risk.of(self.course.loss)

    @property
    def excess(self) -> Matrix:
        """Every limit's excess at every check, as a share of the limit."""
        return np.concatenate([np.zeros((len(self.course.loss), 0)), *self.course.excess().values()], axis=1)

    @property
    def kept(self) -> Mask:
        """The draws on which the limits are judged."""
        return self.land.easiest(self.excess)

    @property
    def violation(self) -> float:
        """The largest excess on those draws, or 0."""
        return float(self.excess[self.kept].max(initial=0))

    @property
    def objective(self) -> float:
        """The loss, or the welfare of a problem that reports one."""
        return sign_of(self.land.case) * self.loss

    def parts(self) -> dict[str, float]:
        """The objective by its named parts."""
        weights = sign_of(self.land.case) * self.land.risk.weights(self.course.loss)
        return {name: float(weights @ part) + 0.0 for name, part in self.course.parts.items()}

    def totals(self) -> dict[str, float]:
        """The undiscounted tallies and the peak of prevalence, as means over the draws."""
        peak = {"peak_prevalence": self.series["prevalence"].max(axis=1)} if "prevalence" in self.series else {}
        return {name: float(values.mean()) for name, values in (self.course.tallies | peak).items()}

    def limits(self) -> dict[str, dict[str, float]]:
        """For each limit, its bound and the value that is reached where it is tightest."""
        limits = {}
        for name, excess in self.course.excess().items():
            tightest = np.argmax(excess[self.kept])
            sides = {"at_most": self.course.bounds[name], "reached": self.course.values[name]}
            limits[name] = {side: float(values[self.kept].ravel()[tightest]) for side, values in sides.items()}
        return limits

    def course_inputs(self) -> dict[str, Array]:
        """The controls and what the problem decided from them, as medians over the draws."""
        return {name: np.median(values, axis=0) for name, values in self.course.inputs.items()}

    def busiest_state(self) -> dict[str, Array]:
        """The median state at the time when new infections peak; at the start, if there are none."""
        peak = np.argmax(np.median(self.series["incidence"], axis=0)) if "incidence" in self.series else 0
        return {name: np.median(values[:, peak], axis=0) for name, values in self.course.states.items()}

    def row(self) -> dict[str, float]:
        """One line of a table that compares policies."""
        violation = {"max_violation": self.violation} if self.course.values else {}
        parts = {f"{name}_part": part for name, part in self.parts().items()}
        return {"objective": self.objective, **(parts if len(parts) > 1 else {}), **self.totals(), **violation}


def score(land: Landscape, policy: Policy, solver: Solver, after: Score | None = None) -> Score:
    """Run `policy` from the start, or for a further horizon from where `after` ended."""
    began = np.float64(0 if after is None else land.case[0].problem.horizon().length)
    if after is None:
        firsts = land.run(_starts, land.case)
    else:
        firsts = {name: values[:, -1] for name, values in after.course.states.items()}

    def some(first: int) -> _Found:
        count = min(_AT_ONCE, len(land.case) - first)
        draws = first + np.arange(_AT_ONCE) % count
        rows = land.case.rows(draws), {name: values[draws] for name, values in firsts.items()}
        found = land.run(_in_turn, *rows, policy, solver, began, np.int64(count))
        return jax.tree.map(lambda leaf: leaf[:count], found)

    parts = in_parallel(some, range(0, len(land.case), _AT_ONCE))
    course, shown = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    return Score(land, policy, course, shown["series"], shown["by_infection"])


@jax.jit
def _in_turn(case: Case, firsts: State, policy: Policy, solver: Solver, began: Scalar, count: Whole) -> _Found:
    """`exactly` for the first `count` draws, each with its own adaptive steps."""

    def one(draw: int) -> _Found:
        return exactly(case[draw], policy, solver, {name: values[draw] for name, values in firsts.items()}, began)

    def keep(draw: int, found: _Found) -> _Found:
        return jax.tree.map(lambda rows, row: rows.at[draw].set(row), found, one(draw))

    blank = jax.tree.map(lambda row: jnp.zeros((_AT_ONCE, *row.shape), row.dtype), jax.eval_shape(one, 0))
    return jax.lax.fori_loop(0, count, keep, blank)


def score_shares(land: Landscape, shares: Shares, solver: Solver) -> Score:
    """`score` for controls given as shares of their ranges."""
    return score(land, land.run(_policy, land.case[0], shares), solver)


def sign_of(case: Case) -> int:
    """What turns a loss into the objective that is reported."""
    return -1 if case.problem.welfare else 1


_starts = jax.jit(lambda case: case.each(Case.start))
_policy = jax.jit(Case.policy)

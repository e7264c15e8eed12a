"""The best of several starts, on a grid that the tight solve has confirmed."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import count, islice

import numpy as np

from epigrad.control.case import Shares
from epigrad.control.feasibility import nearest_to_feasible
from epigrad.control.landscape import Landscape, in_parallel
from epigrad.control.scoring import Score, score_shares
from epigrad.control.search import COMPLEMENTARY, FEASIBLE, POLISHED, STATIONARY, Optimum, polish, search
from epigrad.control.starts import GRID_ERROR, MAX_SUBSTEPS, affordable, coarsest_grid, starting_policies
from epigrad.core.solver import Solver, unsolved
from epigrad.errors import InputError, SolveError, option
from epigrad.progress import Progress

#: Two starts have found the same optimum if their losses differ by less than this share.
AGREEMENT = 1e-3
_REFINEMENTS = 3
# After a grid this good, each start carries on from where it ended; a worse one may have led it astray.
_NEARLY_RIGHT = 1e-2


class InfeasibleError(InputError):
    """No policy keeps the limits."""


@dataclass(frozen=True)
class Effort:
    """How a solve is run."""

    starts: int | None
    seed: int
    solver: Solver
    progress: Progress


@dataclass(frozen=True)
class Solution:
    """Where every start ended, the best first, and the best one's true course."""

    land: Landscape
    optima: list[Optimum]
    score: Score
    floor: float

    @property
    def best(self) -> Optimum:
        """The start with the least loss, of those that keep the limits."""
        return self.optima[0]

    @property
    def grid_error(self) -> float:
        """How far the grid is from the tight solve: as a share of the costs, or of a limit where that is tightest."""
        losses = np.abs(self.best.outcome.losses - self.score.course.loss).max() / self.best.terms.scale
        return float(np.max([losses, abs(np.log1p(self.best.violation) - np.log1p(self.score.violation))]))

    def doubts(self) -> list[str]:
        """Each piece of evidence that fails, in words. The solve has converged if there is none."""
        best, violation = self.best, self.score.violation
        checks = [
            (best.iterations < self.land.max_iterations, f"it was stopped after {best.iterations} iterations"),
            (best.stationarity <= STATIONARY, f"the projected gradient is {best.stationarity:.2g}, over {STATIONARY}"),
            (violation <= FEASIBLE, f"a limit is exceeded by {violation:.3%}"),
            (best.slack <= COMPLEMENTARY, "a limit that has a price is not met exactly"),
            (self.grid_error <= 2 * GRID_ERROR, f"the fixed grid is out by {self.grid_error:.2g}"),
            (len(self.optima) == 1 or agreeing(self.optima) > 1, "no second start reached the same optimum"),
        ]
        return [failure for holds, failure in checks if not holds]


def solve(land: Landscape, effort: Effort, stage: str = "Optimising", guesses: Sequence[Shares] = ()) -> Solution:
    """Search from `guesses` and further starting policies, and refine the grid until the answer stands."""
    effort.progress("Compiling", 0, 0)
    land = replace(land, substeps=coarsest_grid(land, [land.idle, 0.9 * land.idle + 0.01, *guesses]))
    wanted = effort.starts or (4 if land.case.batched else 8)
    starts = [
        *(shares.clip(1e-4, 1 - 1e-4) for shares in guesses),
        *islice(starting_policies(land, effort.seed), wanted),
    ]
    starts = starts[:wanted]
    # A search only passes through its start, so there the grid need only be roughly right.
    land = replace(land, substeps=coarsest_grid(land, [land.idle, *starts], _NEARLY_RIGHT))
    outcomes = [land.evaluate(shares) for shares in starts]
    sizes = [size for outcome in outcomes if np.isfinite(size := outcome.magnitudes.mean())]
    floor = 1e-6 * float(max(sizes, default=0)) or 1.0
    if outcomes[0].excess.size:
        _require_feasible(land, [land.idle, np.ones_like(land.idle), *starts], effort.solver)
    for _ in range(_REFINEMENTS):
        optima = _from_every_start(land, starts, floor, effort, stage)
        solution = Solution(land, optima, score_shares(land, _snapped(optima[0].shares), effort.solver), floor)
        if solution.grid_error <= 2 * GRID_ERROR or land.substeps >= MAX_SUBSTEPS:
            break
        if solution.grid_error < _NEARLY_RIGHT:
            starts = [optimum.shares.clip(1e-6, 1 - 1e-6) for optimum in optima[: len(starts)]]
        land = replace(land, substeps=2 * land.substeps)
        land = replace(land, substeps=coarsest_grid(land, [land.idle, optima[0].shares]))
    if not np.isfinite(solution.score.loss):
        raise SolveError(unsolved())
    return solution


def agreeing(optima: list[Optimum]) -> int:
    """How many starts reached the loss of the first, itself included."""
    return sum(same_optimum(optima[0], other) for other in optima)


def same_optimum(best: Optimum, other: Optimum) -> bool:
    """Whether `other` keeps the limits as well as `best`, at the same loss. A welfare may lie near 0 by chance."""
    close = abs(other.loss - best.loss) <= AGREEMENT * max(abs(best.loss), best.terms.scale / 100)
    return bool(close and other.rank[0] <= best.rank[0])


def _from_every_start(land: Landscape, starts: list[Shares], floor: float, effort: Effort, stage: str) -> list[Optimum]:
    # The first start settles which draws must keep the limits, so that all starts solve the same problem.
    first, done = search(land, starts[0], floor), count(2)
    effort.progress(stage, 1, len(starts))

    def further(shares: Shares) -> Optimum:
        found = search(land, shares, floor, first.terms.kept)
        effort.progress(stage, min(next(done), len(starts)), len(starts))
        return found

    optima = _ranked(land, [first, *in_parallel(further, starts[1:])], floor)
    rng = np.random.default_rng(effort.seed)
    for spread in (0.1, 0.03, 0.01):
        if len(starts) == 1 or agreeing(optima) > 1 or optima[0].iterations >= land.max_iterations:
            break
        # An optimum that only one start found must be found again, from around it.
        around = (optima[0].shares + rng.normal(0, spread, (2, *land.idle.shape))).clip(1e-3, 1 - 1e-3)
        optima = _ranked(land, [*optima, *in_parallel(further, [affordable(land, shares) for shares in around])], floor)
    return optima


def _ranked(land: Landscape, optima: list[Optimum], floor: float) -> list[Optimum]:
    """The best first and polished; so are those that differ from it, which may only have stopped early."""

    def finished(optimum: Optimum) -> Optimum:
        if optimum.stationarity <= POLISHED or optimum.iterations >= land.max_iterations:
            return optimum
        return polish(land, optimum, floor) if np.isfinite(optimum.rank[1]) else optimum

    best, *others = sorted(optima, key=lambda optimum: optimum.rank)
    best = finished(best)
    others = in_parallel(lambda other: other if same_optimum(best, other) else finished(other), others)
    ranked = sorted([best, *others], key=lambda optimum: optimum.rank)
    # A rough start can seem a little better than a polished one, by leaning on a limit.
    return sorted(ranked, key=lambda each: not (each.stationarity <= STATIONARY and same_optimum(ranked[0], each)))


def _require_feasible(land: Landscape, probes: list[Shares], solver: Solver) -> None:
    shares, worst = nearest_to_feasible(land, probes)
    if worst <= FEASIBLE or not np.isfinite(worst):
        return
    limits = score_shares(land, shares, solver).limits()
    wanted = " and ".join(f"{name} at {limit['at_most']:.4g}" for name, limit in limits.items())
    reached = " and ".join(f"{limit['reached']:.4g}" for limit in limits.values())
    draws = f" on {land.chance:.0%} of the draws" if land.case.batched else ""
    lower = f", lower {option('chance')}," if draws else ""
    nearest = "the lowest peak that can be reached is" if len(limits) == 1 else "the nearest policy reaches"
    raise InfeasibleError(
        f"The problem is infeasible: no policy was found that keeps {wanted}{draws}; {nearest} {reached}. "
        f"Raise the limit{lower} or widen the controls' bounds."
    )


def _snapped(shares: Shares) -> Shares:
    """The sine only ever nears a bound."""
    return np.where(np.minimum(shares, 1 - shares) < 1e-12, shares.round(), shares)

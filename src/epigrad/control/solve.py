"""The best schedule from several starts, on a fixed grid whose accuracy the adaptive solver has confirmed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count

import numpy as np
import pandas as pd

from epigrad._xla.compile import in_parallel
from epigrad.control.descent import Outcome
from epigrad.control.feasibility import nearest_to_feasible
from epigrad.control.scoring import Score, like_the_grid, score_shares, sign_of
from epigrad.control.search import COMPLEMENTARY, FEASIBLE, POLISHED, STATIONARY, LocalOptimum, polish, search
from epigrad.control.shares import Shares
from epigrad.control.starts import GRID_ERROR, MAX_SUBSTEPS, affordable, coarsest_grid, starting_policies
from epigrad.control.transcription import Transcription
from epigrad.core.solver import Solver, unsolved
from epigrad.errors import InputError, SolveError, option
from epigrad.messages import Message
from epigrad.progress import Progress
from epigrad.results import Json

#: Two starts have found the same optimum if their losses differ by less than this share.
AGREEMENT = 1e-3
_REFINEMENTS = 3
# If the grid's error was below this, each search resumes from its optimum on the finer grid; if not, it starts anew.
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
    """The optimum that each start reached, the best first, and the best one's run by the adaptive solver."""

    nlp: Transcription
    optima: list[LocalOptimum]
    score: Score
    floor: float
    #: The adaptive run against which the grid is tested.
    reference: Score

    @property
    def best(self) -> LocalOptimum:
        """The start with the least loss, of those that keep the limits."""
        return self.optima[0]

    @property
    def shares(self) -> Shares:
        return self.best.shares

    @property
    def scale(self) -> float:
        """The size of the costs, against which errors are measured."""
        return self.best.terms.scale

    @property
    def grid_error(self) -> float:
        """How far the grid is from the tight solve: as a share of the costs, or of a limit where that is tightest."""
        losses = np.abs(self.best.outcome.losses - self.reference.run.loss).max() / self.best.terms.scale
        return float(np.max([losses, abs(np.log1p(self.best.violation) - np.log1p(self.score.violation))]))

    def doubts(self) -> list[Message]:
        """Each piece of evidence that fails, in words. The solve has converged if there is none."""
        best, violation = self.best, self.score.violation
        checks = [
            (
                best.iterations < self.nlp.max_iterations,
                Message("it was stopped after {iterations} iterations").format(iterations=best.iterations),
            ),
            (
                best.stationarity <= STATIONARY,
                Message("the projected gradient is {stationarity:.2g}, over {stationary}").format(
                    stationarity=best.stationarity, stationary=STATIONARY
                ),
            ),
            (violation <= FEASIBLE, Message("a limit is exceeded by {violation:.3%}").format(violation=violation)),
            (best.slack <= COMPLEMENTARY, Message("a limit that has a price is not met exactly")),
            (
                self.grid_error <= 2 * GRID_ERROR,
                Message("the fixed grid is out by {grid_error:.2g}").format(grid_error=self.grid_error),
            ),
            (len(self.optima) == 1 or agreeing(self.optima) > 1, Message("no second start reached the same optimum")),
        ]
        return [failure for holds, failure in checks if not holds]

    def evidence(self) -> Json:
        losses = [optimum.loss for optimum in self.optima if optimum.rank[0] <= self.best.rank[0]]
        return {
            "projected_gradient": self.best.stationarity,
            "complementarity": self.best.slack,
            "grid_error": self.grid_error,
            "substeps": self.nlp.substeps,
            "iterations": self.best.iterations,
            "starts": len(self.optima),
            "starts_agreeing": agreeing(self.optima),
            "spread": np.ptp(losses) / max(abs(self.best.loss), self.floor) if len(losses) > 1 else None,
        }

    def starts(self) -> pd.DataFrame:
        """Where each start ended, the best first."""
        sign = sign_of(self.nlp.instance)
        rows = [(sign * each.loss, each.stationarity, each.violation, each.iterations) for each in self.optima]
        return pd.DataFrame(rows, columns=["objective", "projected_gradient", "max_violation", "iterations"])


def solve(
    nlp: Transcription,
    effort: Effort,
    stage: str = "Optimising",
    guesses: Sequence[Shares] = (),
    rivals: Sequence[Shares] = (),
) -> Solution:
    """Search from `guesses` and further starting policies, and refine the grid until the answer stands.

    `rivals` are searched from as well, however few starts are asked for, so the answer is no worse than any of them.
    """
    effort.progress("Compiling", 0, 0)
    nlp = replace(nlp, substeps=coarsest_grid(nlp, [nlp.idle, 0.9 * nlp.idle + 0.01, *guesses]))
    wanted = effort.starts or (2 if nlp.instance.is_large else 4 if nlp.instance.batched else 8)
    starts = [*(shares.clip(1e-4, 1 - 1e-4) for shares in guesses), *starting_policies(nlp, effort.seed, wanted)]
    starts = [*starts[:wanted], *affordable(nlp, [shares.clip(1e-4, 1 - 1e-4) for shares in rivals])]
    # The search soon leaves its starting policy, so the grid need only be roughly accurate for that policy.
    nlp = replace(nlp, substeps=coarsest_grid(nlp, [nlp.idle, *starts], _NEARLY_RIGHT))
    outcomes = nlp.outcomes(starts)
    sizes = [size for outcome in outcomes if np.isfinite(size := outcome.magnitudes.mean())]
    floor = 1e-6 * float(max(sizes, default=0)) or 1.0
    if outcomes[0].excess.size:
        _require_feasible(nlp, [nlp.idle, np.ones_like(nlp.idle), *starts], effort.solver)
    for _ in range(_REFINEMENTS):
        optima = _from_every_start(nlp, starts, outcomes, floor, effort, stage)
        exact = score_shares(nlp, _snapped(optima[0].shares), effort.solver)
        solution = Solution(nlp, optima, exact, floor, like_the_grid(exact, effort.solver))
        if solution.grid_error <= 2 * GRID_ERROR or nlp.substeps >= MAX_SUBSTEPS:
            break
        if solution.grid_error < _NEARLY_RIGHT:
            starts = [optimum.shares.clip(1e-6, 1 - 1e-6) for optimum in optima[: len(starts)]]
        nlp = replace(nlp, substeps=2 * nlp.substeps)
        nlp = replace(nlp, substeps=coarsest_grid(nlp, [nlp.idle, optima[0].shares]))
        outcomes = nlp.outcomes(starts)
    if not np.isfinite(solution.score.loss):
        raise SolveError(unsolved())
    return solution


def agreeing(optima: list[LocalOptimum]) -> int:
    """How many starts reached the loss of the first, itself included."""
    return sum(same_optimum(optima[0], other) for other in optima)


def same_optimum(best: LocalOptimum, other: LocalOptimum) -> bool:
    """Whether `other` keeps the limits as well as `best`, at the same loss. A welfare may lie near 0 by chance."""
    close = abs(other.loss - best.loss) <= AGREEMENT * max(abs(best.loss), best.terms.scale / 100)
    return bool(close and other.rank[0] <= best.rank[0])


def _from_every_start(
    nlp: Transcription, starts: list[Shares], outcomes: list[Outcome], floor: float, effort: Effort, stage: str
) -> list[LocalOptimum]:
    # The first start settles which draws must keep the limits, so that all starts solve the same problem.
    first, done = search(nlp, starts[0], floor, outcome=outcomes[0]), count(2)
    effort.progress(stage, 1, len(starts))

    def further(shares: Shares, outcome: Outcome | None = None) -> LocalOptimum:
        found = search(nlp, shares, floor, first.terms.kept, outcome)
        effort.progress(stage, min(next(done), len(starts)), len(starts))
        return found

    rest = in_parallel(lambda place: further(starts[place], outcomes[place]), range(1, len(starts)))
    optima = _ranked(nlp, [first, *rest], floor)
    rng = np.random.default_rng(effort.seed)
    for spread in (0.1, 0.03, 0.01):
        if len(starts) == 1 or agreeing(optima) > 1 or optima[0].iterations >= nlp.max_iterations:
            break
        # Only one start reached the best optimum, so confirm it from random policies near it.
        around = (optima[0].shares + rng.normal(0, spread, (2, *nlp.idle.shape))).clip(1e-3, 1 - 1e-3)
        optima = _ranked(nlp, [*optima, *in_parallel(further, affordable(nlp, list(around)))], floor)
    return optima


def _ranked(nlp: Transcription, optima: list[LocalOptimum], floor: float) -> list[LocalOptimum]:
    """The optima, best first. The best is polished, and so is any that differs from it, in case it stopped early."""

    def finished(optimum: LocalOptimum, enough: Callable[[LocalOptimum], bool] | None = None) -> LocalOptimum:
        if (optimum.stationarity <= POLISHED and optimum.exact) or optimum.iterations >= nlp.max_iterations:
            return optimum
        return polish(nlp, optimum, floor, enough) if np.isfinite(optimum.rank[1]) else optimum

    best, *others = sorted(optima, key=lambda optimum: optimum.rank)
    best = finished(best)
    agrees = partial(same_optimum, best)
    differing = in_parallel(partial(finished, enough=agrees), [other for other in others if not agrees(other)])
    ranked = sorted([best, *filter(agrees, others), *differing], key=lambda optimum: optimum.rank)

    def roughness(each: LocalOptimum) -> int:
        return 2 if each.stationarity > STATIONARY or not same_optimum(ranked[0], each) else int(not each.exact)

    # An unpolished optimum can have a slightly lower loss only because it exceeds a limit, so polished ones go first.
    return sorted(ranked, key=roughness)


def _require_feasible(nlp: Transcription, probes: list[Shares], solver: Solver) -> None:
    shares, worst = nearest_to_feasible(nlp, probes)
    if worst <= FEASIBLE or not np.isfinite(worst):
        return
    closest = score_shares(nlp, shares, solver)
    wanted, reached = closest.limits_in_words()
    draws = f" on {nlp.chance:.0%} of the draws" if nlp.instance.batched else ""
    lower = f", lower {option('chance')}," if draws else ""
    nearest = "the lowest peak that can be reached is" if len(closest.limits()) == 1 else "the nearest policy reaches"
    raise InfeasibleError(
        f"The problem is infeasible: no policy was found that keeps {wanted}{draws}; {nearest} {reached}. "
        f"Raise the limit{lower} or widen the controls' bounds."
    )


def _snapped(shares: Shares) -> Shares:
    """Shares within rounding of a bound, put on it: as the sine of an angle, a share never quite gets there."""
    return np.where(np.minimum(shares, 1 - shares) < 1e-12, shares.round(), shares)

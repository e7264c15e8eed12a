"""From one starting policy to a local optimum, by the method of multipliers (Nocedal and Wright, chapter 17)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from epigrad.control.descent import Outcome, Terms, projected_gradient
from epigrad.control.landscape import Landscape

#: What `converged` asks: of the projected gradient, of a limit's excess, and of the loss that slack limits cost.
STATIONARY, FEASIBLE, COMPLEMENTARY = 1e-3, 3e-4, 3e-4

_ROUNDS = 60
_ROUND_ITERATIONS = 1000
_SELECTING_ROUNDS = 8


@dataclass(frozen=True)
class Optimum:
    """Where a start ended. `terms` give the Lagrangian there."""

    shares: Any
    terms: Terms
    outcome: Outcome
    loss: float
    stationarity: float
    violation: float
    slack: float
    iterations: int

    @property
    def converged(self) -> bool:
        """Whether the first-order conditions hold."""
        return self.stationarity <= STATIONARY and self.violation <= FEASIBLE and self.slack <= COMPLEMENTARY

    @property
    def rank(self) -> tuple[float, float]:
        """Sorts the feasible first, and them by their loss."""
        usable = np.isfinite([self.loss, self.violation]).all()
        return (max(self.violation, FEASIBLE), self.loss) if usable else (np.inf, np.inf)


def search(land: Landscape, shares: Any, floor: float, kept: Any = None) -> Optimum:
    """Descend from `shares`. Errors are measured against the size of the costs, or `floor` if that is more.

    The limits hold on the draws that are `kept`; by default the easiest are chosen anew in each early round.
    """
    outcome = land.evaluate(shares)
    limited = outcome.excess.size > 0
    selecting = _SELECTING_ROUNDS if kept is None else 0
    prices, kept = np.zeros_like(outcome.excess), land.easiest(outcome.excess) if kept is None else kept
    tolerance = 0.1 if limited else STATIONARY / 5
    penalty, distance, used, scale = 1.0, np.inf, 0, _scale(outcome, floor)
    for count in range(_ROUNDS):
        terms = Terms(scale, 1.0, prices / scale, penalty, 0.0, kept)
        iterations = min(_ROUND_ITERATIONS, land.max_iterations - used)
        shares, gradient, taken = land.descend(shares, terms, tolerance, iterations)
        used += taken
        outcome = land.evaluate(shares)
        excess = np.where(kept[:, None], outcome.excess, -np.inf)
        prices = np.maximum(prices + scale * penalty * excess, 0)
        # The same Lagrangian, in units of the costs as they now stand.
        shrink, scale = scale / _scale(outcome, floor), _scale(outcome, floor)
        terms = Terms(scale, 1.0, terms.multipliers * shrink, penalty * shrink, 0.0, kept)
        violation = float(np.expm1(excess.max(initial=0)))
        slack = float(np.sum(prices * np.abs(outcome.excess))) / scale
        stationarity = float(projected_gradient(shares, gradient * shrink, land.weights))
        found = Optimum(shares, terms, outcome, land.risk.of(outcome.losses), stationarity, violation, slack, used)
        reselected = land.easiest(outcome.excess) if count < selecting else kept
        met = violation <= FEASIBLE / 3 and slack <= COMPLEMENTARY / 3 and (reselected == kept).all()
        stalled = taken == 0 and count > 0 and met and tolerance <= STATIONARY / 2
        if (met and stationarity <= STATIONARY / 2) or stalled or used >= land.max_iterations:
            break
        if not np.isfinite(found.loss + violation + stationarity) or penalty > 1e9:
            break
        shares, kept = land.lifted(shares, gradient), reselected
        if not met and max(violation, slack) > distance / 4:
            penalty *= 5
        distance = max(violation, slack)
        tolerance = STATIONARY / 5 if met else max(min(tolerance, 100 * distance) / 2, STATIONARY / 5)
    return found


def _scale(outcome: Outcome, floor: float) -> float:
    return max(float(outcome.magnitudes.mean()), floor)

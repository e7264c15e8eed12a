"""From one starting policy to a local optimum, by the method of multipliers (Nocedal and Wright, chapter 17)."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from epigrad._xla.compile import in_parallel
from epigrad.control.coordinates import Coordinates
from epigrad.control.descent import Outcome, Terms, projected_gradient
from epigrad.control.shares import Shares
from epigrad.control.transcription import Transcription
from epigrad.core.arrays import Mask, Matrix

#: The tolerances of convergence: for the projected gradient, the excess over a limit, and complementary slackness.
STATIONARY, FEASIBLE, COMPLEMENTARY = 1e-3, 3e-4, 3e-4
#: The projected gradient at which a start is near enough to be ranked, and to which the best is then polished.
ROUGH, POLISHED = 1e-2, 1e-4

# The share of FEASIBLE and COMPLEMENTARY that a polished optimum keeps to.
_FINE = 0.1
_ROUNDS = 40
_NEWTON_STEPS = 200
_SELECTING_ROUNDS = 8


@dataclass(frozen=True)
class LocalOptimum:
    """Where a start ended. `terms` give the Lagrangian there."""

    shares: Shares
    terms: Terms
    outcome: Outcome
    loss: float
    stationarity: float
    violation: float
    slack: float
    iterations: int

    @property
    def settled(self) -> bool:
        """Whether the first-order conditions hold well enough to call this a local optimum."""
        return self.stationarity <= 2 * ROUGH and self.violation <= FEASIBLE and self.slack <= COMPLEMENTARY

    @property
    def exact(self) -> bool:
        """Whether the limits are met as closely as `polish` meets them."""
        return self.violation <= _FINE * FEASIBLE and self.slack <= _FINE * COMPLEMENTARY

    @property
    def rank(self) -> tuple[float, float]:
        """Sorts the feasible first, and them by their loss."""
        usable = np.isfinite([self.loss, self.violation]).all()
        return (max(self.violation, FEASIBLE), self.loss) if usable else (np.inf, np.inf)


def search(
    nlp: Transcription, shares: Shares, floor: float, kept: Mask | None = None, outcome: Outcome | None = None
) -> LocalOptimum:
    """Descend from `shares`, whose `outcome` may be known.

    Errors are measured against the size of the costs, or `floor` if that is more.
    The limits hold on the draws that are `kept`; by default the easiest are chosen anew in each early round.
    """
    outcome = outcome or nlp.evaluate(shares)
    chosen = nlp.easiest(outcome.excess) if kept is None else kept
    terms = Terms(_scale(outcome, floor), 1.0, np.zeros_like(outcome.excess), 1.0, 0.0, chosen)
    if outcome.depths.size:
        terms = terms._replace(minimax_weights=np.zeros_like(outcome.depths))
    return _rounds(nlp, shares, outcome, terms, floor, 0, ROUGH, 1.0, _SELECTING_ROUNDS if kept is None else 0)


def best_from(nlp: Transcription, starts: Sequence[Shares], floor: float) -> LocalOptimum:
    """The best of the searches from these starts. If none keeps the limits, it is the one that comes nearest."""
    optima = in_parallel(lambda shares: search(nlp, shares.clip(1e-4, 1 - 1e-4), floor), starts)
    return min(optima, key=lambda optimum: optimum.rank)


def polish(
    nlp: Transcription, found: LocalOptimum, floor: float, enough: Callable[[LocalOptimum], bool] | None = None
) -> LocalOptimum:
    """Carry on from `found` until the controls and the shadow prices are as right as the loss, or it is `enough`."""
    leeway = _FINE / 10 if nlp.suits_newton(found.outcome) else _FINE
    # Among hundreds of nearly indifferent controls, each further digit takes several times as long as all before.
    aim, leeway = (STATIONARY / 2, 0.5) if nlp.instance.is_large and found.outcome.excess.size else (POLISHED, leeway)
    return _rounds(nlp, found.shares, found.outcome, found.terms, floor, found.iterations, aim, leeway, 0, enough)


def resumed(nlp: Transcription, near: LocalOptimum, floor: float) -> LocalOptimum:
    """The optimum of a problem, from that of a similar one and its multipliers."""
    shares = near.shares.clip(1e-4, 1 - 1e-4)
    return polish(nlp, replace(near, shares=shares, outcome=nlp.evaluate(shares), iterations=0), floor)


def _rounds(
    nlp: Transcription,
    shares: Shares,
    outcome: Outcome,
    terms: Terms,
    floor: float,
    used: int,
    aim: float,
    leeway: float,
    selecting: int,
    enough: Callable[[LocalOptimum], bool] | None = None,
) -> LocalOptimum:
    """Descend, then move the multipliers, until the gradient is within `aim` and the limits within their `leeway`."""
    coordinates, distance = Coordinates(nlp), np.inf
    tolerance = 0.2 if outcome.excess.size + outcome.depths.size and not used else aim
    for count in range(_ROUNDS):
        shares, gradient, outcome, taken = minimise(coordinates, shares, outcome, terms, tolerance, used)
        used += taken
        # The same Lagrangian, in units of the costs as they now stand.
        scale = _scale(outcome, floor)
        shrink = terms.scale / scale
        terms = terms._replace(scale=scale, multipliers=terms.multipliers * shrink, penalty=terms.penalty * shrink)
        excess = np.where(terms.kept[:, None], outcome.excess, -np.inf)
        multipliers = np.maximum(terms.multipliers + terms.penalty * excess, 0)
        violation, slack = float(np.expm1(excess.max(initial=0))), float(np.sum(multipliers * np.abs(outcome.excess)))
        weights = None if terms.minimax_weights is None else nlp.minimax_weights(outcome.depths, terms)
        if weights is not None:
            slack += float(np.mean(np.sum(weights * outcome.depths, axis=(1, 2)))) / scale
        stationarity = float(projected_gradient(shares, gradient * shrink, nlp.weights))
        found = LocalOptimum(shares, terms, outcome, nlp.risk.of(outcome.losses), stationarity, violation, slack, used)

        kept = nlp.easiest(outcome.excess) if count < selecting else terms.kept
        met = violation <= leeway * FEASIBLE and slack <= leeway * COMPLEMENTARY and (kept == terms.kept).all()
        stalled = tolerance <= aim and taken < 10 and count > 0
        hopeless = not np.isfinite(found.loss + violation + stationarity) or terms.penalty > 1e9
        if (met and (stationarity <= aim or stalled)) or hopeless or used >= nlp.max_iterations:
            break
        if enough and enough(found):
            break
        slow = not met and max(violation, slack) > distance / 4
        penalty = terms.penalty * (8 if slow else 1)
        terms = terms._replace(multipliers=multipliers, penalty=penalty, kept=kept, minimax_weights=weights)
        shares, distance = nlp.lifted(shares, gradient), max(violation, slack)
        tolerance = aim if met else max(min(tolerance, 100 * distance) / 2, aim)
    return found


def minimise(
    coordinates: Coordinates, shares: Shares, outcome: Outcome, terms: Terms, tolerance: float, used: int
) -> tuple[Shares, Matrix, Outcome, int]:
    """Minimise the merit for fixed multipliers. Gives the shares, their gradient and outcome, and the iterations.

    Newton's method is tried first where it suits. Otherwise, or if it stalls (as at a kink in a cost), the problem's
    optimiser runs in ever longer stretches, and the preconditioner is updated between them.
    """
    nlp, taken = coordinates.nlp, 0
    # A further digit costs Newton a step or two, and settles the controls to which the loss is nearly indifferent.
    aim = tolerance / 10 if tolerance <= POLISHED else tolerance
    allowed = min(_NEWTON_STEPS, nlp.max_iterations - used)
    if nlp.suits_newton(outcome):
        shares, gradient, taken = nlp.descend(shares, terms, None, aim, allowed)
        outcome = nlp.evaluate(shares)
        arrived = projected_gradient(shares, gradient, nlp.weights) <= max(tolerance, STATIONARY)
        if arrived or used + taken >= nlp.max_iterations or not np.isfinite(outcome.losses).all():
            return shares, gradient, outcome, taken
        shares = shares.clip(1e-6, 1 - 1e-6)
    run = 25 if coordinates.whitens(outcome) and terms.multipliers.any() else 1000
    while True:
        allowed = min(run, nlp.max_iterations - used - taken)
        shares, gradient, count = nlp.descend(shares, terms, coordinates.at(shares, outcome, terms), tolerance, allowed)
        coordinates.gradient, outcome, taken, run = gradient, nlp.evaluate(shares), taken + count, run * 3 // 2
        if count < allowed or used + taken >= nlp.max_iterations or taken >= 1000:
            return shares, gradient, outcome, taken
        shares = nlp.lifted(shares, gradient)


def _scale(outcome: Outcome, floor: float) -> float:
    return max(float(outcome.magnitudes.mean()), floor)

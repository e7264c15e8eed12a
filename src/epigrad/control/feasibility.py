"""Whether any policy keeps the limits, and if none does, the one that comes nearest."""

from dataclasses import replace

import numpy as np

from epigrad.control.coordinates import Coordinates
from epigrad.control.descent import LBFGS, Outcome, Terms
from epigrad.control.search import FEASIBLE, minimise
from epigrad.control.shares import Shares
from epigrad.control.transcription import Transcription


def nearest_to_feasible(nlp: Transcription, starts: list[Shares]) -> tuple[Shares, float]:
    """Shares that keep the limits, or else those whose largest excess is least; and that excess."""
    # Always the default, so that a poor choice of optimiser cannot make a feasible problem seem infeasible.
    nlp = replace(nlp, optimizer=LBFGS, max_iterations=300)
    found = sorted(
        zip(starts, (_worst(nlp, each) for each in nlp.outcomes(starts)), strict=True), key=lambda pair: pair[1]
    )
    for shares, worst in found[:4]:
        if min(pair[1] for pair in found) <= FEASIBLE:
            break
        if np.isfinite(worst):
            found.append(_lower(nlp, shares))
    return min(found, key=lambda pair: pair[1])


def _lower(nlp: Transcription, shares: Shares) -> tuple[Shares, float]:
    """Morrison's method: minimise the squares of what exceeds a level, then raise the level towards the minimax."""
    shares, level = shares.clip(1e-3, 1 - 1e-3), -1e-3
    outcome = nlp.evaluate(shares)
    excess, best = outcome.excess, (shares, _worst(nlp, outcome))
    for _ in range(40):
        kept = nlp.easiest(excess)
        squares = np.sum(np.maximum(excess[kept] - level, 0) ** 2)
        if not squares > 0:
            break
        terms = Terms(1.0, 0.0, np.zeros_like(excess), 1 / squares, level, kept)
        shares, gradient, outcome, _ = minimise(Coordinates(nlp), shares, nlp.evaluate(shares), terms, 1e-3, 0)
        excess, worst = outcome.excess, _worst(nlp, outcome)
        best = min(best, (shares, worst), key=lambda pair: pair[1])
        above = np.maximum(excess[nlp.easiest(excess)] - level, 0)
        if worst <= FEASIBLE or not above.max() > 1e-5:
            break
        # A full step could pass the minimax if the last descent stopped short of its minimum.
        level += 0.7 * np.sum(above**2) / np.sum(above)
        shares = nlp.lifted(shares, gradient)
    return best


def _worst(nlp: Transcription, outcome: Outcome) -> float:
    worst = outcome.excess[nlp.easiest(outcome.excess)].max()
    return float(worst) if np.isfinite(worst) else np.inf

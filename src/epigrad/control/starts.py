"""Starting policies, and a grid fine enough for them."""

from collections.abc import Sequence

import numpy as np

from epigrad.control.descent import Outcome
from epigrad.control.shares import Shares
from epigrad.control.transcription import Transcription
from epigrad.errors import SolveError

#: The error allowed to the fixed grid, as a share of the costs or of a limit. It moves an optimum by about its square.
GRID_ERROR = 1e-4
MAX_SUBSTEPS = 1024

# Light, firm, harsh and mild: a policy that mitigates and one that suppresses are often both local optima.
_LEVELS = (0.1, 0.5, 0.9, 0.3)
_GRIDS = (1, 2, 3, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 256, 512, MAX_SUBSTEPS)


def starting_policies(nlp: Transcription, seed: int, count: int) -> list[Shares]:
    """Steady policies at four levels, then random ones that change slowly. Each has a finite loss."""
    rng = np.random.default_rng(seed)
    steps, columns = nlp.idle.shape
    policies = [np.full((steps, columns), level) for level in _LEVELS[:count]]
    while len(policies) < count:
        knots = np.sort(rng.uniform(0, 1, 6)) ** 2 * steps
        paths = [np.interp(np.arange(steps), knots, rng.uniform(0.02, 0.8, 6)) for _ in range(columns)]
        policies.append(np.stack(paths, 1))
    return affordable(nlp, policies)


def affordable(nlp: Transcription, policies: Sequence[Shares]) -> list[Shares]:
    """Each policy, moved towards no policy until its loss is finite. An economy cannot spend more than it makes."""
    found, failing = list(policies), list(range(len(policies)))
    for _ in range(12):
        for substeps in (nlp.substeps, 4 * nlp.substeps):
            outcomes = nlp.outcomes([found[place] for place in failing], substeps)
            failing = [place for place, outcome in zip(failing, outcomes, strict=True) if not _finite(outcome)]
        for place in failing:
            found[place] = (found[place] + nlp.idle) / 2
    return found


def coarsest_grid(nlp: Transcription, policies: list[Shares], error: float = GRID_ERROR) -> int:
    """The fewest substeps for which doubling them changes the results of `policies` by less than `error`.

    It is never coarser than the grid in hand, which may already have been compiled.
    """
    for substeps in (grid for grid in _GRIDS if grid >= min(nlp.substeps, MAX_SUBSTEPS)):
        verdicts = []
        outcomes = nlp.evaluate_each((shares, grid) for shares in policies for grid in (substeps, 2 * substeps))
        for coarse, fine in zip(outcomes, outcomes, strict=True):
            if _finite(fine):
                verdicts.append(_agree(coarse, fine, error))
                if not verdicts[-1]:
                    break
        if verdicts and all(verdicts):
            return substeps
    raise SolveError(
        f"The problem could not be integrated in {MAX_SUBSTEPS} steps between checks: a cost or a rate is not finite, "
        "or the model is very stiff. Check the parameters, and that the costs are finite with no policy."
    )


def _agree(coarse: Outcome, fine: Outcome, error: float) -> bool:
    with np.errstate(invalid="ignore"):
        losses = np.abs(coarse.losses - fine.losses) <= error * fine.magnitudes
        peaks = [outcome.excess.max(axis=1, initial=-1) for outcome in (coarse, fine)]
        return bool(losses.all() and (np.abs(peaks[0] - peaks[1]) <= error).all())


def _finite(outcome: Outcome) -> bool:
    return bool(np.isfinite(outcome.losses).all() and np.isfinite(outcome.excess).all())

"""Starting policies, and a grid fine enough for them."""

from collections.abc import Iterator
from itertools import count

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


def starting_policies(nlp: Transcription, seed: int) -> Iterator[Shares]:
    """Steady policies at four levels, then random ones that change slowly. Each has a finite loss."""
    rng = np.random.default_rng(seed)
    steps, columns = nlp.idle.shape
    for number in count():
        if number < len(_LEVELS):
            shares = np.full((steps, columns), _LEVELS[number])
        else:
            knots = np.sort(rng.uniform(0, 1, 6)) ** 2 * steps
            shares = np.stack([np.interp(range(steps), knots, rng.uniform(0.02, 0.8, 6)) for _ in range(columns)], 1)
        yield affordable(nlp, shares)


def affordable(nlp: Transcription, shares: Shares) -> Shares:
    """`shares`, drawn towards no policy until the loss is finite: an economy cannot spend more than it makes."""
    for _ in range(12):
        if any(_finite(nlp.evaluate(shares, substeps)) for substeps in (nlp.substeps, 4 * nlp.substeps)):
            break
        shares = (shares + nlp.idle) / 2
    return shares


def coarsest_grid(nlp: Transcription, policies: list[Shares], error: float = GRID_ERROR) -> int:
    """The fewest substeps that twice as many would not improve on, under any of `policies` whose loss is finite.

    It is never coarser than the grid in hand, which may already have been compiled.
    """
    for substeps in (grid for grid in _GRIDS if grid >= min(nlp.substeps, MAX_SUBSTEPS)):
        verdicts = []
        for shares in policies:
            coarse, fine = nlp.evaluate(shares, substeps), nlp.evaluate(shares, 2 * substeps)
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

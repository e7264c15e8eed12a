"""Preconditioning: coordinates with nearly equal curvature, so that the optimiser needs few iterations."""

import numpy as np
from scipy.linalg.lapack import dtrtri

from epigrad.control.descent import Basis, Outcome, Terms
from epigrad.control.shares import Shares
from epigrad.control.transcription import Transcription
from epigrad.core.arrays import Number

# The slopes are measured again once any share has moved this far.
_STALE = 0.1
# Whitening takes one run of the model for each control value, and a dense matrix of them.
_MOST_VALUES, _MOST_SLOPES = 600, 2e7


class Coordinates:
    """The preconditioner of one search. It uses rough finite differences, which affect only the speed."""

    def __init__(self, nlp: Transcription) -> None:
        self.nlp = nlp
        self.gradient: Number = 0.0
        self._measured_at: Number = np.inf
        self._curvature: Number = 0.0

    def whitens(self, outcome: Outcome) -> bool:
        """Whether there are limits, in a problem small enough for dense coordinates."""
        values = self.nlp.idle.size if self.nlp.instance.form is None else self.nlp.weights.size
        return values <= _MOST_VALUES and 0 < outcome.excess.size * values <= _MOST_SLOPES

    def at(self, shares: Shares, outcome: Outcome, terms: Terms) -> Basis:
        """The inverse Cholesky factor of the merit's Gauss–Newton matrix, which is stiff along the active limits.

        Without limits it only undoes the discount and the strata's sizes, which would leave some shares nearly flat.
        """
        weights = np.broadcast_to(self.nlp.weights * self.nlp.sizes, shares.shape)
        stretch = np.sqrt(weights.max() / weights).ravel()
        if not self.whitens(outcome):
            return Basis(stretch, 1 / stretch)
        binding = terms.kept[:, None] & (terms.multipliers + terms.penalty * (outcome.excess - terms.allowance) > 0)
        if not binding.any() or not terms.multipliers.any():
            # Slopes would go stale at once in the first round. Dense matrices still, so that `descend` compiles once.
            return Basis(np.diag(stretch), np.diag(1 / stretch))
        if np.abs(shares - self._measured_at).max() > _STALE:
            self._measure(shares, outcome)
        sine = 2 * np.sqrt(shares * (1 - shares))  # d share / d angle
        own = weights * (terms.weight * self._curvature / terms.scale + 1) * (sine**2 + 0.003)
        diagonal = own + 2 * np.abs(np.nan_to_num(self.gradient) * (1 - 2 * shares))
        jacobian = self._slopes[:, binding] * sine.reshape(-1, 1)
        matrix = terms.penalty * jacobian @ jacobian.T
        root = np.linalg.cholesky(matrix + np.diag(diagonal.ravel() + 1e-12 * matrix.diagonal().max()))
        return Basis(np.ascontiguousarray(dtrtri(root, lower=True)[0].T), root)

    def _measure(self, shares: Shares, outcome: Outcome) -> None:
        """Each limit's slope by each share, and the loss's curvature by each control."""
        evaluate, steps = self.nlp.evaluate, np.where(shares < 0.5, 1e-6, -1e-6).ravel()
        moves = np.diag(steps).reshape(-1, *shares.shape)
        slopes = (
            np.stack([each.excess - outcome.excess for each in self.nlp.outcomes(shares + moves)])
            / steps[:, None, None]
        )
        if self.nlp.instance.form is not None:
            self._slopes, self._curvature, self._measured_at = np.nan_to_num(slopes, posinf=0, neginf=0), 0.0, shares
            return
        # Signs that alternate from step to step hardly move the state, and so show a control's own curvature.
        zigzags = 1e-3 * (-1.0) ** np.arange(len(shares))[:, None] * np.eye(shares.shape[1])[:, None]
        sums = np.array([sum(evaluate(shares + sign * move).losses.mean() for sign in (1, -1)) for move in zigzags])
        curvature = np.abs(sums - 2 * outcome.losses.mean()) / 1e-6
        self._slopes, self._curvature = (np.nan_to_num(each, posinf=0, neginf=0) for each in (slopes, curvature))
        self._measured_at = shares

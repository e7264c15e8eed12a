"""Importance weights from noisy estimates of the log ratio of two likelihoods, and whether they can be trusted."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.special import softmax

from epigrad.posterior.ranking import MAX_PARETO_K, pareto_k
from epigrad.results import Json

#: Smoothed weights may leave this share of the usual effective draws: an error of 0.14 sd in a mean, in place of 0.05.
_OF_SMOOTHED = 1 / 8
#: Smoothing is a small correction. It is trusted only if the two log likelihoods are this close for each count.
_MOST_GAP = 0.05


@dataclass(frozen=True)
class Weights:
    """`shares` add up to 1. Their effective number `ess` should be `wanted`, and must be `least`."""

    shares: np.ndarray
    ess: float
    pareto_k: float
    wanted: float
    least: float
    method: str = "weights"

    @classmethod
    def of(cls, log_ratios: np.ndarray, wanted: float) -> Self:
        log_ratios = np.nan_to_num(log_ratios, nan=-np.inf, neginf=-np.inf)
        shares = softmax(log_ratios)
        ess = float(1 / (shares @ shares))
        return cls(shares, ess, pareto_k(log_ratios) if ess > 10 else np.inf, wanted, wanted)

    @classmethod
    def smoothed(cls, log_ratios: np.ndarray, free: np.ndarray, counts: int, wanted: float) -> Self:
        """For estimates too noisy to be weights: their regression on each draw's coordinates and their squares.

        That corrects the posterior's centre and its spread. The regression's own error counts against the ESS.
        """
        count, size = free.shape
        if not np.isfinite(log_ratios).all() or count < 4 * size or abs(log_ratios.mean()) > _MOST_GAP * counts:
            return cls.of(log_ratios, np.inf)
        scores = (free - free.mean(axis=0)) / free.std(axis=0)
        basis = np.linalg.qr(np.hstack([np.ones((count, 1)), scores, scores**2]))[0]
        effects = basis.T @ log_ratios
        noise = np.sum((log_ratios - basis @ effects) ** 2) / (count - len(effects))
        # James and Stein's shrinkage takes out what noise alone would give.
        for group in (slice(1, size + 1), slice(size + 1, None)):
            effects[group] *= max(1 - size * noise / np.sum(effects[group] ** 2), 0)
        found = cls.of(basis @ effects, wanted)
        shape = found.pareto_k if effects[1:].any() else 0.0
        return cls(
            found.shares, 1 / (1 / found.ess + noise / count), shape, wanted, wanted * _OF_SMOOTHED, "smoothed weights"
        )

    @property
    def trusted(self) -> bool:
        return self.ess >= self.least and self.pareto_k <= MAX_PARETO_K

    @property
    def enough(self) -> bool:
        return self.trusted and self.ess >= self.wanted

    @property
    def checks(self) -> Json:
        return {"method": self.method, "ess": self.ess, "pareto_k": self.pareto_k}

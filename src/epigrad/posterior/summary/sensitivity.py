"""Power-scaling sensitivity (Kallioinen et al. 2023). It equals ArviZ's, whose import would slow every command."""

import numpy as np
from scipy.special import xlogy

#: The usual threshold.
SENSITIVE = 0.05
_POWER = 1.01


def sensitivity(draws: np.ndarray, log_density: np.ndarray) -> float:
    """How far a posterior moves when a prior or a likelihood is raised to a power near 1."""
    order = np.argsort(draws, axis=None)
    gaps, log_density = np.diff(draws.ravel()[order]), log_density.ravel()[order]
    # So near 1 the weights are too even to need smoothing.
    logs = np.outer([1 / _POWER - 1, _POWER - 1], log_density)
    weights = np.exp(logs - logs.max(axis=1, keepdims=True))
    from_below, from_above = _distance(gaps, weights), _distance(gaps[::-1], weights[:, ::-1])
    return float(np.maximum(from_below, from_above).mean() / np.log2(_POWER))


def _distance(gaps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The cumulative Jensen–Shannon distance between sorted draws and each row's reweighting of them."""
    plain = np.arange(1, len(gaps) + 1) / (len(gaps) + 1)
    weighed = weights.cumsum(axis=1)[:, :-1] / weights.sum(axis=1, keepdims=True)
    middle = (plain + weighed) / 2
    divergence = (plain * np.log(plain / middle) + xlogy(weighed, weighed / middle)) @ gaps / np.log(2)
    return np.sqrt(np.maximum(divergence, 0) / (2 * middle @ gaps))

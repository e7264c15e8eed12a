"""A normal approximation to the posterior of the effects, with their sds estimated by empirical Bayes.

Each round takes a Newton step, and then updates the variances by the rule of Wood and Fasiolo (2017). A cell's
expected count allows for the variance of its log, as in a variational fit, since at the mode itself small counts
would be predicted too high.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy import linalg, sparse

from epigrad.predict.arrival.effects import CELL_SD, Effect

ROUNDS = 200
#: A guessed variance counts for this many observations.
_GUESS_WEIGHT = 1.0
#: The rounds end when no variance moves by this share, and the mean by this many posterior sds in any direction.
_SETTLED, _STILL = 0.01, 0.1


@dataclass(frozen=True)
class NormalApproximation:
    """The cells' log means are `offset + design @ values`. `factor` is the Cholesky factor of the precision."""

    design: sparse.csr_array
    offset: float
    mean: np.ndarray
    factor: np.ndarray
    sds: dict[str, float]
    rounds: int
    settled: bool

    def expected(self, cells: np.ndarray, draws: int, rng: np.random.Generator) -> np.ndarray:
        """Draws of the means of some cells, with a row for each cell."""
        noise = linalg.solve_triangular(self.factor, rng.standard_normal((len(self.mean), draws)), lower=True, trans=1)
        return _exp(self.offset + self.design[cells] @ (self.mean[:, None] + noise))


def approximate(effects: Sequence[Effect], counts: np.ndarray) -> NormalApproximation:
    """Fit the cells whose count is not NaN."""
    edges = np.cumsum([0, *(effect.size for effect in effects)])
    blocks = [slice(*ends) for ends in pairwise(edges)]
    places = np.stack([edge + effect.index for edge, effect in zip(edges, effects, strict=False)], axis=1)
    weights = np.stack([effect.weight for effect in effects], axis=1)
    starts = np.arange(len(counts) + 1) * len(effects)
    design = sparse.csr_array((weights.ravel(), places.ravel(), starts), (len(counts), edges[-1]))
    seen = np.flatnonzero(np.isfinite(counts))
    rows, counts, places, weights = design[seen], counts[seen], places[seen], weights[seen]
    guesses = {name: sd**2 for effect in effects for name, (sd, _) in effect.patterns.items()} | {"cell": CELL_SD**2}
    variances, offset = dict(guesses), float(np.log(counts.mean()))

    def inverses() -> list[np.ndarray]:
        parts = ([variances[name] * pattern for name, (_, pattern) in each.patterns.items()] for each in effects)
        return [_inverse(_factor(np.sum(each, axis=0))) for each in parts]

    def factor_at(prior: np.ndarray, information: np.ndarray) -> np.ndarray:
        return _factor(prior + (rows.T @ rows.multiply(information[:, None])).toarray())

    # Weighted least squares on the logs give the start.
    information = (counts + 0.5) / (1 + variances["cell"] * counts)
    factor = factor_at(linalg.block_diag(*inverses()), information)
    mean = linalg.cho_solve((factor, True), rows.T @ (information * (np.log(counts + 0.5) - offset)))
    spread, settled, rounds = np.zeros(len(counts)), False, 0
    while not settled and rounds < ROUNDS:
        rounds += 1
        priors, excess = inverses(), variances["cell"]
        prior, shift = linalg.block_diag(*priors), offset + spread / 2
        expected = _exp(shift + rows @ mean)
        information = expected / (1 + excess * expected)
        factor = factor_at(prior, information)
        gradient = rows.T @ ((counts - expected) / (1 + excess * expected)) - prior @ mean
        step = linalg.cho_solve((factor, True), gradient)
        tried = [mean + step * share for share in (1, 0.5, 0.25, 0.1, 0.01)]
        mean = max(tried, key=lambda at: _log_likelihood(counts, shift + rows @ at, excess) - at @ prior @ at / 2)

        covariance = _inverse(factor)
        of_logs = np.einsum("ia,iab,ib->i", weights, covariance[places[:, :, None], places[:, None, :]], weights)
        expected = _exp(shift + rows @ mean)
        spread = (spread + of_logs) / 2
        residuals = (counts - expected) / (1 + excess * expected)
        evidence = {"cell": (residuals @ residuals, np.sum(information - information**2 * of_logs))}
        for effect, block, own in zip(effects, blocks, priors, strict=True):
            pull, learnt = own @ mean[block], own - own @ covariance[block, block] @ own
            evidence |= {name: (pull @ p @ pull, np.sum(learnt * p)) for name, (_, p) in effect.patterns.items()}
        updated = {
            name: (variances[name] ** 2 * size + _GUESS_WEIGHT * guesses[name])
            / (variances[name] * freedom + _GUESS_WEIGHT)
            for name, (size, freedom) in evidence.items()
        }
        moved = max(abs(np.log(updated[name] / variances[name])) for name in variances)
        settled = bool(moved < _SETTLED and step @ gradient < _STILL**2)
        variances = updated
    sds = {name: float(np.sqrt(variance)) for name, variance in variances.items()}
    return NormalApproximation(design, offset, mean, factor, sds, rounds, settled)


def _log_likelihood(counts: np.ndarray, logs: np.ndarray, excess: float) -> float:
    """The negative binomial's, less what does not depend on the means."""
    return float(counts @ logs - (counts + 1 / excess) @ np.logaddexp(0, logs + np.log(excess)))


def _exp(logs: np.ndarray) -> np.ndarray:
    return np.exp(np.minimum(logs, 30))


def _factor(matrix: np.ndarray) -> np.ndarray:
    return linalg.cholesky(matrix, lower=True, check_finite=False)


def _inverse(factor: np.ndarray) -> np.ndarray:
    lower = linalg.lapack.dpotri(factor, lower=True)[0]
    return lower + np.tril(lower, -1).T

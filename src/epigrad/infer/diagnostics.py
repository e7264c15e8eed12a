"""Rank-normalised R-hat and bulk effective sample size (Vehtari et al. 2021), for many quantities at once.

They equal ArviZ's. Importing that and running it on one quantity at a time took longer than a default fit's sampling.
"""

import functools

import numpy as np
from scipy.special import ndtri


def r_hat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both, for draws by quantity, chain and iteration. A single chain is compared quarter against quarter."""
    halves = _split(draws)
    scores = _normal_scores(halves)
    compared = halves if draws.shape[1] > 1 else _split(halves)
    folded = np.abs(compared - np.median(compared, axis=(1, 2), keepdims=True))
    with np.errstate(invalid="ignore", divide="ignore"):
        bulk = _r_hat(scores if compared is halves else _normal_scores(compared))
        return np.fmax(bulk, _r_hat(_normal_scores(folded))), _ess(scores)


def _split(draws: np.ndarray) -> np.ndarray:
    half = draws.shape[2] // 2
    return np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)


def _normal_scores(draws: np.ndarray) -> np.ndarray:
    """The normal quantile of each draw's rank among those of all chains. Equal draws share their mean rank."""
    flat = draws.reshape(len(draws), -1)
    order, places = np.argsort(flat), np.arange(flat.shape[1])
    rises = np.diff(np.take_along_axis(flat, order, 1)) > 0
    first = np.maximum.accumulate(np.pad(rises, ((0, 0), (1, 0))) * places, axis=1)
    from_end = np.maximum.accumulate(np.pad(rises[:, ::-1], ((0, 0), (1, 0))) * places, axis=1)[:, ::-1]
    scores = np.empty(flat.shape)
    np.put_along_axis(scores, order, _scores_by_half_rank(len(places))[first + places[-1] - from_end], 1)
    return scores.reshape(draws.shape)


@functools.lru_cache(4)
def _scores_by_half_rank(count: int) -> np.ndarray:
    return ndtri((1 + np.arange(2 * count - 1) / 2 - 3 / 8) / (count + 1 / 4))


def _r_hat(draws: np.ndarray) -> np.ndarray:
    within, between = draws.var(axis=2, ddof=1).mean(axis=1), draws.mean(axis=2).var(axis=1, ddof=1)
    return np.sqrt(1 - 1 / draws.shape[2] + between / within)


def _ess(draws: np.ndarray) -> np.ndarray:
    """By Geyer's rule: correlations count in pairs, for as long as a pair is positive, and no pair may rise."""
    quantities, chains, length = draws.shape
    means, padded = draws.mean(axis=2, keepdims=True), 2 ** (2 * length - 1).bit_length()
    spectrum = np.fft.rfft(draws - means, padded)
    covariance = np.fft.irfft((spectrum.real**2 + spectrum.imag**2).mean(axis=1), padded)[:, :length] / length
    within = covariance[:, :1] * length / (length - 1)
    correlation = 1 - (within - covariance) / (covariance[:, :1] + means.var(axis=1, ddof=1))
    correlation[:, 0] = 1

    count = max((length - 1) // 2, 1)
    pairs = correlation[:, : 2 * count].reshape(quantities, count, 2).sum(axis=2)
    counted = np.logical_and.accumulate(pairs[:, :-1] > 0, axis=1)
    total = (np.minimum.accumulate(pairs[:, :-1], axis=1) * counted).sum(axis=1)
    rows, last = np.arange(quantities), counted.sum(axis=1)
    leftover = correlation[rows, 2 * last]
    time = 2 * total - 1 + np.where(pairs[rows, last] >= 0, leftover, np.maximum(leftover, 0))
    return chains * length / np.maximum(time, 1 / np.log10(chains * length))

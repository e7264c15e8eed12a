"""Rank-normalised R-hat and effective sample sizes (Vehtari et al. 2021), for many quantities at once.

They equal ArviZ's. Importing that and running it on one quantity at a time took longer than a default fit's sampling.
"""

import functools

import numpy as np
from scipy.special import ndtri

#: The ends of the intervals that a fit reports.
TAILS = (0.05, 0.95)


def r_hat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both, for draws by quantity, chain and iteration. A single chain is compared quarter against quarter."""
    halves = _split(draws)
    scores = _normal_scores(halves)
    compared = halves if draws.shape[1] > 1 else _split(halves)
    with np.errstate(invalid="ignore", divide="ignore"):
        bulk = _r_hat(scores if compared is halves else _normal_scores(compared))
        return np.fmax(bulk, _r_hat(_normal_scores(_folded(compared)))), _ess(scores)


def tail_ess(draws: np.ndarray) -> np.ndarray:
    """The lesser effective sample size of the 5% and the 95% quantile."""
    return np.minimum(*(ess_of_share(draws <= end) for end in np.quantile(draws, TAILS, axis=(1, 2), keepdims=True)))


def ess_of_share(flags: np.ndarray) -> np.ndarray:
    """The effective sample size of the share of draws that are true. It is their number if all are alike."""
    halves = _split(flags)
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(halves.any(axis=(1, 2)) & ~halves.all(axis=(1, 2)), _ess(halves.astype(float)), halves[0].size)


def nested_r_hat_and_ess(draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For draws by quantity, chain, sub-chain and iteration. The ESS is the lesser of the bulk's and the tails'.

    Nested R-hat (Margossian et al. 2024) compares groups of sub-chains. Each chain's early and late halves are two
    groups here, so that it also sees a drift that all the sub-chains share.
    """
    quantities, chains, width, length = draws.shape
    separate = draws.reshape(quantities, chains * width, length)
    halves, groups = _split(separate), (quantities, 2 * chains, width, -1)
    scores, folded = _normal_scores(halves), _normal_scores(_folded(halves))
    with np.errstate(invalid="ignore", divide="ignore"):
        r_hat = np.fmax(_nested_r_hat(scores.reshape(groups)), _nested_r_hat(folded.reshape(groups)))
        return r_hat, np.minimum(_ess(scores), tail_ess(separate))


def _folded(draws: np.ndarray) -> np.ndarray:
    return np.abs(draws - np.median(draws, axis=(1, 2), keepdims=True))


def _nested_r_hat(draws: np.ndarray) -> np.ndarray:
    means = draws.mean(axis=3)
    within = means.var(axis=2, ddof=1) + draws.var(axis=3, ddof=1).mean(axis=2)
    return np.sqrt(1 + means.mean(axis=2).var(axis=1, ddof=1) / within.mean(axis=1))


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

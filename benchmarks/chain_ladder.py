"""The chain ladder, with negative-binomial errors fitted to its own past nowcasts. It shares no code with epigrad."""

import numpy as np
from scipy import optimize, stats

#: The dates from which the growth at each delay is taken, and the past nowcasts whose errors are fitted.
WINDOW, PAST = 60, 60


def as_it_stood(triangle: np.ndarray, today: int) -> np.ndarray:
    """The rows up to `today` of increments by date and delay, with NaN for those not yet reported."""
    rows = triangle[: today + 1].copy()
    rows[np.add.outer(np.arange(today + 1), np.arange(rows.shape[1])) > today] = np.nan
    return rows


def filled(rows: np.ndarray, by_weekday: bool = False) -> np.ndarray:
    """Each missing increment is the count so far, times the growth that other dates showed at that delay."""
    rows = rows.copy()
    for part in [rows[start::7] for start in range(7)] if by_weekday else [rows]:
        for delay in range(1, part.shape[1]):
            known = np.isfinite(part[:, delay])
            before = part[:, :delay].sum(axis=1)
            growth = part[known, delay].sum() / max(before[known].sum(), 1)
            # One case more keeps a count of zero from staying zero.
            part[~known, delay] = growth * (before[~known] + (before[~known] == 0))
    return rows


def nowcast(
    triangle: np.ndarray, today: int, horizons: int, days: int, levels: np.ndarray, by_weekday: bool = False
) -> np.ndarray:
    """Quantiles of the final totals of the `days` days that end 0, 1, ... days before `today`: a row for each."""
    known = as_it_stood(triangle, today)

    def sums(cells: np.ndarray) -> np.ndarray:
        return np.convolve(np.nansum(cells, axis=1), np.ones(days), "valid")[::-1][:horizons]

    def to_come(day: int, by: np.ndarray | None = None) -> tuple[np.ndarray, np.ndarray]:
        """What the nowcast of a day expected, and what came, in the cells that are known `by` now."""
        then = as_it_stood(known, day)[-WINDOW:]
        later = then if by is None else by[: day + 1][-WINDOW:]
        cells = np.isnan(then) & (by is None or np.isfinite(later))
        return sums(filled(then, by_weekday) * cells) + 0.1, sums(later * cells)

    past = np.array([to_come(day, known) for day in range(max(today - PAST, WINDOW - 1), today)])
    sizes = np.array([_size(past[:, 0, horizon], past[:, 1, horizon]) for horizon in range(horizons)])[:, None]
    means = to_come(today)[0][:, None]
    return sums(known)[:, None] + stats.nbinom.ppf(levels, sizes, sizes / (sizes + means))


def _size(means: np.ndarray, came: np.ndarray) -> float:
    def misfit(log_size: float) -> float:
        return -stats.nbinom.logpmf(came, np.exp(log_size), 1 / (1 + means * np.exp(-log_size))).sum()

    return float(np.exp(optimize.minimize_scalar(misfit, bounds=(-3, 9), method="bounded", options={"xatol": 0.02}).x))

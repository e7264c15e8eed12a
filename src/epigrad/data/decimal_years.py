"""Dates written as decimal years, such as 1950.019, as long series of endemic diseases often are."""

import numpy as np
import pandas as pd

_FIRST, _LAST, _ORIGIN, _JULIAN = 1700, 2200, 1950, 365.25


def are_decimal_years(numbers: np.ndarray) -> bool:
    """Whether all are years, and most have a fraction. Those that come in hundredths up to .53 may be weeks."""
    if len(numbers) < 3 or not ((numbers > _FIRST) & (numbers < _LAST)).all():
        return False
    fractions = np.round(numbers % 1, 9)
    weeks = (np.round(100 * fractions, 6) % 1 == 0).all() and fractions.max(initial=0) <= 0.53
    return bool(not weeks and np.mean(fractions > 0) >= 0.5)


def as_days(years: np.ndarray) -> pd.DatetimeIndex:
    """The nearest days. A year has 365.25 days, as in pomp, unless calendar years give more nearly whole days."""
    whole = (np.floor(years) - 1970).astype(int).astype("datetime64[Y]")
    first, after = (each.astype("datetime64[D]").astype(float) for each in (whole, whole + 1))
    julian = np.datetime64(f"{_ORIGIN}-01-01").astype(float) + (years - _ORIGIN) * _JULIAN
    readings = julian, first + years % 1 * (after - first)
    # Some write the middle of each day, so only the spread of the remainders tells.
    remainders = [np.exp(2j * np.pi * days).mean() for days in readings]
    best = int(abs(remainders[1]) > abs(remainders[0]) + 0.05)
    offset = (np.angle(remainders[best]) / (2 * np.pi) + 0.25) % 1 - 0.25 if abs(remainders[best]) > 0.5 else 0.0
    return pd.DatetimeIndex(
        np.round(readings[best] - offset).astype(int).astype("datetime64[D]").astype("datetime64[ns]")
    )

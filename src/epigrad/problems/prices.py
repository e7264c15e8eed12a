"""The price of a lever, from a panel of regions' output."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from epigrad.errors import InputError, unknown_name


def price_from_panel(
    table: pd.DataFrame, *, output: str, lever: str, region: str, period: str | Sequence[str], full: float = 100.0
) -> dict[str, object]:
    """How far output moves with a lever, as the settings `price` and `other_price` of `Measure`.

    Both are slopes by least squares. `price` has a level for each region, and is a normal prior with the standard
    error clustered by period. `other_price` has a level for each period too, and so leaves out all that struck every
    region at once. Neither need be the lever's causal effect.

    Args:
        table: A row for each region and period.
        output: The column of an index of output.
        lever: The column of the lever, in the unit of the fit's covariate.
        region: The column that names the region.
        period: The column that names the period, or several, such as a year's and a month's.
        full: The index of normal output.
    """
    periods = [period] if isinstance(period, str) else list(period)
    for name in {output, lever, region, *periods} - set(table):
        raise unknown_name("column of the panel", name, map(str, table))
    rows = table.dropna(subset=[output, lever, region, *periods])
    numbers = rows[[output, lever]].apply(pd.to_numeric, errors="coerce")
    if numbers.isna().any(axis=None) or rows.duplicated([region, *periods]).any():
        raise InputError(f"The panel needs one row for each region and period, with numbers in {output} and {lever}.")
    sizes = rows.groupby(region).size()
    if len(sizes) < 2 or sizes.min() < 2:
        lone = f" {sizes.idxmin()!r} has one row: is it misspelt?" if len(sizes) > 1 else ""
        raise InputError(f"The panel needs several regions, each in several periods.{lone}")
    by_region, by_period = (pd.get_dummies(rows.groupby(each).ngroup()).to_numpy(float) for each in (region, periods))
    slopes = []
    for levels in (by_region, np.hstack([by_region, by_period])):
        y, x = (numbers.to_numpy() - levels @ np.linalg.lstsq(levels, numbers.to_numpy(), rcond=None)[0]).T
        if not x @ x > 1e-12 * np.sum(numbers[lever] ** 2):
            raise InputError(f"{lever} must change over time, and not alike in all regions, for its price to be found.")
        slope, count = x @ y / (x @ x), by_period.shape[1]
        error = np.sqrt(count / (count - 1) * np.sum((x * (y - slope * x) @ by_period) ** 2)) / (x @ x)
        slopes.append((slope / full, error / full))
    (price, error), (other, _) = slopes
    return {"price": f"Normal({abs(price):.4g}, {error:.4g})", "other_price": float(f"{other * np.sign(price):.4g}")}

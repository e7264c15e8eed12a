"""Intervals of draws, as summaries and tables give them."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from epigrad.core.arrays import Array
from epigrad.results import Json


def quantiles(draws: Array, prefix: str = "", levels: tuple[int, ...] = (5, 50, 95)) -> dict[str, np.ndarray]:
    """Quantiles over the first axis, named q05, q50 and so on. Draws for which a value does not exist are left out."""
    with np.errstate(invalid="ignore", over="ignore"):
        finite = np.isfinite(draws)
        if finite.all():
            found = np.quantile(draws, np.array(levels) / 100, axis=0)
        else:
            # A quantity that most draws lack has no interval.
            exists = finite.mean(axis=0) > 0.5
            found = np.nanquantile(np.where(exists, np.where(finite, draws, np.nan), 0), np.array(levels) / 100, axis=0)
            found = np.where(exists, found, np.nan)
    return {f"{prefix}q{level:02d}": value for level, value in zip(levels, found, strict=True)}


def parameter_table(parameters: Mapping[str, Json]) -> pd.DataFrame:
    """One row for each quantity."""
    columns = ["q05", "q50", "q95", "ess_bulk", "r_hat", "identified"]
    return (
        pd.DataFrame.from_dict(dict(parameters), orient="index")
        .reindex(columns=columns)
        .rename_axis("name")
        .reset_index()
    )

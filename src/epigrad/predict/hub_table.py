"""Quantiles of draws in the layout of the forecast hubs."""

import numpy as np
import pandas as pd

from epigrad.data.hubs import LEVELS


def hub_table(
    reference: pd.Timestamp, location: str | None, target: str, draws: pd.DataFrame, days: int
) -> pd.DataFrame:
    """`draws` has a column for the last date of each period. A horizon counts steps of `days` from `reference`."""
    ends = pd.DatetimeIndex(draws.columns).repeat(len(LEVELS))
    return pd.DataFrame(
        {
            "reference_date": reference,
            "target": target,
            "horizon": (ends - reference).days // days,
            "location": location,
            "target_end_date": ends,
            "output_type": "quantile",
            "output_type_id": np.tile(LEVELS, draws.shape[1]),
            # Sorting once is quicker than selecting 23 times.
            "value": np.quantile(np.sort(draws, axis=0), LEVELS, axis=0).T.ravel(),
        }
    )

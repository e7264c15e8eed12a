"""The table of a fit's intervals."""

from collections.abc import Mapping

import pandas as pd

from epigrad.results import Json


def parameter_table(parameters: Mapping[str, Json]) -> pd.DataFrame:
    """One row for each quantity."""
    columns = ["q05", "q50", "q95", "ess_bulk", "r_hat", "identified"]
    return (
        pd.DataFrame.from_dict(dict(parameters), orient="index")
        .reindex(columns=columns)
        .rename_axis("name")
        .reset_index()
    )

"""A fit's draws as ArviZ's groups."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epigrad.inference.design import Design
from epigrad.inference.epidemic import Values
from epigrad.inference.observation import HELMERT
from epigrad.inference.sampling import Run

_WEEKDAYS = ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"]


def dataset(values: Values, **coordinates: Any) -> xr.Dataset:
    """Draws by chain as one of ArviZ's groups. Each keyword gives a variable's last axis a name and labels."""
    variables = {}
    for name, draws in values.items():
        axes = [f"{name}_dim_{axis}" for axis in range(draws.ndim - 2)]
        if name in coordinates:
            axes[-1] = coordinates[name][0]
        variables[name] = (("chain", "draw", *axes), draws)
    chains, length = next(iter(values.values())).shape[:2]
    labels = dict(axis for name, axis in coordinates.items() if name in values)
    return xr.Dataset(variables, {"chain": np.arange(chains), "draw": np.arange(length), **labels})


def arviz_groups(
    design: Design, run: Run, prior: Values, predictive: dict[str, tuple[np.ndarray, np.ndarray]]
) -> dict[str, xr.Dataset]:
    """Every group. `predictive` holds each series as simulated from the posterior and from the prior."""
    epidemic, days = run.density.epidemic, design.days
    knots = -(-days // design.parts.drift_days)
    knot_dates = design.dates[0] + pd.to_timedelta(design.parts.drift_days * np.arange(1, knots + 1), unit="D")

    def parameters(values: Values) -> xr.Dataset:
        shown = {name: draws for name, draws in values.items() if name not in run.density.held}
        if "weekday" in shown:
            shown["weekday"] = shown["weekday"] @ HELMERT.T
        if "drift" in shown:
            shown["drift"] = shown["drift"][..., :knots]
        return dataset(shown, weekday=("day", _WEEKDAYS), drift=("knot", knot_dates))

    axes = {
        name: ("date" if name == "cases" else f"{name}_date", counts.series.index.rename(None))
        for name, counts in design.series.items()
    }
    inputs: dict[str, Any] = {name: ("day_of_window", path[:days]) for name, path in epidemic.covariates.items()}
    if epidemic.psi is not None:
        inputs["psi"] = ("day_of_window", epidemic.psi[:days])
    groups = {
        "posterior": parameters(run.values),
        "prior": parameters({name: draws[None] for name, draws in prior.items()}),
        "observed_data": xr.Dataset(
            {name: (axes[name][0], counts.series.to_numpy()) for name, counts in design.series.items()},
            dict(axes.values()),
        ),
        "posterior_predictive": dataset({name: pair[0][None] for name, pair in predictive.items()}, **axes),
        "prior_predictive": dataset({name: pair[1][None] for name, pair in predictive.items()}, **axes),
        "constant_data": xr.Dataset(inputs, {"day_of_window": design.dates[:days]}),
    }
    return groups | ({"sample_stats": dataset(run.statistics)} if run.statistics else {})

"""`analyze`: all that can be said of a model without data, in one result."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import pandas as pd

from epigrad.analysis import quantities
from epigrad.analysis.records import Analysis, record
from epigrad.analysis.wave import WAVE_STEPS
from epigrad.core.inputs import checked_inputs
from epigrad.core.model import Model
from epigrad.core.module import as_arrays
from epigrad.core.solver import Solver, require
from epigrad.results import to_json


def analyze(
    model: Model, inputs: Mapping[str, Any] | None = None, *, grad: bool = False, solver: Solver | None = None
) -> Analysis:
    """R0, the threshold and the outcomes of the wave; with `grad`, their derivatives by every parameter."""
    paths, solver = checked_inputs(model, inputs), solver or Solver(max_steps=WAVE_STEPS)
    arrays = as_arrays(model)
    by = tuple(quantities.variables(arrays, paths))
    if grad:
        gradients, (found, ok) = jax.device_get(quantities.differentiate(arrays, paths, solver, by))
    else:
        found, ok = jax.device_get(quantities.measure(arrays, paths, solver))
    found = require(found, ok)
    values = {name: float(found[name]) for name in [*quantities.MEANINGS, *found]}
    table = pd.DataFrame({"quantity": list(values), "value": list(values.values())})
    summary = {
        "kind": "analysis",
        "values": values,
        "reasons": {name: quantities.ABSENCES[name] for name, value in values.items() if np.isnan(value)},
        **record("analyze", model, paths, {"grad": grad}),
        "warnings": [],
    }
    if grad:
        summary["gradients"] = {name: {key: gradients[name][key] for key in by} for name in values}
        table = table.assign(**{f"d/d {key}": [float(gradients[name][key]) for name in values] for key in by})
    return Analysis(to_json(summary), {"values": table})

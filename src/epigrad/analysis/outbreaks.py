"""Runs by chance as a result: their sizes, and the chance of a large outbreak."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.stats import binomtest

from epigrad.analysis.result import record
from epigrad.core.arrays import Input
from epigrad.core.model import Model
from epigrad.core.simulate import Trajectory
from epigrad.errors import option
from epigrad.messages import Message
from epigrad.results import Json, Result, quantiles, to_json, warning

#: An outbreak is large if its further infections reach this share of the people.
_LARGE = 0.1
#: The runs whose course a result keeps.
_SHOWN = 50


def outbreaks(model: Model, inputs: Mapping[str, Input], runs: Trajectory, asked: Json) -> Result:
    """`asked` are the options that repeat it."""
    summary = record("simulate", model, inputs, asked)
    summary["people"] = people = [name for name in summary["people"] if name in runs.states]
    totals = {
        name: np.reshape(each, (*each.shape[:2], -1)).sum(axis=2) for name, each in (runs.states | runs.series).items()
    }
    population = asked["population"] or sum(totals[name][0, 0] for name in people)
    infections, infectious = totals["infections"][:, -1], totals.get("prevalence", totals["incidence"])
    large = binomtest(int((infections >= _LARGE * population).sum()), len(infections))
    by_run = {"infections": infections, "peak": infectious.max(axis=1), "peak_time": runs.t[infectious.argmax(axis=1)]}
    summary |= {
        "kind": "outbreaks",
        "stochastic": True,
        "population": population,
        "seed": asked["seed"],
        "t": runs.t,
        "runs": by_run,
        "no_spread": np.mean(infections == 0),
        "large_outbreak": {"at_least": np.ceil(_LARGE * population), "chance": large.statistic}
        | dict(zip(("low", "high"), large.proportion_ci(0.9), strict=True)),
        "unfinished": np.mean(infectious[:, -1] > 0),
    }
    if summary["unfinished"] > 0.01:
        message = Message(
            "In {share:.0%} of the runs someone is still infectious on the last day, so the sizes are those up to "
            "then. For final sizes, give more {days_option}."
        ).format(share=summary["unfinished"], days_option=option("days"))
        summary["warnings"].append(warning("still_rising", message))
    shown = pd.MultiIndex.from_product([range(min(_SHOWN, len(infections))), runs.t], names=["run", "t"])
    bands = {key: column for name, each in totals.items() for key, column in quantiles(each, f"{name}_").items()}
    tables = {
        "runs": pd.DataFrame(by_run).rename_axis("run").reset_index(),
        "courses": pd.DataFrame({name: each[:_SHOWN].ravel() for name, each in totals.items()}, shown).reset_index(),
        "bands": pd.DataFrame({"t": runs.t, **bands}),
    }
    return Result(to_json(summary), tables)

"""A plan's tables."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from epigrad.control.problem import Horizon
from epigrad.control.proposals import column_names
from epigrad.control.scoring import Score
from epigrad.core.arrays import Array
from epigrad.core.draws import Draws


def by_step(values: Mapping[str, Array], score: Score, date: str | None) -> pd.DataFrame:
    """A row for the start of each step of that run."""
    return pd.DataFrame({"step": np.arange(len(score.times)), **_times(score.times, date), **_columns(values)})


def other_controls(scores: Mapping[str, Score], date: str | None) -> pd.DataFrame:
    """The controls of the policies that stand beside the optimum, one under another."""
    tables = [by_step(score.median_inputs(), score, date).assign(policy=name) for name, score in scores.items()]
    table = pd.concat(tables, ignore_index=True)
    return table[["policy", *table.columns.drop("policy")]]


def trajectory(
    best: Score, idle: Score, horizon: Horizon, date: str | None, draws: Draws | None = None
) -> pd.DataFrame:
    """The states and series with the policy and with none. Over draws: medians, and a 90% band of prevalence."""
    t = np.arange(horizon.steps * horizon.checks + 1) * horizon.every / horizon.checks
    columns = _times(t, date)
    for suffix, score in (("", best), ("_no_policy", idle)):
        series = score.series | score.run.states
        if "deaths" in score.series:
            # Draws peak at different times, so the sum of their medians would fall short of the median total.
            so_far = _integral(score.series["deaths"], score.run.t)
            if draws is not None and score.is_even and "later_deaths" in score.series:
                # The run counts deaths on the day of infection, and the fit's stream dates them.
                daily = score.simulation(draws).expected["deaths"][:, 1 - len(t) :] / draws.population
                series["deaths"] = np.pad(daily, [(0, 0), (0, 1)], "edge")
                so_far = np.pad(daily.cumsum(axis=1), [(0, 0), (1, 0)])
            # The solver's total is the exact one.
            series["deaths_so_far"] = so_far * (score.run.tallies["deaths"][:, None] / (so_far[:, -1:] + 1e-300))
        medians = _columns({name: np.median(values, 0) for name, values in series.items()})
        own = {column + suffix: array for column, array in medians.items()}
        if score.nlp.instance.batched and "prevalence" in score.series:
            low, high = np.quantile(score.series["prevalence"], [0.05, 0.95], axis=0)
            own |= {f"prevalence{suffix}_q05": low, f"prevalence{suffix}_q95": high}
        columns |= own if score.is_even else {name: np.interp(t, score.run.t[0], each) for name, each in own.items()}
    return pd.DataFrame(columns)


def derivatives(gradients: Mapping[str, Array], parameters: Mapping[str, object]) -> pd.DataFrame:
    """Each parameter's value, and the best objective's derivative by it."""
    values, slopes = (_columns({k: np.asarray(side[k])[None] for k in gradients}) for side in (parameters, gradients))
    rows = [(name, values[name][0], slope[0]) for name, slope in slopes.items() if name in values]
    return pd.DataFrame(rows, columns=["parameter", "value", "derivative"])


def _columns(values: Mapping[str, Array]) -> dict[str, Array]:
    return {
        column: np.moveaxis(np.asarray(array), 0, -1)[index]
        for name, array in values.items()
        for column, index in column_names(name, array).items()
    }


def _times(t: np.ndarray, date: str | None) -> dict[str, Array | pd.DatetimeIndex]:
    return {"t": t.astype(float)} | ({} if date is None else {"date": pd.Timestamp(date) + pd.to_timedelta(t, "D")})


def _integral(rates: Array, t: Array) -> np.ndarray:
    """From the start to each time. A rate is taken to change exponentially between times, as an epidemic's does."""
    before, after = rates[..., :-1], rates[..., 1:]
    with np.errstate(divide="ignore", invalid="ignore"):
        growth = np.log(after / before)
        means = np.where(np.isfinite(growth) & (abs(growth) > 1e-6), (after - before) / growth, (before + after) / 2)
    areas = np.diff(t) * means
    return np.insert(np.cumsum(areas, axis=-1), 0, 0, axis=-1)

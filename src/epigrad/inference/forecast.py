"""The verb `forecast`."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from epigrad.core.model import Model
from epigrad.core.priors import Prior
from epigrad.data import Counts, Survey
from epigrad.data.counts import DAY, Day
from epigrad.inference.ahead import Outlook, predict
from epigrad.inference.keywords import MODEL, SAMPLER, Call
from epigrad.inference.model.delays import Delay
from epigrad.inference.model.observation import Source
from epigrad.inference.model.processes import Process
from epigrad.inference.model.streams import Data, Noise
from epigrad.inference.model.vaccination import Doses
from epigrad.inference.model.variants import Variants
from epigrad.inference.sampling import Clock
from epigrad.progress import Progress, quiet
from epigrad.results import Json, Result, quantiles, to_json
from epigrad.verbs import verb

#: The 23 quantile levels of the forecast hubs.
LEVELS = np.concatenate([[0.01, 0.025], np.arange(1, 20) / 20, [0.975, 0.99]])


@verb(MODEL, SAMPLER)
def forecast(
    model: Model | type[Model],
    cases: Data,
    horizon: int = 28,
    *,
    lookback: int | None = None,
    population: float | None = None,
    priors: Mapping[str, Prior] | None = None,
    full: bool = False,
    streams: Mapping[str, Source] | None = None,
    varying: Mapping[str, Process | Sequence[Process]] | None = None,
    observe: str | None = None,
    likelihood: Noise | None = None,
    by: str | None = None,
    start: Day | None = None,
    drift: bool | None = None,
    drift_days: int | None = None,
    changes: Sequence[Day] | None = None,
    covariates: Mapping[str, pd.Series] | None = None,
    delay: Delay | Sequence[Prior] | None = None,
    holidays: bool | None = None,
    deaths: Data | None = None,
    death_delay: Delay | Sequence[Prior] | None = None,
    surveys: Sequence[Survey] | None = None,
    survey_margin: float | None = None,
    survey_rise: bool = False,
    doses: Doses | None = None,
    doses_population: float | None = None,
    variants: Variants | None = None,
    method: Literal["nuts", "laplace", "prior"] = "nuts",
    seed: int = 0,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    target_accept: float | None = None,
    retries: int | None = None,
    cores: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Forecast the reported cases, from a fit to the latest of them. `drift` is on unless it is refused.

    Every process goes on through the horizon, while covariates keep their last value. The table `quantiles` has the
    layout of the forecast hubs.

    Args:
        model: A model or its class.
        cases: `Counts` or pandas; or a mapping from each class to its counts, whose total is then forecast.
        horizon: How many days after the last count to forecast.
        lookback: How many of the latest days to fit.
    """
    call = replace(Call.of("forecast", locals()), further={"horizon": horizon, "lookback": lookback})
    outlook = Outlook(horizon, lookback)
    with Clock() as clock:
        ahead = predict(
            model, call.one_region(), call.keywords, call.sampling, outlook, clock.compiler, progress or quiet
        )
    counts, paths = ahead.counts, ahead.paths
    origin = counts.series.index[-1]
    dates, weeks = pd.date_range(origin + DAY, periods=horizon), weekly(paths)
    summary: Json = {
        "kind": "forecast",
        "reference_date": origin,
        "horizon": horizon,
        "observe": call.keywords.observe,
        "weeks": [
            {"end": origin + 7 * (week + 1) * DAY, **quantiles(weeks[:, week])} for week in range(weeks.shape[1])
        ],
        "warnings": [*ahead.warnings, *counts.warnings],
        "seed": call.sampling.seed,
        "data": counts.describe(),
        **ahead.summary,
        **clock.seconds(),
    }
    what = "case" if observe in (None, "infections") else observe.removesuffix("s")
    tables = {
        "weeks": pd.DataFrame(summary["weeks"]),
        "days": pd.DataFrame({"date": dates, **quantiles(paths, "predicted_", (5, 25, 50, 75, 95))}),
        "quantiles": pd.concat(
            [_hub_table(counts, f"wk inc {what}", weeks, 7), _hub_table(counts, f"day inc {what}", paths, 1)],
            ignore_index=True,
        ),
        "counts": pd.DataFrame({"date": counts.series.index, "observed": counts.series.to_numpy()}),
    }
    return Result(to_json(summary), {name: table for name, table in tables.items() if len(table)}, call=call)


def weekly(paths: np.ndarray) -> np.ndarray:
    """The totals of each whole week."""
    weeks = paths.shape[1] // 7
    return paths[:, : 7 * weeks].reshape(len(paths), weeks, 7).sum(axis=2)


def _hub_table(counts: Counts, target: str, draws: np.ndarray, days: int) -> pd.DataFrame:
    origin = counts.series.index[-1]
    horizons = np.repeat(np.arange(1, draws.shape[1] + 1), len(LEVELS))
    return pd.DataFrame(
        {
            "reference_date": origin,
            "target": target,
            "horizon": horizons,
            "location": counts.region or counts.column or "",
            "target_end_date": origin + pd.to_timedelta(days * horizons, unit="D"),
            "output_type": "quantile",
            "output_type_id": np.tile(LEVELS, draws.shape[1]),
            "value": np.quantile(draws, LEVELS, axis=0).T.ravel(),
        }
    )

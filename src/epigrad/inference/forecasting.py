"""The verb `forecast`."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import pandas as pd

from epigrad.core.compile import BATCH, Compiler, in_batches
from epigrad.core.model import Model
from epigrad.data import Counts
from epigrad.errors import InputError
from epigrad.inference import checks
from epigrad.inference.design import design
from epigrad.inference.fitting import Clock, as_counts, draw_posterior, split_options
from epigrad.inference.parts import DAY, Parts
from epigrad.inference.paths import expectations, replicate
from epigrad.inference.sampling import Run, Sampling
from epigrad.inference.summary import quantiles
from epigrad.models.lookup import name_of
from epigrad.progress import Progress, quiet
from epigrad.results import Result, to_json

#: The 23 quantile levels of the forecast hubs.
LEVELS = np.concatenate([[0.01, 0.025], np.arange(1, 20) / 20, [0.975, 0.99]])
#: A forecast's own defaults, chosen on other prefectures than those of the published backtest.
#: Eight weeks can pass with little change in behaviour, so a fit's prior of the drift would give too narrow a future.
LOOKBACK, _DRIFT_SCALE = 56, "HalfNormal(0.5)"
MAX_HORIZON = 84


def forecast(
    model: Model | type[Model],
    cases: Any,
    horizon: int = 28,
    *,
    lookback: int = LOOKBACK,
    population: float | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Result:
    """Forecast the reported cases of the next `horizon` days, from a fit to the last `lookback` days of `cases`.

    The options are those of `fit`, but `drift` is on unless refused. The drift wanders on through the horizon, while
    covariates keep their last value. The table `quantiles` has the layout of the forecast hubs.
    """
    parts, settings = forecast_options(horizon, lookback, options)
    counts = recent(as_counts(cases, population), lookback)
    with Clock() as clock:
        paths, run, found = simulate_ahead(model, counts, parts, settings, horizon, clock.programs, progress or quiet)
    origin = counts.series.index[-1]
    dates, weeks = pd.date_range(origin + DAY, periods=horizon), weekly(paths)
    summary = {
        "kind": "forecast",
        "reference_date": origin,
        "horizon": horizon,
        "weeks": [
            {"end": origin + 7 * (week + 1) * DAY, **quantiles(weeks[:, week])} for week in range(weeks.shape[1])
        ],
        "warnings": [*found, *counts.warnings],
        "seed": settings.seed,
        "model": {"name": name_of(type(run.density.epidemic.model))},
        "data": counts.describe(),
        "settings": {**asdict(run.settings), **parts.describe(), "lookback": lookback},
        "checks": run.checks(),
        "seconds": {"compile": clock.programs.seconds, "sampling": clock.working()},
    }
    tables = {
        "weeks": pd.DataFrame(summary["weeks"]),
        "days": pd.DataFrame({"date": dates, **quantiles(paths, "predicted_", (5, 25, 50, 75, 95))}),
        "quantiles": pd.concat(
            [_hub_table(counts, "wk inc case", weeks, 7), _hub_table(counts, "day inc case", paths, 1)],
            ignore_index=True,
        ),
        "counts": pd.DataFrame({"date": counts.series.index, "observed": counts.series.to_numpy()}),
    }
    return Result(to_json(summary), {name: table for name, table in tables.items() if len(table)})


def forecast_options(horizon: int, lookback: int, options: dict[str, Any]) -> tuple[Parts, Sampling]:
    """The options of a fit, with a forecast's defaults."""
    if not (isinstance(horizon, int | np.integer) and 1 <= horizon <= MAX_HORIZON):
        raise InputError(f"The horizon must be a whole number of days from 1 to {MAX_HORIZON}, not {horizon!r}.")
    if not (isinstance(lookback, int | np.integer) and lookback >= 28):
        raise InputError(f"lookback must be a whole number of days, at least 28, not {lookback!r}.")
    parts, settings = split_options(options | {"drift": options.get("drift") is not False})
    if parts.drift:
        parts = replace(parts, priors={"drift_scale": _DRIFT_SCALE, **parts.priors})
    return parts, settings


def recent(counts: Counts, lookback: int) -> Counts:
    """The last `lookback` days."""
    return counts.between(max(counts.starts[0], counts.series.index[-1] - (lookback - 1) * DAY), None)


def simulate_ahead(
    model: Model | type[Model],
    counts: Counts,
    parts: Parts,
    settings: Sampling,
    horizon: int,
    programs: Compiler,
    progress: Progress,
) -> tuple[np.ndarray, Run, list[dict[str, Any]]]:
    """Simulated daily counts after the window, by draw; the run that they came from; and its warnings."""
    made = design(model, counts, parts, programs, horizon)
    run, prior = draw_posterior(made, settings, programs, progress)
    posterior, rng = replace(run.density, frame=None, bend=None), settings.rng("forecast")
    seen = {
        key: part[:, made.rows(counts)]
        for key, part in programs.bind(expectations, posterior)(run.thinned(BATCH))["cases"].items()
    }
    fit_checks = checks.predictive_checks(counts.series.to_numpy(), seen["mean"], replicate(seen, rng))
    found = [
        *checks.convergence_warnings(run),
        *checks.misfit_warnings("cases", fit_checks, parts.drift),
        *checks.reporting_warnings(run.values["reporting"], prior["reporting"], np.zeros(0)),
    ]
    ahead = replace(
        posterior,
        epidemic=replace(posterior.epidemic, days=np.float64(made.days + horizon)),
        reports={name: replace(reports, period=None) for name, reports in posterior.reports.items()},
    )
    expected = in_batches(programs.bind(expectations, ahead), run.thinned(4 * BATCH))["cases"]
    paths = replicate({key: part[:, made.days : made.days + horizon] for key, part in expected.items()}, rng)
    return paths[np.isfinite(paths).all(axis=1)], run, found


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

"""The verb `forecast`."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Literal

import numpy as np
import pandas as pd

from epigrad.core.compile import BATCH, Compiler, in_batches
from epigrad.core.model import Model
from epigrad.core.priors import Prior
from epigrad.data import Counts, Survey
from epigrad.data.counts import DAY, Day, as_day
from epigrad.errors import InputError, option
from epigrad.inference.keywords import MODEL, SAMPLER, Call
from epigrad.inference.mcmc.posterior import Posterior
from epigrad.inference.mcmc.run import Run
from epigrad.inference.mcmc.settings import Sampling
from epigrad.inference.model import series
from epigrad.inference.model.delays import Delay
from epigrad.inference.model.density import JointDensity
from epigrad.inference.model.joint import Joint
from epigrad.inference.model.observation import Source
from epigrad.inference.model.processes import Process
from epigrad.inference.model.shorthand import Keywords, joint_of, streams_option
from epigrad.inference.model.streams import Data, Noise
from epigrad.inference.model.vaccination import Doses
from epigrad.inference.model.variants import Variants
from epigrad.inference.sampling import Clock, density_of, draw
from epigrad.inference.summary import checks
from epigrad.inference.summary.paths import implications
from epigrad.models.lookup import name_of
from epigrad.progress import Progress, quiet
from epigrad.results import Json, Result, quantiles, to_json
from epigrad.verbs import verb

#: The 23 quantile levels of the forecast hubs.
LEVELS = np.concatenate([[0.01, 0.025], np.arange(1, 20) / 20, [0.975, 0.99]])
#: A forecast's own defaults, chosen on other prefectures than those of the published backtest.
#: Eight weeks can pass with little change in behaviour, so a fit's prior of the drift would give too narrow a future.
LOOKBACK, _DRIFT_SCALE = 56, "HalfNormal(0.5)"
MAX_HORIZON = 84


@verb(MODEL, SAMPLER)
def forecast(
    model: Model | type[Model],
    cases: Data,
    horizon: int = 28,
    *,
    lookback: int = LOOKBACK,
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
    keywords = forecast_keywords(horizon, lookback, call.keywords, call.one_region())
    latest = series.cut(call.one_region(), lambda counts: recent(counts, lookback))
    counts = series.total(series.as_meant(latest), complete=True)
    keywords = moved_start(keywords, call.one_region(), latest)
    with Clock() as clock:
        joint = joint_of(model, latest, keywords, clock.compiler, horizon=horizon)
        paths, run, found = simulate_ahead(joint, call.sampling, clock.compiler, progress or quiet)
    origin = counts.series.index[-1]
    dates, weeks = pd.date_range(origin + DAY, periods=horizon), weekly(paths)
    summary: Json = {
        "kind": "forecast",
        "reference_date": origin,
        "horizon": horizon,
        "observe": keywords.observe,
        "weeks": [
            {"end": origin + 7 * (week + 1) * DAY, **quantiles(weeks[:, week])} for week in range(weeks.shape[1])
        ],
        "warnings": [*found, *counts.warnings],
        "seed": call.sampling.seed,
        "model": {"name": name_of(type(joint.density.epidemic.model))},
        "data": counts.describe(),
        "settings": {**asdict(run.settings), **keywords.describe(), "lookback": lookback},
        "checks": run.checks(),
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


def forecast_keywords(horizon: int, lookback: int, keywords: Keywords, cases: series.Read) -> Keywords:
    """The keywords of a fit, settled with a forecast's defaults."""
    if not (isinstance(horizon, int | np.integer) and 1 <= horizon <= MAX_HORIZON):
        raise InputError(
            f"{option('horizon')} must be a whole number of days from 1 to {MAX_HORIZON}, not {horizon!r}."
        )
    if not (isinstance(lookback, int | np.integer) and lookback >= 28):
        raise InputError(f"{option('lookback')} must be a whole number of days, at least 28, not {lookback!r}.")
    if series.total(cases).kind == "stock":
        raise InputError(
            f"A forecast is of weekly totals, which a stock does not have. Give the stock in {streams_option()}."
        )
    if keywords.drift or (keywords.drift is None and not keywords.has_own_walk):
        keywords = replace(keywords, drift=True, priors={"drift_scale": _DRIFT_SCALE, **keywords.priors})
    return keywords.settled(cases)


def moved_start(keywords: Keywords, cases: series.Read, latest: series.Read) -> Keywords:
    """With the model's start as far before the `latest` counts as the user put it before the first."""
    if keywords.start is None:
        return keywords
    cut_off = series.total(latest).starts[0] - series.total(cases).starts[0]
    return replace(keywords, start=as_day(keywords.start, option("start")) + cut_off)


def recent(counts: Counts, lookback: int) -> Counts:
    """The last `lookback` days."""
    return counts.between(max(counts.starts[0], counts.series.index[-1] - (lookback - 1) * DAY), None)


def simulate_ahead(
    joint: Joint, settings: Sampling, compiler: Compiler, progress: Progress
) -> tuple[np.ndarray, Run[Posterior], list[Json]]:
    """The first stream's simulated daily counts after the window, by draw; the run behind them; and its warnings."""
    run, prior = draw(joint, settings, compiler, progress)
    density, rng, found = density_of(run), settings.rng("forecast"), checks.convergence_warnings(run)
    stream, days = joint.streams[joint.first], joint.timeline.days
    if settings.method != "prior":
        seen = compiler.bind(implications, density)(run.thinned(BATCH))[0][joint.first].at(stream.rows)
        fit_checks = checks.predictive_checks(stream.values, seen.mean, seen.simulated(stream.observation, rng))
        found += checks.misfit_warnings(joint, joint.first, fit_checks)
        found += checks.reporting_warnings(density.reporting, run, prior, np.zeros(0))
    ahead = in_batches(compiler.bind(implications, _by_day_ahead(joint, density)), run.thinned(4 * BATCH))[0]
    paths = ahead[joint.first].at(slice(days, days + joint.timeline.horizon)).simulated(stream.observation, rng)
    paths = paths.reshape(*paths.shape[:2], -1).sum(axis=2)
    return paths[np.isfinite(paths).all(axis=1)], run, found


def _by_day_ahead(joint: Joint, density: JointDensity) -> JointDensity:
    """The density that runs on through the horizon, with a row of the first stream for every day."""
    epidemic = replace(density.epidemic, days=np.asarray(joint.timeline.days + joint.timeline.horizon, float))
    daily = replace(density.observations[joint.first], period=None)  # type: ignore[call-arg]
    return replace(density, epidemic=epidemic, observations=density.observations | {joint.first: daily})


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

"""The verb `backtest`: forecasts from past dates, scored beside two baselines."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
from scipy import stats

from epigrad.core.model import Model
from epigrad.core.priors import Prior
from epigrad.data import Counts, Survey
from epigrad.data.counts import DAY, Day
from epigrad.errors import InputError, SolveError, option
from epigrad.inference.ahead import LOOKBACK, Outlook, forecast_keywords, predict, recent
from epigrad.inference.forecast import LEVELS, weekly
from epigrad.inference.keywords import MODEL, SAMPLER, Call
from epigrad.inference.model import series
from epigrad.inference.model.delays import Delay
from epigrad.inference.model.observation import Source
from epigrad.inference.model.processes import Process
from epigrad.inference.model.shorthand import Keywords
from epigrad.inference.model.streams import Data, Noise
from epigrad.inference.model.surveys import SurveyStream
from epigrad.inference.model.vaccination import Doses
from epigrad.inference.model.variants import Variants
from epigrad.inference.sampling import Clock
from epigrad.progress import Progress, quiet
from epigrad.results import Json, Result, to_json, warning
from epigrad.verbs import verb

BASELINES = ("last_week", "last_growth")
#: Days of counts before the first forecast.
_RUN_IN = 28


@verb(MODEL, SAMPLER)
def backtest(
    model: Model | type[Model],
    cases: Data | Sequence[Data],
    horizon: int = 28,
    *,
    every: int = 14,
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
    """Forecast weekly totals from many past dates, seeing only what came before each, and score them.

    The weighted interval score, per 100,000 people and on the log scale, and the coverage of the 50% and 90%
    intervals are set beside those of two baselines: last week again, and last week's growth continued.

    Args:
        model: A model or its class.
        cases: `Counts` or pandas, or a list of several regions' to score together.
        horizon: How many days ahead to forecast; at least 7.
        every: The days from one forecast to the next.
        lookback: How many days before each forecast to fit.
    """
    call = replace(Call.of("backtest", locals()), further={"horizon": horizon, "every": every, "lookback": lookback})
    regions, settings = call.cases if isinstance(call.cases, list) else [call.one_region()], call.sampling
    outlook = Outlook(horizon, lookback)
    settled = [forecast_keywords(call.keywords, region) for region in regions]
    if horizon < 7 or not (isinstance(every, int | np.integer) and every >= 1):
        raise InputError(
            f"A backtest scores whole weeks, so {option('horizon')} must be at least 7, "
            f"and {option('every')} at least 1."
        )
    if len(regions) > 1 and (streams or deaths is not None):
        raise InputError("Deaths and streams belong to one region. Backtest each region by itself.")
    if settings.draws is None and settings.warmup is None:
        settings = replace(settings, warmup=150, draws=400, retries=3 if settings.retries is None else settings.retries)
    totals = [series.total(series.as_meant(region), complete=True) for region in regions]
    jobs = [
        (*region, origin)
        for region in zip(regions, totals, settled, strict=True)
        for origin in _origins(region[1], every)
    ]
    if not jobs:
        raise InputError(
            f"A backtest needs at least {_RUN_IN + 7} days of counts. Widen the window with {series.window_options()}."
        )
    rows, left_out, unconverged = [], [], 0
    with Clock() as clock:
        for done, (region, counts, keywords, origin) in enumerate(jobs):
            (progress or quiet)("Forecasting from past dates", done, len(jobs))
            so_far = series.as_meant(series.cut(_as_of(region, origin), lambda each: recent(each, 70)), keep_last=True)
            history = _weekly_totals(series.total(so_far, complete=True), origin - 7 * DAY * np.arange(8, -1, -1))
            try:
                if not np.isfinite(history[-2:]).all():
                    raise InputError("The baselines need the two weeks before it, and a count of those is missing.")
                past, known = _as_of(region, origin), _known_on(keywords, origin)
                ahead = predict(model, past, known, settings, outlook, clock.compiler, quiet)
            except (InputError, SolveError) as error:
                left_out.append({"region": counts.region, "date": origin, "reason": str(error)})
                continue
            unconverged += not ahead.converged
            forecasts = {
                "model": np.quantile(weekly(ahead.paths), LEVELS, axis=0).T,
                **baselines(history, horizon // 7),
            }
            rows += _scored(counts, origin, forecasts)
    if not rows:
        raise InputError(f"No forecast could be made and scored. {left_out[0]['reason'] if left_out else ''}")
    scores = pd.DataFrame(rows)
    table, made = _table(scores, ["method"]), len(jobs) - len(left_out)
    found = [entry for counts in totals for entry in counts.warnings]
    if left_out:
        message = f"{len(left_out)} of {len(jobs)} dates were left out for all methods. First: {left_out[0]['reason']}"
        found.append(warning("dates_left_out", message))
    if unconverged:
        message = (
            f"{unconverged} of {made} fits did not converge, and are scored all the same. Raise {option('draws')}."
        )
        found.append(warning("not_converged" if unconverged > made / 10 else "some_not_converged", message))
    by_method = table.set_index("method")
    summary = {
        "kind": "backtest",
        "scores": by_method.to_dict("index"),
        "relative_wis": {name: by_method.at["model", "wis"] / by_method.at[name, "wis"] for name in BASELINES},
        "relative_log_wis": {
            name: by_method.at["model", "log_wis"] / by_method.at[name, "log_wis"] for name in BASELINES
        },
        "forecasts": made,
        "left_out": left_out,
        "warnings": found,
        "seed": settings.seed,
        "simulated": any(counts.simulated for counts in totals),
        "data": totals[0].describe() if len(totals) == 1 else {"series": [counts.describe() for counts in totals]},
        "settings": {**settled[0].describe(), "horizon": horizon, "every": every, "lookback": lookback},
        **clock.seconds(),
    }
    return Result(
        to_json(summary),
        {"scores": table, "by_horizon": _table(scores, ["horizon", "method"]), "forecasts": scores},
        call=call,
    )


def _as_of(cases: series.Read, origin: pd.Timestamp) -> series.Read:
    def cut(counts: Counts) -> Counts:
        return replace(counts.between(None, origin), whole=counts.whole[:origin])

    return series.cut(cases, cut)


def _known_on(keywords: Keywords, origin: pd.Timestamp) -> Keywords:
    """Without the surveys that had not ended. Every other stream is cut to the window anyway."""

    def ended(surveys: Sequence[Survey], rise: bool) -> list[Survey]:
        found = [survey for survey in surveys if pd.Timestamp(survey.last) <= origin]
        return found if len(found) > rise else []

    streams = dict(keywords.streams)
    for name, stream in keywords.streams.items():
        if isinstance(stream, SurveyStream):
            del streams[name]
            if surveys := ended(stream.surveys, stream.rise):
                streams[name] = replace(stream, surveys=surveys)
    return replace(keywords, surveys=ended(keywords.surveys, keywords.survey_rise), streams=streams)


def baselines(history: np.ndarray, weeks: int) -> dict[str, np.ndarray]:
    """Quantiles by week ahead. Each is a random walk, in log cases or in their growth, with its recent spread."""
    logs, ahead = np.log1p(history), np.arange(1, weeks + 1)
    walks = {
        "last_week": (logs[-1] + 0 * ahead, np.diff(logs), ahead),
        "last_growth": (logs[-1] + (logs[-1] - logs[-2]) * ahead, np.diff(logs, 2), np.cumsum(ahead**2)),
    }
    found = {}
    for name, (median, errors, variance) in walks.items():
        errors = errors[np.isfinite(errors)]
        spread = np.sqrt(variance * np.mean(errors**2)) if len(errors) else 0 * variance
        found[name] = np.maximum(np.expm1(median[:, None] + np.outer(spread, stats.norm.ppf(LEVELS))), 0)
    return found


def weighted_interval_score(observed: float, forecast: np.ndarray) -> float:
    """Of quantiles at `LEVELS` (Bracher et al. 2021), which is twice their mean quantile score."""
    from scoringrules import quantile_score

    return float(2 * np.mean(quantile_score(observed, forecast, LEVELS)))


def _origins(counts: Counts, every: int) -> list[pd.Timestamp]:
    days = pd.date_range(counts.starts[0] + (_RUN_IN - 1) * DAY, counts.series.index[-1] - 7 * DAY, freq=f"{every}D")
    return sorted({counts.series.index[counts.series.index.searchsorted(day)] for day in days})


def _weekly_totals(counts: Counts, ends: Sequence[pd.Timestamp] | np.ndarray) -> np.ndarray:
    """The cases of the seven days up to each of `ends`; NaN unless the counts cover exactly those days."""
    lengths = (counts.series.index - counts.starts).days + 1
    weeks = [(counts.starts > end - 7 * DAY) & (counts.series.index <= end) for end in ends]
    return np.array([counts.series[week].sum(skipna=False) if sum(lengths[week]) == 7 else np.nan for week in weeks])


def _scored(counts: Counts, origin: pd.Timestamp, forecasts: dict[str, np.ndarray]) -> list[Json]:
    ends = origin + 7 * DAY * np.arange(1, len(forecasts["model"]) + 1)
    rows, people = [], counts.population or np.inf
    for method, by_week in forecasts.items():
        # No forecast is charged for more cases than there are people.
        for week, (observed, levels) in enumerate(
            zip(_weekly_totals(counts, ends), np.minimum(by_week, people), strict=True)
        ):
            if np.isfinite(observed):
                at = dict(zip(np.round(100 * LEVELS), levels, strict=True))
                rows.append(
                    {
                        "region": counts.region or "",
                        "reference_date": origin,
                        "horizon": week + 1,
                        "target_end_date": ends[week],
                        "method": method,
                        "observed": observed,
                        **{f"q{level:02d}": at[level] for level in (5, 50, 95)},
                        "wis": weighted_interval_score(observed, levels) * 1e5 / people,
                        "log_wis": weighted_interval_score(np.log1p(observed), np.log1p(levels)),
                        "coverage_50": float(at[25] <= observed <= at[75]),
                        "coverage_90": float(at[5] <= observed <= at[95]),
                    }
                )
    return rows


def _table(scores: pd.DataFrame, keys: list[str]) -> pd.DataFrame:
    means = scores.groupby(keys, sort=False)[["wis", "log_wis", "coverage_50", "coverage_90"]].mean().reset_index()
    return means.sort_values("horizon", kind="stable", ignore_index=True) if "horizon" in keys else means

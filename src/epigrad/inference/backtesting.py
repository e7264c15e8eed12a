"""The verb `backtest`: forecasts from past dates, scored beside two baselines."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from epigrad.core.model import Model
from epigrad.data import Counts
from epigrad.errors import InputError, SolveError
from epigrad.inference.fitting import Clock, as_counts
from epigrad.inference.forecasting import LEVELS, LOOKBACK, forecast_options, recent, simulate_ahead, weekly
from epigrad.inference.parts import DAY
from epigrad.progress import Progress, quiet
from epigrad.results import Result, to_json, warning

BASELINES = ("last_week", "last_growth")
#: Days of counts before the first forecast.
_RUN_IN = 28


def backtest(
    model: Model | type[Model],
    cases: Any,
    horizon: int = 28,
    *,
    every: int = 14,
    lookback: int = LOOKBACK,
    population: float | None = None,
    progress: Progress | None = None,
    **options: Any,
) -> Result:
    """Forecast weekly totals from every `every` days of `cases` (one series, or a list), seeing only the past.

    The weighted interval score, per 100,000 people and on the log scale, and the coverage of the 50% and 90%
    intervals are set beside those of two baselines: last week again, and last week's growth continued.
    """
    parts, settings = forecast_options(horizon, lookback, options)
    if horizon < 7 or not (isinstance(every, int | np.integer) and every >= 1):
        raise InputError("A backtest scores whole weeks, so its horizon must be at least 7 days, and every at least 1.")
    if settings.draws is None and settings.warmup is None:
        settings = replace(settings, warmup=150, draws=400, retries=3 if settings.retries is None else settings.retries)
    series = [as_counts(each, population) for each in (cases if isinstance(cases, list | tuple) else [cases])]
    jobs = [(counts, origin) for counts in series for origin in _origins(counts, every)]
    if not jobs:
        raise InputError(
            f"A backtest needs at least {_RUN_IN + 7} days of counts. Widen the window with --from and --to."
        )
    rows, left_out, unconverged = [], [], 0
    with Clock() as clock:
        for done, (counts, origin) in enumerate(jobs):
            (progress or quiet)("Forecasting from past dates", done, len(jobs))
            past = replace(counts.between(None, origin), whole=counts.whole[:origin])
            known = replace(parts, surveys=[each for each in parts.surveys if pd.Timestamp(each.last) <= origin])
            history = _weekly_totals(past, origin - 7 * DAY * np.arange(8, -1, -1))
            try:
                if not np.isfinite(history[-2:]).all():
                    raise InputError("The baselines need the two weeks before it, and a count of those is missing.")
                paths, run, _ = simulate_ahead(
                    model, recent(past, lookback), known, settings, horizon, clock.programs, quiet
                )
            except (InputError, SolveError) as error:
                left_out.append({"region": counts.region, "date": origin, "reason": str(error)})
                continue
            unconverged += not run.convergence.ok
            forecasts = {"model": np.quantile(weekly(paths), LEVELS, axis=0).T, **baselines(history, horizon // 7)}
            rows += _scored(counts, origin, forecasts)
    if not rows:
        raise InputError(f"No forecast could be made and scored. {left_out[0]['reason'] if left_out else ''}")
    scores = pd.DataFrame(rows)
    table, made = _table(scores, ["method"]), len(jobs) - len(left_out)
    found = [entry for counts in series for entry in counts.warnings]
    if left_out:
        message = f"{len(left_out)} of {len(jobs)} dates were left out for all methods. First: {left_out[0]['reason']}"
        found.append(warning("dates_left_out", message))
    if unconverged:
        message = f"{unconverged} of {made} fits did not converge, and are scored all the same. Raise --draws."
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
        "simulated": any(counts.simulated for counts in series),
        "data": series[0].describe() if len(series) == 1 else {"series": [counts.describe() for counts in series]},
        "settings": {**parts.describe(), "horizon": horizon, "every": every, "lookback": lookback},
        "seconds": {"compile": clock.programs.seconds, "sampling": clock.working()},
    }
    return Result(
        to_json(summary), {"scores": table, "by_horizon": _table(scores, ["horizon", "method"]), "forecasts": scores}
    )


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


def _weekly_totals(counts: Counts, ends: Sequence[pd.Timestamp] | Any) -> np.ndarray:
    """The cases of the seven days up to each of `ends`; NaN unless the counts cover exactly those days."""
    lengths = (counts.series.index - counts.starts).days + 1
    weeks = [(counts.starts > end - 7 * DAY) & (counts.series.index <= end) for end in ends]
    return np.array([counts.series[week].sum(skipna=False) if sum(lengths[week]) == 7 else np.nan for week in weeks])


def _scored(counts: Counts, origin: pd.Timestamp, forecasts: dict[str, np.ndarray]) -> list[dict[str, Any]]:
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

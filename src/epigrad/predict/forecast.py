"""The verb `forecast`."""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from epigrad.core.model import Model
from epigrad.core.priors import Prior
from epigrad.data import Survey
from epigrad.data.counts import DAY, Day
from epigrad.data.hubs import event_of
from epigrad.data.tasks import Tasks, read_tasks
from epigrad.data.vintages import Vintages
from epigrad.errors import InputError, option
from epigrad.generative import series
from epigrad.generative.delays import Delay
from epigrad.generative.observation import Source
from epigrad.generative.processes import Process
from epigrad.generative.streams import Data, Noise
from epigrad.generative.vaccination import Doses
from epigrad.generative.variants import Variants
from epigrad.models.lookup import name_of
from epigrad.models.trend import Trend
from epigrad.posterior.call import MODEL, SAMPLER, Call
from epigrad.posterior.result import Fit
from epigrad.posterior.sampling import Clock
from epigrad.predict.given import call_of, latest, regions_of
from epigrad.predict.hub_table import hub_table
from epigrad.predict.predictive import Outlook, Predictive, predict
from epigrad.predict.submission import Submission
from epigrad.progress import Progress, quiet
from epigrad.results import Json, Result, quantiles, to_json, warning
from epigrad.verbs import verb


@verb(MODEL, SAMPLER)
def forecast(
    model: Model | Trend | type[Model | Trend] | Fit,
    cases: Data | Vintages | Sequence[Data | Vintages] | None = None,
    horizon: int = 28,
    *,
    lookback: int | None = None,
    seasonal: bool = False,
    reporting_delay: Sequence[float] | None = None,
    tasks: Tasks | None = None,
    task: Mapping[str, object] | None = None,
    model_id: str | None = None,
    population: float | None = None,
    priors: Mapping[str, Prior] | None = None,
    generation_time: float | Sequence[float] | None = None,
    full: bool | None = None,
    streams: Mapping[str, Source] | None = None,
    varying: Mapping[str, Process | Sequence[Process]] | None = None,
    observe: str | None = None,
    likelihood: Noise | None = None,
    by: str | None = None,
    start: Day | None = None,
    drift: bool | None = None,
    drift_days: int | None = None,
    fatality_drift: bool | None = None,
    changes: Sequence[Day] | None = None,
    covariates: Mapping[str, pd.Series] | None = None,
    delay: Delay | Sequence[Prior] | Literal[0] | None = None,
    holidays: bool | None = None,
    deaths: Data | None = None,
    death_delay: Delay | Sequence[Prior] | None = None,
    surveys: Sequence[Survey] | None = None,
    survey_margin: float | None = None,
    survey_rise: bool = False,
    doses: Doses | None = None,
    doses_population: float | None = None,
    variants: Variants | None = None,
    method: Literal["auto", "nuts", "laplace", "prior"] = "auto",
    seed: int = 0,
    chains: int = 4,
    warmup: int | None = None,
    draws: int | None = None,
    target_accept: float | None = None,
    retries: int | None = None,
    cores: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Forecast reported cases, from a fit to the most recent counts.

    Random walks and cycles continue through the horizon, measures keep to their dates, and other covariates
    keep their last value. A compartment model
    has `drift` unless `drift=False`. The table `quantiles` has the layout of the forecast hubs.

    Args:
        model: A model or its class. Or a `Fit`, which is run on as it is, and takes only `horizon` and `seed`.
        cases: `Counts`, `Vintages`, pandas or a file; or a mapping from each class to its counts, whose total is then
            forecast. With `tasks`, a list of several regions' gives one table for all.
        horizon: How many days after the last count to forecast. It grows to reach the last of a hub's `tasks`.
        lookback: How many of the latest days to fit.
        seasonal: Estimate a yearly cycle, which needs at least two years of counts. Only the trend model has one.
        reporting_delay: The cumulative share of a day's count that is reported on that day, a day later, and so on.
        tasks: A hub's tasks.json, as a path or a dict. The result gains the table to submit, which
            `summary["submission"]["table"]` names.
        task: Values for the hub's columns, such as `target`, `location` or `reference_date`, where the hub allows
            several and the counts do not settle which. `offset` is the days from a round's date to the end of its
            horizon 0.
        model_id: The team and the model, as in "team-model", for the name of that table.
    """
    arguments = dict(locals())
    if isinstance(model, Fit):
        return _of_fit(model, arguments)
    call = call_of("forecast", arguments)
    outlook, regions = Outlook(horizon, lookback, seasonal, reporting_delay), regions_of(call)
    if tasks is None and (task or model_id):
        raise InputError(f"{option('task' if task else 'model_id')} is for a hub's table, so give {option('tasks')}.")
    if isinstance(call.cases, list) and tasks is None:
        raise InputError(f"forecast needs the cases of one region, unless it is for a hub's {option('tasks')}.")
    if len(regions) > 1 and (streams or deaths is not None):
        raise InputError("Deaths and streams belong to one region. Forecast each region by itself.")
    hub = None if tasks is None else read_tasks(tasks)
    call = replace(call, further={**asdict(outlook), "tasks": hub, "task": task, "model_id": model_id})
    name = name_of(model if isinstance(model, type) else type(model))
    totals = [series.total(latest(cases), complete=True) for cases in regions]
    submission = None if hub is None else Submission.of(hub, totals, task or {}, model_id, name)
    found, progress = [], progress or quiet
    with Clock() as clock:
        for done, (cases, counts) in enumerate(zip(regions, totals, strict=True)):
            own = outlook if submission is None else replace(outlook, horizon=max(horizon, submission.days(counts)))
            if len(regions) == 1:
                found.append(predict(model, cases, call.keywords, call.sampling, own, clock.compiler, progress))
                continue
            progress("Forecasting each region", done, len(regions))
            try:
                found.append(predict(model, cases, call.keywords, call.sampling, own, clock.compiler, quiet))
            except InputError as error:
                raise InputError(f"{counts.region}: {error}") from None
    results = [_result(ahead, call, clock) for ahead in found]
    return results[0] if submission is None else submission.added_to(results, found, call.sampling)


def _of_fit(fit: Fit, arguments: Mapping[str, Any]) -> Result:
    """The forecast of the first stream of counts, added up over any regions."""
    usual = inspect.signature(forecast).parameters
    for name in (name for name in arguments if name not in ("model", "horizon", "seed", "progress")):
        if (value := arguments[name]) is not usual[name].default and not (
            np.isscalar(value) and value == usual[name].default
        ):
            raise InputError(f"A fit has its data and its model, and takes no {option(name)}. Leave it out.")
    horizon, last = Outlook(arguments["horizon"]).horizon, pd.Timestamp(fit.data["last"])
    with Clock() as clock:
        run = fit.simulate(last + horizon * DAY, seed=arguments["seed"])
        if (stream := next(iter(run.expected), None)) is None or stream in run.stocks or "counts" not in fit.tables:
            raise InputError("A forecast is of weekly totals, and this fit's first stream has none. Use scenarios.")
        paths = run.counts(stream, last + DAY)
    about = {
        "observe": "infections" if stream == "cases" else stream,
        "warnings": [*fit.warnings, *(warning(code, message) for code, message in run.cautions().items())],
        "seed": arguments["seed"],
        "data": fit.data,
        "model": {"name": fit.summary["model"]["name"]},
        "settings": fit.summary["settings"] | {"lookback": len(run.joint.window), "seasonal": False},
        "checks": fit.summary["checks"],
        "reporting_delay": None,
    }
    observed = fit.tables["counts"].groupby("date")["observed"].sum(min_count=1)
    means = quantiles(run.expected[stream][:, -horizon:], "mean_")
    return _tabulated(paths[np.isfinite(paths).all(axis=1)], observed, last, about | clock.seconds(), means)


def _result(ahead: Predictive, call: Call, clock: Clock) -> Result:
    about = {
        "observe": call.keywords.observe,
        "warnings": [*ahead.warnings, *ahead.counts.warnings],
        "seed": call.sampling.seed,
        "data": ahead.counts.describe(),
        **ahead.summary,
        **clock.seconds(),
    }
    observed = ahead.counts.series
    return replace(_tabulated(ahead.paths, observed, observed.index[-1], about, {}), call=call)


def _tabulated(paths: np.ndarray, observed: pd.Series, origin: pd.Timestamp, about: Json, more: Json) -> Result:
    """The result, from daily counts by draw. `more` are further columns by day."""
    horizon, weeks, observe = paths.shape[1], weekly(paths), about["observe"]
    ends = origin + pd.to_timedelta(7 * np.arange(1, weeks.shape[1] + 1), "D")
    rows = [{"end": end, **quantiles(total)} for end, total in zip(ends, weeks.T, strict=True)]
    summary = {"kind": "forecast", "reference_date": origin, "horizon": horizon, "weeks": rows, **about}
    named = event_of(about["data"]["column"], about["data"]["source"])
    what = named if observe == "infections" else observe.removesuffix("s")
    dates = pd.date_range(origin + DAY, periods=horizon)
    place = about["data"]["region"] or about["data"]["column"] or ""
    tables = {
        "weeks": pd.DataFrame(rows),
        "days": pd.DataFrame({"date": dates, **quantiles(paths, "predicted_", (5, 25, 50, 75, 95)), **more}),
        "quantiles": pd.concat(
            [
                hub_table(origin, place, f"wk inc {what}", pd.DataFrame(weeks, columns=ends), 7),
                hub_table(origin, place, f"day inc {what}", pd.DataFrame(paths, columns=dates), 1),
            ],
            ignore_index=True,
        ),
        "counts": pd.DataFrame({"date": observed.index, "observed": observed.to_numpy()}),
    }
    return Result(to_json(summary), {name: table for name, table in tables.items() if len(table)})


def weekly(paths: np.ndarray) -> np.ndarray:
    """The totals of each whole week."""
    weeks = paths.shape[1] // 7
    return paths[:, : 7 * weeks].reshape(len(paths), weeks, 7).sum(axis=2)

"""The verb `backtest`: forecasts from past dates, scored beside two baselines and any other models'."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from typing import Literal

import pandas as pd

from epigrad.core.model import Model
from epigrad.core.priors import Prior
from epigrad.data import Survey, hubs
from epigrad.data.counts import Day
from epigrad.data.hubs import Tabular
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
from epigrad.posterior.call import MODEL, SAMPLER
from epigrad.predict.backtesting.forecaster import Forecaster
from epigrad.predict.backtesting.making import make_all
from epigrad.predict.backtesting.origins import RUN_IN, Dates, Location, OriginSchedule
from epigrad.predict.backtesting.scoring import Judge, by_region
from epigrad.predict.backtesting.summary import beside_ours, summarised
from epigrad.predict.given import Cases, call_of, latest, regions_of, with_population
from epigrad.predict.predictive import Outlook
from epigrad.progress import Progress, quiet
from epigrad.results import Result, to_json
from epigrad.verbs import verb


@verb(MODEL, SAMPLER)
def backtest(
    model: Model | Trend | type[Model | Trend],
    cases: Data | Vintages | Sequence[Data | Vintages] | Mapping[str, Vintages],
    horizon: int = 28,
    *,
    every: int | None = None,
    first_origin: Day | None = None,
    origins: Dates | Mapping[str, Dates] | None = None,
    truth: Tabular | None = None,
    against: Tabular | Sequence[Tabular] | None = None,
    exclude: Tabular | None = None,
    target: str | None = None,
    populations: Tabular | Mapping[str, float] | None = None,
    lookback: int | None = None,
    seasonal: bool = False,
    reporting_delay: Sequence[float] | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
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
    """Forecast weekly totals from many past dates, seeing only what was known on each, and score them.

    The weighted interval score and the coverage of the 50% and 90% intervals are given by horizon, place and phase of
    the wave. The same scores are given for two baselines, one that repeats last week's total and one that continues
    last week's growth, and for any other models. An interrupted backtest resumes when it is called again.

    Args:
        model: A model or its class.
        cases: `Counts`, `Vintages`, pandas or a file; or a list of several regions' to score together.
        horizon: How many days ahead to forecast; at least 7.
        every: The days from one forecast to the next: 14 unless given, or 7 for vintages. With `against`, forecasts
            are made on its dates.
        first_origin: Make no forecast before this day. Earlier counts still serve as history.
        origins: The days on which to forecast, for all regions or by region.
        truth: Weekly totals to score against, by `location` and `target_end_date`; the latest counts unless given.
        against: Other models' quantiles in a hub's layout: a table, a file, a folder, or a list of them.
        exclude: Weeks by `location` and `target_end_date`. A target is left out if its week or the last known week
            is among them.
        target: Which `target` of `truth` and `against` to take, if they have several.
        populations: The population of each region, as a dict or a table by `location`.
        lookback: How many days before each forecast to fit.
        seasonal: Estimate a yearly cycle from the years before each forecast.
        reporting_delay: The cumulative share of a day's count that is reported on that day, a day later, and so on.
            Only for vintages.
        workers: How many local Dask processes make the forecasts. 1 uses this process alone, and None starts one for
            each core if there are many forecasts. With several, a script needs `if __name__ == "__main__":`.
        scheduler: The address of a Dask scheduler to run on.
    """
    call = call_of("backtest", locals())
    outlook, settings = Outlook(horizon, lookback, seasonal, reporting_delay), call.sampling
    if horizon < 7:
        raise InputError(f"A backtest scores whole weeks, so {option('horizon')} must be at least 7.")
    places = _places(regions_of(call), populations)
    if len(places) > 1 and (streams or deaths is not None):
        raise InputError("Deaths and streams belong to one region. Backtest each region by itself.")
    kind = model if isinstance(model, type) else type(model)
    # A compartment model is slow to fit, and many forecasts together need fewer draws than one alone.
    if issubclass(kind, Model) and settings.draws is None and settings.warmup is None:
        settings = replace(settings, warmup=150, draws=400, retries=3 if settings.retries is None else settings.retries)

    event = hubs.event_of(places[0].total.column, places[0].total.source)
    tables = {
        "truth": None if truth is None else hubs.read_truth(truth, target, event),
        "against": None if against is None else hubs.read_forecasts(against, target, event),
        "exclude": None if exclude is None else hubs.read_excluded(exclude),
    }
    own = {
        name: by_region(table, places, name, needed=name != "exclude")
        for name, table in tables.items()
        if table is not None
    }
    schedule = OriginSchedule(every, first_origin, origins, _weekday(own))
    others, found = beside_ours(own["against"]) if "against" in own else (None, [])
    chosen = schedule.origins(places, others, own.get("truth"))
    if not chosen:
        raise _no_origins(schedule, others is not None)
    vintages = all(isinstance(place.cases, Vintages) for place in places)
    if reporting_delay is not None and not vintages:
        raise InputError(
            f"These counts are final, so {option('reporting_delay')} would scale up days that are complete. Leave it "
            "out, or give the counts as they stood on each date."
        )

    made = make_all(Forecaster(model, call.keywords, settings, outlook), chosen, workers, scheduler, progress or quiet)
    name = name_of(kind)
    summary, results = summarised(made, others, Judge(places, own.get("truth"), own.get("exclude")), name)
    described = [place.total.describe() for place in places]
    spacing = every or (None if against is not None or origins is not None else 7 if vintages else 14)
    summary |= {
        "warnings": [*summary["warnings"], *found],
        "seed": settings.seed,
        "simulated": any(place.total.simulated for place in places),
        "vintages": vintages,
        "model": {"name": name},
        "data": described[0] if len(places) == 1 else {"series": described},
        "settings": {
            **next(each.settings for each in made.values() if each.settings),
            "horizon": horizon,
            "every": spacing,
        },
    }
    further = {**asdict(outlook), "every": every, "first_origin": first_origin, "origins": origins, **tables}
    read = [place.cases for place in places]
    call = replace(call, cases=read if len(read) > 1 else read[0], further=further)  # type: ignore[arg-type]
    return Result(to_json(summary), results, call=call)


def _places(regions: list[Cases], populations: Tabular | Mapping[str, float] | None) -> list[Location]:
    names = [series.total(latest(cases)).region or "" for cases in regions]
    if len(set(names)) < len(names):
        names = [f"{name} {number}".strip() for number, name in enumerate(names, 1)]
    places = [Location(cases, name) for cases, name in zip(regions, names, strict=True)]
    if populations is None:
        return places
    people = by_region(hubs.read_populations(populations), places, "populations").set_index("region")["population"]
    if lacking := [place.name for place in places if place.name not in people and not place.total.population]:
        raise InputError(f"{option('populations')} lacks {lacking[0]}. Add it.")
    return [replace(place, cases=with_population(place.cases, people.get(place.name))) for place in places]


def _weekday(tables: dict[str, pd.DataFrame]) -> int | None:
    """The day on which the hub's weeks end."""
    ends = {name: table["target_end_date"].iloc[0] for name, table in tables.items() if len(table)}
    if len({end.weekday() for end in ends.values()}) > 1:
        days = ", and ".join(f"those of {option(name)} on {end:%A}" for name, end in ends.items())
        raise InputError(f"The weeks do not end on one day: {days}. Date each week by its last day.")
    return next((end.weekday() for end in ends.values()), None)


def _no_origins(schedule: OriginSchedule, against: bool) -> InputError:
    since = "" if schedule.first is None else f" from {option('first_origin')} on"
    if schedule.given is not None:
        return InputError(f"{option('origins')} has no date{since}.")
    if against:
        return InputError(
            f"No forecast of {option('against')}{since} has {RUN_IN} days of counts before it and a known week after."
        )
    return InputError(
        f"A backtest needs at least {RUN_IN + 7} days of counts, with a whole week after its first forecast{since}. "
        f"Widen the window with {series.window_options()}."
    )

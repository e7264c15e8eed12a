"""From a backtest's forecasts to its tables, its summary and its warnings."""

import pandas as pd

from epigrad.data.counts import DAY
from epigrad.data.hints import listed
from epigrad.data.hubs import QUANTILES
from epigrad.errors import InputError, option
from epigrad.messages import Message
from epigrad.predict.backtesting.forecaster import BASELINES, Made
from epigrad.predict.backtesting.origins import WEEK, ForecastOrigin, Location, week_before
from epigrad.predict.backtesting.scoring import TARGET, Judge, means
from epigrad.results import Json, message_of, warning

_OURS = ("model", *BASELINES)


def beside_ours(theirs: pd.DataFrame) -> tuple[pd.DataFrame, list[Json]]:
    """Other models' forecasts, each with the last week that it knew; and any warnings."""
    whole, found = theirs[QUANTILES].notna().all(axis=1), []
    lacking = listed(theirs["model"][~whole].unique(), 3)
    if not whole.any():
        raise InputError(
            f"The forecasts of {lacking} lack some of the hubs' 23 quantile levels, so they cannot "
            "be scored beside ours."
        )
    if count := (~whole).sum():
        message = Message(
            "{count:,} forecasts of {lacking} lack some of the hubs' 23 quantile levels, and are left out."
        ).format(count=count, lacking=lacking)
        found.append(warning("others_left_out", message))
    table, weekday = theirs[whole], theirs["target_end_date"].iloc[0].weekday()
    weeks = {day: week_before(day, weekday) for day in table["forecast_date"].unique()}
    known = table["forecast_date"].map(weeks)
    if "horizon" in table:
        known = known.mask(table["horizon"].notna(), table["target_end_date"] - table["horizon"].fillna(0) * WEEK)
    table = table.assign(
        reference_date=known,
        method=table["model"].mask(table["model"].isin(_OURS), "other " + table["model"]),
    )
    # As in the hubs, a model's later forecast in one week replaces its earlier.
    table = table.sort_values("forecast_date", kind="stable").drop_duplicates(["method", *TARGET], keep="last")
    return table.sort_index(), found


def summarised(
    made: dict[ForecastOrigin, Made], others: pd.DataFrame | None, judge: Judge, model: str
) -> tuple[Json, dict[str, pd.DataFrame]]:
    """The keys of the summary that come from the forecasts, and the tables."""
    runs = pd.DataFrame(
        {
            "region": origin.place.name,
            "forecast_date": origin.day,
            "reference_date": origin.reference,
            **{name: getattr(each, name) for name in ("status", "seconds", "compile_seconds", "reused", "reason")},
        }
        for origin, each in made.items()
    )
    unmade = runs[runs["status"].isin(["refused", "failed"])]
    if len(unmade) == len(runs):
        raise InputError(f"No forecast could be made and scored. {unmade['reason'].iloc[0]}")
    ours = pd.DataFrame(
        [
            (origin.place.name, origin.reference, origin.reference + week * WEEK, method, origin.day, *levels)
            for origin, each in made.items()
            for method, by_week in each.quantiles.items()
            for week, levels in enumerate(by_week, 1)
        ],
        columns=[*TARGET, "method", "forecast_date", *QUANTILES],
    )
    own = ours[ours["method"] == "model"]
    shared = [] if others is None else [others.merge(own[TARGET])[ours.columns]]
    scores = judge.scored(pd.concat([ours, *shared], ignore_index=True))
    if scores.empty:
        raise InputError(
            "No forecast could be scored, since every week that was forecast is excluded, or has a total that is "
            f"unknown or below 0. They end from {own['target_end_date'].min().date()} to "
            f"{own['target_end_date'].max().date()}."
        )
    table = means(scores)
    by_method, done = table.set_index("method"), runs.drop(unmade.index)
    found = _of_the_counts(judge.places, made)
    if others is not None and (unmet := sorted(set(others["method"]) - set(by_method.index))):
        names = listed(unmet, 5)
        message = Message("The models {names} have no target in common with ours, so they are not scored.").format(
            names=names
        )
        found.append(warning("others_left_out", message))
    summary = {
        "kind": "backtest",
        "scores": by_method.to_dict("index"),
        **{name: by_method[name].drop("model").to_dict() for name in table if name.startswith("relative_")},
        "wis_per_100k": judge.per_head,
        "forecasts": len(done),
        "not_converged": (done["status"] == "not_converged").sum(),
        "reused": runs["reused"].sum(),
        "left_out": [
            {"region": row.region or None, "date": row.forecast_date, "reason": row.reason}
            for row in unmade.itertuples()
        ],
        "warnings": [*found, *_warnings(runs)],
        "seconds": {
            "compile": runs["compile_seconds"].sum(),
            "sampling": runs["seconds"].sum(),
            "median_forecast": done["seconds"].median(),
            "longest_forecast": done["seconds"].max(),
        },
    }
    tables = {
        "scores": table,
        "by_horizon": means(scores, "horizon"),
        "by_place": means(scores, "region"),
        "by_phase": means(scores, "phase"),
        "forecasts": scores,
        "runs": runs,
        "quantiles": _in_hub_layout(own, model),
    }
    return summary, tables


def _in_hub_layout(own: pd.DataFrame, model: str) -> pd.DataFrame:
    """The model's quantiles, as another backtest takes them. A hub's forecast is dated after its last known week."""
    about = {
        "model": model.rpartition(":")[2],
        "forecast_date": own["forecast_date"].clip(lower=own["reference_date"] + DAY),
        "location": own["region"],
        "horizon": (own["target_end_date"] - own["reference_date"]) // WEEK,
        "target_end_date": own["target_end_date"],
    }
    return pd.DataFrame(about).join(own[QUANTILES]).reset_index(drop=True)


def _of_the_counts(places: list[Location], made: dict[ForecastOrigin, Made]) -> list[Json]:
    """What was odd in the counts, from the earliest that any forecast read.

    With several places, each kind of warning is given once, in the words of the first place that has it.
    """
    by_place = {}
    for place in places:
        if read := [each.since for origin, each in made.items() if origin.place is place and each.since]:
            by_place[place.name] = place.total.between(max(pd.Timestamp(min(read)), place.total.starts[0])).warnings
    if len(places) == 1:
        return by_place[places[0].name]
    by_code: dict[str, dict[str, Json]] = {}
    for name, entries in by_place.items():
        for entry in entries:
            by_code.setdefault(entry["code"], {}).setdefault(name, entry)
    found = []
    for own in by_code.values():
        (name, entry), *rest = own.items()
        said = message_of(entry)
        message = Message("{name}: {said}").format(name=name, said=said)
        if rest:
            message = Message("{name} (and likewise {n_rest} more): {said}").format(
                name=name, n_rest=len(rest), said=said
            )
        found.append(entry | warning(entry["code"], message, regions=list(own)))
    return found


def _warnings(runs: pd.DataFrame) -> list[Json]:
    found = []
    refused, failed = (runs.loc[runs["status"] == status, "reason"] for status in ("refused", "failed"))
    if len(refused):
        message = Message("{n_refused} of {n_runs} dates were left out for all methods. First: {refused}").format(
            n_refused=len(refused), n_runs=len(runs), refused=refused.iloc[0]
        )
        found.append(warning("dates_left_out", message))
    if len(failed):
        message = Message(
            "{n_failed} of {n_runs} forecasts failed, and the same call tries only those again. First: {failed}"
        ).format(n_failed=len(failed), n_runs=len(runs), failed=failed.iloc[0])
        found.append(warning("jobs_failed", message))
    made, unconverged = len(runs) - len(refused) - len(failed), (runs["status"] == "not_converged").sum()
    if unconverged:
        message = Message(
            "{unconverged} of {made} fits did not converge, and are scored all the same. Raise {draws_option}."
        ).format(unconverged=unconverged, made=made, draws_option=option("draws"))
        found.append(warning("not_converged" if unconverged > made / 10 else "some_not_converged", message))
    return found

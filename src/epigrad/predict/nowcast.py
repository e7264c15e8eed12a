"""The verb `nowcast`."""

import time

import pandas as pd

from epigrad.data import Counts
from epigrad.data.counts import Day, as_day
from epigrad.data.hubs import event_of
from epigrad.data.sources import Readable
from epigrad.data.vintages import Vintages, naming_the_reader, read_vintages
from epigrad.errors import InputError, option
from epigrad.infer.settings import Sampling
from epigrad.messages import Message
from epigrad.predict.arrival import complete
from epigrad.predict.hub_table import hub_table
from epigrad.progress import Progress, quiet
from epigrad.results import Json, Result, quantiles, to_json, warning
from epigrad.verbs import verb

_SHOWN = (5, 25, 50, 75, 95)
#: Warnings about low counts at the end, or about how a fit treats them. A nowcast models such counts, and drops these.
_EXPLAINED = {"incomplete", "piled_up", "false_zeros", "backlog", "weekly_stretch", "too_smooth", "late_start"}


@verb()
def nowcast(
    cases: Readable | Vintages,
    as_of: Day | None = None,
    *,
    max_delay: int | None = None,
    seed: int = 0,
    draws: int | None = None,
    progress: Progress | None = None,
) -> Result:
    """Estimate the final value of the latest counts, once their late reports have arrived.

    The table `latest` has each date whose count is still incomplete, and `weeks` has their 7-day sums. `delay` has the
    share of a count that has been reported after each number of days, and `quantiles` has the layout of the forecast
    hubs.

    Args:
        cases: What `eg.data.read_vintages` gives, or a file or a DataFrame that it can read.
        as_of: Use only what had been published by this day.
        max_delay: The days after which a count is taken as final. By default, those after which it hardly grows.
        seed: The same seed gives the same numbers.
        draws: How many draws to take; 2,000 unless given.
        progress: A function to call with (stage, done, total).
    """
    if isinstance(cases, Counts):
        raise InputError("A nowcast needs the date of each report too. Read the file with eg.data.read_vintages.")
    began, sampling = time.perf_counter(), Sampling(seed=seed, draws=draws)
    with naming_the_reader():
        vintages = read_vintages(cases)
    vintages = vintages if as_of is None else vintages.until(as_of)
    found = complete(vintages, sampling, progress or quiet, max_delay)
    final, so_far = found.draws, found.so_far
    daily = (so_far.index[1:] - so_far.index[:-1]).days.min() < 4
    sums, sums_so_far = (_in_sevens(final, so_far), so_far.rolling("7D").sum()) if daily else (final, so_far)
    latest, weeks = _table(final, so_far), _table(sums, sums_so_far)
    added = final.sum(axis=1) - so_far[final.columns].sum() + found.summary["to_be_withdrawn"]
    summary: Json = {
        "kind": "nowcast",
        **found.summary,
        "to_come": quantiles(added.to_numpy()),
        "latest": latest.to_dict("records"),
        "weeks": weeks.to_dict("records"),
        "warnings": [
            *found.warnings,
            *_stale(vintages, as_of),
            *(entry for entry in vintages.latest.warnings if entry["code"] not in _EXPLAINED),
        ],
        "seed": seed,
        "settings": {"max_delay": found.summary["max_delay"], "draws": len(final)},
        "data": vintages.describe(),
        "seconds": {"sampling": time.perf_counter() - began},
    }
    location = vintages.region or vintages.about.column
    what = f"inc {event_of(vintages.about.column, vintages.about.source)}"
    targets = {f"day {what}": (final, 1), f"7 day {what}": (sums, 1)} if daily else {f"wk {what}": (final, 7)}
    tables = {
        "latest": latest,
        "weeks": weeks,
        "delay": pd.DataFrame(summary["delay"]),
        "quantiles": pd.concat(
            [hub_table(vintages.dates[-1], location, target, *each) for target, each in targets.items()],
            ignore_index=True,
        ),
        "counts": pd.DataFrame({"date": so_far.index, "so_far": so_far.to_numpy()}),
    }
    return Result(to_json(summary), {name: table for name, table in tables.items() if len(table)})


def _in_sevens(final: pd.DataFrame, so_far: pd.Series) -> pd.DataFrame:
    """Draws of the sum of each seven days that are all known, by the last of them."""
    days = pd.date_range(end=final.columns[-1], start=final.columns[0] - pd.Timedelta(days=6))
    paths = final.reindex(columns=days).fillna(so_far)
    return paths.T.rolling(7).sum().T.dropna(axis=1)


def _table(draws: pd.DataFrame, so_far: pd.Series) -> pd.DataFrame:
    known = {"date": draws.columns, "so_far": so_far[draws.columns].to_numpy()}
    return pd.DataFrame(known | {name: ends.round() for name, ends in quantiles(draws.to_numpy(), "", _SHOWN).items()})


def _stale(vintages: Vintages, as_of: Day | None) -> list[Json]:
    last = vintages.dates[-1]
    if as_of is None or (as_day(as_of, option("as_of")) - last).days < 7:
        return []
    message = Message("Nothing was published between {last} and {as_of}, so the nowcast is as of {last}.").format(
        last=last.date(), as_of=as_of
    )
    return [warning("not_published", message)]

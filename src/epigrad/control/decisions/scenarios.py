"""The function `scenarios`, which answers what-if questions from a fit."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from epigrad._xla.compile import Compiler
from epigrad.bilingual import Wording
from epigrad.control import Problem
from epigrad.control.cautions import of_doubts
from epigrad.control.decisions.changes import Changes
from epigrad.control.decisions.costing import Costing
from epigrad.control.decisions.worlds import World, check_fit
from epigrad.control.validation import whole_number
from epigrad.core.model import Model
from epigrad.data.counts import DAY
from epigrad.data.dates import Day, as_day
from epigrad.errors import InputError, SolveError, option, spelled
from epigrad.posterior.rerun.onward import GOING_ON, extended
from epigrad.posterior.rerun.record import EFFECT, Record
from epigrad.posterior.result import Fit
from epigrad.problems.measure import effect_cautions
from epigrad.progress import Progress, quiet
from epigrad.results import Json, Result, paired, quantiles, quantiles_by_name, to_json, warning
from epigrad.verbs import verb

FITTED = "fitted"
#: Draws under a problem, where each takes a tight solve; and the most days past the window.
_COSTED, _FURTHEST = 500, 3660


class ScenarioSet(Result):
    """The result of `scenarios`: each scenario's outcomes, and their differences from the unchanged fit."""


@verb()
def scenarios(
    fit: Fit,
    changes: Mapping[str, Mapping[str, Any]] | None = None,
    *,
    to: Day | None = None,
    problem: Problem | type[Problem] | None = None,
    at: Day | None = None,
    draws: int | None = None,
    seed: int = 0,
    model: Model | type[Model] | None = None,
    progress: Progress | None = None,
) -> ScenarioSet:
    """Run a fit's draws again with something changed, and compare the outcomes draw by draw.

    Each draw follows its own fitted paths, and can be run on past the end of the fit's window.

    Args:
        fit: A fit of one region, new or loaded.
        changes: For each scenario's name, what it changes, as in a study file:
            `{"shift": {"emergency": -14}}` moves a measure, a covariate or the "doses" by so many days;
            `{"set": {"cv2": 0}}` gives a parameter, an input or a stream's scale a value; and
            `{"scale": {"transmission": {"by": 0.8, "from": "2022-07-15"}}}` multiplies one. With a `problem`,
            `{"policy": "50% for four weeks"}` runs any policy that `optimize` can compare.
        to: The last day. Unless given it is the window's, or with a `problem` that of its horizon.
        problem: A policy problem that gives the costs, such as `Lockdown(weeks=12)`. The fit's draws replace its model.
        at: The day on which the problem and its policies begin; the window's first unless given.
        draws: How many draws to run: all of them, or 500 with a `problem`.
        seed: For the choice of draws, and for their drift after the window, which all scenarios share.
        model: The model or its class, for a saved fit of a model of your own.
        progress: Called with `(stage, done, total)` as the work goes on.
    """
    progress, compiler, seed = progress or quiet, Compiler(), whole_number(option("seed"), seed, 0)
    tables = _checked(changes or {}, problem is not None, at)
    record = _some(check_fit(fit, "scenarios")._record(model), draws, problem is not None, seed)
    end = None if to is None else _days_until(record, to)
    costing = None if problem is None else Costing.of(fit, record, problem, record.day(at), end, seed)
    days = (end or len(record.window)) if costing is None else costing.day + costing.days
    record, records = extended(record, days, seed), {}
    for name, table in tables.items():
        with _in_scenario(name):
            records[name] = table.made_to(record, days)

    outcomes, daily, scores = {}, [], {}
    warnings = [
        *of_doubts(fit._doubts(record), type(record.models).__name__, "scenario"),
        *_cautions(record, tables, days),
    ]
    for number, (name, table) in enumerate(tables.items()):
        progress("Running the scenarios", number, len(tables))
        with _in_scenario(name):
            world = unsteered = World.of(records[name], days, compiler)
            if costing is not None:
                world, scores[name] = costing.run(world, table, compiler)
                warnings += costing.warnings(unsteered, world) if name == FITTED else []
        outcomes[name], by_day = _outcomes(world, compiler)
        daily.append(by_day.assign(scenario=name)[["scenario", *by_day]])

    differences = paired(outcomes, FITTED)
    summary: Json = {
        "kind": "scenarios",
        "scenarios": _dated(quantiles_by_name(outcomes), record.window[0]),
        "differences": quantiles_by_name(differences),
        "share_lower": {
            name: {key: np.mean(each < 0) for key, each in own.items()} for name, own in differences.items()
        },
        "changes": {name: _described(table) for name, table in tables.items() if name != FITTED},
        "from": record.window[0],
        "to": record.window[0] + (days - 1) * DAY,
        "last_fitted": record.window[-1],
        "draws": len(record),
        "data": fit.summary["data"],
        "simulated": fit.summary["data"]["simulated"],
        "seed": seed,
    }
    frames = {
        "outcomes": _table(outcomes, differences),
        "daily": pd.concat(daily, ignore_index=True),
        "draws": pd.concat(
            [pd.DataFrame({"scenario": name, "draw": record.numbers, **own}) for name, own in outcomes.items()],
            ignore_index=True,
        ).rename(columns={"peak_date": "peak_day"}),
    }
    if costing is not None:
        # Any other change has no cost in the problem, so it would seem to come free.
        costs, more = costing.summary(scores, [name for name, table in tables.items() if not table.names])
        summary, frames = summary | {"at": record.window[0] + costing.day * DAY} | costs, frames | more
    if rising := [name for name, own in outcomes.items() if np.mean(own["peak_date"] == days - 1) > 0.25]:
        message = Wording(
            f"In {' and '.join(rising)}, infections are at their highest on the last day in many draws. What seems "
            f"averted may only be put off. Give a later {option('to')}.",
            f"{'、'.join(rising)} では、多くの標本で最終日に感染数が最大になっています。回避できたように見える感染は、"
            f"先送りされただけかもしれません。{option('to')} をもっと後の日付にしてください。",
        )
        warnings.append(warning("still_rising", message))
    return ScenarioSet(to_json(summary | {"warnings": warnings}), frames)


def _checked(changes: Mapping[str, Mapping[str, Any]], costed: bool, at: Day | None) -> dict[str, Changes]:
    if not isinstance(changes, Mapping):
        raise InputError('The scenarios must be a dict by name, as in {"equals": {"set": {"cv2": 0}}}.')
    if FITTED in changes:
        raise InputError(f"The name {FITTED!r} is that of the unchanged scenario. Give yours another.")
    tables = {FITTED: Changes()}
    for name, table in changes.items():
        with _in_scenario(name):
            tables[str(name)] = Changes.of(table)
    if not costed and (at is not None or any(table.policy is not None for table in tables.values())):
        needed = spelled("problem=, or a study's [policy] table with problem", "--problem, or a study's [policy] table")
        raise InputError(f"A policy, and the day on which it begins, need a problem to give its costs. Give {needed}.")
    return tables


@contextmanager
def _in_scenario(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, SolveError) as error:
        raise type(error)(f"In the scenario {name}: {error}") from None


def _some(record: Record, draws: int | None, costed: bool, seed: int) -> Record:
    if draws is None:
        draws = min(len(record), _COSTED) if costed else len(record)
    count = whole_number(option("draws"), draws, 2, len(record))
    return record[np.sort(np.random.default_rng(seed).permutation(len(record))[:count])]


def _days_until(record: Record, to: Day) -> int:
    last = as_day(to, option("to"))
    if not record.window[0] < last <= record.window[-1] + _FURTHEST * DAY:
        raise InputError(
            f"{option('to', str(last.date()))} must come after the fit's first day, {record.window[0].date()}, and "
            "within ten years of its last."
        )
    return (last - record.window[0]).days + 1


def _outcomes(world: World, compiler: Compiler) -> tuple[dict[str, np.ndarray], pd.DataFrame]:
    """By draw, the totals and the peak of infections, whose date is in days from the first; and the daily bands."""
    infections, counts = world.infections, world.counts(compiler)
    found = {"infections": infections.sum(axis=1)}
    columns = {"date": pd.date_range(world.record.window[0], periods=infections.shape[1])} | quantiles(
        infections, "infections_"
    )
    for name, stream in world.streams.items():
        label, counted = f"{name}_counted" if name in ("infections", "peak") else name, counts[name][:, stream.first :]
        found |= {f"{label}_peak": counted.max(axis=1, initial=0)} if stream.is_stock else {label: counted.sum(axis=1)}
        columns |= quantiles(counts[name], f"{label}_")
    return found | {"peak": infections.max(axis=1), "peak_date": 1.0 * infections.argmax(axis=1)}, pd.DataFrame(columns)


def _dated(summary: Json, first: pd.Timestamp) -> Json:
    return {
        name: own | {"peak_date": {end: first + round(float(day)) * DAY for end, day in own["peak_date"].items()}}
        for name, own in summary.items()
    }


def _table(
    outcomes: Mapping[str, Mapping[str, np.ndarray]], differences: Mapping[str, Mapping[str, np.ndarray]]
) -> pd.DataFrame:
    rows = [
        {"scenario": name, "outcome": key.replace("peak_date", "peak_day"), **quantiles(draws)}
        | (quantiles(differences[name][key], "difference_") if name in differences else {})
        for name, own in outcomes.items()
        for key, draws in own.items()
    ]
    return pd.DataFrame(rows).apply(
        lambda column: column if column.name in ("scenario", "outcome") else column.astype(float)
    )


def _described(changes: Changes) -> Json:
    found: Json = {key: table for key, table in vars(changes).items() if key != "policy" and table}
    if changes.policy is not None:
        found["policy"] = changes.policy if isinstance(changes.policy, str) else type(changes.policy).__name__
    return found


def _cautions(record: Record, tables: Mapping[str, Changes], days: int) -> list[Json]:
    """Warnings of fitted effects that a scenario treats as causes, and of processes that stop at the window's end."""
    found = []
    for name in dict.fromkeys(name.removeprefix(EFFECT) for table in tables.values() for name in table.names):
        if name in record.covariates:
            messages = effect_cautions(name, record.values[EFFECT + name], name in record.measures)
            found += [warning(code, message) for code, message in messages.items()]
    stopped = {
        str(each.get("name", each["kind"]))
        for processes in record.processes.values()
        for each in processes
        if (each["kind"] == "variant" and each["last_share"] < 0.95)
        or each["kind"] not in (*GOING_ON, "variant", "changes", "regression", "known", "doses")
    }
    if stopped and days > len(record.window):
        message = Wording(
            f"After the fitted window, {' and '.join(sorted(stopped))} stays as it was on the last day.",
            f"推定期間より後は、{'、'.join(sorted(stopped))} を最終日の値のまま一定としています。",
        )
        found.append(warning("held_after_window", message))
    return found

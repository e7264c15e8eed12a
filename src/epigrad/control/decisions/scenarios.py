"""The function `scenarios`, which answers what-if questions from a fit."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from epigrad.control import Problem
from epigrad.control.cautions import of_doubts
from epigrad.control.comparing import FOR_INTERVALS
from epigrad.control.decisions.costing import Costing, check_fit, groups_to_learn
from epigrad.control.proposals import dates_of
from epigrad.control.validation import whole_number
from epigrad.core.model import Model
from epigrad.core.probing import uses
from epigrad.data.counts import DAY
from epigrad.data.dates import Day
from epigrad.errors import InputError, SolveError, option, spelled
from epigrad.generative.compartmental import CompartmentalJoint
from epigrad.generative.joint import Simulation
from epigrad.generative.scenario import Scenario
from epigrad.messages import AND, Message, joined
from epigrad.posterior.result import Fit, first_day
from epigrad.progress import Progress, quiet
from epigrad.results import Json, Result, paired, quantiles, quantiles_by_name, to_json, warning
from epigrad.verbs import verb

FITTED = "fitted"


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
    learn: Sequence[str] | None = None,
    draws: int | None = None,
    seed: int = 0,
    model: Model | type[Model] | None = None,
    progress: Progress | None = None,
) -> ScenarioSet:
    """Run a fit's draws again with something changed, and compare the outcomes draw by draw.

    Each draw follows its own fitted paths, and can be run on past the end of the fit's window.

    Args:
        fit: A fit, new or loaded. The outcomes of several regions are added up, and also given for each.
        changes: For each scenario's name, what it changes, as in a study file:
            `{"shift": {"emergency": -14}}` moves a measure, a covariate or the "doses" by so many days;
            `{"set": {"cv2": 0}}` gives a parameter, an input or a stream's scale a value; and
            `{"scale": {"transmission": {"by": 0.8, "from": "2022-07-15"}}}` multiplies one. With a `problem`,
            `{"policy": "50% for four weeks"}` runs any policy that `optimize` can compare.
        to: The last day. Unless given it is the window's, or with a `problem` that of its horizon.
        problem: A policy problem that gives the costs, such as `Lockdown(weeks=12)`. The fit's draws replace its model.
        at: The day on which the problem and its policies begin. Unless given, it is the first date of a plan's
            table of controls, if that is one of the policies, and otherwise the window's first.
        learn: The parameters whose EVPPI to give, with a `problem`; by default each one. "r0+cv2" learns both.
        draws: How many draws to run: all of them, or 500 with a `problem`.
        seed: For the choice of draws, and for their drift after the window, which all scenarios share.
        model: The model or its class, for a saved fit of a model of your own.
        progress: Called with `(stage, done, total)` as the work goes on.
    """
    progress, seed = progress or quiet, whole_number(option("seed"), seed, 0)
    tables = _checked(changes or {}, problem is not None, at or learn or None)
    total = check_fit(fit, "scenarios").posterior.sizes["chain"] * fit.posterior.sizes["draw"]
    usual = total if problem is None else min(total, FOR_INTERVALS)
    draws = whole_number(option("draws"), usual if draws is None else draws, 2, total)
    fitted, costing = fit.simulate(to, draws=draws, seed=seed, model=model), None
    if problem is not None:
        costing = Costing.of(fit, fitted, problem, _first_day(fitted, at, tables), None if to is None else fitted.last)
        fitted = fitted.of(slice(None), costing.last)
    parameters = costing.parameters(fitted) if costing else {}
    groups = groups_to_learn(learn, parameters)

    outcomes, daily, scores, by_region, cautions = {}, [], {}, dict[str, Json](), dict[str, Any]()
    by_class, counted, overruled = dict[str, Json](), dict[str, Json](), set[str]()
    # Every scenario is checked before any is solved.
    for name, table in tables.items():
        with _in_scenario(name):
            table.check_within(fitted.dates)
            cautions |= (fitted.changed(table) if table.names else fitted).cautions()
            _require_no_ifr(fitted, table)
            if costing is None:
                _require_used(fitted, table)
    for number, (name, table) in enumerate(tables.items()):
        progress("Running the scenarios", number, len(tables))
        with _in_scenario(name):
            run = fitted.changed(table) if table.names else fitted
            if costing is not None:
                run, scores[name] = costing.run(run, table)
            outcomes[name], by_day = _outcomes(run), _daily(run)
            if costing is not None:
                effects = costing.effects(run, scores[name])
                # A problem with a fatality of its own counts other deaths than the fit's stream does.
                overruled |= {
                    key
                    for key, each in effects.items()
                    if not np.allclose(outcomes[name].get(key, each), each, 5e-3, 0.5)
                }
                counted[name] = effects
            for region, own in run.regions.items():
                by_region.setdefault(region, {})[name] = _outcomes(own)
            for label, totals in _of_classes(run).items():
                by_class.setdefault(label, {})[name] = totals
        daily.append(by_day.assign(scenario=name)[["scenario", *by_day]])
    other_deaths = _of_other_deaths(outcomes[FITTED], counted.get(FITTED, {}))
    for name, effects in counted.items():
        outcomes[name] |= {key: each for key, each in effects.items() if key in overruled or key not in outcomes[name]}
    for own in (own for parts in (by_region, by_class) for each in parts.values() for own in each.values()):
        for key in overruled & own.keys():
            del own[key]
    daily = [
        each.drop(columns=[f"{key}_{end}" for key in overruled for end in ("q05", "q50", "q95")]) for each in daily
    ]
    # Any other change has no cost in the problem, so it would seem to come free.
    ranked = [name for name, table in tables.items() if not table.names]
    warnings = [
        *of_doubts(fit._doubts, "scenario"),
        *other_deaths,
        *(warning(code, message) for code, message in cautions.items()),
        *(each for each in (costing.warnings(len(ranked) > 1) if costing else []) if each["code"] not in cautions),
    ]

    first = fitted.dates[0]
    differences = paired(outcomes, FITTED)
    summary: Json = {
        "kind": "scenarios",
        "scenarios": _dated(quantiles_by_name(outcomes), first),
        "differences": quantiles_by_name(differences),
        "share_lower": {
            name: {key: np.mean(each < 0) for key, each in own.items()} for name, own in differences.items()
        },
        "changes": {name: _described(table) for name, table in tables.items() if name != FITTED},
        "from": first,
        "to": fitted.last,
        "last_fitted": fitted.joint.window[-1],
        "draws": len(fitted),
        "data": fit.data,
        "simulated": fit.simulated,
        "seed": seed,
    }
    frames = {
        "outcomes": _table(outcomes, differences),
        "daily": pd.concat(daily, ignore_index=True),
        "draws": pd.concat(
            [pd.DataFrame({"scenario": name, "draw": fitted.draws.numbers, **own}) for name, own in outcomes.items()],
            ignore_index=True,
        ).rename(columns={"peak_date": "peak_day"}),
    }
    for key, column, parts in (("regions", "region", by_region), ("classes", "class", by_class)):
        if found := {label: _table(own, paired(own, FITTED)) for label, own in parts.items()}:
            frames[key] = pd.concat(found, names=[column, None]).reset_index(column).reset_index(drop=True)
    if costing is not None:
        costs, more = costing.summary(scores, ranked, groups)
        valued = pd.concat([pd.DataFrame(costing.by_draw(scores[name])) for name in outcomes], ignore_index=True)
        names = {name: f"parameter_{name}" if name in {*frames["draws"], *valued} else name for name in parameters}
        drawn = {names[name]: np.tile(each, len(outcomes)) for name, each in parameters.items()}
        frames["draws"] = frames["draws"].assign(**{name: valued[name] for name in valued}, **drawn)
        summary, frames = summary | costs, frames | more
    if rising := [name for name, own in outcomes.items() if np.mean(own["peak_date"] == len(fitted.dates) - 1) > 0.25]:
        message = Message(
            "In {rising}, infections are at their highest on the last day in many draws. What seems averted may only "
            "be put off. Give a later {to_option}."
        ).format(rising=joined(rising, AND), to_option=option("to"))
        warnings.append(warning("still_rising", message))
    return ScenarioSet(to_json(summary | {"warnings": warnings}), frames)


def _checked(changes: Mapping[str, Mapping[str, Any]], costed: bool, at: object) -> dict[str, Scenario]:
    if not isinstance(changes, Mapping):
        raise InputError('The scenarios must be a dict by name, as in {"equals": {"set": {"cv2": 0}}}.')
    if FITTED in changes:
        raise InputError(f"The name {FITTED!r} is that of the unchanged scenario. Give yours another.")
    tables = {FITTED: Scenario()}
    for name, table in changes.items():
        with _in_scenario(name):
            tables[str(name)] = Scenario.of(table)
    if not costed and (at is not None or any(table.policy is not None for table in tables.values())):
        needed = spelled("problem=, or a study's [policy] table with problem", "--problem, or a study's [policy] table")
        raise InputError(
            f"A policy, its first day and what to learn all need a problem, to give the costs. Give {needed}."
        )
    return tables


def _require_used(run: Simulation, table: Scenario) -> None:
    """With no problem to read it, a parameter that the model never uses would seem to have no effect."""
    joint = next(iter(run.regions.values()), run).joint
    if isinstance(joint, CompartmentalJoint):
        for name in (name for name in table.names if name in joint.model.declarations()):
            if not uses(joint.model, name):
                raise InputError(f"{type(joint.model).__name__} never uses {name} in its flows, so it changes nothing.")


def _require_no_ifr(run: Simulation, table: Scenario) -> None:
    deaths = getattr(next(iter(run.regions.values()), run), "observations", {}).get("deaths")
    if "ifr" in table.names and deaths is not None and deaths.signal.name == "infections":
        raise InputError(f"This fit's deaths follow its {deaths.scale}, and not the model's ifr. Change that.")


def _of_other_deaths(own: Mapping[str, np.ndarray], counted: Mapping[str, np.ndarray]) -> list[Json]:
    """Of a problem whose deaths, with nothing changed, are far from those that were fitted."""
    if "deaths" not in own or "deaths" not in counted:
        return []
    fitted, tallied = (float(np.median(each["deaths"])) for each in (own, counted))
    if abs(tallied - fitted) <= 0.25 * fitted + 1:
        return []
    message = Message(
        "With nothing changed, the problem counts {tallied:,.0f} deaths, where the fit has {fitted:,.0f}. The tables "
        "show the problem's. Check the fatality that it uses, and its delay to death."
    ).format(tallied=tallied, fitted=fitted)
    return [warning("other_deaths", message)]


@contextmanager
def _in_scenario(name: str) -> Iterator[None]:
    try:
        yield
    except (InputError, SolveError) as error:
        raise type(error)(f"In the scenario {name}: {error}") from None


def _first_day(run: Simulation, at: Day | None, tables: Mapping[str, Scenario]) -> pd.Timestamp:
    dated = {name: dates[0] for name, table in tables.items() if (dates := dates_of(table.policy)) is not None}
    if at is None:
        at = next(iter(dated.values()), max(each.dates[0] for each in run.regions.values() or [run]))
    first = first_day(run, at)
    for name in (name for name, date in dated.items() if date != first):
        raise InputError(
            f"The policy of {name} begins on {dated[name].date()}, and the others on {first.date()}. Give "
            f"{option('at')} that day, or remove its column `date` to run it from another."
        )
    return first


def _labelled(run: Simulation) -> dict[str, str]:
    return {name: f"{name}_counted" if name in ("infections", "peak") else name for name in run.expected}


def _outcomes(run: Simulation) -> dict[str, np.ndarray]:
    """By draw, the totals and the peak of infections, whose date is in days from the first."""
    found = {} if run.infections is None else {"infections": run.infections.sum(axis=1)}
    for name, label in _labelled(run).items():
        means = run.expected[name][:, max((run.first_day(name) - run.dates[0]).days, 0) :]
        found |= {f"{label}_peak": means.max(axis=1, initial=0)} if name in run.stocks else {label: means.sum(axis=1)}
    curve = next(iter(run.expected.values())) if run.infections is None else run.infections
    return found | {"peak": curve.max(axis=1), "peak_date": 1.0 * curve.round(9).argmax(axis=1)}


def _of_classes(run: Simulation) -> dict[str, dict[str, np.ndarray]]:
    """For each class, by draw, the total of each stream that counts it apart; or a stock's peak."""
    found, series = dict[str, dict[str, np.ndarray]](), run.to_xarray()
    for name, key in _labelled(run).items():
        for label in series[f"{name}_class"].to_numpy() if f"{name}_by_class" in series else ():
            own = series[f"{name}_by_class"].sel({f"{name}_class": label, "date": slice(run.first_day(name), None)})
            total = {f"{key}_peak": own.max("date")} if name in run.stocks else {key: own.sum("date")}
            found.setdefault(str(label), {}).update({what: each.to_numpy() for what, each in total.items()})
    return found


def _daily(run: Simulation) -> pd.DataFrame:
    columns = {"date": run.dates} | ({} if run.infections is None else quantiles(run.infections, "infections_"))
    for name, label in _labelled(run).items():
        columns |= quantiles(run.expected[name], f"{label}_")
    return pd.DataFrame(columns)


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


def _described(changes: Scenario) -> Json:
    found: Json = {key: table for key, table in vars(changes).items() if key != "policy" and table}
    if changes.policy is not None:
        found["policy"] = changes.policy if isinstance(changes.policy, str) else type(changes.policy).__name__
    return found

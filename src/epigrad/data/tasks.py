"""A forecast hub's tasks.json, and which of its tasks a forecast of counts can meet."""

import json
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd

from epigrad.data.counts import DAY, Counts
from epigrad.data.dates import as_day
from epigrad.data.hints import listed
from epigrad.data.hubs import check_event, event_of, is_count, location_of
from epigrad.errors import InputError, spelled, unknown_name
from epigrad.results import Json, to_json

Tasks: TypeAlias = str | os.PathLike[str] | Mapping[str, Any]

#: The output types that draws of a count give.
OUTPUTS = ("quantile", "sample", "mean", "median", "cdf")
_ORIGINS, _ENDS = ("reference_date", "origin_date", "forecast_date"), ("target_end_date", "target_date")
#: A string, which is kept, or a comment, which R's reader of JSON allows.
_COMMENT = re.compile(r'("(?:[^"\\]|\\.)*")|//[^\r\n]*|/\*.*?\*/', re.DOTALL)
#: What may be chosen beside the hub's own columns.
_OURS = ("round_id", "offset")
_DAYS = {"day": 1, "week": 7}


@dataclass(frozen=True)
class Cell:
    """One task: its value in each of the hub's columns, and the total of the `days` up to `end` that it asks for."""

    ids: Json
    end: pd.Timestamp
    days: int
    region: int
    required: bool
    outputs: Json


def read_tasks(source: Tasks) -> Json:
    """The content of a tasks.json, with the form that the hubverse gives it."""
    name = "The hub's tasks" if isinstance(source, Mapping) else str(source)
    try:
        hub = dict(source) if isinstance(source, Mapping) else _parsed(Path(source).expanduser().read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read {name}: {error.strerror}. Give the path of a hub's tasks.json.") from None
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"{name} is not valid JSON ({error}). Give a hub's tasks.json.") from None
    try:
        sound = bool(hub["rounds"]) and all(_is_sound(each) for each in hub["rounds"])
    except KeyError as error:
        raise InputError(f"{name} is not a hub's tasks.json, since it lacks the key {error}.") from None
    except (TypeError, AttributeError):
        sound = False
    if not sound:
        raise InputError(f"{name} is not a hub's tasks.json, whose rounds each list their model_tasks.")
    for group in (group for round_ in hub["rounds"] for group in round_["model_tasks"]):
        for kind, output in group["output_type"].items():
            _check_output(kind, output, name)
    return hub


def _parsed(content: bytes) -> Any:
    text = content.decode(json.detect_encoding(content))
    return json.loads(_COMMENT.sub(lambda found: found[1] or re.sub(r"\S", " ", found[0]), text))


def _is_sound(round_: Json) -> bool:
    """Raises a KeyError for any key that is needed later."""
    parts = [round_["round_id"], round_["model_tasks"]]
    for group in round_["model_tasks"]:
        parts += [[values(each) for each in group["task_ids"].values()], group["output_type"]]
        parts += [[about["target_id"] for about in group["target_metadata"]]]
        for kind, output in group["output_type"].items():
            parts.append(output["value"]["type"])
            if kind == "sample":
                parts.append(output["output_type_id_params"]["type"])
            elif kind in ("quantile", "cdf"):
                parts.append(values(output["output_type_id"]))
    return all(parts)


def _check_output(kind: str, output: Json, name: str) -> None:
    """A mistyped type would leave whole numbers unrounded, and a mistyped level would fail only after the fit."""
    if kind in OUTPUTS and (given := output["value"]["type"]) not in ("integer", "double", "numeric"):
        raise InputError(f"{name} gives {kind} values the type {listed([given])}. Write integer or double.")
    for level in values(output["output_type_id"]) if kind == "quantile" else ():
        if not (isinstance(level, int | float) and 0 <= level <= 1):
            raise InputError(f"{name} has the quantile level {listed([level])}. Write a number from 0 to 1.")


def values(choice: Json | None) -> list[Any]:
    """All that a column may hold: the required values, and then the optional."""
    return [*(choice.get("required") or ()), *(choice.get("optional") or ())] if choice else []


def is_required(output: Json) -> bool:
    """Before version 4 of the schema, an output type was required if any of its ids was."""
    older = output.get("output_type_id", {}).get("required") or output.get("output_type_id_params", {}).get(
        "is_required"
    )
    return bool(output.get("is_required", older))


def choose(name: str, value: str = "VALUE") -> str:
    """How the user gives the value of one of the hub's columns."""
    return spelled(f"task={{{name!r}: {value!r}}}", f"--task {name}={value}")


def plan(hub: Json, regions: Sequence[Counts], chosen: Mapping[str, object]) -> tuple[str, list[Cell]]:
    """The round's id, and the tasks of one target that these regions' counts are to meet."""
    given = {name: str(to_json(value)) for name, value in chosen.items()}
    last = max(counts.series.index[-1] for counts in regions)
    round_, round_id, origin = _round(hub, last, given)
    groups = round_["model_tasks"]
    columns = list(dict.fromkeys(name for group in groups for name in group["task_ids"]))
    for name in given:
        if name not in (known := [*(each for each in columns if each not in ("horizon", *_ENDS)), *_OURS]):
            raise unknown_name("column to choose in the hub's tasks", name, known)
    target = _target(groups, given)
    keys, days = target.get("target_keys") or {}, _DAYS[target["time_unit"]]
    if keys and not keys.keys() & given.keys():
        column, value = next(iter(keys.items()))
        event = event_of(regions[0].column, regions[0].source)
        check_event(event, " ".join(map(str, keys.values())), choose(column, spelled(value, repr(value))))
    own = [
        group for group in groups if any(each["target_id"] == target["target_id"] for each in group["target_metadata"])
    ]
    shift = _shift(own, origin, days, given.get("offset"))
    column = _origin_column(round_)
    if origin is not None and origin + shift + days * DAY <= last and not given.keys() & {column, "round_id"}:
        # This round's horizon 1 is counted already, so the counts are those of a later round.
        later = _round(hub, last, given, -shift - days * DAY)[2]
        return plan(hub, regions, given | {column: f"{later:%Y-%m-%d}"})
    fixed = given | keys
    if origin is not None:
        fixed[column] = f"{origin:%Y-%m-%d}"
    places = _locations(groups, regions, given)
    cells: list[Cell] = []
    for group in groups:
        if group in own:
            cells += _cells(group, columns, fixed, places, None if origin is None else origin + shift, days)
        _check_required(group, cells, fixed)
    if lacking := [code for index, code in enumerate(places) if all(cell.region != index for cell in cells)]:
        where = f" for {lacking[0]}" if lacking[0] else ""
        raise InputError(f"The hub has no task of {target['target_id']!r}{where} in round {round_id} for us to meet.")
    return round_id, cells


def _origin_column(round_: Json) -> str:
    named = [round_["round_id"]] if round_.get("round_id_from_variable") else []
    return next((name for name in (*named, *_ORIGINS) if _listed(round_["model_tasks"], name)), "")


def _listed(groups: list[Json], name: str) -> list[str]:
    return list(dict.fromkeys(str(value) for group in groups for value in values(group["task_ids"].get(name))))


def _round(
    hub: Json, last: pd.Timestamp, given: dict[str, str], lag: pd.Timedelta = 0 * DAY
) -> tuple[Json, str, pd.Timestamp | None]:
    """The round that was asked for, or else the first that is more than `lag` after the last count."""
    found: list[tuple[Json, str, pd.Timestamp | None]] = []
    asked, column = given.get("round_id"), ""
    for round_ in hub["rounds"]:
        column = _origin_column(round_)
        for text in _listed(round_["model_tasks"], column) or [""]:
            round_id = text if round_.get("round_id_from_variable") else round_["round_id"]
            if given.get(column, text) == text and asked in (None, round_id):
                found.append((round_, round_id, as_day(text, f"The hub's {column}") if text else None))
    if not found:
        name = "round_id" if asked else column
        every = [text for each in hub["rounds"] for text in _listed(each["model_tasks"], column) or [each["round_id"]]]
        raise unknown_name(f"{name} of the hub", given.get(name), every)
    if len(found) == 1 and (asked or column in given or found[0][2] is None):
        return found[0]
    dated = sorted(((day, place) for place, (_, _, day) in enumerate(found) if day is not None))
    if not dated:
        raise InputError(f"The hub has several rounds. Choose one with {choose('round_id', found[0][1])}.")
    coming = [place for day, place in dated if last + lag < day <= last + 28 * DAY]
    if not coming:
        raise InputError(
            f"The counts end on {last.date()}, and no round of the hub falls in the four weeks after: those run from "
            f"{dated[0][0].date()} to {dated[-1][0].date()}. Give newer counts, or name the round with "
            f"{choose(column, 'DATE')}."
        )
    return found[coming[0]]


def _target(groups: list[Json], given: dict[str, str]) -> Json:
    """The metadata of the target that was asked for, or else of the only one that is a count."""
    targets = {about["target_id"]: about for group in groups for about in group["target_metadata"]}
    keys = {name: about.get("target_keys") or {} for name, about in targets.items()}
    column = next((column for own in keys.values() for column in own), "target")
    fitting = [name for name, own in keys.items() if all(given.get(key, value) == value for key, value in own.items())]
    if not fitting:
        raise unknown_name("target of the hub", given.get(column), [own.get(column, "") for own in keys.values()])
    counted = [name for name in fitting if _is_count(targets[name])]
    if not counted:
        units = listed(dict.fromkeys(targets[name].get("target_units") for name in fitting))
        raise InputError(
            f"A forecast is of new counts a day or a week, and cannot meet {listed(fitting, 4)}, in units of {units}."
        )
    if len(counted) > 1:
        example = repr(keys[counted[0]].get(column, counted[0]))
        raise InputError(
            f"The hub has the targets {listed(counted)}. Say which the counts are of, as in "
            f"{choose(column, spelled(example[1:-1], example))}."
        )
    return targets[counted[0]]


def _is_count(about: Json) -> bool:
    named = f"{about['target_id']} {about.get('target_units', '')}"
    numeric = about.get("target_type", "discrete") in ("continuous", "discrete")
    return numeric and about.get("time_unit") in _DAYS and is_count(named)


def _locations(groups: list[Json], regions: Sequence[Counts], given: dict[str, str]) -> list[str | None]:
    """The hub's code for each region."""
    codes = _listed(groups, "location")
    if len(regions) > 1 and ("location" in given or not codes):
        raise InputError("Several regions need a location each. Name them in the file as the hub does.")
    if not codes:
        return [None]
    if "location" in given:
        if given["location"] not in codes:
            raise unknown_name("location of the hub", given["location"], codes)
        return [given["location"]]
    found = [location_of(counts, codes) for counts in regions]
    for counts, code in zip(regions, found, strict=True):
        if code is None:
            remedy = f"Choose one with {choose('location', codes[0])}." if len(regions) == 1 else "Leave it out."
            whose = "The counts name none" if counts.region is None else f"{counts.region} is not one"
            raise InputError(f"{whose} of the hub's locations, which are {listed(codes, 6)}. {remedy}")
    if len(set(found)) < len(found):
        raise InputError("Two of the regions have the same location in the hub. Give each once.")
    return found


def _cells(
    group: Json, columns: list[str], fixed: Json, places: list[str | None], zero: pd.Timestamp | None, days: int
) -> Iterator[Cell]:
    ids, own = group["task_ids"], dict.fromkeys(columns)
    for name, choice in ids.items():
        allowed = values(choice)
        if name in ("location", "horizon", *_ENDS) or not allowed:
            continue
        if name not in fixed and len(allowed) > 1:
            raise InputError(
                f"The hub's {name} may be {listed(allowed, 6)}. Say which the counts are of, as in "
                f"{choose(name, str(allowed[0]))}."
            )
        own[name] = next((value for value in allowed if str(value) == str(fixed.get(name, value))), None)
        if own[name] is None:
            return
    outputs = {kind: output for kind, output in group["output_type"].items() if _can_give(kind, output)}
    codes = {str(code): code for code in values(ids.get("location"))}
    for (index, place), (step, end, required) in product(enumerate(places), _steps(ids, zero, days)):
        if outputs and (place in codes or not codes):
            where = {"location": codes[str(place)]} if codes else {}
            yield Cell(own | where | step, end, days, index, required, outputs)


def _can_give(kind: str, output: Json) -> bool:
    numeric = kind != "cdf" or all(isinstance(each, int | float) for each in values(output["output_type_id"]))
    if is_required(output) and not (kind in OUTPUTS and numeric):
        raise InputError(f"The hub requires the output type {kind}, by categories that a forecast of counts lacks.")
    return kind in OUTPUTS and numeric


def _shift(groups: list[Json], origin: pd.Timestamp | None, days: int, offset: str | None) -> pd.Timedelta:
    """From a round's date to the end of its horizon 0. A tasks.json has no key for it, and hubs differ."""
    horizons = [each for group in groups for each in values(group["task_ids"].get("horizon"))]
    if origin is None or not horizons or not all(isinstance(each, int) for each in horizons):
        return 0 * DAY
    ends = sorted(as_day(text, f"The hub's {name}") for name in _ENDS for text in _listed(groups, name))
    if offset is not None:
        if not re.fullmatch(r"[-+]?\d\d?", offset):
            raise InputError(f"The offset is the days from a round's date to the end of horizon 0, not {offset!r}.")
        if ends and ((ends[0] - origin).days - int(offset)) % days:
            raise InputError(
                f"The hub's weeks end on {ends[0]:%A}, unlike with that offset. {_ask(origin, ends[0], days)}"
            )
        return int(offset) * DAY
    if not ends:
        return 0 * DAY
    rounds = [origin, *(as_day(text, "A round") for name in _ORIGINS for text in _listed(groups, name))]
    # A hub's list of ends may stop short or run on at either end, so one end alone settles nothing.
    first = (ends[0] - min(rounds)).days - days * min(horizons)
    last = (ends[-1] - max(rounds)).days - days * max(horizons)
    on_an_end = (ends[0] - origin).days % days == 0
    if first == last and (ends[0] - origin).days % days == first % days:
        return first * DAY
    if on_an_end and min(first, last) <= 0 <= max(first, last):
        return 0 * DAY
    raise InputError(f"The hub's tasks do not settle which date each horizon ends on. {_ask(origin, ends[0], days)}")


def _ask(origin: pd.Timestamp, end: pd.Timestamp, days: int) -> str:
    nearest = -((origin - end).days % days)
    choices = (
        f"if on {(origin + (offset + days) * DAY).date()}, give {choose('offset', str(offset))}"
        for offset in (nearest - days, nearest, nearest + days)
    )
    return f"Look up when horizon 1 of the round of {origin.date()} ends: {'; '.join(choices)}."


def _steps(ids: Json, zero: pd.Timestamp | None, days: int) -> Iterator[tuple[Json, pd.Timestamp, bool]]:
    """Each period's values in the hub's columns, its last day, and whether it is required. Horizon 0 ends on `zero`."""
    column = next((name for name in _ENDS if values(ids.get(name))), None)
    ends = {as_day(text, f"The hub's {column}"): text for text in values(ids.get(column or ""))}
    horizons = sorted(values(ids.get("horizon")))
    if not horizons and column is not None:
        for end, text in sorted(ends.items()):
            yield {column: text}, end, text in (ids[column].get("required") or ())
        return
    if zero is None or not all(isinstance(each, int) for each in horizons) or not horizons:
        raise InputError(
            "The hub's tasks need a target_end_date, or else a date of origin and a horizon in whole steps."
        )
    for horizon in horizons:
        end, required = zero + days * horizon * DAY, horizon in (ids["horizon"].get("required") or ())
        if column is None or end in ends:
            yield {"horizon": horizon} | ({column: ends[end]} if column else {}), end, required
        elif required:
            raise InputError(f"The hub requires horizon {horizon}, but does not list its {column}, {end.date()}.")


def _check_required(group: Json, cells: list[Cell], fixed: Json) -> None:
    """Refuse a submission that lacks required tasks, of a group that it takes part in or that is wholly required."""
    ids = {name: choice for name, choice in group["task_ids"].items() if values(choice) and name not in _ENDS}
    if any(name in fixed and fixed[name] not in values(ids[name]) for name in _ORIGINS if name in ids):
        return
    ours = [cell for cell in cells if all(cell.ids[name] in values(choice) for name, choice in ids.items())]
    needed = {name: choice.get("required") or [] for name, choice in ids.items() if name not in _ORIGINS}
    if not ours and not (all(needed.values()) and any(map(is_required, group["output_type"].values()))):
        return
    for name, wanted in needed.items():
        if lacking := [value for value in wanted if all(cell.ids[name] != value for cell in ours or cells)]:
            many = spelled("Give a list of every region's counts.", "Give a file of them all, with --regions all.")
            remedy = many if name == "location" else "One forecast gives only one."
            raise InputError(f"The hub also requires the {name} {listed(lacking, 6)}. {remedy}")
    if not ours:
        raise InputError(f"The hub also requires the target {group['target_metadata'][0]['target_id']!r}.")

"""The table that a forecast hub takes, from the draws of one forecast for each region."""

import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from epigrad.data import Counts
from epigrad.data.counts import DAY
from epigrad.data.tasks import Cell, plan, values
from epigrad.errors import InputError, option
from epigrad.infer.settings import Sampling
from epigrad.messages import Message
from epigrad.predict.predictive import MAX_HORIZON, Predictive
from epigrad.results import Json, Result, message_of, to_json, warning

#: How many samples to give, where the hub leaves the choice.
_SAMPLES = 100
#: A group of tasks that share sample ids: the number of samples, and the values of the columns that define it.
_Unit = tuple[int, tuple[object, ...]]


@dataclass(frozen=True)
class Submission:
    """A hub's tasks for these regions. They are checked before any fit, so that a mismatch fails at once."""

    round_id: str
    model_id: str
    cells: list[Cell]
    regions: Sequence[Counts]

    @classmethod
    def of(
        cls, hub: Json, regions: Sequence[Counts], task: Mapping[str, object], model_id: str | None, model: str
    ) -> "Submission":
        """`model` is the name of the model, for the default `model_id`."""
        model_id = model_id or "epigrad-" + re.sub(r"\W", "_", model.rpartition(":")[2], flags=re.ASCII)
        if not re.fullmatch(r"\w+-\w+", model_id, re.ASCII):
            raise InputError(
                f"{option('model_id')} is a team and a model, as in team-model, of letters, digits and _. "
                f"It cannot be {model_id!r}."
            )
        if not isinstance(task, Mapping):
            raise InputError(f"{option('task')} must be a dict by the hub's columns, not {task!r:.80}.")
        round_id, asked = plan(hub, regions, task)
        cells = [cell for cell in asked if _within_reach(cell, regions[cell.region])]
        for index, counts in enumerate(regions):
            last, ends = counts.series.index[-1], [cell.end for cell in cells if cell.region == index]
            if not ends or max(ends) <= last:
                raise InputError(
                    f"The counts of {counts.region or 'the file'} end on {last.date()}, and round {round_id} asks for "
                    f"nothing in the {MAX_HORIZON} days after. Give the counts as they stood at that round."
                )
        return cls(round_id, model_id, cells, regions)

    def days(self, counts: Counts) -> int:
        """How far one region's forecast must reach."""
        ends = [cell.end for cell in self.cells if self.regions[cell.region] is counts]
        return (max(ends) - counts.series.index[-1]).days

    def added_to(self, results: list[Result], forecasts: list[Predictive], settings: Sampling) -> Result:
        """One region's result with the hub's table. Of several regions, only that table and their weeks are kept."""
        table, name = self._table(forecasts, settings.rng("submission")), f"{self.round_id}-{self.model_id}"
        about = {
            "table": name,
            "file": f"{name}.csv",
            "round_id": self.round_id,
            "rows": len(table),
            "output_types": list(table["output_type"].unique()),
        }
        late = [counts for counts in self.regions if self._sees_the_round(counts)]
        message = Message(
            "The counts go on past round {round_id}, so its table uses what was not known at the time. For a fair "
            "score, give the counts as they stood at that round."
        ).format(round_id=self.round_id)
        found = [warning("after_the_round", message)] * bool(late)
        first = results[0]
        if len(results) == 1:
            summary = first.summary | {"submission": about, "warnings": [*first.warnings, *found]}
            return replace(first, summary=summary, tables=first.tables | {name: table})
        names = [counts.region for counts in self.regions]
        own = dict(zip(names, results, strict=True))
        weeks = [{"region": region, **week} for region, each in own.items() for week in each.summary["weeks"]]
        for region, each in own.items():
            for entry in each.warnings:
                said = message_of(entry)
                found.append(
                    entry
                    | warning(
                        entry["code"], Message("{region}: {said}").format(region=region, said=said), region=region
                    )
                )
        summary = {
            "kind": "submission",
            "submission": about,
            "weeks": weeks,
            "warnings": found,
            "simulated": any(counts.simulated for counts in self.regions),
            "data": {"series": [each.summary["data"] for each in results]},
            **{key: first.summary[key] for key in ("model", "settings", "seed", "seconds")},
        }
        return Result(to_json(summary), {"weeks": pd.DataFrame(weeks), name: table}, call=first.call)

    def _sees_the_round(self, counts: Counts) -> bool:
        dated = re.fullmatch(r"\d{4}-\d\d-\d\d", self.round_id)
        last = counts.series.index[-1]
        ahead = (cell.end for cell in self.cells if (cell.ids.get("horizon") or 0) > 0)
        return (bool(dated) and f"{last:%Y-%m-%d}" > self.round_id) or any(end <= last for end in ahead)

    def _table(self, forecasts: list[Predictive], rng: np.random.Generator) -> pd.DataFrame:
        # A region's samples are the same draws at every horizon, so each is one path.
        orders = [rng.permutation(len(ahead.paths)) for ahead in forecasts]
        units: dict[_Unit, int] = {}
        rows = []
        for cell in self.cells:
            draws = _total(cell, self.regions[cell.region], forecasts[cell.region])[orders[cell.region]]
            if not np.isfinite(draws).all():
                if cell.required:
                    raise InputError(f"The hub requires the total to {cell.end.date()}, and a count of it is missing.")
                continue
            for kind, output in cell.outputs.items():
                for output_id, value in _outputs(kind, output, draws, cell, units):
                    rows.append(cell.ids | {"output_type": kind, "output_type_id": output_id, "value": value})
        table = pd.DataFrame(rows, dtype=object)
        for name in table.columns.drop(["output_type_id", "value"]):
            table[name] = table[name].convert_dtypes() if table[name].hasnans else table[name].infer_objects()
        whole = all(isinstance(value, int) for value in table["value"])
        return table.astype({"output_type_id": "str", "value": int if whole else float})


def _within_reach(cell: Cell, counts: Counts) -> bool:
    """Whether the counts and a forecast from them can cover a task. One that is required must be covered."""
    ends, last = counts.series.index, counts.series.index[-1]
    if counts.interval_days > cell.days:
        raise InputError(f"The hub's target is a count of {cell.days} days, and these are of {counts.interval_days}.")
    if counts.interval_days == 7 and (cell.end - last).days % 7:
        raise InputError(
            f"The hub's weeks end on {cell.end:%A}, and those of the counts on {ends[-1]:%A}. If the counts are dated "
            f"by their weeks' first days, read them with {option('dated', 'first')}."
        )
    reached = counts.starts[0] <= cell.end - (cell.days - 1) * DAY and cell.end <= last + MAX_HORIZON * DAY
    if cell.required and not reached:
        raise InputError(
            f"The hub requires the total to {cell.end.date()}, but the counts run from {counts.starts[0].date()} to "
            f"{last.date()}, and a forecast reaches at most {MAX_HORIZON} days further."
        )
    return reached


def _total(cell: Cell, counts: Counts, ahead: Predictive) -> np.ndarray:
    """Draws of a period's total: what is counted, what is still to come in, and what is forecast."""
    first, last = cell.end - (cell.days - 1) * DAY, counts.series.index[-1]
    total = ahead.paths[:, max((first - last).days - 1, 0) : max((cell.end - last).days, 0)].sum(axis=1).astype(float)
    inside = (counts.starts >= first) & (counts.series.index <= cell.end)
    known = counts.series[inside]
    if sum((known.index - counts.starts[inside]).days + 1) != max((min(cell.end, last) - first).days + 1, 0):
        return total * np.nan
    for day, count in known.items():
        total += ahead.recent[day].to_numpy() if day in ahead.recent else count
    return total


def _outputs(
    kind: str, output: Json, draws: np.ndarray, cell: Cell, units: dict[_Unit, int]
) -> Iterator[tuple[str | None, float]]:
    """The `output_type_id` and the `value` of each row of one task."""
    ids: Sequence[str | None]
    if kind == "sample":
        ids = _sample_ids(output["output_type_id_params"], cell, units)
        if len(ids) > len(draws):
            raise InputError(
                f"The hub takes {len(ids):,} samples, and there are {len(draws):,}. Raise {option('draws')}."
            )
        found = draws[: len(ids)]
    elif kind in ("mean", "median"):
        ids, found = ["NA"], np.array([draws.mean() if kind == "mean" else np.median(draws)])
    else:
        levels = sorted(values(output["output_type_id"]))
        ids = [str(level) for level in levels]
        found = np.quantile(draws, levels) if kind == "quantile" else (draws[:, None] <= levels).mean(axis=0)
    limits = output["value"]
    found = np.clip(found, limits.get("minimum", -np.inf), limits.get("maximum", np.inf))
    for output_id, value in zip(ids, found.tolist(), strict=True):
        yield output_id, round(value) if limits["type"] == "integer" else round(value, 6)


def _sample_ids(params: Json, cell: Cell, units: dict[_Unit, int]) -> list[str]:
    """Tasks share their samples' ids if they agree in the columns of the hub's `compound_taskid_set`."""
    least = int(params.get("min_samples_per_task", 1))
    count = max(least, min(int(params.get("max_samples_per_task", least)), _SAMPLES))
    # Left out, the set is every column. Empty, it makes each sample one draw of all the tasks together.
    columns = params.get("compound_taskid_set")
    unit = (count, tuple(cell.ids.get(name) for name in (cell.ids if columns is None else columns)))
    if unit not in units:
        units[unit] = sum(known[0] for known in units)
    letter = "s" if params["type"] == "character" else ""
    ids = [f"{letter}{units[unit] + number}" for number in range(1, count + 1)]
    if letter and len(ids[-1]) > params.get("max_length", len(ids[-1])):
        raise InputError(f"The hub allows {params['max_length']} characters in a sample's id, too few for {ids[-1]}.")
    return ids

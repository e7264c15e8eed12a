"""The results of `simulate` and `analyze` as plain data, which can be saved and reported."""

from collections.abc import Mapping

import numpy as np

from epigrad.analysis.reproduction import along_once
from epigrad.core.arrays import Input, Number
from epigrad.core.dynamics import Dynamics
from epigrad.core.inputs import Steps
from epigrad.core.model import Model, cautions_of
from epigrad.core.module import values_of
from epigrad.core.roles import Roles
from epigrad.core.simulate import Trajectory, prepared
from epigrad.messages import COMMAS, Message, joined
from epigrad.models.description import about
from epigrad.models.lookup import name_of
from epigrad.results import Json, Result, to_json, warning

# Beyond this, a next-generation matrix for every day would take longer than anyone waits for a run.
_MOST_STATES = 200


class Analysis(Result):
    """The result of `analyze`. `values` holds the quantities, and `tables` any sweep, branches or equilibria."""

    @property
    def values(self) -> dict[str, float | None]:
        """Each quantity by name. For one that is None, `summary["reasons"]` says why it does not exist."""
        return self.summary["values"]

    @property
    def gradients(self) -> dict[str, dict[str, float | list[float] | None]]:
        """The derivative of each quantity by each parameter; empty unless `grad=True` was asked for."""
        return self.summary.get("gradients", {})


def record(command: str, model: Model, inputs: Mapping[str, Input], options: Mapping[str, object]) -> Json:
    """The part of a summary that says what was run, with the study that repeats it."""
    name, values = name_of(type(model)), {key: value for key, value in values_of(model).items() if value is not None}
    paths = {key: _written(path) for key, path in inputs.items()}
    asked = {key: value for key, value in options.items() if value is not None}
    declared, roles = model.declarations(), Roles.of(Dynamics.of(*prepared(model, inputs)))
    units = {each.unit for each in declared.values() if each.unit}
    return to_json(
        {
            "model": {
                "name": name,
                "about": about(type(model)),
                "parameters": values,
                "meanings": {key: ", ".join(filter(None, [each.doc, each.unit])) for key, each in declared.items()},
                "inputs": paths,
                "in_days": not any("unit of time" in unit for unit in units),
            },
            "people": roles.people,
            "study": {"command": command, "model": {"name": name, "set": values | paths}, command: asked},
            "warnings": [warning(code, message) for code, message in cautions_of(model).items()],
        }
    )


def simulation(model: Model, inputs: Mapping[str, Input], run: Trajectory) -> Result:
    """A run as a result."""
    if "r_t" not in run.series and sum(values[0].size for values in run.states.values()) <= _MOST_STATES:
        run = Trajectory(run.t, run.states, {**run.series, "r_t": along_once(model, run, inputs)})
    summary: Json = {
        "kind": "simulation",
        **to_json({"t": run.t, "states": run.states, "series": run.series}),
        **record("simulate", model, inputs, {"days": run.t[-1]}),
    }
    if overdrawn := [name for name in summary["people"] if np.min(run.states[name]) < -1e-9]:
        message = Message("{overdrawn} falls below 0: a flow out of it must vanish when it is empty.").format(
            overdrawn=joined(overdrawn, COMMAS)
        )
        summary["warnings"].append(warning("negative_state", message))
    return Result(summary, {"run": run.totals().reset_index()})


def _written(path: Input) -> Number | str:
    """An input as `--set` takes it."""
    if isinstance(path, Steps):
        steps = zip(np.asarray(path.values), np.asarray(path.times).tolist(), strict=True)
        return ";".join(f"{','.join(map(repr, value.ravel().tolist()))}@{time!r}" for value, time in steps)
    return "a function of time" if callable(path) else path

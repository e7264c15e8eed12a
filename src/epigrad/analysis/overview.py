"""The function `analyze`, which gathers what can be computed from a model without data."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import diffrax
import jax
import numpy as np
import pandas as pd

from epigrad.analysis import bifurcation, questions
from epigrad.analysis.equilibrium import at_rest, equilibria, plain, threshold_events
from epigrad.analysis.quantities import absence, in_order, meaning, measured
from epigrad.analysis.result import Analysis, record
from epigrad.analysis.varying import variables, varied
from epigrad.analysis.wave import WAVE_SOLVER
from epigrad.core.arrays import Array, Input, Inputs, Number
from epigrad.core.model import Model
from epigrad.core.simulate import MAX_DAYS, prepared, simulate
from epigrad.core.solver import Solver
from epigrad.errors import InputError, option
from epigrad.messages import COMMAS, Message, joined
from epigrad.results import to_json, warning, with_messages

# Forward mode costs one solve for each entry of a parameter.
_MOST_ENTRIES = 64


def analyze(
    model: Model,
    inputs: Inputs | None = None,
    *,
    grad: bool = False,
    sweep: Mapping[str, Sequence[float | str]] | None = None,
    outcomes: Sequence[str] = (),
    continuation: Mapping[str, Sequence[float]] | None = None,
    bistability: Mapping[str, Sequence[float]] | None = None,
    solve: str | None = None,
    target: Mapping[str, float] | None = None,
    between: Sequence[float] | None = None,
    course: bool = True,
    solver: Solver | None = None,
) -> Analysis:
    """Analyse a model: its R0, herd-immunity threshold, the outcomes of its wave, and its equilibria if it has any.

    Args:
        model: The model, with a number for each parameter.
        inputs: Constants or paths for `x`, `transmission`, an input of the model's own or any parameter, as in
            `simulate`.
        grad: Add the derivative and the elasticity of each value by each parameter and input.
        sweep: `{parameter: values}`, to tabulate the values at every combination of these.
        outcomes: The only values to tabulate in the `sweep`, by name.
        continuation: `{parameter: (low, high)}`, to follow the equilibria over that range of one parameter.
        bistability: `{parameter: (low, high)}` for two parameters, to find where two equilibria are stable.
        solve: A parameter or an input, to find the value of it that meets `target`.
        target: `{outcome: level}`, such as `{"peak_prevalence": 0.02}`.
        between: The lowest and the highest value to try for `solve`; by default those of `solve_for`.
        course: Keep a run of the model in `tables["run"]`, for the figures.
        solver: How to integrate the wave. The default is adaptive, with tight tolerances, and allows enough steps for a
            very slow wave.
    """
    if (solve is None) != (target is None):
        raise InputError(
            "An inverse question needs both a parameter to solve for and a target for an outcome. Give "
            f"{option('solve')} and {option('target')} together."
        )
    if continuation is not None and len(continuation) != 1:
        raise InputError(f"Continuation follows one parameter. For two, give {option('bistability')}.")
    if outcomes and sweep is None:
        raise InputError(f"{option('outcomes', flag='--outcome')} is only for a sweep. Give {option('sweep')} too.")
    if between is not None and solve is None:
        raise InputError(f"`between` limits only a parameter that is solved for. Give {option('solve')} too.")
    asked: dict[str, object] = {
        "grad": grad,
        "sweep": sweep,
        "outcomes": outcomes or None,
        "continuation": continuation,
    }
    asked |= {"bistability": bistability, "solve": solve, "target": target, "between": between}
    work = _Work(*prepared(model, inputs), solver or WAVE_SOLVER, grad)
    work.summary |= {"kind": "analysis", **record("analyze", model, work.inputs, asked)}
    if sweep is not None:
        work.tables["sweep"] = questions.sweep(model, sweep, inputs, outcomes=outcomes, solver=solver)
        work.summary["sweep"] = {"parameters": list(sweep), "columns": work.tables["sweep"].to_dict("list")}
    for name, ends in (continuation or {}).items():
        diagram = bifurcation.continuation(model, name, ends, inputs)
        work.tables |= {"branches": diagram.points, "bifurcations": diagram.events}
        found = {"events": diagram.events.to_dict("records"), "bistable": diagram.bistable()}
        work.summary["continuation"] = {"parameter": name, **found, "points": diagram.points.to_dict("list")}
    if bistability is not None:
        work.tables["bistability"] = region = bifurcation.bistability(model, bistability, inputs)
        work.summary["bistability"] = {"parameters": list(bistability), "ranges": bistability}
        work.summary["bistability"]["intervals"] = region.to_dict("records")
    if solve is not None and target is not None:
        work.add_solution(solve, target, between)
    work.add_values()
    work.add_equilibria()
    if course:
        work.add_course()
    return Analysis(to_json(work.summary), {"values": work.tables["values"], **work.tables})


@dataclass
class _Work:
    """An analysis while it is put together."""

    model: Model
    inputs: dict[str, Input]
    solver: Solver
    grad: bool
    summary: dict[str, Any] = field(default_factory=dict)
    tables: dict[str, pd.DataFrame] = field(default_factory=dict)

    def add_values(self) -> None:
        found, gradients = self._with_gradients(measured)
        values = {name: float(found[name]) for name in in_order(self.model, found)}
        self.summary["values"] = values
        reasons = {name: absence(self.model, name) for name in values if not np.isfinite(values[name])}
        meanings = {name: meaning(self.model, name) for name in values}
        self.summary |= with_messages(reasons=reasons, meanings=meanings)
        self.tables["values"] = pd.DataFrame(
            {"quantity": list(values), "value": values.values(), "meaning": map(str, meanings.values())}
        )
        if self.grad:
            self._add_sensitivities({name: gradients[name] for name in values})

    def add_equilibria(self) -> None:
        if (steady := at_rest(self.model, self.inputs)) is None:
            return
        listed = equilibria(self.model, self.inputs)
        found = plain([(each.state, each.prevalence) for each in listed])
        self.summary["equilibria"] = [
            {"state": {name: state[name] for name in each.state}, "stable": each.stable, "prevalence": prevalence}
            | {"leading_eigenvalue": each.eigenvalues.real.max()}
            for each, (state, prevalence) in zip(listed, found, strict=True)
        ]
        rows = [
            {name: float(value.sum()) for name, value in each["state"].items()} | {"stable": each["stable"]}
            for each in self.summary["equilibria"]
        ]
        self.tables["equilibria"] = pd.DataFrame(rows)
        events = threshold_events(plain(steady))
        self.summary["backward"] = next((event.backward for event in events if event.kind == "threshold"), None)

    def add_solution(self, parameter: str, target: Mapping[str, float], between: Sequence[float] | None) -> None:
        def solved(model: Model, inputs: dict[str, Input], solver: Solver) -> dict[str, Number]:
            return {"value": questions.solve_for(model, parameter, target, inputs, between=between, solver=solver)}

        solution: dict[str, object] = {"parameter": parameter, "target": target}
        try:
            found, gradients = self._with_gradients(solved)
            solution |= found | ({"gradients": gradients["value"]} if self.grad else {})
        except questions.Unreachable as error:
            solution |= {"value": None} | with_messages(reason=error.args[0])
        self.summary["solution"] = solution

    def add_course(self) -> None:
        """Add a run for the figures. With no peak, it lasts twenty generations, or until the model has settled."""
        values = self.summary["values"]
        if values["peak_time"] > 0:
            days = 3 * values["peak_time"]
        else:
            first = simulate(self.model, np.linspace(0, 1e-3, 401), self.inputs, solver=self.solver)
            days = 20 * float(first["prevalence"][0] / first["incidence"][0]) if first["incidence"][0] > 0 else 100
            settling = [
                -6 / each["leading_eigenvalue"] for each in self.summary.get("equilibria", ()) if each["stable"]
            ]
            days = max([days, *settling[-1:]])
        days = min(days, MAX_DAYS)
        times = np.ceil(days) if self.model.discrete else np.linspace(0, days, 401)
        self.tables["run"] = simulate(self.model, times, self.inputs, solver=self.solver).totals().reset_index()

    def _with_gradients(
        self, compute: Callable[..., dict[str, Number]]
    ) -> tuple[dict[str, Number], dict[str, dict[str, Array]]]:
        if not self.grad:
            return jax.device_get(compute(self.model, self.inputs, self.solver)), {}
        # Step control sees only values, and across a kink in a rate their derivatives keep half as many digits.
        rtol = 1e-12 if self.solver is WAVE_SOLVER else self.solver.rtol
        forward = replace(self.solver, rtol=rtol, adjoint=diffrax.ForwardMode())

        def twice(values: dict[str, Array]) -> tuple[dict[str, Number], dict[str, Number]]:
            found = compute(*varied(self.model, self.inputs, values), forward)
            return found, found

        by = {name: value for name, value in self._variables.items() if value.size <= _MOST_ENTRIES}
        gradients, found = jax.device_get(jax.jacfwd(twice, has_aux=True)(by))
        # Adding 0 turns −0 into 0, and a quantity that does not exist has no derivative.
        return found, {name: {key: gradients[name][key] + 0 * abs(found[name]) for key in by} for name in found}

    def _add_sensitivities(self, gradients: dict[str, dict[str, Array]]) -> None:
        values, by = self.summary["values"], self._variables
        elasticities = {
            name: {key: slope * by[key] / (values[name] or np.nan) + 0.0 for key, slope in slopes.items()}
            for name, slopes in gradients.items()
        }
        self.summary |= {"gradients": gradients, "elasticities": elasticities}
        rows = [
            (name, f"{key}{list(index) if index else ''}", slope[index], elasticities[name][key][index])
            for name, slopes in gradients.items()
            for key, slope in slopes.items()
            for index in np.ndindex(slope.shape)
        ]
        self.tables["sensitivities"] = pd.DataFrame(rows, columns=["quantity", "parameter", "derivative", "elasticity"])
        if skipped := [name for name, value in by.items() if value.size > _MOST_ENTRIES]:
            message = Message(
                "Derivatives by {skipped} are left out, as there are more than {most_entries}. In Python, jax.grad of "
                "epigrad.analysis.quantity gives them all at once."
            ).format(skipped=joined(skipped, COMMAS), most_entries=_MOST_ENTRIES)
            self.summary["warnings"].append(warning("gradients_left_out", message))

    @property
    def _variables(self) -> dict[str, Array]:
        return variables(self.model, self.inputs)

"""Outcomes over a grid of parameters, and the parameter at which an outcome meets a target."""

import math
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import cache
from itertools import pairwise, product

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy

from epigrad.analysis.equilibrium import plain
from epigrad.analysis.quantities import closed_forms, in_order, measured, of_wave
from epigrad.analysis.varying import checked_range, set_to, varied
from epigrad.analysis.wave import WAVE_SOLVER
from epigrad.core.arrays import Input, Inputs, Number, Scalar
from epigrad.core.inputs import Steps
from epigrad.core.model import Model
from epigrad.core.numerics import first_order
from epigrad.core.parameters import Declaration, checked_number
from epigrad.core.simulate import failure, prepared
from epigrad.core.solver import Solver
from epigrad.errors import InputError, SolveError
from epigrad.messages import Message

MAX_POINTS = 100_000
# A batch waits for its slowest solve, so batches are kept small.
_BATCH = 32

_Prepared = tuple[Model, dict[str, Input]]


class Unreachable(InputError):
    """No value of the parameter meets the target."""


def sweep(
    model: Model,
    grid: Mapping[str, Sequence[float | str]],
    inputs: Inputs | None = None,
    *,
    outcomes: Sequence[str] = (),
    solver: Solver | None = None,
) -> pd.DataFrame:
    """The outcomes at every combination of the values in `grid`, one row each, computed by `vmap`.

    An equilibrium or a fold with no closed form is included only if `outcomes` names it, and is found point by point.

    Args:
        model: The model, with a number for each parameter.
        grid: `{parameter: values}`, for one or more parameters or inputs.
        inputs: Constants or paths for `x`, `transmission`, an input of the model's own or any parameter, as in
            `simulate`.
        outcomes: The names of the values to compute; by default all that need no search.
        solver: How to integrate the wave. The default is adaptive, with tight tolerances, and allows enough steps for a
            very slow wave.
    """
    axes, solver = {name: np.atleast_1d(values).tolist() for name, values in grid.items()}, solver or WAVE_SOLVER
    if not axes or not 0 < (count := math.prod(map(len, axes.values()))) <= MAX_POINTS:
        raise InputError(f"A sweep needs at least one parameter, and 1 to {MAX_POINTS:,} points in all.")
    points = [dict(zip(axes, values, strict=True)) for values in product(*axes.values())]
    cases = [prepared(*set_to(model, inputs, point)) for point in points]
    alike = defaultdict(list)
    for index, case in enumerate(cases):
        alike[jax.tree.structure(case), tuple(map(np.shape, jax.tree.leaves(case)))].append(index)
    rows: list[dict[str, Number]] = [{}] * count
    for indices in alike.values():
        for index, (row, ok) in zip(indices, _batched([cases[k] for k in indices], outcomes, solver), strict=True):
            if not ok:
                raise SolveError(f"At {points[index]}: {failure(model)}")
            rows[index] = row if row.keys() >= set(outcomes) else measured(*cases[index], solver, outcomes)
    table = pd.DataFrame([{name: float(row[name]) for name in outcomes or in_order(model, row)} for row in rows])
    return pd.concat([pd.DataFrame(points), table.drop(columns=list(axes), errors="ignore")], axis=1)


def _batched(cases: list[_Prepared], outcomes: Sequence[str], solver: Solver) -> list[tuple[dict[str, Number], bool]]:
    model, inputs = cases[0]
    closed = bool(outcomes) and not inputs and jax.eval_shape(closed_forms, model).keys() >= set(outcomes)
    rows, size = [], min(_BATCH, len(cases))
    for first in range(0, len(cases), size):
        batch = (cases[first : first + size] + cases[-1:] * size)[:size]
        models, paths = jax.tree.map(lambda *leaves: np.stack(leaves), *batch)
        found = (_all_closed(models), np.ones(size, bool)) if closed else _all_waves(models, paths, solver)
        values, ok = jax.device_get(found)
        rows += [({name: column[k] for name, column in values.items()}, ok[k]) for k in range(size)]
    return rows[: len(cases)]


_all_closed = jax.jit(jax.vmap(closed_forms))
_all_waves = jax.jit(jax.vmap(of_wave, in_axes=(0, 0, None)))


def solve_for(
    model: Model,
    parameter: str,
    target: Mapping[str, Scalar],
    inputs: Inputs | None = None,
    *,
    between: Sequence[float] | None = None,
    solver: Solver | None = None,
) -> Number:
    """The value of `parameter` at which an outcome meets its `target`, such as `{"peak_prevalence": 0.02}`.

    The search works outwards from the parameter's present value, and returns the first solution that it finds. It
    cannot run under `jax.jit`. `jax.grad` works with respect to the other parameters and the target, by implicit
    differentiation.

    Args:
        model: The model, with a number for each parameter.
        parameter: The parameter or input to solve for, which must be one number.
        target: `{outcome: level}`, for one of the values of `analyze`.
        inputs: Constants or paths for `x`, `transmission`, an input of the model's own or any parameter, as in
            `simulate`.
        between: The lowest and the highest value to try. By default the search covers the whole of a finite range, or
            else a hundredfold either way.
        solver: How to integrate the wave. The default is adaptive, with tight tolerances, and allows enough steps for a
            very slow wave.
    """
    if len(target) != 1:
        raise InputError(f"One parameter can meet one target, not {len(target)}.")
    ((outcome, level),) = target.items()
    level, solver = checked_number(outcome, level, Declaration()), solver or WAVE_SOLVER
    model, inputs = prepared(model, inputs)
    if parameter in model.inputs or parameter == "transmission":
        inputs = {parameter: np.asarray(model.inputs.get(parameter, 1.0), float), **inputs}
    fixed: _Prepared = plain((model, inputs))
    goal = float(plain(level))

    def at(value: Number, case: _Prepared, solver: Solver) -> Number:
        return measured(*varied(*case, {parameter: value}), solver, [outcome])[outcome]

    @cache
    def found(value: float) -> float:
        try:
            set_to(*fixed, {parameter: value})
        except InputError:
            return math.nan
        try:
            return float(at(np.asarray(value), fixed, solver))
        except SolveError:
            return math.nan

    present, grid = _grid(*fixed, parameter, between)
    at(np.asarray(present), fixed, solver)
    root = _nearest_root(lambda value: found(value) - goal, grid, present)
    if root is None:
        seen = [value for value in map(found, grid) if not math.isnan(value)]
        course = (
            Message("it runs from {min_seen:.6g} to {max_seen:.6g}").format(min_seen=min(seen), max_seen=max(seen))
            if seen
            else Message("it does not exist")
        )
        raise Unreachable(
            Message(
                "No {parameter} from {first_grid:g} to {last_grid:g} makes {outcome} {goal:g}: there {course}."
            ).format(
                parameter=parameter, first_grid=grid[0], last_grid=grid[-1], outcome=outcome, goal=goal, course=course
            )
        )
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((model, inputs, level))):
        return root
    forward = replace(solver, adjoint=diffrax.ForwardMode())
    slope = jax.jvp(lambda value: at(value, fixed, forward), (jnp.asarray(root),), (jnp.ones(()),))[1]
    gap = at(np.asarray(root), (model, inputs), solver) - level
    return root - first_order(
        jnp.where(slope == 0, 0, gap - jax.lax.stop_gradient(gap)) / jnp.where(slope == 0, 1, slope)
    )


def _grid(
    model: Model, inputs: dict[str, Input], name: str, between: Sequence[float] | None
) -> tuple[float, list[float]]:
    """The present value, and where to look: the whole of a finite range, or else a hundredfold either way."""
    present = inputs.get(name, getattr(model, name, None))
    if name not in model.declarations() and name not in inputs:
        set_to(model, inputs, {name: 0.0})
    if isinstance(present, Steps) or not isinstance(present, np.ndarray) or present.ndim:
        raise InputError(f"Only a parameter that has one number as its value can be solved for, and {name} has not.")
    declared = model.declarations().get(name, Declaration(low=0, high=1 if name == "x" else math.inf))
    value = float(present)
    if between is not None:
        grid = np.linspace(*checked_range(model, inputs, name, between), 33)
    else:
        grid = (value or 1.0) * np.geomspace(0.01, 100, 41)
        edges = [edge for edge in (declared.low, declared.high) if math.isfinite(edge)]
        grid = np.concatenate([grid, np.linspace(*edges, 33) if len(edges) == 2 else edges])  # type: ignore[call-overload]
        grid = np.unique(grid[declared.allows(grid)])
    return value, grid.tolist()


def _nearest_root(gap: Callable[[float], float], grid: list[float], present: float) -> float | None:
    def signed(value: float) -> float:
        # Where the outcome rests on its target (a peak of 0), the answer is the edge of that stretch.
        return gap(value) or -1e-300

    here = int(np.abs(np.array(grid) - present).argmin())
    for _, (low, high) in sorted(enumerate(pairwise(grid)), key=lambda cell: abs(cell[0] + 0.5 - here)):
        low, high = _where_defined(gap, low, high), _where_defined(gap, high, low)
        if (signed(low) < 0 < signed(high)) or (signed(high) < 0 < signed(low)):
            root = scipy.optimize.brentq(signed, low, high, xtol=1e-13 * (high - low), rtol=1e-13, maxiter=300)
            # A jump across the target is no solution.
            if abs(gap(root)) <= 1e-6 * abs(gap(high) - gap(low)):
                return root
    return next((value for value in grid if gap(value) == 0), None)


def _where_defined(gap: Callable[[float], float], end: float, other: float) -> float:
    """`end`; or, if the outcome exists only at the `other`, the nearest point to `end` at which it does."""
    if not math.isnan(gap(end)) or math.isnan(gap(other)):
        return end
    for _ in range(20):
        middle = (end + other) / 2
        end, other = (middle, other) if math.isnan(gap(middle)) else (end, middle)
    return other

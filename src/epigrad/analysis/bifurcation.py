"""Equilibria as one parameter varies, and where two of them are stable as two parameters vary."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import pandas as pd

from epigrad.analysis.branches import Event, Tracer
from epigrad.analysis.equilibrium import NONE, plain
from epigrad.analysis.steady import VALUE, Point, Steady, is_stable
from epigrad.analysis.varying import checked_range, set_to
from epigrad.core.arrays import Inputs
from epigrad.core.model import Model
from epigrad.core.simulate import prepared
from epigrad.errors import InputError


@dataclass(frozen=True)
class Diagram:
    """A bifurcation diagram.

    `points` has the columns branch (0 is disease-free), value, prevalence and stable, in order along each branch.
    `events` has kind (threshold, fold or hopf), value, prevalence, r (the disease-free reproduction number there)
    and, for a threshold, direction (forward or backward).
    """

    points: pd.DataFrame
    events: pd.DataFrame

    def bistable(self) -> list[tuple[float, float]]:
        """The intervals of the parameter in which at least two equilibria are stable."""
        spans = []
        for _, branch in self.points.groupby("branch"):
            value, stable = branch["value"].to_numpy(), branch["stable"].to_numpy()
            spans += [sorted(value[k : k + 2]) for k in np.flatnonzero(stable[:-1] & stable[1:])]
        edges = np.unique([*self.events["value"], self.points["value"].min(), self.points["value"].max()])
        wide = [(a, b) for a, b in pairwise(edges.tolist()) if b - a > 1e-7 * (edges[-1] - edges[0])]
        return [(a, b) for a, b in wide if sum(low <= (a + b) / 2 < high for low, high in spans) > 1]


def continuation(model: Model, parameter: str, between: Sequence[float], inputs: Inputs | None = None) -> Diagram:
    """A bifurcation diagram: every equilibrium as `parameter` varies `between` two values, followed around folds.

    Args:
        model: The model, with a number for each parameter.
        parameter: The parameter or input to vary.
        between: Its lowest and its highest value.
        inputs: As in `simulate`, but each must end up constant: a number, or a `Steps`, whose last value is used.
    """
    low, high = checked_range(model, inputs, parameter, between)
    return _diagram(model, inputs, parameter, low, high, looks=5)


def bistability(
    model: Model, ranges: Mapping[str, Sequence[float]], inputs: Inputs | None = None, *, rows: int = 21
) -> pd.DataFrame:
    """The region of two parameters in which two equilibria are both stable.

    The table has, for each of `rows` values of the second parameter, the intervals `low` to `high` of the first.

    Args:
        model: The model, with a number for each parameter.
        ranges: `{parameter: (low, high)}`, for two parameters or inputs.
        inputs: As in `simulate`, but each must end up constant: a number, or a `Steps`, whose last value is used.
        rows: How many evenly spaced values of the second to take.
    """
    if len(ranges) != 2:
        raise InputError(f"A region of bistability needs the ranges of two parameters, not of {len(ranges)}.")
    (first, span), (second, levels) = (
        (name, checked_range(model, inputs, name, ends)) for name, ends in ranges.items()
    )
    found = []
    for level in np.linspace(*levels, rows).tolist():
        intervals = _diagram(*set_to(model, inputs, {second: level}), first, *span, looks=3).bistable()
        found += [(level, *interval) for interval in intervals or [(np.nan, np.nan)]]
    return pd.DataFrame(found, columns=[second, "low", "high"])


def _diagram(model: Model, inputs: Inputs | None, parameter: str, low: float, high: float, looks: int) -> Diagram:
    """Each branch is followed from a threshold, or from an equilibrium found at one of `looks` values in the range."""
    others = {name: path for name, path in (inputs or {}).items() if name != parameter}
    steady = plain(Steady.of(*prepared(model, others), parameter, (low + high) / 2))
    if steady is None:
        raise InputError(f"{type(model).__name__} {NONE}")
    tracer, grid = Tracer(steady, low, high), np.linspace(low, high, 61).tolist()
    excess = np.array([steady.free(value)[1] for value in grid]) - 1
    crossings = [k for k in range(len(grid) - 1) if excess[k] * excess[k + 1] <= 0]
    seeds = [tracer.from_threshold(grid[k] if abs(excess[k]) < abs(excess[k + 1]) else grid[k + 1]) for k in crossings]
    seeds += [z for value in np.linspace(low, high, looks + 2)[1:-1].tolist() for z in steady.endemic(value)]
    seeds += [z for value in (low, high) for z in steady.endemic(value)]
    branches: list[list[Point]] = []
    events: list[Event] = []
    for seed in seeds:
        if seed is not None and low <= seed[VALUE] <= high and not any(tracer.lies_on(seed, b) for b in branches):
            points, found = tracer.branch(seed)
            branches.append(points)
            events += found
    thresholds = [event.z[VALUE] for event in events if event.kind == "threshold"]
    free = [z for z, reproduction in map(steady.free, sorted(grid + thresholds)) if not np.isnan(reproduction)]
    return Diagram(_points(steady, [free, *branches], events), _events(steady, events))


def _points(steady: Steady, branches: list[list[Point]], events: list[Event]) -> pd.DataFrame:
    rows = []
    for number, branch in enumerate(branches):
        described = [steady.describe(z) for z in branch]
        stable = [is_stable(eigenvalues) for _, eigenvalues in described]
        for k, z in enumerate(branch):
            # An event is neither stable nor unstable; it counts as the end of the stable stretch that it closes.
            closes = any(np.allclose(z[VALUE - 1 :], event.z[VALUE - 1 :], 1e-6, 1e-8) for event in events)
            beside = any(stable[j] for j in (k - 1, k + 1) if 0 <= j < len(branch))
            rows.append((number, z[VALUE], described[k][0], beside if closes else stable[k]))
    return pd.DataFrame(rows, columns=["branch", "value", "prevalence", "stable"])


def _events(steady: Steady, events: list[Event]) -> pd.DataFrame:
    direction = {None: "", True: "backward", False: "forward"}
    rows = [
        (event.kind, value, steady.describe(event.z)[0], steady.free(value)[1], direction[event.backward])
        for event in events
        for value in [float(event.z[VALUE])]
    ]
    return pd.DataFrame(sorted(rows, key=lambda row: row[1]), columns=["kind", "value", "prevalence", "r", "direction"])

"""A fit's draws as ArviZ's groups."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epigrad.core.arrays import Array
from epigrad.generative.compartmental import CompartmentalJoint
from epigrad.generative.registry import Axis
from epigrad.generative.varying import TRANSMISSION
from epigrad.infer.parameter import Parameter, Values
from epigrad.infer.posterior import Target
from epigrad.infer.run import Run

DAYS = "day_of_window"


def dataset(values: Mapping[str, Array], axes: Mapping[str, Sequence[Axis]], draws: Array | None = None) -> xr.Dataset:
    """Draws by chain as one of ArviZ's groups. `axes` label a variable's next axes, and cut off their padding.

    `draws` are the numbers of the draws, if they are not all of them.
    """
    chains, length = next(iter(values.values())).shape[:2]
    return _labelled(values, axes, {"chain": np.arange(chains), "draw": np.arange(length) if draws is None else draws})


def _labelled(values: Mapping[str, Array], axes: Mapping[str, Sequence[Axis]], leading: dict[str, Any]) -> xr.Dataset:
    """Every variable has the `leading` axes first."""
    variables, labels = {}, dict(leading)
    for name, value in values.items():
        # An axis cannot share its name with a variable, so such an axis gets a prefix.
        left = value.ndim - len(leading)
        own = [(f"{name}_{axis}" if axis in values else axis, at) for axis, at in axes.get(name, ())[:left]]
        others = [f"{name}_dim_{axis}" for axis in range(left - len(own))]
        shown = value[*(slice(None) for _ in leading), *(slice(len(entries)) for _, entries in own)]
        variables[name] = _variable((*leading, *(axis for axis, _ in own), *others), shown)
        labels |= dict(own)
    return xr.Dataset(variables, {axis: _labels(axis, entries) for axis, entries in labels.items()})


def _variable(axes: tuple[str, ...], values: object) -> xr.Variable:
    # Given a plain array, or asked to `isel`, xarray imports Dask to see whether the array is one of Dask's.
    return xr.Variable(axes, np.asarray(values), fastpath=True)


def _labels(axis: str, entries: Sequence[object]) -> object:
    if isinstance(entries, pd.Index):
        return entries
    array = np.asarray(entries)
    if array.dtype.kind not in "iufU":
        return list(entries)
    return xr.indexes.PandasIndex(pd.Index(array), axis, array.dtype).create_variables()[axis]


def of_sampler(run: Run[Target], fitted: Mapping[str, Parameter] | None = None) -> dict[str, xr.Dataset]:
    """The groups `log_prior` and `sample_stats`, where a run has them. `fitted` stands in for its parameters."""
    fitted = fitted or {each.name: each for each in run.target.parameters}
    priors = {name: run.log_priors[name] - each.log_mass() for name, each in fitted.items() if name in run.log_priors}
    found = {"log_prior": priors, "sample_stats": run.statistics}
    return {name: dataset(values, {}) for name, values in found.items() if values}


def parameters(joint: CompartmentalJoint, values: Mapping[str, Array]) -> xr.Dataset:
    """The fitted and the derived quantities."""
    axes = {name: [_own_classes(joint, name, axis)] for name, axis in joint.registry.axes.items()}
    return dataset({name: draws for name, draws in values.items() if name not in joint.density.held}, axes)


def _own_classes(joint: CompartmentalJoint, name: str, axis: Axis) -> Axis:
    """Streams share the axis "class" only while they have the same classes."""
    first = next((stream.classes for stream in joint.streams.values() if stream.classes), None)
    return (f"{name}_class", axis[1]) if axis[0] == "class" and axis[1] != first else axis


def stream_axes(joint: CompartmentalJoint) -> dict[str, list[Axis]]:
    """Each stream's dates, and its classes if it has any."""
    return {
        name: [
            ("date" if name == joint.first else f"{name}_date", stream.dates.rename(None)),
            *([_own_classes(joint, name, ("class", stream.classes))] if stream.classes else []),
        ]
        for name, stream in joint.streams.items()
    }


def observed_data(joint: CompartmentalJoint) -> xr.Dataset:
    """What each stream observed."""
    return _labelled({name: stream.values for name, stream in joint.streams.items()}, stream_axes(joint), {})


def log_likelihood(joint: CompartmentalJoint, terms: Mapping[str, Array]) -> xr.Dataset:
    """The log probability of each observation by draw. A date on which nothing was observed has none."""
    axes, kept = stream_axes(joint), dict(terms)
    for name, stream in joint.streams.items():
        seen = np.flatnonzero(np.isfinite(stream.values).reshape(len(stream.dates), -1).any(axis=1))
        kept[name] = terms[name][:, :, seen]
        axes[name][0] = (axes[name][0][0], stream.dates.rename(None)[seen])
    return dataset(kept, axes)


def daily(joint: CompartmentalJoint, paths: Mapping[str, Array], draws: Array | None = None) -> xr.Dataset:
    """Series by chain, draw and day of the window."""
    days: Axis = (DAYS, joint.timeline.dates[: joint.timeline.days])
    axes = {name: [days] for name in paths}
    for name, stream in joint.streams.items():
        if stream.classes and stream.observation.signal.key in paths:
            axes[stream.observation.signal.key] = [days, stream_axes(joint)[name][1]]
    return dataset(paths, axes, draws)


def constant_data(joint: CompartmentalJoint) -> xr.Dataset:
    """Each known path, and each covariate of transmission less its first value."""
    found: Values = {name: each.known for name, each in joint.density.varying.items() if each.known is not None}
    if (transmission := joint.density.varying.get(TRANSMISSION)) is not None:
        columns = {name: transmission.columns(name) for name in (*joint.density.names, *joint.density.held)}
        found |= {name: column for name, column in columns.items() if column is not None and column.ndim == 1}
    days = joint.timeline.days
    paths = {name: _variable((DAYS,), path[:days]) for name, path in found.items()}
    return xr.Dataset(paths, {DAYS: joint.timeline.dates[:days]})

"""A fit's draws as ArviZ's groups."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from epigrad.core.arrays import Array
from epigrad.inference.model.joint import Joint
from epigrad.inference.model.registry import Axis
from epigrad.inference.model.varying import TRANSMISSION
from epigrad.inference.parameter import Values

DAYS = "day_of_window"


def dataset(values: Mapping[str, Array], axes: Mapping[str, Sequence[Axis]], draws: Array | None = None) -> xr.Dataset:
    """Draws by chain as one of ArviZ's groups. `axes` label a variable's next axes, and cut off their padding.

    `draws` are the numbers of the draws, if they are not all of them.
    """
    variables, labels = {}, dict[str, object]()
    for name, value in values.items():
        # An axis gives way to a variable of its name.
        own = [(f"{name}_{axis}" if axis in values else axis, at) for axis, at in axes.get(name, ())[: value.ndim - 2]]
        others = [f"{name}_dim_{axis}" for axis in range(value.ndim - 2 - len(own))]
        shown = value[:, :, *(slice(len(entries)) for _, entries in own)]
        variables[name] = (("chain", "draw", *(axis for axis, _ in own), *others), shown)
        labels |= {axis: list(entries) if isinstance(entries, tuple) else entries for axis, entries in own}
    chains, length = next(iter(values.values())).shape[:2]
    return xr.Dataset(
        variables, {"chain": np.arange(chains), "draw": np.arange(length) if draws is None else draws, **labels}
    )


def parameters(joint: Joint, values: Mapping[str, Array]) -> xr.Dataset:
    """The fitted and the derived quantities."""
    axes = {name: [_own_classes(joint, name, axis)] for name, axis in joint.axes.items()}
    return dataset({name: draws for name, draws in values.items() if name not in joint.density.held}, axes)


def _own_classes(joint: Joint, name: str, axis: Axis) -> Axis:
    """Streams share the axis "class" only while they have the same classes."""
    first = next((stream.classes for stream in joint.streams.values() if stream.classes), None)
    return (f"{name}_class", axis[1]) if axis[0] == "class" and axis[1] != first else axis


def stream_axes(joint: Joint) -> dict[str, list[Axis]]:
    """Each stream's dates, and its classes if it has any."""
    return {
        name: [
            ("date" if name == joint.first else f"{name}_date", stream.dates.rename(None)),
            *([_own_classes(joint, name, ("class", stream.classes))] if stream.classes else []),
        ]
        for name, stream in joint.streams.items()
    }


def observed_data(joint: Joint) -> xr.Dataset:
    """What each stream observed."""
    values = {name: stream.values[None, None] for name, stream in joint.streams.items()}
    return dataset(values, stream_axes(joint)).isel(chain=0, draw=0, drop=True)


def log_likelihood(joint: Joint, terms: Mapping[str, Array]) -> xr.Dataset:
    """The log probability of each observation by draw. A date on which nothing was observed has none."""
    axes, kept = stream_axes(joint), {}
    for name, stream in joint.streams.items():
        kept[axes[name][0][0]] = np.isfinite(stream.values).reshape(len(stream.dates), -1).any(axis=1)
    return dataset(terms, axes).isel(kept)


def daily(joint: Joint, paths: Mapping[str, Array], draws: Array | None = None) -> xr.Dataset:
    """Series by chain, draw and day of the window."""
    days: Axis = (DAYS, joint.timeline.dates[: joint.timeline.days])
    axes = {name: [days] for name in paths}
    for name, stream in joint.streams.items():
        if stream.classes and stream.observation.signal.key in paths:
            axes[stream.observation.signal.key] = [days, stream_axes(joint)[name][1]]
    return dataset(paths, axes, draws)


def constant_data(joint: Joint) -> xr.Dataset:
    """Each known path, and each covariate of transmission less its first value."""
    found: Values = {name: each.known for name, each in joint.density.varying.items() if each.known is not None}
    if (transmission := joint.density.varying.get(TRANSMISSION)) is not None:
        columns = {name: transmission.columns(name) for name in (*joint.density.names, *joint.density.held)}
        found |= {name: column for name, column in columns.items() if column is not None and column.ndim == 1}
    days = joint.timeline.days
    return xr.Dataset({name: (DAYS, path[:days]) for name, path in found.items()}, {DAYS: joint.timeline.dates[:days]})

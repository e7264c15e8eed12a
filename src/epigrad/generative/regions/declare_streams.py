"""From each region's own deaths and streams to those of regions together."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp

from epigrad.core.dynamics import Dynamics, named_rates
from epigrad.core.model import Model
from epigrad.core.signals import INFECTIONS
from epigrad.data import Counts
from epigrad.errors import InputError
from epigrad.generative.keywords import Keywords, further_streams
from epigrad.generative.observation import Setting
from epigrad.generative.regions.counts import RegionalCounts
from epigrad.generative.regions.streams import OF_THE_SCALE, RegionalStream
from epigrad.generative.streams import Stream
from epigrad.results import Json


def declare_streams(
    keywords: Keywords, regional: Mapping[str, Mapping[str, Any]], weeks: RegionalCounts, setting: Setting
) -> tuple[dict[str, Json], dict[str, list[Json]]]:
    """Each further stream's description with its counts, and by region what was odd in them."""
    given: dict[str, dict[str, Any]] = {}
    for region, own in regional.items():
        for name, stream in further_streams(Keywords.among(vars(keywords) | dict(own))).items():
            if not isinstance(stream, Stream) or name == "cases":
                raise InputError(f"The stream {name} of {region} must be an eg.Stream, and not of the cases.")
            given.setdefault(name, {})[region] = stream.read(setting.model)
    found, notes = {}, dict[str, list[Json]]()
    for name, streams in given.items():
        first, *others = streams.values()
        if len({repr(replace(each, data=None)) for each in (first, *others)}) > 1:
            raise InputError(f"The stream {name} must have the same signal, scale and lags in every region.")
        about = first.declare_weekly(name, setting)
        flows = jax.eval_shape(lambda: _named_infections(setting.model))
        if about["signal"] in flows:
            raise InputError(f"{about['signal']} is a flow of infection. Give the stream {name} the signal infections.")
        for suffix, wanted in OF_THE_SCALE.items():
            setting.registry.add(f"{about['scale']}_{suffix}", wanted, f"the stream {name}", shared=True)
        inside = {region: _within(name, region, each.data, weeks) for region, each in streams.items()}
        found[name] = about | {"observed": weeks.laid(inside)}
        if not RegionalStream.of(found[name], setting.model).counts.any():
            raise InputError(f"The stream {name} has no whole week with a count {weeks.timeline}, after its first lag.")
        for region, counts in inside.items():
            notes.setdefault(region, []).extend(counts.warnings)
    return found, notes


def _named_infections(model: Model) -> dict[str, Any]:
    dynamics = Dynamics.of(model)
    flows = dynamics.flows(jnp.zeros(()), dynamics.start())
    return named_rates([each for each in flows if each.transmits and each.name != INFECTIONS])


def _within(name: str, region: str, counts: Counts, weeks: RegionalCounts) -> Counts:
    first, last = max(weeks.timeline.first, counts.starts[0]), min(weeks.timeline.last, counts.series.index[-1])
    if first > last:
        raise InputError(f"The stream {name} of {region} has no count {weeks.timeline}. Leave it out there.")
    return counts.between(first, last)

"""Continuing fitted paths past the window.

A random walk takes new steps in each draw, a cycle continues, and everything else keeps its last value.
"""

import zlib
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from epigrad.generative.processes import Cycle, Linear
from epigrad.generative.timeline import Timeline
from epigrad.generative.varying import named_for
from epigrad.posterior.rerun.record import Record
from epigrad.results import Json

#: A walk is reflected when it has changed its target by this factor. Over years it would otherwise reach impossible
#: rates.
FURTHEST = 5.0
GOING_ON = ("walk", "spline", "cycle")


def extended(record: Record, days: int, seed: int | None) -> Record:
    """With paths of at least so many days. Without a `seed`, walks stay where they are."""
    paths = {}
    for target, path in record.paths.items():
        have = path.shape[1]
        if have < days:
            later = moved(record, target, after_the_window(record, target), have - 1, days - have + 1, seed)
            path = np.concatenate([path, later[:, 1:]], axis=1)
        paths[target] = path
    return replace(record, paths=paths)


def after_the_window(record: Record, target: str) -> np.ndarray:
    """By draw, the value from which a path goes on. Doses end, as does a variant's escape."""
    last, kinds = record.paths[target][:, -1], {each["kind"]: each for each in record.processes.get(target, [])}
    if "doses" in kinds or ("variant" in kinds and kinds["variant"]["link"] == "identity"):
        return 0 * last
    if (after := kinds.get("known", {}).get("after")) is None:
        return last
    known = float(record.constant[target][-1])
    return last * after / known if known else np.full_like(last, after)


def moved(record: Record, target: str, value: np.ndarray, day: int, days: int, seed: int | None) -> np.ndarray:
    """By draw, a path of `days` that has `value` on its first, which is that `day` of the window."""
    processes = [each for each in record.processes.get(target, []) if each["kind"] in GOING_ON]
    if not processes:
        return np.repeat(value[:, None], days, axis=1)
    change = sum(_change(record, target, process, day, days, seed) for process in processes)
    change, value = np.reshape(change, (len(record), days, *(1,) * (value.ndim - 1))), value[:, None]
    link = processes[0].get("link", "log")
    if link != "logit":
        return value * np.exp(change) if link == "log" else value + change
    declared = record.models.declarations().get(target)
    low, high = (0.0, 1.0) if declared is None else (declared.low, declared.high)
    return low + (high - low) * expit(logit((value - low) / (high - low)) + change)


def _change(record: Record, target: str, process: Json, day: int, days: int, seed: int | None) -> np.ndarray:
    if process["kind"] == "cycle":
        dates = pd.date_range(record.window[0] + pd.Timedelta(days=day), periods=days)
        waves = Cycle(process["period"], process["harmonics"]).on(Timeline(dates, days))
        assert isinstance(waves, Linear)
        turned = record.values[named_for(target, "cycle")] @ waves.columns["cycle"].T
        return turned - turned[:, :1]
    if seed is None:
        return np.zeros((len(record), days))
    name, every = named_for(target, process.get("name", "drift")), process["every"]
    knot, part = np.divmod(np.arange(days), every)
    # Each draw has its own random generator, so its future is the same in any batch and over any horizon.
    keys = ([seed, zlib.crc32(name.encode()), number] for number in record.numbers)
    steps = np.array([np.random.default_rng(key).normal(size=knot[-1] + 1) for key in keys])
    walk = record.values[f"{name}_scale"][:, None] * (
        steps.cumsum(axis=1)[:, knot] - steps[:, knot] * (1 - part / every)
    )
    wall = np.log(FURTHEST)
    return wall - np.abs((walk + wall) % (4 * wall) - 2 * wall)

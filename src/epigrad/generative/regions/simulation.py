"""Posterior draws of regions together, run through their `Coupled` model and their streams."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import itemgetter
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
import pandas as pd
import scipy
import xarray as xr

from epigrad._xla.compile import Compiler, in_parallel
from epigrad.core.dynamics import ELAPSED
from epigrad.core.model import State
from epigrad.core.module import with_values
from epigrad.core.signals import INFECTIONS, Signal
from epigrad.errors import InputError, SolveError, unknown_name
from epigrad.generative.effects import EFFECT, effect_cautions
from epigrad.generative.joint import Simulation
from epigrad.generative.processes import RandomWalk
from epigrad.generative.realisation import Realisation
from epigrad.generative.regions import replay
from epigrad.generative.regions.coupled import REPORTED
from epigrad.generative.regions.density import BY_REGION, REPORTING, SHARED
from epigrad.generative.state_space import WEEK
from epigrad.generative.streams import lag_weights
from epigrad.generative.varying import TRANSMISSION
from epigrad.messages import Message
from epigrad.models import conventions

if TYPE_CHECKING:
    from epigrad.generative.regions.joint import RegionalJoint

CASES = "cases"
#: One program serves all runs that end within so many weeks of the window.
_WEEKS_AHEAD = 26
#: The most that a rate a head times a step may be, and the most steps a day.
_RESOLVED, _MOST_STEPS = 1.0, 64
_ByName = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class RegionalSimulation(Simulation):
    """A run of regions together. A change keeps each draw's own paths, while caution answers the changed reports.

    Arrays by region are in single precision, since thousands of draws of them are large.
    """

    joint: "RegionalJoint"
    #: The one region that is shown, if not their sum.
    region: str | None = None
    #: Signals by draw, day and region that replace the last of the model's own, as those under a policy do.
    spliced: Mapping[str, np.ndarray] = field(default_factory=dict, kw_only=True)
    #: By a draw's number. All runs that are made from one share them.
    histories: dict[int, replay.History] = field(default_factory=dict, kw_only=True)

    @property
    def regions(self) -> Mapping[str, "RegionalSimulation"]:
        parts = {name: replace(self, region=name) for name in self.joint.regions if self.region is None}
        for part in parts.values():
            vars(part)["_whole"] = self
        return parts

    @property
    def infections(self) -> np.ndarray:
        return self.joint.population * self._shown(self._whole.signals[INFECTIONS][:, self.lead :])

    @cached_property
    def expected(self) -> _ByName:
        return {name: self._shown(each) for name, each in self._whole._means.items()}

    @property
    def stocks(self) -> frozenset[str]:
        return frozenset(name for name, each in self.joint.density.streams.items() if each.is_stock)

    def counts(self, stream: str, first: pd.Timestamp | None = None) -> np.ndarray:
        if stream not in (means := self._whole._means):
            raise unknown_name("stream of counts", stream, means)
        name = "weekly_dispersion" if stream == CASES else self.joint.density.streams[stream].dispersion
        size, shape = self._whole.realisation.values[name][:, None] ** -2.0, means[stream][:, 0].shape
        counts = []
        for day in range(0 if first is None else (first - self.dates[0]).days, len(self.dates)):
            noise = self.draws.generator(f"{stream} in week {day // WEEK}", self.draws.numbers[0]).gamma(size, 1, shape)
            rng = self.draws.generator(f"{stream} {day}", self.draws.numbers[0])
            counts.append(self._shown(rng.poisson(means[stream][:, day] * noise / size)))
        return np.stack(counts, axis=1) if counts else np.zeros((len(self), 0))

    def cautions(self) -> dict[str, Message]:
        found: dict[str, Message] = {}
        for name in (name.removeprefix(EFFECT) for scenario in self.scenarios for name in scenario.names):
            if EFFECT + name in self.joint.density.covariates:
                found |= effect_cautions(name, self.realisation.values[EFFECT + name], name in self.joint.measures)
        return found

    def to_xarray(self) -> xr.Dataset:
        """As `Simulation.to_xarray`, with each stream by region too, as `cases_by_region` is."""
        found = super().to_xarray()
        if self.region is not None:
            return found
        by_region = {f"{name}_by_region": (("draw", "date", "region"), each) for name, each in self._means.items()}
        return found.assign(by_region).assign_coords(region=list(self.joint.regions))

    @cached_property
    def realisation(self) -> Realisation:
        if not self.scenarios:
            found = Realisation.of(self.joint, self.draws, self.joint.timeline.holding(WEEK * self._weeks))
            delays = self.lags(CASES, found.values)
            models = with_values(found.models, {"region_delay": delays @ np.arange(delays.shape[1])})
            return replace(found, models=models)
        found = self.unchanged.realisation
        for scenario in self.scenarios:
            if conventions.SEED in scenario.names:
                raise InputError(f"Each region starts from its first count, so {conventions.SEED} has no effect here.")
            others = {name: by for name, by in scenario.shift.items() if EFFECT + name not in self.joint.changeable}
            found = found.changed(replace(scenario, shift=others))
        return found

    @property
    def measured(self) -> tuple[Signal, ...]:
        """The infections, and the signals that the streams count, each by region."""
        every = Signal(), *(each.signal for each in self.joint.density.streams.values())
        return tuple(replace(each, strata=len(self.joint.regions)) for each in dict.fromkeys(every))

    @property
    def lead(self) -> int:
        """The days by which `signals` begin before the window, since its first reports are of infections then."""
        return self._case_lags.shape[1] - 1

    @cached_property
    def signals(self) -> _ByName:
        """By draw, day and region, as shares of all people."""
        signals = dict(self.solved[0])
        for key, later in self.spliced.items():
            signals[key] = signals[key].copy()
            signals[key][:, -later.shape[1] :] = later
        return signals

    @cached_property
    def solved(self) -> tuple[_ByName, State]:
        """The signals, and the state as the last day ends."""
        program, days = Compiler().bind(replay.run_days, (self.joint.model, self.measured)), len(self.dates)
        leaves, shifts, start = jax.tree.leaves(self.realisation.models), self._shifts, self._fitted.history

        def one(row: int) -> tuple[_ByName, State]:
            shift, steps = shifts[row], 1
            given = [each[row] for each in leaves], start(row).start, self._inputs_by_report(row)
            while steps <= _MOST_STEPS:
                found, state, fastest = program(*given, np.int64(days + shift), np.int64(steps))
                if fastest <= _RESOLVED * steps:
                    kept = np.maximum(np.arange(-self.lead, days) + shift, 0)
                    return {key: np.asarray(each)[kept].astype(np.float32) for key, each in found.items()}, state
                steps *= 4
            raise SolveError(
                "The model could not be solved for some draws: a rate is far too high. Make the change smaller."
            )

        return jax.tree.map(lambda *each: np.stack(each), *self.by_draw(one))

    def by_draw(self, function: Callable[[int], Any]) -> list[Any]:
        """`function` of each row. The first runs alone, so that what the others share is made once."""
        return [function(0), *in_parallel(function, range(1, len(self)))]

    def inputs(self, row: int, days: np.ndarray) -> _ByName:
        """One draw's inputs of the model on these days."""
        found = {name: each[days + self._shifts[row]] for name, each in self._inputs_by_report(row).items()}
        return found | {ELAPSED: np.full(len(days), float(days[0]))}

    def lags(self, stream: str, values: _ByName | None = None) -> np.ndarray:
        """By draw, what a day's signal adds to a stream's count of that day, of the next, and so on."""
        density, values = self.joint.density, values or self.realisation.values
        own = (
            (density.delay, None) if stream == CASES else (density.streams[stream].delay, density.streams[stream].stay)
        )
        used = {name: values[name] for each in own if each is not None for name in each.names}
        found = jax.vmap(lambda each: lag_weights(*own, each))(used) if used else lag_weights(*own, {})[None]
        return np.broadcast_to(found, (len(self), found.shape[1]))

    def scale(self, row: int, stream: str) -> np.ndarray:
        """One draw's scale of a stream, by the day of the report and by region."""
        name = REPORTED if stream == CASES else f"of {stream}"
        return self._common_scale(row, stream) * np.repeat(np.exp(self._fitted._factors(row)[name]), WEEK, axis=0)

    def history(self, row: int) -> replay.History:
        """Of a run in which nothing is changed."""
        if (number := int(self.draws.numbers[row])) not in self.histories:
            days, leaves = WEEK * len(self.joint.density.counts), jax.tree.leaves(self.realisation.models)
            inputs = {name: each[:days] for name, each in self._given_inputs(row).items()}
            normal = self.draws.generator("last infected", number).normal(size=len(self.joint.regions))
            found = self._programs[0](self._values(row), [each[row] for each in leaves], inputs, normal)
            self.histories[number] = jax.tree.map(np.asarray, found)
        return self.histories[number]

    @cached_property
    def _whole(self) -> "RegionalSimulation":
        """The run that does the solving. A region's part borrows that of all regions."""
        return self

    @property
    def _fitted(self) -> "RegionalSimulation":
        return self.unchanged or self

    @property
    def _weeks(self) -> int:
        """The number of weeks that are laid out."""
        known, delay = len(self.joint.density.counts), self.joint.density.delay
        days = len(self.dates) + (0 if delay is None else delay.length or len(delay({})))
        return known + _WEEKS_AHEAD * max(math.ceil((days / WEEK - known) / _WEEKS_AHEAD), 1)

    @cached_property
    def _case_lags(self) -> np.ndarray:
        return self.lags(CASES)

    @cached_property
    def _shifts(self) -> np.ndarray:
        """By draw, the mean delay in whole days."""
        return np.round(self._case_lags @ np.arange(self.lead + 1)).astype(int)

    @cached_property
    def _programs(self) -> tuple[Callable[..., replay.History], Callable[..., Any]]:
        compiler, density = Compiler(), self.joint.density
        return compiler.bind(replay.history, (density, self.joint.model)), compiler.bind(replay.future, density)

    @cached_property
    def _shared(self) -> np.ndarray:
        """By draw and week, going on as a random walk."""
        values, timeline = self.realisation.values, self.realisation.timeline
        steps: dict[str, Any] = values | {SHARED: np.diff(values[SHARED], prepend=0.0)}
        steps = RandomWalk(WEEK, name=SHARED).extend(steps, timeline, lambda: self.draws.generators(SHARED))
        return np.cumsum(steps[SHARED], axis=1)[:, : self._weeks]

    def _values(self, row: int) -> dict[str, Any]:
        return jax.tree.map(itemgetter(row), self.realisation.values)

    def _factors(self, row: int) -> _ByName:
        """By week and region, the logs of a draw's own factors: as they were in the window, and then its future."""
        past, density = self.history(row), self.joint.density
        shape = self._weeks - len(density.counts), 5 + 2 * len(density.streams), len(self.joint.regions)
        normals = self.draws.generator("latent states", self.draws.numbers[row]).normal(size=shape)
        later = dict(self._programs[1](self._values(row), past, normals))
        later[TRANSMISSION] = np.asarray(later[TRANSMISSION]) + self._shared[row, len(density.counts) :, None]
        return {name: np.concatenate([each, later[name]]) for name, each in past.factors.items()}

    def _common_scale(self, row: int, stream: str) -> np.ndarray:
        name, now = REPORTING if stream == CASES else self.joint.density.streams[stream].scale, self.realisation
        days = WEEK * self._weeks
        path = now.paths[name][row, :days, None] if name in now.paths else np.full((days, 1), now.values[name][row])
        fitted = self._fitted.realisation.values
        return path * (fitted[BY_REGION][row] / fitted[REPORTING][row] if stream == CASES else 1)

    def _given_inputs(self, row: int) -> _ByName:
        """What the processes, the covariates and the changes give, each moved to the days on which it is reported."""
        density, now, shift = self.joint.density, self.realisation, self._shifts[row]
        days = np.arange(WEEK * self._weeks)

        def moved(found: Realisation, name: str, otherwise: Any) -> np.ndarray:
            path = found.paths[name][row] if name in found.paths else np.broadcast_to(otherwise, len(days))
            return path[np.maximum(days - shift, 0)]

        def given(name: str, otherwise: Any) -> np.ndarray:
            """No change reaches back before the window."""
            path, fitted = moved(now, name, otherwise(now)), self._fitted.realisation
            return np.where((days < shift).T, moved(fitted, name, otherwise(fitted)).T, path.T).T

        def usual(name: str) -> Callable[[Realisation], Any]:
            inputs = {TRANSMISSION: 1.0, **self.joint.model.inputs}
            return lambda found: inputs[name] if name in inputs else getattr(found.models, name)[row]

        acting = [name for name in now.paths if name not in {*density.scales, *density.covariates, TRANSMISSION}]
        found = {name: given(name, usual(name)) for name in acting}
        named = np.zeros((len(days), len(self.joint.regions)))
        for name, columns in density.covariates.items():
            by = sum(each.shift.get(name.removeprefix(EFFECT), 0) for each in self.scenarios)
            level = columns - columns.min() if name.removeprefix(EFFECT) in self.joint.measures else columns
            source = np.clip(days - shift - int(by) * (days >= shift), 0, len(columns) - 1)
            effect, fitted = given(name, lambda found, name=name: found.values[name][row]), self._fitted.realisation
            # A measure's effect is relative to its absence, and the fit's to the first week.
            offset = moved(fitted, name, fitted.values[name][row]) * (level - columns)[0, 0]
            named += effect[:, None] * level[source] - offset[:, None]
        transmission = given(TRANSMISSION, usual(TRANSMISSION))[:, None] * np.exp(named)
        elapsed = np.full(len(days), -float(shift))
        return found | {TRANSMISSION: transmission, REPORTED: self._common_scale(row, CASES), ELAPSED: elapsed}

    def _inputs_by_report(self, row: int) -> _ByName:
        found, factors = self._given_inputs(row), self._fitted._factors(row)
        own = {name: np.repeat(np.exp(factors[name]), WEEK, axis=0) for name in (TRANSMISSION, REPORTED)}
        return found | {name: found[name] * each for name, each in own.items()}

    @cached_property
    def _means(self) -> _ByName:
        keys = {CASES: INFECTIONS} | {name: each.signal.key for name, each in self.joint.density.streams.items()}
        signals, lags, days = self.signals, {name: self.lags(name) for name in keys}, len(self.dates)

        def one(row: int) -> _ByName:
            lagged = {name: after_lags(signals[key][row], lags[name][row])[self.lead :] for name, key in keys.items()}
            found = {name: self.joint.population * self.scale(row, name)[:days] * each for name, each in lagged.items()}
            return {name: np.maximum(each, 0).astype(np.float32) for name, each in found.items()}

        return jax.tree.map(lambda *each: np.stack(each), *self.by_draw(one))

    def _shown(self, by_region: np.ndarray) -> np.ndarray:
        if self.region is None:
            return by_region.sum(axis=-1, dtype=float)
        return by_region[..., self.joint.regions.index(self.region)].astype(float)


def after_lags(signal: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Σ weights[k] · signal[t − k], by day and region. Before its first day, the signal was as it is then."""
    return scipy.signal.lfilter(weights, 1, signal - signal[0].astype(float), axis=0) + weights.sum() * signal[0]

"""Posterior draws run through the compartments and the streams of one region."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import jax
import numpy as np
import pandas as pd
import xarray as xr

from epigrad._xla.compile import Compiler, in_batches
from epigrad._xla.mapping import over_rows
from epigrad.core.arrays import Array
from epigrad.core.model import State
from epigrad.core.signals import INFECTIONS, Signal
from epigrad.errors import SolveError, unknown_name
from epigrad.generative.chance.epidemic import LUCK, ChanceEpidemic
from epigrad.generative.epidemic import GRIDS, Epidemic, Paths, Route
from epigrad.generative.joint import Simulation
from epigrad.generative.observation import sample
from epigrad.generative.realisation import Realisation
from epigrad.generative.registry import own_values
from epigrad.generative.streams import CountObservation
from epigrad.generative.timeline import Timeline
from epigrad.infer.parameter import Values
from epigrad.messages import AND, Message, joined

if TYPE_CHECKING:
    from epigrad.generative.compartmental import CompartmentalJoint

#: Fixed steps are fine enough if finer ones move no signal by more than this share of its highest value.
_AGREEMENT = 1e-5
_ByDraw = dict[str, np.ndarray]


@dataclass(frozen=True, eq=False, repr=False)
class CompartmentalSimulation(Simulation):
    """A run of one region. Its inner arrays cover the `timeline`, which is padded so that runs share programs."""

    joint: "CompartmentalJoint"
    #: Signals by draw and day that replace the last of the model's own, as those under a feedback policy do.
    spliced: Mapping[str, np.ndarray] = field(default_factory=dict, kw_only=True)

    @cached_property
    def timeline(self) -> Timeline:
        return self.joint.timeline.holding(len(self.dates) + 1)

    @cached_property
    def realisation(self) -> Realisation:
        if not self.scenarios:
            return Realisation.of(self.joint, self.draws, self.timeline)
        found = self.unchanged.realisation
        for scenario in self.scenarios:
            found = found.changed(scenario)
        return found

    @cached_property
    def observations(self) -> dict[str, CountObservation]:
        """The streams that count people, with a row for every day. Counts out of trials have no future."""
        return {
            name: stream.observation.daily(self.timeline)
            for name, stream in self.joint.streams.items()
            if isinstance(stream.observation, CountObservation) and not stream.about["trials"]
        }

    @property
    def measured(self) -> tuple[Signal, ...]:
        """The infections, and the signals that the streams count."""
        return tuple(dict.fromkeys([Signal(), *(each.signal for each in self.observations.values())]))

    @cached_property
    def signals(self) -> _ByDraw:
        days, signals = len(self.dates), dict(self.solved[0])
        for key, later in self.spliced.items():
            signals[key] = signals[key].copy()
            signals[key][:, days - later.shape[1] : days] = later
        return signals

    @cached_property
    def solved(self) -> tuple[_ByDraw, State]:
        """The signals, and the state as the last day ends, by ever finer steps until two grids agree."""
        self.joint.check_runs_to(self.last)
        (epidemic, rows), coarse = self._to_solve, None
        if self.joint.stochastic:
            return in_batches(Compiler().bind(_solve, epidemic), rows)
        # A draw of the prior may have no model at all, as when its first count needs more people than there are.
        real = ~np.any([np.isnan(leaf).reshape(len(self), -1).any(axis=1) for leaf in rows[0]], axis=0)
        for grid in range(1, len(GRIDS)):
            fine, state = in_batches(Compiler().bind(_solve, replace(epidemic, grid=grid)), rows)
            if coarse is not None and all(_agree(coarse[key][real], fine[key][real]) for key in fine):
                return fine, state
            coarse = fine
        # Fixed steps converge slowly across a jump within a day.
        fine, state = in_batches(Compiler().bind(_solve_adaptively, epidemic), rows)
        if not all(np.isfinite(each[real]).all() for each in fine.values()):
            raise SolveError("The model could not be solved for some draws: a rate is far too high, or not finite.")
        return fine, state

    @cached_property
    def people(self) -> State:
        """In a stochastic run, the whole people as the last day ends."""
        return in_batches(Compiler().bind(_people, self._to_solve[0]), self._to_solve[1])

    @property
    def _to_solve(self) -> tuple[Epidemic, tuple[list[Array], _ByDraw]]:
        days = {"days": np.asarray(len(self.dates), float), "length": len(self.timeline)}
        epidemic = replace(self.joint.density.epidemic, **days, signals=self.measured, seeding=None)  # type: ignore[arg-type]
        return epidemic, (jax.tree.leaves(self.realisation.models), self.realisation.inputs)

    @property
    def infections(self) -> np.ndarray:
        return self.joint.population * self.signals[INFECTIONS][:, : len(self.dates)]

    @property
    def paths(self) -> _ByDraw:
        """The value on each day of whatever varies in time."""
        return {name: path[:, : len(self.dates)] for name, path in self.realisation.paths.items() if name != LUCK}

    @cached_property
    def expected(self) -> _ByDraw:
        days = len(self.dates)
        return {
            name: self._means[name][:, :days].reshape(len(self), days, -1).sum(axis=2) for name in self.observations
        }

    def to_xarray(self) -> xr.Dataset:
        """As `Simulation.to_xarray`. A stream with classes is there by class too, as `cases_by_class` is."""
        found = super().to_xarray()
        for name in self.observations:
            if (labels := self.joint.streams[name].classes) is not None:
                found[f"{name}_by_class"] = ("draw", "date", f"{name}_class"), self._means[name][:, : len(self.dates)]
                found.coords[f"{name}_class"] = list(labels)
        return found

    def counts(self, stream: str, first: pd.Timestamp | None = None, days: int = 1) -> np.ndarray:
        """As `Simulation.counts`, but each count may be the total of so many `days`."""
        by_class = self.counts_by_class(stream, first, days)
        return by_class.reshape(*by_class.shape[:2], -1).sum(axis=2)

    def counts_by_class(self, stream: str, first: pd.Timestamp | None, days: int) -> np.ndarray:
        if stream not in self.observations:
            raise unknown_name("stream of counts", stream, self.observations)
        observation, means = self.observations[stream], self._means[stream]
        noise = own_values(observation.noise, self.realisation.values)
        noise["trials"] = np.full(len(self), self.joint.population)
        counts = []
        for day in range(0 if first is None else (first - self.dates[0]).days, len(self.dates) - days + 1, days):
            each = means[:, day : day + days]
            total = each.sum(axis=1)
            noise["days"] = 1 / ((each / total[:, None]) ** 2).sum(axis=1)
            counts.append(
                sample(
                    observation.likelihood, self.draws.generator(f"{stream} {day}", self.draws.numbers[0]), total, noise
                )
            )
        return np.stack(counts, axis=1) if counts else means[:, :0]

    @property
    def stocks(self) -> frozenset[str]:
        return frozenset(name for name in self.observations if self.joint.streams[name].about["kind"] == "stock")

    def first_day(self, stream: str) -> pd.Timestamp:
        return self.joint.streams[stream].starts[0]

    def cautions(self) -> dict[str, Message]:
        found = self.realisation.cautions(name for scenario in self.scenarios for name in scenario.names)
        processes = [each for own in self.joint.processes.values() for each in own]
        held = sorted({name for each in processes if (name := each.cut_short(self.joint.timeline))})
        if held and self.last > self.joint.window[-1]:
            found["held_after_window"] = Message(
                "After the fitted window, {held} stays as it was on the last day."
            ).format(held=joined(held, AND))
        return found

    def means(self, observations: Mapping[str, CountObservation], signals: _ByDraw, firsts: _ByDraw) -> _ByDraw:
        """These streams' means by draw, day of the timeline and any class. `firsts` are the fitted first signals."""
        values, paths = self.realisation.values, self.realisation.paths
        scales = {each.scale: paths[each.scale] for each in observations.values() if each.scale in paths}
        used = {name: values[name] for each in observations.values() for name in each.parameters}
        return in_batches(Compiler().bind(_means, dict(observations)), (used, signals, scales, firsts))

    @cached_property
    def _means(self) -> _ByDraw:
        firsts = {key: each[:, 0] for key, each in (self.unchanged or self).signals.items()}
        return self.means(self.observations, self.signals, firsts) if self.observations else {}


def _solve(epidemic: Epidemic, rows: tuple[list[Array], Paths], route: Route = "plain") -> tuple[Paths, State]:
    """The models come as their leaves, since a stored trace cannot take a class as an argument."""
    models = jax.tree.unflatten(jax.tree.structure(epidemic.model), rows[0])
    signals, states = over_rows(lambda model, inputs: epidemic.run_with_states(model, inputs, route), models, rows[1])
    return signals, {name: each[:, -1] for name, each in states.items()}


def _people(epidemic: ChanceEpidemic, rows: tuple[list[Array], Paths]) -> State:
    models = jax.tree.unflatten(jax.tree.structure(epidemic.model), rows[0])
    return over_rows(epidemic.history, models, rows[1])[0]


def _solve_adaptively(epidemic: Epidemic, rows: tuple[list[Array], Paths]) -> tuple[Paths, State]:
    return _solve(epidemic, rows, "adaptive")


def _agree(coarse: np.ndarray, fine: np.ndarray) -> bool:
    with np.errstate(invalid="ignore"):
        return bool(np.all(np.abs(coarse - fine) <= _AGREEMENT * np.abs(fine).max(axis=1, keepdims=True)))


def _means(observations: dict[str, CountObservation], rows: tuple[Values, Paths, Paths, Paths]) -> Paths:
    def one(values: Values, signals: Paths, scales: Paths, firsts: Paths) -> Paths:
        return {
            name: each.expected(values, signals[each.signal.key], scales, first=firsts[each.signal.key]).mean
            for name, each in observations.items()
        }

    return jax.vmap(one)(*rows)

"""A run of a fit, from one day on, in the form that a policy problem takes."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import jax
import numpy as np
import pandas as pd

from epigrad.core.draws import MEDIAN, Chance, Deaths, Draws, Lever, Reports
from epigrad.core.dynamics import ELAPSED, Dynamics
from epigrad.core.jumps import Jumps
from epigrad.core.module import with_values
from epigrad.core.signals import INFECTIONS, Signal
from epigrad.core.strata import Unmixed
from epigrad.core.transformations.base import aligned, axes_of
from epigrad.data.counts import DAY
from epigrad.errors import InputError, unknown_name
from epigrad.generative.chance.epidemic import LUCK
from epigrad.generative.joint import Simulation
from epigrad.generative.simulation import CompartmentalSimulation
from epigrad.generative.streams import EARLIER_GROWTH, CountObservation, lag_weights
from epigrad.generative.varying import TRANSMISSION

T = TypeVar("T")

DEATHS = "deaths"
#: The median draw's paths are the medians of so many draws'.
_FOR_MEDIAN = 500


def regions_of(run: Simulation) -> list[CompartmentalSimulation]:
    """The runs that a policy can steer: each region's, or the only one."""
    regions = list(run.regions.values()) or [run]
    if not all(isinstance(each, CompartmentalSimulation) for each in regions):
        raise InputError(
            "A policy needs a fit of compartments, and a trend has none. It takes scenarios that scale transmission."
        )
    return regions  # type: ignore[return-value]


@dataclass(frozen=True, eq=False)
class RunOrigin(ABC):
    """The `Origin` of a fit's draws: its `run`, from the `date` on."""

    run: Simulation
    date: pd.Timestamp
    #: Whether the user chose the date.
    dated: bool = True

    @abstractmethod
    def every(self) -> Draws:
        """All the draws as the day begins."""

    def draws(self, n: int | None = None) -> Draws:
        """The first `n` draws, with the others spare."""
        every = replace(self.every(), _origin=self, _picks=np.arange(len(self.run), dtype=float))  # type: ignore[arg-type]
        spare = None if n in (None, len(every)) else every[n:]
        return replace(every[:n], spare=spare, date=str(self.date.date()))

    def for_policy(self, draws: Draws) -> Draws:
        if self.dated:
            return draws
        every = self._after_the_window

        def moved(some: Draws) -> Draws:
            return every.median() if (some._numbers == MEDIAN).any() else every[some._numbers]

        kept = {name: getattr(draws, name) for name in ("simulated", "stochastic", "doubts", "last_fitted")}
        return replace(moved(draws), spare=draws.spare and moved(draws.spare), date=every.date, **kept)

    @cached_property
    def _after_the_window(self) -> Draws:
        return type(self)(self.run, self.run.joint.window[-1] + DAY).draws()

    def _by_pick(self, picks: np.ndarray, of_rows: Callable[[np.ndarray], T]) -> T:
        if (picks != MEDIAN).all():
            return of_rows(picks)
        found = of_rows(np.arange(min(len(self.run), _FOR_MEDIAN)))
        return jax.tree.map(lambda leaf: np.median(leaf, axis=0, keepdims=True)[0 * picks], found)


@dataclass(frozen=True, eq=False)
class FitOrigin(RunOrigin):
    """That of one region, or of pooled ones. Those are on the last axis of its arrays."""

    def every(self) -> Draws:
        regions = regions_of(self.run)
        begun = all(run.dates[0] < self.date for run in regions)
        past = self._past if begun else regions_of(self.run.of(slice(None), self.date - DAY))
        models = [
            with_values(
                run.realisation.models, {name: now[name] for name in now.keys() & run.realisation.models.declarations()}
            )
            for run in regions
            for now in [self._now(run)]
        ]
        states = self._stacked([run.solved[1] for run in past])
        transmission = self._stacked([self._now(run).get(TRANSMISSION, np.ones(len(run))) for run in regions])
        # A problem that reads the model's ifr must count the deaths that were fitted.
        own_ifr: Any = getattr(models[0], "ifr", 0)
        if not self._pooled and self._fatality is not None and self._fatality.shape == np.shape(own_ifr):
            models = [with_values(models[0], {"ifr": self._fatality})]
        if self._pooled:
            strata = jax.tree.map(lambda *leaves: np.stack(leaves, axis=1), *models)
            shares, varying = np.tile(self._shares, (len(self.run), 1)), {TRANSMISSION, *regions[0].realisation.inputs}
            models, states = (
                [Unmixed(strata, shares, tuple(sorted(varying)), tuple(self.run.regions))],
                jax.tree.map(lambda y: y * self._shares, states),
            )
        return Draws(models[0], states, transmission, fatality=self._fatality, population=self._population)

    def paths(self, picks: np.ndarray, days: int) -> dict[str, np.ndarray]:
        def of_region(run: CompartmentalSimulation) -> dict[str, np.ndarray]:
            run.joint.check_runs_to(run.last)
            return {
                name: path[:, self._days(run, days)] for name, path in run.realisation.inputs.items() if name != LUCK
            }

        found = self._by_pick(picks, lambda rows: self._stacked(list(map(of_region, self._ahead(rows, days)))))
        return found | ({ELAPSED: np.full((len(picks), days), self._elapsed)} if self._elapsed else {})

    def chance(self, picks: np.ndarray, days: int) -> Chance | None:
        (past, *_) = regions_of(self.run.of(picks, self.date - DAY))
        if not past.joint.stochastic:
            return None
        (ahead,) = self._ahead(picks, days)
        luck = ahead.realisation.paths[LUCK][:, self._days(ahead, days)]
        return Chance(past.people, luck, float(past.joint.density.epidemic.leaps))  # type: ignore[attr-defined]

    def quantity(self, picks: np.ndarray, name: str) -> np.ndarray:
        values = [run.realisation.values for run in regions_of(self.run)]
        common = {key: each for key, each in self.run.draws.values.items() if each.ndim == 1}
        if name not in (numbers := [*common, *(key for key, each in values[0].items() if each.ndim == 1)]):
            raise unknown_name("quantity of the fit", name, numbers)
        found = self._stacked([own[name] for own in values]) if name in values[0] else common[name]
        return self._by_pick(picks, lambda rows: found[rows])

    def levers(self, days: int) -> dict[str, Lever]:
        regions = self._ahead(np.zeros(1, int), days)
        each, found = [run.realisation.levels for run in regions], {}
        for name in (name for name in each[0] if all(name in other for other in each)):
            pairs = list(zip(regions, each, strict=True))
            fitted = np.concatenate([own[name][: run.joint.timeline.days] for run, own in pairs])
            levels = self._stacked([own[name][self._days(run, days)] for run, own in pairs])
            is_measure = all(name in run.realisation.measures for run in regions)
            found[name] = Lever(levels, (fitted.min(), fitted.max()), is_measure)
        return found

    def deaths(self, picks: np.ndarray, days: int) -> Deaths | None:
        if self._fatality is None:
            return None

        def of_rows(rows: np.ndarray) -> Deaths:
            ahead = self._ahead(rows, days + self._longest_delay)
            within, later, pending = self._stacked(
                [self._deaths(*pair, rows, days) for pair in zip(ahead, self._past, strict=True)]
            )
            usual = self._fatality[rows].reshape(len(rows), -1).mean(axis=1).reshape(-1, *(1,) * (within.ndim - 1))  # type: ignore[index]
            return Deaths(within / usual, later / usual, pending @ self._shares if self._pooled else pending)

        return self._by_pick(picks, of_rows)

    def gave(self, name: str) -> bool:
        joint = regions_of(self.run)[0].joint
        return name in {*joint.given, *joint.density.names}

    def streams(self) -> list[str]:
        return [] if self._pooled else list(regions_of(self.run)[0].observations)

    def reports(self, picks: np.ndarray, stream: str, every: int, steps: int) -> Reports:
        (past,) = self._past
        observation, day = past.observations[stream], (self.date - past.dates[0]).days

        def of_rows(rows: np.ndarray) -> Reports:
            values = {name: each[rows] for name, each in past.realisation.values.items()}
            # What each day before a decision adds to the mean count of the step that has just ended, the latest first.
            by_day = np.array([np.convolve(each, np.full(every, 1 / every)) for each in _lags(observation, values)])
            by_day = np.pad(by_day, [(0, 0), (0, -by_day.shape[1] % every)])
            scale, signal = (
                self._population * self._on_the_day(past, observation.scale)[rows],
                past.signals[observation.signal.key][rows],
            )
            counts = (signal.reshape(*signal.shape[:2], -1) * scale.reshape(len(rows), 1, -1)).sum(axis=2)
            before, zeros = day - 1 - np.arange(by_day.shape[1]), np.zeros(len(rows))
            growth = np.outer(values.get(EARLIER_GROWTH, zeros), np.minimum(before, 0))
            recent = counts[:, np.maximum(before, 0)] * np.exp(growth)
            weights, recent = (each.reshape(len(rows), -1, every) for each in (by_day, recent))
            noise = np.array([each.normal(size=steps) for each in past.draws[rows].generators(f"reports of {stream}")])
            dispersion = values.get(dict(observation.noise).get("dispersion", ""), zeros)
            return Reports(observation.signal, scale, weights.sum(axis=2), recent.mean(axis=2), dispersion, noise)

        return self._by_pick(picks, of_rows)

    def measured(self) -> tuple[Signal, ...]:
        return tuple(
            replace(each, strata=len(self._shares) if self._pooled else None)
            for each in regions_of(self.run)[0].measured
        )

    def following(self, picks: np.ndarray, signals: dict[str, np.ndarray]) -> Simulation:
        """The run of those draws in which the signals, by draw and day from the date on, are these."""
        days = next(iter(signals.values())).shape[1]
        run = self.run.of(picks, self.date + (days - 1) * DAY)
        if not self._pooled:
            return replace(run, spliced=signals, unchanged=run.unchanged or run)  # type: ignore[call-arg]
        given = {
            name: replace(
                own,
                spliced={key: each[..., place] / share for key, each in signals.items()},
                unchanged=own.unchanged or own,
            )  # type: ignore[call-arg]
            for place, ((name, own), share) in enumerate(zip(run.regions.items(), self._shares, strict=True))
        }
        return replace(run, given=given)  # type: ignore[call-arg]

    def _deaths(
        self, ahead: CompartmentalSimulation, past: CompartmentalSimulation, rows: np.ndarray, days: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The stream's mean is linear in the infections, so each day's have a weight, and those before leave a rest."""
        observation, day = ahead.observations[DEATHS], (self.date - ahead.dates[0]).days
        key, people = observation.signal.key, ahead.joint.population
        earlier = np.zeros((len(rows), len(ahead.timeline), *observation.signal.shape))
        earlier[:, :day] = past.signals[key][rows, :day]
        firsts = {key: (past.unchanged or past).signals[key][rows, 0]}
        pending = ahead.means({DEATHS: observation}, {key: earlier}, firsts)[DEATHS][:, day : day + days] / people
        at_once = {DEATHS: replace(observation, delay=None)}
        fatal = ahead.means(at_once, {key: np.ones_like(earlier)}, firsts)[DEATHS][:, day:] / people
        within, later = split_at_horizon(fatal, _lags(observation, ahead.realisation.values), days)
        if observation.signal.weights:
            within, later = (np.multiply.outer(each, observation.signal.weight) for each in (within, later))
        return within, later, pending.reshape(len(rows), days, -1).sum(axis=2)

    @cached_property
    def _fatality(self) -> np.ndarray | None:
        """By draw, the fatal share of infections on the date, if deaths were fitted as such a share."""
        regions = regions_of(self.run)
        observation = regions[0].observations.get(DEATHS)
        if observation is None or observation.signal.name != INFECTIONS or DEATHS in regions[0].stocks:
            return None
        found = self._stacked([self._on_the_day(run, observation.scale) for run in regions])
        if self._pooled:
            return found @ self._shares
        model, signal = regions[0].joint.model, observation.signal
        if found.ndim > 1 or not np.ndim(getattr(model, "ifr", 0)) or not (signal.weights or axes_of(model)):
            return found
        # The weights are the model's fatality by class over its mean.
        ifr = np.asarray(model.ifr)  # type: ignore[attr-defined]
        ratios = ifr * signal.weight.max() / np.max(aligned(model, "ifr")) if signal.weights else np.ones(ifr.shape)
        return np.multiply.outer(found, ratios)

    @cached_property
    def _elapsed(self) -> float:
        """The model's own time on the date, if its flows depend on the time. A policy counts from 0."""
        regions = regions_of(self.run)
        dynamics = Dynamics.of(regions[0].joint.model)
        jumps, days = (
            Jumps.of(dynamics, jax.eval_shape(dynamics.start)),
            {(self.date - each.dates[0]).days for each in regions},
        )
        if not jumps.timed and jumps.times is None:
            return 0.0
        if len(days) > 1:
            raise InputError("This model's flows depend on the time, so a policy needs regions that start on one day.")
        return float(days.pop())

    @property
    def _longest_delay(self) -> int:
        run = regions_of(self.run)[0]
        return _lags(run.observations[DEATHS], {name: each[:1] for name, each in run.realisation.values.items()}).size

    @cached_property
    def _past(self) -> list[CompartmentalSimulation]:
        """Each region's run up to the date. It has at least a day, from which the days before the window follow."""
        return regions_of(
            self.run.of(slice(None), max(self.date - DAY, *(each.dates[0] for each in regions_of(self.run))))
        )

    def _ahead(self, rows: np.ndarray, days: int) -> list[CompartmentalSimulation]:
        return regions_of(self.run.of(rows, self.date + (days - 1) * DAY))

    def _days(self, run: CompartmentalSimulation, days: int) -> slice:
        first = (self.date - run.dates[0]).days
        return slice(first, first + days)

    def _now(self, run: CompartmentalSimulation) -> dict[str, np.ndarray]:
        return {name: path[:, self._days(run, 1).start] for name, path in run.realisation.paths.items()}

    def _on_the_day(self, run: CompartmentalSimulation, name: str) -> np.ndarray:
        return self._now(run).get(name, run.realisation.values[name])

    def _stacked(self, regions: Sequence[Any]) -> Any:
        return jax.tree.map(lambda *leaves: np.stack(leaves, axis=-1), *regions) if self._pooled else regions[0]

    @property
    def _pooled(self) -> bool:
        return bool(self.run.regions)

    @property
    def _population(self) -> float:
        return sum(run.joint.population for run in regions_of(self.run))

    @property
    def _shares(self) -> np.ndarray:
        return np.array([run.joint.population for run in regions_of(self.run)]) / self._population


def split_at_horizon(fatal: np.ndarray, lags: np.ndarray, days: int) -> tuple[np.ndarray, np.ndarray]:
    """Of each day's infections, the shares that end in death within so many `days`, and later.

    `fatal` is the fatality by draw and by the day of death, and `lags` the delay's shares by draw.
    """
    within, later = np.zeros((2, len(fatal), days, *fatal.shape[2:]))
    for lag, share in enumerate(lags.T):
        dying, cut = share.reshape(-1, *(1,) * (fatal.ndim - 1)) * fatal[:, lag : lag + days], max(days - lag, 0)
        within[:, :cut] += dying[:, :cut]
        later[:, cut:] += dying[:, cut:]
    return within, later


def _lags(observation: CountObservation, values: dict[str, np.ndarray]) -> np.ndarray:
    """By draw, what the signal of a day adds to the count of that day, of the next, and so on."""
    return np.asarray(jax.vmap(lambda own: lag_weights(observation.delay, observation.stay, own))(values))

"""A run of regions together, from one day on, in the form that a policy problem takes."""

from dataclasses import dataclass, replace
from functools import cached_property

import jax
import numpy as np

from epigrad.core.draws import Chance, Deaths, Draws, Lever, Reports
from epigrad.core.module import with_values
from epigrad.core.signals import INFECTIONS, Signal
from epigrad.data.counts import DAY
from epigrad.errors import unknown_name
from epigrad.generative.regions.simulation import RegionalSimulation, after_lags
from epigrad.generative.varying import TRANSMISSION
from epigrad.posterior.origin import DEATHS, RunOrigin, split_at_horizon


@dataclass(frozen=True, eq=False)
class RegionalOrigin(RunOrigin):
    """Arrays have the regions on their last axis."""

    run: RegionalSimulation

    def every(self) -> Draws:
        rows, models = np.arange(len(self.run)), self.run.realisation.models
        now = {name: each[:, 0] for name, each in self.paths(rows, 1).items()}
        return Draws(
            with_values(models, {name: now[name] for name in now.keys() & models.declarations()}),
            self._past[1],
            now[TRANSMISSION],
            fatality=self._fatality,
            population=self.run.joint.population,
        )

    def paths(self, picks: np.ndarray, days: int) -> dict[str, np.ndarray]:
        def of_rows(rows: np.ndarray) -> dict[str, np.ndarray]:
            run = self._ahead(rows, days)
            found = run.by_draw(lambda row: run.inputs(row, self._day + np.arange(days)))
            return jax.tree.map(lambda *each: np.stack(each), *found)

        return self._by_pick(picks, of_rows)

    def chance(self, picks: np.ndarray, days: int) -> Chance | None:
        return None

    def quantity(self, picks: np.ndarray, name: str) -> np.ndarray:
        values = self.run.realisation.values
        if name not in (numbers := [key for key, each in values.items() if each.ndim == 1]):
            raise unknown_name("quantity of the fit", name, numbers)
        return self._by_pick(picks, lambda rows: values[name][rows])

    def gave(self, name: str) -> bool:
        return name in self.run.joint.density.names

    def levers(self, days: int) -> dict[str, Lever]:
        chosen = self._day + np.arange(days)
        return {
            name: Lever(on[np.minimum(chosen, len(on) - 1)], (0, 1), True)
            for name, on in self.run.joint.measures.items()
        }

    def deaths(self, picks: np.ndarray, days: int) -> Deaths | None:
        if (fatality := self._fatality) is None:
            return None

        def of_rows(rows: np.ndarray) -> Deaths:
            lags = self.run.lags(DEATHS)[rows]
            run = self._ahead(rows, days + lags.shape[1])
            fatal = np.stack(run.by_draw(lambda row: run.scale(row, DEATHS)[self._day : len(run.dates)]))
            earlier = np.pad(self._past[0][rows], [(0, 0), (0, days), (0, 0)])
            dying = np.stack([after_lags(*pair)[-days:] for pair in zip(earlier, lags, strict=True)])
            within, later = split_at_horizon(fatal / fatality[rows, None, None], lags, days)
            return Deaths(within, later, (fatal[:, :days] * dying).sum(axis=2))

        return self._by_pick(picks, of_rows)

    def streams(self) -> list[str]:
        return []

    def reports(self, picks: np.ndarray, stream: str, every: int, steps: int) -> Reports:
        raise unknown_name("stream that a rule can watch,", stream, self.streams())

    def measured(self) -> tuple[Signal, ...]:
        return self.run.measured

    def following(self, picks: np.ndarray, signals: dict[str, np.ndarray]) -> RegionalSimulation:
        run = self._ahead(picks, next(iter(signals.values())).shape[1])
        return replace(run, spliced=signals, unchanged=run.unchanged or run)

    @cached_property
    def _past(self) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The infections on the days before the date that can still lead to a death, and the state then."""
        signals, states = self._ahead(slice(None), 0).solved
        kept = self.run.lags(DEATHS).shape[1] if self._has_deaths else 1
        return signals[INFECTIONS][:, -kept:].copy(), states

    @property
    def _has_deaths(self) -> bool:
        stream = self.run.joint.density.streams.get(DEATHS)
        return stream is not None and stream.signal.name == INFECTIONS and not stream.is_stock

    @cached_property
    def _fatality(self) -> np.ndarray | None:
        """By draw, the mean over all people of their regions' fatality on the date."""
        if not self._has_deaths:
            return None
        run, people = self._ahead(slice(None), 1), self.run.joint.density.populations
        return np.array(run.by_draw(lambda row: run.scale(row, DEATHS)[self._day] @ people)) / people.sum()

    @property
    def _day(self) -> int:
        return (self.date - self.run.dates[0]).days

    def _ahead(self, rows: np.ndarray | slice, days: int) -> RegionalSimulation:
        return self.run.of(rows, self.date + (days - 1) * DAY)

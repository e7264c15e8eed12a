"""A fit's draws on one day, and what a policy may ask of the fit from there."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
import numpy as np

from epigrad._xla.compile import Compiler
from epigrad.core.arrays import Array
from epigrad.core.draws import MEDIAN, Draws, Reports
from epigrad.core.dynamics import Dynamics
from epigrad.core.inputs import Steps
from epigrad.core.model import Model, State
from epigrad.core.module import with_values
from epigrad.core.simulate import integrate
from epigrad.core.solver import Solver, require
from epigrad.errors import unknown_name
from epigrad.generative.streams import EARLIER_GROWTH, lag_weights
from epigrad.generative.varying import TRANSMISSION
from epigrad.infer.parameter import Values
from epigrad.posterior.rerun.onward import GOING_ON, after_the_window, extended, moved
from epigrad.posterior.rerun.record import Record
from epigrad.posterior.rerun.streams import daily_signals, streams_of

FATALITY = "fatality"


def draws_on(record: Record, day: int, seed: int) -> Draws:
    """Every draw at the start of that `day` of the window. `doubts` name the inputs that a plan does not continue."""
    models, inputs = record.models, record.inputs
    states = _starts(models) if day == 0 else require(*_states_on(models, inputs, np.float64(day)))
    now = {name: value for name in inputs if (value := _held_from(record, day, name)) is not None}
    return Draws(
        with_values(models, {name: value for name, value in now.items() if name in models.declarations()}),
        jax.device_get(states),
        now.get(TRANSMISSION, np.ones(len(record))),
        doubts=tuple(f"{name}_not_carried_over" for name in now if name in models.inputs),
        # A model's own parameter of that name may mean anything.
        fatality=None if FATALITY in models.declarations() else _on(record, FATALITY, day),
        population=record.population,
        _origin=_FromDay(record, day, seed),
        _picks=np.arange(len(record), dtype=float),
    )


def _on(record: Record, name: str, day: int) -> np.ndarray | None:
    """By draw, a parameter's value on that day, if the fit has it."""
    if name in record.paths:
        return record.paths[name][:, min(day, record.paths[name].shape[1] - 1)]
    return record.values.get(name)


def _held_from(record: Record, day: int, name: str) -> np.ndarray | None:
    """By draw, the value that something which varies has on `day`; None leaves the model's own."""
    kinds, path = {process["kind"] for process in record.processes.get(name, [])}, record.paths[name]
    if "doses" in kinds or (day == 0 and "known" not in kinds):
        return None
    return path[:, day] if day < path.shape[1] else after_the_window(record, name)


@dataclass(frozen=True, eq=False)
class _FromDay:
    """The `Origin` of a fit's draws."""

    record: Record
    day: int
    seed: int

    def paths(self, picks: np.ndarray, days: int, as_fitted: bool) -> dict[str, np.ndarray]:
        record, seed = self._of(picks)
        if as_fitted:
            whole = extended(record, self.day + days, seed).inputs
            return {name: path[:, self.day : self.day + days] for name, path in whole.items()}
        found = {}
        for name in record.inputs:
            if name not in record.models.inputs and any(
                each["kind"] in GOING_ON for each in record.processes.get(name, [])
            ):
                value = np.ones(len(record)) if name == TRANSMISSION else _on(record, name, self.day)
                found[name] = moved(record, name, np.asarray(value), self.day, days, seed)
        return found

    def quantity(self, picks: np.ndarray, name: str) -> np.ndarray:
        numbers = [known for known, draws in self.record.values.items() if draws.ndim == 1]
        if name not in numbers:
            raise unknown_name("quantity of the fit", name, numbers)
        return self._of(picks)[0].values[name]

    def measures(self) -> dict[str, bool]:
        return {name: bool(days[min(self.day, len(days) - 1)]) for name, days in self.record.measures.items()}

    def streams(self) -> list[str]:
        return list(streams_of(self.record))

    def reports(self, picks: np.ndarray, stream: str, every: int, steps: int) -> Reports:
        (record, seed), counted = self._of(picks), streams_of(self.record)[stream]
        by_lag = np.asarray(jax.vmap(lambda values: lag_weights(counted.delay, counted.stay, values))(record.values))
        # What each day before a decision adds to the mean count of the step that has just ended, the latest day first.
        by_day = np.array([np.convolve(each, np.full(every, 1 / every)) for each in by_lag])
        by_day = np.pad(by_day, [(0, 0), (0, -by_day.shape[1] % every)])

        scale = record.population * np.asarray(_on(record, counted.names["scale"], self.day))
        signal = daily_signals(record, (counted.signal,), max(self.day, 1), Compiler())[counted.signal.key]
        counts = (signal.reshape(*signal.shape[:2], -1) * scale.reshape(len(record), 1, -1)).sum(axis=2)
        before, zeros = self.day - 1 - np.arange(by_day.shape[1]), np.zeros(len(record))
        growth = np.outer(record.values.get(EARLIER_GROWTH, zeros), np.minimum(before, 0))
        recent = counts[:, np.maximum(before, 0)] * np.exp(growth)

        noise = np.zeros((len(record), steps))
        if seed is not None:
            noise = np.array([np.random.default_rng([seed, 0, number]).normal(size=steps) for number in record.numbers])
        weights, recent = (each.reshape(len(record), -1, every) for each in (by_day, recent))
        dispersion = record.values.get(counted.names.get("dispersion", ""), zeros)
        return Reports(counted.signal, scale, weights.sum(axis=2), recent.mean(axis=2), dispersion, noise)

    def _of(self, picks: np.ndarray) -> tuple[Record, int | None]:
        """The picked draws, and the seed of their random futures; or the median draw, which has no seed."""
        if (picks != MEDIAN).all():
            return self.record[picks], self.seed
        parts = self.record.models, self.record.values, self.record.paths
        models, values, paths = jax.tree.map(lambda leaf: np.median(leaf, axis=0, keepdims=True), parts)
        return replace(self.record, models=models, values=values, paths=paths, numbers=np.zeros(1, int))[
            0 * picks
        ], None


@jax.jit
def _starts(models: Model) -> State:
    return jax.vmap(lambda model: Dynamics.of(model).start())(models)


@jax.jit
def _states_on(models: Model, paths: Values, day: Array) -> tuple[State, Array]:
    def one(draw: tuple[Model, Values]) -> tuple[State, Array]:
        dynamics = Dynamics.of(draw[0], {name: Steps(daily, every=1.0) for name, daily in draw[1].items()})
        run, ok = integrate(dynamics, dynamics.start(), jnp.array([day]), Solver(rtol=1e-8))
        return {name: path[0] for name, path in run.states.items()}, ok

    return jax.lax.map(one, (models, paths))

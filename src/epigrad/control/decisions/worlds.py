"""One scenario, run on every draw of a fit: its daily infections and streams, with or without a policy."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from epigrad._xla.compile import Compiler
from epigrad.control.instance import Instance
from epigrad.control.problem import Horizon, Problem
from epigrad.control.scoring import Score
from epigrad.core.draws import Draws
from epigrad.core.signals import INFECTIONS, Signal
from epigrad.errors import InputError
from epigrad.posterior.rerun.record import Record
from epigrad.posterior.rerun.streams import Counted, daily_signals, expected_counts, streams_of
from epigrad.posterior.result import Fit


@dataclass(frozen=True)
class World:
    """`signals` are by draw and day, from the first day of the fit's window."""

    record: Record
    streams: Mapping[str, Counted]
    signals: Mapping[str, np.ndarray]

    @classmethod
    def of(cls, record: Record, days: int, compiler: Compiler) -> "World":
        streams = streams_of(record)
        return cls(record, streams, daily_signals(record, _signals(streams), days, compiler))

    def recording(self, scenario: Instance) -> Instance:
        """The scenario, set to record the signals that this world's streams count."""
        return replace(scenario, recorded=_signals(self.streams))

    def under(self, score: Score, day: int) -> "World":
        """This world, following a policy's run from `day` on. That run's scenario must come from `recording`."""
        spliced = {}
        for signal in _signals(self.streams):
            own = np.diff(score.run.signals[signal.key], axis=1) if signal.is_flow else score.stocks[signal.key][:, :-1]
            spliced[signal.key] = np.concatenate([self.signals[signal.key][:, :day], np.maximum(own, 0)], axis=1)
        return replace(self, signals=spliced)

    @property
    def infections(self) -> np.ndarray:
        """The people infected, by draw and day."""
        return self.record.population * self.signals[INFECTIONS]

    def counts(self, compiler: Compiler) -> dict[str, np.ndarray]:
        """Each stream's mean, by draw and day."""
        return expected_counts(self.record, self.streams, self.signals, compiler)


def check_fit(fit: object, verb: str) -> Fit:
    """`fit`, refused unless it is of one region."""
    if not isinstance(fit, Fit):
        raise InputError(f"{verb} takes a fit of one region, as eg.fit gives it, and not a {type(fit).__name__}.")
    return fit


def on_draws(problem: Problem | type[Problem], draws: Draws) -> Problem:
    """The problem with these draws in place of its model."""
    if isinstance(problem, type) and issubclass(problem, Problem):
        return problem(draws)
    if not isinstance(problem, Problem):
        raise InputError(f"A problem is needed, such as eg.problems.Lockdown(weeks=12), and not {problem!r:.80}.")
    return problem.replace(model=draws)


def days_of(horizon: Horizon) -> int:
    """The horizon's length, for a problem whose steps are whole days."""
    if horizon.unit != "day" or not float(horizon.every).is_integer():
        raise InputError("A fit runs by the day, so the problem's steps must be whole days. Choose another problem.")
    return round(horizon.length)


def _signals(streams: Mapping[str, Counted]) -> tuple[Signal, ...]:
    return tuple(dict.fromkeys([Signal(), *(stream.signal for stream in streams.values())]))

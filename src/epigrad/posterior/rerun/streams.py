"""A fit's streams of counts, rebuilt from its summary, and the daily signals that they count."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import jax
import numpy as np
import pandas as pd

from epigrad._xla.compile import Compiler, in_batches
from epigrad.core.arrays import Array
from epigrad.core.signals import INFECTIONS, Signal, find_signal
from epigrad.errors import SolveError
from epigrad.generative.delays import DailyShares
from epigrad.generative.epidemic import GRIDS, Epidemic, Paths
from epigrad.generative.likelihoods import Poisson
from epigrad.generative.streams import EARLIER_GROWTH, CountObservation, days_off
from epigrad.infer.parameter import Values
from epigrad.posterior.rerun.record import Record
from epigrad.results import Json

#: Fixed steps are fine enough if finer ones move no signal by more than this share of its highest value.
_AGREEMENT = 1e-5


@dataclass(frozen=True)
class Counted:
    """A stream. `names` are the fit's for its own parameters, and its counts begin on the day `first` of the window."""

    signal: Signal
    is_stock: bool
    names: Mapping[str, str]
    delay: DailyShares | None
    stay: DailyShares | None
    first: int

    def observation(self, record: Record, days: int) -> CountObservation:
        """What gives its mean on each of so many days."""
        dates, nothing = pd.date_range(record.window[0], periods=days), np.zeros(())
        names = {own: name for own, name in self.names.items() if name in record.values}
        weekdays: Values = {names["weekday"]: np.eye(7)[dates.day_of_week]} if "weekday" in names else {}
        special: Values = {names[own]: on for own, on in days_off(dates).items()} if "holiday" in names else {}
        return CountObservation(
            *(nothing, nothing, nothing, Poisson(), (), self.signal, np.asarray(record.population, float), None),
            *(self.delay, self.stay, weekdays, special, names["scale"]),
        )


def streams_of(record: Record) -> dict[str, Counted]:
    """The streams that count people. Surveys are left out, and so are counts out of a number of trials."""
    model, found = jax.tree.map(lambda leaf: leaf[0], record.models), {}
    for name, about in (record.summary.get("streams") or _of_the_first_release(record)).items():
        if about["kind"] in ("flow", "stock") and not about.get("trials"):
            signal = replace(find_signal(model, about["signal"]), classes=len(about.get("classes") or ()) or None)
            delay, stay = (about.get(lag) and DailyShares.described(about[lag]) for lag in ("delay", "stay"))
            first = max((pd.Timestamp(about["data"]["first"]) - record.window[0]).days, 0)
            found[name] = Counted(signal, about["kind"] == "stock", about["parameters"], delay, stay, first)
    return found


def _of_the_first_release(record: Record) -> dict[str, Json]:
    """It had cases and perhaps deaths, and recorded only their delays."""
    calendar = {name: name for name in ("weekday", "holiday", "after_holiday", "dispersion")}
    usual = {
        "cases": ("delay", calendar | {"scale": "reporting"}),
        "deaths": ("death_delay", {"scale": "fatality", "dispersion": "death_dispersion"}),
    }
    found = {}
    for name, (key, names) in usual.items():
        if names["scale"] in record.values:
            days = record.summary["settings"].get(key)
            delay = days and {"mean": days[0], "sd": days[1], "family": "gamma"}
            about = {"kind": "flow", "signal": INFECTIONS, "delay": delay, "parameters": names}
            found[name] = about | {"data": record.summary["data"]}
    return found


def daily_signals(record: Record, signals: tuple[Signal, ...], days: int, compiler: Compiler) -> dict[str, np.ndarray]:
    """Each signal by draw and day, from the window's first. The record's paths must be that long."""
    rows, coarse = (
        (jax.tree.leaves(record.models), {name: path[:, :days] for name, path in record.inputs.items()}),
        None,
    )
    first = jax.tree.map(lambda leaf: leaf[0], record.models)
    for grid in range(1, len(GRIDS)):
        epidemic = Epidemic(first, np.ones(()), np.asarray(days, float), days, signals, None, grid)
        fine = in_batches(compiler.bind(_signals, epidemic), rows)
        if coarse is not None and all(_agree(coarse[key], fine[key]) for key in fine):
            return fine
        coarse = fine
    raise SolveError("The model could not be solved for some draws: a rate is far too high. Make the change smaller.")


def _signals(epidemic: Epidemic, rows: tuple[list[Array], Paths]) -> dict[str, np.ndarray]:
    """The models come as their leaves, since a stored trace cannot take a class as an argument."""
    models = jax.tree.unflatten(jax.tree.structure(epidemic.model), rows[0])
    return jax.vmap(lambda *draw: epidemic.run_with_states(*draw)[0])(models, rows[1])  # type: ignore[return-value]


def _agree(coarse: np.ndarray, fine: np.ndarray) -> bool:
    with np.errstate(invalid="ignore"):
        return bool(np.all(np.abs(coarse - fine) <= _AGREEMENT * np.abs(fine).max(axis=1, keepdims=True)))


def expected_counts(
    record: Record, streams: Mapping[str, Counted], signals: Mapping[str, np.ndarray], compiler: Compiler
) -> dict[str, np.ndarray]:
    """Each stream's mean by draw and day, with its classes added up."""
    days = next(iter(signals.values())).shape[1]
    observations = {name: stream.observation(record, days) for name, stream in streams.items()}
    scales = {
        each.scale: record.paths[each.scale][:, :days] for each in observations.values() if each.scale in record.paths
    }
    values = {EARLIER_GROWTH: np.zeros(len(record))} | record.values
    return in_batches(compiler.bind(_means, observations), (values, dict(signals), scales)) if streams else {}


def _means(observations: dict[str, CountObservation], rows: tuple[Values, Paths, Paths]) -> dict[str, np.ndarray]:
    def one(values: Values, signals: Paths, scales: Paths) -> Paths:
        means = {
            name: each.expected(values, signals[each.signal.key], scales).mean for name, each in observations.items()
        }
        return {name: mean.reshape(len(mean), -1).sum(axis=1) for name, mean in means.items()}

    return jax.vmap(one)(*rows)  # type: ignore[return-value]

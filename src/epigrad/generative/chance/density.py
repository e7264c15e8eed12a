"""The joint density with the epidemic's own chance integrated out."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np

from epigrad._xla.compile import Compiler, in_parallel
from epigrad.core.arrays import Array, Vector
from epigrad.core.chance.events import Events
from epigrad.core.chance.simulate import require_sound
from epigrad.core.signals import Signal
from epigrad.generative.chance.epidemic import LONG, LUCK, ChanceEpidemic, under
from epigrad.generative.chance.linear_noise import Prediction, predictions
from epigrad.generative.chance.particles import Filtered, filtered
from epigrad.generative.chance.reports import Reports, Streams, by_row
from epigrad.generative.density import JointDensity
from epigrad.generative.epidemic import Paths, Route
from epigrad.generative.observation import Expected
from epigrad.generative.streams import CountObservation
from epigrad.infer.parameter import Values

#: The draws in one call of the particle filter.
_AT_ONCE = 20
#: A gradient's work is the days times the square of the states. So much takes a processor some minutes.
_MOST_WORK = 2e9


class FilteredDensity(JointDensity):
    """Its likelihood is the linear noise filter's. Values that include `luck` run that history of the epidemic."""

    epidemic: ChanceEpidemic
    observations: dict[str, CountObservation]  # type: ignore[assignment]

    @classmethod
    def of(cls, density: JointDensity, compiler: Compiler, leaps: int = 8) -> Self:
        own = {each.name: getattr(density, each.name) for each in fields(JointDensity)}
        own["epidemic"] = ChanceEpidemic.of(density.epidemic, compiler, leaps)
        return cls(**own)

    @property
    def solver_tolerance(self) -> float | None:
        """A particle filter corrects the steps' error with the approximation's, unless the series is long."""
        return None if self.epidemic.days > LONG else 1.0

    @property
    def patience(self) -> float:
        """The gradients after which a sampler that has failed is not tried again."""
        return _MOST_WORK / float(self.epidemic.days) / self.epidemic.layout.size**2

    def run(self, values: Values, route: Route = "plain") -> tuple[Paths, Paths]:
        if LUCK not in values:
            return super().run(values, route)
        paths = self.paths(values)
        return self.epidemic.run_with_states(self.epidemic.model_at(values), self.inputs(paths))[0], paths

    def paths(self, values: Values) -> Paths:
        return super().paths(values) | ({LUCK: values[LUCK]} if LUCK in values else {})

    def inputs(self, paths: Paths) -> Paths:
        return super().inputs(paths) | ({LUCK: paths[LUCK]} if LUCK in paths else {})

    def log_likelihood(self, values: Values, route: Route = "plain") -> Array:
        found = predictions(self.epidemic, *self._parts(values), route)
        return jnp.asarray(sum(each.log_probability.sum() for each in found.values()))

    def corrections(self, values: Values, expected: dict[str, Expected]) -> list[Array]:
        return []

    def predictions(self, values: Values) -> dict[str, Prediction]:
        """Each count given all earlier ones, by stream and row."""
        found = predictions(self.epidemic, *self._parts(values), "plain")
        return {
            name: jax.tree.map(lambda daily, s=s: by_row(s, daily), found[name])
            for name, s in self.observations.items()
        }

    def filtered(self, values: Values, seed: Array, particles: int) -> Filtered:
        """One pass of the particle filter."""
        return filtered(self.epidemic, *self._parts(values), seed, particles)

    def _parts(self, values: Values) -> tuple[Events, Vector, Paths, Streams]:
        paths = super().paths(values)
        (events, start), inputs = self.epidemic.events(self.epidemic.model_at(values)), self.inputs(paths)
        opening = under(events, {name: path[0] for name, path in inputs.items()})

        def first(signal: Signal) -> Array:
            return events.population * signal.now(opening.dynamics, jnp.zeros(()), events.shares(start))

        streams: Streams = {}, {}, {}
        for name, each in self.observations.items():
            streams[0][name], streams[1][name], streams[2][name] = Reports.of(each, values, paths, first(each.signal))
        return events, start, inputs, streams


def by_particles(
    density: FilteredDensity,
    draws: Mapping[str, Array],
    seeds: np.ndarray,
    particles: int,
    compiler: Compiler,
    cores: int | None = None,
) -> Filtered:
    """One pass of the particle filter for each draw, with its seed."""
    count, call = len(seeds), compiler.bind(_filtered, density)
    batches = np.resize(np.arange(count), (-(-count // _AT_ONCE), min(_AT_ONCE, count)))
    blank = np.zeros((particles, 0))
    parts = in_parallel(
        lambda rows: call({name: each[rows] for name, each in draws.items()}, seeds[rows], blank), batches, cores
    )
    found = jax.tree.map(lambda *each: np.concatenate(each)[:count], *parts)
    require_sound(density.epidemic.layout, found.fault)
    return found


def _filtered(density: FilteredDensity, draws: Values, seeds: Array, particles: Array) -> Filtered:
    """`particles` is empty, and has a row for each particle."""
    return jax.lax.map(lambda row: density.filtered(row[0], row[1], len(particles)), (draws, seeds))

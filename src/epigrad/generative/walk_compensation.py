"""A reparameterisation for long fits with reinfection and a random walk in transmission.

The counts fix infections so tightly that the walk must compensate for any change in the parameters of immunity. The
posterior is then a valley too narrow and curved to sample. So the compensating steps are computed, and the sampler
moves only the walk's departure from them.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Self

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy

from epigrad.core.arrays import Array, Matrix, Vector
from epigrad.core.dynamics import Dynamics, incidence, net_rates
from epigrad.core.flows import Flow
from epigrad.core.model import State
from epigrad.core.roles import Roles
from epigrad.core.rollout import FixedSteps, advance, rollout
from epigrad.core.signals import Signal
from epigrad.data import Counts
from epigrad.generative.density import JointDensity
from epigrad.generative.epidemic import Paths
from epigrad.generative.observation import Observed, Reach
from epigrad.generative.varying import TRANSMISSION
from epigrad.infer.parameter import Values
from epigrad.models import conventions

#: The solver's step (a stride) in infectious periods. This run only chooses coordinates, so it may be coarse.
_STRIDE = 0.7
_NOBODY = 1e-30
_SMOOTHING_DAYS, _FEWEST = 5, 0.3


class WalkCompensation(eqx.Module):
    """Runs the model with its infections forced onto a given course, and finds the transmission that this needs."""

    #: The walk's daily columns.
    columns: Matrix
    days: Array
    removal: Array
    #: The log of scale · infections as each stride begins, and as the last one ends.
    course: Vector
    #: The steps that come nearest to a path of log transmission, which is given as each stride begins.
    nearest: Matrix
    walk: str = eqx.field(static=True)
    scale: str = eqx.field(static=True)
    #: The name of the count that sets the seed.
    seed: str = eqx.field(static=True)
    stride: int = eqx.field(static=True)

    def steps(self, density: JointDensity, values: Values) -> Vector:
        paths = density.paths(values | {self.walk: np.zeros(self.columns.shape[1])})
        inputs = jax.tree.map(self._by_stride, density.inputs(paths))
        scale = self._at_edges(paths[self.scale]) if self.scale in paths else values[self.scale]
        course = self.course - jnp.log(scale)
        del inputs[TRANSMISSION]

        def step(
            number: Array, state: State, dynamics: Dynamics, given: tuple[Paths, Array, Array]
        ) -> tuple[State, Array]:
            t, (now, first, last) = number * self.stride, given
            dynamics = dynamics.under(now)
            field = partial(_held_to_course, self.stride, t, first, last)
            after = advance(field, t, float(self.stride), state, dynamics, FixedSteps(diffrax.Bosh3))
            return after, first - jnp.log(dynamics.rates(t, state)[1])

        # The run starts on the course, so it does not depend on the fitted seed, which needs no compensation.
        epidemic, strides = density.epidemic, jnp.ceil(self.days / self.stride).astype(int)
        dynamics = Dynamics.of(epidemic.model_at(values | {self.seed: epidemic.population * jnp.exp(self.course[0])}))
        given = epidemic.start(dynamics), dynamics, (inputs, course[:-1], course[1:])
        needed = rollout(given, strides, step, jnp.zeros(len(course) - 1))
        return self.nearest @ (needed - jnp.log(self._at_edges(paths[TRANSMISSION])[:-1]))

    def curve(self, density: JointDensity, values: Values) -> Array:
        counting = replace(density, epidemic=replace(density.epidemic, signals=(Signal(),)))
        signals, paths = counting.run(values)
        return paths.get(self.scale, values[self.scale]) * signals[Signal().key]

    def along(self, curve: np.ndarray) -> Self:
        days, strides = int(self.days), math.ceil(len(self.columns) / self.stride)
        log, middles, edges = np.log(curve[:days]), np.arange(days) + 0.5, self.stride * np.arange(strides + 1)
        infectivity = np.clip(np.gradient(log) + self.removal, 0.02, 2)[:, None]

        def effect(paths: np.ndarray) -> np.ndarray:
            """Of changes in log transmission, on log infections."""
            return paths + np.cumsum(infectivity * paths, axis=0) - infectivity * paths / 2

        run = edges[:-1] < days
        between = scipy.interpolate.CubicSpline(edges[:-1][run], np.eye(strides)[run])(middles)
        own = effect(np.asarray(self.columns[:days]))
        nearest = np.linalg.solve(own.T @ own + 0.01 * np.eye(own.shape[1]), own.T @ effect(between))
        return replace(self, course=np.interp(edges, middles, log), nearest=nearest)

    def _by_stride(self, daily: Array) -> Array:
        """The mean over each stride."""
        whole = jnp.concatenate([daily, jnp.repeat(daily[-1:], -len(daily) % self.stride, axis=0)])
        return whole.reshape(-1, self.stride, *daily.shape[1:]).mean(axis=1)

    def _at_edges(self, daily: Array) -> Array:
        edges = self.stride * np.arange(len(self.course))
        before, after = (np.clip(edges - back, 0, len(daily) - 1) for back in (1, 0))
        return (daily[before] + daily[after]) / 2


def compensation_of(density: JointDensity, streams: Mapping[str, Observed], anchor: Reach) -> WalkCompensation | None:
    """For a walk in transmission in a model with reinfection, where the `anchor` counts new infections."""
    epidemic, varying = density.epidemic, density.varying.get(TRANSMISSION)
    stream = next(stream for stream in streams.values() if stream.reach is anchor)
    if varying is None or anchor.history is None or stream.counts is None or stream.classes:
        return None
    walks = {
        each.name: varying.columns(each.name)
        for each in density.parameters
        if each.traits.scale and not each.traits.centred
    }
    walk, columns = next(((name, columns) for name, columns in walks.items() if columns is not None), ("", None))
    if (seeding := epidemic.seeding) is None:
        return None
    if columns is None or not Roles.of(Dynamics.of(epidemic.model)).reinfects:
        return None
    removal, delay = conventions.removal_rate(epidemic.model), stream.about["delay"]
    stride, empty = int(np.clip(_STRIDE / removal, 1, 7)), np.zeros(0)
    daily = _by_day_of_infection(stream.counts, anchor.lead - (delay["mean"] if delay else 0), len(columns))
    blank = WalkCompensation(
        columns, epidemic.days, np.asarray(removal), empty, empty, walk, anchor.scale, seeding.count, stride
    )
    return blank.along(daily / epidemic.population)


def _by_day_of_infection(counts: Counts, first: float, length: int) -> np.ndarray:
    """Smooth counts above 0 for each day, given the day to which the `first` of them belongs."""
    starts, ends = ((days - counts.starts[0]).days.to_numpy() for days in (counts.starts, counts.series.index))
    known = counts.series.notna().to_numpy()
    rates = counts.series.to_numpy() / (ends - starts + 1)
    daily = np.interp(np.arange(length), first + (starts + ends)[known] / 2, rates[known])
    return np.fmax(scipy.ndimage.gaussian_filter1d(daily, _SMOOTHING_DAYS), _FEWEST)


def _held_to_course(
    stride: int, start: Array, first: Array, last: Array, t: Array, state: State, dynamics: Dynamics
) -> State:
    flows = dynamics.flows(t, state)
    factor = jnp.exp(first + (last - first) * (t - start) / stride) / incidence(flows)

    def steered(flow: Flow) -> Flow:
        rate = flow.rate * factor
        if flow.source is not None and jnp.shape(rate) == jnp.shape(state[flow.source]):
            # A very active class can empty within a stride, which would make the step unstable.
            rate /= jnp.sqrt(jnp.sqrt(1 + (rate * stride / (2 * state[flow.source] + _NOBODY)) ** 4))
        return replace(flow, rate=rate)

    return net_rates([steered(flow) if flow.transmits else flow for flow in flows], state)

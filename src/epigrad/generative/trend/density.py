"""The posterior of a trend model's parameters, with its weekly states integrated out; and its simulation ahead."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Array, Matrix, Vector
from epigrad.core.model import Names
from epigrad.core.module import with_values
from epigrad.generative.registry import own_values
from epigrad.generative.trend import filter as kalman
from epigrad.generative.varying import Term
from epigrad.infer.parameter import Parameter, Values
from epigrad.models.trend import Trend

#: Weekday effects tilt a week's counts even without growth. These are the sd of that tilt at the start, and of its
#: weekly change.
_TILT_START, _TILT_DRIFT = 0.5, 0.055


class Seen(NamedTuple):
    """The data by week. `offset` is the log of the share of the week that `total` covers, and `doubt` its variance."""

    #: Whether the week is in the window, and not padding after it.
    inside: Vector
    known: Vector
    total: Vector
    offset: Vector
    doubt: Vector
    #: For daily counts: whether the tilt is known, the tilt, and its variance from counting.
    tilt: tuple[Vector, Vector, Vector] | None


class Future(NamedTuple):
    """Random numbers for one future: normal ones for the states now, and then for each week."""

    now: Vector
    shocks: Matrix
    noise: Vector
    kind: Vector


class TrendDensity(eqx.Module):
    """A trend model with its data. `t` holds the times of the days in the weeks of `seen`, and in the horizon."""

    model: Trend
    parameters: tuple[Parameter, ...]
    held: Values
    transmission: tuple[Term, ...]
    reporting: tuple[Term, ...]
    seen: Seen
    t: Vector
    first_level: Array
    log_peak: Array
    states: tuple[str, ...] = eqx.field(static=True)

    def log_priors(self, values: Values) -> Values:
        return {each.name: each.prior(values).log_prob(values[each.name]) for each in self.parameters}

    def log_density(self, values: Values) -> Array:
        return sum(self.log_priors(values).values(), self.filtered(values)[1])

    def derived(self, values: Values) -> Values:
        return {}

    def solver_error(self, values: Values) -> Array:
        return jnp.zeros(())

    def filtered(self, values: Values) -> tuple[kalman.Belief, Array]:
        """What is known of the states in the window's last week, and the log likelihood less a constant."""
        model, weeks = self._model(values), len(self.seen.total)
        transmission, reporting = self._paths(values)
        start = model.start(self.first_level, self.log_peak)
        pairs = [start[name] for name in self.states] + [(0.0, _TILT_START)] * (self.seen.tilt is not None)
        mean, sd = (jnp.stack([jnp.asarray(pair[k], float) for pair in pairs]) for k in (0, 1))
        noise = values["noise"] ** 2 + kalman.IS_STRAY * values["stray_noise"] ** 2
        read = 1.0 * np.isin(np.arange(len(pairs)), (1, len(self.states)))

        def week(belief: kalman.Belief, given: tuple[Seen, Array, Array]) -> tuple[kalman.Belief, Array]:
            seen, change, scale = given
            later = kalman.predicted(self._step(model, change), belief)
            later, score = kalman.after_count(later, seen.total, seen.offset + scale, noise + seen.doubt, seen.known)
            if seen.tilt is not None:
                known, tilt, variance = seen.tilt
                later, more = kalman.after_tilt(later, read, tilt, variance, values["shape_noise"], known)
                score += more
            return jax.tree.map(lambda new, old: jnp.where(seen.inside, new, old), later, belief), score

        given = (self.seen, transmission[:weeks], reporting[:weeks])
        belief, scores = jax.lax.scan(week, kalman.Belief(mean, jnp.diag(sd**2)), given)
        return belief, scores.sum()

    def ahead(self, values: Values, futures: Future) -> tuple[Matrix, Matrix]:
        """For each future, the log of the Poisson mean and the growth: in the window's last week, and those to come."""
        model, size = self._model(values), len(self.states)
        belief, _ = self.filtered(values)
        root = jnp.linalg.cholesky(belief.covariance[:size, :size] + 1e-12 * np.eye(size))
        rows = self.seen.inside.sum() - 1 + np.arange(futures.noise.shape[1])
        transmission, reporting = (path[rows] for path in self._paths(values))

        def run(future: Future) -> tuple[Vector, Vector]:
            def week(states: Vector, given: tuple[Array, Vector, Array]) -> tuple[Vector, Vector]:
                change, shocks, upset = given
                later = self._step(model, change)(states, shocks, upset)
                return later, later

            now, upset = belief.mean[:size] + root @ future.now, jnp.asarray(kalman.IS_UPSET)[future.kind]
            path = jnp.vstack([now, jax.lax.scan(week, now, (transmission[1:], future.shocks[1:], upset[1:]))[1]])
            stray = jnp.asarray(kalman.IS_STRAY)[future.kind] * values["stray_noise"]
            return path[:, 0] + reporting + jnp.hypot(values["noise"], stray) * future.noise, path[:, 1]

        return jax.vmap(run)(futures)

    def _model(self, values: Values) -> Trend:
        return with_values(self.model, {name: values[name] for name in self.model.declarations() if name in values})

    def _step(self, model: Trend, transmission: Array) -> kalman.Step:
        size = len(self.states)

        def step(states: Vector, shocks: Vector, upset: Array | float) -> Vector:
            y, shock = (Names("state", dict(zip(self.states, each, strict=False))) for each in (states, shocks))
            u = Names("input", {"transmission": transmission, "log_peak": self.log_peak, "upset": upset})
            later = model.week(y, u, shock)
            return jnp.stack([*(later[name] for name in self.states), *(states[size:] + _TILT_DRIFT * shocks[size:])])

        return step

    def _paths(self, values: Values) -> tuple[Vector, Vector]:
        """The weekly means of the processes on transmission and on reporting, about their means in the window."""

        def weekly(terms: tuple[Term, ...]) -> Vector:
            daily = sum((term.process.path(own_values(term.names, values), self.t) for term in terms), 0 * self.t)
            path, inside = daily.reshape(-1, 7).mean(axis=1), self.seen.inside
            return path - (path[: len(inside)] * inside).sum() / inside.sum()

        return weekly(self.transmission), weekly(self.reporting)

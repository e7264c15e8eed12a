"""The likelihood with each region's latent paths integrated out, by an extended Kalman filter.

Each week the model predicts every region's count from the earlier counts alone. The prediction errors give the
likelihood, and then update the number infected and the latent paths. No count helps to predict itself, since that would
mistake noise for depletion.

Neighbours' paths are correlated alike at every time scale. Such a separable covariance leaves each region's filter as
it is, and only correlates the errors of one week. That is exact if the regions' counts are equally precise.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from epigrad.core.arrays import Array, Matrix, Vector
from epigrad.core.signals import INFECTIONS
from epigrad.generative.regions import latent
from epigrad.generative.regions.distance import VECTOR
from epigrad.generative.regions.latent import Innovation, LatentState
from epigrad.generative.regions.transition import CoupledRegions, Incidence, RegionalState, Week
from epigrad.infer.filter import Gaussian, run_filter
from epigrad.infer.parameter import Values

_BY_REGION = ("cases", "before", "known", "scored", "named", "reporting")
#: The compartments, and the distribution of the latent states.
Estimate: TypeAlias = tuple[RegionalState, Gaussian[LatentState]]


class Course(NamedTuple):
    """The epidemic by week and region; only the `shared` path is by week alone.

    `log_density` is that of the counts and of any latent values that were sampled, were the regions independent.
    `log_expected` and `variance` are the predicted mean and variance of a log count. `errors` are the standardised
    innovations, and the square of a `loading` is the share of one's variance that neighbours may have in common.

    The rest are estimates that have seen the week's count. `local` and `reporting` are the logs of the region's own
    factors. `infected`, `ever_infected` and `infections` are at the end of each week. `signals` are for the streams.
    """

    shared: Vector
    log_density: Matrix
    log_expected: Matrix
    variance: Matrix
    errors: Matrix
    loadings: Matrix
    local: Matrix
    reporting: Matrix
    infected: Matrix
    infections: Matrix
    ever_infected: Matrix
    signals: Values


_Prediction: TypeAlias = tuple[RegionalState, Incidence, Gaussian[LatentState], Array, Values]


@dataclass(frozen=True)
class RegionalKalmanFilter:
    """The `Filter` of regions together, along a shared path. See `shared_of` for a path that is `net`.

    Its Jacobians are those of an SIR model, in closed form, and each region has a covariance of its own. Entries after
    the first `count` regions are padding.
    """

    transition: CoupledRegions
    people: Vector
    count: int
    net: bool

    def predict(self, state: Estimate, period: tuple[Week, Array]) -> _Prediction:
        """Correct the number infected, and step the compartments at the mean of the latent states."""
        (now, gaussian), (week, shared), regions = state, period, self.transition
        now, infectivity = regions.rescaled(now, gaussian.mean.infected, week.t, week.inputs)
        shared = shared_of(shared, (infectivity + regions.explained(now, week))[: self.count], self.net)
        after, passed = regions.step(now, week, shared + gaussian.mean.transmission)
        return (
            after,
            latent.computed_once(passed, self.people),
            gaussian,
            shared,
            regions.measured(now, week.t, week.inputs),
        )

    def update(self, prediction: _Prediction, period: tuple[Week, Array]) -> tuple[Estimate, Course]:
        """Score the log counts, update the latent states, and let people see the counts."""
        (after, passed, gaussian, shared, signals), week, regions = prediction, period[0], self.transition
        values, prior = regions.values, gaussian.mean
        mean = self.people * (week.reporting * jnp.exp(prior.reporting)) * passed.new
        # Half a case keeps the log of 0 finite, and offsets the mean of the log of a Poisson count.
        expected = jnp.sqrt(mean**2 + 0.5**2)
        error = jnp.where(week.known, jnp.log((week.cases + 0.5) / expected), 0.0)
        noise = values["weekly_dispersion"] ** 2 + 1 / jnp.where(week.scored, expected, week.cases + 0.5)
        responses = latent.responses(passed.new / passed.infected, regions.own_force(passed.infected))
        chance = latent.chance_variance(values, week.before)
        later, variance = latent.updated(gaussian, values, Innovation(error, week.known, *responses, chance, noise))
        cases = jnp.where(week.known, week.cases, expected)
        apart = (responses[0].to_transmission ** 2 * chance + noise) / variance
        course = Course(
            shared,
            jnp.where(week.scored, -0.5 * (error**2 / variance + jnp.log(2 * jnp.pi * variance)), 0.0),
            jnp.log(expected),
            variance,
            error / jnp.sqrt(variance),
            week.scored * jnp.sqrt(jnp.maximum(1 - apart, 1e-12)),
            later.mean.transmission,
            later.mean.reporting,
            regions.infected(after) * jnp.exp(later.mean.infected),
            after.infections,
            regions.ever_infected(after, week.t, week.inputs),
            signals | {INFECTIONS: passed.new * jnp.exp(error * (1 - noise / variance))},
        )
        return (regions.having_seen(after, passed, cases / self.people), later), course


def filtered(
    regions: CoupledRegions, people: Vector, start: RegionalState, weeks: Week, path: Vector, net: bool
) -> tuple[Course, Estimate]:
    """Run the filter along a shared `path`. Give its course, and its estimate as the next week begins."""
    count = len(people)
    spare, first = -count % VECTOR, (start, latent.initial(regions.values, count))

    def filled(each: Array) -> Array:
        """Pad with copies of the last region, which infect nobody."""
        return jnp.concatenate([each, jnp.repeat(each[..., -1:], spare, axis=-1)], axis=-1)

    weeks = Week._make(filled(each) if name in _BY_REGION else each for name, each in weeks._asdict().items())
    # With a copy for each region, a parameter's gradient is summed over the regions once, and not every week.
    values: Values = {
        name: jnp.full(count + spare, value) for name, value in regions.values.items() if not jnp.ndim(value)
    }
    regions = replace(regions, values=values, shares=jnp.pad(regions.shares, (0, spare)))
    if regions.destinations is not None:
        regions = replace(regions, destinations=jnp.pad(filled(regions.destinations.T).T, [(0, 0), (0, spare)]))
    method = RegionalKalmanFilter(regions, filled(people), count, net)
    end, course = run_filter(method, jax.tree.map(filled, first), (weeks, path), recompute=True)
    by_region, end = jax.tree.map(lambda each: each[..., :count], (course[1:], end))
    return Course(course.shared, *by_region), end


def shared_of(path: Array, infectivity: Vector, net: bool) -> Array:
    """Give a week's shared log transmission.

    A `net` path holds instead the mean over regions of the log of daily infections per infected person. The counts fix
    that whatever the parameters are, so the sampler moves it. The shift between the two has a Jacobian of 1.
    """
    return path - jnp.mean(infectivity) if net else path

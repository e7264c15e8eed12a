"""Each region's latent states: the filter's normal distribution of them, and its update by a week's count."""

from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp

from epigrad.core.arrays import Array, Vector
from epigrad.generative.state_space import WEEK
from epigrad.infer.filter import Gaussian
from epigrad.infer.parameter import Values

T = TypeVar("T")

#: The sd of the log of the infected at the start, about what the first count suggests.
FIRST_SD = 1.0


class LatentState(NamedTuple):
    """A region's latent states, each an array over the regions.

    They are the error in the log of the infected, the slow level and the drift of log transmission, and the drift
    of log reporting. XLA runs separate arrays faster than one stacked array.
    """

    infected: Array
    level: Array
    drift: Array
    reporting: Array

    @property
    def transmission(self) -> Vector:
        """The region's own log transmission."""
        return self.level + self.drift


_SCALES = ("local_level", "local_drift", "local_reporting")


def initial(values: Values, regions: int) -> Gaussian[LatentState]:
    """Give the distribution before any count. The level and the drifts are stationary."""
    zero, sds = jnp.zeros(regions), (FIRST_SD, *(values[f"{name}_scale"] for name in _SCALES))
    rows = (LatentState(*(zero + (row == column) * sd**2 for column in range(4))) for row, sd in enumerate(sds))
    return Gaussian(LatentState(zero, zero, zero, zero), tuple(rows))


def simulate(first: Gaussian[LatentState], values: Values, normals: Array) -> LatentState:
    """Draw the states by week, from standard `normals` of shape (weeks, 4, regions).

    The first week's are conditioned on each other in turn, which a variance of 0 does not upset.
    """
    drawn, covariance = jnp.array(first.mean), jnp.array(first.covariance)
    for row, normal in enumerate(normals[0]):
        loading = covariance[row] / jnp.sqrt(jnp.maximum(covariance[row, row], 1e-14))
        drawn, covariance = drawn + loading * normal, covariance - loading[:, None] * loading
    left, added = (jnp.array(each)[:, None] for each in reversion(values))
    later = jax.lax.scan(lambda now, normal: (left * now + jnp.sqrt(added) * normal,) * 2, drawn, normals[1:])[1]
    return LatentState(*jnp.concatenate([drawn[None], later]).swapaxes(0, 1))


def given_infected(gaussian: Gaussian[LatentState], error: Vector) -> Gaussian[LatentState]:
    """Condition on the log of the infected being `error` above its mean."""
    mean, covariance = jnp.array(gaussian.mean), jnp.array(gaussian.covariance)
    slopes = covariance[0] / (covariance[0, 0] + 1e-300)
    rows = covariance - slopes[:, None] * covariance[0]
    return Gaussian(LatentState(*(mean + slopes * error)), tuple(LatentState(*row) for row in rows))


class Response(NamedTuple):
    """How the log of something moves with the log of the infected as the week begins, and with log transmission."""

    to_infected: Array
    to_transmission: Array

    def to(self, change: LatentState) -> Vector:
        return self.to_infected * change.infected + self.to_transmission * change.transmission


def responses(generations: Vector, own: Vector) -> tuple[Response, Response]:
    """Give the responses of a week's infections, and of the infected at its end, in a linearised SIR model.

    `generations` are the week's infections per infected person, and `own` is the share of them caused from within the
    region.
    """
    imported = generations * (1 - own) + 1e-4
    gone = -jnp.expm1(-imported)
    lasting = gone / imported
    within = generations * (1 - lasting) / imported
    return Response(own * lasting, 1 + own * within), Response(1 - gone, generations * lasting)


def chance_variance(values: Values, before: Vector) -> Vector:
    """Give the variance that clusters add to log transmission: at most 1, and less the more cases came `before`."""
    return values["clustering"] ** 2 / (before + values["clustering"] ** 2 + 1e-12)


def reversion(values: Values) -> tuple[LatentState, LatentState]:
    """Give the share of each state that remains after a week, and the variance added; both 0 for the infected."""
    zero, left = jnp.zeros(()), [jnp.exp(-WEEK / values[f"{name}_days"]) for name in _SCALES]
    added = [values[f"{name}_scale"] ** 2 * (1 - each**2) for name, each in zip(_SCALES, left, strict=True)]
    return LatentState(zero, *left), LatentState(zero, *added)


class Innovation(NamedTuple):
    """One week's observation, for the filter.

    `error` is the log count less its prediction, if the count is `known`. `counted` and `end` are the responses of the
    count and of the infected at the week's end. `chance` and `noise` are the variances that this week alone adds to log
    transmission and to the log count.
    """

    error: Vector
    known: Array | bool
    counted: Response
    end: Response
    chance: Array
    noise: Array


def computed_once(tree: T, finite: Array) -> T:
    """Return `tree` unchanged, but in a form that makes XLA compute it only once.

    XLA recomputes sums and products wherever they are read, but never a division, in the gradient either. So this
    divides by a 1 that it cannot simplify away, made from some `finite` numbers.
    """
    one = 1 + 0 * jax.lax.stop_gradient(finite)
    return jax.tree.map(lambda each: each / one, tree)


def updated(gaussian: Gaussian[LatentState], values: Values, week: Innovation) -> tuple[Gaussian[LatentState], Vector]:
    """Take a Kalman step. Give the distribution as the next week begins, and the innovation's variance."""
    left, added = reversion(values)
    counted, end = computed_once((week.counted, week.end), week.chance)

    def seen(change: LatentState) -> Vector:
        return counted.to(change) + change.reporting

    def moved(change: LatentState) -> LatentState:
        return LatentState(end.to(change), *(kept * each for kept, each in zip(left[1:], change[1:], strict=True)))

    with_count = computed_once(LatentState(*map(seen, gaussian.covariance)), week.chance)
    variance = seen(with_count) + counted.to_transmission**2 * week.chance + week.noise
    with_count, by_chance = moved(with_count), end.to_transmission * week.chance
    with_count = with_count._replace(infected=with_count.infected + by_chance * counted.to_transmission)
    with_count, weight = computed_once(with_count, week.chance), week.known / variance

    spread = [moved(LatentState(*column)) for column in zip(*map(moved, gaussian.covariance), strict=True)]
    added = added._replace(infected=by_chance * end.to_transmission)

    def entry(row: int, column: int) -> Vector:
        before = spread[row][column] + added[row] if row == column else spread[row][column]
        return before - weight * with_count[row] * with_count[column]

    covariance = tuple(LatentState(*(entry(*sorted((row, column))) for column in range(4))) for row in range(4))
    # The model's own states hold the expected infected, so only the correction to them is carried.
    parts = zip(left, gaussian.mean, with_count, strict=True)
    return Gaussian(
        LatentState(*(kept * mean + weight * week.error * gain for kept, mean, gain in parts)), covariance
    ), variance

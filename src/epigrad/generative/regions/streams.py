"""Further streams of regions together, such as deaths, with each region's own scale integrated out.

A region's log scale differs from the common one by a constant and a drift. A dynamic generalised linear model (West,
Harrison and Migon 1985) follows both from week to week, and predicts each count by a negative binomial.
"""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Array, Matrix, Vector
from epigrad.core.logarithms import log
from epigrad.core.model import Model
from epigrad.core.parameters import Declaration
from epigrad.core.signals import INFECTIONS, Signal, find_signal
from epigrad.generative.delays import DailyShares
from epigrad.generative.likelihoods import NegativeBinomial
from epigrad.generative.registry import POSITIVE, ParameterSpec
from epigrad.generative.state_space import WEEK
from epigrad.generative.streams import lag_weights
from epigrad.infer.parameter import Traits, Values
from epigrad.results import Json

#: Each is named after the stream's scale, as `fatality_spread` is.
OF_THE_SCALE = {
    "spread": ParameterSpec("LogNormal(log(0.3), 0.7)", Declaration(low=0), Traits(nuisance=True)),
    "local_scale": ParameterSpec("LogNormal(log(0.2), 0.7)", Declaration(low=0), Traits(nuisance=True)),
    "local_days": ParameterSpec("LogNormal(log(45), 0.7)", POSITIVE, Traits(nuisance=True)),
}
#: A stream may run ahead of the cases by so many weeks.
_AHEAD = 3


class Departure(NamedTuple):
    """The normal distribution of each region's constant and drift: their means, variances and covariance."""

    level: Array
    drift: Array
    of_level: Array
    of_drift: Array
    of_both: Array


class Followed(NamedTuple):
    """By week and region: a count's predicted `mean` and `concentration`, and the log of the region's own scale."""

    mean: Matrix
    concentration: Matrix
    departure: Matrix
    last: Departure


class RegionalStream(eqx.Module):
    """`counts` are by week and region: a flow's totals, or a stock's means. They are 0 where not `scored`."""

    counts: Matrix
    scored: Array
    delay: DailyShares | None
    stay: DailyShares | None
    signal: Signal = eqx.field(static=True)
    scale: str = eqx.field(static=True)
    dispersion: str = eqx.field(static=True)
    is_stock: bool = eqx.field(static=True)

    @classmethod
    def of(cls, about: Json, model: Model) -> "RegionalStream":
        """The first weeks are not scored, since their counts follow from infections before the window."""
        counts, lags = np.array(about["observed"], float), [about["delay"], about["stay"]]
        reach = sum(each["mean"] + each["sd"] for each in lags if each)
        scored = np.isfinite(counts) & (np.arange(len(counts)) >= math.ceil(reach / WEEK))[:, None]
        delay, stay = (each and DailyShares.described(each) for each in lags)
        names = about["scale"], about["dispersion"], about["kind"] == "stock"
        return cls(np.where(scored, counts, 0.0), scored, delay, stay, find_signal(model, about["signal"]), *names)

    def lags(self, values: Values) -> Vector:
        """What a day's signal adds to the count of that day, of the next, and so on."""
        return lag_weights(self.delay, self.stay, values)

    def follow(self, values: Values, signal: Matrix, scale: Matrix, reported_after: Array) -> Followed:
        """Predict each week's counts from the earlier ones. The `signal` is dated as the cases are reported.

        Infections are a week's total, and any other signal is seven times its value as the week begins.
        """
        daily, weeks = self.lags(values), len(signal)
        lags = np.arange(len(daily)) - reported_after - (self.signal.name != INFECTIONS) * WEEK / 2
        weights = in_weeks(daily, lags, range(-_AHEAD, len(daily) // WEEK + 2))
        padded = jnp.pad(signal, [(len(weights) - 1 - _AHEAD, _AHEAD), (0, 0)], "edge")
        usual = scale * sum(each * padded[k : k + weeks] for k, each in enumerate(weights[::-1])) + 1e-30
        left, added = self._reversion(values)
        noise = jnp.log1p(values[self.dispersion] ** 2)

        def week(now: Departure, row: tuple[Vector, Vector, Array]) -> tuple[Departure, tuple[Vector, Vector, Vector]]:
            usual, count, scored = row
            with_level, with_drift = now.of_level + now.of_both, now.of_drift + now.of_both
            variance = with_level + with_drift + noise
            mean, concentration = usual * jnp.exp(now.level + now.drift + (variance - noise) / 2), 1 / variance + 0.5
            # The conjugate gamma's update, as the mean and the variance of a log.
            shift = scored * log((1 + variance * count) / (1 + mean / concentration)) / variance
            gain = scored * count / (1 + variance * count)
            level, drift = now.level + with_level * shift, now.drift + with_drift * shift
            later = Departure(
                level,
                left * drift,
                now.of_level - gain * with_level**2,
                left**2 * (now.of_drift - gain * with_drift**2) + added,
                left * (now.of_both - gain * with_level * with_drift),
            )
            return later, (mean, concentration, level + drift)

        zero = jnp.zeros(signal.shape[1])
        level, drift = (zero + values[f"{self.scale}_{name}"] ** 2 for name in ("spread", "local_scale"))
        rows = usual / WEEK if self.is_stock else usual, self.counts, 1.0 * self.scored
        last, found = jax.lax.scan(week, Departure(zero, zero, level, drift, zero), rows)
        return Followed(*found, last)

    def log_likelihood(self, followed: Followed) -> Array:
        noise = {"dispersion": jnp.ones(()), "days": followed.concentration}
        return jnp.sum(self.scored * NegativeBinomial().log_kernel(self.counts, followed.mean, noise))

    def ahead(self, values: Values, last: Departure, normals: Array) -> Matrix:
        """Draw the log of each region's own scale after the window, from `normals` of shape (weeks, 2, regions)."""
        (left, added), sd = self._reversion(values), jnp.sqrt(last.of_level + 1e-14)
        loading = last.of_both / sd
        first = last.drift + loading * normals[0, 0] + jnp.sqrt(jnp.abs(last.of_drift - loading**2)) * normals[0, 1]
        later = jax.lax.scan(lambda now, each: (left * now + jnp.sqrt(added) * each,) * 2, first, normals[1:, 1])[1]
        return last.level + sd * normals[0, 0] + jnp.concatenate([first[None], later])

    def _reversion(self, values: Values) -> tuple[Array, Array]:
        left = jnp.exp(-WEEK / values[f"{self.scale}_local_days"])
        return left, values[f"{self.scale}_local_scale"] ** 2 * (1 - left**2)


def in_weeks(shares: Vector, days: Array, weeks: range) -> Vector:
    """Divide the share of each lag in `days` between the two nearest `weeks`, which keeps the mean."""
    lags = jnp.clip(days / WEEK, weeks[0], weeks[-1])
    return jnp.maximum(1 - jnp.abs(lags - np.array(weeks)[:, None]), 0) @ shares

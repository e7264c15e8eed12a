"""The observed part of a fit: from infections to the likelihood of counts and surveys."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import helmert

from epigrad.inference.epidemic import Values

# Keeps the logarithm finite on padded days, and where an epidemic has died out altogether.
_FLOOR = 1e-100
#: From six contrasts to seven weekday effects that sum to zero: the same law as seven normals less their mean.
HELMERT = helmert(7).T


def log_gamma(x: Any) -> Any:
    """log Γ(x) for x > 0, by Stirling's series at x + 6, to within 1e-11.

    With its derivative it takes two logarithms. JAX's `gammaln` also serves x < 0, and takes several times as long.
    """
    shifted, pair = x + 6, x * (x + 5)
    inverse = 1 / shifted
    square = inverse**2
    series = inverse * (1 / 12 - square * (1 / 360 - square * (1 / 1260 - square * (1 / 1680 - square / 1188))))
    stirling = (shifted - 0.5) * jnp.log(shifted) - shifted + 0.5 * np.log(2 * np.pi) + series
    return stirling - jnp.log(pair * (pair + 4) * (pair + 6))


def negative_binomial(counts: Any, mean: Any, concentration: Any) -> Any:
    """The log probability of `counts` with variance mean + mean² / concentration, less the constant log(counts!)."""
    odds, total = mean / concentration, counts + concentration
    return log_gamma(total) - log_gamma(concentration) + counts * jnp.log(odds) - total * jnp.log1p(odds)


class Reports(eqx.Module):
    """A series of counts: a share of infections, reported after a delay and by the calendar, with noise.

    `period` gives the count to which each day belongs, or is None for daily counts. Missing counts have weight 0.
    """

    counts: Any
    weight: Any
    period: Any
    delay: Any
    weekdays: Any
    holidays: dict[str, Any]
    share: str = eqx.field(static=True)
    dispersion: str = eqx.field(static=True)

    def daily_mean(self, values: Values, people_infected: Any) -> Any:
        """Expected reports each day, before the calendar's effects."""
        if self.delay is not None:
            days_before = jnp.arange(len(self.delay) - 1, 0, -1)
            earlier = people_infected[0] * jnp.exp(-values["earlier_growth"] * days_before)
            padded = jnp.concatenate([earlier, people_infected])
            lagged = jnp.stack([padded[k : k + len(people_infected)] for k in range(len(self.delay))])
            people_infected = self.delay[::-1] @ lagged
        return values[self.share] * people_infected

    def distribution(self, values: Values, people_infected: Any, *, calendar: bool = True) -> tuple[Any, Any]:
        """The mean and concentration of each count."""
        mean = self.daily_mean(values, people_infected) + _FLOOR
        if calendar and self.weekdays is not None:
            mean = mean * (self.weekdays @ jnp.exp(HELMERT @ values["weekday"]))
        if calendar and self.holidays:
            mean = mean * jnp.exp(sum(values[name] * days for name, days in self.holidays.items()))
        concentration = values[self.dispersion] ** -2
        if self.period is None:
            return mean, concentration
        # A total has the variance of its days' sum, so dispersion means the same for daily and weekly counts.
        total = jax.ops.segment_sum(mean, self.period, len(self.counts)) + _FLOOR
        shares = mean / total.at[self.period].get(mode="clip")
        squares = jax.ops.segment_sum(shares**2, self.period, len(self.counts))
        return total, concentration / jnp.where(squares > 0, squares, 1.0)

    def log_likelihood(self, values: Values, people_infected: Any) -> Any:
        """Each count's log probability, up to a constant."""
        return self.weight * negative_binomial(self.counts, *self.distribution(values, people_infected))


class Surveys(eqx.Module):
    """Antibody shares, or rises in them: the window's infections on `days`, plus cases outside it over reporting."""

    observed: Any
    sd: Any
    days: Any
    cases_outside: Any

    def expected(self, values: Values, infections: Any) -> Any:
        """The share of people that each survey should find. `cases_outside` is per head."""
        return self.days @ infections + self.cases_outside / values["reporting"]

    def log_likelihood(self, values: Values, infections: Any) -> Any:
        """Each survey's log density, up to a constant."""
        return -0.5 * ((self.observed - self.expected(values, infections)) / self.sd) ** 2

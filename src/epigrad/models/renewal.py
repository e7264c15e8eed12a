"""The renewal equation, for R_t from any generation time."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
from scipy.special import gammainc

from epigrad.core.arrays import Number, Scalar, Vector
from epigrad.core.flows import Flow, change, flow, infection
from epigrad.core.model import Model, Names, State
from epigrad.core.numerics import monotone_root
from epigrad.core.parameters import parameter
from epigrad.errors import InputError
from epigrad.models import common

LONGEST = 120
#: The share of a generation time's distribution that its days must cover.
_COVERED = 0.9999


def gamma_shares(mean: float, sd: float) -> np.ndarray:
    """A gamma distribution as the shares of 1 day, of 2 days, and so on, for whole weeks. Nobody infects on day 0."""
    below = gammainc((mean / sd) ** 2, (np.arange(1, LONGEST + 1) + 0.5) * mean / sd**2)
    if mean < 1 or below[-1] < 0.99:
        raise InputError(f"A renewal equation runs by the day, so its generation time must be 1 to {LONGEST} days.")
    below = below[: 7 * ((below < _COVERED).sum() // 7 + 1)]
    return np.diff(below, prepend=0) / below[-1]


class Renewal(Model):
    """Infections beget infections after any generation time w, and nobody runs short of people to infect.

    m(t) = r0 (1 − x)² Σ_s w_s new(t − s)      new(t) = m(t) (1 + chance / √(1 + m(t)))

    The state I holds the people infected 1 day ago, 2 days ago, and so on. They start in steady growth. If the input
    `chance` is white noise, as in a fit, a day's infections vary about as much as a Poisson count does.
    """

    r0: float = parameter(2.5, "reproduction number at the start, unrestricted", above=0, prior=common.R0_PRIOR)
    generation: Vector = parameter(
        gamma_shares(6, 3).round(5), "share of onward infections after 1 day, 2 days, and so on", at_least=0
    )
    i0: float = parameter(10.0, "infected on the first day", unit="people", above=0)

    inputs: ClassVar = {"x": 0.0, "chance": 0.0}
    discrete = True
    has_population = False

    def start(self) -> State:
        days = np.arange(1.0, len(self.generation) + 1)
        # The equation of Euler and Lotka. Its logarithm is convex, so Newton's method finds the root from anywhere.
        growth = monotone_root(lambda r: jnp.log(self.r0 * self._shares @ jnp.exp(-r * days)), 0.0)
        return {"I": self.i0 * jnp.exp(-growth * days)}

    def flows(self, t: Scalar, y: Names, u: Names) -> list[Flow]:
        mean = self.r0 * (1 - u.x) ** 2 * jnp.sum(self._shares * y.I)
        new = mean * jnp.maximum(1 + u.chance / jnp.sqrt(1 + u.transmission * mean), 0.01)
        a_day_older = [flow("I", None, y.I), change("I", jnp.pad(y.I[:-1], (1, 0)))]
        return [infection(None, "I", new * np.eye(len(y.I))[0]), *a_day_older]

    def prevalence(self, y: Names) -> Number:
        """Those who have yet to infect, as a share of each day's infections."""
        return jnp.cumsum(self._shares[::-1])[::-1] @ y.I

    def series(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        return {"r_t": self.r0 * u.transmission * (1 - u.x) ** 2}

    def closed_forms(self) -> dict[str, Number]:
        return {"r0": self.r0}

    def check(self) -> None:
        if np.ndim(self.generation) != 1 or len(self.generation) > LONGEST or abs(self.generation.sum() - 1) > 0.01:
            raise InputError(f"generation must be a list of shares, for up to {LONGEST} days, that adds up to 1.")

    @property
    def _shares(self) -> Vector:
        return self.generation / self.generation.sum()

"""The model that forecasts by default: growth that fades, and that high counts brake."""

from typing import ClassVar

import jax.numpy as jnp

from epigrad.core.arrays import Array
from epigrad.core.model import Names
from epigrad.core.module import Parameterised
from epigrad.core.parameters import parameter

#: Keeps the braking from overshooting, in the rare futures that run far beyond the highest week.
_LOG_MOST_LOAD = 4.0
ONLY_FORECASTS = (
    "The trend model has no compartments, so only fit, forecast and backtest take it. Choose another, such as network."
)


class Trend(Parameterised):
    """The logarithm of the expected count, week by week. It is fitted and forecast, but takes no policy.

    load      = exp(level) / the highest week so far
    pull      = baseline + transmission − braking (√load − usual) − depletion immunity
    growth′   = persistence growth + (1 − persistence) pull + volatility × shock
    level′    = log(exp(level + (growth + growth′) / 2) + imports) + level_noise × shock
    usual′    = usual + (√load − usual) / memory_weeks
    immunity′ = (1 − 1 / immunity_weeks) immunity + load

    One week in ten is upset, as by a new variant or a change in testing, and has larger shocks.
    """

    persistence: float = parameter(
        0.67, "share of a week's growth that lasts into the next", at_least=0, below=1, prior="Beta(25, 12)"
    )
    baseline: float = parameter(
        0.0, "growth that sets in when counts are as usual", unit="per week", prior="Normal(-0.04, 0.05)"
    )
    braking: float = parameter(
        0.54,
        "loss of growth as counts rise from none to the highest week's",
        unit="per week",
        at_least=0,
        prior="LogNormal(log(0.54), 0.25)",
    )
    memory_weeks: float = parameter(9.0, "time in which a count comes to be usual", unit="weeks", at_least=1)
    volatility: float = parameter(
        0.22, "sd of a week's change in growth", unit="per week", above=0, prior="LogNormal(log(0.22), 0.25)"
    )
    level_noise: float = parameter(0.03, "sd of a week's lasting step in the log count", at_least=0)
    upset_volatility: float = parameter(1.75, "factor on the volatility in an upset week", at_least=1)
    upset_step: float = parameter(0.11, "sd of the further step of an upset week", at_least=0)
    depletion: float = parameter(
        0.0, "loss of growth by the immunity that the highest week leaves", unit="per week", at_least=0, prior="0"
    )
    immunity_weeks: float = parameter(20.0, "mean time for which that immunity lasts", unit="weeks", above=1)
    imports: float = parameter(0.1, "counts that come whatever the growth", unit="per week", above=0)
    generation_days: float = parameter(
        5.0, "generation time, which turns a change in transmission into growth", unit="days", above=0
    )

    #: The priors of a seasonal forecast. Years of counts can tell what sixteen weeks cannot, so they are wider.
    seasonal: ClassVar[dict[str, str]] = {
        "persistence": "Beta(6, 4)",
        "baseline": "Normal(0.2, 0.2)",
        "braking": "LogNormal(log(0.3), 0.7)",
        "volatility": "LogNormal(log(0.1), 0.5)",
        "depletion": "LogNormal(log(0.05), 0.7)",
    }

    def start(self, level: Array, log_peak: Array) -> dict[str, tuple[Array | float, Array | float]]:
        """The mean and the sd of each state, a week before the first count. `level` is that count's logarithm."""
        usual = jnp.exp(jnp.minimum(level - log_peak, _LOG_MOST_LOAD) / 2)
        return {"level": (level, 1.0), "growth": (0.0, 0.28), "usual": (usual, 0.0), "immunity": (0.0, 0.0)}

    def week(self, y: Names, u: Names, shock: Names) -> dict[str, Array]:
        """The states a week later. `level` and `growth` are those in the middle of a week.

        Args:
            y: The states.
            u: `transmission`, the log of its factor this week; `log_peak`, the log of the highest week's count; and
                `upset`, which is 1 in an upset week and else 0.
            shock: A standard normal number for each state.
        """
        root_load = jnp.exp(jnp.minimum(y.level - u.log_peak, _LOG_MOST_LOAD) / 2)
        pull = (
            self.baseline
            + 7 / self.generation_days * u.transmission
            - self.braking * (root_load - y.usual)
            - self.depletion * y.immunity
        )
        volatility = self.volatility * (1 + u.upset * (self.upset_volatility - 1))
        growth = self.persistence * y.growth + (1 - self.persistence) * pull + volatility * shock.growth
        step = (self.level_noise + u.upset * self.upset_step) * shock.level
        return {
            "level": jnp.logaddexp(y.level + (y.growth + growth) / 2, jnp.log(self.imports)) + step,
            "growth": growth,
            "usual": y.usual + (root_load - y.usual) / self.memory_weeks,
            "immunity": (1 - 1 / self.immunity_weeks) * y.immunity + root_load**2,
        }

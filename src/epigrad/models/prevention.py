"""People protect themselves (Iwamoto's appendix)."""

import jax
import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Number, Scalar, Truth
from epigrad.core.flows import Flow, infection
from epigrad.core.model import Names, State
from epigrad.core.numerics import monotone_root
from epigrad.core.parameters import parameter
from epigrad.errors import spelled, unknown_name
from epigrad.messages import Message
from epigrad.models import common
from epigrad.models.sir import SIRD

_DAYS_IN = {"years": 1.0, "days": 365.0}
# People are indifferent while the gain from care is within this share of its cost: wider than a step's error.
_INDIFFERENT = 1e-7
_NO_PLATEAU = Message(
    "Prevalence never holds at the level at which care pays: the wave is too small, or past its peak by then."
)


class Prevention(SIRD):
    """`sird` in which each person takes the care x that minimises vsl · φ(I) · β0 (1 − x) I + y(x).

    new = β0 (1 − x) S I, with β0 = r0 γ      y = cost · x + cost_quadratic · x²
    convex cost:  x = (vsl φ(I) β0 I − cost) / (2 cost_quadratic), within [0, 1]
    linear cost:  x = 0 below the level at which vsl φ(I) β0 I = cost, and 1 above it;
                  at that level x = 1 − 1/(r0 S) holds I there, until S = 1/r0

    The series `care` is this x. The input x is a restriction on top of it, as in every model.
    """

    ifr: float = common.ifr(0.017)
    vsl: float = parameter(34.0, "value of a life", unit="years of GDP a head", at_least=0)
    cost: float = parameter(0.02, "income lost per unit of care", unit="share of GDP", at_least=0)
    cost_quadratic: float | None = parameter(None, "income lost per squared care", unit="share of GDP", at_least=0)
    vsl_in: str = parameter("years", "years, as in the paper; or days, which turns vsl into the unit of β0")

    glossary = {
        **SIRD.glossary,
        "plateau_level": Message("prevalence at which care starts to pay"),
        "plateau_start": Message("time at which the plateau starts"),
        "plateau_end": Message("time at which it ends"),
        "plateau_x": Message("care x as the plateau starts"),
    }
    absences = {
        "plateau_level": Message("Care does not pay even if everyone is infected."),
        **dict.fromkeys(("plateau_start", "plateau_end", "plateau_x"), _NO_PLATEAU),
    }

    def __post_init__(self) -> None:
        if isinstance(self.cost_quadratic, int | float) and self.cost_quadratic == 0:
            self.cost_quadratic = None

    def flows(self, t: Scalar, y: Names, u: Names) -> list[Flow]:
        new, *removals = super().flows(t, y, u)
        return [infection("S", "I", (1 - self.care(y, u)) * new.rate), *removals]

    def series(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        care = self.care(y, u)
        return {"r_t": (1 - care) * self._careless_r(y, u), "care": care}

    def slide(self, y: Names, u: Names) -> State:
        """On the plateau, put I exactly on its level. This also makes derivatives right across the switch."""
        if self.cost_quadratic is not None:
            return {}
        gain, slope = jax.jvp(self._gain, (y.I,), (jnp.ones(()),))
        holding = self._is_indifferent(gain) & (self._careless_r(y, u) > 1)
        surplus = jnp.where(holding, (gain - self.cost) / jnp.where(holding, slope, 1), 0.0)
        return {"S": y.S + surplus, "I": y.I - surplus}

    def closed_forms(self) -> dict[str, Number]:
        known = {"r0": self.r0, "herd_immunity_threshold": common.threshold(self.r0)}
        return known | (self._plateau() if self.cost_quadratic is None else {})

    def check(self) -> None:
        super().check()
        if self.vsl_in not in _DAYS_IN:
            raise unknown_name("unit for vsl_in", self.vsl_in, _DAYS_IN)

    def cautions(self) -> dict[str, Message]:
        if self.vsl_in == "days":
            return {}
        setting = spelled(Message("Set vsl_in='days'"), Message("Add --set vsl_in=days"))
        return {
            "mixed_units": Message(
                "As in the paper, vsl is in years of GDP while β0 is a rate a day, so care is valued 365 times too "
                "low. {setting} for consistent units."
            ).format(setting=setting)
        }

    @property
    def value_of_life(self) -> Number:
        """`vsl`, converted to the unit that `vsl_in` names."""
        return self.vsl * _DAYS_IN[self.vsl_in]

    def _gain(self, prevalence: Number) -> Number:
        """What one more unit of care saves."""
        return self.value_of_life * self.fatal_share(prevalence) * self.r0 * self.gamma * prevalence

    def _is_indifferent(self, gain: Number) -> Truth:
        return jnp.abs(gain - self.cost) < _INDIFFERENT * self.cost

    def _careless_r(self, y: Names, u: Names) -> Number:
        return self.r0 * u.transmission * (1 - u.x) ** 2 * y.S

    def care(self, y: Names, u: Names) -> Number:
        """The care that people choose."""
        gain = self._gain(y.I)
        if self.cost_quadratic is not None:
            return jnp.clip((gain - self.cost) / (2 * self.cost_quadratic), 0, 1)
        holding = 1 - 1 / jnp.maximum(self._careless_r(y, u), 1)
        return jnp.where(self._is_indifferent(gain), holding, jnp.where(gain > self.cost, 1.0, 0.0))

    def _plateau(self) -> dict[str, Number]:
        """The phases one by one. Before the plateau S = S(0) exp(−e), and the exposure e grows at the rate β0 I."""
        pays, s0 = (self._gain(1.0) > self.cost), self.start()["S"]
        level = monotone_root(lambda i: jnp.where(pays, self._gain(i) - self.cost, i - 1), self._level_guess())
        spreads = self.r0 * s0 > 1
        r0 = jnp.where(spreads, self.r0, 2 / s0)

        def infected(e: Number) -> Number:
            return self.i0 - s0 * jnp.expm1(-e) - e / r0

        top = jnp.log(r0 * s0)
        above, reached = self.i0 > level, spreads & (infected(top) > level) & (self.cost > 0)
        rises = reached & ~above
        at_level = monotone_root(lambda e: jnp.where(rises, infected(e) - level, e), 0.0)
        exposure = jnp.where(rises, at_level, jnp.where(spreads & ~above, top, 0.0))
        # I grows from i0 about in step with e, so the integrand of the time is smooth in log(1 + e/i0).
        nodes, weights = np.polynomial.legendre.leggauss(96)
        span = jnp.log1p(exposure / self.i0)
        e = self.i0 * jnp.expm1(span * (nodes + 1) / 2)
        rise = span / 2 * jnp.sum(weights * (e + self.i0) / infected(e)) / (r0 * self.gamma)
        s, held = s0 * jnp.exp(-exposure), jnp.where(reached, level, 1.0)
        start = jnp.where(above, jnp.log(self.i0 / held) / self.gamma, rise)
        plateau = {"start": start, "end": start + (s - 1 / r0) / (self.gamma * held), "x": 1 - 1 / (r0 * s)}
        return {
            "peak_prevalence": infected(exposure),
            "peak_time": rise,
            "attack_at_peak": 1 - s,
            "plateau_level": jnp.where(pays, level, jnp.nan),
            **{f"plateau_{name}": jnp.where(reached, value, jnp.nan) for name, value in plateau.items()},
        }

    def _level_guess(self) -> Number:
        """A prevalence above the level, and below where φ stops at 1: the gain is convex in between."""
        grid = np.geomspace(1e-12, 1, 97)
        return jnp.min(jnp.where(self._gain(grid) > self.cost, grid, 1.0))

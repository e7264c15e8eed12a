"""Planning with a measure, such as a state of emergency, whose effect on transmission a fit has estimated."""

from collections.abc import Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from epigrad.control import Control
from epigrad.core.arrays import Array, Number
from epigrad.core.draws import Draws
from epigrad.core.model import Model, Names
from epigrad.core.parameters import Unset, parameter
from epigrad.core.strata import Unmixed
from epigrad.errors import InputError, spelled, unknown_name
from epigrad.generative.effects import EFFECT, effect_cautions
from epigrad.messages import Message
from epigrad.problems.by_stratum import ByStratum
from epigrad.problems.checks import require_numbers
from epigrad.problems.lockdown import LivesAndIncome


class Measure(LivesAndIncome):
    """Choose for each week how far a measure is in force, using the effect on transmission that a fit has estimated.

    When the measure is in force by the share x, transmission is multiplied by exp(effect · x). That costs cost_linear ·
    x + cost_quadratic · x² of GDP, which is illustrative. "No policy" leaves the measure as it was in the fit.
    """

    catalogue_name: ClassVar[str] = "measure"

    weeks: int = parameter(26, "length of the policy", unit="weeks", at_least=1)
    cost_quadratic: float = parameter(0.0, "income lost per squared share in force", unit="share of GDP", at_least=0)
    cost_linear: float = parameter(0.05, "income lost while it is wholly in force", unit="share of GDP", at_least=0)
    measure: str = parameter("", "its name in the fit, which need not be given if there is only one")
    effect: Any = parameter(Unset(0.0), "its effect on log transmission; by default the fit's, draw by draw")
    in_force: float = parameter(
        Unset(0.0), "how far it is in force in the model; by default as fitted, day by day", at_least=0, at_most=1
    )

    def __check_init__(self) -> None:
        if isinstance(self.model, Draws):
            self._name(self.model)

    def controls(self) -> dict[str, Control]:
        return self._for_each("x", Control(0, 1, "share of the measure in force", change_cost=self.change_cost))

    def lost_income(self, u: Names) -> Number:
        x = self._level(u, "x")
        return self._a_head(self.cost_linear * x + self.cost_quadratic * x**2)

    def check(self) -> None:
        require_numbers(self, self.by_class, ("effect",) if isinstance(self.model, Unmixed) else ())
        ByStratum.check(self)

    def adopt(self, source: Model | Draws) -> Model | Draws:
        if not isinstance(source, Draws) and isinstance(self.effect, Unset):
            wanted = spelled("a problem on fit.draws(200)", "--posterior DIR")
            raise InputError(f"measure takes its effect from a fit that has a measure. Give {wanted}, or set effect.")
        return source

    def _name(self, draws: Draws) -> str:
        known = {} if draws._origin is None else draws._origin.measures(1)
        if not known:
            raise InputError("This fit has no measure: no covariate of transmission that is either 0 or 1. Fit one.")
        if self.measure not in known and (self.measure or len(known) > 1):
            raise unknown_name("measure of the fit", self.measure, known)
        return self.measure or next(iter(known))

    def _measured(self, draws: Draws) -> dict[str, Array]:
        fitted = draws._origin is not None and isinstance(self.effect, Unset)
        return super()._measured(draws) | ({"effect": self._fitted_effect(draws)} if fitted else {})

    def _daily(self, draws: Draws, days: int) -> dict[str, Array]:
        """The fitted transmission with the measure taken out, day by day, so that the control alone puts it back."""
        if draws._origin is None or not isinstance(self.in_force, Unset):
            return super()._daily(draws, days)
        effect, on = self._fitted_effect(draws), draws._origin.measures(days)[self._name(draws)]
        lifted = np.exp(-effect.reshape(len(effect), 1, *(-1,) * (on.ndim - 1)) * on)
        return super()._daily(draws, days) | {"transmission": draws._paths(days)["transmission"] * lifted}

    def _in_force(self, draws: Draws, days: int) -> dict[str, Array]:
        if draws._origin is None:
            return {}
        fitted = draws._origin.measures(days)[self._name(draws)]
        return self._in_every({"x": np.broadcast_to(fitted, (len(draws), *fitted.shape))})

    def _fitted_effect(self, draws: Draws) -> np.ndarray:
        assert draws._origin is not None
        return draws._origin.quantity(draws._numbers, EFFECT + self._name(draws))

    def _acting(self, inputs: Mapping[str, Number]) -> Mapping[str, Number]:
        return self._named("transmission", jnp.exp(self.effect * (self._level(inputs, "x") - self.in_force)))

    def _assumptions(self) -> dict[str, Message]:
        fitted = self._measured(self.model).get("effect") if isinstance(self.model, Draws) else None
        return super()._assumptions() | ({} if fitted is None else effect_cautions(self._name(self.model), fitted))

"""Planning with a lever, such as a state of emergency or mobility, whose effect on transmission a fit has estimated."""

from collections.abc import Mapping
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np

from epigrad.control import Control, Problem
from epigrad.core.arrays import Array, Number
from epigrad.core.draws import Draws, Origin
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
    """Choose for each week how far to pull a lever, using the effect on transmission that a fit has estimated.

    The lever is a measure, or any other covariate such as mobility. The control x takes it from `normal` (x = 0) to
    `strictest` (x = 1), and transmission is multiplied by exp(effect · its level). That costs cost_linear · x +
    cost_quadratic · x² of GDP, which is illustrative, or else its `price`. "No policy" leaves it as it was in the fit.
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
    _: KW_ONLY
    normal: float = parameter(0.0, "the lever's level with no restriction")
    strictest: float | None = parameter(None, "its furthest level; by default the furthest in the fit, or 1")
    price: float | None = parameter(
        None, "income lost for each unit of the lever, in place of cost_linear", unit="share of GDP", at_least=0
    )
    other_price: float | None = parameter(None, "another estimate of that price, which the page shows beside it")

    def __check_init__(self) -> None:
        Problem.__check_init__(self)
        if isinstance(self.model, Draws):
            name = self._name(self.model)
            if self.strictest is None and not self._is_measure(self.model):
                low, high = self._origin(self.model).levers(1)[name].ends
                lowers = np.median(self._fitted_effect(self.model)) < 0
                object.__setattr__(self, "strictest", float(high if lowers else low))
        if self.other_price is not None and self.price is None:
            raise InputError("other_price is shown beside price. Give that too.")

    def controls(self) -> dict[str, Control]:
        return self._for_each("x", Control(0, 1, "share of the measure in force", change_cost=self.change_cost))

    def lost_income(self, u: Names) -> Number:
        x, linear = self._level(u, "x"), self.cost_linear if self.price is None else self.price * jnp.abs(self._reach)
        return self._a_head(linear * x + self.cost_quadratic * x**2)

    def check(self) -> None:
        require_numbers(self, self.by_class, ("effect",) if isinstance(self.model, Unmixed) else ())
        if self._reach == 0:
            raise InputError(f"The lever's normal and strictest levels are both {self.normal:g}. Set one of them.")
        ByStratum.check(self)

    def adopt(self, source: Model | Draws) -> Model | Draws:
        if not isinstance(source, Draws) and isinstance(self.effect, Unset):
            wanted = spelled("a problem on fit.draws(200)", "--posterior DIR")
            raise InputError(f"measure takes its effect from a fit that has a measure. Give {wanted}, or set effect.")
        return source

    @property
    def _reach(self) -> Number:
        """How far the lever moves as x goes from 0 to 1."""
        return (1.0 if self.strictest is None else self.strictest) - self.normal

    def _origin(self, draws: Draws) -> Origin:
        if draws._origin is None or not draws._origin.levers(1):
            raise InputError("This fit has no measure, nor any other covariate of transmission. Fit one.")
        return draws._origin

    def _name(self, draws: Draws) -> str:
        known = self._origin(draws).levers(1)
        # A lone measure is meant, whatever other covariates there are.
        usual = [name for name, each in known.items() if each.is_measure] or list(known)
        if self.measure not in known and (self.measure or len(usual) > 1):
            raise unknown_name("measure of the fit", self.measure, known)
        return self.measure or usual[0]

    def _is_measure(self, draws: Draws) -> bool:
        return self._origin(draws).levers(1)[self._name(draws)].is_measure

    def _measured(self, draws: Draws) -> dict[str, Array]:
        fitted = draws._origin is not None and isinstance(self.effect, Unset)
        return super()._measured(draws) | ({"effect": self._fitted_effect(draws)} if fitted else {})

    def _daily(self, draws: Draws, days: int) -> dict[str, Array]:
        """The fitted transmission with the lever at its normal level, so that the control alone moves it."""
        if draws._origin is None or not isinstance(self.in_force, Unset):
            return super()._daily(draws, days)
        effect, moved = self._fitted_effect(draws), self._moved(draws, days)
        lifted = np.exp(-effect.reshape(len(effect), 1, *(-1,) * (moved.ndim - 1)) * moved)
        return super()._daily(draws, days) | {"transmission": draws._paths(days)["transmission"] * lifted}

    def _in_force(self, draws: Draws, days: int) -> dict[str, Array]:
        if draws._origin is None:
            return {}
        fitted = self._moved(draws, days) / self._reach
        return self._in_every({"x": np.broadcast_to(fitted, (len(draws), *fitted.shape))})

    def _moved(self, draws: Draws, days: int) -> np.ndarray:
        return self._origin(draws).levers(days)[self._name(draws)].levels - self.normal

    def _fitted_effect(self, draws: Draws) -> np.ndarray:
        return self._origin(draws).quantity(draws._numbers, EFFECT + self._name(draws))

    def _acting(self, inputs: Mapping[str, Number]) -> Mapping[str, Number]:
        moved = self._reach * (self._level(inputs, "x") - self.in_force)
        return self._named("transmission", jnp.exp(self.effect * moved))

    def _notch(self, control: str) -> float | None:
        if self.strictest is None:
            return 1.0 if not self.cost_quadratic else None
        size = abs(self.strictest - self.normal)
        power = 10 ** np.floor(np.log10(size / 8))
        return power * max(each for each in (1, 2, 5) if each * power <= size / 8) / size

    def _lever(self) -> dict[str, Any] | None:
        if not isinstance(self.model, Draws):
            return None
        ends = {"normal": self.normal, "strictest": self.normal + self._reach}
        return {"name": self._name(self.model), "is_measure": self._is_measure(self.model), **ends}

    def _assumptions(self) -> dict[str, Message]:
        fitted = self._measured(self.model).get("effect") if isinstance(self.model, Draws) else None
        if fitted is None:
            return super()._assumptions()
        name, is_measure = self._name(self.model), self._is_measure(self.model)
        return super()._assumptions() | effect_cautions(
            name if is_measure else f"{name} = {self.strictest:.3g}", fitted * self._reach
        )

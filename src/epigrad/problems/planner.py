"""The social optimum of the `prevention` model, beside the care that people take for their own sake."""

from collections.abc import Mapping
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from epigrad.control import Control, Horizon, Problem
from epigrad.core.arrays import Number, Scalar
from epigrad.core.model import Names
from epigrad.core.module import values_of
from epigrad.core.parameters import parameter
from epigrad.errors import InputError
from epigrad.models import Prevention
from epigrad.problems.checks import require_numbers
from epigrad.problems.lockdown import Surviving


class Planner(Surviving):
    """Choose the care x that everyone takes in the model `prevention`, counting the harm that infection does to others.

    Care multiplies transmission by 1 − x. The loss uses the model's own costs and value of life:

    J = ∫ exp(−discount · t / 365) [ cost · x + cost_quadratic · x² + φ(I) γ I · vsl ] dt

    "No policy" means no care at all. The plan also shows "own choice", the care that people take for their own sake,
    scored by the same loss.
    """

    catalogue_name: ClassVar[str] = "planner"
    unit: ClassVar[str] = "days of GDP a head"
    _takes_switches: ClassVar[bool] = True

    model: Any = eqx.field(default_factory=Prevention)
    weeks: int = parameter(104, "length of the policy", unit="weeks", at_least=1)
    discount: float = parameter(1.04, "time preference plus the rate of a cure's arrival", unit="per year", at_least=0)

    def horizon(self) -> Horizon:
        return self._weekly(self.weeks, self.discount)

    def controls(self) -> dict[str, Control]:
        return {"x": Control(0, 1, "care taken")}

    def tallies(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        model, care = self.model, self._care(y, u)
        cost = model.cost * care + (0.0 if model.cost_quadratic is None else model.cost_quadratic) * care**2
        return {
            "lost_income": self._alive(y) * cost,
            "deaths": model.fatal_share(getattr(y, "_everyone", y).I) * y.removals,
        }

    def running_cost(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        tallies = self.tallies(t, y, u)
        return {"income": tallies["lost_income"], "lives": tallies["deaths"] * self.model.value_of_life}

    def check(self) -> None:
        if not isinstance(self.model, Prevention):
            raise InputError(f"planner is of the model prevention, not {type(self.model).__name__}. Use lockdown.")
        require_numbers(self)

    def _care(self, y: Names, u: Names) -> Number:
        return u.x

    def _acting(self, inputs: Mapping[str, Number]) -> Mapping[str, Number]:
        # People who put no value on their lives add no care to the planner's.
        return {"vsl": 0.0, "transmission": 1 - inputs["x"]}

    def _exposure(self, inputs: Mapping[str, Number]) -> Number:
        return 1 - inputs["x"]

    def _left_alone(self) -> dict[str, Problem]:
        return {"own choice": _OwnChoice(**values_of(self))} if type(self) is Planner else {}


class _OwnChoice(Planner):
    """The model with no planner. The care that people choose as each step begins is reported as x."""

    def decide(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        return {"x": jnp.asarray(self._care(y, u))}

    def _care(self, y: Names, u: Names) -> Number:
        return self.model.care(y, Names("input", {"x": 0.0, "transmission": u.transmission}))

    def _acting(self, inputs: Mapping[str, Number]) -> Mapping[str, Number]:
        return {}

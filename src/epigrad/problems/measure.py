"""Planning with a measure, such as a state of emergency, whose effect on transmission a fit has estimated."""

from collections.abc import Mapping
from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from epigrad.bilingual import Wording
from epigrad.control import Control
from epigrad.core.arrays import Array, Number
from epigrad.core.draws import Draws
from epigrad.core.model import Model, Names
from epigrad.core.parameters import Unset, parameter
from epigrad.errors import InputError, spelled, unknown_name
from epigrad.problems.lockdown import LivesAndIncome


class Measure(LivesAndIncome):
    """Choose for each week how far a measure is in force, using the effect on transmission that a fit has estimated.

    When the measure is in force by the share x, transmission is multiplied by exp(effect · x). That costs cost_linear ·
    x + cost_quadratic · x² of GDP, which is illustrative. "No policy" means that the measure is lifted.
    """

    catalogue_name: ClassVar[str] = "measure"

    weeks: int = parameter(26, "length of the policy", unit="weeks", at_least=1)
    cost_quadratic: float = parameter(0.0, "income lost per squared share in force", unit="share of GDP", at_least=0)
    cost_linear: float = parameter(0.05, "income lost while it is wholly in force", unit="share of GDP", at_least=0)
    measure: str = parameter("", "its name in the fit, which need not be given if there is only one")
    effect: float = parameter(Unset(0.0), "its effect on log transmission; by default the fit's, draw by draw")
    in_force: float = parameter(
        Unset(0.0), "how far it is in force at the start; by default as fitted", at_least=0, at_most=1
    )

    def __check_init__(self) -> None:
        if isinstance(self.model, Draws):
            self._name(self.model)

    def controls(self) -> dict[str, Control]:
        return {"x": Control(0, 1, "share of the measure in force", change_cost=self.change_cost)}

    def lost_income(self, u: Names) -> Number:
        return self.cost_linear * u.x + self.cost_quadratic * u.x**2

    def adopt(self, source: Model | Draws) -> Model | Draws:
        if not isinstance(source, Draws) and isinstance(self.effect, Unset):
            wanted = spelled("a problem on fit.draws(200)", "--posterior DIR")
            raise InputError(f"measure takes its effect from a fit that has a measure. Give {wanted}, or set effect.")
        return source

    def _name(self, draws: Draws) -> str:
        known = {} if draws._origin is None else draws._origin.measures()
        if not known:
            raise InputError("This fit has no measure: no covariate of transmission that is either 0 or 1. Fit one.")
        if self.measure not in known and (self.measure or len(known) > 1):
            raise unknown_name("measure of the fit", self.measure, known)
        return self.measure or next(iter(known))

    def _measured(self, draws: Draws) -> dict[str, Array]:
        if draws._origin is None:
            return super()._measured(draws)
        name = self._name(draws)
        fitted: dict[str, Array] = {
            "effect": draws._origin.quantity(draws._numbers, f"effect_{name}"),
            "in_force": np.full(len(draws), float(draws._origin.measures()[name])),
        }
        return super()._measured(draws) | {
            key: each for key, each in fitted.items() if isinstance(getattr(self, key), Unset)
        }

    def _acting(self, inputs: Mapping[str, Number]) -> Mapping[str, Number]:
        return {"transmission": jnp.exp(self.effect * (inputs["x"] - self.in_force))}

    def _assumptions(self) -> dict[str, Wording]:
        fitted = self._measured(self.model).get("effect") if isinstance(self.model, Draws) else None
        return super()._assumptions() | ({} if fitted is None else effect_cautions(self._name(self.model), fitted))


def effect_cautions(name: str, effects: Array, is_measure: bool = True) -> dict[str, Wording]:
    """The warnings, by code, for using a fitted association as if it were a causal effect."""
    low, middle, high = np.expm1(np.quantile(effects, [0.05, 0.5, 0.95]))
    if not is_measure:
        return {
            "association": Wording(
                f"The effect of {name} is an association in the fit, and is taken here as a cause.",
                f"{name} の効果は推定で得られた関連にすぎませんが、ここでは因果効果とみなしています。",
            )
        }
    found = {
        "association": Wording(
            f"Under {name}, transmission differed by {middle:+.0%} ({low:+.0%} to {high:+.0%}). "
            "That is an association, which is taken here as a cause. Measures are taken when cases rise, and much else "
            "changes with them.",
            f"{name} の実施中は、伝播率が {middle:+.0%}（{low:+.0%}〜{high:+.0%}）異なっていました。"
            "これは関連にすぎませんが、ここでは因果効果とみなしています。対策は感染が増えたときに取られ、"
            "同じ時期にほかの多くのことも変わります。",
        )
    }
    if middle > 0:
        found["absurd_effect"] = Wording(
            f"The fit has {name} raising transmission, in {np.mean(effects > 0):.0%} of its draws. It more likely came "
            "with something else that did, such as a variant. Do not use this result; add that to the fit.",
            f"事後標本の {np.mean(effects > 0):.0%} で、{name} が伝播率を上げるという推定になっています。変異株など、"
            "伝播率を上げる別の要因と時期が重なった可能性が高いと考えられます。この結果は使わず、"
            "その要因を推定に加えてください。",
        )
    return found

"""What to say when the fitted effect of a covariate is used as a cause."""

import numpy as np

from epigrad.bilingual import Wording
from epigrad.core.arrays import Array

#: The prefix of a covariate's parameter.
EFFECT = "effect_"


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

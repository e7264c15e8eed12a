"""What to say when the fitted effect of a covariate is used as a cause."""

import numpy as np

from epigrad.core.arrays import Array
from epigrad.messages import Message

#: The prefix of a covariate's parameter.
EFFECT = "effect_"


def effect_cautions(name: str, effects: Array, is_measure: bool = True) -> dict[str, Message]:
    """The warnings, by code, for using a fitted association as if it were a causal effect."""
    low, middle, high = np.expm1(np.quantile(effects, [0.05, 0.5, 0.95]))
    if not is_measure:
        return {
            "association": Message(
                "The effect of {name} is an association in the fit, and is taken here as a cause."
            ).format(name=name)
        }
    found = {
        "association": Message(
            "Under {name}, transmission differed by {middle:+.0%} ({low:+.0%} to {high:+.0%}). That is an association, "
            "which is taken here as a cause. Measures are taken when cases rise, and much else changes with them."
        ).format(name=name, middle=middle, low=low, high=high)
    }
    if middle > 0:
        found["absurd_effect"] = Message(
            "The fit has {name} raising transmission, in {mean:.0%} of its draws. It more likely came with something "
            "else that did, such as a variant. Do not use this result; add that to the fit."
        ).format(name=name, mean=np.mean(effects > 0))
    return found

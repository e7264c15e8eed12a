"""What a fit takes a model's parameters to mean by their names, in a user's own model too.

`i0` seeds the epidemic, `r0` is its reproduction number, `gamma` its rate of removal, `cv2` the CV² of activity,
`psi` the rate of vaccination, and `delta` the vaccine's leak.
"""

import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Array
from epigrad.core.model import Model

SEED, REPRODUCTION, HETEROGENEITY, VACCINATION = "i0", "r0", "cv2", "psi"
#: The outcomes of a wave that a fit reports. They are no surer than the heterogeneity is.
WAVE = ("herd_immunity_threshold", "final_size")
#: The order in which a fit lists what it derives.
DERIVED = ("damping", "cv2_over_reporting", "herd_immunity_threshold", "homogeneous_threshold", "final_size")
_USUAL_REMOVAL = 1 / 6


def heterogeneity(model: Model) -> Array | None:
    """The CV² of activity, if the model has one number for it."""
    value = getattr(model, HETEROGENEITY, None)
    return value if value is not None and jnp.ndim(value) == 0 else None


def removal_rate(model: Model) -> float:
    """Roughly the rate a day at which the infected stop being infectious."""
    return float(np.mean(getattr(model, "gamma", _USUAL_REMOVAL)))


def is_vaccinating(model: Model) -> bool:
    return VACCINATION in {*model.declarations(), *model.inputs}


def useless_vaccine(model: Model) -> dict[str, float] | None:
    """The inputs under which the vaccinated are infected like anyone else; None for a model with no vaccine."""
    return {"delta": 1.0} if is_vaccinating(model) and "delta" in model.declarations() else None


def derived(model: Model, r0: Array | None, reporting: Array | None) -> dict[str, Array]:
    """What follows in closed form from a model, its reproduction number, and the share of infections reported."""
    closed = model.closed_forms()
    found = dict[str, Array]({name: jnp.asarray(closed[name]) for name in WAVE if name in closed})
    if (cv2 := heterogeneity(model)) is not None and reporting is not None:
        found |= {"damping": (1 + 2 * cv2) / reporting, "cv2_over_reporting": cv2 / reporting}
    if r0 is not None:
        found["homogeneous_threshold"] = 1 - 1 / jnp.maximum(r0, 1)
    return found

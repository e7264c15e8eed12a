"""What a fit takes a model's parameters to mean by their names, in a user's own model too.

`i0` seeds the epidemic, `r0` is its reproduction number, `gamma` its rate of removal, `cv2` the CV² of activity,
`psi` the rate of vaccination, `delta` the vaccine's leak, `waning` the rate at which immunity is lost, and `reshuffle`
that at which activity is drawn anew. The input `escape` is a further loss of immunity, and the series `ever_infected`
is what an antibody survey sees. A model with no population may take the luck of its infections as the input `chance`.
"""

from collections.abc import Container

import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Array, Numbers
from epigrad.core.dynamics import Dynamics
from epigrad.core.model import Model
from epigrad.core.roles import Roles
from epigrad.models import common
from epigrad.models.network import NetworkDegree
from epigrad.models.network_waning import NetworkWaning

SEED, REPRODUCTION, HETEROGENEITY, VACCINATION = "i0", "r0", "cv2", "psi"
WANING, RESHUFFLE, ESCAPE, EVER_INFECTED = "waning", "reshuffle", "escape", "ever_infected"
CHANCE = "chance"
PROTECTION_DAYS, PROTECTIONS = common.PROTECTION_DAYS, common.PROTECTIONS
#: The outcomes of a wave that a fit reports. They are no surer than the heterogeneity is.
WAVE = ("herd_immunity_threshold", "final_size")
#: The order in which a fit lists what it derives.
DERIVED = (
    *PROTECTIONS,
    "damping",
    "cv2_over_reporting",
    "herd_immunity_threshold",
    "homogeneous_threshold",
    "final_size",
)
_USUAL_REMOVAL = 1 / 6


def heterogeneity(model: Model) -> Array | None:
    """The CV² of activity, if the model has one number for it."""
    value = getattr(model, HETEROGENEITY, None)
    return value if value is not None and jnp.ndim(value) == 0 else None


def removal_rate(model: Model) -> float:
    """Roughly the rate a day at which the infected stop being infectious."""
    return float(np.mean(getattr(model, "gamma", _USUAL_REMOVAL)))


def takes_chance(model: Model | type[Model]) -> bool:
    """Whether a fit gives the model white noise, in place of running it among whole people."""
    return not getattr(model, "has_population", True) and CHANCE in model.inputs


def is_vaccinating(model: Model) -> bool:
    return VACCINATION in {*model.declarations(), *model.inputs}


def useless_vaccine(model: Model) -> dict[str, float] | None:
    """The inputs under which the vaccinated are infected like anyone else; None for a model with no vaccine."""
    return {"delta": 1.0} if is_vaccinating(model) and "delta" in model.declarations() else None


def idle(model: Model, changing: Container[str]) -> tuple[str, ...]:
    """The parameters that have no effect, given the names of all that is fitted or follows a path."""
    unvaccinated = isinstance(model, NetworkWaning) and VACCINATION not in changing and not np.any(model.psi)
    return ("delta",) if unvaccinated else ()


def protection(model: Model, days: Numbers) -> Array | None:
    """The fall in log R_t per share of people infected, `days` after a small share is infected.

    It is exp(−waning · days) (1 + 2 cv2 exp(−reshuffle · days)), where a name that the model lacks is 0. It is None
    if the model has none of them, or if its flows show that immunity comes or goes in some other way.
    """
    named = {name: getattr(model, name, None) for name in (HETEROGENEITY, WANING, RESHUFFLE)}
    given = [value for value in named.values() if value is not None]
    # In `network-degree` one contact leads back to the infector, so R_t falls faster than 1 + 2 cv2 says.
    if not given or any(jnp.ndim(value) for value in given) or isinstance(model, NetworkDegree):
        return None
    roles = Roles.of(Dynamics.of(model))
    if roles.births or roles.unprotected or roles.renewing != (named[WANING] is not None):
        return None
    return common.protection(jnp.asarray(days, float), *(0.0 if value is None else value for value in named.values()))


def derived(model: Model, r0: Array | None, reporting: Array | None) -> dict[str, Array]:
    """What follows in closed form from a model, its reproduction number, and the share of infections reported."""
    found = dict[str, Array]()
    if WANING in model.declarations():
        if (curve := protection(model, PROTECTION_DAYS)) is not None:
            found |= zip(PROTECTIONS, curve, strict=True)
        # The rest describe one closed wave, in which those who were infected first stay immune.
        if heterogeneity(model) is not None:
            return found
    closed = model.closed_forms()
    found |= {name: jnp.asarray(closed[name]) for name in WAVE if name in closed}
    if (cv2 := heterogeneity(model)) is not None and reporting is not None:
        found |= {"damping": (1 + 2 * cv2) / reporting, "cv2_over_reporting": cv2 / reporting}
    if r0 is not None:
        found["homogeneous_threshold"] = 1 - 1 / jnp.maximum(r0, 1)
    return found

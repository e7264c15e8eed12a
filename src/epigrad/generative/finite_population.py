"""The likelihood of an outbreak that reports most of a small population.

Each person is reported at most once, so the total is binomial, and far less variable than a sum of independent counts.
Without that, a fit can expect 160 cases among 200 people where 188 were counted, and so infect too few.
"""

from collections.abc import Mapping

import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Array
from epigrad.core.dynamics import Dynamics
from epigrad.core.model import Model
from epigrad.core.roles import Roles
from epigrad.core.signals import Signal
from epigrad.generative.observation import Expected, Observation, Observed
from epigrad.generative.registry import own_values
from epigrad.infer.parameter import Values

#: Among so few people, chance matters all through an outbreak. Among more, miscounting outweighs it.
FEW_PEOPLE = 10_000


def is_nearly_counted(cases: Observed, model: Model, population: float) -> bool:
    """Whether these cases are over half of a small population, in which nobody is born or infected twice."""
    about: Mapping[str, object] = cases.about
    plain = (
        about["kind"] == "flow"
        and not about["trials"]
        and about["likelihood"] in ("negative-binomial", "poisson", "thinned")
    )
    if not (plain and cases.observation.signal == Signal() and population / 2 < np.nansum(cases.values)):
        return False
    roles = Roles.of(Dynamics.of(model))
    return population <= FEW_PEOPLE and not (roles.births or roles.reinfects)


def log_correction(cases: Observation, values: Values, expected: Expected, population: Array) -> Array:
    """The log ratio of two normal densities of the total: with a binomial's variance, and with that of the counts."""
    means = jnp.where(cases.known, expected.mean, 0.0)
    mean, gap = means.sum(), jnp.where(cases.known, cases.observed, 0.0).sum() - means.sum()
    dispersion = own_values(cases.noise, values).get("dispersion", 0.0)
    # A quarter keeps the density finite where everyone is expected to be counted.
    binomial = mean * jnp.maximum(1 - mean / population, 0) + 0.25
    independent = mean + jnp.sum((dispersion * means) ** 2 / expected.by_row["days"]) + 0.25
    return (jnp.log(independent / binomial) - gap**2 * (1 / binomial - 1 / independent)) / 2

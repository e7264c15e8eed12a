"""Reparameterisations that the statistical model offers to the sampler.

They make the posterior easier to sample, and do not change it. They are protocols, so that the sampler needs to know
nothing of epidemics.
"""

from typing import Any, Protocol, Self

import equinox as eqx
import numpy as np

from epigrad.core.arrays import Array, Vector
from epigrad.infer.parameter import Parameter, Values


class Density(Protocol):
    """All that the sampler asks of a statistical model. It must be a pytree."""

    @property
    def parameters(self) -> tuple[Parameter, ...]: ...

    @property
    def held(self) -> Values: ...

    def log_priors(self, values: Values) -> Values:
        """Each parameter's log prior."""

    def log_density(self, values: Values) -> Array:
        """The log prior and the log likelihood together, by the fastest route to a gradient."""

    def derived(self, values: Values) -> Values:
        """Quantities that follow from the parameters, on which the chains must agree too."""

    def solver_error(self, values: Values) -> Array:
        """By how much the numerical method changes the log likelihood."""


class Ridge(Protocol):
    """Coordinates for two parameters that lie on a curved ridge: the first runs across it, and the second along."""

    def values(self, across: Array, along: Array) -> tuple[Array, Array, Array]:
        """The two parameters, and the log Jacobian."""

    def coordinates(self, first: Array, second: Array) -> tuple[Array, Array]:
        """The inverse of `values`."""


class _AlongCurve(Protocol):
    """Steps of a random walk that are worked out about one epidemic curve."""

    def curve(self, density: Any, values: Values) -> Array:
        """Compute the epidemic curve at these values."""

    def along(self, curve: np.ndarray) -> Self:
        """Follow that curve instead. The arrays keep their shapes, so nothing compiles again."""


class Mimicry(_AlongCurve, Protocol):
    """The steps of a random walk that would have the same effect on the data as the leading parameters.

    The data fix only the sum of the two effects, so the sampler moves the walk relative to these steps.
    """

    def steps(self, values: Values) -> Vector:
        """Compute those steps from the leading parameters and the held ones."""


class Compensation(_AlongCurve, Protocol):
    """The steps of a random walk that keep infections on the data, for any values of the other parameters."""

    @property
    def walk(self) -> str: ...

    def steps(self, density: Any, values: Values) -> Vector:
        """Compute those steps from the other parameters."""


class Reparameterisation(eqx.Module):
    """The changes of coordinates that suit one model; by default, none.

    `leading` names one or two scalar parameters, such as cv2 and reporting, on which the best values of the others
    depend non-linearly.
    """

    ridge: Ridge | None = None
    mimicry: Mimicry | None = None
    leading: tuple[str, ...] = eqx.field(static=True, default=())
    #: The steps of the random walk that matters most.
    walk: str | None = eqx.field(static=True, default=None)
    #: Pairs of a parameter and a leading one, of which the data fix only the ratio.
    ratios: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())
    #: If there is compensation, there is no ridge, no mimicry and no leading parameter.
    compensation: Compensation | None = None
    #: A scalar parameter that shifts that walk in time.
    delay: str | None = eqx.field(static=True, default=None)

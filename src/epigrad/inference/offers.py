"""What the parts of a model may tell the sampler of the posterior's shape. None of it changes the posterior."""

from typing import Any, Protocol, Self

import equinox as eqx
import numpy as np

from epigrad.core.arrays import Array, Vector
from epigrad.inference.parameter import Parameter, Values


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


class Mimicry(Protocol):
    """The steps by which a random walk could mimic the leading parameters, so that the data fix only their sum."""

    def steps(self, values: Values) -> Vector:
        """Those steps, given the leading parameters and the held ones."""

    def curve(self, density: Any, values: Values) -> Array:
        """What `along` needs to know of a point that fits the data."""

    def along(self, curve: np.ndarray) -> Self:
        """The mimicry about that point. Its arrays keep their shapes."""


class Steering(Protocol):
    """The steps of a walk that keep the fit on the data as all the other parameters move."""

    @property
    def walk(self) -> str: ...

    def steps(self, density: Any, values: Values) -> Vector:
        """Those steps, given the other parameters."""

    def curve(self, density: Any, values: Values) -> Array:
        """What `along` needs to know of a point that fits the data."""

    def along(self, curve: np.ndarray) -> Self:
        """The steering about that point. Its arrays keep their shapes."""


class Offers(eqx.Module):
    """`leading` are one or two single numbers on which the others' best values depend in a curved way."""

    ridge: Ridge | None
    mimicry: Mimicry | None
    leading: tuple[str, ...] = eqx.field(static=True)
    #: The steps of the random walk that matters most.
    walk: str | None = eqx.field(static=True)
    #: Pairs of a parameter and a leading one, of which the data fix only the ratio.
    ratios: tuple[tuple[str, str], ...] = eqx.field(static=True)
    #: In place of a ridge, mimicry and leading parameters.
    steering: Steering | None = None

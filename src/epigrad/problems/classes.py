"""Converting a model or a fit's draws into the models with classes that `rollout` and `selective` need."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Matrix, Number, Scalar, Vector
from epigrad.core.draws import Draws
from epigrad.core.flows import Flow, flow, infection
from epigrad.core.model import Model, Names, State
from epigrad.core.module import as_arrays, values_of, with_values
from epigrad.models import Network, NetworkClasses, NetworkVaccine, gamma_classes


class _ClassesVaccine(NetworkClasses):
    """`network-classes` with the leaky vaccine of `network-vaccine`."""

    psi: Number = 0.0
    delta: float = float(NetworkVaccine.delta)

    def start(self) -> State:
        state = super().start()
        return state | {"V": 0 * state["S"]}

    def flows(self, t: Scalar, y: Names, u: Names) -> list[Flow]:
        each_susceptible, removal = super().flows(t, Names("state", {"S": 1.0, "I": y.I}), u)
        return [
            infection("S", "I", each_susceptible.rate * y.S),
            infection("V", "I", self.delta * each_susceptible.rate * y.V),
            flow("S", "V", self.psi * y.S),
            removal,
        ]


class _Banded(Model):
    """`network` as classes of activity, whose people fall into bands from the least active to the most.

    The input z is the share of its activity that each band gives up. `bands` has a row for each class, with the share
    of it that lies in each band. So a band is the same share of the people whatever cv2 is, and one policy suits all.
    """

    r0: float
    gamma: float
    i0: float
    activity: Vector
    shares: Vector
    bands: Matrix

    inputs = {"x": 0.0, "z": 0.0}

    def start(self) -> State:
        infected = self.shares * jnp.minimum(self.i0 * self.activity, 1)
        return {"S": self.shares - infected, "I": infected, "R": 0 * infected}

    def flows(self, t: Scalar, y: Names, u: Names) -> list[Flow]:
        kept = self.activity * (1 - jnp.sum(self.bands * u.z, axis=1))
        rate = self.r0 * self.gamma / jnp.sum(self.shares * self.activity**2) * (1 - u.x) ** 2
        return [infection("S", "I", rate * jnp.sum(kept * y.I) * kept * y.S), flow("I", "R", self.gamma * y.I)]

    def exposure(self, u: Names) -> Number:
        return (1 - u.x) * (1 - jnp.sum(self.bands * u.z, axis=1))


def with_vaccine(source: Model | Draws) -> Model | Draws:
    """`network` or `network-classes` with a vaccine that nobody has had yet. Any other model stays as it is."""
    model = source.models if isinstance(source, Draws) else source
    kind = {Network: NetworkVaccine, NetworkClasses: _ClassesVaccine}.get(type(model))  # type: ignore[arg-type]
    if kind is None:
        return source
    if isinstance(source, Model):
        return kind(**values_of(source))
    usual = jax.tree.map(lambda value: np.broadcast_to(value, (len(source), *value.shape)), as_arrays(kind()))
    models = with_values(usual, values_of(model))
    states = _each(_in_classes)(models, source.states) if kind is NetworkVaccine else source.states
    return replace(source[:], models=models, states={**states, "V": 0 * states["S"]})


def in_bands(source: Model | Draws, bands: Vector) -> Model | Draws:
    """`network` with its people in bands of these sizes."""
    edges = jnp.cumsum(jnp.append(0, bands / jnp.sum(bands)))

    def banded(model: Network) -> _Banded:
        activity, shares = gamma_classes(model.cv2, NetworkVaccine.classes)
        # Counted from the most active, so that their tiny shares are not lost in rounding.
        above = jnp.cumsum(shares[::-1])[::-1] - shares
        below_edge = jnp.clip((edges - 1 + (above + shares)[:, None]) / (shares[:, None] + 1e-300), 0, 1)
        below_edge = below_edge.at[:, 0].set(0.0).at[:, -1].set(1.0)
        return _Banded(model.r0, model.gamma, model.i0, activity, shares, jnp.diff(below_edge, axis=1))

    if not isinstance(source, Draws):
        return banded(source)  # type: ignore[arg-type]
    return replace(
        source[:], models=_each(banded)(source.models), states=_each(_in_classes)(source.models, source.states)
    )


def _each(function: Callable[..., object]) -> Callable[..., Any]:
    return lambda *batches: jax.device_get(jax.jit(jax.vmap(function))(*batches))


def _in_classes(model: Network | NetworkVaccine, state: State) -> State:
    """The state of `network` by class. Exposure Λ has left exp(−a Λ) of a class, and the infected keep their M."""
    activity, shares = gamma_classes(model.cv2, NetworkVaccine.classes)
    cv2 = jnp.maximum(model.cv2, 1e-12)
    susceptible = shares * jnp.exp(-activity * jnp.expm1(-cv2 * jnp.log(state["S"])) / cv2)
    # Those infected now are a mixture of the latest cases and of the first, who were more active.
    latest, first = (activity * pool / (activity @ pool) for pool in (susceptible, shares))
    gap = jnp.maximum(activity @ (first - latest), 1e-12)
    mixture = jnp.clip((state["M"] / state["I"] - activity @ latest) / gap, 0, 1)
    infected = state["I"] * (latest + mixture * (first - latest))
    return {"S": susceptible, "I": infected, "R": shares - susceptible - infected}

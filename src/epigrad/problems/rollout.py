"""Restriction and vaccination together."""

from dataclasses import replace
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from epigrad.control import Control, Limit
from epigrad.core.arrays import Number, Scalar
from epigrad.core.draws import Draws
from epigrad.core.model import Model, Names, State
from epigrad.core.module import as_arrays, values_of, with_values
from epigrad.core.parameters import parameter
from epigrad.models import Network, NetworkVaccine, gamma_classes
from epigrad.problems.checks import require_inputs, require_states
from epigrad.problems.lockdown import Lockdown, in_every_draw


class Rollout(Lockdown):
    """`lockdown`, and a weekly rate ψ at which the susceptible are vaccinated. Doses are Σ ψ S a day, for each head.

    The limits and the price of a dose are illustrative. A `network` model, or a fit of one, is given the vaccine.
    """

    catalogue_name: ClassVar[str] = "rollout"

    model: Any = eqx.field(default_factory=lambda: NetworkVaccine(i0=1e-4))
    weeks: int = parameter(52, "length of the policy", unit="weeks", at_least=1)
    dose_cost: float = parameter(0.5, "cost of one dose", unit="days of GDP a head", at_least=0)
    max_doses: float | None = parameter(0.005, "most doses a day", unit="share of people", above=0)
    stock: float | None = parameter(0.4, "doses in all", unit="share of people", above=0)
    max_psi: float = parameter(0.02, "highest rate of vaccination", unit="per day", at_least=0)
    per_class: bool = parameter(False, "let the rate of vaccination differ by class")
    delta: float | None = parameter(None, "the vaccine's leak, in place of the model's", at_least=0, at_most=1)

    def controls(self) -> dict[str, Control]:
        shape = jax.eval_shape(type(self.model).start, self.model)["S"].shape if self.per_class else ()
        return super().controls() | {"psi": Control(0, self.max_psi * np.ones(shape), "rate of vaccination")}

    def tallies(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        return super().tallies(t, y, u) | {"doses": jnp.sum(u.psi * y.S)}

    def running_cost(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        return super().running_cost(t, y, u) | {"doses": self.dose_cost * self.tallies(t, y, u)["doses"]}

    def limits(self, t: Scalar, y: Names, u: Names) -> dict[str, Limit]:
        doses = self.tallies(t, y, u)["doses"]
        supply = {"max_doses": self.max_doses, "stock": self.stock}
        limits = {name: Limit(doses, most, total=name == "stock") for name, most in supply.items() if most is not None}
        return super().limits(t, y, u) | limits

    def check(self) -> None:
        require_inputs(self, "psi")
        require_states(self, "S")
        super().check()

    def adopt(self, source: Model | Draws) -> Model | Draws:
        leak = {} if self.delta is None else {"delta": self.delta}
        if isinstance(source, Model):
            model = NetworkVaccine(**values_of(source)) if type(source) is Network else source
            return model.replace(**leak)
        models, states = source.models, source.states
        if type(models) is Network:
            usual = jax.tree.map(lambda value: np.full(len(source), value), as_arrays(NetworkVaccine()))
            models = with_values(usual, values_of(models))
            states = jax.device_get(_in_classes(models, states))
        return in_every_draw(replace(source[:], models=models, states=states), leak)


@jax.jit
@jax.vmap
def _in_classes(model: NetworkVaccine, state: State) -> State:
    """The state of `network` by class. Exposure Λ has left exp(−a Λ) of a class, and the infected keep their M."""
    activity, shares = gamma_classes(model.cv2, model.classes)
    cv2 = jnp.maximum(model.cv2, 1e-12)
    susceptible = shares * jnp.exp(-activity * jnp.expm1(-cv2 * jnp.log(state["S"])) / cv2)
    # Those infected now are a mixture of the latest cases and of the first, who were more active.
    latest, first = (activity * pool / (activity @ pool) for pool in (susceptible, shares))
    gap = jnp.maximum(activity @ (first - latest), 1e-12)
    mixture = jnp.clip((state["M"] / state["I"] - activity @ latest) / gap, 0, 1)
    infected = state["I"] * (latest + mixture * (first - latest))
    return {"S": susceptible, "V": 0 * shares, "I": infected, "R": shares - susceptible - infected}

"""One model in several strata that do not infect each other, as a single model."""

from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from epigrad.core.arrays import Number, Scalar, Vector
from epigrad.core.dynamics import Dynamics
from epigrad.core.flows import Flow
from epigrad.core.model import Model, Names, State
from epigrad.core.transformations.base import Axes, axes_of, in_stratum


class Unmixed(Model):
    """Every leaf of `strata` has the strata on its first axis, and every state has them on its last.

    States are shares of all people. An input, or a parameter that is given as one, is the same in every stratum unless
    its name is in `by_stratum`. Each of the `labels` has its own inputs too, as a stratified model's have.
    """

    strata: Model
    shares: Vector
    by_stratum: tuple[str, ...] = eqx.field(static=True, default=())
    labels: tuple[str, ...] = eqx.field(static=True, default=())

    def __check_init__(self) -> None:
        """The strata were checked one by one."""

    @property
    def inputs(self) -> Mapping[str, Number]:  # type: ignore[override]
        own = {key: float(name == "transmission") for name, keys in self._own_inputs.items() for key in keys}
        return {**self.strata.inputs, **own}

    @property
    def region_shares(self) -> Vector:
        return self.shares

    @property
    def _axes(self) -> Axes:
        inner = axes_of(self.strata)
        return inner if "region" in dict(inner) else (*inner, ("region", self.labels))

    @property
    def _own_inputs(self) -> dict[str, list[str]]:
        names = ["transmission", *{"x", "psi"} & {*self.strata.inputs, *self.strata.declarations()}]
        return {name: [in_stratum(self, name, "region", each) for each in self.labels] for name in sorted(names)}

    def start(self) -> State:
        states = jax.vmap(lambda model: Dynamics.of(model).start(), out_axes=-1)(self.strata)
        return {name: state * self.shares for name, state in states.items()}

    def constants(self) -> dict[str, Any]:
        return {"of_strata": jax.vmap(lambda model: model.constants())(self.strata)}

    def flows(self, t: Scalar, y: Names, u: Names) -> list[Flow]:
        flows: list[Flow] = []

        def rates(model: Model, y: Names, u: Names) -> list[Number]:
            flows.extend(model.flows(t, y, u))
            return [jnp.asarray(flow.rate, float) for flow in flows]

        found, factors = self._each(rates, t, y, u), self._given(u).get("transmission", 1.0)
        found = [rate * factors if flow.transmits else rate for flow, rate in zip(flows, found, strict=True)]
        return [flow.with_an_axis(rate * self.shares) for flow, rate in zip(flows, found, strict=True)]

    def exposure(self, u: Names) -> Number:
        return self._each(lambda model, _, u: jnp.asarray(model.exposure(u)), 0.0, Names("state", self.start()), u)

    def prevalence(self, y: Names) -> Number:
        return self._prevalences(y).sum()

    def series(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        own = self._each(lambda model, y, u: jax.tree.map(jnp.asarray, model.series(t, y, u)), t, y, u)
        known = "I" in y or type(self.strata).prevalence is not Model.prevalence
        found = {name: each * self.shares for name, each in own.items()}
        return found | ({"prevalence": self._prevalences(y)} if known else {})

    def _prevalences(self, y: Names) -> Vector:
        own = jax.vmap(lambda model, state: model.prevalence(Names("state", state)), (0, -1))(self.strata, self._own(y))
        return own * self.shares

    def _own(self, y: Names) -> State:
        """Each stratum's states, as shares of its own people."""
        return {name: y[name] / self.shares for name in jax.eval_shape(self.start)}

    def _given(self, u: Names) -> dict[str, Vector]:
        """The strata's own inputs, where any is given."""
        own = {name: [u[key] for key in keys] for name, keys in self._own_inputs.items()}
        usual = {
            name: all(isinstance(each, float) and each == (name == "transmission") for each in own[name])
            for name in own
        }
        return {name: jnp.stack(each) for name, each in own.items() if not usual[name]}

    def _each(self, function: Callable[[Model, Names, Names], Any], t: Scalar, y: Names, u: Names) -> Any:
        names = [name for name in ("transmission", *self.strata.inputs, *self.strata.declarations()) if name in u]
        own = {name: u[name] for name in names if name in self.by_stratum and jnp.ndim(u[name])}
        for name, added in self._given(u).items():
            if name != "transmission":
                own[name] = added + (u[name] if name in u else getattr(self.strata, name))
        common = {name: u[name] for name in names if name not in own}

        def one(model: Model, constants: dict[str, Number], state: State, own: State) -> Any:
            return function(*Dynamics(model, common | own, constants).at(t, state))

        return jax.vmap(one, (0, 0, -1, -1), -1)(self.strata, u.of_strata, self._own(y), own)

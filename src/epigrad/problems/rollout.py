"""Restriction and vaccination together."""

from dataclasses import KW_ONLY
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from epigrad.control import Control, Limit, Problem
from epigrad.core.arrays import Number, Scalar
from epigrad.core.draws import Draws
from epigrad.core.dynamics import named_rates
from epigrad.core.model import Model, Names, State
from epigrad.core.module import build, values_of, with_values
from epigrad.core.parameters import parameter
from epigrad.core.transformations.base import axes_of, in_stratum, shares_on
from epigrad.core.transformations.stratified import structures
from epigrad.errors import InputError, option
from epigrad.messages import Message
from epigrad.models import NetworkClasses, NetworkVaccine
from epigrad.problems.by_stratum import SAME_FOR_ALL
from epigrad.problems.checks import require_inputs, require_states
from epigrad.problems.classes import with_vaccine
from epigrad.problems.lockdown import Lockdown, in_every_draw

#: The move by which a stratified model vaccinates, if it has no psi.
_MOVE, _DOSES = "vaccination", "doses"
#: The state of those who are infectious in spite of a dose.
_MILDER = "infected_after_a_dose"
#: Doses beyond so many times those who can take one are wasted.
_MOST_A_STEP = 3.0


class Rollout(Lockdown):
    """Choose a restriction, as in `Lockdown`, and also a weekly rate ψ at which the susceptible are vaccinated.

    The doses given a day are Σ ψ S, as a share of the population. The limits on supply and the price of a dose are
    illustrative.

    A vaccine is added to a `network` or a `network-classes` model, or to a fit of one. With `network-classes` each
    class gets its own rate, and the plan is compared with vaccinating the most active first and, if the model has a
    contact matrix, the oldest first. In a stratified model the rate may be that of a move named `vaccination`.

    With `by`, each stratum's control is the `doses` that it is sent a day, as a share of its people. They go to its
    susceptible, beside any vaccination in the fit.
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
    _: KW_ONLY
    severity: float | None = parameter(None, "fatality of an infection after a dose, against 1", at_least=0, at_most=1)

    def stocks(self) -> State:
        return super().stocks() | ({} if self.severity is None else {_MILDER: 0 * self.model.start()["V"]})

    def stock_rates(self, t: Scalar, y: Names, u: Names) -> State:
        if self.severity is None:
            return super().stock_rates(t, y, u)
        new = sum(rate for source, rate in y._infections if source == "V")
        return super().stock_rates(t, y, u) | {_MILDER: new - self._milder_removals(y)}

    def _milder_removals(self, y: Names) -> Number:
        return y[_MILDER] * y.removals / (y.I + 1e-100)

    def _severe_removals(self, y: Names) -> Number:
        return y.removals - (0 if self.severity is None else (1 - self.severity) * self._milder_removals(y))

    def _severe_infections(self, y: Names) -> list[Number]:
        milder = 1.0 if self.severity is None else self.severity
        return [milder * rate if source == "V" else rate for source, rate in y._infections]

    def controls(self) -> dict[str, Control]:
        if self._among:
            return super().controls() | self._for_each(_DOSES, Control(0, self.max_psi, "share given a dose a day"))
        per_class = self.per_class or isinstance(self.model, NetworkClasses)
        shape = jax.eval_shape(type(self.model).start, self.model)["S"].shape if per_class else ()
        vaccination = Control(0, self.max_psi * np.ones(shape), "rate of vaccination")
        return super().controls() | {self._rate: vaccination}

    @property
    def _among(self) -> str:
        """The axis among whose strata the doses are shared."""
        return self.by

    def decide(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        """The rate at which each stratum uses its doses within the step."""
        if not self._among:
            return {}
        axes, days = dict(axes_of(self.model)), self.horizon().every
        eligible = y.S
        if self._rate == _MOVE:
            common = with_values(self.model, {_MOVE: 1.0}).flows(t, y, u), self.model.flows(t, y, u)
            more, usual = (named_rates(each)[f"{_MOVE}_moves"] for each in common)
            eligible = (more - usual) / (1 - getattr(self.model, _MOVE))
        place = list(axes).index(self._among) - len(axes)
        eligible = jnp.moveaxis(eligible, place, 0).reshape(len(axes[self._among]), -1).sum(axis=1)
        wanted = days * self._level(u, _DOSES) * shares_on(self.model, self._among) / (eligible + 1e-12)
        # The solution of s' = −ψ s, to second order. Unlike the exact one, it stays finite when doses are left over.
        rates = wanted * (1 + jnp.tanh(wanted) / 2) / days / (1 + (wanted / _MOST_A_STEP) ** 4) ** 0.25
        return {
            in_stratum(self.model, self._rate, self._among, key): rates[k] for k, key in enumerate(axes[self._among])
        }

    @property
    def _rate(self) -> str:
        """The name of the rate of vaccination."""
        known = {*self._one_model.inputs, *self._one_model.declarations()}
        return _MOVE if "psi" not in known and _MOVE in known else "psi"

    def tallies(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        if self._among:
            doses = self._a_head(self._level(u, _DOSES))
        elif (doses := y._named.get(f"{self._rate}_moves")) is None:
            doses = y.S * u[self._rate]
        return super().tallies(t, y, u) | {"doses": jnp.sum(doses)}

    def running_cost(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        return super().running_cost(t, y, u) | {"doses": self.dose_cost * self.tallies(t, y, u)["doses"]}

    def limits(self, t: Scalar, y: Names, u: Names) -> dict[str, Limit]:
        doses = self.tallies(t, y, u)["doses"]
        supply = {"max_doses": self.max_doses, "stock": self.stock}
        limits = {
            name: Limit(doses, most, total=name == "stock", steady=bool(self._among))
            for name, most in supply.items()
            if most is not None
        }
        return super().limits(t, y, u) | limits

    def check(self) -> None:
        require_inputs(self, self._rate)
        if self.per_class and (self.by or structures(type(self.model))):
            raise InputError(f"For a rate in each stratum, give {option('by')} in place of per_class.")
        require_states(self, "S", *([] if self.severity is None else ["V", "I"]))
        if self.severity is not None and "E" in self.model.start():
            raise InputError("severity needs a model with no latent stage. Stratify yours, and give ifr by stratum.")
        super().check()

    def adopt(self, source: Model | Draws) -> Model | Draws:
        leak, source = {} if self.delta is None else {"delta": self.delta}, with_vaccine(source)
        return source.replace(**leak) if isinstance(source, Model) else in_every_draw(source[:], leak)

    def alternatives(self) -> dict[str, Problem]:
        model = self._one_model
        if self.by and type(self) is Rollout:
            return {SAME_FOR_ALL: build(_ProRata, values_of(self) | {"by": "", "among": self.by})}
        if type(self) is not Rollout or type(model) is not NetworkClasses:
            return super().alternatives()
        orders = {"most active first": 0} | ({} if model.contacts is None else {"oldest first": 1})
        return {name: _InOrder(**values_of(self), by_age=flag) for name, flag in orders.items()}

    def _assumptions(self) -> dict[str, Message]:
        model, found = self._one_model, super()._assumptions()
        by_class = isinstance(model, NetworkClasses) and np.ndim(model.ifr) == np.ndim(model.shares)
        if type(model) is NetworkClasses and model.contacts is not None and not by_class:
            found["one_fatality"] = Message(
                "Every class has the same fatality here, so the plan only stops transmission and does not shield the "
                "old. Give ifr one value for each class."
            )
        return found


class _ProRata(Rollout):
    """Every stratum is sent the same doses a head."""

    among: str = ""

    @property
    def _among(self) -> str:
        return self.among


class _InOrder(Rollout):
    """Doses go out as fast as the supply allows, to one class after another. The restriction is still chosen.

    The order is `by_age`, the last class first, or else by activity. A number chooses, so that both are compiled once.
    """

    by_age: float = 0.0

    def controls(self) -> dict[str, Control]:
        return Lockdown.controls(self)

    def limits(self, t: Scalar, y: Names, u: Names) -> dict[str, Limit]:
        return Lockdown.limits(self, t, y, u)

    def stocks(self) -> State:
        return super().stocks() | {"given": 0.0}

    def stock_rates(self, t: Scalar, y: Names, u: Names) -> State:
        return super().stock_rates(t, y, u) | {"given": jnp.sum(u.psi * y.S)}

    def decide(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        room, places = self.max_psi * y.S, jnp.arange(len(y.S))
        supply = room.sum() if self.max_doses is None else self.max_doses
        if self.stock is not None:
            supply = jnp.minimum(supply, (self.stock - y.given) / self.horizon().every)
        rank = jnp.argsort(jnp.argsort(jnp.where(self.by_age > 0, places, self.model._activity)))
        return {"psi": jnp.clip((supply - (rank > rank[:, None]) @ room) / (y.S + 1e-100), 0, self.max_psi)}

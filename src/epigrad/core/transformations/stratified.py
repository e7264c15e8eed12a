"""A model in strata that infect each other. Every state gains a last axis, and holds shares of all people."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Array, Number, Scalar
from epigrad.core.flows import Flow
from epigrad.core.model import Model, Names, State
from epigrad.core.module import with_values
from epigrad.core.numerics import spectral_radius
from epigrad.core.parameters import Declaration
from epigrad.core.transformations.base import Transformed, aligned, along, axes_of, layers, shares_on, stages_of

SUSCEPTIBILITY, INFECTIOUSNESS = FACTORS = "susceptibility", "infectiousness"


class Structure(NamedTuple):
    """All of a stratification but its numbers."""

    axis: str
    labels: tuple[str, ...]
    #: The states through which the other strata's infections are felt.
    infectious: tuple[str, ...]
    #: The states by whose sum infections are divided, as in S I / N. Each stratum must divide by its own.
    divisor: tuple[str, ...]
    #: For each name that differs by stratum: the one parameter that holds all its values, or each stratum's own.
    by: tuple[tuple[str, str | tuple[str, ...]], ...]
    has_contacts: bool
    #: Whether a stratum may start empty. Its states are then taken as they are, and not as shares of its own people.
    may_be_empty: bool
    #: Each move's name, its states, and the stratum to which each stratum's people go.
    moves: tuple[tuple[str, tuple[str, ...], tuple[int, ...]], ...]
    #: The stratum of all births, unless each has its own.
    born: int | None
    #: The names whose values scatter about a common one.
    hierarchical: tuple[str, ...]

    def spread(self, name: str) -> str:
        """The parameter that is the sd of a hierarchical one's `deviations`."""
        return f"{self.axis}_{name}_spread"

    def deviations(self, name: str) -> str:
        return f"{self.axis}_{name}_deviations"


class Stratified(Transformed):
    """The strata run side by side under `vmap`, so compiling takes no longer for more of them."""

    _structure: ClassVar[Structure]
    #: For an input or a rate, and an axis, the names of the strata's own inputs.
    _own_inputs: ClassVar[dict[tuple[str, str], tuple[str, ...]]]
    #: The parameters and the inputs that a subclass adds.
    _further: ClassVar[Mapping[str, Declaration]] = {}
    _further_inputs: ClassVar[Mapping[str, Number]] = {}

    def constants(self) -> dict[str, Any]:
        axis, found = self._structure.axis, {"inner": self._each(lambda model: model.constants())}
        if self._structure.has_contacts:
            contacts = jnp.asarray(getattr(self, f"{axis}_contacts"), float)
            found["mixing"] = contacts / spectral_radius(contacts)
        return {f"of_{axis}": found}

    def start(self) -> State:
        return {name: each * self._shares for name, each in self._each(lambda model: model.start()).items()}

    def flows(self, t: Scalar, y: Names, u: Names) -> list[Flow]:
        structure, constants, own = self._structure, u[f"of_{self._structure.axis}"], self._own(y)
        felt, flows = dict(own), list[Flow]()
        size: Any = sum(own[name] for name in structure.divisor)
        mixing, exposed = constants.get("mixing"), self._values().get(SUSCEPTIBILITY, 1.0)
        for name in structure.infectious:
            felt[name] = own[name] * self._values().get(INFECTIOUSNESS, 1.0)
            if not structure.divisor:
                felt[name] = self._mixed(felt[name], mixing)
            elif mixing is None:
                felt[name] = size * self._mixed(felt[name], None) / self._mixed(size, None)
            else:
                felt[name] = size * self._mixed(felt[name] / size, mixing)
        if structure.divisor:
            exposed *= sum(felt[name] for name in structure.divisor) / size

        given = self._given(u)
        added = {name: each for (name, axis), each in given.items() if axis == structure.axis}
        exposed *= added.pop("transmission", 1.0)

        def rates(model: Model, own: State, felt: State, constants: State, added: State) -> list[tuple[Any, Any]]:
            model, inputs = self._under(model, self._inputs(u) | constants, added)
            plain, mixed = (model.flows(t, Names("state", state), inputs) for state in (own, felt))
            flows.extend(other if each.transmits else each for each, other in zip(plain, mixed, strict=True))
            return [(jnp.asarray(each.rate, float), each.noise) for each in flows]

        found = []
        for (rate, noise), each in zip(self._each(rates, own, felt, constants["inner"], added), flows, strict=True):
            rate = rate * exposed if each.transmits else rate
            rate = (
                self._births(rate) if each.source is None and each.people and not each.transmits else rate * self._unit
            )
            found.append(replace(each.with_an_axis(rate), noise=None if noise is None else noise.mean()))
        for name, states, goals in structure.moves:
            further = [along(self, axis, each) for (key, axis), each in given.items() if key == name]
            leaving = sum(further, getattr(self, name)) * (np.array(goals) != np.arange(len(goals)))
            found += [Flow(each, each, leaving * y[each], name=f"{name}_moves", into=(-1, goals)) for each in states]
        return found

    def exposure(self, u: Names) -> Number:
        given = self._given(u).items()
        added = {name: each for (name, axis), each in given if axis == self._structure.axis and name != "transmission"}

        def own(model: Model, constants: State, added: State) -> Number:
            model, inputs = self._under(model, self._inputs(u) | constants, added)
            return model.exposure(inputs)

        return self._each(own, u[f"of_{self._structure.axis}"]["inner"], added)

    def prevalence(self, y: Names) -> Number:
        return self._each(lambda model, own: model.prevalence(Names("state", own)), self._own(y)) @ self._unit

    def series(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        """Only the sums of stages. The inner model's others, such as R_t, do not hold among strata."""

        def of_stratum(model: Model, own: State, constants: State) -> State:
            found = model.series(t, Names("state", own), Names("input", self._inputs(u) | constants))
            return {name: each for name, each in found.items() if name in stages_of(self._inner)}

        found = self._each(of_stratum, self._own(y), u[f"of_{self._structure.axis}"]["inner"])
        return {name: each * self._unit for name, each in found.items()}

    def check(self) -> None:
        values = self._values()
        for place in range(len(self._structure.labels) if values else 1):
            self._model({name: np.asarray(each)[..., place] for name, each in values.items()}).check()

    def _given(self, u: Names) -> dict[tuple[str, str], Array]:
        """The strata's own inputs, where any is given."""
        return {
            name: jnp.stack([jnp.asarray(u[key], float) for key in keys])
            for name, keys in self._own_inputs.items()
            if any(u[key] is not self.inputs[key] for key in keys)
        }

    def _under(self, model: Model, inputs: dict[str, Any], added: State) -> tuple[Model, Names]:
        """One stratum's model and inputs. Its own are added to the common ones."""
        moved = {name: each + inputs.get(name, getattr(model, name, None)) for name, each in added.items()}
        moved |= {name: jnp.minimum(each, 1) for name, each in moved.items() if name == "x"}
        own = {name: each for name, each in moved.items() if name not in inputs}
        return with_values(model, own), Names("input", inputs | moved)

    def _aligned(self, name: str) -> Any:
        return self._each(lambda model: aligned(model, name))

    @property
    def _shares(self) -> Array:
        return shares_on(self, self._structure.axis)

    @property
    def _unit(self) -> Array:
        return jnp.ones_like(self._shares) if self._structure.may_be_empty else self._shares

    def _own(self, y: Names) -> State:
        """A problem's `y` holds more than the states."""
        return {
            name: y[name] if self._structure.may_be_empty else y[name] * (1 / self._shares)
            for name in jax.eval_shape(self.start)
        }

    def _mixed(self, shedding: Array, mixing: Array | None) -> Array:
        if mixing is None:
            return jnp.broadcast_to((shedding * self._unit).sum(axis=-1, keepdims=True), shedding.shape)
        # For a few strata, a sum that the compiler can fuse costs less than a call of a matrix product.
        return shedding @ mixing.T if len(mixing) > 16 else (shedding[..., None, :] * mixing).sum(axis=-1)

    def _births(self, rate: Array) -> Array:
        if (born := self._structure.born) is None:
            return rate * self._shares
        return (rate * self._shares).sum(axis=-1, keepdims=True) * (np.arange(rate.shape[-1]) == born)

    def _values(self) -> dict[str, Array]:
        """Whatever differs by stratum, with the strata on its last axis."""
        found = {
            name: jnp.asarray(getattr(self, held), float)
            if isinstance(held, str)
            else jnp.stack([getattr(self, each) for each in held], axis=-1)
            for name, held in self._structure.by
        }
        return found | {name: _scattered(self, self._structure, name) for name in self._structure.hierarchical}

    def _each(self, function: Callable[..., Any], *by_stratum: Any) -> Any:
        def one(values: dict[str, Array], *own: Any) -> Any:
            return jax.tree.map(lambda each: jnp.asarray(each, float), function(self._model(values), *own))

        return jax.vmap(one, -1, -1, axis_size=len(self._structure.labels))(self._values(), *by_stratum)


def _scattered(model: Model, structure: Structure, name: str) -> Array:
    """On the logit scale if the range has two ends, and on the log scale if it has a lower one."""
    common, deviations = jnp.asarray(getattr(model, name, 1.0))[..., None], getattr(model, structure.deviations(name))
    allowed = model.declarations().get(name, Declaration(low=0))
    low, high = allowed.low, allowed.high
    if np.isinf(low):
        return common + deviations
    moved = (common - low) * jnp.exp(deviations)
    return low + (moved if np.isinf(high) else (high - low) * moved / (moved + high - common))


def hierarchies(kind: type) -> dict[str, str]:
    """For the deviations of each hierarchical parameter, the name of their sd."""
    return {own.deviations(name): own.spread(name) for own in structures(kind) for name in own.hierarchical}


def structures(kind: type) -> list[Structure]:
    return [layer._structure for layer in layers(kind) if issubclass(layer, Stratified)]


def by_stratum(model: Model) -> dict[str, Array]:
    """Each hierarchical parameter's value in every stratum of one axis, as `region_r0`."""
    return {
        f"{own.axis}_{name}": _scattered(model, own, name)
        for own in structures(type(model))
        for name in own.hierarchical
        if len(differs_on(type(model), name)) == 1 or name in FACTORS
    }


def labelled(kind: type) -> dict[str, tuple[str, tuple[str, ...]]]:
    """The parameters, and the values of `by_stratum`, that lie along one axis; each with that axis and its labels."""
    axes = dict(axes_of(kind))
    found = {name: own[0] for name, own in getattr(kind, "_by", {}).items() if len(own) == 1}
    for own in structures(kind):
        found |= {key: own.axis for name in own.hierarchical for key in (own.deviations(name), f"{own.axis}_{name}")}
    return {name: (axis, axes[axis]) for name, axis in found.items()}


def differs_on(kind: type, name: str) -> list[str]:
    """The axes along which a parameter differs."""
    return [own.axis for own in structures(kind) if name in (*dict(own.by), *own.hierarchical)]

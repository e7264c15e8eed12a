"""Erlang stages in place of a state's exponential stay: the linear chain trick."""

import itertools
from dataclasses import replace
from functools import cache
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Number, Scalar
from epigrad.core.dynamics import Dynamics
from epigrad.core.flows import Flow, flow
from epigrad.core.model import Model, Names, State
from epigrad.core.module import values_of
from epigrad.core.transformations.base import Transformed, neutral, probed, subclass
from epigrad.errors import InputError, unknown_name

MOST_STAGES = 30
#: Stands in for an empty state, whose rate of leaving a head would be 0 / 0.
_HARDLY_ANY = 1e-100


class Staged(Transformed):
    """Each stage is left at so many times the rate a head at which the plain model leaves the state."""

    _stages: ClassVar[dict[str, tuple[str, ...]]]
    #: Whether no rate a head depends on these states. It then needs no division, which is slow to differentiate.
    _linear: ClassVar[bool]

    def constants(self) -> dict[str, Number]:
        return self._model({}).constants()

    def start(self) -> State:
        return {
            stage: value if place == 0 else 0 * value
            for name, value in self._model({}).start().items()
            for place, stage in enumerate(self._stages.get(name, [name]))
        }

    def flows(self, t: Scalar, y: Names, u: Names) -> list[Flow]:
        model, whole = self._model({}), self._whole(y)
        some = whole | {name: _stand_in(whole[name], self._linear) for name in self._stages}
        found, leaving = [], dict.fromkeys(self._stages, jnp.zeros(()))
        for each, general in zip(*(model.flows(t, Names("state", state), u) for state in (whole, some)), strict=True):
            target = self._stages[each.target][0] if each.target in self._stages else each.target
            if each.source not in self._stages:
                found.append(replace(each, target=target))
                continue
            own, hazard = self._stages[each.source], general.rate / some[each.source]
            if each.into is not None:
                found += [replace(each, source=stage, target=stage, rate=hazard * y[stage]) for stage in own]
                continue
            found.append(replace(each, source=own[-1], target=target, rate=len(own) * hazard * y[own[-1]]))
            leaving[each.source] += jnp.reshape(hazard, (-1, *jnp.shape(whole[each.source]))).sum(axis=0)
        for name, own in self._stages.items():
            found += [flow(a, b, len(own) * leaving[name] * y[a]) for a, b in itertools.pairwise(own)]
        return found

    def exposure(self, u: Names) -> Number:
        return self._model({}).exposure(u)

    def prevalence(self, y: Names) -> Number:
        return self._model({}).prevalence(Names("state", self._whole(y)))

    def series(self, t: Scalar, y: Names, u: Names) -> dict[str, Number]:
        whole = self._whole(y)
        return self._model({}).series(t, Names("state", whole), u) | {name: whole[name] for name in self._stages}

    def at_end(self, y: Names) -> dict[str, Number]:
        return self._model({}).at_end(Names("state", self._whole(y)))

    def check(self) -> None:
        self._model({}).check()

    def _whole(self, y: Names) -> State:
        parts = {stage for own in self._stages.values() for stage in own}
        others = {name: value for name, value in vars(y).items() if name not in parts and not name.startswith("_")}
        return others | {name: sum(y[stage] for stage in own) for name, own in self._stages.items()}


def stages(model: Model, **counts: int) -> Model:
    """The model with Erlang stays of the same mean in place of exponential ones, as in `eg.stages(model, E=2, I=3)`.

    The state `I` becomes the states `I1`, `I2` and `I3`, and their sum is the series `I`. People enter the first stage,
    and any who are there at the start are in it. Every way out of the state is taken from the last.

    Args:
        model: Any model whose infections are carried by its people alone, and not by a weighted sum as in `network`.
        **counts: The number of stages of each state.
    """
    dynamics, state, flows = probed(model, "stages")
    if any(each.transmits and not each.people for each in flows):
        raise InputError(
            f"{type(model).__name__} sums up its infected in a state that is not people, which stages would not reach. "
            "Use a model of classes, such as network-classes."
        )
    for name, count in counts.items():
        if name not in state:
            raise unknown_name("state", name, state)
        if isinstance(count, bool) or count not in range(1, MOST_STAGES + 1):
            raise InputError(f"The stages of {name} must be a whole number from 1 to {MOST_STAGES}, not {count!r}.")
        exits = [each for each in flows if each.source == name and each.into is None]
        if not exits or any(each.transmits or each.noise is not None for each in exits):
            raise InputError(f"{name} has no stay to divide: nobody leaves it, or some do by infection or with noise.")
        if taken := [stage for stage in _names(name, count) if stage in state]:
            raise InputError(f"A stage of {name} would be named {taken[0]}, as another state is. Rename that state.")
    chosen = tuple((name, int(count)) for name, count in counts.items() if count > 1)
    return (
        staged_class(type(model), chosen, _is_linear(dynamics, state, [*counts]))(**values_of(model))
        if chosen
        else model
    )


def _stand_in(people: Number, linear: bool) -> Number:
    return jnp.ones_like(people) if linear else jnp.where(jnp.abs(people) < _HARDLY_ANY, _HARDLY_ANY, people)


def _is_linear(dynamics: Dynamics, state: State, names: list[str]) -> bool:
    """Whether the rates a head of leaving these states are the same however many are in them."""
    with jax.ensure_compile_time_eval():
        general, found = neutral(dynamics), []
        for people in (1e-3, 0.37, 1.0):
            now = {name: jnp.full(jnp.shape(each), people if name in names else 0.2) for name, each in state.items()}
            found.append([each.rate / people for each in general.flows(jnp.zeros(()), now) if each.source in names])
        return all(np.allclose(each[0], each[1:], rtol=1e-12) for each in zip(*found, strict=True))


@cache
def staged_class(inner: type[Model], counts: tuple[tuple[str, int], ...], linear: bool) -> type[Staged]:
    return subclass(Staged, inner, {}, _stages={name: _names(name, count) for name, count in counts}, _linear=linear)


def _names(name: str, count: int) -> tuple[str, ...]:
    return tuple(f"{name}{place + 1}" for place in range(int(count)))

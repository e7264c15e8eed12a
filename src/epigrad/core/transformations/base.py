"""What the transformations share. Each makes a class that has the plain model's parameters as its own."""

import dataclasses
from collections.abc import Mapping
from typing import Any, ClassVar, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Array, Number
from epigrad.core.dynamics import Dynamics
from epigrad.core.flows import Flow
from epigrad.core.inputs import stem
from epigrad.core.model import Model, Names, State
from epigrad.core.module import as_arrays, values_of, with_values
from epigrad.core.parameters import Declaration, declaration_of, is_distribution
from epigrad.errors import InputError

#: Each axis with its labels, in the order of a state's last axes.
Axes = tuple[tuple[str, tuple[str, ...]], ...]
T = TypeVar("T", bound="Transformed")


class Transformed(Model):
    """A model that runs another, of the class `_inner`."""

    _inner: ClassVar[type[Model]]
    _axes: ClassVar[Axes] = ()
    #: For each parameter that differs between strata, the names of its last axes.
    _by: ClassVar[Mapping[str, tuple[str, ...]]] = {}

    def _model(self, values: Mapping[str, Any]) -> Model:
        """The inner model, with these values in place of this one's."""
        model = object.__new__(self._inner)
        for name in self._inner.declarations():
            object.__setattr__(model, name, values[name] if name in values else getattr(self, name))
        return model

    def _aligned(self, name: str) -> Any:
        return aligned(self._model({}), name)

    def _inputs(self, u: Names) -> dict[str, Any]:
        return {name: u[name] for name in ("transmission", *self._inner.inputs)}


def subclass(
    parent: type[T],
    inner: type[Model],
    declared: Mapping[str, Declaration | None],
    **members: object,
) -> type[T]:
    """With the inner class's parameters. Those in `declared` are added or may be arrays; if None, they are dropped."""
    annotations, fields = {}, {}
    for each in dataclasses.fields(inner):
        if each.name not in declared:
            annotations[each.name] = each.type
            metadata, static = {"epigrad": declaration_of(each)}, each.metadata.get("static", False)
            fields[each.name] = eqx.field(default=each.default, static=static, metadata=metadata, kw_only=True)
    for name, declaration in declared.items():
        if declaration is not None:
            annotations[name], fields[name] = Any, eqx.field(metadata={"epigrad": declaration}, kw_only=True)
    usual = {"_inner": inner, "_axes": axes_of(inner), "_by": getattr(inner, "_by", {}), "inputs": inner.inputs}
    # With no file, results name it as they name a class of a notebook's.
    namespace = {"__annotations__": annotations, "__module__": "builtins", **fields, **usual, **members}
    return type(parent)(f"{parent.__name__}{inner.__name__}", (parent,), namespace)  # type: ignore[misc]


def axes_of(model: object) -> Axes:
    """Empty unless the model is stratified."""
    return getattr(model, "_axes", ())


def in_stratum(model: object, name: str, axis: str, label: str) -> str:
    """The name of one stratum's own input, such as x[east]. A label that an earlier axis has too names its axis."""
    axes = dict(axes_of(model))
    earlier = list(axes.values())[: list(axes).index(axis) if axis in axes else None]
    return f"{name}[{axis}.{label}]" if any(label in own for own in earlier) else f"{name}[{label}]"


def shares_on(model: Model, axis: str) -> Array:
    """Those of the people with whom each stratum begins."""
    given = jnp.asarray(getattr(model, f"{axis}_shares"), float)
    return given / given.sum()


def along(model: Model, axis: str, values: Number) -> Array:
    """A value for each label of an axis, shaped to multiply the model's states."""
    return jnp.reshape(values, [len(labels) if own == axis else 1 for own, labels in axes_of(model)])


def layers(kind: type) -> list[type[Transformed]]:
    """The transformations of a class, from the first."""
    return [*layers(kind._inner), kind] if issubclass(kind, Transformed) else []


def plain_class(kind: type) -> Any:
    """The class from which a transformed one was first made."""
    return found[0]._inner if (found := layers(kind)) else kind


def stages_of(kind: type) -> dict[str, int]:
    """The states that have been divided, with their numbers of stages."""
    return {name: len(own) for layer in layers(kind) for name, own in getattr(layer, "_stages", {}).items()}


def aligned(model: Model, name: str) -> Any:
    """A parameter of the plain model, as each stratum has it, shaped to multiply the states."""
    if not isinstance(model, Transformed):
        return getattr(model, name)
    return model._aligned(name)


def neutral(dynamics: Dynamics) -> Dynamics:
    """With no parameter or input at 0 or 1, where it would hide a term of the flows."""
    model = jax.tree.map(lambda leaf: np.full(np.shape(leaf), 0.3), dynamics.model)
    return Dynamics.of(
        model, {name: np.full(np.shape(each), 0.11) for name, each in model.inputs.items() if name == stem(name)}
    )


def probed(model: object, verb: str) -> tuple[Dynamics, State, list[Flow]]:
    """A model with a number in place of each prior, its start, and its flows there."""
    if not isinstance(model, Model):
        raise InputError(f"{verb} takes a model with its parameters, such as eg.models.SEIR(), not {model!r:.80}.")
    if model.discrete or not model.has_population:
        raise InputError(f"{verb} needs shares of a population in continuous time, which {type(model).__name__} lacks.")
    means = {name: each.mean for name, each in values_of(model).items() if is_distribution(each)}
    dynamics = Dynamics.of(as_arrays(jax.tree.map(jax.lax.stop_gradient, with_values(model, means))))
    return dynamics, (state := dynamics.start()), dynamics.flows(jnp.zeros(()), state)

"""The class of a transformed model, from plain data that a saved fit can hold."""

from functools import cache
from typing import Any

import numpy as np

from epigrad.core.inputs import stem
from epigrad.core.model import Model
from epigrad.core.parameters import Declaration
from epigrad.core.transformations.base import axes_of, in_stratum, layers, subclass
from epigrad.core.transformations.stages import Staged, staged_class
from epigrad.core.transformations.stratified import FACTORS, Stratified, Structure, structures


@cache
def stratified_class(
    inner: type[Model], structure: Structure, parent: type[Stratified] = Stratified
) -> type[Stratified]:
    axis, by = structure.axis, dict(getattr(inner, "_by", {}))
    by |= {held: (*by.get(name, ()), axis) for name, held in structure.by if isinstance(held, str)}
    own = _own_inputs(inner, structure)
    usual = {key: float(name == "transmission") for (name, _), keys in own.items() for key in keys}
    members = {"_structure": structure, "_axes": (*axes_of(inner), (axis, structure.labels)), "_by": by}
    members |= {"_own_inputs": own, "inputs": {**inner.inputs, **usual, **parent._further_inputs}}
    return subclass(parent, inner, {**_declared(inner, structure), **parent._further}, **members)


def recipe_of(kind: type) -> list[dict[str, Any]]:
    """What was done to the plain model, step by step."""
    return [
        {"stages": [(name, len(own)) for name, own in layer._stages.items()], "linear": layer._linear}
        if issubclass(layer, Staged)
        else layer._structure._asdict()  # type: ignore[attr-defined]
        for layer in layers(kind)
    ]


def from_recipe(kind: type[Model], recipe: list[dict[str, Any]]) -> type[Model]:
    for step in ({key: _tuples(each) for key, each in step.items()} for step in recipe):
        kind = (
            staged_class(kind, step["stages"], step["linear"])
            if "stages" in step
            else stratified_class(kind, Structure(**step))
        )
    return kind


def _tuples(value: Any) -> Any:
    return tuple(map(_tuples, value)) if isinstance(value, list | tuple) else value


def _declared(inner: type[Model], structure: Structure) -> dict[str, Declaration | None]:
    """The parameters that an axis adds or changes; None for one that it takes away."""
    axis, known = structure.axis, inner.declarations()
    known |= {name: Declaration(f"factor on a stratum's {name}", low=0) for name in FACTORS}
    found: dict[str, Declaration | None] = {f"{axis}_shares": Declaration("size of each stratum", low=0)}
    if structure.has_contacts:
        found[f"{axis}_contacts"] = Declaration("row k: the contacts of one person of stratum k", low=0)
    for name, held in structure.by:
        found |= {name: None} | dict.fromkeys([held] if isinstance(held, str) else held, known[name])
    for name in structure.hierarchical:
        found[structure.spread(name)] = Declaration("sd between strata", low=0, low_included=False)
        found[structure.deviations(name)] = Declaration("how far each stratum is from the common value")
    return found | {
        name: Declaration("rate of moving between strata", "per day", low=0) for name, *_ in structure.moves
    }


def _own_inputs(inner: type[Model], structure: Structure) -> dict[tuple[str, str], tuple[str, ...]]:
    """The new strata get each input and rate of moving, and the earlier strata get each new rate of moving."""
    names = [name for name, usual in inner.inputs.items() if name == stem(name) and not np.ndim(usual)]
    names += ["transmission", *(name for each in structures(inner) for name, *_ in each.moves)]
    names += ["psi"] * ("psi" in inner.declarations())
    pairs = [(name, structure.axis, structure.labels) for name in names]
    pairs += [(name, *axis) for name, *_ in structure.moves for axis in axes_of(inner)]
    return {(name, axis): tuple(in_stratum(inner, name, axis, each) for each in labels) for name, axis, labels in pairs}

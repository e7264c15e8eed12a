"""A model in words: its equations, parameters and units."""

import dataclasses
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from epigrad.core.inputs import stem
from epigrad.core.model import Model
from epigrad.core.module import build
from epigrad.core.parameters import is_distribution
from epigrad.core.transformations.base import axes_of, layers, plain_class, probed

#: A longer array is given by its shape.
_MOST_SHOWN = 16


def about(model: type[Model]) -> str:
    """The model's docstring, which holds its equations; nothing if a dataclass's signature stands in for it."""
    model = plain_class(model)
    text = inspect.cleandoc(model.__doc__ or "")
    return "" if text.startswith(f"{model.__name__}(") else text


def describe(model: type[Model] | Model) -> str:
    """The equations of a model, then each parameter with its default, meaning, unit and range, and its own results.

    Args:
        model: A model's class, such as `Network`; or a model, such as one that `stratify` made.
    """
    return described(model, about(model if isinstance(model, type) else type(model)), str)


def described(given: type[Model] | Model, equations: str, translate: Callable[[str], str]) -> str:
    """The text of `describe`, with each phrase passed through `translate`."""
    model = given if isinstance(given, type) else type(given)
    rows, declarations = [], model.declarations()
    for field in dataclasses.fields(model):
        declared = declarations[field.name]
        limits = ", ".join(translate(each) for each in (declared.unit, declared.range) if each)
        meaning = translate(declared.doc) + (f" ({limits})" if limits else "")
        value = field.default if isinstance(given, type) else getattr(given, field.name)
        rows.append((f"{field.name} = {translate(_default(value))}", meaning))
    own = [name for name in model.inputs if name != stem(name)]
    parts = {
        **(_expanded(given) if layers(model) else {}),
        "Parameters": rows,
        "Inputs, which like the parameters may follow a path": [
            (f"{name} = {value:g}", translate(_INPUTS.get(name, "")))
            for name, value in {**model.inputs, "transmission": 1}.items()
            if name not in own
        ],
        "Inputs of one stratum": [
            (name, translate("and likewise for each other label"))
            for name in {stem(each): each for each in reversed(own)}.values()
        ],
        "Results of its own": [(name, translate(text)) for name, text in model.glossary.items()],
    }
    width = max(len(name) for rows in parts.values() for name, _ in rows)
    blocks = [
        "\n".join([f"{translate(title)}:", *(f"  {name:{width}}  {text}".rstrip() for name, text in rows)])
        for title, rows in parts.items()
        if rows
    ]
    return "\n\n".join([equations or f"{model.__name__} has no docstring to give its equations.", *blocks])


def _expanded(given: type[Model] | Model) -> dict[str, list[tuple[str, str]]]:
    """The strata and the flows of a transformed model."""
    flows = probed(build(given, {}) if isinstance(given, type) else given, "describe")[2]
    return {
        "Strata, each of which runs these equations": [(axis, ", ".join(labels)) for axis, labels in axes_of(given)],
        "Flows": [
            (f"{each.source or '∅'} → {each.target or '∅'}", each.name or "infections" * each.transmits)
            for each in flows
        ],
    }


_INPUTS = {
    "x": "restriction: the share of activity given up",
    "chance": "luck in a day's infections, in standard deviations",
    "transmission": "factor on every infection",
    "escape": "further rate at which immunity is lost, as to a new variant",
}


def _default(value: Any) -> str:
    if value is dataclasses.MISSING or value is None:
        return "(unset)" if value is None else "(required)"
    if is_distribution(value):
        return "(prior)"
    if np.size(value) > _MOST_SHOWN:
        return f"({' × '.join(map(str, np.shape(value)))})"
    if np.ndim(value):
        return (";" if np.ndim(value) > 1 else ",").join(map(_default, value))
    return f"{value:.8g}" if isinstance(value, float) else str(value).lower()

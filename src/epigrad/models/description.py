"""A model in words: its equations, parameters and units."""

import dataclasses
import inspect
from collections.abc import Callable

from epigrad.core.model import Model


def about(model: type[Model]) -> str:
    """The model's docstring, which holds its equations; nothing if a dataclass's signature stands in for it."""
    text = inspect.cleandoc(model.__doc__ or "")
    return "" if text.startswith(f"{model.__name__}(") else text


def describe(model: type[Model]) -> str:
    """The equations of a model, then each parameter with its default, meaning, unit and range, and its own results.

    Args:
        model: A model's class, such as `Network`.
    """
    return described(model, about(model), str)


def described(model: type[Model], equations: str, translate: Callable[[str], str]) -> str:
    """The text of `describe`, with each phrase passed through `translate`."""
    rows, declarations = [], model.declarations()
    for field in dataclasses.fields(model):
        declared = declarations[field.name]
        limits = ", ".join(translate(each) for each in (declared.unit, declared.range) if each)
        meaning = translate(declared.doc) + (f" ({limits})" if limits else "")
        rows.append((f"{field.name} = {translate(_default(field.default))}", meaning))
    parts = {
        "Parameters": rows,
        "Inputs, which like the parameters may follow a path": [
            (f"{name} = {value:g}", translate(_INPUTS.get(name, "")))
            for name, value in {**model.inputs, "transmission": 1}.items()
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


_INPUTS = {
    "x": "restriction: the share of activity given up",
    "transmission": "factor on every infection",
    "escape": "further rate at which immunity is lost, as to a new variant",
}


def _default(value: object) -> str:
    if value is dataclasses.MISSING or value is None:
        return "(unset)" if value is None else "(required)"
    if isinstance(value, tuple):
        return ",".join(map(_default, value))
    return f"{value:.8g}" if isinstance(value, float) else str(value).lower()

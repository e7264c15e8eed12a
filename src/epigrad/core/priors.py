"""Priors, and their text."""

import ast
import math
import re
from typing import TypeAlias

import equinox as eqx
import numpy as np
import numpyro.distributions as dist
from jax.typing import ArrayLike
from numpyro.distributions import Distribution

from epigrad.core.arrays import Array
from epigrad.core.families import FAMILIES
from epigrad.errors import InputError, unknown_name

#: A NumPyro distribution or its text, or else the value at which to hold the parameter.
Prior: TypeAlias = Distribution | str | ArrayLike | list[float]

EXAMPLE = "Write a number, or a distribution such as LogNormal(log(1.5), 0.4) or Beta(3, 9)."
_LONGEST_TEXT = 2000


class NamedFamily(eqx.Module):
    """A distribution by name. NumPyro flattens its own in an order that varies by process, which defeats any cache."""

    arguments: tuple[Array, ...]
    family: str = eqx.field(static=True)

    @classmethod
    def of(cls, prior: Distribution) -> "NamedFamily | None":
        """None unless `prior` is of a family that has a text."""
        while isinstance(prior, dist.ExpandedDistribution | dist.Independent):
            prior = prior.base_dist
        family = type(prior).__name__
        if family not in FAMILIES or type(prior) is not getattr(dist, family):
            return None
        return cls(tuple(np.asarray(getattr(prior, key), float) for key in FAMILIES[family].arguments), family)

    @property
    def text(self) -> str:
        return f"{self.family}({', '.join(repr(argument.tolist()) for argument in self.arguments)})"

    def in_numpyro(self) -> Distribution:
        return getattr(dist, self.family)(*self.arguments, validate_args=False)

    def draw(self, rng: np.random.Generator, shape: tuple[int, ...]) -> np.ndarray:
        return FAMILIES[self.family].draw(rng, shape, *self.arguments)

    def cdf(self, x: ArrayLike) -> np.ndarray:
        with np.errstate(divide="ignore"):
            return FAMILIES[self.family].cdf(np.asarray(x, float), *self.arguments)


def parse_prior(name: str, given: Prior) -> Prior:
    """A NumPyro distribution or a number, from either of them or from text. Text is parsed, never evaluated."""
    if not isinstance(given, str):
        return given
    try:
        text = re.sub(r"log\s+([\d.]+)", r"log(\1)", given.strip()[:_LONGEST_TEXT].replace("−", "-"))
        tree = ast.parse(text, mode="eval").body
        if not (isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name)) or tree.func.id in ("log", "sqrt"):
            return _number(tree)
        typed = tree.func.id
        arguments = [_numbers(argument) for argument in tree.args]
        named = {keyword.arg: _numbers(keyword.value) for keyword in tree.keywords}
        np.broadcast_shapes(*map(np.shape, [*arguments, *named.values()]))
    except (SyntaxError, ValueError, ArithmeticError, RecursionError):
        raise InputError(f"The prior of {name}, {given!r}, cannot be read. {EXAMPLE}") from None
    family = next((known for known in FAMILIES if known.casefold() == typed.casefold()), None)
    if family is None:
        raise unknown_name(f"distribution for {name},", typed, FAMILIES)
    expected = FAMILIES[family].arguments
    values = dict(zip(expected, arguments, strict=False)) | named
    if len(arguments) + len(named) != len(expected) or set(values) != set(expected):
        raise InputError(f"The prior of {name} must be written {family}({', '.join(expected)}), not {given!r}.")
    signed = {"loc", *(("low", "high") if family == "Uniform" else ())}
    for key in expected:
        if key not in signed and np.any(values[key] <= 0):
            raise InputError(f"In the prior of {name}, {given!r}, the {key} must be above 0.")
    if "low" in values and np.any(values["low"] >= values["high"]):
        raise InputError(f"In the prior of {name}, {given!r}, the lower end must come first.")
    return NamedFamily(tuple(values[key] for key in expected), family).in_numpyro()


def _numbers(node: ast.expr) -> np.ndarray:
    listed = isinstance(node, ast.List) and node.elts
    return np.array([_numbers(item) for item in listed] if listed else _number(node), float)


def _number(node: ast.expr) -> float:
    match node:
        case ast.Constant(value=int() | float() as value) if math.isfinite(value):
            return float(value)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_number(operand)
        case ast.BinOp(op=ast.Div(), left=left, right=right):
            return _number(left) / _number(right)
        case ast.Call(func=ast.Name(id="log" | "sqrt" as function), args=[argument], keywords=[]):
            return getattr(math, function)(_number(argument))
    raise ValueError(node)

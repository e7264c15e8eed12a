"""Priors as text, and the block of unknowns that each prior governs."""

import ast
import math
import re
from collections.abc import Callable
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from scipy import stats

from epigrad.core.parameters import Declaration, is_distribution
from epigrad.errors import InputError, unknown_name

# Each family's arguments in NumPyro's order, and the same law in SciPy, which draws from it without compiling.
_FAMILIES: dict[str, tuple[tuple[str, ...], Callable[..., Any]]] = {
    "Normal": (("loc", "scale"), stats.norm),
    "LogNormal": (("loc", "scale"), lambda loc, scale: stats.lognorm(scale, scale=np.exp(loc))),
    "HalfNormal": (("scale",), partial(stats.halfnorm, 0)),
    "HalfCauchy": (("scale",), partial(stats.halfcauchy, 0)),
    "Cauchy": (("loc", "scale"), stats.cauchy),
    "StudentT": (("df", "loc", "scale"), stats.t),
    "Beta": (("concentration1", "concentration0"), stats.beta),
    "Gamma": (("concentration", "rate"), lambda shape, rate: stats.gamma(shape, scale=1 / rate)),
    "InverseGamma": (("concentration", "rate"), lambda shape, rate: stats.invgamma(shape, scale=rate)),
    "Exponential": (("rate",), lambda rate: stats.expon(scale=1 / rate)),
    "Uniform": (("low", "high"), lambda low, high: stats.uniform(low, high - low)),
    "LogUniform": (("low", "high"), stats.loguniform),
}
_EXAMPLE = "Write a number, or a distribution such as LogNormal(log(1.5), 0.4) or Beta(3, 9)."


def parse_prior(name: str, given: Any) -> Any:
    """A NumPyro distribution or a number, from either of them or from text. Text is parsed, never evaluated."""
    if not isinstance(given, str):
        return given
    try:
        tree = ast.parse(re.sub(r"log\s+([\d.]+)", r"log(\1)", given.strip()[:200].replace("−", "-")), mode="eval").body
        if not (isinstance(tree, ast.Call) and isinstance(tree.func, ast.Name)) or tree.func.id == "log":
            return _number(tree)
        typed = tree.func.id
        arguments = [_number(argument) for argument in tree.args]
        named = {keyword.arg: _number(keyword.value) for keyword in tree.keywords}
    except (SyntaxError, ValueError, ArithmeticError):
        raise InputError(f"The prior of {name}, {given!r}, cannot be read. {_EXAMPLE}") from None
    family = next((known for known in _FAMILIES if known.casefold() == typed.casefold()), None)
    if family is None:
        raise unknown_name(f"distribution for {name},", typed, _FAMILIES)
    expected = _FAMILIES[family][0]
    values = dict(zip(expected, arguments, strict=False)) | named
    if len(arguments) + len(named) != len(expected) or set(values) != set(expected):
        raise InputError(f"The prior of {name} must be written {family}({', '.join(expected)}), not {given!r}.")
    signed = {"loc", *(("low", "high") if family == "Uniform" else ())}
    for key in expected:
        if key not in signed and values[key] <= 0:
            raise InputError(f"In the prior of {name}, {given!r}, the {key} must be above 0.")
    if "low" in values and values["low"] >= values["high"]:
        raise InputError(f"In the prior of {name}, {given!r}, the lower end must come first.")
    return getattr(dist, family)(*(np.float64(values[key]) for key in expected), validate_args=False)


def _number(node: ast.expr) -> float:
    match node:
        case ast.Constant(value=int() | float() as value) if math.isfinite(value):
            return float(value)
        case ast.UnaryOp(op=ast.USub(), operand=operand):
            return -_number(operand)
        case ast.BinOp(op=ast.Div(), left=left, right=right):
            return _number(left) / _number(right)
        case ast.Call(func=ast.Name(id="log"), args=[argument], keywords=[]):
            return math.log(_number(argument))
    raise ValueError(node)


class _Named(eqx.Module):
    """A distribution by name. NumPyro flattens its own in an order that varies by process, which defeats any cache."""

    arguments: tuple[Any, ...]
    family: str = eqx.field(static=True)


class Unknown(eqx.Module):
    """A fitted parameter. Its prior is cut to the parameter's own range, and the sampler sees it without bounds."""

    law: Any
    low: Any
    high: Any
    name: str = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, name: str, prior: Any, declaration: Declaration) -> "Unknown":
        """Refuses a prior that NUTS cannot sample, or that misses the parameter's range."""
        if not is_distribution(prior) or prior.support.is_discrete or prior.event_shape:
            raise InputError(f"The prior of {name} must be a continuous distribution of single numbers. {_EXAMPLE}")
        low = np.maximum(getattr(prior.support, "lower_bound", -np.inf), declaration.low)
        high = np.minimum(getattr(prior.support, "upper_bound", np.inf), declaration.high)
        if np.any(low >= high):
            raise InputError(f"The prior of {name} lies wholly outside its range: it must be {declaration.range}.")
        low, high = (np.asarray(end, float) if np.isfinite(end).all() else None for end in (low, high))
        law = prior.base_dist if isinstance(prior, dist.ExpandedDistribution) else prior
        family = type(law).__name__
        if family in _FAMILIES and type(law) is getattr(dist, family):
            law = _Named(tuple(np.asarray(getattr(law, key), float) for key in _FAMILIES[family][0]), family)
        return cls(law, low, high, name, tuple(prior.batch_shape))

    @property
    def prior(self) -> Any:
        """The NumPyro distribution."""
        law = self.law
        if isinstance(law, _Named):
            law = getattr(dist, law.family)(*law.arguments, validate_args=False)
        return law.expand(self.shape)

    @property
    def text(self) -> str:
        """The prior as `parse_prior` reads it back; for one that text cannot give, its family alone."""
        if not isinstance(self.law, _Named):
            return type(self.law).__name__
        return f"{self.law.family}({', '.join(repr(argument.tolist()) for argument in self.law.arguments)})"

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def constrain(self, free: Any) -> tuple[Any, Any]:
        """The value for an unbounded coordinate, and the log of its derivative."""
        transform = self._transform()
        value = transform(free)
        return value, jnp.sum(transform.log_abs_det_jacobian(free, value))

    def unconstrain(self, value: Any) -> Any:
        """The inverse of `constrain`."""
        return self._transform().inv(value)

    def sample(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Prior draws inside the range: those that fall in it, repeated if they are too few."""
        if isinstance(self.law, _Named):
            values = _FAMILIES[self.law.family][1](*self.law.arguments).rvs((4 * count, *self.shape), random_state=rng)
        else:
            values = np.asarray(self.prior.sample(jax.random.key(rng.integers(2**31)), (4 * count,)))
        low, high = (-np.inf if self.low is None else self.low), (np.inf if self.high is None else self.high)
        inside = values[((values > low) & (values < high)).reshape(len(values), -1).all(axis=1)]
        if not len(inside):
            raise InputError(f"Almost all of the prior of {self.name} lies outside its range. Move the prior inside.")
        return np.resize(inside, (count, *self.shape))

    def _transform(self) -> Any:
        if self.low is None:
            support = dist.constraints.real if self.high is None else dist.constraints.less_than(self.high)
        elif self.high is None:
            support = dist.constraints.greater_than(self.low)
        else:
            support = dist.constraints.interval(self.low, self.high)
        return dist.biject_to(support)

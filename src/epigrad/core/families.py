"""The distributions that a prior's text can name, in NumPy. NumPyro's would compile, and SciPy's are slow to import."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special


class Family(NamedTuple):
    """The arguments in NumPyro's order, and two functions that take them last: draw(rng, shape, …) and cdf(x, …)."""

    arguments: tuple[str, ...]
    draw: Callable[..., np.ndarray]
    cdf: Callable[..., np.ndarray]


def _positive(x: np.ndarray) -> np.ndarray:
    return np.maximum(x, 0)


FAMILIES = {
    "Normal": Family(
        ("loc", "scale"),
        lambda rng, shape, loc, scale: rng.normal(loc, scale, shape),
        lambda x, loc, scale: special.ndtr((x - loc) / scale),
    ),
    "LogNormal": Family(
        ("loc", "scale"),
        lambda rng, shape, loc, scale: np.exp(scale * rng.standard_normal(shape)) * np.exp(loc),
        lambda x, loc, scale: special.ndtr((np.log(_positive(x)) - loc) / scale),
    ),
    "HalfNormal": Family(
        ("scale",),
        lambda rng, shape, scale: np.abs(rng.normal(0, scale, shape)),
        lambda x, scale: special.erf(_positive(x) / scale / np.sqrt(2)),
    ),
    "HalfCauchy": Family(
        ("scale",),
        lambda rng, shape, scale: scale * np.tan(np.pi / 2 * rng.random(shape)),
        lambda x, scale: 2 / np.pi * np.arctan(_positive(x) / scale),
    ),
    "Cauchy": Family(
        ("loc", "scale"),
        lambda rng, shape, loc, scale: loc + scale * np.tan(np.pi * (rng.random(shape) - 0.5)),
        lambda x, loc, scale: 0.5 + np.arctan((x - loc) / scale) / np.pi,
    ),
    "StudentT": Family(
        ("df", "loc", "scale"),
        lambda rng, shape, df, loc, scale: loc + scale * rng.standard_t(df, shape),
        lambda x, df, loc, scale: special.stdtr(df, (x - loc) / scale),
    ),
    "Beta": Family(
        ("concentration1", "concentration0"),
        lambda rng, shape, a, b: rng.beta(a, b, shape),
        lambda x, a, b: special.betainc(a, b, np.clip(x, 0, 1)),
    ),
    "Gamma": Family(
        ("concentration", "rate"),
        lambda rng, shape, concentration, rate: rng.gamma(concentration, 1 / rate, shape),
        lambda x, concentration, rate: special.gammainc(concentration, _positive(x) * rate),
    ),
    "InverseGamma": Family(
        ("concentration", "rate"),
        lambda rng, shape, concentration, rate: rate / special.gammainccinv(concentration, rng.random(shape)),
        lambda x, concentration, rate: special.gammaincc(concentration, rate / _positive(x)),
    ),
    "Exponential": Family(
        ("rate",),
        lambda rng, shape, rate: rng.exponential(1 / rate, shape),
        lambda x, rate: -np.expm1(-rate * _positive(x)),
    ),
    "Weibull": Family(
        ("scale", "concentration"),
        lambda rng, shape, scale, concentration: scale * rng.weibull(concentration, shape),
        lambda x, scale, concentration: -np.expm1(-((_positive(x) / scale) ** concentration)),
    ),
    "Uniform": Family(
        ("low", "high"),
        lambda rng, shape, low, high: rng.uniform(low, high, shape),
        lambda x, low, high: np.clip((x - low) / (high - low), 0, 1),
    ),
    "LogUniform": Family(
        ("low", "high"),
        lambda rng, shape, low, high: np.exp(rng.uniform(np.log(low), np.log(high), shape)),
        lambda x, low, high: np.log(np.clip(x, low, high) / low) / np.log(high / low),
    ),
}

"""Reporting delays; and lengths of stay, which turn a flow such as admissions into a stock such as patients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from epigrad.core.arrays import Array, Daily, Number, Vector
from epigrad.core.parameters import Declaration, checked_number
from epigrad.core.priors import Prior
from epigrad.errors import InputError, unknown_name
from epigrad.generative.registry import POSITIVE, ParameterSpec, Registry
from epigrad.infer.parameter import Values
from epigrad.results import Json

_LONGEST = 120
_FAMILIES = ("gamma", "lognormal")
#: The share of a delay's distribution that its days must cover.
_COVERED = 0.999
_LAGS_AT_ONCE = 7
#: The sd over the mean, where no sd is given. Incubation periods and reporting delays are usually near it.
_USUAL_CV = 0.5


@dataclass(frozen=True, eq=False)
class Delay:
    """The distribution of a reporting delay or of a length of stay, rounded to whole days.

    Args:
        mean: Its mean in days: a number, or a prior to fit it.
        sd: Its standard deviation in days: a number or a prior. Unless given, it is half the mean.
        family: "gamma" or "lognormal".
        shares: In place of those three, the probabilities of 0 days, of 1 day, and so on.
    """

    mean: Prior | None = None
    sd: Prior | None = None
    family: Literal["gamma", "lognormal"] = "gamma"
    shares: Sequence[float] | None = None

    def __post_init__(self) -> None:
        if self.family not in _FAMILIES:
            raise unknown_name("family of a delay", self.family, _FAMILIES)
        if (self.mean is None) == (self.shares is None) or (self.mean is None and self.sd is not None):
            raise InputError("A delay needs its mean and perhaps its sd in days, or else its shares by day.")

    @classmethod
    def of(cls, what: str, given: "Delay | Sequence[Prior]") -> "Delay":
        """A delay, from itself or from its mean and sd."""
        if isinstance(given, Delay):
            return given
        if isinstance(given, str) or not isinstance(given, Sequence | np.ndarray) or len(given) != 2:
            raise InputError(f"{what} must be two numbers, the mean and the standard deviation in days, such as 7,3.")
        return cls(*given)

    def declare(self, what: str, named: Callable[[str], str], registry: Registry) -> Json:
        """Register its parameters, and give its description. `named` names its mean and its sd."""
        if self.shares is not None:
            shares = checked_number(f"The shares of {what}", self.shares, Declaration(low=0))
            if np.ndim(shares) != 1 or len(shares) > _LONGEST + 1 or abs(shares.sum() - 1) > 0.01:
                raise InputError(f"The shares of {what} must be a list, of up to {_LONGEST} days, that adds up to 1.")
            days, shares = np.arange(len(shares)), shares / shares.sum()
            mean = shares @ days
            about: Json = {
                "mean": mean,
                "sd": np.sqrt(shares @ (days - mean) ** 2),
                "family": "listed",
                "shares": shares,
            }
            return about
        names = (named("mean"),) if self.sd is None else (named("mean"), named("sd"))
        for name, prior in zip(names, (self.mean, self.sd), strict=False):
            registry.add(name, ParameterSpec(prior, POSITIVE), what, shared=True)
        means = registry.draws(names[0])
        sds = _USUAL_CV * means if self.sd is None else registry.draws(names[-1])
        reach = _days_covered(self.family, np.quantile(means, 0.99), np.quantile(sds, 0.99))
        if _days_covered(self.family, np.median(means), np.median(sds)) > _LONGEST:
            raise InputError(f"{what} reaches past {_LONGEST} days. Give a shorter mean or standard deviation.")
        about = {"mean": np.median(means), "sd": np.median(sds), "family": self.family}
        if fitted := [name for name in names if name in registry.fitted]:
            about |= {"fitted": fitted, "names": names, "days": _in_whole_weeks(reach)}
        return about


class DailyShares(eqx.Module):
    """The chance of each whole number of days: `known`, or else from the parameters with these `names`."""

    known: Vector | None
    names: tuple[str, ...] = eqx.field(static=True, default=())
    family: str = eqx.field(static=True, default="")
    length: int = eqx.field(static=True, default=0)

    @classmethod
    def described(cls, about: Json) -> "DailyShares":
        """From the description that a fit's summary holds."""
        if "shares" in about:
            return cls(np.asarray(about["shares"], float))
        if "names" in about:
            return cls(None, tuple(about["names"]), about["family"], about["days"])
        shape = about["family"], about["mean"], about["sd"]
        return cls(_rounded(*shape, _in_whole_weeks(_days_covered(*shape)), np, scipy.special))

    def __call__(self, values: Values) -> Vector:
        if self.known is not None:
            return self.known
        mean, *sd = (values[name] for name in self.names)
        return _rounded(self.family, mean, sd[0] if sd else None, self.length, jnp, jax.scipy.special)


def still_staying(stay: Vector) -> Vector:
    """Of those who arrive on one day, the share present as that day begins, as the next begins, and so on."""
    return jnp.concatenate([jnp.zeros(1), jnp.cumsum(stay[:0:-1])[::-1] if len(stay) > 1 else jnp.zeros(0)])


def lagged(signal: Daily, weights: Vector, earlier_growth: Array, first: Array) -> Daily:
    """Σ weights[k] · signal[t − k]. Before day 0, the signal is taken to have grown at `earlier_growth` to `first`."""
    earlier = jnp.exp(-earlier_growth * jnp.arange(len(weights) - 1, 0, -1))
    return _convolved(jnp.concatenate([jnp.multiply.outer(earlier, first), signal]), weights)


def one_after_another(first: Vector, second: Vector) -> Vector:
    """The weights of one lag that follows another."""
    return _convolved(jnp.pad(first, len(second) - 1), second)


@jax.custom_jvp
def _convolved(series: Daily, weights: Vector) -> Daily:
    """`jnp.convolve` in its mode "valid". That is a thousand times slower on a CPU once `vmap` batches the weights."""
    days, spare = len(series) - len(weights) + 1, -len(weights) % _LAGS_AT_ONCE
    blocks = jnp.pad(weights[::-1], (0, spare)).reshape(-1, _LAGS_AT_ONCE)
    series = _padded(series, 0, spare)

    def add(total: Daily, block: tuple[Array, Vector]) -> tuple[Daily, None]:
        part = jax.lax.dynamic_slice_in_dim(series, block[0], days + _LAGS_AT_ONCE - 1, allow_negative_indices=False)
        return sum((block[1][k] * part[k : k + days] for k in range(_LAGS_AT_ONCE)), total), None

    zeros: Daily = jnp.zeros((days, *series.shape[1:]))
    return jax.lax.scan(add, zeros, (np.arange(0, blocks.size, _LAGS_AT_ONCE), blocks))[0]


def _change_by_series(change: Daily, result: Daily, series: Daily, weights: Vector) -> Daily:
    """Written as the transpose of the convolution that a gradient needs, so that a gradient runs just that.

    The rule that JAX derives by itself pads the series once for each lag, and takes five times as long.
    """

    def backwards(cotangent: Daily) -> Daily:
        return _convolved.fun(_padded(cotangent, len(weights) - 1, len(weights) - 1), weights[::-1])

    return jax.linear_transpose(backwards, result)(change)[0]


_convolved.defjvps(_change_by_series, lambda change, result, series, weights: _convolved.fun(series, change))


def _padded(series: Daily, before: int, after: int) -> Daily:
    return jnp.pad(series, [(before, after)] + [(0, 0)] * (series.ndim - 1))


def _cdf(family: str, mean: Number, sd: Number | None, days: Vector, xp: ModuleType, special: ModuleType) -> Vector:
    if sd is None:
        # In units of the mean the shape is constant, which spares the slow derivative by it.
        mean, sd, days = 1.0, _USUAL_CV, days / mean
    if family == "gamma":
        return special.gammainc((mean / sd) ** 2, days * mean / sd**2)
    variance = xp.log1p((sd / mean) ** 2)
    return special.ndtr((xp.log(days / mean) + variance / 2) / xp.sqrt(variance))


def _rounded(family: str, mean: Number, sd: Number | None, length: int, xp: ModuleType, special: ModuleType) -> Vector:
    below = _cdf(family, mean, sd, np.arange(length) + 0.5, xp, special)
    return xp.diff(below, prepend=0.0) / below[-1]


def _in_whole_weeks(reach: int) -> int:
    """A length rounded up to whole weeks, so that similar delays share a compiled program."""
    return 7 * (min(reach, _LONGEST) // 7 + 1)


def _days_covered(family: str, mean: float, sd: float) -> int:
    return int((_cdf(family, mean, sd, np.arange(1.0, _LONGEST + 2), np, scipy.special) < _COVERED).sum())

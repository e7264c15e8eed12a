"""Parameters and closed forms that most of the catalogue shares."""

import math

import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Array, Number
from epigrad.core.numerics import exprel, monotone_root
from epigrad.core.parameters import Unset, parameter
from epigrad.errors import InputError

R0_PRIOR = f"LogNormal({math.log(1.5)}, 0.4)"
MAX_CLASSES = 500
#: The days after infection at which the protection curve is reported, and the names that it then has.
PROTECTION_DAYS = (30, 180)
PROTECTIONS = {f"protection_{days}": days for days in PROTECTION_DAYS}


def r0(default: float = 2.5) -> float:
    """The reproduction number at time 0, with the default fit's prior."""
    return parameter(default, "reproduction number at the start, unrestricted", at_least=0, prior=R0_PRIOR)


def gamma() -> float:
    """The rate of removal."""
    return parameter(Unset(1 / 6), "rate at which the infected are removed", unit="per day", above=0)


def sigma() -> float:
    """The rate at which the latent stage ends."""
    return parameter(Unset(1 / 3), "rate at which the latent become infectious", unit="per day", above=0)


def ifr(default: float = 0.0068) -> float:
    """The infection fatality ratio."""
    return parameter(default, "share of infections that are fatal", at_least=0, at_most=1)


def delta(default: float, prior: str | None = None) -> float:
    """The leak of a vaccine."""
    return parameter(default, "risk of infection if vaccinated, as a share", at_least=0, at_most=1, prior=prior)


def psi(default: float) -> Number:
    """The rate of vaccination, in a model with classes."""
    return parameter(
        default, "rate at which the susceptible are vaccinated, or one a class", unit="per day", at_least=0
    )


def cv2() -> float:
    """The heterogeneity of activity, with the default fit's prior."""
    return parameter(1.0, "squared coefficient of variation of activity", at_least=0, prior="LogNormal(0, 2)")


def i0() -> float:
    """The share infected at time 0."""
    return parameter(1e-6, "share infected at the start", unit="share of people", above=0, below=1)


def check_shares(**shares: Number) -> None:
    """Refuse starting shares that add up to more than 1."""
    if np.any(sum(shares.values()) > 1):
        raise InputError(f"{' and '.join(shares)} are shares of the same people, so their sum must be at most 1.")


def threshold(r0: Number, cv2: Number = 0.0) -> Array:
    """The herd-immunity threshold 1 − r0^(−1/(1 + 2 cv2)), or 0 if r0 is at most 1."""
    return -jnp.expm1(-jnp.log(jnp.maximum(r0, 1)) / (1 + 2 * cv2))


def protection(days: Number, cv2: Number, waning: Number, reshuffle: Number) -> Array:
    """The fall in log R_t per share of people infected, `days` after a small share of the susceptible is infected."""
    return jnp.exp(-waning * days) * (1 + 2 * cv2 * jnp.exp(-reshuffle * days))


def closed_wave(r0: Number, cv2: Number, i0: Number, s0: Number) -> dict[str, Number]:
    """The closed forms of `network` and `sir`, which a latent stage does not change."""
    return {"r0": r0, "herd_immunity_threshold": threshold(r0, cv2), "final_size": _final_size(r0, cv2, i0, s0)}


def _final_size(r0: Number, cv2: Number, i0: Number, s0: Number) -> Number:
    """The share ever infected in an unrestricted wave of `network`, which at cv2 = 0 is `sir`.

    With c = cv2, the S that is left solves (S^(−c) − s0^(−c))/c = r0 (i0 + (s0^(1+c) − S^(1+c))/(1 + c)).
    """
    force, active = r0 * s0**cv2, s0 ** (1 + cv2)

    def gap(fall: Array) -> Array:
        return fall * exprel(cv2 * fall) - force * (i0 + active * fall * exprel(-(1 + cv2) * fall))

    most = force * (i0 + active / (1 + cv2))
    return 1 - s0 - s0 * jnp.expm1(-monotone_root(gap, most / exprel(jnp.log1p(cv2 * most))))

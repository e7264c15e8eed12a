"""Measurements that are not counts, such as virus in wastewater: their noise, and the prior of their scale."""

import math
from dataclasses import replace

import numpy as np

from epigrad.core.parameters import checked_number
from epigrad.errors import InputError
from epigrad.generative.likelihoods import Likelihood, LogNormal, NegativeBinomial
from epigrad.generative.observation import Setting
from epigrad.generative.registry import POSITIVE
from epigrad.generative.series import Laid
from epigrad.results import Json

#: The prior puts the highest level at this share of people a day, give or take a factor of e³.
_AT_PEAK, _SPREAD = 2e-3, 3
#: A level has no Poisson noise beneath it. If its own could vanish, a walk would pass through every weekly sample.
_DISPERSION = "InverseGamma(3, 0.6)"


def lowest(laid: Laid) -> float:
    """The lowest value above 0."""
    values = laid.padded.observed[laid.padded.known]
    return float(values[values > 0].min())


def noise(name: str, laid: Laid, given: Likelihood, limit: float | None) -> Likelihood:
    """Lognormal with its limit of detection, in place of the default for counts."""
    values = laid.padded.observed[laid.padded.known]
    if not values.any():
        raise InputError(f"{name} has no value above 0, so nothing tells its scale. Leave it out.")
    if any(entry["code"] == "unreadable" for entry in laid.warnings):
        raise InputError(
            f"{name} has cells that are not numbers. If they are non-detects, such as <500, leaving them out would "
            "raise the level: write 0, and give the limit. Otherwise leave them blank."
        )
    if type(given) is NegativeBinomial:
        given = LogNormal(_DISPERSION if given.dispersion is NegativeBinomial.dispersion else given.dispersion)
    if limit is not None and not isinstance(given, LogNormal):
        raise InputError(f"A limit of detection needs the lognormal likelihood. Leave one of them out of {name}.")
    if not isinstance(given, LogNormal) or (limit is None and (given.limit or values.all())):
        return given
    return replace(given, limit=lowest(laid) if limit is None else checked_number("limit", limit, POSITIVE))


def scale_prior(laid: Laid, setting: Setting) -> str:
    """Only the unit is taken from the data."""
    people = _AT_PEAK * setting.population if setting.model.has_population else 100
    return f"LogNormal({math.log(np.max(laid.padded.observed) / people):.3f}, {_SPREAD})"


def warnings(laid: Laid) -> tuple[Json, ...]:
    """A level need not be whole, and its samples need not reach the window's ends."""
    return tuple(entry for entry in laid.warnings if entry["code"] not in ("not_whole", "window_clipped"))

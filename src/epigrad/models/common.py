"""Parameters that most of the catalogue shares."""

import math
from typing import Any

from epigrad.core.parameters import parameter


def r0(default: float = 2.5) -> Any:
    """The reproduction number at time 0, with the default fit's prior."""
    prior = f"LogNormal({math.log(1.5)}, 0.4)"
    return parameter(default, "reproduction number at the start, unrestricted", at_least=0, prior=prior)


def gamma() -> Any:
    """The rate of removal."""
    return parameter(1 / 6, "rate at which the infected are removed", unit="per day", above=0)


def cv2() -> Any:
    """The heterogeneity of activity, with the default fit's prior."""
    return parameter(1.0, "squared coefficient of variation of activity", at_least=0, prior="LogNormal(0, 2)")


def i0() -> Any:
    """The share infected at time 0."""
    return parameter(1e-6, "share infected at the start", unit="share of people", above=0, below=1)

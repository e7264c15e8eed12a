"""How transmission, a parameter, an input or a stream's scale changes in time: the values of a fit's `varying`."""

from epigrad.generative.processes import (
    Changes,
    Cycle,
    Known,
    Process,
    RandomWalk,
    Regression,
    Spline,
    TermTime,
    WhiteNoise,
)
from epigrad.generative.variants import Variant

__all__ = [
    "Changes",
    "Cycle",
    "Known",
    "Process",
    "RandomWalk",
    "Regression",
    "Spline",
    "TermTime",
    "Variant",
    "WhiteNoise",
]

"""Calibration: from counts to a posterior, its checks, forecasts and comparisons."""

from epigrad.inference.fitting import fit
from epigrad.inference.result import Fit

__all__ = ["Fit", "fit"]

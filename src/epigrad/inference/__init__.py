"""Calibration: declare a statistical model from parts, sample it, and summarise the draws."""

from epigrad.inference.backtest import backtest
from epigrad.inference.compare import compare
from epigrad.inference.fit import fit, joint
from epigrad.inference.forecast import forecast
from epigrad.inference.model.delays import Delay
from epigrad.inference.model.streams import Stream
from epigrad.inference.model.surveys import SurveyStream
from epigrad.inference.nowcast import nowcast
from epigrad.inference.result import Fit, PooledFit

__all__ = [
    "Delay",
    "Fit",
    "PooledFit",
    "Stream",
    "SurveyStream",
    "backtest",
    "compare",
    "fit",
    "forecast",
    "joint",
    "nowcast",
]

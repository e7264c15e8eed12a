"""Calibration: from counts to a posterior, its checks, forecasts and comparisons."""

from epigrad.inference.backtesting import backtest
from epigrad.inference.comparison import compare
from epigrad.inference.fitting import fit
from epigrad.inference.forecasting import forecast
from epigrad.inference.result import Fit, PooledFit

__all__ = ["Fit", "PooledFit", "backtest", "compare", "fit", "forecast"]

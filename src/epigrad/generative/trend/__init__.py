"""Forecasts by the trend model: weekly totals, a Kalman filter over their level and growth, and simulation ahead."""

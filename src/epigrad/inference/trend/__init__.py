"""Forecasts by the trend model: weekly totals, a filter that integrates out their path, and its run into the future."""

"""Forecasts, nowcasts and backtests."""

"""Figures drawn from plain data, one module for each kind of result. Only `canvas` imports Matplotlib."""

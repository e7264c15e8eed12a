"""Measures of speed, and long studies of accuracy. The tests use their simulators too."""

"""Sampling a density: its coordinates, modes, kernels, retries and convergence. Nothing here knows of epidemics."""

"""Sampling a density: its coordinates, modes, NUTS, retries and convergence. Nothing here knows of epidemics."""

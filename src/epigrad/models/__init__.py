"""The catalogue of models."""

from epigrad.models.network import Network
from epigrad.models.sir import SIR

__all__ = ["SIR", "Network"]

#: Each model by its name on the command line.
CATALOGUE = {"sir": SIR, "network": Network}

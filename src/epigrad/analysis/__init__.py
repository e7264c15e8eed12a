"""Analysis that works on any model, derived from its flows."""

from epigrad.analysis.reproduction import reproduction_number
from epigrad.analysis.wave import Outcomes, outcomes

__all__ = ["Outcomes", "outcomes", "reproduction_number"]

"""Analysis that works on any model, derived from its flows."""

from epigrad.analysis.overview import analyze
from epigrad.analysis.records import Analysis
from epigrad.analysis.reproduction import reproduction_number
from epigrad.analysis.wave import Outcomes, outcomes

__all__ = ["Analysis", "Outcomes", "analyze", "outcomes", "reproduction_number"]

"""Analysis that works on any model, derived from its flows."""

from epigrad.analysis.bifurcation import bistability, continuation
from epigrad.analysis.equilibrium import equilibria
from epigrad.analysis.overview import analyze
from epigrad.analysis.quantities import quantity
from epigrad.analysis.questions import solve_for, sweep
from epigrad.analysis.reproduction import reproduction_number
from epigrad.analysis.result import Analysis
from epigrad.analysis.wave import Outcomes, outcomes

__all__ = [
    "Analysis",
    "Outcomes",
    "analyze",
    "bistability",
    "continuation",
    "equilibria",
    "outcomes",
    "quantity",
    "reproduction_number",
    "solve_for",
    "sweep",
]

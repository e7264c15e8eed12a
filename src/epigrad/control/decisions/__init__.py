"""Work that needs both a fit and a policy: scenarios, and replanning."""

from epigrad.control.decisions.replanning import replan
from epigrad.control.decisions.scenarios import ScenarioSet, scenarios

__all__ = ["ScenarioSet", "replan", "scenarios"]

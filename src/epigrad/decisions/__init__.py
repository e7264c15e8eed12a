"""Work that needs both a fit and a policy: scenarios, and replanning."""

from epigrad.decisions.replanning import replan
from epigrad.decisions.what_if import ScenarioSet, scenarios

__all__ = ["ScenarioSet", "replan", "scenarios"]

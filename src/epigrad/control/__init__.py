"""Policy problems, and their solution by Optax."""

from epigrad.control.optimize import optimize
from epigrad.control.optimum import optimum
from epigrad.control.outcomes import Cost, Effect
from epigrad.control.plan import Plan
from epigrad.control.problem import Control, Horizon, Limit, Problem
from epigrad.control.risk import CVaR

__all__ = ["CVaR", "Control", "Cost", "Effect", "Horizon", "Limit", "Plan", "Problem", "optimize", "optimum"]

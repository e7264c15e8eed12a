"""The catalogue of policy problems."""

from epigrad.problems.lockdown import Lockdown

__all__ = ["Lockdown"]

#: Each problem by its name on the command line.
CATALOGUE = {problem.name(): problem for problem in (Lockdown,)}

"""The forms that a plan can take. Subclass `Policy` for a rule of your own."""

from epigrad.control.policy import Policy, Schedule
from epigrad.control.rules import Levels, Trigger, Window

__all__ = ["Levels", "Policy", "Schedule", "Trigger", "Window"]

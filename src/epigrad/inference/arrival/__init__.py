"""Late reports: what the latest counts will come to, from how earlier ones grew. It needs no compiling."""

from epigrad.inference.arrival.completion import Completed, complete, completed
from epigrad.inference.arrival.triangle import NoDelay

__all__ = ["Completed", "NoDelay", "complete", "completed"]

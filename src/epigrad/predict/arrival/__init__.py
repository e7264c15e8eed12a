"""Late reports: what the latest counts will come to, from how earlier ones grew. It needs no compiling."""

from epigrad.predict.arrival.completion import Completed, complete, completed
from epigrad.predict.arrival.triangle import NoDelay

__all__ = ["Completed", "NoDelay", "complete", "completed"]

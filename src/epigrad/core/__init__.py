"""Models, their flows and inputs, and the calls into Diffrax."""

from epigrad._xla.upkeep import prune, remove_damaged_entries

prune()
remove_damaged_entries()

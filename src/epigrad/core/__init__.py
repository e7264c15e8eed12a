"""Models, their flows and inputs, and the calls into Diffrax."""

from epigrad.core.cache_repair import repair_entries

repair_entries()

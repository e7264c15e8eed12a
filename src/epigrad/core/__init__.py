"""Models, their flows and inputs, and the calls into Diffrax."""

from epigrad._xla.cache_repair import repair_entries

repair_entries()

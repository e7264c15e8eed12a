"""Models, their flows and inputs, and the calls into Diffrax."""

from epigrad._xla.config import remove_damaged_entries

remove_damaged_entries()

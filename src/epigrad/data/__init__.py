"""Reading count files and the other inputs of a fit, and facts about Japan. Nothing here needs JAX."""

from epigrad.data import japan
from epigrad.data.counts import Counts
from epigrad.data.reader import read_counts
from epigrad.data.shipped import shipped_file

__all__ = ["Counts", "japan", "read_counts", "shipped_file"]

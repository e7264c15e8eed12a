"""Telling a file's total from its regions."""

from epigrad.data import japan
from epigrad.data.counts import Counts
from epigrad.data.regions import is_total


def without_total(regions: list[Counts]) -> list[Counts]:
    """The regions without the file's own total, which would count every case a second time."""
    nation = japan.regions()[0].name if sum(counts.in_japan for counts in regions) > 1 else None
    return [counts for counts in regions if counts.region != nation and not is_total(str(counts.region))]

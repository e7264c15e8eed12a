"""Reading count files and the other inputs of a fit, and facts about Japan. Nothing here needs JAX."""

from epigrad.data import japan
from epigrad.data.contacts import Contacts, read_contacts
from epigrad.data.counts import Counts
from epigrad.data.reader import read_classes, read_counts, read_deaths, read_regions, read_stock
from epigrad.data.records import Survey, read_measures, read_surveys
from epigrad.data.series import read_doses, read_series
from epigrad.data.vintages import Vintages, read_vintages

__all__ = [
    "Contacts",
    "Counts",
    "Survey",
    "Vintages",
    "japan",
    "read_classes",
    "read_contacts",
    "read_counts",
    "read_deaths",
    "read_doses",
    "read_measures",
    "read_regions",
    "read_series",
    "read_stock",
    "read_surveys",
    "read_vintages",
]

"""The catalogue of policy problems."""

from epigrad.problems.growth import GrowthPopulation, GrowthTreatment, GrowthVaccination
from epigrad.problems.lockdown import Lockdown
from epigrad.problems.measure import Measure
from epigrad.problems.planner import Planner
from epigrad.problems.prices import price_from_panel
from epigrad.problems.rollout import Rollout
from epigrad.problems.selective import Selective

__all__ = [
    "GrowthPopulation",
    "GrowthTreatment",
    "GrowthVaccination",
    "Lockdown",
    "Measure",
    "Planner",
    "Rollout",
    "Selective",
    "price_from_panel",
]

#: Each problem by its name on the command line.
CATALOGUE = {
    problem.name(): problem
    for problem in (
        Lockdown,
        Selective,
        Rollout,
        Measure,
        Planner,
        GrowthPopulation,
        GrowthTreatment,
        GrowthVaccination,
    )
}

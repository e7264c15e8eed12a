"""The catalogue of models."""

from epigrad.core.model import Model
from epigrad.models.description import describe
from epigrad.models.endemic import SISV, SIRVaccine
from epigrad.models.network import Network, NetworkDegree, NetworkSEIR
from epigrad.models.network_classes import NetworkClasses
from epigrad.models.network_vaccine import NetworkVaccine
from epigrad.models.network_waning import NetworkWaning
from epigrad.models.presets import preset
from epigrad.models.prevention import Prevention
from epigrad.models.quadrature import gamma_classes
from epigrad.models.renewal import Renewal
from epigrad.models.second_wave import SecondWave
from epigrad.models.sir import SEIR, SIR, SIRD, DiscreteSIR
from epigrad.models.trend import Trend

__all__ = [
    "SEIR",
    "SIR",
    "SIRD",
    "SISV",
    "DiscreteSIR",
    "Network",
    "NetworkClasses",
    "NetworkDegree",
    "NetworkSEIR",
    "NetworkVaccine",
    "NetworkWaning",
    "Prevention",
    "Renewal",
    "SIRVaccine",
    "SecondWave",
    "Trend",
    "describe",
    "gamma_classes",
    "preset",
]

#: Each model by its name on the command line.
CATALOGUE: dict[str, type[Model]] = {
    "network": Network,
    "network-seir": NetworkSEIR,
    "network-degree": NetworkDegree,
    "network-classes": NetworkClasses,
    "network-vaccine": NetworkVaccine,
    "network-waning": NetworkWaning,
    "sir": SIR,
    "seir": SEIR,
    "sird": SIRD,
    "discrete-sir": DiscreteSIR,
    "second-wave": SecondWave,
    "sir-vaccine": SIRVaccine,
    "sisv": SISV,
    "prevention": Prevention,
    "renewal": Renewal,
}

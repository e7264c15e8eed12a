"""Whether a fit is stochastic when nobody says: it is if chance matters, and the filters can take the model."""

import numpy as np

from epigrad.errors import InputError
from epigrad.generative.chance.epidemic import layout_of
from epigrad.generative.compartmental import CompartmentalJoint
from epigrad.generative.finite_population import FEW_PEOPLE
from epigrad.generative.observation import Observed
from epigrad.generative.processes import RandomWalk
from epigrad.generative.varying import TRANSMISSION
from epigrad.models import conventions

#: With so few infectious at the start, luck sets the early growth.
_FEW_INFECTIOUS = 50
#: The filter's work grows as the cube of the states.
_MOST_STATES = 48


def chance_matters(joint: CompartmentalJoint, full: bool = True) -> bool:
    """In a large population it is left to any walk in transmission, and out of a model that is not `full`."""
    try:
        joint.check_can_run_by_chance()
        layout = layout_of(joint.model)
    except InputError:
        return False
    if any(kind.noisy for kind in layout.kinds):
        return True
    if layout.size > _MOST_STATES or any(each.about["likelihood"] == "lognormal" for each in joint.streams.values()):
        return False
    if joint.population <= FEW_PEOPLE:
        return True
    stream = next((each for each in joint.streams.values() if each.reach and each.reach.reported), None)
    # A wave in a prefecture is fed from its neighbours, so it does not hang on the luck of its first few cases.
    if not full or stream is None or (stream.counts is not None and stream.counts.in_japan):
        return False
    if any(isinstance(each, RandomWalk) for each in joint.processes.get(TRANSMISSION, ())):
        return False
    return _first_infectious(joint, stream) < _FEW_INFECTIOUS


def _first_infectious(joint: CompartmentalJoint, stream: Observed) -> float:
    """From the counts of the first three days, if reporting is as high as its prior allows."""
    assert stream.counts is not None
    known, scale = stream.counts.series.notna().to_numpy(), stream.about["scale"]
    days = ((stream.dates - stream.starts).days + 1).to_numpy()[known]
    early = days.cumsum() - days < 3
    counts = stream.counts.series.to_numpy()[known][early]
    shares = joint.density.held[scale] if scale in joint.density.held else joint.registry.draws(scale)
    stay = (stream.about["stay"] or {}).get("mean", 1.0)
    # Half a count more, since days without one say little where few are reported.
    daily = (counts.sum() + 0.5) / (days[early].sum() if stream.about["kind"] == "flow" else len(counts) * stay)
    ill_for = 1 / conventions.removal_rate(joint.model) if stream.observation.signal.is_flow else 1.0
    return float(daily * ill_for / np.quantile(shares, 0.95))

"""Estimating the maps of a `Shear`, at one value of the delay after another."""

import numpy as np
import scipy

from epigrad.infer.modes import Energy, Mode, climb, given
from epigrad.infer.shear import NODES, PLACE, Shear

#: The delay is held at the quantiles of its prior that these are of a standard normal.
_HELD_AT = np.linspace(-3, 3, 19)
#: The nodes follow this power of the delay's approximate density, so that they also reach what that underrates.
_TEMPERING = 0.6
#: How far the log mass may fall below the best before the search stops going that way.
_REMOTE = 15


def measured_shear(energy: Energy, near: Mode, prior: np.ndarray) -> Shear:
    """By Laplace's approximation given the delay, from the median of the `prior` draws outwards."""
    places = np.unique(np.quantile(prior[:, PLACE], scipy.special.ndtr(_HELD_AT)))
    others, middle = np.delete(np.arange(len(near.centre)), PLACE), len(places) // 2

    def held_at(place: float, guess: Mode) -> Mode | None:
        return climb(given(energy, np.array([place]), PLACE), guess.centre, guess.scale)

    first = held_at(places[middle], Mode(near.centre[others], near.precision[np.ix_(others, others)], np.inf))
    modes = {} if first is None else {middle: first}
    for way in (-1, 1):
        last = middle
        while modes and 0 <= last + way < len(places) and (mode := held_at(places[last + way], modes[last])):
            last += way
            modes[last] = mode
            if mode.log_mass < max(each.log_mass for each in modes.values()) - _REMOTE:
                break
    if len(modes) < 3:
        flat = Shear.flat(len(near.centre))
        return Shear(flat.slope, flat.offset + places[middle], flat.centre + near.centre[others], flat.scale)
    places, ordered = places[sorted(modes)], [modes[each] for each in sorted(modes)]
    nodes = _quantiles(places, np.array([each.log_mass for each in ordered]))
    slope = np.min(np.diff(nodes) / np.diff(NODES))
    centre, scale = (
        scipy.interpolate.make_interp_spline(places, [getattr(each, part) for each in ordered], k=1)(nodes)
        for part in ("centre", "scale")
    )
    return Shear(np.asarray(slope), nodes - slope * NODES, centre, scale)


def _quantiles(places: np.ndarray, log_mass: np.ndarray) -> np.ndarray:
    """Those of the tempered density, at the probabilities that `NODES` have under a standard normal."""
    fine = np.linspace(places[0], places[-1], 1000)
    log_density = scipy.interpolate.pchip_interpolate(places, log_mass - log_mass.max(), fine)
    below = np.cumsum(np.exp(_TEMPERING * log_density))
    return np.interp(scipy.special.ndtr(NODES), (below - below[0]) / (below[-1] - below[0]), fine)

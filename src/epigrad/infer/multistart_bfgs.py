"""The search for modes from several starts at once, for a gradient that is compiled for eight points at a time.

A call from Python costs more than a gradient does, so climbing from eight starts in step takes little longer than from
one. SciPy cannot do that, hence this BFGS. It only has to come near: `climb` finishes and judges each mode.
"""

from collections.abc import Iterator

import numpy as np

from epigrad.infer.modes import Energies, Mode, OneByOne, climb, heaviest_first

_STARTS, _MOST_TRIALS = 8, 200
#: The length of the first step, and the longest, in the unbounded coordinates.
_FIRST_STEP, _LONGEST_STEP = 0.5, 2.0
#: A search stops when it expects the energy to fall by less than this.
_ARRIVED = 1e-4


def multistart_bfgs(energies: Energies, starts: np.ndarray) -> list[Mode]:
    """The distinct modes reached from the first usable starts, the heaviest first."""
    modes: list[Mode] = []
    for point, covariance in _descents(energies, _usable(energies, starts), modes):
        values, vectors = np.linalg.eigh(covariance)
        if mode := climb(OneByOne(energies), point, vectors * np.sqrt(np.clip(values, 1e-12, 1)), modes):
            modes.append(mode)
    return heaviest_first(modes)


def _usable(energies: Energies, starts: np.ndarray) -> np.ndarray:
    """The first starts at which the model can be solved, at most one for each search."""
    starts, found = starts[np.isfinite(starts).all(axis=1)], starts[:0]
    for first in range(0, len(starts), _STARTS):
        some = starts[first : first + _STARTS]
        found = np.vstack([found, some[np.isfinite(energies(some)[0])]])
        if len(found) >= _STARTS:
            break
    return found[:_STARTS]


def _descents(energies: Energies, points: np.ndarray, known: list[Mode]) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Where BFGS ends from each point, with its estimate of the inverse Hessian, as each arrives.

    A search is dropped when it comes near a `known` mode, and the caller may add to those meanwhile. Each trial is one
    step of a search's own line search, so no search waits for another.
    """
    if not len(points):
        return
    (values, gradients), unit = energies(points), np.eye(points.shape[1])
    inverse = unit * (_FIRST_STEP / np.maximum(np.linalg.norm(gradients, axis=1), 1))[:, None, None]
    share, taught = np.ones(len(points)), np.zeros(len(points), int)
    for trial in range(_MOST_TRIALS + 1):
        newton = -(inverse @ gradients[..., None])[..., 0]
        # The estimate of the curvature means little until it has seen as many steps as there are coordinates.
        arrived = (-_dot(newton, gradients) / 2 < _ARRIVED) & (taught >= len(unit))
        done = arrived | (share < 1e-8) | (trial == _MOST_TRIALS)
        for search in sorted(np.flatnonzero(done), key=values.item):
            if not any(mode.is_near(points[search]) for mode in known):
                yield points[search], inverse[search]
        for mode in known:
            done |= mode.is_near(points)
        if done.any():
            points, values, gradients, inverse, share, taught, newton = (
                each[~done] for each in (points, values, gradients, inverse, share, taught, newton)
            )
        if not len(points):
            break
        step = newton * (share / np.maximum(np.sqrt(_dot(newton, newton)) / _LONGEST_STEP, 1))[:, None]
        new_values, new_gradients = energies(points + step)
        slope, rise, change = _dot(step, gradients), new_values - values, new_gradients - gradients
        fell = rise < 1e-4 * slope
        learns = fell & (_dot(step, change) > -1e-3 * slope)
        inverse[learns] = _updated(inverse[learns], step[learns], change[learns])
        # The energy bends downward here, so longer steps are safe.
        inverse[fell & ~learns] *= 2
        to_parabola_bottom = -slope / 2 / np.maximum(rise - slope, 1e-100)
        share, taught = np.where(fell, 1, share * to_parabola_bottom.clip(0.1, 0.5)), taught + learns
        points, values = points + fell[:, None] * step, np.where(fell, new_values, values)
        gradients = np.where(fell[:, None], new_gradients, gradients)


def _updated(inverse: np.ndarray, step: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The BFGS update, after enlarging an estimate that the step shows to be too small (Al-Baali 1998)."""
    bend, mapped = _dot(step, change)[:, None], (inverse @ change[..., None])[..., 0]
    expected = _dot(mapped, change)[:, None]
    growth = np.clip(bend / expected, 1, 4)
    half = step[:, :, None] * (((1 + growth * expected / bend) * step / 2 - growth * mapped) / bend)[:, None, :]
    return growth[..., None] * inverse + half + half.swapaxes(1, 2)


def _dot(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.einsum("ij,ij->i", first, second)

"""Where the chains of regions together begin."""

from dataclasses import replace

import numpy as np

from epigrad._xla.compile import Compiler
from epigrad.core.arrays import Array, Vector
from epigrad.generative.regions import coordinates
from epigrad.generative.regions.posterior import RegionalPosterior
from epigrad.generative.state_space import WEEK
from epigrad.infer.modes import Energy, Mode, curvature, energy, find_modes
from epigrad.infer.parameter import Parameter, Values
from epigrad.infer.start import Start


def first_guess(posterior: RegionalPosterior, prior: Values) -> np.ndarray:
    """The priors' medians, and the path that the nation's growth suggests."""
    medians: Values = {name: np.median(draws, axis=0) for name, draws in prior.items()}
    blocks = [
        np.zeros(each.size) if _is_flat(each) else np.ravel(coordinates.unconstrain(each, medians))
        for each in posterior.parameters
    ]
    density = posterior.density
    growth = np.gradient(np.log(np.sum(density.counts, axis=1) + 1)) / WEEK
    path = np.log(np.maximum(growth + density.removal, 0.3 * density.removal))
    return np.concatenate([*blocks, path, np.zeros(posterior.latent)])


def find_start(posterior: RegionalPosterior, prior: Values, compiler: Compiler) -> Start[RegionalPosterior]:
    """Where the chains start, found in two climbs.

    The first holds the regions' deviations in reporting, and any further walks, at 0. The second moves those and holds
    the other parameters. The joint mode would be a bad start: it lies where immunity is nearly complete, since each
    region's reporting can then mimic its drift, but that narrow spike holds little of the posterior.
    """
    if posterior.latent:
        return _from_the_filter(posterior, prior, compiler)
    whole, point = compiler.bind(energy, posterior), first_guess(posterior, prior)
    flat = np.concatenate([np.full(each.size, _is_flat(each)) for each in posterior.parameters])
    paths = np.ones(len(point) - len(flat), bool)
    # A centred walk moves from the first, at a scale that is held, since at 0 it would draw that down with it.
    centred = [each for each in posterior.parameters if coordinates.is_centred(each)]
    swapped = {name for each in centred for name in (each.name, each.traits.scale)}
    other = np.concatenate([np.full(each.size, each.name in swapped) for each in posterior.parameters])
    point = _climbed(whole, point, np.append(~flat ^ other, paths))
    point = _climbed(whole, point, np.append(flat, paths))
    value, gradient = whole(point)
    return Start(posterior, [Mode(point, curvature(whole, point, gradient), float(value))])


def _from_the_filter(exact: RegionalPosterior, prior: Values, compiler: Compiler) -> Start[RegionalPosterior]:
    """The filter's start, and the best of the regions' own paths given it. Their joint mode would lie in a funnel."""
    filtered = RegionalPosterior(replace(exact.density, exact=False))
    marginal = find_start(filtered, prior, compiler).modes[0]
    whole, size = compiler.bind(energy, exact), len(marginal.centre)
    point = np.append(marginal.centre, np.zeros(exact.latent))
    point = _climbed(whole, point, np.arange(len(point)) >= size)
    value, gradient = whole(point)
    precision = curvature(whole, point, gradient)
    across = precision[size:, :size]
    precision[:size, :size] = marginal.precision + across.T @ np.linalg.solve(precision[size:, size:], across)
    return Start(exact, [Mode(point, precision, float(value))])


def _climbed(whole: Energy, point: np.ndarray, moving: np.ndarray) -> np.ndarray:
    def placed(part: np.ndarray) -> np.ndarray:
        trial = point.copy()
        trial[moving] = part
        return trial

    def of_part(part: np.ndarray) -> tuple[Array, Vector]:
        value, gradient = whole(placed(part))
        return value, gradient[moving]

    return placed(find_modes(of_part, point[None, moving], 1)[0].centre)


def _is_flat(parameter: Parameter) -> bool:
    return parameter.traits.scale is not None or parameter.traits.start == "zero"

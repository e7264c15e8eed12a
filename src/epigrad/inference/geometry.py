"""Preparing a posterior for the sampler: its modes, and with drift the frame that straightens it."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from scipy.special import expit

from epigrad.core.compile import Compiler
from epigrad.inference.framing import framed
from epigrad.inference.modes import NEGLIGIBLE, Mode, energy, find_modes
from epigrad.inference.posterior import Posterior

PRIOR_DRAWS = 1000
_TRIES = 8
_MOST_BEND = 1.0


@dataclass(frozen=True)
class Geometry:
    """A density, and normal approximations to those of its modes that matter, the heaviest first."""

    density: Any
    modes: list[Mode]


def draw_prior(posterior: Posterior, settings: Any, programs: Compiler) -> tuple[dict[str, Any], Any]:
    """Draws from the prior, and starts made from them with a quiet calendar, no drift and a forgiving noise."""
    return programs.bind(_with_starts, posterior)(posterior.sample_prior(settings.rng("prior"), PRIOR_DRAWS))


def _with_starts(posterior: Posterior, values: dict[str, Any]) -> tuple[dict[str, Any], Any]:
    calm = {name: 0 * value for name, value in values.items() if name in ("weekday", "drift", "earlier_growth")}
    noisy = {u.name: 0 * values[u.name] + u.constrain(-0.5)[0] for u in posterior.unknowns if "dispersion" in u.name}
    return values | jax.vmap(posterior.derived)(values), jax.vmap(posterior.unconstrain)(values | calm | noisy)


def survey(posterior: Posterior, programs: Compiler, starts: np.ndarray) -> Geometry:
    """Search from `starts`, which are in the coordinates of a posterior with no frame."""
    if "drift_scale" in posterior.names:
        in_frame, approximation = framed(posterior, programs, starts)
        return Geometry(in_frame, [approximation])
    if posterior.ridge is not None:
        posterior = replace(posterior, bend=np.zeros(posterior.size - 2))
    modes = find_modes(programs.bind(energy, posterior), starts, _TRIES)
    modes = [mode for mode in modes if mode.log_mass > modes[0].log_mass + np.log(NEGLIGIBLE)]
    return Geometry(posterior, modes) if posterior.ridge is None else _bent(posterior, modes)


def _bent(posterior: Posterior, modes: list[Mode]) -> Geometry:
    """The posterior with the bend that its heaviest mode shows, and the modes in the new coordinates."""
    precision, across = modes[0].precision, modes[0].centre[0]
    slope = -np.linalg.solve(precision[2:, 2:], precision[2:, 0])
    # The noise grows on both sides of the best fall, so its slope says nothing of the valley.
    follows = np.concatenate([np.full(each.size, "dispersion" not in each.name) for each in posterior.unknowns[2:]])
    bend = np.append(follows, np.ones(posterior.steps)) * np.clip(slope / expit(across), -_MOST_BEND, _MOST_BEND)
    moved = []
    for mode in modes:
        jacobian = np.eye(posterior.size)
        jacobian[2:, 0] = bend * expit(mode.centre[0])
        centre = mode.centre - np.append([0, 0], bend * np.logaddexp(0, mode.centre[0]))
        moved.append(Mode(centre, jacobian.T @ mode.precision @ jacobian, mode.energy))
    return Geometry(replace(posterior, bend=bend), moved)

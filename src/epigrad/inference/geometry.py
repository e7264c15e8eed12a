"""Preparing a posterior for the sampler: its modes, and with drift the frame that straightens it."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from epigrad.inference.framing import framed
from epigrad.inference.modes import NEGLIGIBLE, Mode, energy, find_modes
from epigrad.inference.posterior import Posterior
from epigrad.inference.programs import Programs

PRIOR_DRAWS = 1000
_TRIES = 8


@dataclass(frozen=True)
class Geometry:
    """A density, and normal approximations to those of its modes that matter, the heaviest first."""

    density: Any
    modes: list[Mode]


def draw_prior(posterior: Posterior, settings: Any, programs: Programs) -> tuple[dict[str, Any], Any]:
    """Draws from the prior, and starts made from them with a quiet calendar, no drift and a forgiving noise."""
    return programs.bind(_prior_draws, posterior)(settings.rng("prior").integers(2**62, dtype=np.int64))


def _prior_draws(posterior: Posterior, seed: Any) -> tuple[dict[str, Any], Any]:
    values = posterior.sample_prior(jax.random.key(seed), PRIOR_DRAWS)
    calm = {name: 0 * value for name, value in values.items() if name in ("weekday", "drift", "earlier_growth")}
    noisy = {u.name: 0 * values[u.name] + u.constrain(-0.5)[0] for u in posterior.unknowns if "dispersion" in u.name}
    return values | jax.vmap(posterior.derived)(values), jax.vmap(posterior.unconstrain)(values | calm | noisy)


def survey(posterior: Posterior, programs: Programs, starts: np.ndarray) -> Geometry:
    """Search from `starts`, which are in the coordinates of a posterior with no frame."""
    if "drift_scale" in posterior.names:
        in_frame, approximation = framed(posterior, programs, starts)
        return Geometry(in_frame, [approximation])
    modes = find_modes(programs.bind(energy, posterior), starts, _TRIES)
    return Geometry(posterior, [mode for mode in modes if mode.log_mass > modes[0].log_mass + np.log(NEGLIGIBLE)])

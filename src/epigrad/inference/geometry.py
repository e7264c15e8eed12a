"""Preparing a posterior for the sampler: its modes, and with drift the frame that straightens it."""

from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np
from scipy.linalg import block_diag
from scipy.special import logsumexp, softmax

from epigrad.errors import InputError
from epigrad.inference.coordinates import NODES, Frame, drift_unit, node_weights
from epigrad.inference.modes import NEGLIGIBLE, Energy, Mode, climb, energy, find_modes
from epigrad.inference.posterior import Posterior
from epigrad.inference.programs import Programs

PRIOR_DRAWS = 1000
_TRIES = 8
#: The nodes at which modes are sought afresh: no drift to speak of, and a great deal.
_SEARCHED = (0, len(NODES) - 3)


@dataclass(frozen=True)
class Geometry:
    """A density, and normal approximations to those of its modes that matter, the heaviest first."""

    density: Any
    modes: list[Mode]


def prior_draws(posterior: Posterior, seed: Any) -> tuple[dict[str, Any], Any]:
    """Draws from the prior, and starts made from them with a quiet calendar, no drift and a forgiving noise."""
    values = posterior.sample_prior(jax.random.key(seed), PRIOR_DRAWS)
    calm = {name: 0 * value for name, value in values.items() if name in ("weekday", "drift", "earlier_growth")}
    noisy = {u.name: 0 * values[u.name] + u.constrain(-0.5)[0] for u in posterior.unknowns if "dispersion" in u.name}
    return values | jax.vmap(posterior.derived)(values), jax.vmap(posterior.unconstrain)(values | calm | noisy)


def survey(posterior: Posterior, programs: Programs, starts: np.ndarray) -> Geometry:
    """Search from `starts`, which are in the coordinates of a posterior with no frame."""
    if "drift_scale" in posterior.names:
        return _with_frame(posterior, programs, starts)
    modes = find_modes(programs.bind(energy, posterior), starts, _TRIES)
    return Geometry(posterior, [mode for mode in modes if mode.log_mass > modes[0].log_mass + np.log(NEGLIGIBLE)])


def _with_frame(posterior: Posterior, programs: Programs, starts: np.ndarray) -> Geometry:
    flat = replace(posterior, frame=_flat_frame(posterior))
    scales = programs.bind(_node_coordinates, flat)()
    usable = np.isfinite(scales)
    if not usable.any():
        raise InputError("The prior of drift_scale is too narrow to sample. Hold drift_scale at a number instead.")
    full = programs.bind(energy, flat)
    modes = _modes_at_nodes(
        [_at_scale(full, scale) if ok else None for scale, ok in zip(scales, usable, strict=True)], starts[:, 1:]
    )
    # A node outside the prior of drift_scale borrows from the nearest inside it.
    nearest = [min(modes, key=lambda found: abs(found - node)) for node in range(len(NODES))]
    best = [modes[node][0] for node in nearest]
    # The depletion is that of the heaviest mode, which is smoother than the counts and has no gaps.
    heaviest = max(modes, key=lambda node: modes[node][0].log_mass)
    reported = programs.bind(_reported, flat)(np.append(scales[heaviest], modes[heaviest][0].centre))
    flat = replace(flat, frame=replace(flat.frame, reported=reported))
    steps = programs.bind(_depletion_steps, flat)
    leads = posterior.lead.stop - 1
    maps = [
        _conditional(mode, NODES[node], leads, *steps(mode.centre[:leads]))
        for node, mode in zip(nearest, best, strict=True)
    ]
    frame = Frame(*(np.stack(part) for part in zip(*maps, strict=True)), reported, flat.frame.to_steps)

    nodes = list(modes)
    log_masses = np.array([modes[node][0].log_mass for node in nodes]) + np.log(
        np.gradient(scales[nodes]) if len(nodes) > 1 else 1
    )
    weights = softmax(log_masses)
    mean = weights @ scales[nodes]
    variance = weights @ (scales[nodes] - mean) ** 2 + 0.25**2
    precision = block_diag(1 / variance, np.eye(posterior.size - 1))
    main = Mode(np.append(mean, np.zeros(posterior.size - 1)), precision, 0.0)
    # Rivals start chains of their own, so that R-hat shows it if the sampler cannot cross to them.
    least = logsumexp([modes[node][0].log_mass for node in nodes]) + np.log(NEGLIGIBLE)
    rivals = sorted(
        ((node, mode) for node in nodes for mode in modes[node] if mode.log_mass > least),
        key=lambda pair: -pair[1].log_mass,
    )
    others = [
        Mode(
            np.append(scales[node], _into_frame(frame, node, mode.centre, steps(mode.centre[:leads])[0])),
            9 * precision,
            0.0,
        )
        for node, mode in rivals
        if mode is not modes[node][0] or abs(scales[node] - mean) > 2.5 * np.sqrt(variance)
    ]
    return Geometry(replace(posterior, frame=frame), [main, *others[:1]])


def _modes_at_nodes(energies: list[Energy | None], starts: np.ndarray) -> dict[int, list[Mode]]:
    """The modes given each scale of drift, the heaviest first. Those found at one node are followed to the others."""
    usable = {node: found for node, found in enumerate(energies) if found is not None}
    modes: dict[int, list[Mode]] = {node: [] for node in usable}
    for origin in {min(usable, key=lambda node: abs(node - searched)) for searched in _SEARCHED}:
        for found in find_modes(usable[origin], starts, _TRIES // 2)[:2]:
            if any(known.is_near(found) for known in modes[origin]):
                continue
            modes[origin].append(found)
            for direction in (1, -1):
                node, mode = origin + direction, found
                while node in usable and (onward := climb(usable[node], mode.centre, mode.scale, modes[node])):
                    modes[node].append(onward)
                    node, mode = node + direction, onward
    return {node: sorted(found, key=lambda mode: -mode.log_mass) for node, found in modes.items() if found}


def _at_scale(full: Energy, scale: float) -> Energy:
    def given_scale(free: np.ndarray) -> tuple[Any, Any]:
        value, gradient = full(np.append(scale, free))
        return value, gradient[1:]

    return given_scale


def _conditional(mode: Mode, log_scale: float, leads: int, steps: np.ndarray, slope: np.ndarray) -> tuple[Any, ...]:
    """The lead's centre and scale at one node, and those of the rest given the lead and its depletion."""
    lead, rest = mode.centre[:leads], mode.centre[leads:]
    covariance = np.linalg.inv(mode.precision[leads:, leads:])
    unit = float(drift_unit(log_scale))
    # Depletion acts on the likelihood as drift does; the prior of the steps does not see it.
    likelihood = mode.precision[leads:, -len(steps) :].copy()
    likelihood[-len(steps) :] -= np.eye(len(steps)) * (unit / np.exp(log_scale)) ** 2
    by_depletion = -covariance @ likelihood / unit
    by_lead = -covariance @ mode.precision[leads:, :leads] - by_depletion @ slope
    constant = rest - by_lead @ lead - by_depletion @ steps
    return (
        lead,
        mode.scale[:leads, :leads],
        np.column_stack([constant, by_lead, by_depletion]),
        np.linalg.cholesky(covariance),
    )


def _into_frame(frame: Frame, node: int, centre: np.ndarray, steps: np.ndarray) -> np.ndarray:
    weights = np.asarray(node_weights(NODES[node]))
    lead_centre, lead_scale, rest_centre, rest_scale = (
        np.tensordot(weights, part, 1)
        for part in (frame.lead_centre, frame.lead_scale, frame.rest_centre, frame.rest_scale)
    )
    lead, rest = np.split(centre, [len(lead_centre)])
    gap = np.append(lead - lead_centre, rest - rest_centre @ np.concatenate([[1], lead, steps]))
    return np.linalg.solve(block_diag(lead_scale, rest_scale), gap)


def _flat_frame(posterior: Posterior) -> Frame:
    """A frame that does nothing, with the shapes of the one to come, so that both share a compiled program."""
    nodes, leads, rest = len(NODES), posterior.lead.stop - 1, posterior.size - posterior.lead.stop
    basis = posterior.epidemic.drift_basis[3::7]
    return Frame(
        np.zeros((nodes, leads)),
        np.tile(np.eye(leads), (nodes, 1, 1)),
        np.zeros((nodes, rest, 1 + leads + posterior.steps)),
        np.tile(np.eye(rest), (nodes, 1, 1)),
        np.zeros(len(basis)),
        np.linalg.pinv(basis),
    )


def _node_coordinates(posterior: Posterior) -> Any:
    return posterior.unknowns[0].unconstrain(np.exp(NODES))


def _reported(posterior: Posterior, free: Any) -> Any:
    values = posterior.constrain(free)[0]
    infections = posterior.epidemic.run(values)[0]
    return values["reporting"] * (infections.cumsum() - infections / 2)[3::7]


def _depletion_steps(posterior: Posterior, lead: Any) -> tuple[Any, Any]:
    return posterior.depletion_steps(lead), jax.jacfwd(posterior.depletion_steps)(lead)

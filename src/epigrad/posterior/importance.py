"""From the filter's approximate posterior to the exact one, by importance sampling (Vihola, Helske and Franks 2020).

A particle filter estimates each draw's exact likelihood without bias. The draws are resampled by its ratio to the
approximate one, and each keeps a history of the epidemic that the filter found.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from datetime import date
from typing import cast

import jax
import numpy as np
from scipy.special import softmax

from epigrad._xla.compile import BATCH, Compiler, in_batches
from epigrad._xla.mapping import over_rows
from epigrad.core.arrays import Array, Number
from epigrad.errors import InputError
from epigrad.generative.chance.density import FilteredDensity, by_particles
from epigrad.generative.chance.epidemic import LUCK, MOST_LUCK
from epigrad.generative.chance.particles import Filtered
from epigrad.generative.compartmental import CompartmentalJoint
from epigrad.infer.convergence import MIN_ESS
from epigrad.infer.parameter import Values
from epigrad.infer.posterior import Posterior
from epigrad.infer.run import Run
from epigrad.messages import Message
from epigrad.posterior.particle_mcmc import by_particle_mcmc
from epigrad.posterior.ranking import MAX_PARETO_K, pareto_k
from epigrad.progress import Progress
from epigrad.results import Json, warning

#: The numbers of particles that are tried in turn.
_PARTICLES = (128, 512, 2048, 8192)
#: The most events that the filter may draw. They take a few minutes.
_MOST_EVENTS = 1.5e10
#: The highest variance of the estimated log likelihood, which is measured at a few draws.
_NOISY, _PILOT = 1.0, 30
#: The draws that are filtered before the weights are judged again.
_ROUND = 200
#: About how many passes of the filter particle MCMC needs. It may take ten times as long as the weights.
_PASSES = 30_000


@dataclass(frozen=True)
class Correction:
    """The checks of the weights, and the warning if they fail."""

    checks: Json
    warnings: list[Json]


def corrected(
    joint: CompartmentalJoint, run: Run[Posterior], prior: Values, compiler: Compiler, progress: Progress
) -> tuple[Run[Posterior], Values, Correction]:
    """The run with its draws resampled, and it and the prior with each draw's luck."""
    density, rng = cast(FilteredDensity, run.target.density), run.settings.rng("particles")
    highest = np.nanquantile(compiler.bind(_paces, density)(run.thinned(BATCH)), 0.95)
    density = replace(density, epidemic=density.epidemic.for_pace(float(highest)))
    run, epidemic = replace(run, target=replace(run.target, density=density)), density.epidemic
    prior = prior | {LUCK: 1.0 * rng.integers(MOST_LUCK, size=(len(next(iter(prior.values()))), epidemic.length))}
    if run.settings.method == "prior":
        luck = 1.0 * rng.integers(MOST_LUCK, size=(*run.log_prior.shape, epidemic.length))
        return replace(run, values=run.values | {LUCK: luck}), prior, Correction({}, [])

    progress("Checking by a particle filter", 0, 0)
    draws, total = run.thinned(), run.log_prior.size
    each_pass, needed = float(epidemic.days * epidemic.leaps) * len(epidemic.layout.flow_of), min(MIN_ESS, total / 10)

    def filtered(rows: np.ndarray, particles: int) -> Filtered:
        some = {name: each[rows] for name, each in draws.items()}
        return by_particles(density, some, rng.integers(2**62, size=len(rows)), particles, compiler, run.settings.cores)

    particles = _enough_particles(filtered, run.spread(_PILOT), _MOST_EVENTS / (2 * needed * each_pass))
    approximate = in_batches(compiler.bind(_log_likelihoods, density), draws)
    order, parts = rng.permutation(total)[: max(_PILOT, int(_MOST_EVENTS / (particles * each_pass)))], []
    for done in range(_ROUND, len(order) + _ROUND, _ROUND):
        parts.append(filtered(order[done - _ROUND : done], particles))
        found, rows = jax.tree.map(lambda *each: np.concatenate(each), *parts), order[:done]
        log_weights = np.nan_to_num(found.log_likelihoods.sum(axis=1) - approximate[rows], nan=-np.inf, neginf=-np.inf)
        weights = softmax(log_weights) if np.isfinite(log_weights).any() else np.zeros(len(rows))
        ess = 1 / (weights @ weights) if weights.any() else 0.0
        shape = pareto_k(log_weights) if ess > 10 else np.inf
        # Stop also where even all the draws would be far too few.
        if (trusted := ess >= needed and shape <= MAX_PARETO_K) or 3 * ess * len(order) / done < needed:
            break
        progress("Checking by a particle filter", int(min(ess, needed)), int(needed))
    if not weights.any():
        raise InputError(
            f"The model cannot produce the count of {_hardest(joint, found)}: no run of it by chance gave that count "
            "after the earlier ones. Check the count and the population, or let infections come from outside."
        )
    checks = {"particles": particles, "draws": len(rows), "ess": ess, "pareto_k": shape}
    short = _PASSES * particles * each_pass < 10 * _MOST_EVENTS and run.settings.method != "laplace"
    if not (trusted and run.ok) and short and not run.settings.short:
        run, found = by_particle_mcmc(run, density, particles, compiler, progress)
        checks |= {"method": "mcmc", "hardest_date": _hardest(joint, found), "ess": run.convergence.min_ess}
        return run, prior, Correction(checks, [])
    checks |= {"method": "weights", "hardest_date": _hardest(joint, found)}
    picked = np.minimum(np.searchsorted(weights.cumsum(), (np.arange(total) + rng.random()) / total), len(rows) - 1)
    # In the order of the chains, so that copies stand together and lower any later estimate of the ESS.
    picked = picked[np.argsort(rows[picked])]
    run = _resampled(run, rows[picked], found.luck[picked])
    return run, prior, Correction(checks, [] if trusted else [_failed(checks)])


def _hardest(joint: CompartmentalJoint, found: Filtered) -> date:
    """The day whose count the fewest particles survived; the first of them, if none did on several."""
    return joint.timeline.dates[np.argmin(np.mean(found.survivors, axis=0))].date()


def _enough_particles(filtered: Callable[[np.ndarray, int], Filtered], rows: np.ndarray, most: float) -> int:
    """The fewest with which two estimates of a draw's log likelihood differ as little as `_NOISY` allows."""
    *tried, highest = [each for each in _PARTICLES if each <= most] or _PARTICLES[:1]
    for particles in tried:
        first, second = filtered(np.tile(rows, 2), particles).log_likelihoods.sum(axis=1).reshape(2, -1)
        with np.errstate(invalid="ignore"):
            if np.mean(np.fmin((first - second) ** 2 / 2, 10 * _NOISY)) < _NOISY:
                return particles
    return highest


def _resampled(run: Run[Posterior], rows: np.ndarray, luck: Array) -> Run[Posterior]:
    def taken(by_chain: np.ndarray) -> np.ndarray:
        return by_chain.reshape(-1, *by_chain.shape[2:])[rows].reshape(by_chain.shape)

    parts = {name: jax.tree.map(taken, getattr(run, name)) for name in ("log_prior", "log_priors", "statistics")}
    values = {name: taken(each) for name, each in run.values.items()}
    return replace(run, **parts, values=values | {LUCK: np.reshape(luck, (*run.log_prior.shape, -1))})


def _failed(checks: Json) -> Json:
    message = Message(
        "Do not use these estimates: a particle filter could not confirm them. Its weights leave {ess:.0f} effective "
        "draws, with a Pareto k of {pareto_k:.2f}. The fewest particles survived the count of {hardest_date}. Check "
        "that count; the approximation also fails where the disease dies out and returns."
    ).format(ess=checks["ess"], pareto_k=checks["pareto_k"], hardest_date=checks["hardest_date"])
    return warning("not_converged", message)


def _paces(density: FilteredDensity, draws: Values) -> Number:
    epidemic = density.epidemic
    return over_rows(
        lambda values: epidemic.pace(epidemic.model_at(values), density.inputs(density.paths(values))), draws
    )


def _log_likelihoods(density: FilteredDensity, draws: Values) -> Array:
    return over_rows(density.log_likelihood, draws)

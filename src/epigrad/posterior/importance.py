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
from epigrad.posterior.particle_mcmc import by_particle_mcmc, unconstrained
from epigrad.posterior.weights import Weights
from epigrad.progress import Progress
from epigrad.results import Json, warning

#: The numbers of particles that may be used; and that for a series too long for any to be precise.
_PARTICLES, _FOR_LONG = (128, 512, 2048, 8192), 2048
#: The most events that the filter may draw. They take some minutes.
_MOST_EVENTS = 3e10
#: The highest variance of the estimated log likelihood, which is measured at a few draws.
_NOISY, _PILOT = 1.0, 20
#: The draws that are filtered before the weights are judged again.
_ROUND = 120
#: About how many passes of the filter particle MCMC needs. It may take four times as long as the weights.
_PASSES = 20_000
_STAGE = "Checking by a particle filter"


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

    progress(_STAGE, 0, 0)
    draws, total = run.thinned(), run.log_prior.size
    passes, needed = (
        _MOST_EVENTS / float(epidemic.days * epidemic.leaps) / len(epidemic.layout.flow_of),
        min(MIN_ESS, total / 10),
    )

    def filtered(rows: np.ndarray, particles: int) -> Filtered:
        some = {name: each[rows] for name, each in draws.items()}
        return by_particles(density, some, rng.integers(2**62, size=len(rows)), particles, compiler, run.settings.cores)

    precise = _enough_particles(filtered, run.spread(_PILOT), passes / (3 * needed))
    particles = precise or _FOR_LONG
    order, parts = rng.permutation(total)[: max(_ROUND, int(passes / particles))], []
    some = {name: each[order] for name, each in draws.items()}
    approximate = in_batches(compiler.bind(_log_likelihoods, density), some)
    counts = sum(int(np.sum(each.known)) for each in density.observations.values())
    for done in range(_ROUND, len(order) + _ROUND, _ROUND):
        parts.append(filtered(order[done - _ROUND : done], particles))
        found = jax.tree.map(lambda *each: np.concatenate(each), *parts)
        if not np.isfinite(exact := found.log_likelihoods.sum(axis=1)).any():
            raise InputError(
                f"The model cannot produce the count of {_hardest(joint, found)}: no run of it by chance gave that "
                "count after the earlier ones. Check the count and the population, or let infections come from outside."
            )
        if precise:
            weights = Weights.of(exact - approximate[:done], needed)
        else:
            free = unconstrained(run.target, some, compiler)[:done]
            weights = Weights.smoothed(exact - approximate[:done], free, counts, needed)
        # Stop also where even all the draws would be far too few.
        if weights.enough or 3 * weights.ess * len(order) / done < weights.least:
            break
        progress(_STAGE, int(min(weights.ess, needed)), int(needed))
    checks = {"particles": particles, "draws": len(exact), **weights.checks, "hardest_date": _hardest(joint, found)}
    short = _PASSES * particles < 4 * passes and run.settings.method != "laplace" and not run.settings.short
    if short and not (weights.trusted and run.ok):
        run, found = by_particle_mcmc(run, density, particles, compiler, progress)
        return run, prior, Correction(checks | {"method": "mcmc", "hardest_date": _hardest(joint, found)}, [])
    picked = np.searchsorted(weights.shares.cumsum(), (np.arange(total) + rng.random()) / total).clip(
        max=len(exact) - 1
    )
    # In the order of the chains, so that copies stand together and lower any later estimate of the ESS.
    picked = picked[np.argsort(order[picked])]
    run = _resampled(run, order[picked], found.luck[picked])
    return run, prior, Correction(checks, [] if weights.trusted else [_failed(checks)])


def _hardest(joint: CompartmentalJoint, found: Filtered) -> date:
    """The day whose count the fewest particles survived; the first of them, if none did on several."""
    return joint.timeline.dates[np.argmin(np.mean(found.survivors, axis=0))].date()


def _enough_particles(filtered: Callable[[np.ndarray, int], Filtered], rows: np.ndarray, most: float) -> int | None:
    """The fewest with which a draw's log likelihood is as precise as `_NOISY` asks; None if they are over `most`."""
    wanted = 0.0
    for particles in _PARTICLES:
        if particles > most:
            return None
        if particles >= wanted and particles < _PARTICLES[-1]:
            first, second = filtered(np.tile(rows, 2), particles).log_likelihoods.sum(axis=1).reshape(2, -1)
            with np.errstate(invalid="ignore"):
                variance = np.mean(np.fmin((first - second) ** 2 / 2, 10 * _NOISY))
            if variance < _NOISY:
                return particles
            # The variance falls at best about twice as fast as the particles rise.
            wanted = particles * variance / _NOISY / 2
    return particles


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

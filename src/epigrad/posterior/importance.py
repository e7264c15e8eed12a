"""From the filter's approximate posterior to the exact one, by importance sampling (Vihola, Helske and Franks 2020).

A particle filter estimates each draw's exact likelihood without bias. The draws are resampled by its ratio to the
approximate one, and each keeps a history of the epidemic that the filter found.
"""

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

#: The numbers of particles that may be used; and that with which a long series is checked.
_PARTICLES, _TO_CHECK = (128, 512, 2048, 8192), 2048
#: The most events that the filter may draw. They take some minutes.
_MOST_EVENTS = 3e10
#: The highest variance of the estimated log likelihood, which is measured at a few draws.
_NOISY, _PILOT = 1.0, 20
#: The draws that are filtered before the weights are judged again.
_ROUND = 200
#: About how many passes of the filter particle MCMC needs. It may take twice as long as the weights.
_PASSES = 20_000
#: A long series keeps so many draws of a chain, since each has a path of every day.
_LONG_CHAIN = 250
#: By how much the two log likelihoods of a long series may differ, for each count above 0.
_MOST_GAP = 0.05
#: With more weeks without a case, the approximate posterior moves to where the disease never dies out, by too many
#: cases from outside. The two filters agree there, so their gap cannot show the fault.
_MOST_EMPTY = 0.25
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
    passes = _MOST_EVENTS / float(epidemic.days * epidemic.leaps) / len(epidemic.layout.flow_of)
    filters, needed = _Filters(joint, run, density, rng, compiler), min(MIN_ESS, run.log_prior.size / 10)
    if (particles := _enough_particles(filters, passes / (3 * MIN_ESS))) is None:
        run, correction = _only_checked(filters, progress)
        return run, prior, correction
    run_of_weights, checks = _by_weights(filters, particles, int(passes / particles), needed, progress)
    trusted = checks["ess"] >= needed and checks["pareto_k"] <= MAX_PARETO_K
    short = _PASSES * particles < 2 * passes and run.settings.method != "laplace" and not run.settings.short
    if (trusted and run.ok) or not short:
        return run_of_weights, prior, Correction(checks, [] if trusted else [_failed(checks)])
    run, found = by_particle_mcmc(run, density, particles, passes / particles, compiler, progress)
    return run, prior, Correction(checks | {"method": "mcmc", "hardest_date": _hardest(joint, found)}, [])


@dataclass(frozen=True)
class _Filters:
    """Both filters, at the draws of a run."""

    joint: CompartmentalJoint
    run: Run[Posterior]
    density: FilteredDensity
    rng: np.random.Generator
    compiler: Compiler

    def by_particles(self, rows: np.ndarray, particles: int) -> Filtered:
        seeds = self.rng.integers(2**62, size=len(rows))
        return by_particles(self.density, self._at(rows), seeds, particles, self.compiler, self.run.settings.cores)

    def log_ratios(self, rows: np.ndarray, found: Filtered) -> np.ndarray:
        """Of the exact likelihood that was `found` to the approximate one."""
        if not np.isfinite(exact := found.log_likelihoods.sum(axis=1)).any():
            raise InputError(
                f"The model cannot produce the count of {_hardest(self.joint, found)}: no run of it by chance gave "
                "that count after the earlier ones. Check the count and the population, or let infections come from "
                "outside."
            )
        ratios = exact - in_batches(self.compiler.bind(_log_likelihoods, self.density), self._at(rows))
        return np.nan_to_num(ratios, nan=-np.inf, neginf=-np.inf)

    def _at(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        return {name: each[rows] for name, each in self.run.thinned().items()}


def _by_weights(
    filters: _Filters, particles: int, most: int, needed: float, progress: Progress
) -> tuple[Run[Posterior], Json]:
    """Weigh up to `most` draws, until `needed` effective ones remain."""
    total, parts, log_weights = filters.run.log_prior.size, [], np.zeros(0)
    order = filters.rng.permutation(total)[:most]
    for rows in np.split(order, range(_ROUND, len(order), _ROUND)):
        parts.append(filters.by_particles(rows, particles))
        log_weights = np.append(log_weights, filters.log_ratios(rows, parts[-1]))
        weights = softmax(log_weights)
        ess = 1 / (weights @ weights)
        shape = pareto_k(log_weights) if ess > 10 else np.inf
        # Stop also where even all the draws would be far too few.
        if (ess >= needed and shape <= MAX_PARETO_K) or 3 * ess * len(order) / len(weights) < needed:
            break
        progress(_STAGE, int(min(ess, needed)), int(needed))
    found = _joined(parts)
    picked = np.searchsorted(weights.cumsum()[:-1], (np.arange(total) + filters.rng.random()) / total)
    # In the order of the chains, so that copies stand together and lower any later estimate of the ESS.
    picked = picked[np.argsort(order[picked])]
    checks = {"method": "weights", "particles": particles, "draws": len(weights), "ess": ess, "pareto_k": shape}
    return _resampled(filters.run, order[picked], found.luck[picked]), checks | {
        "hardest_date": _hardest(filters.joint, found)
    }


def _only_checked(filters: _Filters, progress: Progress) -> tuple[Run[Posterior], Correction]:
    """Over a long series the estimates are too noisy to be weights. They can still tell if the approximation fails."""
    run, rows = filters.run, filters.run.spread(2 * _PILOT)
    found = filters.by_particles(rows, _TO_CHECK)
    # Weeks without a case are easy for both filters, and would hide a gap in the others.
    counts = sum(np.sum(each.values > 0) for each in filters.joint.streams.values())
    gap = np.median(filters.log_ratios(rows, found)) / counts
    hardest, empty = _hardest(filters.joint, found), _empty_weeks(filters.joint)
    holds = abs(gap) <= _MOST_GAP and empty <= _MOST_EMPTY
    checks = {"method": "check", "particles": _TO_CHECK, "draws": len(rows), "gap": gap, "hardest_date": hardest}
    # A failed fit needs histories only to be drawn.
    rows, parts = run.spread(run.settings.chains * min(run.settings.draws, _LONG_CHAIN if holds else _PILOT)), []
    for done in range(0, len(rows), _ROUND):
        progress("Finding each draw's history", done, len(rows))
        parts.append(filters.by_particles(rows[done : done + _ROUND], _PARTICLES[int(holds)]))
    message = Message(
        "A particle filter would take too long to correct the linear noise approximation, so it only checked it. The "
        "two log likelihoods differ by {gap:.3f} for each count. On London's measles, where they are as close, the "
        "error was put at up to a third of each interval's width."
    ).format(gap=abs(gap))
    if empty > _MOST_EMPTY:
        message = Message(
            "Do not use these estimates: {empty:.0%} of the weeks have no case, so the disease probably dies out and "
            "returns. The linear noise approximation fails there, and a particle filter would take too long to correct "
            "it. Fit a shorter window, or a larger place."
        ).format(empty=empty)
    elif not holds:
        message = Message(
            "Do not use these estimates: a particle filter's log likelihood differs from the approximate one by "
            "{gap:.2f} for each count (the limit is {most}). The fewest particles survived the count of {hardest}. The "
            "approximation fails where the disease dies out and returns."
        ).format(gap=abs(gap), most=_MOST_GAP, hardest=hardest)
    doubt = warning("not_corrected" if holds else "not_converged", message)
    return _resampled(run, rows, _joined(parts).luck), Correction(checks, [doubt])


def _empty_weeks(joint: CompartmentalJoint) -> float:
    """The share of weeks without a count above 0, in the stream that has fewest."""
    totals = [
        each.counts.series.resample("7D").sum(min_count=1) for each in joint.streams.values() if each.counts is not None
    ]
    return float(min((each.dropna() == 0).mean() for each in totals))


def _joined(parts: list[Filtered]) -> Filtered:
    return jax.tree.map(lambda *each: np.concatenate(each), *parts)


def _hardest(joint: CompartmentalJoint, found: Filtered) -> date:
    """The day whose count the fewest particles survived; the first of them, if none did on several."""
    return joint.timeline.dates[np.argmin(np.mean(found.survivors, axis=0))].date()


def _enough_particles(filters: _Filters, most: float) -> int | None:
    """The fewest with which a draw's log likelihood is as precise as `_NOISY` asks; None if they are over `most`."""
    wanted, rows = 0.0, np.tile(filters.run.spread(_PILOT), 2)
    for particles in _PARTICLES:
        if particles > most:
            return None
        if particles >= wanted and particles < _PARTICLES[-1]:
            first, second = filters.by_particles(rows, particles).log_likelihoods.sum(axis=1).reshape(2, -1)
            with np.errstate(invalid="ignore"):
                variance = np.mean(np.fmin((first - second) ** 2 / 2, 10 * _NOISY))
            if variance < _NOISY:
                return particles
            # The variance falls at best about twice as fast as the particles rise.
            wanted = particles * variance / _NOISY / 2
    return particles


def _resampled(run: Run[Posterior], rows: np.ndarray, luck: Array) -> Run[Posterior]:
    def taken(by_chain: np.ndarray) -> np.ndarray:
        return by_chain.reshape(-1, *by_chain.shape[2:])[rows].reshape(len(by_chain), -1, *by_chain.shape[2:])

    parts = {name: jax.tree.map(taken, getattr(run, name)) for name in ("log_prior", "log_priors", "statistics")}
    values = {name: taken(each) for name, each in run.values.items()}
    shape = parts["log_prior"].shape
    settings, values = replace(run.settings, draws=shape[1]), values | {LUCK: np.reshape(luck, (*shape, -1))}
    return replace(run, **parts, values=values, settings=settings)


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

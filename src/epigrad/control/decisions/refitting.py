"""Fitting a simulated world again: the real counts, then simulated ones, with the policy as a known input."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from epigrad._xla.compile import Compiler
from epigrad.core.draws import Draws
from epigrad.data import Counts
from epigrad.data.counts import DAY
from epigrad.errors import InputError, option
from epigrad.generative import series
from epigrad.generative.compartmental import CompartmentalJoint
from epigrad.generative.declare import redeclare
from epigrad.generative.draws import PosteriorDraws
from epigrad.generative.joint import Joint
from epigrad.generative.observation import Source
from epigrad.generative.simulation import CompartmentalSimulation
from epigrad.generative.streams import Stream
from epigrad.generative.surveys import SurveyStream, seen_until
from epigrad.infer.settings import Sampling
from epigrad.posterior.origin import FitOrigin
from epigrad.posterior.sampling import draw
from epigrad.progress import quiet

#: Short chains: a plan needs only some tens of draws. A fit whose R-hat is above this is counted as unsettled.
_SAMPLER, UNSETTLED = Sampling(chains=2, warmup=150, draws=250, retries=0), 1.1


def check_refittable(joint: Joint) -> None:
    """Refuse a model that cannot be declared again on later data."""
    if not isinstance(joint, CompartmentalJoint):
        raise InputError("Replanning fits one region's counts again and again. Give it the fit of one region.")
    if joint.stochastic:
        raise InputError(
            "Replanning fits the counts hundreds of times, which is too slow for a stochastic fit. Choose a rule with "
            f"{option('policy', 'trigger')}, or fit with {option('stochastic', False)}."
        )
    if not joint.sources:
        raise InputError(
            "Replanning fits the counts again, and a saved fit does not hold them whole. Give a fit that was just "
            'made, or run its study with command = "replan".'
        )
    surveys = [each for source in joint.sources.values() if isinstance(source, SurveyStream) for each in source.surveys]
    if any(seen_until(each) > joint.timeline.last for each in surveys):
        raise InputError(
            "Replanning simulates what follows the window, and cannot use a survey from then. Fit without."
        )
    if joint.streams[joint.first].about.get("trials", True):
        raise InputError("Replanning simulates counts to come, and the first stream must be of plain counts.")


def refit(
    world: CompartmentalSimulation,
    days: int,
    inputs: Mapping[str, np.ndarray],
    count: int,
    seed: int,
    compiler: Compiler,
) -> tuple[Draws, float]:
    """Fit a world's counts for so many days of a policy. Give draws on the policy's first day, and the R-hat.

    `inputs` are the daily values that the policy has given the model since then.
    """
    joint, first = world.joint, world.joint.timeline.last + DAY
    last = first + (days - 1) * DAY
    sources = {name: _with_simulated(source, name, world, last) for name, source in joint.sources.items()}
    known = {name: pd.Series(path, pd.date_range(first, periods=len(path))) for name, path in inputs.items()}
    run, _ = draw(redeclare(joint, sources, known, compiler), replace(_SAMPLER, seed=seed), compiler, quiet)
    rows = np.resize(np.random.default_rng(seed).permutation(run.log_prior.size), count)
    draws = PosteriorDraws(run.thinned(), np.arange(run.log_prior.size), seed)[rows]
    # The problem applies the policy itself, so its draws are those of the model without it.
    without = redeclare(joint, sources, {}, compiler)
    return FitOrigin(without.simulate(draws, last), first).draws(), run.convergence.max_r_hat


def _with_simulated(source: Source, name: str, world: CompartmentalSimulation, last: pd.Timestamp) -> Source:
    if not isinstance(source, Stream):
        return source
    data = series.cut(
        source.data, lambda counts: counts.between(None, min(world.joint.timeline.last, counts.series.index[-1]))
    )
    if name not in world.observations:
        return replace(source, data=data)
    seen, stock = series.total(data), name in world.stocks
    length = 1 if stock else seen.interval_days
    later = world.counts_by_class(name, seen.series.index[-1] + DAY, length)[0]
    later = later[: (last - seen.series.index[-1]).days // length]
    if isinstance(data, Counts):
        return replace(source, data=_longer(data, later, length))
    classes = enumerate(world.joint.streams[name].classes or ())
    return replace(source, data={label: _longer(data[label], later[:, place], length) for place, label in classes})


def _longer(counts: Counts, later: np.ndarray, length: int) -> Counts:
    """With further periods of so many days."""
    last = counts.series.index[-1]
    ends = pd.date_range(last + length * DAY, periods=len(later), freq=f"{length}D")
    added = pd.Series(later, ends, name=counts.series.name)
    values, whole = (pd.concat([each[:last], added]) for each in (counts.series, counts.whole))
    starts = pd.DatetimeIndex(counts.starts.append(ends - (length - 1) * DAY))
    return replace(counts, series=values, whole=whole, starts=starts, simulated=True)

"""Sampling a trend model's parameters, and simulating the counts to come."""

import math

import jax
import numpy as np

from epigrad._xla.compile import BATCH, Compiler
from epigrad.core.arrays import Array, Matrix
from epigrad.generative.trend.density import Future, TrendDensity
from epigrad.generative.trend.filter import KINDS
from epigrad.generative.trend.weeks import Weeks
from epigrad.infer.convergence import scalars
from epigrad.infer.parameter import Values, sample_prior
from epigrad.infer.posterior import Posterior
from epigrad.infer.run import Run, prior_as_run, sample
from epigrad.infer.settings import Sampling
from epigrad.infer.start import start_from_prior
from epigrad.progress import Progress
from epigrad.results import Json, quantiles

_FUTURES = 8
#: In a short window, a few odd weeks can give several modes, so the search is repeated. Years of counts leave one mode,
#: and make each search slow.
_TRIES, _SHORT = 4, 64
#: NumPy's Poisson refuses a much larger mean.
_LOG_MOST = 35.0


def draw(density: TrendDensity, settings: Sampling, compiler: Compiler, progress: Progress) -> Run[Posterior]:
    """Sample the posterior, or with the method "prior" the prior."""
    posterior, settled = Posterior(density), settings.settled(hard=False)
    if settled.method == "prior":
        prior = sample_prior(density.parameters, density.held, settings.rng("prior"), settled.chains * settled.draws)
        return prior_as_run(posterior, prior, settled)
    tries = _TRIES if len(density.seen.total) <= _SHORT else 1
    return sample(lambda _: start_from_prior(posterior, settings, compiler, tries), 1, settled, compiler, progress)


def simulate(
    run: Run[Posterior], weeks: Weeks, horizon: int, rng: np.random.Generator, compiler: Compiler
) -> np.ndarray:
    """Counts by draw and day: the seven days of the window's last week, and then those of the horizon."""
    density = run.target.density
    assert isinstance(density, TrendDensity)
    # One program serves all horizons up to four weeks.
    shape, size = (BATCH, _FUTURES, 1 + 4 * math.ceil(horizon / 28)), len(density.states)
    futures = (
        rng.normal(size=(*shape[:2], size)),
        rng.normal(size=(*shape, size)),
        rng.normal(size=shape),
        rng.choice(len(KINDS), shape, p=KINDS),
    )
    found = compiler.bind(_ahead, density)(run.thinned(BATCH), futures)
    level, growth = (np.reshape(each, (-1, shape[2])) for each in found)
    sound = np.isfinite(level + growth).all(axis=1)
    totals = rng.poisson(np.exp(np.minimum(level[sound], _LOG_MOST)))
    return weeks.by_day(totals, growth[sound], rng)[:, : 7 + horizon].astype(float)


def parameters(run: Run[Posterior]) -> Json:
    """The quantiles of each fitted number, with its prior."""
    draws = run.thinned()
    return {
        name: {**quantiles(values), "prior": each.text}
        for each in run.target.parameters
        if each.traits.listed
        for name, values in scalars({each.name: draws[each.name]}, draw_axes=1)
    }


def _ahead(density: TrendDensity, values: Values, futures: tuple[Array, ...]) -> tuple[Matrix, Matrix]:
    return jax.vmap(density.ahead)(values, Future(*futures))

"""One gradient of the fit of 47 prefectures, against CmdStan's: `python -m benchmarks.together_gradient FILE`.

FILE is the ministry's case file. Both sides differentiate the same log density in the same coordinates, which is
checked first. They then take turns, and are compared by processor time.
"""

import argparse
import resource
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import epigrad as eg
from benchmarks import cmdstan
from benchmarks.cmdstan import Form
from benchmarks.together import PRIORS, prefectures
from epigrad._xla.compile import Compiler
from epigrad.generative.keywords import Keywords
from epigrad.generative.regions.counts import RegionalCounts
from epigrad.generative.regions.declare import declare
from epigrad.generative.regions.posterior import RegionalPosterior
from epigrad.generative.regions.start import first_guess
from epigrad.generative.regions.transition import GRIDS
from epigrad.infer.modes import Energy, energy_of

ROUNDS, POINTS = 9, 100
FORMS = (Form(o1=True), Form(o1=False))
#: By how much the log densities and gradients may differ, as a share of the largest.
_AGREEMENT = 1e-8
_AS_IN_STAN = {
    "caution": "Normal(0, 0.3)",
    "caution_bend": "LogNormal(0, 1.5)",
    "caution_lag": 0,
    "local_level_days": 1e300,
}


def posterior_of(regions: Mapping[str, eg.Counts], surveys: Sequence[eg.data.Survey] = ()) -> RegionalPosterior:
    """What a fit differentiates with no delay, deaths or distances, which the Stan program lacks."""
    keywords = Keywords(priors=PRIORS | _AS_IN_STAN, surveys=surveys)
    regions = {name: replace(counts, in_japan=False) for name, counts in regions.items()}
    return RegionalPosterior(
        declare(eg.models.NetworkWaning, RegionalCounts.of(regions), keywords, {}, Compiler()).joint.density
    )


def scattered(posterior: RegionalPosterior, count: int) -> np.ndarray:
    """Points about the fit's first guess."""
    rng = np.random.default_rng(0)
    guess = first_guess(posterior, posterior.density.sample_prior(rng, 500))
    return guess + 0.1 * rng.normal(size=(count, len(guess)))


def stan_data(posterior: RegionalPosterior) -> dict[str, Any]:
    """The data block of `stan/together.stan`."""
    density, surveys = posterior.density, posterior.density.surveys
    data = {
        **dict(zip("WP", density.counts.shape, strict=True)),
        "K": density.model.classes,
        "Q": len(surveys.observed),
        "steps": GRIDS[density.grid],
        "cases": density.counts,
        "known": density.known.astype(int),
        "scored": density.scored.astype(int),
        "people": density.populations,
        "gamma": density.model.gamma,
        "usual_peak": density.usual_peak,
        "observed": surveys.observed,
        "survey_sd": surveys.sd,
        "survey_regions": surveys.regions.T,
        "survey_weeks": surveys.weeks.T,
        "later": surveys.later.T,
        "earlier": surveys.earlier,
    }
    return {name: np.asarray(value).tolist() for name, value in data.items()}


def disagreement(ours: Energy, program: Path, data: dict[str, Any], points: np.ndarray) -> float:
    """The larger relative error, of the gradients or of the log densities less the first. Raises if they differ."""
    energies, slopes = map(np.array, zip(*map(ours, points), strict=True))
    densities, gradients = cmdstan.log_density(program, data, points)
    pairs = (energies[0] - energies, densities - densities[0]), (-slopes, gradients)
    error = np.max([np.abs(mine - theirs).max() / np.abs(theirs).max() for mine, theirs in pairs])
    if not error < _AGREEMENT:
        raise RuntimeError(f"{program} is not epigrad's density: they differ by {error:.2g} of its size.")
    return float(error)


def our_seconds(ours: Energy, points: np.ndarray) -> float:
    """For one gradient, with the call from Python."""
    began = time.process_time()
    for point in points:
        ours(point)
    return (time.process_time() - began) / len(points)


def stan_seconds(program: Path, data: dict[str, Any], points: np.ndarray) -> float:
    """For one gradient. A run of one point is taken off, so that starting and reading the data are free."""
    one, every = (_of_children(cmdstan.log_density, program, data, each) for each in (points[:1], points))
    return (every - one) / (len(points) - 1)


def _of_children(function: Callable[..., object], *arguments: object) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    function(*arguments)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def main(file: str) -> pd.DataFrame:
    """Print and return the milliseconds of a gradient, and how many times as long Stan's faster form takes."""
    posterior = posterior_of(prefectures(source=file), eg.data.read_surveys("japan", "Japan"))
    ours, data, points = energy_of(posterior, Compiler()), stan_data(posterior), scattered(posterior, POINTS)
    trials = {}
    for form in FORMS:
        program = cmdstan.build("together", form)
        error, trials[program] = disagreement(ours, program, data, points[:5]), stan_seconds(program, data, points[:20])
        print(f"With --O{form.o1:d}, CmdStan agrees to {error:.0e} and takes {1e3 * trials[program]:.0f} ms.")
    faster = min(trials, key=trials.get)
    rounds = 1e3 * pd.DataFrame(
        {"epigrad": our_seconds(ours, points), "CmdStan": stan_seconds(faster, data, points)} for _ in range(ROUNDS)
    )
    table = rounds.assign(ratio=rounds["CmdStan"] / rounds["epigrad"]).agg(["median", "min", "max"]).T
    print(table.round(2).to_string(), flush=True)
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file")
    main(parser.parse_args().file)

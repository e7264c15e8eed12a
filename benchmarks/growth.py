"""How time and memory grow with the job: `python -m benchmarks.growth [--gradients]`.

Every size runs in a process of its own. All counts are simulated.
"""

import argparse
import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from multiprocessing import get_context
from typing import Any

import jax
import numpy as np
import pandas as pd

import epigrad as eg
from benchmarks.policy import over_draws
from benchmarks.simulated import DEMO, DEMO_POPULATION, demo_wave, noisy, wave
from benchmarks.together_gradient import our_seconds, posterior_of, scattered
from epigrad._xla.compile import Compiler
from epigrad.generative.keywords import Keywords, joint_of
from epigrad.infer.modes import Target, energy_of
from epigrad.infer.posterior import Posterior


def _fit_days(days: int) -> Any:
    """The same simulated wave, stretched over more days."""
    stretch = days / 112
    truth = DEMO | {"r0": 1 + (DEMO["r0"] - 1) / stretch, "first_count": DEMO["first_count"] / stretch**2}
    cases = wave(truth, DEMO_POPULATION, np.random.default_rng(0), days)[0]
    return eg.fit(
        eg.models.Network, cases, population=DEMO_POPULATION, draws=250, cores=1, full=False, generation_time=6
    )


def _classes(count: int) -> Any:
    model = eg.models.NetworkClasses(activity=np.linspace(0.5, 2, count), shares=np.full(count, 1 / count))
    return jax.block_until_ready(eg.simulate(model))


#: Each job as a function of its size, and the smaller size.
JOBS: dict[str, tuple[Callable[[int], Any], int]] = {
    "days of a fit": (_fit_days, 112),
    "draws of a fit": (
        lambda draws: eg.fit(
            eg.models.Network,
            demo_wave(),
            population=DEMO_POPULATION,
            draws=draws,
            cores=1,
            full=False,
            generation_time=6,
        ),
        500,
    ),
    "classes of a simulation": (_classes, 50),
    "weeks of a policy": (lambda weeks: eg.optimize(eg.problems.Lockdown(weeks=weeks)), 52),
    "draws of a policy": (lambda draws: eg.optimize(over_draws(draws)[0]), 20),
}


def _joint_fit(regions: int = 47, years: int = 1) -> tuple[Target, np.ndarray]:
    """Regions with two simulated waves a year, each a little out of step."""
    rng, days, every = np.random.default_rng(0), np.arange(364 * years), {}
    for name in map("Region {}".format, range(regions)):
        mean = 200 * np.exp(np.sin(2 * np.pi * (days + rng.normal(0, 7)) / 182))
        every[name] = replace(eg.read_counts(noisy(mean, 0.1, rng), population=1e6, simulated=True), region=name)
    posterior = posterior_of(every)
    return posterior, scattered(posterior, 20)


def _streams(count: int) -> tuple[Target, np.ndarray]:
    """The demo's cases, and further simulated counts of the same wave, each with a delay of its own."""
    rng, cases = np.random.default_rng(0), eg.read_counts(demo_wave(), population=DEMO_POPULATION, simulated=True)
    streams = {
        f"stream_{k}": eg.Stream(noisy(0.1 * cases.series.shift(5 + k).bfill().to_numpy(), 0.1, rng), delay=(5 + k, 3))
        for k in range(1, count)
    }
    keywords = Keywords(streams=streams, full=False, generation_time=6).settled(eg.models.Network, cases)
    joint = joint_of(eg.models.Network, cases, keywords, Compiler())
    posterior = Posterior(joint.density, joint.reparameterisation)
    return posterior, 0.1 * rng.normal(size=(1000, posterior.size))


#: Fits that are too long to run whole: each one's target and points as a function of its size, and the smaller size.
GRADIENTS: dict[str, tuple[Callable[[int], tuple[Target, np.ndarray]], int]] = {
    "regions of a joint fit": (lambda regions: _joint_fit(regions=regions), 47),
    "years of a joint fit": (lambda years: _joint_fit(years=years), 1),
    "streams of a fit": (_streams, 1),
}


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(name: str, size: int) -> tuple[float, float]:
    """CPU seconds after compilation, and the process's peak megabytes."""
    JOBS[name][0](size)
    began = time.process_time()
    JOBS[name][0](size)
    return time.process_time() - began, _peak_megabytes()


def measure_gradient(name: str, size: int) -> pd.Series:
    """CPU seconds to compile a gradient with no cache and then to find one, and the process's peak megabytes."""
    jax.config.update("jax_enable_compilation_cache", False)
    target, points = GRADIENTS[name][0](size)
    energy, began = energy_of(target, Compiler()), time.process_time()
    if not np.isfinite(energy(points[0])[0]):
        raise RuntimeError(f"The density for {size} {name} is not finite.")
    compiling, gradient = time.process_time() - began, min(our_seconds(energy, points) for _ in range(5))
    return pd.Series({"gradient": gradient, "compiling": compiling, "memory": _peak_megabytes()})


def many_fits(count: int = 100) -> dict[int, float]:
    """Peak megabytes after every tenth of `count` fits of windows of different lengths."""
    peaks = {}
    for done in range(1, count + 1):
        eg.fit(
            eg.models.Network,
            demo_wave()[: 80 + done % 32],
            population=DEMO_POPULATION,
            warmup=60,
            draws=100,
            seed=done,
            full=False,
            generation_time=6,
        )
        if done % 10 == 0:
            peaks[done] = round(_peak_megabytes())
    return peaks


def gradients() -> pd.DataFrame:
    """Print and return the ratios of a gradient's time, its compiling and peak memory at ten times the size."""
    rows = {}
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, (_, size) in GRADIENTS.items():
            small, large = (pool.submit(measure_gradient, name, each).result() for each in (size, 10 * size))
            at_large = {"ms": 1e3 * large["gradient"], "compiling_s": large["compiling"], "peak_mb": large["memory"]}
            rows[name] = {"from": size, **(large / small), **at_large}
    table = pd.DataFrame(rows).T
    print(table.round(2).to_string(), flush=True)
    return table


def main() -> pd.DataFrame:
    """Print and return the ratios of time and of peak memory at ten times the size."""
    rows = {}
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, (_, size) in JOBS.items():
            small, large = (pool.submit(measure, name, each).result() for each in (size, 10 * size))
            rows[name] = {"from": size, "time": large[0] / small[0], "memory": large[1] / small[1], "peak_mb": large[1]}
        table = pd.DataFrame(rows).T
        print(table.round(2).to_string(), flush=True)
        print("Peak MB by fits in one process:", pool.submit(many_fits).result())
    return table


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gradients", action="store_true", help="only the fits of which one gradient is timed")
    if not parser.parse_args().gradients:
        main()
    gradients()

"""How time and memory grow with the job: `python -m benchmarks.growth`. Every size runs in a process of its own."""

import resource
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import jax
import numpy as np
import pandas as pd

import epigrad as eg
from benchmarks.policy import over_draws
from benchmarks.simulated import DEMO, DEMO_POPULATION, demo_wave, wave


def _fit_days(days: int) -> Any:
    """The same simulated wave, stretched over more days."""
    stretch = days / 112
    truth = DEMO | {"r0": 1 + (DEMO["r0"] - 1) / stretch, "first_count": DEMO["first_count"] / stretch**2}
    cases = wave(truth, DEMO_POPULATION, np.random.default_rng(0), days)[0]
    return eg.fit(eg.models.Network, cases, population=DEMO_POPULATION, draws=250, cores=1)


def _classes(count: int) -> Any:
    model = eg.models.NetworkClasses(activity=np.linspace(0.5, 2, count), shares=np.full(count, 1 / count))
    return jax.block_until_ready(eg.simulate(model))


#: Each job as a function of its size, and the smaller size.
JOBS: dict[str, tuple[Callable[[int], Any], int]] = {
    "days of a fit": (_fit_days, 112),
    "draws of a fit": (
        lambda draws: eg.fit(eg.models.Network, demo_wave(), population=DEMO_POPULATION, draws=draws, cores=1),
        500,
    ),
    "classes of a simulation": (_classes, 50),
    "weeks of a policy": (lambda weeks: eg.optimize(eg.problems.Lockdown(weeks=weeks)), 52),
    "draws of a policy": (lambda draws: eg.optimize(over_draws(draws)[0]), 20),
}


def _peak_megabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def measure(name: str, size: int) -> tuple[float, float]:
    """CPU seconds after compilation, and the process's peak megabytes."""
    JOBS[name][0](size)
    began = time.process_time()
    JOBS[name][0](size)
    return time.process_time() - began, _peak_megabytes()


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
        )
        if done % 10 == 0:
            peaks[done] = round(_peak_megabytes())
    return peaks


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
    main()

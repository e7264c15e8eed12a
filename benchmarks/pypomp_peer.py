"""pypomp's side of `benchmarks.measles`: its particle filter at the first point, and IF2 from each of the others."""

import json
import sys
import time
from typing import Any

import jax
import numpy as np
import pypomp as pp
from pypomp.models.measles.uk_measles import UKMeasles

FIRST = ["S_0", "E_0", "I_0", "R_0"]
PARTICLES, AT_A_TIME, MOST_SECONDS = 1000, 15, 100


def model_at(point: dict[str, float]) -> Any:
    rest = {"mu": 0.02, "R_0": 1 - sum(point[name] for name in FIRST[:3])}
    return UKMeasles.pomp("London", pp.PompParameters(point | rest), model="001")


def log_likelihood(model: Any, particles: int, passes: int = 1) -> float:
    model.pfilter(particles, key=jax.random.key(0), reps=passes)
    return float(model.results()["logLik"].iloc[0])


def main() -> None:
    (first, *starts), aim = json.loads(sys.argv[1]), float(sys.argv[2])
    model = model_at(first)
    for particles in (1000, 1000, 5000, 5000):
        wall, used = time.perf_counter(), time.process_time()
        found = log_likelihood(model, particles)
        wall, used = time.perf_counter() - wall, time.process_time() - used
        print(f"pypomp, {particles}: {found:.1f}, {wall:.2f} s, {used:.2f} processor s", flush=True)
    for start in starts:
        model, seconds, found, done = model_at(start), 0.0, -np.inf, 0
        sds = dict.fromkeys(start, 0.02) | dict.fromkeys(FIRST, 0.1) | {"mu": 0.0, "alpha": 0.002}
        while found < aim and seconds < MOST_SECONDS:
            # The steps are halved in 25 iterations.
            walk = pp.RWSigma(sds, FIRST).geometric_cooling(0.25).cooled(0.25 ** (done / 50))
            began = time.perf_counter()
            model.mif(PARTICLES, AT_A_TIME, walk, key=jax.random.key(done))
            seconds, done = seconds + time.perf_counter() - began, done + AT_A_TIME
            found = log_likelihood(model, 5000)
            print(f"IF2: {done} iterations in {seconds:.0f} s, to {found:.1f}", flush=True)


if __name__ == "__main__":
    main()

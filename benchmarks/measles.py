"""Measles in English towns, 1950–63, beside He, Ionides and King (2010).

python -m benchmarks.measles ../shared/data/measles fit London    # the posterior, its time and its memory
python -m benchmarks.measles ../shared/data/measles towns         # both filters at each town's published values
python -m benchmarks.measles ../shared/data/measles batch OUT     # a quick fit of every town
python -m benchmarks.measles ../shared/data/measles pypomp PYTHON # beside pypomp 1.1, which PYTHON has installed
"""

import json
import resource
import shutil
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import ndtr
from scipy import optimize, special

import epigrad as eg
from calibration.measles.model import Measles

YEAR, DEATH = 365.25, 0.02
#: The paper's name for each parameter, and what its value is multiplied by here.
PAPER = {
    **{"r0": ("R0", 1), "sigma": ("sigma", 1 / YEAR), "gamma": ("gamma", 1 / YEAR), "mixing": ("alpha", 1)},
    **{
        "visitors": ("iota", 1),
        "noise": ("sigmaSE", YEAR**0.5),
        "reporting": ("rho", 1),
        "dispersion": ("psi", 7**0.5),
    },
    **{"amplitude": ("amplitude", 1), "births_amplitude": ("cohort", 1)},
    **{"susceptible": ("S_0", 1), "latent": ("E_0", 1), "infectious": ("I_0", 1)},
}
SHARES = ("reporting", "amplitude", "births_amplitude")
DOUBTFUL = {"Liverpool": ["1955-11-18", "1959-05-01"], "Nottingham": ["1961-09-01"]}


class RoundedNormal(eg.likelihoods.Likelihood):
    """The paper's noise. `share` is the stream's own scale."""

    def parameters(self) -> dict[str, str]:
        return {"dispersion": "HalfNormal(0.5)", "share": "Beta(5, 5)"}

    def variance(self, mean: Any, spread: Any, values: Any) -> Any:
        return mean * (1 - values["share"]) + values["dispersion"] ** 2 / 7 * (mean**2 + spread)

    def log_kernel(self, counts: Any, mean: Any, values: Any) -> Any:
        sd = jnp.sqrt(self.variance(mean, 0, values)) + 1e-18
        below = jnp.where(counts > 0, ndtr((counts - 0.5 - mean) / sd), 0)
        return jnp.log(ndtr((counts + 0.5 - mean) / sd) - below + 1e-18)


def read(folder: Path, town: str) -> tuple[pd.Series, pd.DataFrame, int]:
    """The cases; the people and the births, by decimal year; and the people in 1950."""
    table = pd.read_csv(folder / "he10_measles_20towns.csv", parse_dates=["date"], index_col="date")
    cases = table.loc[table["town"] == town, "cases"]["1950":"1963"].astype(float)
    cases = cases.mask(cases.index.isin(pd.DatetimeIndex(DOUBTFUL.get(town, []))))
    known = pd.read_csv(folder / "he10_covariates_R_spline.csv", index_col="time").query("unit == @town")
    if known.empty:
        # Only some towns have the paper's splines. Children count as born four years on.
        years = pd.read_csv(folder / "he10_demography.csv", index_col="year").query("town == @town")
        times = np.arange(1949, 1965, 1 / 12)
        columns = {"pop": (years.index, years["pop"]), "birthrate": (years.index + 4.5, years["births"])}
        known = pd.DataFrame({name: np.interp(times, *each) for name, each in columns.items()}, times)
    return cases, known[["pop", "birthrate"]], round(np.interp(1950, known.index, known["pop"]))


def keywords(folder: Path, town: str) -> dict[str, Any]:
    """Those of `eg.fit` and `eg.joint`."""
    cases, known, size = read(folder, town)
    return {
        "cases": eg.read_counts(cases, counts="weekly", disease="measles"),
        "observe": "ill",
        "population": size,
        "priors": {"size": size, "reporting": "Beta(5, 5)"},
        "varying": {
            "transmission": eg.processes.TermTime(),
            "people": eg.processes.Known(known["pop"]),
            "births": [eg.processes.Known(known["birthrate"]), eg.processes.TermTime([(251, 251)])],
        },
    }


def published(folder: Path, town: str) -> tuple[dict[str, float], float]:
    """The estimates and their log likelihood."""
    best = pd.read_csv(folder / "he10_mle.csv", index_col="town").loc[town]
    return {name: float(best[theirs] * unit) for name, (theirs, unit) in PAPER.items()}, float(best["loglik"])


def as_in_the_paper(joint: Any, values: dict[str, float], particles: int, seed: int = 0) -> float:
    """The log likelihood with daily Euler steps, for which the paper lowers transmission a little."""
    leaving = values["gamma"] + DEATH / YEAR
    own = values | {"r0": values["r0"] * -np.expm1(-leaving) / values["gamma"], "share": values["reporting"]}
    return joint.particle_log_likelihood(own, particles, steps_a_day=1, euler=True, seed=seed)


def fit(folder: Path, town: str) -> None:
    began, stages = time.perf_counter(), set()

    def progress(stage: str, *_: int) -> None:
        if stage not in stages:
            print(f"{time.perf_counter() - began:.0f} s: {stage}", flush=True)
        stages.add(stage)

    found = eg.fit(Measles, **keywords(folder, town), progress=progress)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
    print(f"{time.perf_counter() - began:.0f} s, {memory:.1f} GB, converged: {found.converged}")
    eg.save(found, f"{town}-measles", force=True)
    table = pd.DataFrame(found.summary["parameters"]).T.loc[list(PAPER), ["q05", "q50", "q95"]]
    table["published"] = pd.Series(published(folder, town)[0])
    print(table.div([unit for _, unit in PAPER.values()], axis=0).rename({k: v for k, (v, _) in PAPER.items()}))
    print(
        *(found.summary[key] for key in ("particle_filter", "checks", "seconds")),
        *(each["message"] for each in found.warnings),
        sep="\n",
    )


def towns(folder: Path) -> None:
    for town in pd.read_csv(folder / "he10_mle.csv")["town"]:
        given, (values, best) = keywords(folder, town), published(folder, town)
        joint = eg.joint(Measles, **given, stochastic=True)
        linear = float(_log_likelihood(joint.density, values))
        steps = int(np.ceil(8 * max(values["gamma"], values["sigma"])))
        exact = joint.particle_log_likelihood(values, 4000, steps_a_day=steps)
        paper = as_in_the_paper(eg.joint(Measles, **given, stochastic=True, likelihood=RoundedNormal()), values, 4000)
        zeros = (given["cases"].series == 0).mean()
        print(
            f"{town}: {given['population']:,} people, {zeros:.0%} of weeks without a case; linear noise {linear:.0f}, "
            f"particles {exact:.0f}; as in the paper {paper:.1f}, published {best}",
            flush=True,
        )


def batch(folder: Path, out: str) -> None:
    """The inputs hold other people's counts, so they are written beside the results."""
    towns, place = {town: read(folder, town) for town in pd.read_csv(folder / "he10_mle.csv")["town"]}, Path(out)
    shutil.copytree(Path(__file__).parents[1] / "calibration" / "measles", place, dirs_exist_ok=True)
    cases = {town: cases.to_frame().assign(population=size) for town, (cases, _, size) in towns.items()}
    known = {town: known.assign(size=size) for town, (_, known, size) in towns.items()}
    pd.concat(cases, names=["region", "date"]).to_csv(place / "cases.csv")
    pd.concat(known, names=["region", "time"]).to_csv(place / "known.csv")
    subprocess.run([sys.executable, "-m", "epigrad", "run", place / "towns.toml"], check=False)


@jax.jit
def _log_likelihood(density: Any, values: dict[str, Any]) -> Any:
    return density.log_likelihood(density.held | values, "quick")


def pypomp(folder: Path, python: str) -> None:
    given, (values, best) = keywords(folder, "London"), published(folder, "London")
    paper = eg.joint(Measles, **given, stochastic=True, likelihood=RoundedNormal())
    for particles in (1000, 1000, 5000, 5000):
        clocks = time.perf_counter(), time.process_time()
        found = as_in_the_paper(paper, values, particles)
        wall, used = time.perf_counter() - clocks[0], time.process_time() - clocks[1]
        print(f"{particles}: {found:.1f}, {wall:.2f} s, {used:.2f} processor s")

    shares, density = np.isin(list(PAPER), SHARES), eg.joint(Measles, **given, stochastic=True).density.on_grid(0)

    def named(free: Any) -> dict[str, Any]:
        return dict(zip(PAPER, jnp.where(shares, jax.nn.sigmoid(free), jnp.exp(free)), strict=True))

    centre = np.array([special.logit(values[k]) if k in SHARES else np.log(values[k]) for k in PAPER])
    spread = np.array([0.01 if name == "mixing" else 0.3 for name in PAPER])
    starts = centre + spread * np.random.default_rng(0).normal(size=(3, len(PAPER)))
    began, gradient = (
        time.perf_counter(),
        jax.jit(jax.value_and_grad(lambda z: -_log_likelihood(density, named(spread * z)))),
    )
    gradient(centre / spread)
    print(f"compiling the gradient: {time.perf_counter() - began:.1f} s")
    for start in starts:
        began = time.perf_counter()
        peak = optimize.minimize(lambda z: jax.device_get(gradient(z)), start / spread, jac=True, options={"gtol": 0.1})
        seconds, at = time.perf_counter() - began, jax.tree.map(float, named(spread * peak.x))
        passes = [
            paper.particle_log_likelihood(at | {"share": at["reporting"]}, 5000, steps_a_day=1, seed=k)
            for k in range(2)
        ]
        print(f"BFGS: {seconds:.1f} s to {special.logsumexp(passes) - np.log(2):.1f}; published {best}", flush=True)
    points = [values, *(jax.tree.map(float, named(start)) for start in starts)]
    theirs = [{PAPER[name][0]: value / PAPER[name][1] for name, value in each.items()} for each in points]
    # Only the path is passed on: epigrad's settings for JAX would slow pypomp down.
    peer = [python, str(Path(__file__).with_name("pypomp_peer.py")), json.dumps(theirs), str(best - 5)]
    subprocess.run(peer, check=True, env={"PATH": "/usr/bin:/bin"})


if __name__ == "__main__":
    {"fit": fit, "towns": towns, "batch": batch, "pypomp": pypomp}[sys.argv[2]](Path(sys.argv[1]), *sys.argv[3:])  # type: ignore[operator]

"""Both filters on measles in London, 1950–63, at the estimates of He, Ionides and King (2010).

python benchmarks/chance_london.py ../shared/data/measles [TOWN]
"""

import sys
import time
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.special import ndtr

import epigrad as eg

YEAR = 365.25
TERMS = np.array([[7, 100], [115, 199], [252, 300], [308, 356]])


class RoundedNormal(eg.likelihoods.Likelihood):
    """The paper's noise."""

    rho: float
    psi: float

    def variance(self, mean: Any, spread: Any, values: Any) -> Any:
        return mean * (1 - self.rho) + self.psi**2 * (mean**2 + spread)

    def log_kernel(self, counts: Any, mean: Any, values: Any) -> Any:
        sd = jnp.sqrt(self.variance(mean, 0, values)) + 1e-18
        below = jnp.where(counts > 0, ndtr((counts - 0.5 - mean) / sd), 0)
        return jnp.log(ndtr((counts + 0.5 - mean) / sd) - below + 1e-18)


def joint_of(folder: Path, town: str) -> tuple[Any, dict[str, float]]:
    best = pd.read_csv(folder / "he10_mle.csv", index_col="town").loc[town].to_dict()
    table = pd.read_csv(folder / "he10_measles_20towns.csv", parse_dates=["date"]).query("town == @town")
    years = 1950 + (table["date"] - pd.Timestamp("1950-01-01")).dt.days / YEAR
    inside = (years > 1950) & (years < 1964)
    cases = eg.read_counts(table[inside].set_index("date")["cases"], counts="weekly")
    first = years[inside].iloc[0] - 7 / YEAR
    known = pd.read_csv(folder / "he10_covariates_R_spline.csv").query("unit == @town")
    times, people, births = (known[name].to_numpy() for name in ("time", "pop", "birthrate"))
    size = np.interp(first, times, people)

    class Measles(eg.Model):
        r0: float = eg.parameter(above=0, prior="LogNormal(3.5, 1)")

        def start(self) -> dict[str, float]:
            return {name: best[f"{name}_0"] / sum(best[f"{each}_0"] for each in "SEIR") for name in "SEI"}

        def flows(self, t: Any, y: Any, u: Any) -> list[Any]:
            year = first + t / YEAR
            day, gamma, mu = year % 1 * YEAR, best["gamma"] / YEAR, best["mu"] / YEAR
            in_term = ((day >= TERMS[:, 0]) & (day <= TERMS[:, 1])).any()
            season = 1 + best["amplitude"] * jnp.where(in_term, 0.2411 / 0.7589, -1)
            beta = self.r0 * season * (1 - np.exp(-gamma - mu))
            force = beta * (size * y.I + best["iota"]) ** best["alpha"] / jnp.interp(year, times, people)
            entering = (1 - best["cohort"]) / YEAR + best["cohort"] * (jnp.abs(day - 251 * YEAR / 365) < 0.5)
            return [
                eg.flow(None, "S", entering * jnp.interp(year, times, births) / size),
                eg.infection("S", "E", force * y.S, noise=best["sigmaSE"] * YEAR**0.5),
                eg.flow("E", "I", best["sigma"] / YEAR * y.E),
                eg.flow("I", None, gamma * y.I, name="ill"),
                *(eg.flow(name, None, mu * y[name]) for name in "SEI"),
            ]

    stream = eg.Stream(cases, "ill", scale=best["rho"], likelihood=RoundedNormal(best["rho"], best["psi"]))
    return eg.joint(Measles, streams={"reports": stream}, population=size, stochastic=True, full=False), best


def main() -> None:
    joint, best = joint_of(Path(sys.argv[1]), sys.argv[2] if len(sys.argv) > 2 else "London")
    values = {"r0": best["R0"]}
    print(f"published: {best['loglik']}")
    for seed in range(3):
        began = time.process_time()
        found = joint.particle_log_likelihood(values, 2000, steps_a_day=1, euler=True, seed=seed)
        print(f"2,000 particles: {found:.1f}, in {time.process_time() - began:.1f} processor seconds")
    gradient = jax.jit(jax.value_and_grad(lambda own: joint.density.log_likelihood(joint.density.held | own, "quick")))
    found, began = float(gradient(values)[0]), time.process_time()
    jax.block_until_ready(gradient(values))
    print(f"linear noise: {found:.1f}, with a gradient in {1e3 * (time.process_time() - began):.0f} ms")


if __name__ == "__main__":
    main()

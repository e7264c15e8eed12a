"""The cost of `stratify` and `stages`: against the same model written by hand, and at ten times the strata.

python benchmarks/strata.py [fit]
"""

import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import epigrad as eg

DATES = pd.date_range("2031-01-01", periods=120)


class Wards(eg.models.SEIR):
    severity: float = 0.02

    def flows(self, t: Any, y: Any, u: Any) -> list[Any]:
        *others, removal = super().flows(t, y, u)
        admitted = self.severity * removal.rate
        return [*others, eg.flow("I", "R", admitted, name="admissions"), eg.flow("I", "R", removal.rate - admitted)]


def stratified(ages: int, r0: Any = 2.0) -> Any:
    contacts, labels = np.exp(-abs(np.subtract.outer(*[np.arange(ages)] * 2))), [f"age {k}" for k in range(ages)]
    staged = eg.stages(Wards(r0=r0, sigma=1 / 3, gamma=1 / 4, i0=1e-4), E=2, I=3)
    by = {"severity": np.geomspace(0.002, 0.1, ages)}
    aged = eg.stratify(staged, "age", shares=dict.fromkeys(labels, 1), contacts=contacts, by=by)
    doses = {"vaccination": eg.Move({"no": "yes"}, 0.005, ["S"])}
    return eg.stratify(aged, "vaccinated", shares={"no": 1, "yes": 0}, moves=doses, by={"susceptibility": [1, 0.4]})


class ByHand(eg.Model):
    """The same for eight ages. The vaccinated have states of their own."""

    r0: float = eg.parameter(2.0, above=0, prior="LogNormal(0.7, 0.3)")
    i0: float = 1e-4

    def start(self) -> dict[str, Any]:
        empty = {name + kind: jnp.zeros(8) for name in ("S", "E1", "E2", "I1", "I2", "I3", "R") for kind in ("", "v")}
        return empty | {"S": jnp.full(8, (1 - self.i0) / 8), "I1": jnp.full(8, self.i0 / 8)}

    def flows(self, t: Any, y: Any, u: Any) -> list[Any]:
        contacts, severity = np.exp(-abs(np.subtract.outer(*[np.arange(8)] * 2))), np.geomspace(0.002, 0.1, 8)
        mixing = 8 * contacts / np.linalg.eigvalsh(contacts).max()
        force = self.r0 / 4 * (mixing * (y.I1 + y.I2 + y.I3 + y.I1v + y.I2v + y.I3v)).sum(axis=1)
        flows = [eg.flow("S", "Sv", 0.005 * y.S)]
        for v, exposed in (("", 1), ("v", 0.4)):
            steps = ("E1", "E2", 2 / 3), ("E2", "I1", 2 / 3), ("I1", "I2", 3 / 4), ("I2", "I3", 3 / 4)
            flows += [eg.flow(a + v, b + v, rate * y[a + v]) for a, b, rate in steps]
            flows.append(eg.infection("S" + v, "E1" + v, exposed * force * y["S" + v]))
            flows.append(eg.flow("I3" + v, "R" + v, severity * 3 / 4 * y["I3" + v], name="admissions"))
            flows.append(eg.flow("I3" + v, "R" + v, (1 - severity) * 3 / 4 * y["I3" + v]))
        return flows


def admissions(ages: int) -> dict[str, Any]:
    """Simulated, among ten million people."""
    run = eg.simulate(stratified(ages), np.append(0, np.arange(len(DATES)) + 0.5)).to_xarray()
    counts = np.random.default_rng(0).poisson(1e7 * run["admissions"].sum("vaccinated")[1:])
    series = {f"age {k}": pd.Series(each, DATES) for k, each in enumerate(counts.T)}
    return {label: eg.read_counts(each, counts="daily", simulated=True) for label, each in series.items()}


def timed(name: str, model: Any, ages: int) -> None:
    streams = {"admitted": eg.Stream(admissions(ages), "admissions")}
    density = eg.joint(model, streams=streams, population=1e7, drift=False, priors={"i0": 1e-4}).density
    values = {key: each[0] for key, each in density.sample_prior(np.random.default_rng(0), 1).items()} | {"r0": 2.0}
    began, gradient = time.process_time(), jax.jit(jax.value_and_grad(lambda own: density.log_likelihood(own, "quick")))
    found, compiling, began = gradient(values)[0], time.process_time() - began, time.process_time()
    for _ in range(200):
        jax.block_until_ready(gradient(values))
    print(f"{name}: {found:.3f}; compiling {compiling:.1f} s, a gradient {5 * (time.process_time() - began):.2f} ms")


if __name__ == "__main__":
    free = eg.models.SEIR().r0
    if sys.argv[1:]:
        streams = {"admitted": eg.Stream(admissions(8), "admissions")}
        fit = eg.fit(stratified(8, free), streams=streams, population=1e7, drift=False)
        print(fit.summary["parameters"]["r0"], fit.summary["seconds"], [each["code"] for each in fit.warnings])
    else:
        jax.config.update("jax_enable_compilation_cache", False)
        timed("by hand", ByHand(), 8)
        timed("8 ages", stratified(8, free), 8)
        timed("80 ages", stratified(80, free), 80)

"""pypomp's side of `benchmarks.outbreak`: particle MCMC on log r0 and the logit of the share reported."""

import json
import sys
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pypomp as pp
from jax.scipy import stats
from pypomp.proposals import MVNRWFull
from pypomp.random.binom import fast_binomial

GIVEN = json.loads(sys.argv[1])
NAMES = ["log_r0", "logit_reporting"]
#: Coarser Euler steps would shift r0 by a good part of its posterior's width.
STEPS_A_DAY = 4
CHAINS, PARTICLE_PASSES = 4, 45_000


def rinit(theta_: Any, key: Any, covars: Any = None, t0: Any = None) -> dict[str, float]:
    return {"S": 1.0 * GIVEN["people"] - GIVEN["first"], "I": 1.0 * GIVEN["first"], "new": 0.0}


def rproc(X_: Any, theta_: Any, key: Any, covars: Any, t: Any, dt: Any) -> dict[str, Any]:
    rates = jnp.stack([jnp.exp(theta_["log_r0"]) * X_["I"] / GIVEN["people"], 1.0]) / GIVEN["generation"]
    new, gone = fast_binomial(key, jnp.stack([X_["S"], X_["I"]]), -jnp.expm1(-rates * dt))
    return {"S": X_["S"] - new, "I": X_["I"] + new - gone, "new": X_["new"] + new}


def dmeas(Y_: Any, X_: Any, theta_: Any, covars: Any = None, t: Any = None) -> Any:
    share = jax.nn.sigmoid(theta_["logit_reporting"])
    return jnp.where(Y_["cases"] <= X_["new"], stats.binom.logpmf(Y_["cases"], X_["new"], share), -100.0)


def dprior(theta_: Any) -> Any:
    return stats.norm.logpdf(theta_["log_r0"], np.log(1.5), 0.4) + stats.logistic.logpdf(theta_["logit_reporting"])


def main() -> None:
    counts = pd.DataFrame({"cases": GIVEN["counts"]}, 1.0 + np.arange(len(GIVEN["counts"])), dtype=float)
    start = pp.PompParameters([dict(zip(NAMES, GIVEN["mean"], strict=True)) for _ in range(CHAINS)])
    parts = {"dmeas": dmeas, "dprior": dprior, "nstep": STEPS_A_DAY, "accumvars": ["new"]}
    model = pp.Pomp(counts, start, ["S", "I", "new"], 0.0, rinit, rproc, **parts)
    proposal = MVNRWFull(2.38**2 / len(NAMES) * np.array(GIVEN["covariance"]), NAMES)
    compiling = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds) if event.startswith("/jax/core/compile") else None
    )
    for particles in GIVEN["particles"]:
        compiling.clear()
        began = time.perf_counter()
        model.pmcmc(particles, PARTICLE_PASSES // particles, proposal, key=jax.random.key(0), theta=start)
        seconds = time.perf_counter() - began - sum(compiling)
        draws = model.results_history[-1].traces_da.sel(variable=NAMES).transpose("variable", ...)
        print(json.dumps({"particles": particles, "seconds": seconds, "draws": draws.to_numpy().tolist()}))


if __name__ == "__main__":
    main()

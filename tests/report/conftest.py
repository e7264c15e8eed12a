"""A made-up fit with the shape of a real one, so that pages can be tested without sampling."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from epigrad.messages import verbatim
from epigrad.results import Result, warning

CASES = {"table": "counts", "kind": "flow", "signal": "infections", "scale": "reporting", "classes": None, "every": 1}
CASES |= {"likelihood": "negative-binomial", "parameters": {}, "trials": False, "delay": None, "stay": None}


def _with_derived(r0, cv2, reporting):
    values = {
        "r0": r0,
        "cv2": cv2,
        "reporting": reporting,
        "damping": (1 + 2 * cv2) / reporting,
        "herd_immunity_threshold": 1 - np.maximum(r0, 1) ** (-1 / (1 + 2 * cv2)),
        "homogeneous_threshold": 1 - 1 / np.maximum(r0, 1),
    }
    return xr.Dataset({name: (("chain", "draw"), value) for name, value in values.items()})


def _spread(name, middle, **factors):
    return {f"{name}_{end}": middle * factor for end, factor in ({"q05": 0.8, "q50": 1, "q95": 1.2} | factors).items()}


def _made_up_fit(codes=(), unidentified=(), step=1, names=None, data=None, **summary):
    rng = np.random.default_rng(0)
    size = (2, 100)
    reporting = rng.beta(12, 12, size)
    posterior = _with_derived(rng.normal(1.5, 0.01, size), (9 * reporting - 1) / 2, reporting)
    prior = _with_derived(rng.lognormal(0.4, 0.4, size), rng.lognormal(0, 2, size), rng.beta(3, 9, size))
    if names:
        posterior, prior = (group[list(names)].rename(names) for group in (posterior, prior))
    parameters = {
        name: dict(zip(("q05", "q50", "q95"), np.quantile(draws, [0.05, 0.5, 0.95]), strict=True))
        | {"ess_bulk": 900.0, "r_hat": 1.001, "identified": name not in unidentified}
        for name, draws in posterior.items()
    }
    t = np.arange(84)
    dates = pd.date_range("2031-01-01", periods=len(t))
    mean = 1000 * np.exp(-(((t - 40) / 15) ** 2))
    counts = pd.DataFrame(
        {"date": dates, "observed": rng.poisson(mean).astype(float)}
        | _spread("predicted", mean.round())
        | _spread("mean", mean, q05=0.95, q95=1.05)
        | ({} if names else {"homogeneous": mean * np.exp(t / 30)})
    )[step - 1 :: step].reset_index(drop=True)
    daily = pd.DataFrame(
        {"date": dates}
        | _spread("r_t", 1.5 - t / 79)
        | _spread("factor_x", 1 - t / 200)
        | _spread("infected", mean.cumsum() / 5e5)
    )
    described = {"region": "Tokyo", "column": None, "first": "2031-01-01", "last": "2031-03-25", "interval_days": step}
    described |= {"population": 1e6, "simulated": True, "source": "wave.csv", "sha256": "0" * 64, "reading": []}
    summary = {
        "kind": "fit",
        "parameters": parameters,
        "seed": 0,
        "method": "nuts",
        "model": {"name": "network", "fixed": {"gamma": 1 / 6}},
        "priors": {"r0": "LogNormal(0.405, 0.4)"},
        "data": described | (data or {}),
        "streams": {"cases": CASES},
        "varying": {},
        "settings": {"chains": 2, "draws": 100, "drift": False},
        "checks": {"coverage_90": 0.9, "max_r_hat": 1.001, "min_ess_bulk": None},
        "warnings": [warning(code, verbatim(f"The remedy for {code}.", ja="理由と対処法です。")) for code in codes],
    } | summary
    table = pd.DataFrame([{"name": name} | estimate for name, estimate in parameters.items()])
    tables = {"parameters": table, "counts": counts, "daily": daily}
    return Result(summary, tables, {"posterior": posterior, "prior": prior})


@pytest.fixture(scope="session")
def made_up_fit():
    """`made_up_fit(codes=[warning codes], unidentified=[names], step=7, names={old: new}, data={...})`."""
    return _made_up_fit

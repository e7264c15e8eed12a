"""Each combination of the first release's options, on simulated counts, and two points at which to take its density.

`released_densities.json` holds what release bc48bc6 gave there: the rise in log density from the first point to the
second, and the gradient at the second. Never record it again.
"""

import datetime
import json
from itertools import combinations
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import epigrad as eg

PEOPLE = 2e6
DATES = pd.date_range("2022-06-06", "2022-10-30")
FIRST, LAST = "2022-06-20", "2022-08-28"
_rng = np.random.default_rng(0)
CASES = pd.Series(_rng.poisson(400, len(DATES)), DATES, float).mask(DATES == "2022-07-05")
DEATHS = pd.Series(_rng.poisson(3, len(DATES)), DATES, float, name="deaths")
SURVEYS = [
    eg.data.Survey(None, datetime.date(2022, 10, 1), datetime.date(2022, 10, 5), 0.2, 1000),
    eg.data.Survey(None, datetime.date(2022, 7, 20), datetime.date(2022, 7, 25), 0.05, 2000),
]
OPTIONS = {
    "drift": {"drift": True},
    "covariates": {"covariates": {"ban": pd.Series(DATES >= "2022-07-20", DATES, float)}},
    "delay": {"delay": (6, 2)},
    "holidays": {"holidays": True},
    "deaths": {"deaths": DEATHS},
    "surveys": {"surveys": SURVEYS},
}
VALUES = {
    **{"r0": 1.6, "cv2": 0.8, "reporting": 0.4, "first_count": 90.0, "dispersion": 0.2, "drift_scale": 0.1},
    **{"effect_ban": -0.2, "holiday": -0.3, "after_holiday": -0.5, "earlier_growth": 0.04, "gamma": 0.2},
    **{"fatality": 0.003, "death_dispersion": 0.3, "delta": 0.4, "i0": 1e-4},
    "weekday": np.array([-0.3, 0.1, 0.2, 0.05, 0.0, 0.15, -0.2]),
    "drift": 0.1 * np.sin(np.arange(24)),
}


def window(series):
    return eg.read_counts(series, population=PEOPLE).between(FIRST, LAST)


def _together(names):
    return {key: value for name in names for key, value in OPTIONS[name].items()}


def cases():
    """The model, the counts and the keywords of each combination, by name."""
    daily, weekly, everything = window(CASES), window(CASES.resample("W").sum()), _together(OPTIONS)
    network, doses = eg.models.Network, pd.Series(5000.0, DATES)
    subsets = [names for size in range(len(OPTIONS) + 1) for names in combinations(OPTIONS, size)]
    return {
        **{"+".join(names) or "default": (network, daily, _together(names)) for names in subsets},
        "weekly": (network, weekly, {}),
        "weekly, everything": (network, weekly, everything),
        "other settings": (
            network,
            daily,
            everything | {"drift_days": 7, "death_delay": (12, 5), "survey_margin": 0.2, "survey_rise": True},
        ),
        "held": (network, daily, {"drift": True, "priors": {"reporting": 0.3, "weekday": 0, "drift_scale": 0.05}}),
        "priors": (network, daily, {"priors": {"gamma": "Gamma(36, 216)", "weekday": "Normal(0, 0.1)", "cv2": 0}}),
        "i0": (eg.models.SIR, daily, {"priors": {"i0": "LogNormal(-9, 1)"}}),
        "latent": (eg.models.NetworkSEIR, daily, {"delay": (4, 2)}),
        "doses": (eg.models.NetworkVaccine(classes=3), daily, {"doses": doses, "doses_population": 3e6}),
    }


def points(shapes):
    """Two values of each parameter, cut to its shape."""
    first = {name: VALUES[name][: shape[0]] if shape else np.float64(VALUES[name]) for name, shape in shapes.items()}
    return first, {name: 1.15 * value for name, value in first.items()}


RECORDED = json.loads(Path(__file__).with_name("released_densities.json").read_text())
CASES_BY_NAME = cases()
# Each compiles for some seconds, so the quick run takes one in which nothing is on, and one in which all is.
QUICK = ("default", "other settings")


@pytest.mark.parametrize("name", [pytest.param(n, marks=() if n in QUICK else pytest.mark.slow) for n in RECORDED])
def test_the_density_and_its_gradient_are_those_released(declared, name):
    model, counts, keywords = CASES_BY_NAME[name]
    as_released = keywords | {"priors": {"gamma": 1 / 6, **keywords.get("priors", {})}}
    density, recorded = declared(model, counts, **as_released).density, RECORDED[name]
    assert set(density.names) == set(recorded["gradient"])
    # Unoptimised code compiles several times sooner, and runs only twice.
    score = jax.jit(
        jax.value_and_grad(lambda values: density.log_density(density.held | values)),
        compiler_options={"xla_backend_optimization_level": 0},
    )
    (before, _), (after, gradient) = map(score, points({each.name: each.shape for each in density.parameters}))
    assert float(after - before) == pytest.approx(recorded["rise"], rel=1e-9)
    for key, slope in jax.device_get(gradient).items():
        # The weekdays' effects can move only in ways that keep their sum.
        np.testing.assert_allclose(slope - (key == "weekday") * slope.mean(), recorded["gradient"][key], 1e-7, 1e-8)

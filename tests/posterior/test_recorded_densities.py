"""Every kind of model scores simulated data as release 2aae11d did.

`recorded_densities.json` holds draws of each model's priors, and the log density that the release gave there. Never
record it again.
"""

import datetime
import json
from dataclasses import replace
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import epigrad as eg
from epigrad import processes
from epigrad._xla.compile import Compiler
from epigrad.core.parameters import Declaration
from epigrad.core.priors import parse_prior
from epigrad.generative.keywords import Keywords
from epigrad.generative.pooled import Hierarchy, PooledJoint
from epigrad.generative.regions.counts import RegionalCounts
from epigrad.generative.regions.declare import declare as declare_regions
from epigrad.generative.trend.declare import declare as declare_trend
from epigrad.generative.trend.history import in_weeks
from epigrad.infer.parameter import Parameter

DATES = pd.date_range("2022-06-06", periods=70)
RAIN = pd.Series(np.sin(np.arange(70) / 9), DATES)
CONSTANT = {"full": False, "priors": {"gamma": 1 / 6}}
SPREAD = "LogNormal(-2, 0.5)"


def simulated(name, level=300, dates=DATES, width=25):
    days = np.arange(len(dates))
    counts = np.random.default_rng(level).poisson(level * np.exp(np.sin(days / width)))
    series = pd.Series(counts, dates, float, name="cases").mask(days == 30)
    return replace(eg.read_counts(series, population=5e3 * level, simulated=True), region=name)


def of_one_region(model, cases, **keywords):
    return eg.joint(model, cases, **CONSTANT | keywords)


def pooled(*regions):
    joints = {each.region: of_one_region(eg.models.SIR, each) for each in regions}
    centres = tuple(each for each in joints["North"].density.parameters if each.name in ("r0", "reporting"))
    names = [f"{each.name}_spread" for each in centres]
    spreads = tuple(Parameter.of(name, parse_prior(name, SPREAD), Declaration(low=0)) for name in names)
    return PooledJoint(joints, Hierarchy(centres, spreads))


def together(model, regions, exact=False, **keywords):
    counts = RegionalCounts.of({each.region: each for each in regions})
    released = {"caution": "Normal(0, 0.3)", "caution_bend": "LogNormal(0, 1.5)", "caution_lag": 0}
    keywords |= {"priors": released | {"local_level_days": 1e300}, "delay": 0}
    return declare_regions(model, counts, Keywords(**keywords), {}, Compiler(), exact).joint


def trend(cases, seasonal=False, **keywords):
    return declare_trend(eg.models.Trend, in_weeks(cases, None)[1], Keywords(**keywords), seasonal)


NORTH, SOUTH, EAST = REGIONS = [simulated("North"), simulated("South", 500), simulated("East", 90)]
MODELS = {
    "streams": lambda: of_one_region(
        eg.models.SIR,
        NORTH,
        deaths=(NORTH.series // 200).rename("deaths"),
        streams={"beds": eg.Stream(NORTH.series // 20, delay=(5, 2), stay=(6, 2), likelihood="poisson")},
    ),
    "processes": lambda: of_one_region(
        eg.models.SIR,
        NORTH,
        delay=(3, 2),
        varying={
            "transmission": [processes.Spline(), processes.Changes(["2022-07-10"])],
            "reporting": processes.Cycle(),
        },
    ),
    "classes": lambda: of_one_region(eg.models.NetworkWaning(classes=3), NORTH),
    "pooled": lambda: pooled(NORTH, SOUTH),
    "regions": lambda: together(
        eg.models.NetworkWaning(classes=3),
        REGIONS,
        covariates={"rain": RAIN},
        varying={"reporting": processes.RandomWalk(21)},
        surveys=[eg.data.Survey(None, datetime.date(2022, 8, 1), datetime.date(2022, 8, 5), 0.05, 1000)],
    ),
    "regions, exact": lambda: together(eg.models.SIR, REGIONS, exact=True),
    "trend, daily": lambda: trend(NORTH, holidays=True, covariates={"rain": RAIN}),
    "trend, seasonal": lambda: trend(
        simulated("North", 40, pd.date_range("2020-01-05", periods=120, freq="7D"), 8), True
    ),
}


@pytest.mark.parametrize("name", MODELS)
def test_the_log_density_is_that_released(name):
    recorded = json.loads(Path(__file__).with_name("recorded_densities.json").read_text())[name]
    # Unoptimised code compiles several times sooner, and runs only twice.
    score = jax.jit(MODELS[name]().log_density, compiler_options={"xla_backend_optimization_level": 0})
    for point in recorded:
        values = {key: np.array(each, float) for key, each in point["values"].items()}
        assert float(score(values)) == pytest.approx(point["log_density"], rel=1e-11)

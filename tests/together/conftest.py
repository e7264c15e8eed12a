"""A few simulated regions, made by a plain SIR with travel, and the joint model of any model on them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import epigrad as eg
from epigrad._xla.compile import Compiler
from epigrad.generative.keywords import Keywords
from epigrad.generative.regions.counts import RegionalCounts
from epigrad.generative.regions.declare import declare

PEOPLE = {"North": 2e6, "South": 5e5, "East": 1e6, "West": 3e6}


def _counts(series, name):
    return replace(eg.read_counts(series.rename("cases"), population=PEOPLE[name], simulated=True), region=name)


@pytest.fixture(scope="session")
def as_counts():
    return _counts


@pytest.fixture(scope="session")
def daily():
    rng, people = np.random.default_rng(0), np.array(list(PEOPLE.values()))
    infected, rows = np.array([4, 1, 2, 8]) * 1e-4, []
    susceptible = 1 - infected
    for _ in range(70):
        met = 0.9 * infected + 0.1 * np.average(infected, weights=people)
        new = 0.24 * np.exp([0.05, -0.05, 0.1, 0]) * susceptible * met
        susceptible, infected = susceptible - new, infected + new - infected / 6
        rows.append(rng.poisson(0.4 * people * new * rng.gamma(100, 0.01, 4)))
    return pd.DataFrame(rows, pd.date_range("2022-01-03", periods=70), list(PEOPLE), float)


@pytest.fixture(scope="session")
def regions(daily):
    return {name: _counts(series, name) for name, series in daily.items()}


@pytest.fixture(scope="session")
def declared(regions):
    def make(model=eg.models.SIR, regional=None, exact=False, regions=regions, **keywords):
        return declare(model, RegionalCounts.of(regions), Keywords(**keywords), regional or {}, Compiler(), exact)

    return make

from dataclasses import replace

import numpy as np
import pytest

import epigrad as eg
from benchmarks.simulated import DEMO, DEMO_POPULATION, demo_wave
from epigrad._xla.compile import Compiler
from epigrad.generative.keywords import joint_of
from epigrad.posterior.call import Call


@pytest.fixture(scope="session")
def simulated():
    """The demo's wave, which has the generation time of COVID-19."""
    return eg.read_counts(demo_wave(), population=DEMO_POPULATION, simulated=True, disease="COVID-19")


@pytest.fixture(scope="session")
def fitted(simulated):
    return eg.fit(eg.models.Network, simulated, full=False)


@pytest.fixture(scope="session")
def declared():
    """`declared(model, cases, **keywords)` is the joint model as `fit` makes it, with its padding.

    Unless the keywords say otherwise, it has constant behaviour, no delay, and a generation time of 6 days.
    """

    def declare(model, cases, **keywords):
        cases = replace(cases, disease="COVID-19")
        call = Call.of("fit", {"model": model, "cases": cases, "full": False, "delay": 0, **keywords})
        return joint_of(model, call.cases, call.keywords.settled(model, call.cases), Compiler())

    return declare


@pytest.fixture
def codes():
    return lambda result: {entry["code"] for entry in result.warnings}


@pytest.fixture
def recovers():
    """Checks that each true value lies within the middle 99% of a fit's draws."""

    def check(fit, truth=DEMO):
        for name, value in truth.items():
            low, high = np.quantile(fit.posterior[name], [0.005, 0.995], axis=(0, 1))
            assert np.all((low < value) & (value < high)), name

    return check

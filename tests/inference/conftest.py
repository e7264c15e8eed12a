import numpy as np
import pytest

import epigrad as eg
from benchmarks.simulated import DEMO, DEMO_POPULATION, demo_wave


@pytest.fixture(scope="session")
def simulated():
    return eg.read_counts(demo_wave(), population=DEMO_POPULATION, simulated=True)


@pytest.fixture(scope="session")
def fitted(simulated):
    return eg.fit(eg.models.Network, simulated)


@pytest.fixture
def codes():
    return lambda result: {entry["code"] for entry in result.warnings}


@pytest.fixture
def recovers():
    """Checks that each true value lies within the middle 99% of a fit's draws."""

    def check(fit, truth=DEMO):
        for name, value in truth.items():
            low, high = np.quantile(fit.posterior[name], [0.005, 0.995])
            assert low < value < high, name

    return check

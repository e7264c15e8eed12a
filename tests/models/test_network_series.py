"""Factor X and its causes."""

import numpy as np

import epigrad as eg
from epigrad.models import Network


def test_factor_x_is_the_fall_of_transmission_and_activity_is_conserved():
    model = Network(cv2=2)
    run = eg.simulate(model, 365, {"x": eg.Steps([0, 0.2], [0, 50]), "transmission": eg.Steps([1, 1.3], [0, 60])})
    transmission = run["incidence"] / (run["S"] * run["I"])
    np.testing.assert_allclose(run["factor_x"], transmission / transmission[0], rtol=1e-9)
    groups = {"S": "activity_susceptible", "I": "activity_infected", "R": "activity_removed"}
    np.testing.assert_allclose(sum(run[state] * run[mean] for state, mean in groups.items()), 1, rtol=1e-8)
    assert run["activity_removed"][0] == run["activity_infected"][0] == 3

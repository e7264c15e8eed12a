"""The search for modes from several starts at once, on densities whose modes are known."""

import numpy as np
import pytest
from scipy.optimize import rosen, rosen_der, rosen_hess
from scipy.special import logsumexp, softmax

from epigrad.errors import SolveError
from epigrad.infer.multistart_bfgs import multistart_bfgs

CENTRES = np.array([[-3.0, 0.0, 1.0], [3.0, 1.0, -2.0]])
PRECISIONS = np.array([[4.0, 100.0, 1.0], [1.0, 9.0, 25.0]])
WEIGHTS = np.array([0.2, 0.8])
# A climb ends within a twentieth of a standard deviation of its mode.
NEAR_ENOUGH = 0.05 / np.sqrt(PRECISIONS)


def mixture(points):
    gaps = points[:, None] - CENTRES
    logs = np.log(WEIGHTS) + (np.log(PRECISIONS) - PRECISIONS * gaps**2).sum(axis=2) / 2
    return -logsumexp(logs, axis=1), np.einsum("pk,pkd->pd", softmax(logs, axis=1), PRECISIONS * gaps)


@pytest.mark.parametrize("seed", range(5))
def test_both_modes_of_a_mixture_are_found_once_with_their_masses(seed):
    starts = np.resize(CENTRES, (8, 3)) + 0.3 * np.random.default_rng(seed).normal(size=(8, 3))
    heavy, light = multistart_bfgs(mixture, starts)
    assert (abs([light.centre, heavy.centre] - CENTRES) < NEAR_ENOUGH).all()
    assert heavy.log_mass - light.log_mass == pytest.approx(np.log(4), abs=0.01)


def test_eight_searches_follow_a_curved_valley_in_few_calls():
    calls = []

    def valley(points):
        calls.append(len(points))
        return np.array([50 * rosen(point) for point in points]), np.array([50 * rosen_der(point) for point in points])

    (mode,) = multistart_bfgs(valley, np.random.default_rng(0).normal(size=(8, 3)))
    np.testing.assert_allclose(mode.centre, 1, atol=0.01)
    np.testing.assert_allclose(mode.precision, 50 * rosen_hess(np.ones(3)), rtol=0.02, atol=1)
    assert len(calls) < 100


def test_starts_without_density_are_passed_over_and_none_at_all_is_an_error():
    def walled(points):
        values, gradients = mixture(points)
        beyond = points[:, 0] < 2
        return np.where(beyond, np.inf, values), np.where(beyond[:, None], 0, gradients)

    hopeless = np.vstack([np.full((3, 3), np.nan), np.zeros((20, 3))])
    (mode,) = multistart_bfgs(walled, np.vstack([hopeless, [9.0, 0.0, 0.0]]))
    assert (abs(mode.centre - CENTRES[1]) < NEAR_ENOUGH[1]).all()
    with pytest.raises(SolveError, match="could not be solved at any"):
        multistart_bfgs(walled, hopeless)

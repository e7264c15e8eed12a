"""Declaring a model, and the messages for getting it wrong."""

import jax
import numpy as np
import pytest
from numpyro.distributions import LogNormal

import epigrad as eg
from epigrad.models import SIR, Network


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ({"r0": -1}, "r0 must be at least 0, not -1"),
        ({"gamma": 0}, "gamma must be above 0"),
        ({"i0": 1}, "i0 must be above 0 and below 1"),
        ({"cv2": np.nan}, "cv2 must be finite"),
        ({"r0": "high"}, "r0 must be a number"),
        ({"cv": 1}, "Did you mean 'cv2'"),
    ],
)
def test_a_bad_parameter_is_named(values, message):
    with pytest.raises(eg.InputError, match=message):
        Network().replace(**values)


def test_numbers_are_leaves_and_settings_are_not():
    class Staged(eg.Model):
        rate: float = 0.5
        stages: int = 3
        label: str = "a"

    assert jax.tree.leaves(Staged()) == [0.5]
    with pytest.raises(eg.InputError, match="stages must be a whole number"):
        Staged(stages=2.5)


def test_only_a_fit_takes_a_prior():
    with pytest.raises(eg.InputError, match="only `fit` takes a prior"):
        eg.simulate(SIR(r0=LogNormal(0, 1)))


@pytest.mark.parametrize(
    ("flows", "message"),
    [
        (lambda y, u: [eg.flow("S", "Z", y.S)], "Unknown state in a flow"),
        (lambda y, u: [eg.flow("S", "I", y.Q)], "Unknown state 'Q'"),
        (lambda y, u: [eg.flow("S", "I", u.psi)], "Unknown input"),
        (lambda y, u: eg.flow("S", "I", y.S), "must return a list"),
    ],
)
def test_a_slip_in_the_flows_is_named(flows, message):
    class Slip(eg.Model):
        def start(self):
            return {"S": 0.9, "I": 0.1}

        def flows(self, t, y, u):
            return flows(y, u)

    for verb in (eg.simulate, eg.outcomes):
        with pytest.raises(eg.InputError, match=message):
            verb(Slip())


@pytest.mark.parametrize(
    ("run", "message"),
    [
        (lambda: eg.Steps([0.1, 0.2], [1, 2]), "must start at 0 and rise"),
        (lambda: eg.Steps([0.1, 0.2], [0]), "one time for each"),
        (lambda: eg.simulate(SIR(), inputs={"x": 1.5}), "x must be at least 0 and at most 1"),
        (lambda: eg.simulate(SIR(), inputs={"transmision": 1}), "Did you mean 'transmission'"),
        (lambda: eg.simulate(SIR(), 20_001), "at most 20000"),
        (lambda: eg.simulate(SIR(), [3, 2]), "rising order"),
        (lambda: eg.simulate(SIR(), start={"S": 1}), "exactly the states S, I, R"),
    ],
)
def test_a_bad_run_is_refused(run, message):
    with pytest.raises(eg.InputError, match=message):
        run()

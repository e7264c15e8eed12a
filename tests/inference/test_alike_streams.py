"""Streams of one form are scored in one loop, which gives what each would alone."""

import jax
import numpy as np
import pandas as pd
import pytest

import epigrad as eg

DATES = pd.date_range("2030-01-07", periods=42)
LAGS = {
    "short": {"delay": (3, 1)},
    "long": {"delay": (15, 6)},
    "fitted": {"delay": eg.Delay("LogNormal(2, 0.2)")},
    "stock": {"delay": (4, 2), "stay": (6, 3)},
    "at_once": {},
}


@pytest.mark.slow
def test_the_likelihood_is_the_sum_of_the_streams_own():
    rng = np.random.default_rng(0)
    counts = {name: pd.Series(rng.poisson(30 * 1.05 ** np.arange(len(DATES))), DATES) for name in LAGS}
    streams = {name: eg.Stream(counts[name], weekday=True, **lags) for name, lags in LAGS.items()}
    model = eg.models.SIR(gamma=0.2, i0=1e-3)
    density = eg.joint(model, streams=streams, population=1e6, full=False).density
    values = {name: each[0] for name, each in density.sample_prior(rng, 1).items()}

    def apart(values):
        expected = density.expected(values, *density.run(values))
        return sum(each.log_likelihood(values, expected[name]).sum() for name, each in density.observations.items())

    both = (jax.jit(jax.value_and_grad(each))(values) for each in (density.log_likelihood, apart))
    together, alone = map(jax.device_get, both)
    assert together[0] == pytest.approx(alone[0], rel=1e-12)
    for name, slope in alone[1].items():
        np.testing.assert_allclose(together[1][name], slope, rtol=1e-8, atol=1e-8, err_msg=name)
    assert np.any(alone[1]["fitted_delay_mean"])

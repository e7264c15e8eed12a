"""The quick diagnostics and logarithms, against ArviZ and NumPy."""

import subprocess
import sys

import jax
import numpy as np
import pytest
from arviz_stats.base import array_stats
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.signal import lfilter

from epigrad.core.logarithms import log, log1p
from epigrad.infer.diagnostics import nested_r_hat_and_ess, r_hat_and_ess, tail_ess
from epigrad.posterior.summary.sensitivity import sensitivity


@given(st.integers(1, 4), st.integers(8, 300), st.floats(-0.9, 0.999), st.integers(0, 3), st.integers(0, 99))
def test_r_hat_and_ess_are_arvizs(chains, length, memory, decimals, seed):
    draws = lfilter([1], [1, -memory], 3 * np.random.default_rng(seed).normal(size=(3, chains, length))).round(decimals)
    r_hat, ess = r_hat_and_ess(draws)
    half = length // 2
    compared = draws if chains > 1 else np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(r_hat, array_stats.rhat(compared), rtol=1e-9)
    np.testing.assert_allclose(ess, array_stats.ess(draws), rtol=1e-9)


@given(st.integers(1, 4), st.integers(8, 300), st.floats(-0.9, 0.999), st.integers(0, 3), st.integers(0, 99))
def test_tail_ess_is_arvizs(chains, length, memory, decimals, seed):
    draws = lfilter([1], [1, -memory], 3 * np.random.default_rng(seed).normal(size=(3, chains, length))).round(decimals)
    np.testing.assert_allclose(tail_ess(draws), array_stats.ess(draws, method="tail", prob=(0.05, 0.95)), rtol=1e-9)


@given(st.integers(1, 4), st.integers(4, 60), st.floats(-0.9, 0.999), st.integers(0, 99))
def test_nested_r_hat_is_arvizs_with_each_chains_halves_as_two_groups(chains, half, memory, seed):
    draws = lfilter([1], [1, -memory], np.random.default_rng(seed).normal(size=(chains, 8, 2 * half)))
    (r_hat,), (ess,) = nested_r_hat_and_ess(draws[None])
    separate = draws.reshape(8 * chains, -1)
    halves, groups = np.vstack(np.hsplit(separate, 2)), np.arange(2 * chains).repeat(8)
    ranks = (stats.rankdata(each).reshape(each.shape) for each in (halves, abs(halves - np.median(halves))))
    scores = (stats.norm.ppf((each - 3 / 8) / (each.size + 1 / 4)) for each in ranks)
    assert r_hat == pytest.approx(max(array_stats.rhat_nested(each, groups, method="identity") for each in scores))
    tails = array_stats.ess(separate, method="tail", prob=(0.05, 0.95))
    assert ess == pytest.approx(min(array_stats.ess(separate), tails))


@given(st.floats(0.1, 30), st.integers(0, 99))
def test_sensitivity_is_arvizs(pull, seed):
    rng = np.random.default_rng(seed)
    draws = rng.lognormal(size=(1, 500))
    log_density = -pull * np.log(draws) ** 2 + rng.normal(size=500)
    weights = [np.exp((power - 1) * log_density) for power in (1 / 1.01, 1.01)]
    expected = array_stats.power_scale_sense(draws, *(each / each.sum() for each in weights), 1 / 1.01, 1.01)
    assert sensitivity(draws, log_density) == pytest.approx(float(expected), rel=1e-5)


@pytest.mark.parametrize(("ours", "numpys"), [(log, np.log), (log1p, np.log1p)])
def test_the_logarithms_are_numpys_over_the_whole_range(ours, numpys):
    rng = np.random.default_rng(0)
    sizes = 10 ** rng.uniform(-300, 308, 5000)
    x = np.concatenate([sizes, -sizes, rng.uniform(-1, 3, 5000), 1 + sizes, [0, -1, 1, np.inf, -np.inf, np.nan]])
    with np.errstate(all="ignore"):
        np.testing.assert_allclose(jax.jit(ours)(x), numpys(x), rtol=1e-15)
    assert jax.grad(ours)(0.3) == pytest.approx((numpys(0.3 + 1e-6) - numpys(0.3 - 1e-6)) / 2e-6)


def test_a_fit_does_not_wait_for_the_slowest_libraries_to_load():
    code = "import sys, epigrad; epigrad.fit, epigrad.forecast, epigrad.backtest; "
    code += "print({'scipy.stats', 'scipy.signal', 'arviz_stats'} & set(sys.modules))"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout == "set()\n"

"""The renewal model, against its own recursion written out, and against the method of Cori et al. (2013)."""

from datetime import date

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import epigrad as eg

SHARES = np.array([0.1, 0.3, 0.4, 0.2])


def recursion(r_t, first):
    growth = brentq(lambda r: r_t[0] * SHARES @ np.exp(-r * np.arange(1, 5)) - 1, -1, 1)
    new = list(first * np.exp(growth * np.arange(-4, 0)))
    for r in r_t:
        new.append(r * SHARES[::-1] @ new[-4:])
    return np.array(new[4:])


@pytest.mark.parametrize("r0", [0.7, 1.8])
def test_a_run_is_the_recursion(r0):
    run = eg.simulate(eg.models.Renewal(r0, SHARES, 20), 30, {"transmission": eg.Steps([1, 0.5], [0, 12])})
    np.testing.assert_allclose(run["incidence"], recursion(r0 * np.where(np.arange(31) < 12, 1, 0.5), 20), rtol=1e-9)


@pytest.mark.parametrize(
    ("more", "cause"),
    [
        ({}, "needs a generation time"),
        ({"generation_time": [0.2, 0.5, 0.3]}, "put a 0 first"),
        ({"generation_time": [0, 0.5, 0.3]}, "adds up to 1"),
        (
            {"generation_time": 3, "surveys": [eg.data.Survey(None, date(2031, 1, 20), date(2031, 1, 25), 0.1, 500)]},
            "has no population",
        ),
    ],
)
def test_what_it_cannot_fit_is_refused(more, cause):
    cases = pd.Series(np.resize([5, 9, 7], 30), pd.date_range("2031-01-01", periods=30))
    with pytest.raises(eg.InputError, match=cause):
        eg.joint(eg.models.Renewal, cases, **more)


@pytest.mark.slow
@pytest.mark.xdist_group("renewal")
def test_the_latest_r_t_of_simulated_counts_and_what_follows_it(cli, tmp_path, japanese_page):
    r_t = np.interp(np.arange(70), [0, 20, 45], [1.6, 1.6, 0.8])
    counts = np.random.default_rng(0).poisson(recursion(r_t, 30))
    table = pd.DataFrame({"date": pd.date_range("2031-01-01", periods=70), "new_cases": counts})
    table.to_csv(tmp_path / "simulated.csv", index=False)
    flags = ["--model", "renewal", "--generation-time", "0,0.1,0.3,0.4,0.2", "--json", "--out", tmp_path / "fit"]
    run = cli("fit", tmp_path / "simulated.csv", *flags)
    growth = brentq(lambda r: 0.8 * SHARES @ np.exp(-r * np.arange(1, 5)) - 1, -1, 1)
    assert run.code == 0 and run.json["data"]["population"] is None
    assert run.json["parameters"]["r_t"]["q50"] == pytest.approx(0.8, abs=0.05)
    assert run.json["parameters"]["growth_rate"]["q50"] == pytest.approx(growth, abs=0.02)
    fit = eg.load(tmp_path / "fit")
    stopped = fit.simulate("2031-03-20", changes={"set": {"x": {"value": 1, "from": "2031-03-12"}}}, draws=10)
    assert stopped.infections[:, :70].sum(axis=1) == pytest.approx(counts.sum(), rel=0.03)
    assert not stopped.infections[:, 70:].any()
    japanese_page(fit, "generation", "reporting", "dispersion", "weekday")


@pytest.mark.slow
def test_baltimore_in_1918(shared_data):
    cases = pd.read_csv(shared_data / "outbreaks/baltimore_1918.csv")["cases"]
    shares = pd.read_csv(shared_data / "outbreaks/baltimore_1918_serial_interval.csv")["share"]
    cases = pd.Series(cases.to_numpy(), pd.date_range("1918-09-01", periods=len(cases)))
    fit = eg.fit(eg.models.Renewal, cases, generation_time=shares.tolist(), draws=4000)
    # Cori's estimate is a week's infections over the infectiousness behind them.
    r_t, new = fit.tables["daily"]["r_t_q50"].to_numpy(), fit.tables["counts"]["mean_q50"].to_numpy()
    weeks = [new[day - 7 : day].sum() / (new / r_t)[day - 7 : day].sum() for day in (28, 42, 49, 63)]
    assert fit.converged and weeks[1:] == pytest.approx([0.98, 0.84, 0.79], abs=0.1)
    # The counts rise fivefold on day 31. A smoother sees that coming, and so lies above Cori's 1.36.
    assert weeks[0] > 1.36

"""Distances, further streams and the coupled model, each against something independent."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp

import epigrad as eg
from benchmarks import ipopt
from epigrad.app.studies.inputs import Options
from epigrad.app.studies.study_file import read_study
from epigrad.generative.regions import distance
from epigrad.generative.regions.coupled import coupled

CENTRES = {"North": (52.0, 0.0), "South": (50.0, 0.0), "East": (51.0, 3.0), "West": (51.0, -2.0)}
PEOPLE = {"a": 5e6, "b": 3e6, "c": 2e6}
SHARES, KM = np.array([0.5, 0.3, 0.2]), np.array([[0, 100, 200], [100, 0, 150], [200, 150, 0.0]])
BEHAVIOUR = {"coupling": 0.15, "caution": 0.4, "caution_bend": 0.5, "caution_days": 9.0, "caution_lag": 3.0}
FIRST, R0 = np.array([4e-3, 1e-4, 1e-3]), np.array([2.2, 2.2, 2.2])
_with_slopes = jax.jit(jax.value_and_grad(distance.log_copula, (0, 1, 2)))


def test_a_degree_of_latitude_is_111_km_and_tokyo_is_400_from_osaka():
    assert distance.distances(CENTRES)[0, 1] == pytest.approx(2 * 111.19, rel=1e-3)
    places = eg.data.japan.centres()
    assert distance.distances({name: places[name] for name in ("Tokyo", "Osaka")})[0, 1] == pytest.approx(380, abs=25)


@settings(max_examples=15, deadline=None)
@given(st.integers(0, 10**6), st.floats(0.01, 0.95), st.floats(20, 5000))
def test_correlated_errors_have_scipys_density_and_slope_whichever_are_missing(seed, share, km):
    rng = np.random.default_rng(seed)
    apart = distance.distances(dict(enumerate(rng.uniform(30, 40, (5, 2)))))
    values = dict(zip(distance.OF_DRIFT, (share, km, 2.0, rng.normal()), strict=True))
    correlation = np.asarray(distance.correlations(apart, rng.lognormal(14, 1, 5), values))
    errors, loadings = rng.normal(size=(3, 5)), rng.random((3, 5)) * (rng.random((3, 5)) > 0.3)

    def by_scipy(errors, loadings, correlation):
        total = -stats.norm.logpdf(errors[loadings != 0]).sum()
        for error, loading in zip(errors, loadings, strict=True):
            if (kept := loading != 0).any():
                matrix = np.eye(5) + np.outer(loading, loading) * (correlation - np.eye(5))
                total += stats.multivariate_normal(cov=matrix[kept][:, kept]).logpdf(error[kept])
        return total

    point, (value, slopes) = (errors, loadings, correlation), _with_slopes(errors, loadings, correlation)
    assert value == pytest.approx(by_scipy(*point), abs=1e-9)
    move = rng.normal(size=(3, 5)), loadings * rng.normal(size=(3, 5)), (1 - np.eye(5)) * apart / 1000
    up, down = (by_scipy(*(at + h * by for at, by in zip(point, move, strict=True))) for h in (1e-6, -1e-6))
    assert sum(np.sum(a * b) for a, b in zip(slopes, move, strict=True)) == pytest.approx((up - down) / 2e-6, abs=1e-5)


def test_decorrelated_errors_are_independent():
    correlation, rng = np.array([[1, 0.8, -0.3], [0.8, 1, -0.2], [-0.3, -0.2, 1]]), np.random.default_rng(0)
    errors = rng.multivariate_normal(np.zeros(3), correlation, 20_000)
    np.testing.assert_allclose(
        np.cov(distance.decorrelated(errors, 1 + 0 * errors, correlation).T), np.eye(3), atol=0.03
    )


def test_a_streams_predictions_are_calibrated_and_follow_each_regions_scale(declared, daily):
    own = {name: {"deaths": (daily[name] // 10).rename("new_deaths")} for name in daily}
    stream = declared(regional=own, death_delay=eg.Delay(shares=[0] * 7 + [1])).joint.density.streams["deaths"]
    rng, values = np.random.default_rng(0), {"fatality_spread": 0.4, "fatality_local_scale": 0.2}
    values |= {"fatality_local_days": 30.0, "death_dispersion": 0.1}
    signal, drift = rng.lognormal(3, 0.5, (41, 300)), rng.normal(0, 0.2, (40, 300))
    for week in range(1, 40):
        drift[week] = np.exp(-7 / 30) * drift[week - 1] + np.sqrt(1 - np.exp(-14 / 30)) * drift[week]
    truth = rng.normal(0, 0.4, 300) + drift
    counts = rng.poisson(signal[:-1] * np.exp(truth) * rng.gamma(100, 0.01, truth.shape))
    scored = np.broadcast_to(np.arange(40)[:, None] > 0, counts.shape)
    stream = type(stream)(counts * scored, scored, *(getattr(stream, key) for key in list(vars(stream))[2:]))
    mean, size, departure = (each[1:] for each in stream.follow(values, signal[1:], 1.0, 0.0)[:3])
    errors = (counts[1:] - mean) / np.sqrt(mean + mean**2 / size)
    assert (np.mean(errors), np.std(errors)) == pytest.approx((0, 1), abs=0.04)
    assert np.std(departure[5:] - truth[6:]) < 0.16


def three_regions():
    model = coupled(eg.models.SIR(r0=2.2, gamma=0.2), PEOPLE, KM, np.array(2e-3))
    return model.replace(**BEHAVIOUR, travel_decay=2.0, region_delay=4.0)


def rates(s, i, heard, recalled, x, xp=np):
    """Of each region's own people, with four tenths of infections reported."""
    pull = SHARES * (1 - np.eye(3)) / (KM + np.eye(3)) ** 2
    caution = 0.4 * xp.log(1 + recalled / 0.5) / np.log(3)
    new = R0 * 0.2 * (1 - x) ** 2 * xp.exp(-caution) * s * (0.85 * i + 0.15 * (pull / pull.sum(axis=1)[:, None]) @ i)
    return -new, new - 0.2 * i, (0.4 * new / 2e-3 - heard) / 7, (heard - recalled) / 9


def as_draws():
    model = three_regions()
    state = model.start() | {"S": SHARES * (1 - FIRST), "I": SHARES * FIRST}
    return eg.Draws(*jax.tree.map(lambda leaf: np.asarray(leaf)[None], (model, state)), np.ones(1))


def test_the_coupled_model_is_scipys():
    run = eg.simulate(three_regions().replace(i0=1e-3), 100, {"x[b]": 0.2, "reported": 0.4})
    start = np.repeat([0.999, 0.001, 0, 0], 3)
    field = lambda _, y: np.ravel(rates(*y.reshape(4, 3), np.array([0, 0.2, 0])))  # noqa: E731
    end = solve_ivp(field, (0, 100), start, rtol=1e-10, atol=1e-13).y[:, -1]
    np.testing.assert_allclose(run["S"][-1] / SHARES, end[:3], rtol=1e-5)


@pytest.mark.slow
def test_restrictions_in_three_coupled_regions_are_casadis():
    import casadi as ca

    def both(t, y, x, _):
        s, i, heard, recalled = ca.vertsplit(ca.vertcat(ca.exp(y[:6]), y[6:]), 3)
        cost = ca.dot(SHARES, x**2 + 0.005 * 0.2 * i * 365 * 34)
        change = rates(s, i, heard, recalled, x, ca)
        return ca.vertcat(change[0] / s, change[1] / i, *change[2:]), ca.exp(-1.04 * t / 365) * cost

    first = np.r_[np.log(1 - FIRST), np.log(FIRST), np.zeros(6)]
    best, levels = ipopt.Shooting(both, first, [0] * 3, [0.8] * 3, 16, 7, 35).prepare()(np.full((16, 3), 0.1))
    draws = as_draws()
    # The model reports every infection unless told, so a usual peak is that much higher.
    draws = eg.problems.lockdown.in_every_draw(draws, {"region_peak": 2e-3 / 0.4})
    plan = eg.optimize(eg.problems.Lockdown(draws, weeks=16, ifr=0.005), by="region", starts=2)
    assert plan.converged and plan.objective == pytest.approx(best, rel=1e-5)
    np.testing.assert_allclose(plan.tables["controls"][["x[a]", "x[b]", "x[c]"]], levels, atol=2e-3)
    scores = {name: row["objective"] for name, row in plan.summary["policies"].items()}
    assert best < min(scores["the same for all"], scores["each ignoring the others"]) - 1e-3


def centres_of(text, tmp_path, regions, encoding="utf-8"):
    (tmp_path / "centres.csv").write_text(text, encoding=encoding)
    table = {"pool": "all", "together": True, "centres": {"file": str(tmp_path / "centres.csv")}}
    found = Options().of(read_study({"data": {"file": "mhlw"}, "fit": table}), list(regions.values()))
    return {name: own["centre"] for name, own in found["regional"].items()}


@pytest.mark.parametrize("saved", [{}, {"sep": ";", "decimal": ","}, {"sep": "\t"}])
def test_centres_are_read_by_name_as_spreadsheets_save_them(saved, tmp_path, regions):
    table = pd.DataFrame(CENTRES | {"Elsewhere": (1, 2)}, ["Lat", "Longitude (°E)"]).T[::-1] + 0.125
    text = "Where they lie\n" + table.rename(str.upper).to_csv(index_label="name", **saved)
    expected = {name: (north + 0.125, east + 0.125) for name, (north, east) in CENTRES.items()}
    assert centres_of(text, tmp_path, regions, "utf-16") == expected


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("name,x,y\nNorth,1,2", "named latitude and longitude"),
        ("name,lat,lon\nNorth,1,2\nSouth,2,3\nEast,3,4", "'West' needs one"),
        ("name,lat,lon\nNorth,1,2\nNorth,2,3", "rows 2, 3"),
        ("name,lat,lon\nNorth,52°N,2", "decimal degrees"),
    ],
)
def test_a_bad_table_of_centres_is_refused(text, message, tmp_path, regions):
    with pytest.raises(eg.InputError, match=message):
        centres_of(text, tmp_path, regions)


@pytest.mark.parametrize(
    ("changed", "message"),
    [({"West": None}, "but not West"), ({"West": (139.7, 35.7)}, "in degrees"), ({"West": (52, 0)}, "same centre")],
)
def test_bad_centres_are_refused(declared, changed, message):
    with pytest.raises(eg.InputError, match=message):
        declared(regional={name: {"centre": each} for name, each in (CENTRES | changed).items() if each})

"""Runs by chance, against the jump chain, closed forms and the deterministic limit."""

import tomllib

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import epigrad as eg
from epigrad.core.chance.variates import binomial
from epigrad.report import render


def sizes(people, r0, first):
    """The exact chance of each number of further infections in an SIR outbreak, by its jump chain."""
    left, found = people - first, []
    entering = np.eye(people + 2)[first]
    for s in range(left, -1, -1):
        removal = 1 / (1 + r0 * s / people)
        for i in range(people, 0, -1):
            entering[i - 1] += removal * entering[i]
        found.append(entering[0])
        entering = np.append([0, 0], (1 - removal) * entering[1:-1])
    return np.array(found)


def near(sample, mean):
    return abs(np.mean(sample) - mean) < 3.5 * stats.sem(sample)


def test_the_jump_chain_gives_the_published_values():
    exact = sizes(100, 2, 1)
    assert (exact[0], exact[:10].sum(), exact @ np.arange(100)) == pytest.approx((0.335570, 0.505599, 37.3432), 1e-5)


@pytest.mark.parametrize(
    ("model", "people", "r0", "first"),
    [
        (eg.models.SIR, 100, 2, 1),
        (eg.models.SIR, 500, 1.5, 2),
        pytest.param(eg.models.SIR, 2000, 3, 1, marks=pytest.mark.slow),
        pytest.param(eg.models.SEIR, 300, 1.8, 1, marks=pytest.mark.slow),
    ],
)
def test_final_sizes_are_those_of_the_jump_chain(model, people, r0, first):
    runs = eg.simulate(model(r0=r0, i0=first / people), [0, 600], population=people, runs=10_000, seed=1)
    found, exact = runs["infections"][:, -1], sizes(people, r0, first)
    assert near(found, exact @ np.arange(len(exact))) and near(found == 0, exact[0])
    assert np.abs(np.bincount(found.astype(int), minlength=len(exact)).cumsum() / 1e4 - exact.cumsum()).max() < 0.0163
    assert (sum(runs.states.values()) == people).all() and (runs["S"] % 1 == 0).all()


class BirthAndDeath(eg.Model):
    birth: float = 0.1
    death: float = 0.11

    def start(self):
        return {"X": 1.0}

    def flows(self, t, y, u):
        return [eg.flow(None, "X", self.birth * y.X), eg.flow("X", None, self.death * y.X, name="deaths")]


@pytest.mark.parametrize(("people", "time"), [(100, 1.0), (100_000, 20.0)])
def test_the_moments_of_births_and_deaths(people, time):
    found = eg.simulate(BirthAndDeath(), [0, time], population=people, runs=20_000)["X"][:, -1]
    growth = np.exp(-0.01 * time)
    assert near(found, people * growth)
    assert near((found - people * growth) ** 2, people * 21 * growth * (1 - growth))


@pytest.mark.newest
def test_a_negative_rate_is_refused_by_its_flow():
    with pytest.raises(eg.InputError, match=r"flow from X to None .* negative"):
        eg.simulate(BirthAndDeath(death=-0.1), [0, 1.0], population=100)


@pytest.mark.slow
def test_environmental_noise_and_competing_exits():
    class Weather(eg.Model):
        def start(self):
            return {"A": 1.0, "B": 0.0, "C": 0.0, "D": 0.0}

        def flows(self, t, y, u):
            born = eg.flow(None, "D", 0.01, noise=0.3)
            return [eg.flow("A", "B", 0.1 * y.A), eg.flow("A", "C", jnp.where(t < 2, 0.3, 0.0) * y.A), born]

    runs = eg.simulate(Weather(), [0, 4], population=10_000, runs=10_000)
    # Poisson births at a gamma rate are negative binomial.
    assert near(runs["D"][:, -1], 400) and near((runs["D"][:, -1] - 400) ** 2, 400 + 0.3**2 * 4 * 100**2)
    chance = 0.75 * (1 - np.exp(-0.8))
    assert runs["C"][:, -1].mean() == pytest.approx(1e4 * chance, rel=1e-3)
    assert near((runs["C"][:, -1] - 1e4 * chance) ** 2, 1e4 * chance * (1 - chance))


@pytest.mark.slow
def test_many_people_follow_the_differential_equations_under_a_restriction():
    model, x = eg.models.NetworkSEIR(cv2=1.0, i0=1e-3), {"x": eg.Steps([0, 0.3], [0, 20.5])}
    runs, limit = eg.simulate(model, 80, x, population=1e9, runs=20), eg.simulate(model, 80, x)
    np.testing.assert_allclose(runs["I"].mean(axis=0) / 1e9, limit["I"], rtol=3e-3)


@pytest.mark.slow
def test_superspreading_makes_a_large_outbreak_rarer_as_a_branching_process_says():
    # The infected have a gamma activity of shape 1 + 1/cv2, and each a geometric number of offspring.
    activity = stats.gamma(1.5, scale=1 / 1.5)
    dies_out = optimize.brentq(
        lambda q: integrate.quad(lambda a: activity.pdf(a) / (1 + 2.5 * a * (1 - q)), 0, np.inf)[0] - q, 0, 0.99
    )
    runs = eg.simulate(eg.models.Network(r0=2.5, cv2=2), [0, 45], population=1e6, runs=3000)
    assert dies_out > 0.5 and near(runs["I"][:, -1] == 0, dies_out)


@pytest.mark.parametrize(("n", "p"), [(1, 0.3), (12, 0.9), (40, 0.14), (13, 0.5), (1000, 0.0061), (10**6, 0.2)])
def test_binomial_variates_have_the_right_distribution(n, p):
    u = (np.arange(100_000) + 0.5) / 100_000
    found = np.asarray(binomial(u.astype(np.float32), np.full(u.shape, float(n)), np.full(u.shape, p)))
    assert np.mean(found != stats.binom.isf(u, n, p)) < 0.004
    assert (found.mean(), found.var()) == pytest.approx((n * p, n * p * (1 - p)), rel=2e-3)


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["sir", "--stochastic"], "Give --population"),
        (["sir", "--population", 100], "Give --stochastic"),
        (["sir", "--stochastic", "--population", 99.5], "whole number"),
        (["sir", "--stochastic", "--population", 100, "--runs", 0], "--runs must be at least 1"),
        (["network-degree", "--stochastic", "--population", 100], "change in M comes with each infection"),
        (["network-waning", "--stochastic", "--population", 100], "moves people"),
    ],
)
def test_what_cannot_be_run_by_chance_is_refused(cli, arguments, cause):
    run = cli("simulate", *arguments)
    assert run.code == 2 and cause in " ".join(run.stderr.split())


@pytest.mark.slow
def test_the_command_gives_each_runs_size_and_its_study_repeats_it(cli, tmp_path, japanese_page):
    flags = ["--stochastic", "--population", 100, "--runs", 300, "--set", "r0=2", "--seed", 1, "--days", 200]
    summary = cli("simulate", "sir", *flags, "--json", "--out", tmp_path / "runs").json
    runs = eg.simulate(eg.models.SIR(r0=2, i0=0.01), 200, population=100, runs=300, seed=1)
    assert summary["runs"]["infections"] == runs["infections"][:, -1].tolist()
    assert summary["large_outbreak"]["chance"] == np.mean(runs["infections"][:, -1] >= 10)
    assert tomllib.loads((tmp_path / "runs" / "study.toml").read_text())["simulate"]["stochastic"]
    assert cli("run", tmp_path / "runs" / "study.toml", "--json").json["runs"] == summary["runs"]
    assert "chance of a large outbreak" in render(eg.load(tmp_path / "runs"))
    japanese_page(eg.load(tmp_path / "runs"), "gamma")

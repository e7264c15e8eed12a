"""The forms of the network model against each other, and against the EoN package."""

import numpy as np
import pytest
from scipy import special, stats

import epigrad as eg
from epigrad.models import Network, NetworkClasses, NetworkDegree, gamma_classes

CLASSES = 40


def laguerre(cv2):
    nodes, weights = special.roots_genlaguerre(CLASSES, 1 / cv2 - 1)
    return nodes * cv2, weights / weights.sum()


def assert_same_wave(run, other, rtol):
    np.testing.assert_allclose(
        run.totals()[["I", "R", "r_t"]], other.totals()[["I", "R", "r_t"]], rtol=rtol, atol=1e-10
    )


@pytest.mark.parametrize("cv2", [0.1, 1, 5])
def test_network_is_the_limit_of_classes(cv2):
    activity, shares = laguerre(cv2)
    np.testing.assert_allclose(gamma_classes(cv2, CLASSES), (activity, shares), rtol=1e-8, atol=1e-15)
    classes = NetworkClasses(activity=activity, shares=shares, i0=1e-9)
    assert_same_wave(eg.simulate(classes), eg.simulate(Network(cv2=cv2, i0=1e-9)), rtol=1e-6)


def test_the_degree_form_is_the_limit_of_classes_that_exclude_the_infector():
    activity, shares = laguerre(1)
    classes = NetworkClasses(activity=5 * activity, shares=shares, exclude_infector=True, i0=1e-9)
    assert_same_wave(eg.simulate(classes), eg.simulate(NetworkDegree(i0=1e-9)), rtol=1e-6)


@pytest.mark.parametrize(("cv2", "sign"), [(2, 1), (0.5, -1)])
def test_the_papers_r_t_first_rises_or_dips_because_of_its_start(cv2, sign):
    run = eg.simulate(NetworkDegree(cv2=cv2))
    assert sign * (run["r_t_paper"][5] - 2.5) > 0.3
    assert (np.diff(run["r_t"]) <= 1e-12).all()


def test_classes_agree_with_the_heterogeneous_mean_field_of_eon():
    eon = pytest.importorskip("EoN")
    degrees = np.arange(CLASSES + 1)
    shares = np.append(0, stats.nbinom.pmf(degrees[1:], 2, 0.25))
    shares /= shares.sum()
    model = NetworkClasses(activity=degrees[1:], shares=shares[1:], i0=1e-3)
    infected = np.append(0, model.start()["I"])
    tau = 2.5 / 6 * (degrees @ shares) / (degrees**2 @ shares)
    # EoN integrates at an absolute tolerance of 1e-8, so it is given head counts.
    start = 1e9 * (shares - infected), 1e9 * infected, 0 * shares
    _, *expected = eon.SIR_heterogeneous_meanfield(*start, tau, 1 / 6, tmax=365, tcount=366)
    np.testing.assert_allclose(eg.simulate(model).totals()[["S", "I", "R"]].T, np.array(expected) / 1e9, atol=1e-6)


def test_japans_contact_matrix_agrees_with_the_final_size_relation(cli, shared_data):
    matrix, sizes = (
        shared_data / "contacts" / f"Japan_country_level_{name}_18.csv"
        for name in ("M_overall_contact_matrix", "age_distribution")
    )
    run = cli("simulate", "network-classes", "--contacts", matrix, "--sizes", sizes, "--days", 600, "--json").json
    contacts, people = np.loadtxt(matrix, delimiter=","), np.loadtxt(sizes, delimiter=",")[:, 1]
    attack = np.ones(18)
    for _ in range(200):
        attack = -np.expm1(-2.5 / np.abs(np.linalg.eigvals(contacts)).max() * contacts @ attack)
    np.testing.assert_allclose(run["states"]["R"][-1], attack * people / people.sum(), rtol=1e-5)

"""People who look ahead, against reference values and against one person's loss written out."""

import numpy as np
import pytest

import epigrad as eg

pytestmark = pytest.mark.slow


def own_loss(own, others, r0, vsl, subsidy=0.0):
    """By RK4, for each row of `own`."""
    y, h = np.outer([1 - 1e-4, 1e-4, 1 - 1e-4, 1e-4, 0], np.ones(len(own))), 0.5

    def field(t, y, x, everyone, paid):
        new, mine = (r0 / 6 * (1 - each) * (1 - everyone) * s * y[1] for each, s in ((everyone, y[0]), (x, y[2])))
        cost = np.exp(-1.04 * t / 365) * (x**2 - paid * x + 365 * vsl * 0.0068 * y[3] / 6)
        return np.array([-new, new - y[1] / 6, -mine, mine - y[3] / 6, cost])

    for step, given in enumerate(zip(own.T, others, np.broadcast_to(subsidy, len(others)), strict=True)):
        for t in 7 * step + np.arange(0, 7, h):
            a = field(t, y, *given)
            b = field(t + h / 2, y + h / 2 * a, *given)
            c = field(t + h / 2, y + h / 2 * b, *given)
            y = y + h / 6 * (a + 2 * b + 2 * c + field(t + h, y + h * c, *given))
    return y[4]


def slopes(path, *settings):
    nudges = 1e-5 * np.eye(len(path))
    return (own_loss(path + nudges, path, *settings) - own_loss(path - nudges, path, *settings)) / 2e-5


def test_the_equilibrium_and_the_subsidy_have_their_reference_values(cli, tmp_path, japanese_page):
    flags = ["--equilibrium", "--set", "cv2=0", "--set", "weeks=104", "--out", tmp_path / "plan", "--json"]
    run = cli("optimize", "lockdown", *flags)
    assert run.code == 0, run.stderr
    people = run.json["equilibrium"]
    assert [people["objective"], run.json["objective"]] == pytest.approx([50.11327, 39.78857], abs=1e-4)
    x, subsidy = np.array(people["controls"]["x"]), np.array(run.json["subsidy"]["x"])
    assert x[[4, 8, 12, 20, 40]] == pytest.approx([0.21950, 0.24114, 0.14356, 0.03196, 0.00039], abs=2e-5)
    assert subsidy[[0, 8, 40]] == pytest.approx([0.6069, 0.6549, 0.6950], abs=1e-4)
    japanese_page(eg.load(tmp_path / "plan"))


def test_nobody_gains_alone_and_the_subsidy_makes_the_plan_peoples_own_choice():
    problem = eg.problems.Lockdown(eg.models.Network(r0=1.9, cv2=0, i0=1e-4), weeks=104, vsl=50)
    summary = eg.optimize(problem, equilibrium=True, starts=2).summary
    people, planner = (np.array(each["controls"]["x"]) for each in (summary["equilibrium"], summary))
    assert people.max() > 0.1 and np.abs(slopes(people, 1.9, 50)).max() < 1e-3
    assert np.abs(slopes(planner, 1.9, 50)).max() > 1
    assert np.abs(slopes(planner, 1.9, 50, summary["subsidy"]["x"])).max() < 1e-3


def test_classes_have_an_equilibrium_between_no_care_and_the_plan():
    summary = eg.optimize(eg.problems.Selective(weeks=26), equilibrium=True, starts=2).summary
    assert summary["converged"]
    assert summary["objective"] < summary["equilibrium"]["objective"] < summary["objective_no_policy"]


def test_an_equilibrium_that_is_not_found_exits_with_3(cli):
    flags = ["--equilibrium", "--set", "cv2=0", "--set", "weeks=104", "--max-iterations", 1, "--json"]
    run = cli("optimize", "lockdown", *flags)
    assert run.code == 3 and any("No equilibrium was found" in each["message"] for each in run.json["warnings"])


def test_a_model_that_does_not_say_whose_activity_is_lowered_is_refused():
    class Mine(eg.Model):
        inputs = {"x": 0.0}

        def start(self):
            return {"S": 0.99, "I": 0.01, "R": 0.0}

        def flows(self, t, y, u):
            return [eg.infection("S", "I", 0.4 * (1 - u.x) * y.S * y.I), eg.flow("I", "R", 0.2 * y.I)]

    with pytest.raises(eg.InputError, match="exposure"):
        eg.optimize(eg.problems.Lockdown(Mine(), weeks=4), equilibrium=True)

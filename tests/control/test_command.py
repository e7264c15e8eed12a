import pytest

import epigrad as eg

SHORT = ("--set", "weeks=104", "--set", "cv2=0")


@pytest.mark.newest
def test_saves_a_plan_that_loads_draws_and_can_be_proposed_again(cli, tmp_path, japanese_page):
    run = cli("optimize", "lockdown", *SHORT, "--vary", "vsl=10,34", "--out", tmp_path / "plan")
    assert run.code == 0 and "model's assumptions" in run.stdout
    plan = eg.load(tmp_path / "plan")
    assert isinstance(plan, eg.Plan) and plan.objective == pytest.approx(39.788567, rel=1e-5)
    assert plan.summary["study"]["policy"]["set"] == {"weeks": 104, "cv2": 0}
    assert "Deaths against lost income" in (tmp_path / "plan" / "report.html").read_text(encoding="utf-8")
    assert len(plan.plot().axes) == 4
    japanese_page(plan)

    own = tmp_path / "plan" / "controls.csv"
    again = cli("optimize", "lockdown", *SHORT, "--compare", own, "--json").json
    assert again["policies"][str(own)]["objective"] == pytest.approx(plan.objective, rel=1e-9)
    assert {"objective_no_policy", "converged", "max_violation", "controls", "warnings"} <= set(again)
    assert set(again["seconds"]) == {"compile", "solve"}


def test_a_solve_cut_short_is_printed_and_exits_with_3(cli):
    run = cli("optimize", "lockdown", *SHORT, "--max-iterations", 3, "--json")
    assert run.code == 3 and run.json["converged"] is False


def test_a_problem_in_a_file_needs_its_model_named(cli, tmp_path):
    (tmp_path / "mine.py").write_text("import epigrad as eg\nclass Mine(eg.Problem):\n    price: float = 1.0\n")
    assert "Name one with --model" in cli("optimize", f"{tmp_path / 'mine.py'}:Mine").stderr
    assert "needs a method horizon" in cli("optimize", f"{tmp_path / 'mine.py'}:Mine", "--model", "sir").stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["lockdwn"], "Did you mean 'lockdown'"),
        (["lockdown", "--set", "r0=-1"], "r0 must be at least 0"),
        (["lockdown", "--set", "weeks=2.5"], "whole number"),
        (["lockdown", "--set", "vls=3"], "Did you mean 'vsl'"),
        (["lockdown", "--model", "sir", "--set", "cv2=1"], "Unknown parameter"),
        (["lockdown", "--at", "2022-07-01"], "--posterior"),
        (["lockdown", "--risk", "worst"], "Unknown risk"),
        (["lockdown", "--posterior", "nowhere"], "nowhere"),
        (["lockdown", "--vary", "vsl=-1,3"], "vsl must be at least 0"),
        (["lockdown", "--compare", "hard"], "Cannot read the policy"),
    ],
)
def test_bad_input_exits_with_2(cli, arguments, message):
    run = cli("optimize", *arguments)
    assert run.code == 2 and message in run.stderr

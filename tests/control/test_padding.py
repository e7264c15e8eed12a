"""Weekly problems of similar lengths share their compiled programs, and each has the answer that it would alone."""

import optax
import pandas as pd
import pytest

import epigrad as eg


class Unpadded(eg.problems.Lockdown):
    """A user's subclass runs on its own horizon."""


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [None, optax.lbfgs()])
def test_spare_weeks_change_nothing(optimizer):
    given = {"model": eg.models.Network(i0=1e-2), "weeks": 9, "change_cost": 3.0}
    padded, alone = (eg.optimize(kind(**given), optimizer=optimizer) for kind in (eg.problems.Lockdown, Unpadded))
    assert padded.converged
    for name, row in alone.summary["policies"].items():
        assert padded.summary["policies"][name] == pytest.approx(row, rel=2e-3, abs=1e-9)
    assert padded.summary["objective"] == pytest.approx(alone.summary["objective"], rel=1e-7)
    assert [each["code"] for each in padded.warnings] == [each["code"] for each in alone.warnings]
    for name in alone.tables.keys() - {"starts"}:
        pd.testing.assert_frame_equal(padded.tables[name], alone.tables[name], rtol=5e-3, atol=1e-4)


def test_one_more_week_compiles_nothing():
    eg.optimize(eg.problems.Lockdown(weeks=30))
    plan = eg.optimize(eg.problems.Lockdown(weeks=31))
    assert plan.summary["seconds"]["compile"] == 0
    assert plan.summary["horizon"]["steps"] == 31

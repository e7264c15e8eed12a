from typing import ClassVar

import jax
import numpy as np
import pytest

import epigrad as eg
from epigrad.control import Control, Horizon, Problem
from epigrad.core.draws import Draws

MODEL = eg.models.SIR(r0=2.0, i0=1e-3)
DRAWS = Draws(*jax.tree.map(lambda leaf: np.array([leaf, leaf]), (MODEL, MODEL.start())), np.ones(2))
#: Simulated prices of an infection, by draw, day and region.
PRICES = np.random.default_rng(0).uniform(0, 40, (2, 42, 3))


class Priced(Problem):
    every: ClassVar[float] = 7

    def horizon(self):
        return Horizon(round(42 / self.every), every=self.every)

    def controls(self):
        return {"x": Control(0, 0.8)}

    def running_cost(self, t, y, u):
        return {"illness": u.price.sum() * y.incidence, "restriction": u.x**2}

    def _daily(self, draws, days):
        return {"price": PRICES[: len(draws), :days]}


class TwiceAWeek(Priced):
    every: ClassVar[float] = 3.5


@pytest.mark.slow
@pytest.mark.parametrize(("problem", "draws"), [(Priced, 2), (TwiceAWeek, 1)])
def test_a_plan_follows_daily_paths_exactly_and_its_grid_stays_coarse(problem, draws):
    plan = eg.optimize(problem(DRAWS[:draws]), starts=2)
    x = plan.controls["x"]
    run = eg.simulate(MODEL, 42, {"x": x})
    illness = PRICES[:draws].sum(axis=2).mean(axis=0) @ np.diff(run["infections"])
    assert plan.objective == pytest.approx(illness + problem.every * np.sum(x.values**2), rel=1e-7)
    assert plan.converged
    assert plan.summary["evidence"]["substeps"] <= 3

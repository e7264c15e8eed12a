"""Scenarios under a problem: each world's policy, and what it costs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from epigrad._xla.compile import Compiler
from epigrad.bilingual import Wording
from epigrad.control.choosing import as_rule, run_proposal
from epigrad.control.decisions import cost_effectiveness
from epigrad.control.decisions.changes import Changes
from epigrad.control.decisions.worlds import World, days_of, on_draws
from epigrad.control.problem import Problem
from epigrad.control.risk import MEAN
from epigrad.control.scoring import Score, score_shares
from epigrad.control.search import FEASIBLE
from epigrad.control.setup import Setup
from epigrad.control.shooting import HARMS
from epigrad.control.summary import described
from epigrad.control.transcription import Transcription
from epigrad.control.uncertainty import intervals
from epigrad.core.solver import Solver, unsolved
from epigrad.errors import InputError, SolveError, option
from epigrad.posterior.rerun.record import Record
from epigrad.posterior.result import Fit
from epigrad.results import Json, warning

#: How far the infections with no policy may be from those fitted, as when a model is put into classes.
_SAME = 0.02


@dataclass(frozen=True)
class Costing:
    """A problem that begins on that `day` of a fit's window, and runs for `days`."""

    fit: Fit
    problem: Problem
    day: int
    days: int
    seed: int

    @classmethod
    def of(
        cls, fit: Fit, record: Record, problem: Problem | type[Problem], day: int, end: int | None, seed: int
    ) -> "Costing":
        """If the run is to `end` so many days after the window's first, the problem gets the weeks that reach it."""
        problem = on_draws(problem, fit._draws(record, None, day, seed))
        if end is not None:
            if "weeks" not in problem.declarations():
                raise InputError(
                    f"{problem.name()} sets its own horizon, at which the run ends. Leave {option('to')} out."
                )
            if end <= day:
                raise InputError(f"The run would end before the policy begins. Give a later {option('to')}.")
            problem = problem.replace(weeks=math.ceil((end - day) / 7))
        return cls(fit, problem, day, days_of(Setup.of(problem).instance(at_median=True).problem.horizon()), seed)

    def run(self, world: World, changes: Changes, compiler: Compiler) -> tuple[World, Score]:
        """The world under the scenario's policy, or under none."""
        rule = None if changes.policy is None else as_rule(changes.policy)
        problem = on_draws(self.problem, self.fit._draws(world.record, None, self.day, self.seed))
        scenario = Setup.of(problem, [rule] if rule else [], self.seed).instance()
        if both := set(changes.names) & set(scenario.bounds()):
            raise InputError(f"{min(both)} is a control of {problem.name()}. Give it in the scenario's policy.")
        nlp = Transcription(world.recording(scenario), MEAN, compiler=compiler)
        found = (
            score_shares(nlp, nlp.idle, Solver())
            if changes.policy is None
            else run_proposal(nlp, changes.policy, Solver())
        )
        if not np.isfinite(found.run.loss).all():
            raise SolveError(unsolved())
        return world.under(found, self.day), found

    def summary(self, scores: Mapping[str, Score], ranked: list[str]) -> tuple[Json, dict[str, pd.DataFrame]]:
        """Every scenario's costs, and the ICERs of those that are `ranked`, of which the first is the baseline."""
        first, setup = scores[ranked[0]], Setup.of(self.problem, seed=self.seed)
        costs, differences = intervals(scores, ranked[0])
        summary: Json = {
            "problem": described(setup, setup.instance(at_median=True).problem),
            "costs": costs,
            "cost_differences": differences,
            "limits_hold": {
                name: np.mean(each.excess.max(axis=1) <= FEASIBLE) for name, each in scores.items() if each.run.values
            },
        }
        if len(ranked) < 2:
            return summary, {}
        found, price = (
            cost_effectiveness.costs_and_harms({name: scores[name] for name in ranked}),
            cost_effectiveness.price_of_a_harm(first),
        )
        tables = {
            "icers": cost_effectiveness.icers(ranked, *found),
            "acceptability": cost_effectiveness.acceptability(ranked, *found, price),
        }
        summary |= {name: table.to_dict("records") for name, table in tables.items()}
        return summary | {
            "harm": next((name for name in HARMS if name in first.run.tallies), None),
            "price": price,
        }, tables

    def warnings(self, fitted: World, idle: World) -> list[Json]:
        """What the problem assumes, and whether the world with no policy is still the one that was fitted."""
        found = [warning(code, message) for code, message in Setup.of(self.problem).problem._assumptions().items()]
        gap = np.median(idle.infections.sum(axis=1) / fitted.infections.sum(axis=1)) - 1
        if abs(gap) > _SAME:
            message = Wording(
                f"With no policy, {self.problem.name()} lifts something that was in force in the fit, such as doses or "
                f"a measure. So the infections of `fitted` differ by {gap:+.0%} from the fit's own.",
                f"{self.problem.name()} の「対策なし」では、ワクチン接種や対策など、"
                "推定の際に実施されていたものが解除されます。そのため、"
                f"`fitted` の感染数は推定そのものの値と {gap:+.0%} 異なります。",
            )
            found.append(warning("not_as_fitted", message))
        return found

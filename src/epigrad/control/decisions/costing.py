"""Scenarios under a problem: each one's policy, and what it costs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from epigrad.control.chance import by_chance
from epigrad.control.choosing import as_rule, run_proposal
from epigrad.control.decisions import cost_effectiveness
from epigrad.control.problem import Horizon, Problem
from epigrad.control.risk import MEAN
from epigrad.control.scoring import Score, score_shares
from epigrad.control.search import FEASIBLE
from epigrad.control.setup import Setup
from epigrad.control.shooting import HARMS
from epigrad.control.summary import described
from epigrad.control.transcription import Transcription
from epigrad.control.uncertainty import intervals
from epigrad.control.validation import require_effect
from epigrad.core.draws import Draws
from epigrad.core.solver import Solver, unsolved
from epigrad.data.counts import DAY
from epigrad.errors import InputError, SolveError, option
from epigrad.generative.joint import Simulation
from epigrad.generative.scenario import Scenario
from epigrad.posterior.result import Fit
from epigrad.results import Json, warning


@dataclass(frozen=True)
class Costing:
    """A problem that runs from the day `first` to the day `last` of a fit's run."""

    fit: Fit
    problem: Problem
    first: pd.Timestamp
    last: pd.Timestamp
    seed: int

    @classmethod
    def of(
        cls, fit: Fit, run: Simulation, problem: Problem | type[Problem], first: pd.Timestamp, to: pd.Timestamp | None
    ) -> Self:
        """If the run is to end on the day `to`, the problem gets the weeks that reach it."""
        problem = on_draws(problem, fit._draws_on(run, first))
        if to is not None:
            if "weeks" not in problem.declarations():
                raise InputError(
                    f"{problem.name()} sets its own horizon, at which the run ends. Leave {option('to')} out."
                )
            if to < first:
                raise InputError(f"The run would end before the policy begins. Give a later {option('to')}.")
            problem = problem.replace(weeks=math.ceil(((to - first).days + 1) / 7))
        days = days_of(Setup.of(problem).instance(at_median=True).problem.horizon())
        return cls(fit, problem, first, first + (days - 1) * DAY, run.draws.seed)

    def run(self, run: Simulation, scenario: Scenario) -> tuple[Simulation, Score]:
        """The run under the scenario's policy, or else under the one that was in force in the fit."""
        rule, draws = None if scenario.policy is None else as_rule(scenario.policy), self.fit._draws_on(run, self.first)
        setup = Setup.of(on_draws(self.problem, draws), [rule] if rule else [], self.seed)
        instance = setup.instance().recording(draws)
        if both := set(scenario.names) & set(instance.bounds()):
            raise InputError(f"{min(both)} is a control of {self.problem.name()}. Give it in the scenario's policy.")
        nlp = Transcription(by_chance(instance, draws), MEAN)
        if scenario.policy is None:
            found = score_shares(replace(nlp, instance=nlp.instance.as_fitted(draws)), nlp.idle, Solver())
        else:
            found = run_proposal(nlp, scenario.policy, Solver())
            idle = {name: each[2] for name, each in instance.bounds().items()}
            require_effect(instance, [name for name in idle if np.any(np.asarray(found.controls[name]) != idle[name])])
        if not np.isfinite(found.run.loss).all():
            raise SolveError(unsolved())
        return found.simulation(draws), found

    def summary(self, scores: Mapping[str, Score], ranked: list[str]) -> tuple[Json, dict[str, pd.DataFrame]]:
        """Every scenario's costs, and the ICERs of those that are `ranked`, of which the first is the baseline."""
        first, setup = scores[ranked[0]], Setup.of(self.problem, seed=self.seed)
        costs, differences = intervals(scores, ranked[0])
        summary: Json = {
            "at": self.first,
            "problem": described(setup, setup.instance(at_median=True).problem),
            "costs": costs,
            "cost_differences": differences,
            "limits_hold": {
                name: np.mean(each.excess.max(axis=1) <= FEASIBLE) for name, each in scores.items() if each.run.values
            },
        }
        if len(ranked) < 2:
            return summary, {}
        found = cost_effectiveness.costs_and_harms({name: scores[name] for name in ranked})
        price = cost_effectiveness.price_of_a_harm(first)
        tables = {
            "icers": cost_effectiveness.icers(ranked, *found),
            "acceptability": cost_effectiveness.acceptability(ranked, *found, price),
        }
        summary |= {name: table.to_dict("records") for name, table in tables.items()}
        harm = next((name for name in HARMS if name in first.run.tallies), None)
        return summary | {"harm": harm, "price": price}, tables

    def warnings(self) -> list[Json]:
        """What the problem assumes."""
        return [warning(code, message) for code, message in Setup.of(self.problem).problem._assumptions().items()]


def on_draws(problem: Problem | type[Problem], draws: Draws) -> Problem:
    """The problem with these draws in place of its model."""
    if isinstance(problem, type) and issubclass(problem, Problem):
        return problem(draws)
    if not isinstance(problem, Problem):
        raise InputError(f"A problem is needed, such as eg.problems.Lockdown(weeks=12), and not {problem!r:.80}.")
    return problem.replace(model=draws)


def days_of(horizon: Horizon) -> int:
    """The horizon's length, for a problem whose steps are whole days."""
    if horizon.unit != "day" or not float(horizon.every).is_integer():
        raise InputError("A fit runs by the day, so the problem's steps must be whole days. Choose another problem.")
    return round(horizon.length)


def check_fit(fit: object, verb: str) -> Fit:
    if not isinstance(fit, Fit):
        raise InputError(f"{verb} takes a fit, as eg.fit gives it, and not a {type(fit).__name__}.")
    return fit

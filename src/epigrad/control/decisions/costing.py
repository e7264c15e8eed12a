"""Scenarios under a problem: each one's policy, and what it costs."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from epigrad.control.chance import by_chance
from epigrad.control.choosing import as_rule, run_proposal
from epigrad.control.decisions import cost_effectiveness, information
from epigrad.control.outcomes import conversion, effects_of
from epigrad.control.problem import Horizon, Problem
from epigrad.control.risk import MEAN
from epigrad.control.scoring import Score, score_shares
from epigrad.control.search import FEASIBLE
from epigrad.control.setup import Setup
from epigrad.control.summary import described
from epigrad.control.transcription import Transcription
from epigrad.control.uncertainty import intervals
from epigrad.control.validation import require_effect
from epigrad.core.draws import Draws
from epigrad.core.solver import Solver, unsolved
from epigrad.data.counts import DAY
from epigrad.errors import InputError, SolveError, option, unknown_name
from epigrad.generative.joint import Simulation
from epigrad.generative.scenario import Scenario
from epigrad.messages import Message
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

    def summary(
        self, scores: Mapping[str, Score], ranked: list[str], groups: Mapping[str, np.ndarray]
    ) -> tuple[Json, dict[str, pd.DataFrame]]:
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
        if len(ranked) < 2 or not summary["problem"]["effects"]:
            return summary, {}
        effect = next(iter(summary["problem"]["effects"]))
        spent, harms = cost_effectiveness.costs_and_harms({name: scores[name] for name in ranked}, effect)
        price = cost_effectiveness.price_of_a_harm(first, effect)
        tables = {
            "icers": cost_effectiveness.icers(ranked, spent, harms),
            "acceptability": cost_effectiveness.acceptability(ranked, spent, harms, price),
        }
        if price:
            benefits = -(spent + price * harms).T
            summary["evpi"] = information.evpi(benefits)
            if len(benefits) >= information.FEWEST_DRAWS:
                tables["evppi"] = information.by_parameter(benefits, groups)
        summary |= {name: table.to_dict("records") for name, table in tables.items()}
        return summary | {"harm": effect, "price": price}, tables

    def parameters(self, run: Simulation) -> dict[str, np.ndarray]:
        """By draw, each number of the fit that differs between them, and each of the problem's that has a prior."""
        draws = Setup.of(on_draws(self.problem, self.fit._draws_on(run, self.first)), seed=self.seed).draws
        assert draws is not None
        fitted = {name: each for name, each in run.draws.values.items() if name in self.fit.summary["parameters"]}
        every = {name: np.asarray(each) for name, each in (fitted | draws._economic).items()}
        return {name: each for name, each in every.items() if each.ndim == 1 and np.ptp(each) > 0}

    def effects(self, run: Simulation, score: Score) -> dict[str, np.ndarray]:
        """By draw, each effect among all people. One that the fit counts too has the fit's until the policy begins."""
        people, days = self.fit.data["population"], (self.first - run.dates[0]).days
        found = {name: people * score.run.tallies[name] for name in score.run.present["harms"] if name != "infections"}
        for name in found.keys() & run.expected.keys():
            found[name] += run.expected[name][:, max((run.first_day(name) - run.dates[0]).days, 0) : days].sum(axis=1)
        return found

    def by_draw(self, score: Score) -> dict[str, np.ndarray]:
        """The present value among all people of each cost, in money if there is a currency, and of each effect."""
        problem, people = score.nlp.instance[0].problem, self.fit.data["population"]
        rate = people / conversion(problem, "", problem.currency) if problem.currency else people
        costs = {"cost": score.cost} | {f"cost_{name}": each for name, each in score.costs().items()}
        signs = {name: -1 if each.gain else 1 for name, each in effects_of(problem).items()}
        effects = {
            f"discounted_{name}": sign * people * score.run.present["harms"][name] for name, sign in signs.items()
        }
        return {name: rate * each for name, each in costs.items()} | effects

    def warnings(self, compared: bool) -> list[Json]:
        """What the problem assumes, and whether policies that are `compared` can have ICERs."""
        problem = Setup.of(self.problem).problem
        found = problem._assumptions()
        if compared and not effects_of(problem):
            found["no_icer"] = Message(
                "{name} does not say which of its outcomes is the effect on health, so there are no ICERs. Give it a "
                "method outcomes(self) that returns an Effect."
            ).format(name=type(problem).__name__)
        return [warning(code, message) for code, message in found.items()]


def groups_to_learn(names: Sequence[str] | None, parameters: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each parameter alone, unless some are named. Those joined by + are learnt together."""
    groups = {name: name.split("+") for name in ([names] if isinstance(names, str) else names or parameters)}
    for name in (name for own in groups.values() for name in own if name not in parameters):
        raise unknown_name("parameter to learn", name, parameters)
    return {name: np.transpose([parameters[each] for each in own]) for name, own in groups.items()}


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

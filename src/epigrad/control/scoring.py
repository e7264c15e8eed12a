"""The outcomes of a policy, computed by the adaptive solver at tight tolerances."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from epigrad._xla.compile import in_parallel
from epigrad.control.form import Ruled
from epigrad.control.instance import Instance
from epigrad.control.outcomes import health_parts
from epigrad.control.shares import Controls, Shares
from epigrad.control.shooting import PolicyRun, exactly
from epigrad.control.transcription import Transcription
from epigrad.core.arrays import Array, Mask, Matrix, Scalar, Truth, Whole
from epigrad.core.draws import Draws
from epigrad.core.model import State
from epigrad.core.solver import Solver

#: Draws in one call of the tight solve, so that one compilation serves any number of them.
_AT_ONCE = 16

_Found = tuple[PolicyRun, dict[str, dict[str, Array]]]


@dataclass(frozen=True)
class Score:
    """A policy's run on every draw. Each array has the draws on its first axis."""

    nlp: Transcription
    policy: Controls | Ruled
    run: PolicyRun
    series: dict[str, Array]
    by_infection: dict[str, Array]  # each state's rate of change through infection alone, as each step begins
    stocks: dict[str, Array]  # the signals that are recorded and are not flows

    @property
    def controls(self) -> Controls:
        """The controls that were applied. A rule acts differently in each draw, so for one these are means."""
        if isinstance(self.policy, Ruled):
            return {name: np.mean(values, axis=0) for name, values in self.run.controls.items()}
        return self.policy

    @property
    def times(self) -> np.ndarray:
        """When each step begins."""
        horizon = self.nlp.instance[0].problem.horizon()
        return (
            horizon.every * np.arange(horizon.steps)
            if self.is_even
            else np.asarray(self.run.t[0, : -1 : horizon.checks])
        )

    @property
    def is_even(self) -> bool:
        """Whether the steps are all as long as the horizon says."""
        return bool(np.ptp(np.diff(self.run.t[0])) < 1e-9)

    @property
    def loss(self) -> float:
        """The loss, combined over the draws by the measure of risk."""
        return self.nlp.risk.of(self.run.loss)

    @property
    def excess(self) -> Matrix:
        """Every limit's excess at every check, as a share of the limit."""
        return np.concatenate([np.zeros((len(self.run.loss), 0)), *self.run.excess().values()], axis=1)

    @property
    def kept(self) -> Mask:
        """The draws on which the limits are judged."""
        return self.nlp.easiest(self.excess)

    @property
    def violation(self) -> float:
        """The largest excess on those draws, or 0."""
        return float(self.excess[self.kept].max(initial=0))

    @property
    def objective(self) -> float:
        """The loss, or the welfare of a problem that reports one."""
        return sign_of(self.nlp.instance) * self.loss

    def parts(self) -> dict[str, float]:
        """The objective by its named parts."""
        weights = sign_of(self.nlp.instance) * self.nlp.risk.weights(self.run.loss)
        return {name: float(weights @ part) + 0.0 for name, part in self.run.parts.items()}

    def totals(self) -> dict[str, Array]:
        """By draw, the undiscounted tallies and the peak of prevalence."""
        peak = {"peak_prevalence": self.series["prevalence"].max(axis=1)} if "prevalence" in self.series else {}
        return self.run.tallies | peak

    def costs(self) -> dict[str, np.ndarray]:
        """By draw, the present value of each part of the loss that is no price on health."""
        health = health_parts(self.nlp.instance[0].problem)
        return {name: np.asarray(each) for name, each in self.run.present["costs"].items() if name not in health}

    @property
    def cost(self) -> np.ndarray:
        """Their sum."""
        return sum(self.costs().values(), np.zeros(len(self.run.loss)))

    def limits(self) -> dict[str, dict[str, float]]:
        """For each limit, its bound and the value that is reached where it is tightest."""
        limits = {}
        for name, excess in self.run.excess().items():
            tightest = np.argmax(excess[self.kept])
            sides = {"at_most": self.run.bounds[name], "reached": self.run.values[name]}
            limits[name] = {side: float(values[self.kept].ravel()[tightest]) for side, values in sides.items()}
        return limits

    def simulation(self, draws: Draws) -> Any:
        """The fit's own run under this policy. The instance must be `recording` those draws."""
        assert draws._origin is not None
        signals = {
            each.key: np.diff(self.run.signals[each.key], axis=1) if each.is_flow else self.stocks[each.key][:, :-1]
            for each in self.nlp.instance.recorded
        }
        return draws._origin.following(draws._numbers, {key: np.maximum(each, 0) for key, each in signals.items()})

    def limits_in_words(self) -> tuple[str, str]:
        """For a message: each limit with its bound, and the values that this policy reaches."""
        limits = self.limits()
        wanted = " and ".join(f"{name} at {limit['at_most']:.4g}" for name, limit in limits.items())
        return wanted, " and ".join(f"{limit['reached']:.4g}" for limit in limits.values())

    def median_inputs(self) -> dict[str, Array]:
        """The controls and what the problem decided from them, as medians over the draws."""
        return {name: np.median(values, axis=0) for name, values in self.run.inputs.items()}

    def busiest_state(self) -> dict[str, Array]:
        """The median state at the time when new infections peak; at the start, if there are none."""
        peak = np.argmax(np.median(self.series["incidence"], axis=0)) if "incidence" in self.series else 0
        return {name: np.median(values[:, peak], axis=0) for name, values in self.run.states.items()}

    def row(self) -> dict[str, float]:
        """One line of a table that compares policies."""
        violation = {"max_violation": self.violation} if self.run.values else {}
        parts = {f"{name}_part": part for name, part in self.parts().items()}
        totals = {name: float(values.mean()) for name, values in self.totals().items()}
        totals |= {"cost": float(self.cost.mean())} if self.run.present["harms"] and "cost" not in totals else {}
        return {"objective": self.objective, **(parts if len(parts) > 1 else {}), **totals, **violation}


def score(
    nlp: Transcription, policy: Controls | Ruled, solver: Solver, after: Score | None = None, averaged: bool = False
) -> Score:
    """Run `policy` from the start, or for a further horizon from where `after` ended. `averaged` is for `exactly`."""
    began = np.float64(0 if after is None else nlp.instance[0].problem.horizon().length)
    padded = not isinstance(policy, Ruled) and nlp.padded is not nlp.instance
    instance = replace(nlp.padded if padded else nlp.instance, form=None)
    applied = jax.tree.map(nlp.pad, policy) if padded else policy
    if after is None:
        firsts = nlp.run(_starts, instance)
    else:
        firsts = {name: values[:, -1].astype(float) for name, values in after.run.states.items()}
    checks, precision = instance[0].problem.horizon().checks, np.float32 if instance.is_large else float

    def some(first: int) -> _Found:
        count = min(_AT_ONCE, len(nlp.instance) - first)
        draws = first + np.arange(_AT_ONCE) % count
        rows = instance.rows(draws), {name: values[draws] for name, values in firsts.items()}
        found = nlp.run(_in_turn, *rows, applied, solver, began, np.int64(count), np.bool_(averaged))
        run, shown = jax.tree.map(lambda leaf: leaf[:count], found)
        if padded:
            by_check = partial(jax.tree.map, partial(nlp.cut, each=checks))
            run = run._replace(states=by_check(run.states), t=by_check(run.t))
            inputs, controls = jax.tree.map(nlp.cut, (run.inputs, run.controls))
            run, shown = run._replace(inputs=inputs, controls=controls), by_check(shown)
        shown["by_infection"] = {name: each[:, :-1:checks].copy() for name, each in shown["by_infection"].items()}
        return run._replace(states={name: each.astype(precision) for name, each in run.states.items()}), shown

    parts = in_parallel(some, range(0, len(nlp.instance), _AT_ONCE))
    run, shown = jax.tree.map(lambda *leaves: np.concatenate(leaves), *parts)
    return Score(nlp, policy, run, shown["series"], shown["by_infection"], shown["stocks"])


@jax.jit
def _in_turn(
    instance: Instance,
    firsts: State,
    policy: Controls | Ruled,
    solver: Solver,
    began: Scalar,
    count: Whole,
    averaged: Truth,
) -> _Found:
    """`exactly` for the first `count` draws, each with its own adaptive steps."""

    def one(draw: int) -> _Found:
        return exactly(
            instance[draw], policy, solver, {name: values[draw] for name, values in firsts.items()}, began, averaged
        )

    def keep(draw: int, found: _Found) -> _Found:
        return jax.tree.map(lambda rows, row: rows.at[draw].set(row), found, one(draw))

    blank = jax.tree.map(lambda row: jnp.zeros((_AT_ONCE, *row.shape), row.dtype), jax.eval_shape(one, 0))
    return jax.lax.fori_loop(0, count, keep, blank)


def like_the_grid(found: Score, solver: Solver) -> Score:
    """Run a policy adaptively on the paths as the grid reads them, to measure the grid's error of integration."""
    by_day = found.run.daily.any()
    return found if by_day or not found.nlp.instance.paths else score(found.nlp, found.policy, solver, averaged=True)


def score_shares(nlp: Transcription, shares: Shares, solver: Solver) -> Score:
    """`score` for controls given as shares of their ranges."""
    policy = nlp.run(_policy, nlp.padded[0], nlp.pad(shares))
    return score(nlp, jax.tree.map(lambda each: each[: len(shares)], policy) if nlp.spare else policy, solver)


def sign_of(instance: Instance) -> int:
    """What turns a loss into the objective that is reported."""
    return -1 if instance.problem.welfare else 1


_starts = jax.jit(lambda instance: instance.each(Instance.start))
_policy = jax.jit(Instance.policy)

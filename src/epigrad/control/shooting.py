"""Single shooting: a policy is run step by step, on a fixed grid for the optimiser or adaptively for the answer."""

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from epigrad.control import chance
from epigrad.control.feedback import RuleState, apply_rule
from epigrad.control.form import Ruled
from epigrad.control.instance import Instance, acted_on, day_of, infectious_states, is_large, moment
from epigrad.control.outcomes import effects_of, in_own_unit
from epigrad.control.problem import Limit, Problem
from epigrad.control.shares import Controls
from epigrad.core.arrays import Array, Number, Scalar, Truth, Vector, Whole
from epigrad.core.dynamics import Dynamics, net_rates
from epigrad.core.flows import Flow
from epigrad.core.model import Names, State
from epigrad.core.rollout import FixedSteps, advance
from epigrad.core.signals import Signal
from epigrad.core.solver import Solver
from epigrad.core.stepping import tailored
from epigrad.errors import InputError

# The state, and the integrals that run beside it.
Integrated = tuple[State, PyTree]
Setting = tuple[Problem, Dynamics, dict[str, Number], tuple[Signal, ...]]
#: Integrates from a time, for a length of time.
Cross = Callable[[Scalar, Scalar, Integrated, Setting], Integrated]
#: The values of each limit, and what they may be at most.
Limits = dict[str, tuple[Array, Array]]


class PolicyRun(NamedTuple):
    """The states, costs and constraints that follow from a policy."""

    loss: Array
    magnitude: Array  # the costs of all steps without their signs: the scale of errors in the loss
    parts: dict[str, Array]  # the loss by name; on the grid the running costs are left out
    terminal: Array  # the terminal cost's share of the loss
    values: dict[str, Array]  # each limit's values, flat
    bounds: dict[str, Any]  # and what each may be at most
    tallies: dict[str, Array]
    present: dict[str, dict[str, Array]]  # the `costs`, the `harms` and the first by `classes`, by time preference
    states: State  # at the start and at every check
    inputs: dict[str, Array]  # a row a step: the controls, and what the problem decided from them
    controls: Controls  # those that were applied
    t: Array  # the times of the states
    peaks: Array  # the peak costs' share of the loss
    depths: Array  # a row for each peak cost: how far it is below its highest at each check
    memory: PyTree  # a rule's, as each step begins
    signals: dict[str, Array]  # each signal's integral up to each check
    daily: Array  # whether the grid follows the paths day by day

    def excess(self) -> dict[str, Array]:
        """Each limit's excess at each check."""
        return {name: excess_of(self.values[name], bound) for name, bound in self.bounds.items()}


def tempered(excess: Array) -> Array:
    """The excess over a limit, on a log scale where it is positive, since prevalence responds exponentially."""
    return jnp.where(excess > 0, jnp.log1p(jnp.maximum(excess, 0)), excess)


def excess_of(value: Array, bound: Any) -> Array:
    """By what share of itself a limit is exceeded; by how much, for a limit of 0."""
    return (value - bound) / (abs(bound) + (bound == 0))


def on_grid(instance: Instance, policy: Controls | Ruled, substeps: Whole, nudges: State | None = None) -> PolicyRun:
    """The run by `substeps` steps of Tsit5 between checks. Reverse mode needs `substeps` to be a Python int.

    It holds the daily paths at their mean between checks. Without limits or peak costs, it checks once a step.
    `nudges` are added to the state as each step begins, so that their gradient is the costate.
    """
    return Shooting(instance, partial(_in_steps, substeps)).run(policy, instance.start(), nudges)


def _in_steps(substeps: Whole, t: Scalar, length: Scalar, y: Integrated, setting: Setting) -> Integrated:
    """Cross an interval in equal steps of Tsit5."""
    h = jnp.asarray(length / substeps, dtype=jnp.float64)
    if isinstance(substeps, int) and substeps == 1:
        return _tsit5(t, h, y, setting)
    return jax.lax.fori_loop(0, substeps, lambda k, y: _tsit5(t + k * h, h, y, setting), y)


@jax.jit
def exactly(
    instance: Instance, policy: Controls | Ruled, solver: Solver, state: State, t0: Scalar, averaged: Truth
) -> tuple[PolicyRun, dict[str, dict[str, Array]]]:
    """The run by adaptive steps from `state` at `t0`, NaN after a failure, and what to show of it at each check.

    It follows the daily paths exactly. Only to test the grid's accuracy are they `averaged` as on the grid.
    """

    def by_day(t: Scalar, length: Scalar, y: Integrated, setting: Setting) -> Integrated:
        (problem, means, inputs, signals), end = setting, t + length

        def one_day(carry: tuple[Scalar, Integrated]) -> tuple[Scalar, Integrated]:
            t, y = carry
            until = jnp.minimum(day_of(t) + 1.0, end)
            own = instance.inputs_at(t)
            today = jax.tree.map(partial(jnp.where, averaged), {name: means.inputs[name] for name in own}, own)
            return until, cross(t, until - t, y, (problem, means.under(today), inputs, signals))

        return jax.lax.while_loop(lambda carry: carry[0] < end - 1e-9, one_day, (t, y))[1]

    def cross(t: Scalar, length: Scalar, y: Integrated, setting: Setting) -> Integrated:
        sums, unflatten = ravel_pytree(y[1])

        def flat(t: Scalar, y: tuple[State, Vector], _: Dynamics | None) -> tuple[State, Vector]:
            rates, sums = _detailed_rates(t, (y[0], None), setting)
            return rates, ravel_pytree(sums)[0]

        steered = acted_on(*setting[:3])
        state, sums = advance(flat, t, length, (y[0], sums), steered, tailored(solver, steered, y[0]))
        return state, unflatten(sums)

    horizon, dynamics = instance.problem.horizon(), instance.dynamics()
    run = Shooting(instance, by_day if instance.paths else cross, t0, detailed=True).run(policy, state)

    def shown(t: Scalar, state: State, inputs: dict[str, Number]) -> dict[str, dict[str, Array]]:
        now = dynamics.under(instance.inputs_at(t))
        problem, y, u, flows = moment(instance.problem, now, t, state, inputs)
        steered = acted_on(instance.problem, now, inputs)
        stocks = {each.key: each.now(steered, t, state) for each in instance.recorded if not each.is_flow}
        series: dict[str, Any] = {name: jnp.sum(rate) for name, rate in problem.tallies(t, y, u).items()}
        if infectious_states(problem.model, state):
            series["prevalence"] = problem.model.prevalence(y)
        infections = [flow for flow in flows if flow.transmits]
        extra = {"incidence": y.incidence} if infections else {}
        return {"series": series | extra, "by_infection": net_rates(infections, state), "stocks": stocks}

    checks = jnp.arange(horizon.steps * horizon.checks + 1)
    inputs = jax.tree.map(lambda leaf: leaf[jnp.minimum(checks // horizon.checks, horizon.steps - 1)], run.inputs)
    return run, jax.vmap(shown)(run.t, run.states, inputs)


def running_costs(problem: Problem, t: Scalar, y: Names, u: Names) -> dict[str, Array]:
    """The parts of the loss per unit of time, in the problem's unit: its costs, and the value of its effects."""
    costs = in_own_unit(problem, _named(problem, "running_cost", t, y, u))
    if valued := {name: each for name, each in effects_of(problem).items() if each.value is not None}:
        tallies = {"infections": y.incidence, **_named(problem, "tallies", t, y, u)}
        costs |= {name: each.value * each.harm(name, tallies) for name, each in valued.items()}  # type: ignore[operator]
    return costs


def _preferred(problem: Problem, t: Scalar) -> Array:
    """The factor by which time preference alone discounts."""
    horizon = problem.horizon()
    return jnp.exp(-t * (horizon.discount if horizon.time_preference is None else horizon.time_preference))


def _rates(
    t: Scalar, integrated: Integrated, setting: Setting, flows: list[Flow] | None = None, *, detailed: bool
) -> Integrated:
    state, (declared, dynamics, inputs, signals) = integrated[0], setting
    problem, y, u, flows = moment(declared, dynamics, t, state, inputs, flows)
    discount = jnp.exp(-declared.horizon().discount * t)
    costs = running_costs(problem, t, y, u)
    totals = {name: limit.value for name, limit in _named(problem, "limits", t, y, u).items() if limit.total}
    sums: dict[str, Any] = {"loss": discount * sum(costs.values()), "totals": totals, "parts": {}, "tallies": {}}
    sums["signals"] = {
        each.key: each.rate(flows) if each.is_flow else each.now(acted_on(declared, dynamics, inputs), t, state)
        for each in signals
    }
    if detailed:
        sums["parts"] = {name: discount * cost for name, cost in costs.items()}
        sums["tallies"] = {name: jnp.sum(rate) for name, rate in _named(problem, "tallies", t, y, u).items()}
        if any(flow.transmits for flow in flows):
            sums["tallies"]["infections"] = y.incidence
        harms = {name: each.harm(name, sums["tallies"]) for name, each in effects_of(problem).items()}
        present = {"costs": costs, "harms": harms, "classes": dict(problem._by_class(t, y, u))}
        sums["present"] = jax.tree.map(lambda rate: _preferred(problem, t) * rate, present)
    rates = net_rates(flows, state) | dict(_named(problem, "stock_rates", t, y, u))
    return jax.tree.map(lambda rate: jnp.asarray(rate, dtype=jnp.float64), (rates, sums))


# Jitted separately, so that they are traced and differentiated once, not for each stage, grid and horizon.
_detailed_rates = jax.jit(partial(_rates, detailed=True))
_lean_rates = jax.jit(partial(_rates, detailed=False))


def field(t: Scalar, y: Integrated, setting: Setting) -> Integrated:
    """Give the rates of the state, and of the sums that the search needs."""
    with jax.disable_jit(False):
        return _lean_rates(t, (y[0], None), setting)


# Recomputing a step's stages is cheaper than storing them, to run and to compile.
@jax.jit
@partial(jax.checkpoint, prevent_cse=False)
def _tsit5(t: Scalar, h: Scalar, y: Integrated, setting: Setting) -> Integrated:
    return advance(field, t, h, y, setting, FixedSteps(diffrax.Tsit5, looped=is_large(y[0])))


class Shooting:
    """The parts of a policy's run from time `t0`: each `step`, its `end`, and the whole `run`."""

    def __init__(self, instance: Instance, cross: Cross, t0: Scalar = 0.0, detailed: bool = False) -> None:
        self.instance, self.cross, self.t0, self.detailed = instance, cross, jnp.asarray(t0, float), detailed
        if instance.chance is not None:
            self.cross = partial(chance.cross, instance, partial(_rates, detailed=detailed))
        self.horizon, self.dynamics = instance.problem.horizon(), instance.dynamics()
        self.idle = {name: idle for name, (_, _, idle) in instance.bounds().items()}

    @cached_property
    def checks_daily(self) -> bool:
        """Whether a limit or a peak cost needs the state on every day."""
        found: list[bool] = []

        def look(state: State) -> None:
            problem, y, u = self._at(self.t0, state, self.decided(self.t0, state, self.idle))
            limits = _named(problem, "limits", self.t0, y, u).values()
            found.extend(not each.steady and (not each.total or bool(self.instance.paths)) for each in limits)
            found.append(bool(_named(problem, "peak_cost", self.t0, y, u)))

        jax.eval_shape(lambda: look(self.instance.start()))
        return any(found)

    def no_sums(self, state: State) -> PyTree:
        """Give a zero for each integral that runs beside the state."""
        now = self.dynamics.under(self.instance.inputs_at(self.t0))
        setting = self.instance.problem, now, self.decided(self.t0, state, self.idle), self.instance.signals
        shapes = jax.eval_shape(_detailed_rates if self.detailed else _lean_rates, self.t0, (state, None), setting)[1]
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), shapes)

    def step(
        self, y: Integrated, t: Scalar, controls: Controls, span: Scalar | None = None
    ) -> tuple[Integrated, dict[str, Number], tuple[Limits, dict[str, Array]], PyTree]:
        """Apply `controls` for the horizon's step from `t`, or for a `span` of at most three such steps.

        Returns the end, the inputs, the limits and peak costs at each check, and what to keep of each check.
        """
        instance, horizon, inputs = self.instance, self.horizon, self.decided(t, y[0], controls)
        # A limit that involves a control can be tightest just after the control changes.
        opening, daily = self._checked(t, y[0], inputs), self.checks_daily
        whole_days = span is None and horizon.every == horizon.checks
        days = (1 if daily else horizon.checks) * (1 if span is None else 3) + (not whole_days)
        checks, span = horizon.checks if self.detailed or daily else 1, horizon.every if span is None else span
        length = span / checks

        def part(y: Integrated, since: Scalar) -> tuple[Integrated, PyTree]:
            means = instance.mean_inputs(since, length, days) if daily else instance.mean_inputs(t, span, days)
            setting = instance.problem, self.dynamics.under(means), inputs, instance.signals
            y = self._if_counted(t, self.cross(since, length, y, setting), y)
            return y, ((y[0], since + length, y[1]["signals"]), self._checked(since + length, y[0], inputs))

        if checks == 1:
            y, found = part(y, t)
            kept, later = jax.tree.map(lambda leaf: leaf[None], found)
        else:
            y, (kept, later) = jax.lax.scan(part, y, t + length * jnp.arange(checks))
        return y, inputs, jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), opening, later), kept

    def change_costs(self, t: Scalar, before: Controls, controls: Controls) -> dict[str, Array]:
        """Price the change of each control that has a `change_cost`, discounted."""
        discount = self._if_counted(t, jnp.exp(-self.horizon.discount * t), 0.0)
        return {
            name: discount * jnp.sum(jnp.asarray(each.change_cost) * (controls[name] - before[name]) ** 2)
            for name, each in self.instance.problem.controls().items()
            if each.change_cost is not None
        }

    def end(self, state: State, totals: dict[str, Array], inputs: dict[str, Number]) -> tuple[dict[str, Array], Limits]:
        """Give the discounted terminal costs, and the limits on totals."""
        t = self.t0 + self.horizon.length
        (problem, y, u), discount = self._at(t, state, inputs), jnp.exp(-self.horizon.discount * t)
        limits = {name: (totals[name], _sides(each)[1]) for name, each in problem.limits(t, y, u).items() if each.total}
        return {
            name: discount * cost for name, cost in in_own_unit(problem, _named(problem, "terminal_cost", y)).items()
        }, limits

    def run(self, policy: Controls | Ruled, first: State, nudges: State | None = None) -> PolicyRun:
        """Follow a schedule or a rule from the state `first` to the horizon."""
        instance, horizon, zeros = self.instance, self.horizon, self.no_sums(first)
        rule, schedule = (policy, policy.schedule) if isinstance(policy, Ruled) else (None, policy)
        edges = None if rule is None else rule.rule._edges(horizon)

        def step(carry: PyTree, row: PyTree) -> tuple[PyTree, PyTree]:
            ((state, before), held), (number, t, span, controls, nudge) = carry, row
            state = state if nudge is None else jax.tree.map(jnp.add, state, nudge)
            if rule is not None:
                seen = self._at(t, state, held.controls)
                held = apply_rule(instance, rule, held, number, t, seen, before["signals"], controls)
                controls = held.controls
            y, inputs, (limits, heights), kept = self.step((state, before), t, controls, span)
            if instance.past is not None:
                past = number < instance.past.steps
                limits = {k: (jnp.where(past, most - jnp.abs(most) - 1e-3, v), most) for k, (v, most) in limits.items()}
            cost = y[1]["loss"] - before["loss"]
            return (y, held), (kept, controls, inputs, limits, heights, cost, held and held.memory)

        numbers = jnp.arange(horizon.steps)
        times = self.t0 + (horizon.every * numbers.astype(jnp.float64) if edges is None else edges[:-1])
        rows = numbers, times, None if edges is None else jnp.diff(edges), schedule, nudges
        held = None if rule is None else RuleState.first(instance, rule, zeros["signals"])
        ((last, sums), _), (kept, controls, inputs, limits, heights, costs, memory) = jax.lax.scan(
            step, ((first, zeros), held), rows
        )

        terminal, totals = self.end(last, sums["totals"], jax.tree.map(lambda leaf: leaf[-1], inputs))
        peaks = {name: values.max() for name, values in heights.items()}
        earlier: Controls = {k: jnp.concatenate([self.idle[k][None], each[:-1]]) for k, each in controls.items()}
        by_step = jax.vmap(self.change_costs)(times, earlier, controls).values()
        changes, present = [("changes", each.sum()) for each in by_step], sums.get("present", {})
        if self.detailed:
            undone = jnp.exp(horizon.discount * (at := jnp.append(times, self.t0 + horizon.length)))
            undone *= _preferred(instance.problem, at)
            others = [(name, undone[-1] * cost) for name, cost in terminal.items()]
            for name, cost in (*others, *peaks.items(), *(("changes", undone[:-1] @ each) for each in by_step)):
                present["costs"][name] = present["costs"].get(name, 0.0) + cost
        loss, magnitude, parts = sums["loss"], jnp.abs(costs).sum(), dict(sums["parts"])
        for name, cost in (*terminal.items(), *peaks.items(), *changes):
            loss, magnitude, parts[name] = loss + cost, magnitude + jnp.abs(cost), parts.get(name, 0.0) + cost
        values, bounds = ({k: pair[side].ravel() for k, pair in sorted((limits | totals).items())} for side in (0, 1))
        states, t, signals = jax.tree.map(
            lambda start, later: jnp.concatenate([start[None], later.reshape(-1, *start.shape)]),
            (first, self.t0, zeros["signals"]),
            kept,
        )
        depths = jnp.stack([(peaks[k] - each).ravel() for k, each in heights.items()]) if peaks else jnp.zeros((0, 0))
        closing, highest = (sum(each.values(), jnp.zeros(())) for each in (terminal, peaks))
        return PolicyRun(
            *(loss, magnitude, parts, closing, values, bounds, sums["tallies"], present),
            {name: states[name] for name in first if not name.startswith(chance.PEOPLE)},
            *(inputs, controls, t, highest, depths, memory),
            signals=signals,
            daily=jnp.asarray(self.checks_daily),
        )

    def _if_counted(self, t: Scalar, value: PyTree, otherwise: PyTree) -> PyTree:
        """`value`, unless the step that begins at `t` only pads the horizon."""
        if self.instance.steps is None:
            return value
        counted = t - self.t0 < self.horizon.every * (self.instance.steps - 0.5)
        return jax.tree.map(partial(jnp.where, counted), value, otherwise)

    def _at(self, t: Scalar, state: State, inputs: Mapping[str, Number]) -> tuple[Problem, Names, Names]:
        return moment(self.instance.problem, self.dynamics.under(self.instance.inputs_at(t)), t, state, inputs)[:3]

    def decided(self, t: Scalar, state: State, controls: Controls) -> dict[str, Number]:
        """Give the controls, and what the problem decides from them as a step begins."""
        problem, y, u = self._at(t, state, controls)
        return {**controls, **_named(problem, "decide", t, y, u)}

    def _checked(self, t: Scalar, state: State, inputs: dict[str, Number]) -> tuple[Limits, dict[str, Array]]:
        problem, y, u = self._at(t, state, inputs)
        limits = {name: _sides(limit) for name, limit in problem.limits(t, y, u).items() if not limit.total}
        return limits, {
            name: 1.0 * cost for name, cost in in_own_unit(problem, _named(problem, "peak_cost", t, y, u)).items()
        }


def _sides(limit: Limit) -> tuple[Array, Array]:
    """A limit's value and its bound, in one shape."""
    value, bound = jnp.broadcast_arrays(
        *(jnp.asarray(side, dtype=jnp.float64) for side in (limit.value, limit.at_most))
    )
    return value, bound


def _named(problem: Problem, method: str, *arguments: Scalar | Names) -> Mapping[str, Any]:
    """What one of the problem's methods returns, if that is a dict of the right kind."""
    answer = getattr(problem, method)(*arguments)
    if (
        not isinstance(answer, Mapping)
        or any(isinstance(item, Limit) != (method == "limits") for item in answer.values())
        or (
            method == "running_cost"
            and not answer
            and type(problem).peak_cost is Problem.peak_cost
            and not effects_of(problem)
        )
    ):
        wanted = "Limit" if method == "limits" else "value"
        raise InputError(f"{type(problem).__name__}.{method} must return a dict from each name to its {wanted}.")
    return answer

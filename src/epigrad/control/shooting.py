"""Single shooting: a policy is run step by step, on a fixed grid for the optimiser or adaptively for the answer."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import diffrax
import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree

from epigrad.control.problem import Limit, Problem
from epigrad.control.scenario import Policy, Scenario, infectious_states, moment
from epigrad.core.arrays import Array, Number, Scalar, Vector, Whole
from epigrad.core.dynamics import Dynamics, net_rates
from epigrad.core.model import Names, State
from epigrad.core.solver import Solver, fixed_step
from epigrad.core.stepping import tailored
from epigrad.errors import InputError

# The state, and the integrals that run beside it.
Integrated = tuple[State, PyTree]
Setting = tuple[Problem, Dynamics, dict[str, Number]]


class PolicyRun(NamedTuple):
    """The states, costs and constraints that follow from a policy."""

    loss: Array
    magnitude: Array  # the costs of all steps without their signs: the scale of errors in the loss
    parts: dict[str, Array]  # the loss by name; on the grid the running costs are left out
    terminal: Array  # the terminal cost's share of the loss
    values: dict[str, Array]  # each limit's values, flat
    bounds: dict[str, Any]  # and what each may be at most
    tallies: dict[str, Array]
    states: State  # at the start and at every check
    inputs: dict[str, Array]  # a row a step: the controls, and what the problem decided from them

    def excess(self) -> dict[str, Array]:
        """By what share of itself each limit is exceeded at each check; by how much, for a limit of 0."""
        return {name: (self.values[name] - bound) / (abs(bound) + (bound == 0)) for name, bound in self.bounds.items()}


def on_grid(scenario: Scenario, policy: Policy, substeps: Whole, nudges: State | None = None) -> PolicyRun:
    """The run by `substeps` steps of Tsit5 between checks. Reverse mode needs `substeps` to be a Python int.

    `nudges` are added to the state as each step begins, so that their gradient is the costate.
    """

    def advance(t: Scalar, length: Scalar, y: Integrated, setting: Setting) -> Integrated:
        h = jnp.asarray(length / substeps, dtype=jnp.float64)
        if isinstance(substeps, int) and substeps == 1:
            return _tsit5(t, h, y, setting)
        return jax.lax.fori_loop(0, substeps, lambda k, y: _tsit5(t + k * h, h, y, setting), y)

    return _walk(scenario, policy, advance, scenario.start(), jnp.zeros(()), nudges, detailed=False)


@jax.jit
def exactly(
    scenario: Scenario, policy: Policy, solver: Solver, state: State, t0: Scalar
) -> tuple[PolicyRun, dict[str, dict[str, Array]]]:
    """The run by adaptive steps from `state` at `t0`, NaN after a failure, and what to show of it at each check."""

    def advance(t: Scalar, length: Scalar, y: Integrated, setting: Setting) -> Integrated:
        sums, unflatten = ravel_pytree(y[1])

        def field(t: Scalar, y: tuple[State, Vector], setting: Setting) -> tuple[State, Vector]:
            rates, sums = _detailed_rates(t, (y[0], None), setting)
            return rates, ravel_pytree(sums)[0]

        alive = jnp.isfinite(ravel_pytree((y, field(t, y, setting)))[0]).all()
        # An empty interval after a failure, or the solver would spend all its steps on each later check.
        end = jnp.where(alive, t + length, t)
        relative = tailored(solver, setting[1].under(setting[2]), y[0])
        solution, ok = relative.solve(field, (y[0], sums), t, end, setting, diffrax.SaveAt(t1=True))
        state, sums = jax.tree.map(lambda leaf: jnp.where(ok & alive, leaf[0], jnp.nan), solution.ys)
        return state, unflatten(sums)

    horizon, dynamics = scenario.problem.horizon(), scenario.dynamics()
    run = _walk(scenario, policy, advance, state, t0, None, detailed=True)

    def shown(t: Scalar, state: State, inputs: dict[str, Number]) -> dict[str, dict[str, Array]]:
        problem, y, u, flows = moment(scenario.problem, dynamics, t, state, inputs)
        series: dict[str, Any] = {name: jnp.sum(rate) for name, rate in problem.tallies(t, y, u).items()}
        if infectious_states(problem.model, state):
            series["prevalence"] = problem.model.prevalence(y)
        infections = [flow for flow in flows if flow.transmits]
        extra = {"incidence": y.incidence} if infections else {}
        return {"series": series | extra, "by_infection": net_rates(infections, state)}

    checks = jnp.arange(horizon.steps * horizon.checks + 1)
    inputs = jax.tree.map(lambda leaf: leaf[jnp.minimum(checks // horizon.checks, horizon.steps - 1)], run.inputs)
    return run, jax.vmap(shown)(t0 + checks * (horizon.every / horizon.checks), run.states, inputs)


def _rates(t: Scalar, integrated: Integrated, setting: Setting, detailed: bool) -> Integrated:
    state, (declared, dynamics, inputs) = integrated[0], setting
    problem, y, u, flows = moment(declared, dynamics, t, state, inputs)
    discount = jnp.exp(-declared.horizon().discount * t)
    costs = {name: jnp.sum(cost) for name, cost in _named(problem, "running_cost", t, y, u).items()}
    totals = {name: limit.value for name, limit in _named(problem, "limits", t, y, u).items() if limit.total}
    sums: dict[str, Any] = {"loss": discount * sum(costs.values()), "totals": totals, "parts": {}, "tallies": {}}
    if detailed:
        sums["parts"] = {name: discount * cost for name, cost in costs.items()}
        sums["tallies"] = {name: jnp.sum(rate) for name, rate in _named(problem, "tallies", t, y, u).items()}
        if any(flow.transmits for flow in flows):
            sums["tallies"]["infections"] = y.incidence
    rates = net_rates(flows, state) | dict(_named(problem, "stock_rates", t, y, u))
    return jax.tree.map(lambda rate: jnp.asarray(rate, dtype=jnp.float64), (rates, sums))


# Jitted separately, so that they are traced and differentiated once, not for each stage, grid and horizon.
_detailed_rates = jax.jit(partial(_rates, detailed=True))
_lean_rates = jax.jit(partial(_rates, detailed=False))


# Recomputing a step's stages is cheaper than storing them, to run and to compile.
@jax.jit
@partial(jax.checkpoint, prevent_cse=False)
def _tsit5(t: Scalar, h: Scalar, y: Integrated, setting: Setting) -> Integrated:
    def field(t: Scalar, y: Integrated, setting: Setting) -> Integrated:
        with jax.disable_jit(False):
            return _lean_rates(t, (y[0], None), setting)

    return fixed_step(field, t, h, y, setting, diffrax.Tsit5)


def _walk(
    scenario: Scenario,
    policy: Policy,
    advance: Callable[[Scalar, Scalar, Integrated, Setting], Integrated],
    first: State,
    t0: Scalar,
    nudges: State | None,
    detailed: bool,
) -> PolicyRun:
    horizon, dynamics = scenario.problem.horizon(), scenario.dynamics()

    def decided(t: Scalar, state: State, controls: Policy) -> dict[str, Number]:
        problem, y, u, _ = moment(scenario.problem, dynamics, t, state, controls)
        return {**controls, **_named(problem, "decide", t, y, u)}

    def limited(
        t: Scalar, state: State, inputs: dict[str, Number], total: bool = False
    ) -> dict[str, tuple[Array, ...]]:
        problem, y, u, _ = moment(scenario.problem, dynamics, t, state, inputs)
        return {name: _pair(limit) for name, limit in problem.limits(t, y, u).items() if limit.total == total}

    def step(integrated: Integrated, row: tuple[Scalar, Policy, State | None]) -> tuple[Integrated, PyTree]:
        (state, before), (t, controls, nudge) = integrated, row
        state = state if nudge is None else jax.tree.map(jnp.add, state, nudge)
        inputs = decided(t, state, controls)
        # A limit that involves a control can be tightest just after the control changes.
        opening = limited(t, state, inputs)
        checks = horizon.checks if detailed or opening else 1
        length = horizon.every / checks

        def part(integrated: Integrated, t: Scalar) -> tuple[Integrated, PyTree]:
            integrated = advance(t, length, integrated, (scenario.problem, dynamics, inputs))
            return integrated, (integrated[0], limited(t + length, integrated[0], inputs))

        if checks == 1:
            integrated, kept = part((state, before), t)
            states, closing = jax.tree.map(lambda leaf: leaf[None], kept)
        else:
            integrated, (states, closing) = jax.lax.scan(part, (state, before), t + length * jnp.arange(checks))
        limits = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), opening, closing)
        return integrated, (states, inputs, limits, integrated[1]["loss"] - before["loss"])

    setting = scenario.problem, dynamics, decided(t0, first, jax.tree.map(lambda leaf: leaf[0], policy))
    shapes = jax.eval_shape(_detailed_rates if detailed else _lean_rates, t0, (first, None), setting)[1]
    zeros = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), shapes)
    times = t0 + horizon.every * jnp.arange(horizon.steps, dtype=jnp.float64)
    (last, sums), (states, inputs, limits, costs) = jax.lax.scan(step, (first, zeros), (times, policy, nudges))

    end, held = t0 + horizon.length, jax.tree.map(lambda leaf: leaf[-1], inputs)
    limits |= {name: (sums["totals"][name], pair[1]) for name, pair in limited(end, last, held, total=True).items()}
    problem, y, _, _ = moment(scenario.problem, dynamics, end, last, held)
    discount = jnp.exp(-horizon.discount * end)
    terminal = {name: discount * jnp.sum(cost) for name, cost in _named(problem, "terminal_cost", y).items()}
    loss, magnitude, parts = sums["loss"], jnp.abs(costs).sum(), dict(sums["parts"])
    for name, cost in (*terminal.items(), *_change_costs(scenario, policy, times)):
        loss, magnitude, parts[name] = loss + cost, magnitude + jnp.abs(cost), parts.get(name, 0.0) + cost
    values, bounds = ({name: pair[side].ravel() for name, pair in sorted(limits.items())} for side in (0, 1))
    states = {name: jnp.concatenate([at[None], states[name].reshape(-1, *at.shape)]) for name, at in first.items()}
    closing = sum(terminal.values(), jnp.zeros(()))
    return PolicyRun(loss, magnitude, parts, closing, values, bounds, sums["tallies"], states, inputs)


def _change_costs(scenario: Scenario, policy: Policy, times: Vector) -> list[tuple[str, jax.Array]]:
    discount, costs = jnp.exp(-scenario.problem.horizon().discount * times), []
    for name, control in scenario.problem.controls().items():
        if control.change_cost is not None:
            changes = jnp.diff(policy[name], axis=0, prepend=scenario.bounds()[name][2][None])
            costs.append(
                ("changes", discount @ (jnp.asarray(control.change_cost) * changes**2).reshape(len(times), -1).sum(1))
            )
    return costs


def _pair(limit: Limit) -> tuple[Array, ...]:
    return tuple(jnp.broadcast_arrays(*(jnp.asarray(side, dtype=jnp.float64) for side in (limit.value, limit.at_most))))


def _named(problem: Problem, method: str, *arguments: Scalar | Names) -> Mapping[str, Any]:
    answer = getattr(problem, method)(*arguments)
    if (
        not isinstance(answer, Mapping)
        or any(isinstance(item, Limit) != (method == "limits") for item in answer.values())
        or (method == "running_cost" and not answer)
    ):
        wanted = "Limit" if method == "limits" else "value"
        raise InputError(f"{type(problem).__name__}.{method} must return a dict from each name to its {wanted}.")
    return answer

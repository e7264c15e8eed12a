"""Running a rule: what it is shown as each step begins, and how its decision becomes the controls."""

from collections.abc import Mapping
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import PyTree

from epigrad.control.form import Ruled
from epigrad.control.instance import Instance, infectious_states
from epigrad.control.policy import Now
from epigrad.control.problem import Problem
from epigrad.control.shares import Controls
from epigrad.core.arrays import Array, Scalar
from epigrad.core.model import Names
from epigrad.errors import InputError, unknown_name


class RuleState(NamedTuple):
    """The controls of the latest step, the rule's memory, and the signals' integrals when that step began."""

    controls: Controls
    memory: PyTree
    signals: dict[str, Array]

    @classmethod
    def first(cls, instance: Instance, ruled: Ruled, signals: dict[str, Array]) -> "RuleState":
        return cls(_idle(instance), ruled.rule._memory(instance.reports), signals)


def apply_rule(
    instance: Instance,
    ruled: Ruled,
    before: RuleState,
    step: Array,
    t: Scalar,
    seen: tuple[Problem, Names, Names],
    signals: dict[str, Array],
    scheduled: Controls,
) -> RuleState:
    """The next step's state of the rule. Controls that the rule leaves out are as `scheduled`."""
    (problem, y, u), horizon, idle = seen, instance.problem.horizon(), _idle(instance)
    state = {name: y[name] for name in instance.start()}
    prevalence = problem.model.prevalence(y) if infectious_states(problem.model, state) else None
    counted = {key: (total - before.signals[key]) / horizon.every for key, total in signals.items()}
    now = Now(step, horizon.steps, t, y, u, idle, prevalence, instance.reports, counted, horizon.every, ruled.softness)
    wanted, memory = ruled.rule._act(now, before.memory)
    kind = type(ruled.rule).__name__
    if not isinstance(wanted, Mapping) or not wanted:
        raise InputError(f"{kind}.decide must return a dict from each control's name to its value.")
    for name, value in wanted.items():
        if name not in idle:
            raise unknown_name(f"control in {kind}.decide", name, idle)
        if jnp.shape(value) not in ((), idle[name].shape):
            raise InputError(
                f"{kind}.decide gives {name} the shape {jnp.shape(value)}, and it needs {idle[name].shape}."
            )
    bounds = instance.bounds()
    chosen = {name: jnp.clip(value + 0 * bounds[name][0], *bounds[name][:2]) for name, value in wanted.items()}
    # Only what lies outside is cut off, since a clip halves the gradient of a value that rests on its bound.
    chosen = {name: jnp.where(chosen[name] == value, value, chosen[name]) for name, value in wanted.items()}
    return RuleState(scheduled | chosen, memory, signals)


def _idle(instance: Instance) -> Controls:
    return {name: idle for name, (_, _, idle) in instance.bounds().items()}

"""A policy's run among whole people. Each draw goes on from its own history, with its own luck, whatever the policy."""

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from epigrad.control.instance import Instance, acted_on
from epigrad.core.arrays import Array, Scalar
from epigrad.core.chance.events import Events
from epigrad.core.chance.leaps import SOUND, leap
from epigrad.core.draws import Draws
from epigrad.core.dynamics import Dynamics, net_rates
from epigrad.core.flows import Flow
from epigrad.core.model import State
from epigrad.errors import InputError, option
from epigrad.generative.chance.epidemic import LUCK, form_of, layout_of, seed_of

if TYPE_CHECKING:
    from epigrad.control.shooting import Integrated, Setting

#: Marks the states that are whole people. The others are the shares that follow from them.
PEOPLE = "people: "
#: From a time, a state, the setting and the flows that took place, to the rates of the states and of the sums.
Rates = Callable[[Scalar, "Integrated", "Setting", list[Flow]], "Integrated"]


def by_chance(instance: Instance, draws: Draws) -> Instance:
    """The problem on these draws, run as their fit runs them: the `instance` itself, unless that is stochastic."""
    horizon = instance[0].problem.horizon()
    if draws._origin is None or horizon.unit != "day" or not instance.batched or instance.state is None:
        return instance
    if (chance := draws._origin.chance(draws._numbers, int(np.ceil(horizon.length)))) is None:
        return instance
    return replace(
        instance,
        state=instance.state | {PEOPLE + name: each for name, each in chance.people.items()},
        paths=instance.paths | {LUCK: chance.luck},
        chance=np.array([draws.population, chance.leaps]),
    )


def require_same_people(instance: Instance, draws: Draws) -> None:
    """Refuse a problem that puts a stochastic fit's people into other states."""
    if draws.stochastic and type(instance.problem.model) is not type(draws.models):
        raise InputError(
            f"{instance.problem.name()} turns the fitted model into another, which cannot go on from a stochastic "
            f"fit's whole people. Fit the model that it needs, or fit with {option('stochastic', False)}."
        )


def cross(
    instance: Instance, rates: Rates, t: Scalar, length: Scalar, y: "Integrated", setting: "Setting"
) -> "Integrated":
    """Cross an interval in the fit's own leaps. Costs are those of the events that happen."""
    assert instance.chance is not None
    (problem, means, inputs, signals), (population, leaps) = setting, instance.chance

    def one(number: Array, y: "Integrated") -> "Integrated":
        state, began = y[0], number / leaps
        now = means.under(instance.inputs_at(began))
        steered, people = acted_on(problem, now, inputs), _people(state)
        form = Dynamics.of(form_of(steered.model), steered.inputs)
        events, seed = Events(form, population, layout_of(steered.model)), seed_of(now.inputs[LUCK], number % leaps)  # type: ignore[arg-type]
        moved, fault = leap(events, seed, began, 1 / leaps, people)
        # A negative rate under this policy fails the run, as it does a solver's.
        moved = [replace(each, rate=jnp.where(fault == SOUND, each.rate, jnp.nan)) for each in moved]
        people = jax.tree.map(jnp.add, people, net_rates(moved, people))
        shares = form.model.summed(jax.tree.map(lambda each: each / population, people))
        after = {name: shares.get(name, each) for name, each in state.items()}
        regrouped = type(form.model) is not type(steered.model)
        flows = [
            replace(each, rate=(jnp.sum(each.rate) if regrouped else each.rate) * leaps / population) for each in moved
        ]
        middle = jax.tree.map(lambda first, last: (first + last) / 2, state, after)
        changes = rates(began + 0.5 / leaps, (middle, None), (problem, now, inputs, signals), flows)
        moved_on: PyTree = jax.tree.map(lambda each, rate: each + rate / leaps, y, changes)
        stocks = {name: moved_on[0][name] for name in problem.stocks()}
        return after | stocks | {PEOPLE + name: each for name, each in people.items()}, moved_on[1]

    first, last = (jnp.round(each * leaps).astype(int) for each in (t, t + length))
    return jax.lax.fori_loop(first, last, one, y)


def _people(state: State) -> State:
    return {name.removeprefix(PEOPLE): each for name, each in state.items() if name.startswith(PEOPLE)}

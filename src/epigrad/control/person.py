"""The loss of one person who has controls of their own, and meets everyone else's infections."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import diffrax
import jax
import jax.numpy as jnp
import numpy as np

from epigrad.control.instance import Instance, acted_on, moment
from epigrad.control.risk import CVaR
from epigrad.control.shares import Controls, Shares
from epigrad.control.shooting import Shooting, running_costs
from epigrad.core.arrays import Array, Matrix, Number, Scalar
from epigrad.core.dynamics import Dynamics, incidence, net_rates
from epigrad.core.flows import Flow
from epigrad.core.inputs import stem
from epigrad.core.model import Names, State
from epigrad.core.rollout import FixedSteps, advance
from epigrad.errors import InputError

#: Keeps a rate a head defined where a state is empty.
_SOMEONE = 1e-30
#: Everyone's state, the person's, and the person's loss so far.
_Both = tuple[State, State, Array]


def check_exposure(instance: Instance) -> None:
    """Refuse a control that acts on infection, unless it is declared how much of that protects the one who sets it."""
    one = instance[0]
    problem, dynamics, bounds = one.problem, one.dynamics().under(one.inputs_at(0.0)), one.bounds()
    state, shooting = jax.tree.map(lambda each: each + 0.01, one.start()), Shooting(one, lambda *_: None)  # type: ignore[arg-type,return-value]

    def acting(controls: Controls) -> tuple[Array, Array]:
        inputs = shooting.decided(0.0, state, controls)
        own = _exposure(one, dynamics, 0.0, state, inputs)
        return incidence(acted_on(problem, dynamics, inputs).flows(0.0, state)), jnp.sum(own)

    slopes = jax.jit(jax.jacrev(acting))({name: (low + high) / 2 for name, (low, high, _) in bounds.items()})
    for name in bounds:
        if np.any(slopes[0][name]) and not np.any(slopes[1][name]):
            raise InputError(
                f"{stem(name)} lowers infections, but {type(problem.model).__name__} and {problem.name()} do not say "
                "whose: those of the person who sets it, or of others. Give the model a method exposure(self, u), or "
                "leave the equilibrium out."
            )


def loss_and_slope(
    instance: Instance, own: Shares, others: Shares, risk: CVaR, scale: Scalar, substeps: int
) -> tuple[Scalar, Matrix]:
    """The person's loss over the draws in units of `scale`, and its gradient by their `own` shares."""

    def loss(own: Shares) -> Scalar:
        schedules: dict[str, Any] = {"own": instance.policy(own), "others": instance.policy(others)}
        return risk.smoothly(jnp.asarray(instance.each(partial(_loss, **schedules, substeps=substeps))) / scale)

    return jax.value_and_grad(loss)(own)


def _loss(instance: Instance, own: Controls, others: Controls, substeps: int) -> Scalar:
    """Limits and peak costs are everyone's, and no one person can move them."""
    shooting, horizon = Shooting(instance, lambda *_: None), instance.problem.horizon()  # type: ignore[arg-type,return-value]
    days = horizon.checks + (horizon.every != horizon.checks)

    @partial(jax.checkpoint, prevent_cse=False)
    def step(both: _Both, row: tuple[Scalar, Controls, Controls, Controls]) -> tuple[_Both, Any]:
        t, before, mine, theirs = row
        inputs = shooting.decided(t, both[1], mine), shooting.decided(t, both[0], theirs)
        given = instance, shooting.dynamics.under(instance.mean_inputs(t, horizon.every, days)), *inputs
        *states, loss = advance(_field, t, horizon.every, both, given, FixedSteps(diffrax.Tsit5, substeps, True))
        return (states[0], states[1], sum(shooting.change_costs(t, before, mine).values(), loss)), inputs[0]

    earlier = {name: jnp.concatenate([shooting.idle[name][None], each[:-1]]) for name, each in own.items()}
    rows, first = (horizon.every * jnp.arange(horizon.steps, dtype=float), earlier, own, others), instance.start()
    (_, last, loss), inputs = jax.lax.scan(step, (first, first, jnp.zeros(())), rows)
    totals = shooting.no_sums(first)["totals"]
    return sum(shooting.end(last, totals, jax.tree.map(lambda each: each[-1], inputs))[0].values(), loss)


def _field(t: Scalar, both: _Both, given: tuple[Instance, Dynamics, Any, Any]) -> _Both:
    (everyone, person, _), (instance, dynamics, mine, theirs) = both, given
    problem, y, u, flows = moment(instance.problem, dynamics, t, everyone, theirs)
    moving = net_rates(flows, everyone) | dict(problem.stock_rates(t, y, u))
    risk = _exposure(instance, dynamics, t, everyone, mine) / _exposure(instance, dynamics, t, everyone, theirs)
    met = _infections(acted_on(instance.problem, dynamics, theirs), t, everyone, person, flows)
    alone = acted_on(instance.problem, dynamics, mine).flows(t, person)
    flows = [replace(new, rate=new.rate * risk) if own.transmits else own for own, new in zip(alone, met, strict=True)]
    problem, own, u, _ = moment(instance.problem, dynamics, t, person, mine, flows)
    own = Names("state", vars(own) | {"_everyone": y})
    cost = jnp.exp(-problem.horizon().discount * t) * sum(running_costs(problem, t, own, u).values())
    rates = moving, net_rates(flows, person) | dict(problem.stock_rates(t, own, u)), cost
    return jax.tree.map(lambda rate: jnp.asarray(rate, float), rates)


def _infections(dynamics: Dynamics, t: Scalar, everyone: State, person: State, flows: list[Flow]) -> list[Flow]:
    """The flows, of which those of infection are the person's if they do as everyone does."""
    sources = {each.source for each in flows if each.transmits and each.source is not None}
    if any(each.transmits and not each.people for each in flows):
        # Such a model may sum up people of unequal risk, so that its infections are not in proportion to their source.
        return dynamics.flows(t, everyone | {name: person[name] for name in sources})
    someone = everyone | {name: everyone[name] + _SOMEONE for name in sources}
    return [
        replace(each, rate=each.rate / someone[each.source] * person[each.source]) if each.source in sources else each
        for each in dynamics.flows(t, someone)
    ]


def _exposure(instance: Instance, dynamics: Dynamics, t: Scalar, state: State, inputs: Mapping[str, Number]) -> Number:
    model, _, u = acted_on(instance.problem, dynamics, inputs).at(t, state)
    return model.exposure(u) * instance.problem._exposure(inputs)

"""One draw of regions together, run as a `Coupled` model. Days are those of the reports, as the filter's are.

The filter corrects the number infected by jumps, which no model can make. So each week's transmission is solved for,
such that the model passes through the filter's estimates. A scenario or a policy then keeps that transmission.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from epigrad.core.arrays import Array, Scalar, Vector
from epigrad.core.dynamics import Dynamics, net_rates
from epigrad.core.model import Model, State
from epigrad.core.rollout import RK4, FixedSteps, advance
from epigrad.core.signals import Signal
from epigrad.generative.regions import latent
from epigrad.generative.regions.coupled import HEARD, RECALLED, REPORTED
from epigrad.generative.regions.density import RegionalDensity, weekly_means
from epigrad.generative.regions.latent import LatentState
from epigrad.generative.regions.streams import Departure
from epigrad.generative.regions.transition import GRIDS
from epigrad.generative.state_space import WEEK
from epigrad.generative.varying import TRANSMISSION
from epigrad.infer.filter import Gaussian
from epigrad.infer.parameter import Values

_NEWTON_STEPS = 3
#: The most by which a week's log transmission may leave the filter's. Any rest is made up in the weeks after.
_FURTHEST = 3.0
#: A state, and how much of each counted flow has passed.
_Counted = tuple[State, State]


class History(NamedTuple):
    """A draw's `start`, and by week and region the logs of its own factors on transmission and on each scale.

    `last` and `departures` are the distributions from which those go on.
    """

    start: State
    factors: Values
    last: Gaussian[LatentState]
    departures: dict[str, Departure]


def history(
    given: tuple[RegionalDensity, Model], values: Values, leaves: list[Array], inputs: Values, normal: Vector
) -> History:
    """Solve for the window's transmission, net of the daily `inputs`. `normal` draws the last number infected."""
    density, dynamics = given[0], Dynamics.of(jax.tree.unflatten(jax.tree.structure(given[1]), leaves))
    (course, (_, last)), regions, weeks = density.run(values), density.transition(values), density.weeks(values)
    shares, signal = regions.shares, Signal(strata=len(density.populations))
    error = density.correlated(values, normal) * jnp.sqrt(last.covariance[0].infected)
    targets = jnp.log(jnp.asarray(course.infected) * shares).at[-1].add(error)
    steps, inputs = FixedSteps(RK4, GRIDS[density.grid], looped=True), jax.tree.map(weekly_means, inputs)
    inputs[REPORTED] *= jnp.exp(course.reporting)

    def infected(state: State) -> Vector:
        return sum((state[name].reshape(-1, len(shares)).sum(axis=0) for name in density.kinds.infected), jnp.zeros(()))

    def solved(state: State, t: Scalar, own: Values, local: Vector) -> _Counted:
        under = dynamics.under(own | {TRANSMISSION: own[TRANSMISSION] * jnp.exp(local)})
        return advance(partial(_field, (signal,)), t, WEEK, (state, {signal.key: 0 * shares}), under, steps)

    def start(factor: Vector) -> State:
        now = density.start(regions, weeks, factor)
        own = {name: each * shares for name, each in now.states.items()}
        empty = {name: jnp.zeros((*shape, len(shares))) for name, shape in density.kinds.empty}
        return own | empty | dict.fromkeys((HEARD, RECALLED), now.seen / density.usual_peak)

    guesses = course.shared[:, None] + course.local

    def nearer_start(_: int, factor: Vector) -> Vector:
        end = solved(start(factor), jnp.zeros(()), jax.tree.map(lambda each: each[0], inputs), guesses[0])[0]
        return factor * jnp.exp(targets[0]) / infected(end)

    def week(state: State, row: tuple[Scalar, Values, Vector, Vector]) -> tuple[State, Vector]:
        t, own, guess, target = row

        def nearer(_: int, tried: tuple[Vector, Vector, State]) -> tuple[Vector, Vector, State]:
            end, passed = solved(state, t, own, local := tried[0])
            during = jnp.sqrt(infected(state) * infected(end))
            slope = latent.responses(passed[signal.key] / during, regions.own_force(during / shares))[1].to_transmission
            step = jnp.log(jnp.maximum(1 + (target - jnp.log(infected(end))) / slope, 0.2))
            return jnp.clip(local + step, guess - _FURTHEST, guess + _FURTHEST / 2), local, end

        _, local, end = jax.lax.fori_loop(0, _NEWTON_STEPS, nearer, (guess, guess, state))
        return end, local

    first = start(jax.lax.fori_loop(0, 2 * _NEWTON_STEPS, nearer_start, jnp.ones_like(shares)))
    local = jax.lax.scan(week, first, (WEEK * jnp.arange(len(targets), dtype=float), inputs, guesses, targets))[1]
    followed = density.followed(values, course)
    factors = {TRANSMISSION: local, REPORTED: course.reporting}
    factors |= {f"of {name}": each.departure for name, each in followed.items()}
    return History(
        first, factors, latent.given_infected(last, error), {name: each.last for name, each in followed.items()}
    )


def future(density: RegionalDensity, values: Values, past: History, normals: Array) -> Values:
    """Draw the `factors` after the window, less the shared path, from `normals` (weeks, 5 + 2 streams, regions).

    Clusters matter as much as they did in the window's last week.
    """
    ahead = latent.simulate(past.last, values, density.correlated(values, normals[:, :4]))
    clusters = jnp.sqrt(latent.chance_variance(values, density.counts[-1])) * normals[:, 4]
    found = {TRANSMISSION: ahead.transmission + clusters, REPORTED: ahead.reporting}
    for place, (name, each) in enumerate(density.streams.items()):
        found[f"of {name}"] = each.ahead(values, past.departures[name], normals[:, 5 + 2 * place : 7 + 2 * place])
    return found


def run_days(
    given: tuple[Model, tuple[Signal, ...]],
    leaves: list[Array],
    start: State,
    inputs: Values,
    days: Array,
    steps: Array,
) -> tuple[Values, State, Array]:
    """Give the signals on the first so many `days`, and the last state.

    Also give the highest rate a head at which any state is left or the infections grow, which the `steps` must resolve.
    """
    dynamics, signals = Dynamics.of(jax.tree.unflatten(jax.tree.structure(given[0]), leaves)), given[1]
    nothing, length = {each.key: jnp.zeros(each.shape) for each in signals if each.is_flow}, len(inputs[TRANSMISSION])

    def day(t: Array, carry: tuple[Values, State, Array]) -> tuple[Values, State, Array]:
        found, state, fastest = carry
        today = dynamics.under({name: each[t] for name, each in inputs.items()})

        def step(k: Array, y: _Counted) -> _Counted:
            return advance(partial(_field, signals), t + k / steps, 1 / steps, y, today, FixedSteps(RK4, looped=True))

        after, own = jax.lax.fori_loop(0, steps, step, (state, nothing))
        own |= {each.key: each.now(today, 1.0 * t, state) for each in signals if not each.is_flow}
        flows = [each for each in today.flows(1.0 * t, state) if each.people]
        pairs = [(each.rate, state[each.source]) for each in flows if each.source is not None]
        pairs += [(jnp.sum(each.rate), state[each.target].sum()) for each in flows if each.transmits and each.target]
        rates = [jnp.max(jnp.abs(rate) / (jnp.abs(people) + 1e-9)) for rate, people in pairs]
        return (
            {key: jnp.asarray(each).at[t].set(own[key]) for key, each in found.items()},
            after,
            jnp.array([fastest, *rates]).max(),
        )

    blank: Values = {each.key: jnp.zeros((length, *each.shape)) for each in signals}
    return jax.lax.fori_loop(0, days, day, (blank, start, np.zeros(())))


def _field(signals: tuple[Signal, ...], t: Scalar, y: _Counted, dynamics: Dynamics) -> _Counted:
    flows = dynamics.flows(t, y[0])
    return net_rates(flows, y[0]), {each.key: each.rate(flows) for each in signals if each.is_flow}

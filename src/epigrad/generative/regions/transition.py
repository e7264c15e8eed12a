"""One model running in many regions, which infect each other and react to their own counts."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp

from epigrad._xla.vmap_last_axis import vmap_last_axis
from epigrad.core.arrays import Array, Matrix, Number, Scalar, Vector
from epigrad.core.dynamics import Dynamics, incidence, net_rates
from epigrad.core.model import State
from epigrad.core.parameters import Declaration
from epigrad.core.rollout import RK4, FixedSteps, advance
from epigrad.core.signals import Signal
from epigrad.core.solver import Field
from epigrad.generative.regions.kinds import Kinds
from epigrad.generative.state_space import WEEK
from epigrad.infer.parameter import Values
from epigrad.models.conventions import EVER_INFECTED

#: Steps a week, from the fastest. A fit moves down the list until it agrees with the next; the last only checks.
#: A single step is unstable for the most active class once cv2 passes about 9, which a wide prior allows.
GRIDS = (2, 4, 14, 56, 224)
LONGEST_LAG = 2 * WEEK
COUPLING = Declaration(low=0, high=1, high_included=False)
#: The states, and the infections since the week began.
_Counted = tuple[State, Vector]


class RegionalState(NamedTuple):
    """Every region at the start of a week, with the regions on the last axis.

    `infections` are those per person so far. People's caution responds to `seen`, an exponentially weighted mean of the
    daily reports per person. `latest` is the present rate of reports, and `recalled` holds the average of `seen` over
    the last week, over the week before, and so on.
    """

    states: State
    infections: Vector
    seen: Vector
    latest: Vector
    recalled: tuple[Vector, ...]


class Incidence(NamedTuple):
    """A week's `new` infections a head, and the mean share who were `infected` during it."""

    new: Vector
    infected: Vector


class Week(NamedTuple):
    """One week, or all of them on a first axis. `cases` bridges gaps, and `before` is that of the week before.

    `named` is the part of log transmission that covariates and processes give.
    """

    t: Array
    cases: Array
    before: Array
    known: Array
    scored: Array
    named: Array
    reporting: Array
    inputs: Values


def caution_at(seen: Any, caution: Number, bend: Number) -> Vector:
    """Give the fall in log transmission. It is `caution` when reports are `seen` at 1, and grows slowly past `bend`."""
    return caution / jnp.log1p(1 / bend) * jnp.log1p(seen / bend)


@dataclass(frozen=True)
class CoupledRegions:
    """The `Transition` of the regions, under one draw of the parameters. `shares` are their shares of all people.

    Its time is that of the reports. `delay` holds the shares of infections that are reported after 0 weeks, 1 week and
    so on. Without `destinations`, travellers meet the whole nation. It reads the `signals` as each week begins.
    """

    dynamics: Dynamics
    values: Values
    shares: Vector
    usual_peak: Array
    kinds: Kinds
    steps: int
    delay: Vector
    destinations: Matrix | None
    signals: tuple[Signal, ...]

    def start(self, infected: Vector, reported: Vector, inputs: Values) -> RegionalState:
        """Take the model's own start in each region, but with these shares `infected`."""
        first = {name: value for name, value in self.dynamics.start().items() if name not in self.kinds.nobody()}
        states = {name: jnp.repeat(value[..., None], len(reported), axis=-1) for name, value in first.items()}
        now = RegionalState(states, 0 * reported, reported, reported, (reported,) * (len(self.delay) + 1))
        return self.rescaled(now, jnp.log(infected / self.infected(now)), 0.0, inputs)[0]

    def infected(self, now: RegionalState) -> Vector:
        """Give the share of each region's people who carry infection."""
        first, *others = (now.states[name].reshape(-1, len(self.shares)).sum(axis=0) for name in self.kinds.infected)
        return sum(others, first)

    def own_force(self, infected: Vector) -> Vector:
        """Give the share of each region's force of infection that comes from its own infected."""
        own = (1 - self.values["coupling"]) * infected
        return own / (own + self.values["coupling"] * self._visited(infected))

    def _visited(self, infected: Vector) -> Array:
        """Give the share who are infected where each region's people travel."""
        return self.shares @ infected if self.destinations is None else (self.destinations * infected).sum(axis=1)

    def rescaled(
        self, now: RegionalState, change: Vector, t: Array | float, inputs: Values
    ) -> tuple[RegionalState, Vector]:
        """Multiply the infected by exp(`change`), taking them from the states that infection draws on.

        Also give the log of the daily infections per infected person, at a transmission of 1.
        """

        def infecting(t: Scalar, state: State) -> tuple[State, Array]:
            state = state | self.kinds.nobody()
            flows = [flow for flow in self.dynamics.under(inputs).flows(t, state) if flow.transmits]
            return net_rates(flows, state), incidence(flows)

        rates, new = vmap_last_axis(infecting, now.states)(t, now.states)
        infected, factor = self.infected(now), jnp.exp(change)
        more = (factor - 1) * infected
        states = {
            name: value * factor if name in self.kinds.carriers else value + rates[name] * (more / new)
            for name, value in now.states.items()
        }
        return now._replace(states=states, infections=now.infections + more), jnp.log(new / infected)

    def caution(self, now: RegionalState) -> Vector:
        """Give the fall in log transmission over the coming week, if reports stay as they are."""
        late, bend = self.values["caution_lag"] / LONGEST_LAG, self.values["caution_bend"]
        # These weights on this week and the two before it have the mean `caution_lag`.
        weights, weeks = (
            ((1 - late) ** 2, 2 * late * (1 - late), late**2),
            (self._over_a_week(now, now.latest), *now.recalled),
        )
        seen = sum(
            self.delay[k] * each * weeks[k + j] for k in range(len(self.delay)) for j, each in enumerate(weights)
        )
        return caution_at(seen / self.usual_peak, self.values["caution"], bend)

    def _over_a_week(self, now: RegionalState, rate: Vector) -> Vector:
        """Average the fading mean of the reports over a week in which they come at this `rate`."""
        forgetting = WEEK / self.values["caution_days"]
        return rate + (now.seen - rate) * (-jnp.expm1(-forgetting) / forgetting)

    def explained(self, now: RegionalState, week: Week) -> Vector:
        """Give the part of the week's log transmission that is not chance."""
        return week.named - self.caution(now)

    def step(self, state: RegionalState, inputs: Week, noise: Vector) -> tuple[RegionalState, Incidence]:
        """Solve a week, with `noise` added to log transmission. People have yet to see its reports."""
        return self.solve(state, noise + self.explained(state, inputs), inputs.t, inputs.inputs)

    def solve(
        self, now: RegionalState, log_transmission: Vector, t: Array, inputs: Values
    ) -> tuple[RegionalState, Incidence]:
        """Solve the equations over a week, by fixed Runge-Kutta steps."""
        field = self._field(now, jnp.exp(log_transmission), inputs)
        # Counting from zero avoids a difference of sums, which can round to zero or below.
        start: _Counted = now.states, jnp.zeros_like(now.seen)
        states, new = advance(field, t, WEEK, start, None, FixedSteps(RK4, self.steps, looped=True))
        after = now._replace(states=states, infections=now.infections + new)
        first, last = self.infected(now), self.infected(after)
        # Simpson's rule, for exponential growth.
        return after, Incidence(new, (first + 4 * jnp.sqrt(first * last) + last) / 6)

    def having_seen(self, after: RegionalState, passed: Incidence, reported: Vector) -> RegionalState:
        """Let people see the week's `reported` cases a head."""
        rate, kept = reported / WEEK, jnp.exp(-WEEK / self.values["caution_days"])
        return after._replace(
            seen=rate + (after.seen - rate) * kept,
            latest=rate * self.infected(after) / passed.infected,
            recalled=(self._over_a_week(after, rate), *after.recalled[:-1]),
        )

    def ever_infected(self, now: RegionalState, t: Array, inputs: Values) -> Vector:
        """Give the model's own series of that name if it has one, and otherwise all infections so far."""

        def series(t: Scalar, state: State) -> Number | None:
            model, y, u = self.dynamics.under(inputs).at(t, state | self.kinds.nobody())
            return model.series(t, y, u).get(EVER_INFECTED)

        own = vmap_last_axis(series, now.states)(t, now.states)
        return now.infections if own is None else jnp.asarray(own)

    def measured(self, now: RegionalState, t: Array, inputs: Values) -> Values:
        """Give seven times the value of each of the `signals`."""

        def read(t: Scalar, state: State) -> Values:
            dynamics = self.dynamics.under(inputs)
            return {each.key: WEEK * each.now(dynamics, t, state | self.kinds.nobody()) for each in self.signals}

        return vmap_last_axis(read, now.states)(t, now.states) if self.signals else {}

    def _field(self, now: RegionalState, transmission: Vector, inputs: Values) -> Field:
        """Build the vector field, in which people make a share `coupling` of their contacts by travel.

        Within the week, the infected at their destinations change as the nation's do, which spares a matrix product.
        """
        dynamics, carriers, like = self.dynamics.under(inputs), self.kinds.carriers, now.states
        coupling = jnp.full(len(self.shares), self.values["coupling"])
        at_home = 1 - coupling
        if self.destinations is not None:
            coupling *= self._visited(infected := self.infected(now)) / (self.shares @ infected)

        def one(t: Scalar, state: State, met: State, transmission: Array) -> tuple[State, Array]:
            whole = state | self.kinds.nobody()
            pairs = zip(dynamics.flows(t, whole), dynamics.flows(t, whole | met), strict=True)
            flows = [replace(own, rate=mixed.rate * transmission) if own.transmits else own for own, mixed in pairs]
            rates = net_rates(flows, whole)
            return {name: rates[name] for name in state}, incidence(flows)

        every = vmap_last_axis(one, like, {name: like[name] for name in carriers}, coupling)

        def field(t: Scalar, counted: _Counted, _: None) -> _Counted:
            states = counted[0]
            met = {
                name: at_home * states[name] + jnp.tensordot(states[name] @ self.shares, coupling, 0)
                for name in carriers
            }
            return every(t, states, met, transmission)

        return field

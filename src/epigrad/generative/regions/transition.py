"""One model running in many regions, which infect each other and react to their own counts."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import jax.numpy as jnp

from epigrad._xla.vmap_last_axis import vmap_last_axis
from epigrad.core.arrays import Array, Number, Scalar, Vector
from epigrad.core.dynamics import Dynamics, incidence, net_rates
from epigrad.core.model import State
from epigrad.core.parameters import Declaration
from epigrad.core.rollout import RK4, FixedSteps, advance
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
    the last week and over the week before.
    """

    states: State
    infections: Vector
    seen: Vector
    latest: Vector
    recalled: tuple[Vector, Vector]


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


@dataclass(frozen=True)
class CoupledRegions:
    """The `Transition` of the regions, under one draw of the parameters. `shares` are their shares of all people."""

    dynamics: Dynamics
    values: Values
    shares: Vector
    usual_peak: Array
    kinds: Kinds
    steps: int

    def start(self, infected: Vector, reported: Vector, inputs: Values) -> RegionalState:
        """Take the model's own start in each region, but with these shares `infected`."""
        first = {name: value for name, value in self.dynamics.start().items() if name not in self.kinds.nobody()}
        states = {name: jnp.repeat(value[..., None], len(reported), axis=-1) for name, value in first.items()}
        now = RegionalState(states, 0 * reported, reported, reported, (reported, reported))
        return self.rescaled(now, jnp.log(infected / self.infected(now)), 0.0, inputs)[0]

    def infected(self, now: RegionalState) -> Vector:
        """Give the share of each region's people who carry infection."""
        first, *others = (now.states[name].reshape(-1, len(self.shares)).sum(axis=0) for name in self.kinds.infected)
        return sum(others, first)

    def own_force(self, infected: Vector) -> Vector:
        """Give the share of each region's force of infection that comes from its own infected."""
        own = (1 - self.values["coupling"]) * infected
        return own / (own + self.values["coupling"] * (self.shares @ infected))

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
        """Give the fall in log transmission over the coming week, if reports stay as they are.

        It is `caution` at a usual peak, and grows by less than in proportion beyond `caution_bend` of one.
        """
        late, bend = self.values["caution_lag"] / LONGEST_LAG, self.values["caution_bend"]
        # These weights on this week and the two before it have the mean `caution_lag`.
        seen = (1 - late) ** 2 * self._over_a_week(now, now.latest)
        seen += 2 * late * (1 - late) * now.recalled[0] + late**2 * now.recalled[1]
        return self.values["caution"] / jnp.log1p(1 / bend) * jnp.log1p(seen / (self.usual_peak * bend))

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
        field = self._field(now.states, jnp.exp(log_transmission), inputs)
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
            recalled=(self._over_a_week(after, rate), after.recalled[0]),
        )

    def ever_infected(self, now: RegionalState, t: Array, inputs: Values) -> Vector:
        """Give the model's own series of that name if it has one, and otherwise all infections so far."""

        def series(t: Scalar, state: State) -> Number | None:
            model, y, u = self.dynamics.under(inputs).at(t, state | self.kinds.nobody())
            return model.series(t, y, u).get(EVER_INFECTED)

        own = vmap_last_axis(series, now.states)(t, now.states)
        return now.infections if own is None else jnp.asarray(own)

    def _field(self, like: State, transmission: Vector, inputs: Values) -> Field:
        """Build the vector field, in which a share `coupling` of the infected whom people meet are from all regions."""
        dynamics, carriers = self.dynamics.under(inputs), self.kinds.carriers
        coupling = jnp.full(len(self.shares), self.values["coupling"])
        at_home = 1 - coupling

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

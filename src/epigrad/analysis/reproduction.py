"""Reproduction numbers, and the herd-immunity threshold."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree

from epigrad._xla.compile import Compiler
from epigrad.analysis.next_generation import Generations
from epigrad.analysis.watching import Counted, to_root, watch
from epigrad.core.arrays import Array, Inputs, Scalar, Truth, Vector
from epigrad.core.dynamics import Dynamics, incidence, net_rates
from epigrad.core.jumps import Jumps
from epigrad.core.model import Model, State
from epigrad.core.module import with_values
from epigrad.core.numerics import last_true
from epigrad.core.roles import Roles, total
from epigrad.core.simulate import MAX_DAYS, Trajectory, prepared
from epigrad.core.solver import Solver

#: Uneven days far ahead, by when any measure has come or gone and only the seasons are left.
_FAR_AHEAD = MAX_DAYS / 2 + 730 * np.sort(np.arange(24) * 0.618 % 1)
#: The share who start a wave in a model that begins with nobody infected.
_FIRST = 1e-9


def reproduction_number(model: Model, run: Trajectory | None = None, inputs: Inputs | None = None) -> Array:
    """R0 of a model, or R_t at each time of a run.

    Both come from the next-generation matrix of the flows, unless the model has them in closed form.

    Args:
        model: The model, with a number for each parameter.
        run: A run from `simulate`, to get R_t at each of its times in place of R0.
        inputs: As in `simulate`. By default they are those of the `run`, or none.
    """
    dynamics = Dynamics.of(*prepared(model, run.inputs if run is not None and inputs is None else inputs))
    if run is not None:
        return _along(dynamics, run.t, run.states)
    return _basic(dynamics)


def along_once(model: Model, run: Trajectory, inputs: Inputs) -> Vector:
    """R_t at each time of a run, as `simulate_once` would give it."""
    return Compiler().call(_along, Dynamics.of(*prepared(model, inputs)), run.t, run.states)


@jax.jit
def _along(dynamics: Dynamics, times: Vector, states: State) -> Vector:
    return jax.lax.map(lambda point: reproduction_at(dynamics, *point), (times, states))


@jax.jit
def _basic(dynamics: Dynamics) -> Array:
    closed = {} if dynamics.inputs else dynamics.model.closed_forms()
    return jnp.asarray(closed["r0"] if "r0" in closed else derived_r0(dynamics))


def reproduction_at(dynamics: Dynamics, t: Scalar, state: State) -> Scalar:
    """R_t in one state: the model's own series `r_t` if it has one, or else by the next-generation matrix."""
    closed = _closed_r_t(dynamics, t, state)
    return derived_reproduction(dynamics, t, state) if closed is None else closed


def _closed_r_t(dynamics: Dynamics, t: Scalar, state: State) -> Scalar | None:
    model, y, u = dynamics.at(t, state)
    return model.series(t, y, u).get("r_t")


def derived_reproduction(dynamics: Dynamics, t: Scalar, state: State) -> Scalar:
    """R_t from the flows alone."""
    return Generations(dynamics, t, state).reproduction(dynamics, t, state)


def derived_r0(dynamics: Dynamics) -> Scalar:
    """R0 from the flows alone: R_t in the disease-free state at time 0. NaN under seasons, when no one day gives it."""
    r0 = derived_reproduction(dynamics, jnp.zeros(()), disease_free(dynamics))
    return jnp.where(is_seasonal(dynamics) | ~(r0 >= 0), jnp.nan, r0)


def is_seasonal(dynamics: Dynamics) -> Truth:
    """Whether the reproduction number among the uninfected goes on changing with time for ever."""
    if not Jumps.of(fixed := jax.lax.stop_gradient(dynamics), fixed.start()).timed:
        return jnp.array(False)
    state = unseeded(fixed)
    found = jax.lax.map(lambda t: derived_reproduction(fixed, t, state), _FAR_AHEAD)
    return jnp.minimum(jnp.diff(found).max(), -jnp.diff(found).min()) > 1e-6 * found.max()


def disease_free(dynamics: Dynamics) -> State:
    """The start without its first infected. Where the susceptible are renewed, the state that this settles to.

    In a population that grows or shrinks for ever, its make-up settles, and its size is taken as at the start.
    """
    roles, state = Roles.of(dynamics), unseeded(dynamics)
    if not roles.renewing:
        return state
    steady, found = _settled(dynamics, roles, state, diluted=False)
    if not roles.births:
        return steady
    return jax.lax.cond(found, lambda: steady, lambda: _settled(dynamics, roles, state, diluted=True)[0])


def has_steady_size(dynamics: Dynamics) -> Truth:
    """Whether births and deaths bring the population without infection to a steady size."""
    roles = Roles.of(dynamics)
    return _settled(dynamics, roles, unseeded(dynamics), diluted=False)[1] if roles.births else jnp.array(True)


def _settled(dynamics: Dynamics, roles: Roles, state: State, diluted: bool) -> tuple[State, Truth]:
    """The steady state with no infection, and whether it holds people. `diluted` takes out the population's growth."""
    people, unravel = ravel_pytree({name: state[name] for name in roles.people})
    healthy, size = dynamics.under({"transmission": 0.0}), total(state, roles.people)

    def rates(people: jax.Array) -> Vector:
        change = healthy.rates(jnp.zeros(()), {**state, **unravel(people)})[0]
        flat = ravel_pytree({name: change[name] for name in roles.people})[0]
        return flat - people * flat.sum() / people.sum() if diluted else flat

    def settle(people: jax.Array, _: None) -> tuple[jax.Array, None]:
        # Backward Euler with a huge step: unlike Newton's method, it keeps whatever the flows conserve.
        jacobian = jax.jacfwd(rates)(people)
        damping = 1e-8 * jnp.abs(jax.lax.stop_gradient(jacobian)).max() + 1e-100
        return people + jnp.linalg.solve(damping * jnp.eye(len(people)) - jacobian, rates(people)), None

    if diluted:
        # The search must start from those who are born, or it finds a make-up with negative shares.
        born = ravel_pytree({name: state[name] * (name not in roles.touched) for name in roles.people})[0]
        people = born * size / born.sum()
    steady = {**state, **unravel(jax.lax.scan(settle, people, length=12)[0])}
    living = total(steady, roles.living) / size
    lowest = jnp.array([steady[name].min() for name in roles.living]).min() / size
    return steady, (living > 1e-3) & (living < 1e3) & (lowest > -1e-6)


def unseeded(dynamics: Dynamics) -> State:
    """The start without its first infected."""
    if "i0" in dynamics.model.declarations():
        return Dynamics.of(with_values(dynamics.model, {"i0": jnp.zeros_like(dynamics.model.i0)})).start()  # type: ignore[attr-defined]
    roles, state = Roles.of(dynamics), dynamics.start()
    cleared = Generations(dynamics, jnp.zeros(()), state).cleared(state)
    growth = 1 + (total(state, roles.people) - total(cleared, roles.people)) / total(state, roles.susceptible)
    return {name: value * growth if name in roles.susceptible else value for name, value in cleared.items()}


def herd_immunity_threshold(model: Model, solver: Solver | None = None) -> Scalar:
    """The share immune through infection at which R_t, unrestricted, falls to 1. NaN where there is none."""
    closed = model.closed_forms()
    if "herd_immunity_threshold" in closed:
        return closed["herd_immunity_threshold"]
    return derived_threshold(Dynamics.of(model), solver or Solver(adjoint=diffrax.RecursiveCheckpointAdjoint(64)))


def derived_threshold(dynamics: Dynamics, solver: Solver) -> Scalar:
    """The threshold from the flows alone, along a wave in which nobody is vaccinated, at the rates of time 0."""
    roles, zero = Roles.of(dynamics), jnp.zeros(())
    generations = Generations(dynamics, zero, dynamics.start())
    before, start = _before_and_seeded(dynamics, roles, generations)
    untouched = tuple(name for name in roles.people if name not in roles.touched)

    def field(t: Scalar, y: Counted, dynamics: Dynamics) -> Counted:
        flows = dynamics.flows(zero, y[0])
        kept = [flow for flow in flows if flow.transmits or flow.source not in untouched or flow.target is None]
        return net_rates(kept, y[0]), incidence(flows)

    def excess(t: Scalar, state: State, dynamics: Dynamics) -> Scalar:
        closed = _closed_r_t(dynamics, zero, state)
        return (generations.reproduction(dynamics, zero, state) if closed is None else closed) - 1

    def stop(t: Scalar, y: Counted, dynamics: Dynamics) -> Truth:
        return jnp.logical_not(excess(t, y[0], dynamics) > 0) | (roles.renewing & (t > MAX_DAYS))

    run = watch(field, dynamics, start, solver, lambda step, _: step.t1, stop)

    def path(s: Scalar, before: State, start: State, step: diffrax.AbstractLocalInterpolation) -> tuple[Scalar, State]:
        """From −1 to 0 the first infected arrive, who may be past the threshold already; from 0 to 1 the last step."""
        t = step.t0 + jnp.maximum(s, 0) * (step.t1 - step.t0)
        parts = before, start, step.evaluate(t)[0]
        return t, jax.tree.map(lambda a, b, c: jnp.where(s < 0, b + s * (b - a), c), *parts)

    fixed, ends = jax.lax.stop_gradient((dynamics, (before, start, run.step)))
    s = last_true(lambda s: excess(*path(s, *ends), fixed) > 0, -1.0, 1.0)
    slope = jax.jvp(lambda s: excess(*path(s, *ends), fixed), (s,), (jnp.ones(()),))[1]
    left = excess(*path(s, *ends), fixed)
    spreads = s > -1
    shift = to_root(lambda shift: excess(*path(s + shift, before, start, run.step), dynamics), slope, spreads)
    state = path(s + shift, before, start, run.step)[1]
    immune = total(state, roles.touched) if roles.births else total(start, roles.people) - total(state, untouched)
    immune /= roles.everyone(start)
    if roles.births:
        immune /= jnp.where(has_steady_size(dynamics), 1, total(state, roles.people) / total(start, roles.people))
    leaves_immune = (
        total(generations.cleared(jax.tree.map(jnp.ones_like, start)), roles.touched) > 0 if roles.renewing else True
    )
    found = run.ok & (jnp.abs(left) < 1e-6) & leaves_immune
    return jnp.where(is_seasonal(dynamics), jnp.nan, jnp.where(spreads, jnp.where(found, immune, jnp.nan), 0.0))


def _before_and_seeded(dynamics: Dynamics, roles: Roles, generations: Generations) -> tuple[State, State]:
    """The state before a wave and as it starts. Where immunity is renewed, none is left from earlier waves."""
    before, start = unseeded(dynamics), dynamics.start()
    ones = jax.tree.map(jnp.ones_like, start)
    carries = jax.tree.map(jnp.subtract, ones, generations.cleared(ones))
    nobody = total(jax.tree.map(jnp.multiply, carries, start), roles.touched + roles.other) == 0
    first = jnp.where(nobody, _FIRST * total(start, roles.people), 0.0)
    start = {name: value + first * carries[name] for name, value in start.items()}
    if roles.renewing:
        free, immune = disease_free(dynamics), total(before, roles.touched) > 0
        shift = {name: jnp.where(immune, free[name] - before[name], 0.0) for name in start}
        before, start = (jax.tree.map(jnp.add, each, shift) for each in (before, start))
    return before, start

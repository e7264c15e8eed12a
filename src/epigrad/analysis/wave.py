"""The outcomes of a wave: its size and its peak."""

from dataclasses import fields

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp

from epigrad.analysis.reproduction import herd_immunity_threshold, unseeded
from epigrad.analysis.watching import Counted, to_root, watch
from epigrad.core.arrays import Input, Inputs, Number, Scalar, Truth
from epigrad.core.draws import Draws
from epigrad.core.dynamics import Dynamics
from epigrad.core.jumps import Jumps
from epigrad.core.model import Model, State
from epigrad.core.numerics import last_true
from epigrad.core.roles import ROUGHLY_ONE, Roles, total
from epigrad.core.second_order import solved
from epigrad.core.simulate import MAX_DAYS, EachDraw, counted_field, day_by_day, failure, of_draw, prepared, under_paths
from epigrad.core.solver import Solver, require
from epigrad.errors import InputError

#: A wave at r0 = 1 from one case in a billion takes 200,000 steps to end.
WAVE_SOLVER = Solver(max_steps=2**19)
# A change in the rates can restart a wave, so the solve goes on this long after their last jump, or in all if they
# change in any other way.
_AFTER_JUMP, _UNDER_FUNCTION = 365.0, 3650.0


class Outcomes(eqx.Module):
    """The outcomes of a wave. An outcome that does not exist is NaN, and `analyze` gives the reason.

    Attributes:
        final_size: The share ever infected as t → ∞, the first infected included.
        peak_prevalence: The highest share infectious at one time.
        peak_time: The time of that peak.
        attack_at_peak: The share ever infected by the time of the peak.
        herd_immunity_threshold: The share immune through infection at which R_t, with no restriction, falls to 1.
    """

    final_size: Scalar
    peak_prevalence: Scalar
    peak_time: Scalar
    attack_at_peak: Scalar
    herd_immunity_threshold: Scalar


def outcomes(model: Model | Draws, inputs: Inputs | None = None, *, solver: Solver | None = None) -> Outcomes:
    """The size and the peak of the wave that a model makes, and its herd-immunity threshold.

    It works under `jax.jit`, `jax.vmap`, `jax.grad` and `jax.hessian`, through the parameters and through the inputs.

    Args:
        model: The model, with a number for each parameter. Or a fit's draws, which give an array of each outcome. Each
            starts from its state and follows its fitted paths, which then stay as on the last fitted day.
        inputs: Constants or paths for `x`, `transmission`, an input of the model's own or any parameter, as in
            `simulate`.
        solver: How to integrate the wave. The default is adaptive, with tight tolerances, and allows enough steps for a
            very slow wave.
    """
    if isinstance(model, Draws):
        found, ok = _of_draws(*under_paths(model, inputs, model._days_fitted), solver or WAVE_SOLVER)
        return require(found, ok, failure(model[0].models))
    found, ok = solved(_outcomes, *prepared(model, inputs), solver=solver or WAVE_SOLVER)
    return require(found, ok, failure(model))


@jax.jit
def _outcomes(model: Model, inputs: dict[str, Input], solver: Solver) -> tuple[Outcomes, Truth]:
    values, _, ok = derived_wave(Dynamics.of(model, inputs), solver)
    values |= {} if inputs else model.closed_forms()
    values["herd_immunity_threshold"] = herd_immunity_threshold(model, solver)
    return Outcomes(*(values[field.name] for field in fields(Outcomes))), ok


@jax.jit
def _of_draws(draws: EachDraw, given: dict[str, Input], solver: Solver) -> tuple[Outcomes, Truth]:
    def one(draw: EachDraw) -> tuple[Outcomes, Truth]:
        dynamics = of_draw(draw, given)
        values, _, ok = derived_wave(dynamics, solver, draw[1])
        values["herd_immunity_threshold"] = herd_immunity_threshold(dynamics.model, solver)
        return Outcomes(*(values[field.name] for field in fields(Outcomes))), ok

    return jax.lax.map(one, draws)


def derived_wave(
    dynamics: Dynamics, solver: Solver, start: State | None = None
) -> tuple[dict[str, Number], State, Truth]:
    """The size and the peak from the flows alone; the state in which the wave ends; and whether the solve held."""
    roles, start = Roles.of(dynamics), start or dynamics.start()
    if not dynamics.model.has_population:
        raise InputError(
            f"{type(dynamics.model).__name__} has no population, so its wave has no peak or end. Simulate it."
        )
    if dynamics.model.discrete:
        return _discrete_wave(dynamics, roles)
    jumps, imported = Jumps.of(dynamics, start), has_imports(dynamics)
    earliest = _UNDER_FUNCTION if jumps.timed else -1.0
    if jumps.times is not None:
        # A time beyond any run, such as 1e9, stands for never.
        earliest = jnp.maximum(earliest, jnp.where(jumps.times < 10 * MAX_DAYS, jumps.times, 0).max() + _AFTER_JUMP)  # type: ignore[assignment]

    def stop(t: Scalar, y: Counted, dynamics: Dynamics) -> Truth:
        return (t > jax.lax.stop_gradient(earliest)) & (_is_over(roles, t, y, dynamics) | (imported & (t > MAX_DAYS)))

    run = watch(counted_field, dynamics, start, solver, _height, stop)
    t, (state, infections) = _peak(run.step, dynamics)
    first, everyone = total(start, roles.touched), roles.everyone(start)
    height, last = _prevalence(t, (state, infections), dynamics), _prevalence(run.t, run.y, dynamics)
    # Prevalence that only climbs towards its endemic level has no peak.
    peaks = (height > last * (1 + 1e-6)) | (t == 0)
    renewed = roles.renewal(dynamics.flows(run.t, run.y[0])) > jnp.zeros(())
    ends = run.stopped & ~renewed & ~(imported & (run.t > MAX_DAYS))
    living = jnp.where(peaks, total(state, roles.living), total(run.y[0], roles.living))
    grown = roles.births & (living > ROUGHLY_ONE * jnp.maximum(total(start, roles.people), 1))
    highest = jnp.where(peaks, height, last)
    # Among hosts and vectors, the prevalence is still the share that the model says it is, unless it counts heads.
    unit = jnp.where(jnp.isnan(everyone) & (highest <= 1), 1.0, everyone)
    values: dict[str, Number] = {
        "final_size": _share(first + run.y[1], everyone, ends),
        "peak_prevalence": _share(highest, unit, ~grown),
        "peak_time": jnp.where(peaks & ~grown, t, jnp.nan),
        "attack_at_peak": _share(first + infections, everyone, peaks & ~grown),
    }
    return values, run.y[0], run.ok


def has_imports(dynamics: Dynamics) -> Truth:
    """Whether people are still being infected in the far future, even if nobody is infectious."""
    fixed = jax.lax.stop_gradient(dynamics)
    return fixed.rates(jnp.asarray(MAX_DAYS, float), unseeded(fixed))[1] > 0


def _share(people: Scalar, everyone: Scalar, exists: Truth) -> Scalar:
    """NaN if it does not exist, in a way that leaves the derivatives of other values alone."""
    known = ~jnp.isnan(everyone)
    return jnp.where(exists & known, people / jnp.where(known, everyone, 1.0), jnp.nan)


def _discrete_wave(dynamics: Dynamics, roles: Roles) -> tuple[dict[str, Number], State, Truth]:
    """The outcomes over whole days, as shares although the states may be head counts."""
    start = dynamics.start()
    (states, infections), valid = day_by_day(dynamics, start)
    people = total(start, roles.people)
    prevalence = jax.vmap(lambda state: _prevalence(0.0, (state, 0.0), dynamics))(states) / people
    infected, day = (total(start, roles.touched) + infections) / people, prevalence.argmax()
    values = {
        "final_size": jnp.where(infected[-1] - infected[-1000] <= 1e-8 * infected[-1], infected[-1], jnp.nan),
        "peak_prevalence": prevalence[day],
        "peak_time": day.astype(float),
        "attack_at_peak": infected[day],
    }
    return values, {name: days[-1] for name, days in states.items()}, valid[-1]


def _prevalence(t: Scalar, y: Counted, dynamics: Dynamics) -> Scalar:
    model, names, _ = dynamics.at(t, y[0])
    return model.prevalence(names)


def _growth(t: Scalar, y: Counted, dynamics: Dynamics) -> Scalar:
    """The rate of change of prevalence."""
    return jax.jvp(lambda y: _prevalence(t, y, dynamics), (y,), (counted_field(t, y, dynamics),))[1]


def _height(step: diffrax.AbstractLocalInterpolation, dynamics: Dynamics) -> Scalar:
    """About the highest prevalence within a step. A step that contains a peak scores above its neighbours."""

    def at(t: Scalar) -> Scalar:
        return _prevalence(t, step.evaluate(t), dynamics)

    (first, rise), (last, fall) = (jax.jvp(at, (t,), (jnp.ones(()),)) for t in (step.t0, step.t1))
    ends, top = jnp.maximum(first, last), at(step.t0 + (step.t1 - step.t0) * rise / (rise - fall))
    turns = (rise * (step.t1 - step.t0) > 1e-14 * ends) & (fall <= 0)
    return jnp.where(turns, jnp.maximum(top, ends) * (1 + 1e-8), ends)


def _is_over(roles: Roles, t: Scalar, y: Counted, dynamics: Dynamics) -> Truth:
    """Whether infection has died out for good, or has settled at an endemic level."""
    rates, new = counted_field(t, y, dynamics)
    growth, so_far = _growth(t, y, dynamics), y[1] + total(y[0], roles.touched)
    spent = (new + jnp.abs(growth)) * (t + 1) <= 1e-9 * so_far
    over = spent & (growth * (t + 1) <= 1e-6 * _prevalence(t, y, dynamics))
    if roles.renewing:
        steady = sum(jnp.abs(rates[name]).sum() for name in roles.people) <= 1e-8 * new
        over |= (roles.renewal(dynamics.flows(t, y[0])) > 0) & (steady | (t > MAX_DAYS))
    return over


def _peak(step: diffrax.AbstractLocalInterpolation, dynamics: Dynamics) -> tuple[Scalar, Counted]:
    """The time and the state of the highest prevalence in `step`: a smooth top, or one of the step's ends."""
    fixed_step, fixed = jax.lax.stop_gradient((step, dynamics))
    t = last_true(lambda t: _growth(t, fixed_step.evaluate(t), fixed) > 0, step.t0, step.t1)
    y = step.evaluate(t)
    rates = counted_field(t, y, dynamics)
    left, bend = jax.jvp(lambda t, y: _growth(t, y, dynamics), (t, y), (jnp.ones(()), rates))
    smooth = jnp.abs(left) < -1e-6 * bend * (fixed_step.t1 - fixed_step.t0)
    # At a kink the step ends on the input's jump, so the end carries the derivative by the time of that jump.
    end = jnp.where(t - step.t0 < step.t1 - t, step.t0, step.t1)
    turns = jax.jvp(lambda t, y: counted_field(t, y, dynamics), (t, y), (jnp.ones(()), rates))[1]

    def later(shift: Scalar) -> Counted:
        return jax.tree.map(lambda value, rate, turn: value + shift * (rate + shift * turn / 2), y, rates, turns)

    shift = jnp.where(smooth, to_root(lambda shift: _growth(t + shift, later(shift), dynamics), bend, smooth), end - t)
    return t + shift, later(shift)

"""Equilibria and their stability, for models in which births or the loss of immunity renew the susceptible."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from epigrad.analysis.branches import Event, Tracer
from epigrad.analysis.steady import VALUE, Steady, free_point, is_stable
from epigrad.core.arrays import Input, Inputs, Matrix, Number, Scalar, Vector
from epigrad.core.model import Model, State
from epigrad.core.module import values_of, with_values
from epigrad.core.simulate import prepared
from epigrad.errors import InputError

T = TypeVar("T")

NONE = (
    "has no isolated equilibria: nothing renews its susceptible, so every state without infection is at rest, or its "
    "rates or its population keep changing. Equilibria need births or a loss of immunity, and inputs that come to rest."
)


@dataclass(frozen=True)
class Equilibrium:
    """A steady state. It is `stable` if all `eigenvalues` of the Jacobian there have negative real parts."""

    state: State
    prevalence: Scalar
    stable: bool
    eigenvalues: np.ndarray


def equilibria(model: Model, inputs: Inputs | None = None) -> list[Equilibrium]:
    """The disease-free equilibrium and the endemic ones, by rising prevalence.

    The search cannot run under `jax.jit`. `jax.grad` of a state or a prevalence works, by implicit differentiation.

    Args:
        model: The model, with a number for each parameter.
        inputs: As in `simulate`, but each must end up constant: a number, or a `Steps`, whose last value is used.
    """
    steady = at_rest(*prepared(model, inputs))
    if steady is None:
        raise InputError(f"{type(model).__name__} {NONE}")
    fixed = plain(steady)
    free, reproduction = fixed.free(1.0)
    found = [] if np.isnan(reproduction) else [(free, free_point(steady, 1.0)[0])]
    found += [(z, _endemic(steady, z)) for z in fixed.endemic(1.0)]
    names, listed = list(model.start()), []
    for z, moving in found:
        state, prevalence = _report(steady, moving)
        eigenvalues = fixed.describe(z)[1]
        listed.append(
            Equilibrium({name: state[name] for name in names}, prevalence, is_stable(eigenvalues), eigenvalues)
        )
    return listed


def at_rest(model: Model, inputs: dict[str, Input]) -> Steady | None:
    """The steady-state equations with `transmission` as the parameter to vary, since every model has that input."""
    return Steady.of(model, inputs, "transmission", 1.0)


def steady_values(steady: Steady) -> dict[str, Number]:
    """The endemic prevalence, and the fold below which no epidemic can persist as transmission falls."""
    fixed, reproduction = plain(steady), free_point(steady, 1.0)[1]
    endemic, fold = fixed.endemic(1.0), jnp.full(2, jnp.nan)
    if folds := [event.z for event in threshold_events(fixed) if event.kind == "fold"]:
        z = min(folds, key=lambda z: z[VALUE])
        fold = _fold(steady, z, np.linalg.svd(fixed.jacobian(z)[:, :VALUE])[2][-1])
    return {
        "r_disease_free": reproduction,
        "endemic_prevalence": _report(steady, _endemic(steady, endemic[-1]))[1] if endemic else jnp.zeros(()),
        "fold_r": fold[0] * reproduction,
        "fold_prevalence": fold[1],
        **{f"fold_{name}": fold[0] * getattr(steady.model, name) for name in _scaling_transmission(fixed)},
    }


def threshold_events(steady: Steady) -> list[Event]:
    """The events on the endemic branch that leaves the disease-free state where its reproduction number is 1."""
    reproduction = steady.free(1.0)[1]
    if not reproduction > 0:
        return []
    tracer = Tracer(steady, 1e-6 / reproduction, max(100 / reproduction, 2.0), relative=True)
    seed = tracer.from_threshold(1 / reproduction)
    return [] if seed is None else tracer.branch(seed)[1]


def plain(tree: T) -> T:
    """`tree` as NumPy arrays, also under `jax.grad`."""
    try:
        return jax.tree.map(np.asarray, jax.lax.stop_gradient(tree))
    except jax.errors.TracerArrayConversionError:
        raise InputError("This search runs outside JAX, so not under jit or vmap. Loop over the models.") from None


def _scaling_transmission(steady: Steady) -> list[str]:
    """The parameters whose doubling does just what doubling transmission does."""
    scalars = [
        name for name, value in values_of(steady.model).items() if isinstance(value, np.ndarray) and not value.ndim
    ]
    z = np.append(np.random.default_rng(0).uniform(0.1, 0.4, len(steady.others) + len(steady.carriers) + 1), 1.0)
    doubled = steady.jacobian(np.append(z[:VALUE], 2.0))[:, :VALUE]

    def with_double(name: str) -> Matrix:
        model = with_values(steady.model, {name: np.asarray(2 * getattr(steady.model, name))})
        return with_values(steady, {"model": model}).jacobian(z)[:, :VALUE]  # type: ignore[type-var]

    return [name for name in scalars if len(steady.carriers) and np.allclose(with_double(name), doubled, 1e-10, 0)]


def _implicit(equations: Callable[[Vector], Vector], root: Vector) -> Vector:
    """`root`, with the first two derivatives that the implicit function theorem gives it: one for each Newton step."""
    jacobian = jax.lax.stop_gradient(jax.jacfwd(equations)(root))
    sizes = jnp.abs(jacobian).max(axis=1) + 1e-100
    inverse = jnp.linalg.pinv(jacobian / sizes[:, None])
    return jax.lax.scan(lambda root, _: (root - inverse @ (equations(root) / sizes), None), root, length=2)[0]


@jax.jit
def _endemic(steady: Steady, z: Vector) -> Vector:
    return jnp.append(_implicit(lambda w: steady.residual(jnp.append(w, z[VALUE])), z[:VALUE]), z[VALUE])


@jax.jit
def _fold(steady: Steady, z: Vector, null: Vector) -> Vector:
    """The value and the prevalence at a fold, where the Jacobian by the state has the null vector `null`."""

    def equations(unknown: Vector) -> Vector:
        point, vector = unknown[: len(z)], unknown[len(z) :]
        residual, along = jax.jvp(steady.residual, (point,), (jnp.append(vector, 0.0),))
        return jnp.concatenate([residual, along, (vector @ null - 1)[None]])

    point = _implicit(equations, jnp.concatenate([z, null]))[: len(z)]
    return jnp.array([point[VALUE], steady.prevalence(point)])


@jax.jit
def _report(steady: Steady, z: Vector) -> tuple[State, Scalar]:
    """The state, in which a tally has no value, and the prevalence."""
    state = jax.tree.map(lambda tally, value: jnp.where(tally, jnp.nan, value), steady.tallies(), steady.state(z))
    return state, steady.prevalence(z)

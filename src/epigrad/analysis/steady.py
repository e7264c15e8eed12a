"""The equations of a steady state, in coordinates that exclude the disease-free one.

The infected states are written as ε v with Σ v = 1, and their rates are divided by ε. The disease-free state is then
not a solution, so no search can converge to it, and an endemic branch passes smoothly through ε = 0 at the threshold. A
point is z = (the other states, v, ε, the value of one parameter).
"""

from functools import partial
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from epigrad.analysis.next_generation import Generations
from epigrad.analysis.reproduction import disease_free, has_steady_size, reproduction_at
from epigrad.core.arrays import Indices, Mask, Matrix, Scalar, Vector
from epigrad.core.dynamics import Dynamics
from epigrad.core.inputs import Steps
from epigrad.core.model import Model, State
from epigrad.core.module import with_values
from epigrad.core.roles import Roles, total

#: A point z with concrete values, as the searches outside JAX hold it.
Point: TypeAlias = Float[np.ndarray, " coordinates"]
#: Where ε and the parameter stand in a point.
SIZE, VALUE = -2, -1


class Steady(eqx.Module):
    """The steady states of a model as the parameter or input `name` varies.

    `others` and `carriers` index the flattened state; a mere tally, which nothing depends on, is in neither.
    Each row of `conserved` is a sum that the flows leave as it starts.
    """

    model: Model
    inputs: dict[str, Any]
    others: Indices
    carriers: Indices
    conserved: Matrix
    scale: Scalar
    name: str = eqx.field(static=True)

    @classmethod
    def of(cls, model: Model, inputs: dict[str, Any], name: str, value: float) -> "Steady | None":
        """Probe the flows at `value`. None unless they renew the susceptible, and keep to steady rates and size."""
        if any(callable(path) and not isinstance(path, Steps) for path in inputs.values()) or model.discrete:
            return None
        lasting = {key: path.values[-1] if isinstance(path, Steps) else path for key, path in inputs.items()}
        blank = cls(model, lasting, np.zeros(0, int), np.zeros(0, int), np.zeros((0, 0)), 1.0, name)
        if not Roles.of(blank.dynamics(value)).renewing:
            return None
        rates, later, matters, carries, renewal, scale = jax.device_get(_probe(jax.lax.stop_gradient(blank), value))
        if not renewal > 0 or not np.allclose(rates, later, rtol=1e-12, atol=0):
            return None
        others, carriers = np.flatnonzero(matters & ~carries), np.flatnonzero(carries)
        rates = rates[:, np.concatenate([others, carriers])]
        sizes = np.where(rates.any(axis=0), np.abs(rates).max(axis=0), 1)
        sums = scipy.linalg.null_space(rates / sizes, rcond=1e-11) / sizes[:, None]
        return cls(model, lasting, others, carriers, np.linalg.qr(sums)[0].T, scale, name)

    def dynamics(self, value: Scalar) -> Dynamics:
        """The model at one value of the parameter. `transmission` multiplies whatever it already is."""
        if self.name == "transmission":
            return Dynamics.of(self.model, self.inputs | {self.name: value * self.inputs.get(self.name, 1.0)})
        if self.name in self.inputs or self.name in self.model.inputs:
            return Dynamics.of(self.model, self.inputs | {self.name: value})
        return Dynamics.of(with_values(self.model, {self.name: value}), self.inputs)

    def state(self, z: Vector) -> State:
        """The state at a point. A tally keeps its starting value."""
        start, unravel = ravel_pytree(self.dynamics(z[VALUE]).start())
        return unravel(start.at[self._kept].set(self._values(z)))

    def residual(self, z: Vector) -> Vector:
        """Zero at an endemic steady state. With conserved sums there are more equations than unknowns."""
        dynamics, count = self.dynamics(z[VALUE]), len(self.others)
        rates = self._rates(dynamics, self._values(z)) / self.scale
        drift = self.conserved @ (self._values(z) - ravel_pytree(dynamics.start())[0][self._kept]) / self.scale
        return jnp.concatenate([rates[:count], rates[count:] / z[SIZE], z[count:SIZE].sum(keepdims=True) - 1, drift])

    def tallies(self) -> State:
        """Which entries of the state are mere tallies."""
        start, unravel = ravel_pytree(self.dynamics(1.0).start())
        return jax.tree.map(lambda flag: flag > 0, unravel(jnp.ones_like(start).at[self._kept].set(0)))

    def solve(self, guess: Point, normal: np.ndarray) -> Point | None:
        """The steady point on the hyperplane through `guess` with this `normal`, or None."""

        def equations(z: Point) -> tuple[np.ndarray, np.ndarray]:
            residual, jacobian = map(np.asarray, _linearised(self, z))
            return np.append(residual, normal @ (z - guess)), np.vstack([jacobian, normal])

        z = scipy.optimize.root(equations, guess, jac=True, method="lm", options={"xtol": 1e-13, "maxiter": 100}).x
        residual, jacobian = equations(z)
        if not (np.isfinite(residual).all() and np.isfinite(jacobian).all()):
            return None
        # Each equation is judged by its own size, since births may be a million times slower than infection.
        met = np.abs(residual) <= 1e-11 * (np.abs(jacobian) @ (np.abs(z) + 1e-3))
        return z if met.all() and z[SIZE] > 0 and z[:SIZE].min() > -1e-9 else None

    def endemic(self, value: float) -> list[Point]:
        """Every endemic point that is found from a spread of starts, the lowest first."""
        if not len(self.carriers):
            return []
        free, random, found = self.free(value)[0], np.random.default_rng(0), list[Point]()
        count = len(self.others)
        for size in (1e-6, 1e-4, 1e-3, 1e-2, 0.03, 0.1, 0.2, 0.4, 0.6, 0.8, 0.95):
            for others in (free[:count], random.dirichlet(np.ones(count))):
                guess = np.concatenate([others * (1 - size), free[count:SIZE], [size, value]])
                z = self.solve(guess, axis(guess, VALUE))
                if z is not None and z[SIZE] > 1e-13 and not any(_same(z, known) for known in found):
                    found.append(z)
        return sorted(found, key=lambda z: z[SIZE])

    def free(self, value: float) -> tuple[Point, float]:
        """The disease-free point, with ε = 0, and its reproduction number: NaN if it is not steady."""
        z, reproduction = jax.device_get(free_point(self, value))
        return z, float(reproduction)

    def jacobian(self, z: Vector) -> np.ndarray:
        """The derivative of `residual`."""
        return np.asarray(_linearised(self, z)[1])

    def describe(self, z: Vector) -> tuple[float, np.ndarray]:
        """The prevalence at a point, and the eigenvalues there of the motion that keeps the conserved sums."""
        prevalence, jacobian = map(np.asarray, _described(self, z))
        within = scipy.linalg.null_space(self.conserved) if len(self.conserved) else np.eye(len(jacobian))
        return float(prevalence), np.linalg.eigvals(within.T @ jacobian @ within)

    def prevalence(self, z: Vector) -> Scalar:
        """The share infectious at a point."""
        model, y, _ = self.dynamics(z[VALUE]).at(0.0, self.state(z))
        return model.prevalence(y)

    @property
    def _kept(self) -> Indices:
        return jnp.concatenate([self.others, self.carriers])

    def _values(self, z: Vector) -> Vector:
        count = len(self.others)
        return self.scale * jnp.concatenate([z[:count], z[SIZE] * z[count:SIZE]])

    def _rates(self, dynamics: Dynamics, values: Vector) -> Vector:
        start, unravel = ravel_pytree(dynamics.start())
        return ravel_pytree(dynamics.rates(jnp.zeros(()), unravel(start.at[self._kept].set(values)))[0])[0][self._kept]


def axis(z: Vector, index: int) -> np.ndarray:
    """The normal that holds one coordinate of a point fixed."""
    return np.eye(len(z))[index]


def is_stable(eigenvalues: np.ndarray) -> bool:
    """Whether every small disturbance dies away."""
    return bool(eigenvalues.real.max() < -1e-13 * np.abs(eigenvalues).max())


@jax.jit
def free_point(steady: Steady, value: Scalar) -> tuple[Vector, Scalar]:
    """`Steady.free`, for JAX."""
    dynamics, count = steady.dynamics(value), len(steady.carriers)
    state = disease_free(dynamics)
    others = ravel_pytree(state)[0][steady.others] / steady.scale
    z = jnp.concatenate([others, jnp.ones(count) / max(count, 1), jnp.array([0.0, value])])
    rates, slope = jax.jvp(partial(steady._rates, dynamics), (steady._values(z),), (jnp.ones(len(z) - 2),))
    still = jnp.abs(rates).max() <= 1e-9 * steady.scale * jnp.abs(slope).max()
    return z, jnp.where(still, reproduction_at(dynamics, jnp.zeros(()), state), jnp.nan)


@jax.jit
def _linearised(steady: Steady, z: Vector) -> tuple[Vector, Matrix]:
    return steady.residual(z), jax.jacfwd(steady.residual)(z)


@jax.jit
def _described(steady: Steady, z: Vector) -> tuple[Scalar, Matrix]:
    return steady.prevalence(z), jax.jacfwd(partial(steady._rates, steady.dynamics(z[VALUE])))(steady._values(z))


@jax.jit
def _probe(blank: Steady, value: Scalar) -> tuple[Matrix, Matrix, Mask, Mask, Scalar, Scalar]:
    """The rates in random states, now and later; which entries matter and which carry infection; and the scales."""
    dynamics = blank.dynamics(value)
    roles, (start, unravel) = Roles.of(dynamics), ravel_pytree(dynamics.start())
    scale = total(dynamics.start(), roles.people)
    samples = scale * np.random.default_rng(0).dirichlet(np.ones(len(start)), size=2 * len(start) + 8)

    def rates(t: float, values: jax.Array) -> Vector:
        return ravel_pytree(dynamics.rates(jnp.asarray(t), unravel(values))[0])[0]

    state, zero = unravel(samples[0]), jnp.zeros(())
    return (
        jax.vmap(partial(rates, 0.0))(samples),
        jax.vmap(partial(rates, 12_345.678))(samples),
        (jax.jacfwd(partial(rates, 0.0))(samples[0]) != 0).any(axis=0),
        ravel_pytree(Generations(dynamics, zero, state).cleared(state))[0] == 0,
        roles.renewal(dynamics.flows(zero, state)) * has_steady_size(dynamics),
        scale,
    )


def _same(z: Vector, other: Vector) -> bool:
    return bool(np.allclose(z, other, rtol=1e-6, atol=1e-9))

"""Finding a posterior's modes and measuring their shape: where chains start, and in which coordinates they run."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

from epigrad._xla.compile import Compiler
from epigrad.core.arrays import Array, Vector
from epigrad.errors import SolveError, option
from epigrad.infer.posterior import Target

Energy = Callable[[np.ndarray], tuple[Array, Vector]]
#: `energy` of each row.
Energies = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]

#: A mode with less than this share of the largest one's mass cannot move a 90% interval.
NEGLIGIBLE = 0.005
_FLATTEST = 1 / 3**2


@jax.jit
def energy(target: Target, free: Vector) -> tuple[Array, Vector]:
    """Minus the log density and its gradient. Where the solve fails these are infinity and zero, never NaN."""
    value, gradient = jax.value_and_grad(lambda free: -target.log_density(free))(free)
    ok = jnp.isfinite(value) & jnp.isfinite(gradient).all()
    return jnp.where(ok, value, jnp.inf), jnp.where(ok, gradient, 0.0)


def energy_of(target: Target, compiler: Compiler) -> Energy:
    """`energy`, compiled for calls from Python."""
    return compiler.bind(_in_one_kernel, target)


def compile_energy(target: Target, size: int, compiler: Compiler) -> None:
    """Start compiling `energy_of` on another core."""
    compiler.precompile(_in_one_kernel, target, np.zeros(size))


def _in_one_kernel(target: Target, free: Vector) -> tuple[Array, Vector]:
    """`energy`, wrapped in a loop that runs once (or not at all, from a point that is not finite).

    XLA compiles a loop into one kernel, but straight-line code into hundreds, which take up to five times as long.
    """
    first: tuple[Any, ...] = jnp.isfinite(free).all(), jnp.inf, jnp.nan_to_num(free)
    return jax.lax.while_loop(lambda carry: carry[0], lambda carry: (False, *energy(target, carry[2])), first)[1:]


@dataclass(frozen=True)
class OneByOne:
    """The energy of a single point, by a program that takes several at no further cost."""

    energies: Energies

    def __call__(self, point: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        values, gradients = self.energies(point[None])
        return values[0], gradients[0]


def at_rows(energy: Energy, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The energy and its gradient at each point."""
    if isinstance(energy, OneByOne):
        return energy.energies(points)
    values, gradients = zip(*map(energy, points), strict=True)
    return np.array(values), np.array(gradients)


def given(energy: Energy, held: np.ndarray, first: int = 0) -> Energy:
    """The energy of the other coordinates, with those from the place `first` on at the values `held`."""
    end = first + len(held)

    def of_others(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        whole = np.empty((len(points), points.shape[1] + len(held)))
        whole[:, :first], whole[:, first:end], whole[:, end:] = points[:, :first], held, points[:, first:]
        values, gradients = at_rows(energy, whole)
        return values, np.concatenate([gradients[:, :first], gradients[:, end:]], axis=1)

    return OneByOne(of_others)


def potential_of(target: Target) -> Callable[[Vector], Array]:
    """Give minus the log density as a function whose derivative is the guarded gradient of `energy`."""
    potential = jax.custom_vjp(lambda free: -target.log_density(free))
    potential.defvjp(lambda free: energy(target, free), lambda gradient, cotangent: (cotangent * gradient,))
    return potential


@dataclass(frozen=True)
class Mode:
    """A local maximum, with the normal distribution that matches its curvature."""

    centre: np.ndarray
    precision: np.ndarray
    energy: float

    @cached_property
    def scale(self) -> np.ndarray:
        """The lower Cholesky factor of the covariance."""
        values, vectors = np.linalg.eigh(self.precision)
        return lower_factor(vectors / np.sqrt(np.maximum(values, 1e-15 * values.max())))

    @property
    def log_mass(self) -> float:
        """The log of the posterior mass around this mode, by Laplace's approximation, up to a constant."""
        return -self.energy - 0.5 * np.linalg.slogdet(self.precision)[1]

    def is_near(self, point: np.ndarray) -> np.ndarray:
        """Whether `point`, or each row of it, is nearer than most draws about this mode would be."""
        gap = point - self.centre
        return (gap @ self.precision * gap).sum(axis=-1) < len(self.centre)


def lower_factor(root: np.ndarray) -> np.ndarray:
    """The Cholesky factor of root · rootᵀ. It never forms that product, which rounding can leave indefinite."""
    upper = np.linalg.qr(root.T).R
    return upper.T * np.where(np.diag(upper) < 0, -1, 1)


def climb(
    energy: Energy, start: np.ndarray, scale: np.ndarray | None = None, known: Sequence[Mode] = ()
) -> Mode | None:
    """The mode uphill of `start`, or None if the density there is zero or the climb ends at a `known` mode.

    Each round runs L-BFGS in coordinates scaled by the curvature that the last round found.
    """
    scale = 0.2 * np.eye(len(start)) if scale is None else scale
    mode = None
    for _ in range(6):
        ceiling = float(energy(start)[0])
        if not np.isfinite(ceiling):
            return mode

        def scaled(
            step: np.ndarray, start: np.ndarray = start, scale: np.ndarray = scale, ceiling: float = ceiling
        ) -> tuple[float, Vector]:
            value, gradient = energy(start + scale @ step)
            # A finite value makes the line search step back, where infinity would end it.
            return (float(value), gradient @ scale) if value < ceiling + 1e3 else (ceiling + 1e3, 0 * step)

        def arrived(step: np.ndarray, start: np.ndarray = start, scale: np.ndarray = scale) -> None:
            if any(other.is_near(start + scale @ step) for other in known):
                raise StopIteration

        options = {"maxcor": 30, "maxiter": 60, "ftol": 1e-13, "gtol": 0.01}
        found = minimize(scaled, np.zeros(len(start)), jac=True, method="L-BFGS-B", callback=arrived, options=options)
        start = start + scale @ found.x
        if any(other.is_near(start) for other in known):
            return None
        gradient = energy(start)[1]
        mode = Mode(start, curvature(energy, start, gradient), float(found.fun))
        scale = mode.scale
        if np.linalg.norm(gradient @ scale) < 0.05:
            break
    return mode


def curvature(energy: Energy, centre: np.ndarray, gradient: Vector, step: float = 1e-6) -> np.ndarray:
    """The Hessian by differences of the gradient, which needs no further compilation; made positive definite."""
    rises = at_rows(energy, centre + step * np.eye(len(centre)))[1] - gradient
    hessian = np.clip(rises, -1e100, 1e100) / step
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return (vectors * np.clip(np.abs(values), _FLATTEST, 1e12)) @ vectors.T


def find_modes(energy: Energy, starts: np.ndarray, tries: int) -> list[Mode]:
    """The distinct modes reached from the first `tries` usable starts, the heaviest first."""
    modes: list[Mode] = []
    usable = (start for start in starts if np.isfinite(start).all() and np.isfinite(energy(start)[0]))
    for number, start in zip(range(tries), usable, strict=False):
        # Every other search is scaled by a known mode's covariance. Those are shorter, and find different modes.
        scale = 3 * modes[0].scale if modes and number % 2 else None
        if mode := climb(energy, start, scale, modes):
            modes.append(mode)
    return heaviest_first(modes)


def least_explained(modes: Sequence[Mode], draws: np.ndarray, log_density: np.ndarray) -> np.ndarray:
    """Each chain's draw whose density most exceeds what the modes account for. It may belong to another mode."""
    gaps = [draws - mode.centre for mode in modes]
    expected = [
        mode.energy + (gap @ mode.precision * gap).sum(axis=-1) / 2 for mode, gap in zip(modes, gaps, strict=True)
    ]
    return draws[np.arange(len(draws)), np.argmax(log_density + np.min(expected, axis=0), axis=1)]


def are_apart(energy: Energy, first: Mode, second: Mode) -> bool:
    """Whether the density dips on the way from one to the other."""
    heights = [float(energy(point)[0]) for point in np.linspace(first.centre, second.centre, 9)]
    return max(heights[1:-1]) > max(heights[0], heights[-1])


def heaviest_first(modes: list[Mode]) -> list[Mode]:
    """The modes that a search has found, in order. Raises if there are none."""
    if not modes:
        raise SolveError(
            "The model could not be solved at any of the values drawn from the priors. Check that its rates are per "
            f"day and finite, that the priors suit its parameters, and that {option('population')} is right."
        )
    return sorted(modes, key=lambda mode: -mode.log_mass)

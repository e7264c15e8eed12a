"""Running NumPyro's NUTS: one compiled stretch of a chain, called from a thread for each chain."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.hmc_util import dual_averaging
from numpyro.infer.util import ParamInfo

from epigrad import _process
from epigrad.core.arrays import Array, Matrix, Vector
from epigrad.core.compile import Compiler
from epigrad.inference.mcmc.modes import energy
from epigrad.inference.mcmc.posterior import Target
from epigrad.inference.mcmc.start import Start

#: The most draws in one call. The count is an argument, so no setting of the sampler causes a compilation.
_STRETCH = 250
_MAX_TREE_DEPTH = 9
_STATISTICS = ("lp", "energy", "n_steps", "acceptance_rate", "diverging")
#: The chain's state, that of the step size's averaging, and the draws so far.
_Carry = tuple[HMCState, tuple[Array, ...], jax.Array]


@dataclass(frozen=True)
class Samples:
    """Vectors by chain and draw, and the sampler's statistics under ArviZ's names."""

    free: np.ndarray
    statistics: dict[str, np.ndarray]

    def after(self, earlier: "Samples | None") -> "Samples":
        """These draws appended to `earlier` ones of the same chains."""
        if earlier is None:
            return self
        both = (earlier.free, earlier.statistics), (self.free, self.statistics)
        return Samples(*jax.tree.map(lambda *parts: np.concatenate(parts, axis=1), *both))


def _stretch(
    density: Target,
    frame: tuple[Vector, Matrix],
    start: tuple[Array, ...],
    seed: Array,
    step: Array,
    count: Array,
    target: Array,
) -> tuple[Matrix, Array]:
    """`count` draws in the coordinates free = centre + scale · z. The step size adapts to a `target` above 0."""
    centre, scale = frame

    @jax.custom_vjp
    def potential(z: Vector) -> Array:
        return forward(z)[0]

    def forward(z: Vector) -> tuple[Array, Vector]:
        value, gradient = energy(density, centre + scale @ z)
        return value, gradient @ scale

    potential.defvjp(forward, lambda gradient, cotangent: (cotangent * gradient,))
    initialise, transition = hmc(potential, algo="NUTS")
    state = initialise(
        ParamInfo(*start),
        0,
        step_size=step,
        adapt_step_size=False,
        adapt_mass_matrix=False,
        max_tree_depth=_MAX_TREE_DEPTH,
        rng_key=jax.random.key(seed),
    )
    begin_averaging, average = dual_averaging(gamma=0.15)

    def draw(index: Array, carry: _Carry) -> _Carry:
        state, averaging, rows = carry
        state = transition(state)
        averaging = average(target - state.accept_prob, averaging)
        next_step = jnp.where(target > 0, jnp.exp(averaging[0]), step)
        statistics = jnp.array(
            [-state.potential_energy, state.energy, state.num_steps, state.accept_prob, state.diverging]
        )
        rows = rows.at[index].set(jnp.concatenate([state.z, state.z_grad, statistics]))
        return state._replace(adapt_state=state.adapt_state._replace(step_size=next_step)), averaging, rows

    rows = jnp.zeros((_STRETCH, 2 * len(centre) + len(_STATISTICS)))
    _, averaging, rows = jax.lax.fori_loop(0, count, draw, (state, begin_averaging(jnp.log(step)), rows))
    return rows, jnp.exp(averaging[1])


class Chains:
    """Chains that start at the modes, share what they learn in warm-up, and can be run on for more draws."""

    def __init__(
        self, start: Start[Target], compiler: Compiler, chains: int, cores: int | None, rng: np.random.Generator
    ) -> None:
        self._energy = compiler.bind(energy, start.target)
        self._stretch = compiler.bind(_stretch, start.target)
        self._rng, self._threads = rng, min(chains, cores or _process.cores())
        main = start.modes[0]
        self._centre, self._scale = main.centre, main.scale
        self._step = np.full(chains, 0.3)
        # Each rival mode gets one chain; the heaviest keeps the others.
        modes = (start.modes + [main] * chains)[:chains]
        self._positions = [self._near(mode.centre, mode.scale) for mode in modes]

    def _near(self, centre: np.ndarray, scale: np.ndarray) -> np.ndarray:
        """A dispersed start, drawn closer to the mode until it is plausible."""
        limit, offset = self._energy(centre)[0] + 3 * len(centre) + 10, 1.5 * scale @ self._rng.normal(size=len(centre))
        starts = (centre + offset / 2**halvings for halvings in range(20))
        return next((start for start in starts if self._energy(start)[0] < limit), centre)

    def warm_up(self, iterations: int, target: float, tick: Callable[[int], None]) -> None:
        """Learn the posterior's covariance in all stretches but the last, and the step size in each."""
        stretches = np.array_split(np.arange(iterations), max(3, -(-iterations // _STRETCH)))
        seen: list[tuple[np.ndarray, np.ndarray]] = []
        for number, stretch in enumerate(stretch for stretch in stretches if len(stretch)):
            free, gradients, _ = self._advance(len(stretch), target)
            tick(len(stretch))
            settled = len(stretch) // 3 if number == 0 else 0
            seen.append((np.concatenate(free[:, settled:]), np.concatenate(gradients[:, settled:])))
            if number < len(stretches) - 1:
                self._reshape(*(np.concatenate(part) for part in zip(*seen, strict=True)))
        # One step size for all, from all their evidence; the median ignores a chain that sat in a narrow spot.
        self._step[:] = np.median(self._step)

    def draw(self, count: int, tick: Callable[[int], None]) -> Samples:
        """The next `count` draws of each chain."""
        parts = []
        for done in range(0, count, _STRETCH):
            free, _, statistics = self._advance(min(_STRETCH, count - done), 0.0)
            parts.append((free, statistics))
            tick(free.shape[1])
        free, statistics = (np.concatenate(part, axis=1) for part in zip(*parts, strict=True))
        named = dict(zip(_STATISTICS, np.moveaxis(statistics, -1, 0), strict=True))
        named |= {"diverging": named["diverging"] > 0, "n_steps": named["n_steps"].astype(int)}
        return Samples(free, named | {"step_size": np.tile(self._step[:, None], count)})

    def _advance(self, count: int, target: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        size, inverse = len(self._centre), np.linalg.inv(self._scale)

        def run(position: np.ndarray, step: np.float64, seed: np.int64) -> tuple[Matrix, Array]:
            value, gradient = self._energy(position)
            start = (inverse @ (position - self._centre), value, gradient @ self._scale)
            return self._stretch((self._centre, self._scale), start, seed, step, np.int64(count), np.float64(target))

        with ThreadPoolExecutor(self._threads) as pool:
            results = list(pool.map(run, self._positions, self._step, self._rng.integers(2**62, size=len(self._step))))
        rows = np.stack([rows[:count] for rows, _ in results])
        if target > 0:
            self._step = np.array([step for _, step in results])
        free = self._centre + rows[..., :size] @ self._scale.T
        self._positions = list(free[:, -1])
        return free, rows[..., size : 2 * size] @ inverse, rows[..., 2 * size :]

    def _reshape(self, free: np.ndarray, gradients: np.ndarray) -> None:
        """The geometric mean of the draws' covariance and the gradients' inverse covariance.

        It is exact for a normal posterior however few the draws, and respects a steep side that the draws alone hide.
        """
        if len(free) < 2 * free.shape[1]:
            return
        ridge = 1e-3 * np.eye(free.shape[1])
        spread = np.atleast_2d(np.cov(np.linalg.solve(self._scale, free.T))) + ridge
        steepness = np.atleast_2d(np.cov((gradients @ self._scale).T)) + ridge
        root, inverse_root = _power(steepness, 0.5), _power(steepness, -0.5)
        covariance = inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root
        self._centre, self._scale = free.mean(axis=0), self._scale @ _power(covariance, 0.5)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12) ** exponent) @ vectors.T

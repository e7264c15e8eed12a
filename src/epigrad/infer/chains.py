"""NUTS chains, each in its own thread. They run in stretches, and pool their tuning between stretches of warm-up."""

import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass

import jax
import numpy as np

from epigrad import _process
from epigrad._xla.compile import Compiler
from epigrad.infer.checkpoint import Checkpoint, name_of
from epigrad.infer.modes import Energy, energy_of
from epigrad.infer.posterior import Target
from epigrad.infer.settings import Settled
from epigrad.infer.start import Start
from epigrad.infer.stretch import STATISTICS, STRETCH, Pause, go_on

#: About how often a chain pauses, so that progress moves and Ctrl-C acts.
PAUSE_SECONDS = 1.0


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


class Chains:
    """NUTS chains that start at the modes, pool their tuning in warm-up, and can be continued for more draws."""

    def __init__(self, start: Start[Target], compiler: Compiler, settings: Settled) -> None:
        self._energy = energy_of(start.target, compiler)
        self._go_on = compiler.bind(go_on, start.target)
        chains, self._rng = settings.chains, settings.rng("chains")
        self._threads = min(chains, settings.cores or _process.cores())
        main = start.modes[0]
        self._centre, self._scale = main.centre, main.scale
        self._step = np.full(chains, 0.3)
        # Each rival mode gets one chain; the heaviest keeps the others.
        modes = (start.modes + [main] * chains)[:chains]
        self._positions = [dispersed(self._energy, mode.centre, mode.scale, self._rng) for mode in modes]
        began = time.perf_counter()
        densities = [self._energy(position) for position in self._positions]
        #: The latest measure, which decides only when the chains pause.
        self._gradients_a_second = chains / (time.perf_counter() - began)
        self.checkpoint = Checkpoint(start.target, densities, settings)

    def warm_up(self, iterations: int, target: float, tick: Callable[[int], None]) -> None:
        """Learn the posterior's covariance in all stretches but the last, and the step size in each."""
        stretches = np.array_split(np.arange(iterations), max(3, -(-iterations // STRETCH)))
        seen: list[tuple[np.ndarray, np.ndarray]] = []
        for number, stretch in enumerate(stretch for stretch in stretches if len(stretch)):
            free, gradients, _ = self._advance(len(stretch), target, tick)
            settled = len(stretch) // 3 if number == 0 else 0
            seen.append((np.concatenate(free[:, settled:]), np.concatenate(gradients[:, settled:])))
            if number < len(stretches) - 1:
                points, slopes = (np.concatenate(part) for part in zip(*seen, strict=True))
                self._centre, self._scale = reshaped(self._centre, self._scale, points, slopes)
        # One step size for all, from all their evidence; the median ignores a chain that sat in a narrow spot.
        self._step[:] = np.median(self._step)

    def draw(self, count: int, tick: Callable[[int], None]) -> Samples:
        """The next `count` draws of each chain."""
        parts = []
        for done in range(0, count, STRETCH):
            free, _, statistics = self._advance(min(STRETCH, count - done), 0.0, tick)
            parts.append((free, statistics))
        free, statistics = (np.concatenate(part, axis=1) for part in zip(*parts, strict=True))
        named = dict(zip(STATISTICS, np.moveaxis(statistics, -1, 0), strict=True))
        named |= {"diverging": named["diverging"] > 0, "n_steps": named["n_steps"].astype(int)}
        return Samples(free, named | {"step_size": np.tile(self._step[:, None], count)})

    def _advance(
        self, count: int, target: float, tick: Callable[[int], None]
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """One stretch of every chain: the draws, their gradients if this is warm-up, and the statistics."""
        size, inverse = len(self._centre), np.linalg.inv(self._scale)
        seeds = self._rng.integers(2**62, size=len(self._step))
        stretch = name_of((self._centre, self._scale, self._positions, self._step, seeds), count, target)
        names = [f"{stretch}-{chain}" for chain in range(len(seeds))]
        stop = threading.Event()

        def run(chain: int) -> tuple[np.ndarray, Pause]:
            if saved := self.checkpoint.get(names[chain]):
                rows, pause = saved[0], Pause(*saved[1:])
            else:
                value, gradient = self._energy(self._positions[chain])
                z = inverse @ (self._positions[chain] - self._centre)
                rows = np.zeros((0, size * (2 if target > 0 else 1) + len(STATISTICS)))
                pause = Pause.before(z, value, gradient @ self._scale, self._step[chain])
            while len(rows) < count and not stop.is_set():
                new, pause = self._until_pause(pause, seeds[chain], count, target)
                rows = np.concatenate([rows, new if target > 0 else np.delete(new, np.s_[size : 2 * size], axis=1)])
                self.checkpoint.put(names[chain], [rows, *map(np.asarray, pause)])
            return rows, pause

        with ThreadPoolExecutor(self._threads) as pool:
            try:
                futures = [pool.submit(run, chain) for chain in range(len(seeds))]
                told, running = 0, True
                while running:
                    running = bool(wait(futures, PAUSE_SECONDS).not_done)
                    results = [future.result() for future in futures if future.done()]
                    self.checkpoint.save_if_due()
                    done = sum(len(saved[0]) for saved in map(self.checkpoint.get, names) if saved) // len(names)
                    tick(done - told)
                    told = done
            finally:
                stop.set()
        rows = np.stack([rows for rows, _ in results])
        if target > 0:
            self._step = np.array([pause.tuned for _, pause in results])
        free = self._centre + rows[..., :size] @ self._scale.T
        self._positions = list(free[:, -1])
        gradients = rows[..., size : -len(STATISTICS)]
        return free, gradients @ inverse if target > 0 else gradients, rows[..., -len(STATISTICS) :]

    def _until_pause(self, pause: Pause, seed: np.int64, count: int, target: float) -> tuple[np.ndarray, Pause]:
        """The rows of a chain's next draws: at least one, and as many as take about `PAUSE_SECONDS`."""
        budget, began = np.int64(1 + PAUSE_SECONDS * self._gradients_a_second), time.perf_counter()
        frame = (self._centre, self._scale)
        rows, after = self._go_on(frame, pause, seed, np.int64(count), np.float64(target), budget)
        new = np.asarray(rows)[int(pause.done) : int(after.done)]
        spent = new[:, STATISTICS.index("n_steps") - len(STATISTICS)].sum()
        self._gradients_a_second = spent / (time.perf_counter() - began)
        return new, after


def dispersed(energy: Energy, centre: np.ndarray, scale: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A start for a chain, drawn closer to the mode until it is plausible."""
    limit, offset = energy(centre)[0] + 3 * len(centre) + 10, 1.5 * scale @ rng.normal(size=len(centre))
    starts = (centre + offset / 2**halvings for halvings in range(20))
    return next((start for start in starts if energy(start)[0] < limit), centre)


def reshaped(
    centre: np.ndarray, scale: np.ndarray, free: np.ndarray, gradients: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """A new centre and scale, by the geometric mean of the draws' covariance and the gradients' inverse covariance.

    It is exact for a normal posterior however few the draws, and the gradients reveal steep sides that draws miss.
    """
    if len(free) < 2 * free.shape[1]:
        return centre, scale
    ridge = 1e-3 * np.eye(free.shape[1])
    spread = np.atleast_2d(np.cov(np.linalg.solve(scale, free.T))) + ridge
    steepness = np.atleast_2d(np.cov((gradients @ scale).T)) + ridge
    root, inverse_root = _power(steepness, 0.5), _power(steepness, -0.5)
    covariance = inverse_root @ _power(root @ spread @ root, 0.5) @ inverse_root
    return free.mean(axis=0), scale @ _power(covariance, 0.5)


def _power(matrix: np.ndarray, exponent: float) -> np.ndarray:
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 1e-12) ** exponent) @ vectors.T

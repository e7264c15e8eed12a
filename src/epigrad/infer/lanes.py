"""Vectorised Hamiltonian Monte Carlo, for a posterior that is nearly normal in its coordinates.

One gradient is a sequence of scalar operations, which leaves a processor's vector units idle. So each chain is made of
several short chains, called lanes, which run together with trajectories of one length. A chain's draws are those of its
first lane, followed by those of its second, and so on. All lanes of a chain start at the same point, so that R-hat
detects whether they still depend on it (Margossian et al. 2024).
"""

import math
from collections.abc import Callable

import jax
import numpy as np

from epigrad import _process
from epigrad._xla.compile import Compiler, in_parallel
from epigrad.infer.chains import Samples, dispersed, reshaped
from epigrad.infer.checkpoint import Checkpoint, name_of
from epigrad.infer.lane_program import LANES, STATISTICS, STRETCH, energies_of, transitions
from epigrad.infer.posterior import Target
from epigrad.infer.scouts import one_by_one
from epigrad.infer.settings import Settled
from epigrad.infer.start import Start

#: The rounds of warm-up. Each tunes the step size, and all but the first and the last tune the coordinates too.
_ROUNDS = 5
#: On a standard normal, a trajectory of length π/2 gives an independent draw. As in NUTS, trajectories run a little
#: longer.
_TURN, _JITTER = np.pi / 2, (0.9, 1.7)
_MOST_STEPS = 32


class Lanes:
    """Chains that start at the main mode, pool their tuning in warm-up, and can be continued for more draws."""

    def __init__(self, start: Start[Target], compiler: Compiler, settings: Settled) -> None:
        self._go_on, self._rng = compiler.bind(transitions, start.target), settings.rng("lanes")
        self._threads = min(settings.chains, settings.cores or _process.cores())
        mode = start.modes[0]
        height = one_by_one(energies_of(start.target, len(mode.centre), compiler))
        self._centre, self._scale = mode.centre, mode.scale
        starts = [dispersed(height, mode.centre, self._scale, self._rng) for _ in range(settings.chains)]
        self._positions = np.repeat(np.array(starts)[:, None], LANES, axis=1)
        self._step, self._length = 0.6 / len(self._centre) ** 0.25, _TURN
        self.checkpoint = Checkpoint(start.target, [height(each) for each in starts], settings)

    def warm_up(self, iterations: int, target: float, tick: Callable[[int], None]) -> None:
        """Learn the posterior's covariance, and the step size at which `target` of the trajectories are accepted."""
        seen = []
        for number, part in enumerate(np.array_split(np.arange(iterations), _ROUNDS)):
            free, gradients, statistics = self._advance(int(np.clip(math.ceil(len(part) / LANES), 1, STRETCH)))
            tick(len(part))
            if 0 < number < _ROUNDS - 1:
                seen.append([each.reshape(-1, len(self._centre)) for each in (free, gradients)])
                points, slopes = (np.concatenate(part) for part in zip(*seen, strict=True))
                self._centre, self._scale = reshaped(self._centre, self._scale, points, slopes)
                self._length = _TURN * np.linalg.solve(self._scale, points.T).std(axis=1).max()
            # The share that is rejected grows as the square of the step.
            rejected = max(1 - statistics["acceptance_rate"].mean(), 1e-3)
            self._step = statistics["step_size"].mean() * np.clip(np.sqrt((1 - target) / rejected), 0.4, 1.7)

    def draw(self, count: int, tick: Callable[[int], None]) -> Samples:
        """The next `count` draws of each chain."""
        parts, needed = [], math.ceil(count / LANES)
        for done in range(0, needed, STRETCH):
            free, _, statistics = self._advance(min(STRETCH, needed - done))
            parts.append((free, statistics))
            tick(min(LANES * STRETCH, count - LANES * done))

        def end_to_end(*stretches: np.ndarray) -> np.ndarray:
            by_lane = np.concatenate(stretches, axis=1).swapaxes(1, 2)
            return by_lane.reshape(len(by_lane), -1, *by_lane.shape[3:])[:, :count]

        return Samples(*jax.tree.map(end_to_end, *parts))

    def _advance(self, count: int) -> tuple[np.ndarray, np.ndarray, dict[str, np.ndarray]]:
        """The draws, their gradients and the statistics, by chain, transition and lane."""
        chains, _, size = self._positions.shape
        inverse, shape = np.linalg.inv(self._scale), (chains, STRETCH, LANES)
        lengths = self._length * self._rng.uniform(*_JITTER, shape[:2])
        steps = np.clip(np.round(lengths / self._step), 1, _MOST_STEPS).astype(int)
        # Step sizes vary at random, so that a lane stuck at a steep side can escape with a small one.
        sizes = self._step * self._rng.uniform(0.7, 1.15, shape)
        momenta, hurdles = np.zeros((*shape, size)), self._rng.exponential(size=shape)
        momenta[:, :count] = self._rng.normal(size=(chains, count, LANES, size))
        z, frame = (self._positions - self._centre) @ inverse.T, (self._centre, self._scale)
        jump = 0 * steps[:, 0], sizes[:, 0], z, hurdles[:, 0]
        plan = [np.hstack([a[:, None], b]) for a, b in zip(jump, (steps, sizes, momenta, hurdles), strict=True)]

        def run(chain: int) -> np.ndarray:
            return np.asarray(self._go_on(frame, tuple(each[chain] for each in plan), np.int64(1 + count)))[1:][:count]

        name = name_of((frame, z, steps, momenta), count)
        (rows,) = self.checkpoint.get(name) or [np.stack(in_parallel(run, range(chains), self._threads))]
        self.checkpoint.put(name, [rows])
        self.checkpoint.save_if_due()
        free = self._centre + rows[..., :size] @ self._scale.T
        self._positions = free[:, -1]
        statistics = dict(zip(STATISTICS, np.moveaxis(rows[..., 2 * size :], -1, 0), strict=True))
        statistics |= {
            "diverging": statistics["diverging"] > 0,
            "n_steps": np.repeat(steps[:, :count, None], LANES, axis=2),
            "step_size": sizes[:, :count],
        }
        return free, rows[..., size : 2 * size] @ inverse, statistics

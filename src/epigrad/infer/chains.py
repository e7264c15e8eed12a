"""Running any kernel's chains, each in its own thread, in chunks that are saved as they come."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial

import jax
import numpy as np

from epigrad import _process
from epigrad._xla.compile import Compiler
from epigrad.infer.checkpoint import Checkpoint, name_of
from epigrad.infer.chunk import blank_state, pack, run_chunk, unpack
from epigrad.infer.kernel import ChainState, Kernel
from epigrad.infer.modes import Energy, Mode
from epigrad.infer.posterior import Target
from epigrad.infer.settings import Settled
from epigrad.infer.start import Start

#: About how often a chain pauses, so that progress moves and Ctrl-C acts.
PAUSE_SECONDS = 1.0
#: Is told how many more draws each chain has made.
Tick = Callable[[int], None]
#: A sub-chain with fewer draws has no halves to compare.
_SHORTEST = 4


class Chains:
    """Chains that start near the modes, and can be warmed up again or continued for more draws."""

    def __init__(self, kernel: Kernel, start: Start[Target], compiler: Compiler, settings: Settled) -> None:
        self.kernel, self._run_chunk = kernel, compiler.bind(run_chunk, start.target)
        self._threads = min(settings.chains, settings.cores or _process.cores())
        #: The latest measure, which decides only when the chains pause.
        self._gradients_a_second = 0.0
        self.energy, self._rng = kernel.energy_of(start.target, compiler), settings.rng("chains")
        self.start_at(start.modes, settings.chains)
        self.checkpoint = Checkpoint(start.target, (self._trace.potential_energy, self._trace.z_grad), settings)

    def start_at(self, modes: list[Mode], chains: int) -> None:
        """Give each rival mode one chain. The heaviest keeps the others."""
        energy, rng = self.energy, self._rng
        points = [_dispersed(energy, mode, rng) for mode in (modes + modes[:1] * chains)[:chains]]
        states = [self.kernel.state_at(z, *energy(z), rng.integers(2**32, size=2, dtype=np.uint32)) for z in points]
        self._trace: ChainState = jax.tree.map(lambda *leaves: np.stack(leaves)[:, None], *states)

    def warm_up(self, settings: Settled, tick: Tick) -> None:
        """Tune the kernel."""
        self.kernel, self._trace = self.kernel.warm_up(self._trace, partial(self._advance, tick=tick), settings)

    def draw(self, count: int, tick: Tick) -> dict[str, np.ndarray]:
        """Make at least `count` more draws of each chain: the vectors `z`, and the statistics under ArviZ's names.

        They are in the order in which they were made, so the draws of sub-chains alternate.
        """
        trace = self._trace = self._advance(self.kernel, self._trace, count, tick)
        fields = {"z": trace.z, "lp": -trace.potential_energy, "energy": trace.energy, "n_steps": trace.num_steps}
        fields |= {"acceptance_rate": trace.accept_prob, "diverging": trace.diverging, "step_size": trace.step_size}
        return {name: each.reshape(len(each), -1, *each.shape[3:]) for name, each in fields.items()}

    def joined(self, drawn: dict[str, np.ndarray], count: int) -> tuple[dict[str, np.ndarray], np.ndarray | None]:
        """The first `count` draws of each chain, with any sub-chains end to end; and the places of those, by row."""
        width = self.kernel.width if self.kernel.has_sub_chains else 1
        order = np.argsort(np.arange(count) % width, kind="stable")
        places = np.argsort(order)[: count - count % width].reshape(-1, width).T
        judged = width > 1 and count >= _SHORTEST * width
        return {name: each[:, order] for name, each in drawn.items()}, places if judged else None

    def _advance(self, kernel: Kernel, trace: ChainState, draws: int, tick: Tick) -> ChainState:
        """Continue each chain for at least so many draws, taking from the checkpoint the chunks that it has."""
        chains, count = range(len(trace.z)), math.ceil(draws / kernel.width)
        firsts = [pack(jax.tree.map(lambda leaf, chain=chain: leaf[chain, -1], trace)) for chain in chains]
        window, done, stop = name_of((kernel, firsts), count), [0 for _ in chains], threading.Event()

        def run(chain: int) -> list[np.ndarray]:
            chunks = [firsts[chain][None]]
            while done[chain] < count and not stop.is_set():
                name = f"{window}-{chain}-{done[chain]}"
                (rows,) = self.checkpoint.get(name) or [self._until_pause(kernel, chunks[-1][-1], count - done[chain])]
                self.checkpoint.put(name, [rows])
                chunks.append(rows)
                done[chain] += len(rows)
            return chunks[1:]

        with ThreadPoolExecutor(self._threads) as pool:
            try:
                futures, told, running = [pool.submit(run, chain) for chain in chains], 0, True
                while running:
                    running = bool(wait(futures, PAUSE_SECONDS).not_done)
                    results = [future.result() for future in futures if future.done()]
                    made = draws * sum(done) // (count * len(chains))
                    self.checkpoint.save_if_due()
                    tick(made - told)
                    told = made
            finally:
                stop.set()
        return unpack(np.stack([np.concatenate(chunks) for chunks in results]), blank_state(kernel))

    def _until_pause(self, kernel: Kernel, row: np.ndarray, count: int) -> np.ndarray:
        """Make at least one transition, and as many as take about `PAUSE_SECONDS`."""
        budget, began = np.int64(1 + PAUSE_SECONDS * self._gradients_a_second), time.perf_counter()
        rows, done, spent = self._run_chunk(kernel, row, np.int64(count), budget)
        self._gradients_a_second = float(spent) / (time.perf_counter() - began)
        return np.array(rows[:done])


def _dispersed(energy: Energy, mode: Mode, rng: np.random.Generator) -> np.ndarray:
    """Draw a start for a chain, and move it closer to the mode until it is plausible."""
    size = len(mode.centre)
    limit, offset = energy(mode.centre)[0] + 3 * size + 10, 1.5 * mode.scale @ rng.normal(size=size)
    starts = (mode.centre + offset / 2**halvings for halvings in range(20))
    return next((start for start in starts if energy(start)[0] < limit), mode.centre)

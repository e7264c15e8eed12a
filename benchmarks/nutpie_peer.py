"""nutpie on epigrad's own whitened density, compiled by JAX."""

import time
from collections.abc import Callable

import numpy as np
import nutpie
from nutpie.compiled_pyfunc import from_pyfunc

from benchmarks.cmdstan import AT_ONCE, CHAINS, DRAWS
from benchmarks.peer_target import Whitened

WARMUP = 150


def sample(target: Whitened, seed: int) -> tuple[np.ndarray, float]:
    """The whitened draws by chain, and the seconds of warm-up and draws.

    Chains in threads would queue for Python's lock. So they run one by one, and the time is divided as if the cores had
    shared them perfectly.
    """
    compiled = target.value_and_gradient.lower(np.zeros(target.size)).compile()

    def density(at: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = compiled(at)
        return np.asarray(value).item(), np.asarray(gradient)

    def keeper(*_: int) -> Callable[[np.ndarray], dict[str, np.ndarray]]:
        return lambda at: {"whitened": at}

    def start(seed: int) -> np.ndarray:
        return np.random.default_rng(seed).normal(size=target.size)

    kept = [np.dtype(float)], [(target.size,)], ["whitened"]
    model = from_pyfunc(target.size, lambda: density, keeper, *kept, make_initial_point_fn=start)
    lengths = {"chains": CHAINS, "tune": WARMUP, "draws": DRAWS}
    began = time.perf_counter()
    trace = nutpie.sample(model, **lengths, cores=1, seed=seed + 1, progress_bar=False, return_raw_trace=True)
    seconds = (time.perf_counter() - began) / AT_ONCE
    return np.array([chain.column("whitened").to_pylist()[-DRAWS:] for chain in trace.get_arrow_trace()[0]]), seconds

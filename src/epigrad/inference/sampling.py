"""From a posterior to draws that have passed their checks, or a plain record that they have not."""

import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import softmax

from epigrad.core.compile import Compiler, in_batches
from epigrad.core.parameters import Declaration, checked_number
from epigrad.errors import InputError, SolveError, unknown_name
from epigrad.inference.convergence import Convergence, assess
from epigrad.inference.epidemic import GRIDS
from epigrad.inference.geometry import Geometry
from epigrad.inference.sampler import Chains, Samples
from epigrad.progress import Progress

#: The most by which fixed steps may change the log likelihood of a draw.
SOLVER_TOLERANCE = 0.1
_CHECKED_DRAWS = 12
_LIMITS = {"chains": (1, 64), "warmup": (0, 100_000), "draws": (8, 100_000), "retries": (0, 5), "cores": (1, 4096)}


@dataclass(frozen=True)
class Sampling:
    """How to sample. Every field is a keyword of `fit`, `compare`, `forecast` and `backtest`."""

    #: "nuts", or "laplace" for a quick normal approximation at the mode.
    method: str = "nuts"
    seed: int = 0
    chains: int = 4
    warmup: int | None = None
    draws: int | None = None
    target_accept: float | None = None
    #: Further attempts, with smaller steps or more draws, if the checks fail: 3, or 0 if `warmup` or `draws` is given.
    retries: int | None = None
    #: Chains that run at once; by default, one for each core.
    cores: int | None = None

    def __post_init__(self) -> None:
        if self.method not in ("nuts", "laplace"):
            raise unknown_name("method", self.method, ("nuts", "laplace"))
        for name, (low, high) in {**_LIMITS, "seed": (0, 2**63 - 1)}.items():
            value = getattr(self, name)
            if value is not None and not (isinstance(value, int | np.integer) and low <= value <= high):
                raise InputError(f"{name} must be a whole number from {low} to {high:,}, not {value!r}.")
        checked_number("target_accept", self.target_accept, Declaration(low=0.5, high=1, high_included=False))

    def settled(self, hard: bool) -> "Sampling":
        """With every default filled in. A `hard` posterior, one with drift or many regions, takes smaller steps."""
        chosen = self.warmup is not None or self.draws is not None
        return replace(
            self,
            warmup=300 if self.warmup is None else self.warmup,
            draws=self.draws or 1000,
            target_accept=self.target_accept or (0.93 if hard else 0.87),
            retries=(0 if chosen else 3) if self.retries is None else self.retries,
        )

    def rng(self, purpose: str) -> np.random.Generator:
        """A stream of its own for each use, so that one part's draws never shift another's."""
        return np.random.default_rng([self.seed, zlib.crc32(purpose.encode())])


@dataclass(frozen=True)
class Run:
    """Draws by chain, with the density that they came from and the settings of the last attempt."""

    density: Any
    values: dict[str, np.ndarray]
    log_prior: np.ndarray
    statistics: dict[str, np.ndarray]
    convergence: Convergence
    settings: Sampling
    modes: int
    attempts: int
    solver_error: float = 0.0

    @property
    def solved(self) -> bool:
        """Whether the fixed steps agreed with the adaptive solver."""
        return self.solver_error <= SOLVER_TOLERANCE

    def checks(self) -> dict[str, Any]:
        """The sampler's figures, for a summary."""
        return {
            "max_r_hat": self.convergence.max_r_hat,
            "min_ess_bulk": self.convergence.min_ess,
            "divergent_share": self.convergence.divergent_share,
            "solver_error": self.solver_error,
            "modes": self.modes,
            "attempts": self.attempts,
        }

    def spread(self, count: int) -> np.ndarray:
        """`count` even places along the chains laid end to end."""
        return np.linspace(0, self.log_prior.size - 1, count).round().astype(int)

    def thinned(self, count: int) -> dict[str, np.ndarray]:
        """The draws at those places."""
        chosen = self.spread(count)
        return {name: value.reshape(-1, *value.shape[2:])[chosen] for name, value in self.values.items()}


def sample(prepare: Callable[[int], Geometry], settings: Sampling, programs: Compiler, progress: Progress) -> Run:
    """Sample on the fastest grid of fixed steps that agrees with the adaptive solver. `prepare` takes its number."""
    for grid in range(len(GRIDS)):
        last = grid == len(GRIDS) - 1
        progress("Compiling, and finding where to start", 0, 0)
        try:
            geometry = prepare(grid)
        except SolveError:
            if last:
                raise
            continue
        if not last and _plainly_too_coarse(geometry, settings, programs):
            continue
        method = _laplace if settings.method == "laplace" else nuts
        run = method(geometry, settings, programs, progress)
        progress("Checking the fit", 0, 0)
        errors = programs.bind(_solver_errors, run.density)(_to_check(run))
        run = replace(run, solver_error=float(np.nan_to_num(errors, nan=np.inf, posinf=np.inf).max()))
        if run.solved:
            break
    return run


def _plainly_too_coarse(geometry: Geometry, settings: Sampling, programs: Compiler) -> bool:
    """The check on fixed steps at points around the mode, which spares a sampling that would only fail it."""
    mode = geometry.modes[0]
    noise = settings.rng("grid").normal(size=(len(geometry.density.names) + _CHECKED_DRAWS, len(mode.centre)))
    values = in_batches(programs.bind(_describe, geometry.density), mode.centre + noise @ mode.scale.T)[0]
    return bool(np.median(programs.bind(_solver_errors, geometry.density)(values)) > SOLVER_TOLERANCE / 2)


def nuts(geometry: Geometry, settings: Any, programs: Compiler, progress: Progress) -> Run:
    """NUTS, tried again with smaller steps after divergences, and run on for longer after slow mixing."""
    chains = Chains(geometry, programs, settings.chains, settings.cores, settings.rng("chains"))
    earlier: Samples | None = None
    for attempt in range(1, settings.retries + 2):
        stage = "Sampling" if attempt == 1 else f"Sampling, attempt {attempt}"
        tick = _ticker(progress, stage, settings.draws + (0 if earlier else settings.warmup))
        if earlier is None:
            chains.warm_up(settings.warmup, settings.target_accept, tick)
        samples = chains.draw(settings.draws, tick).after(earlier)
        settings = replace(settings, draws=samples.free.shape[1])
        run = _described(geometry, samples, settings, programs, attempt)
        if run.convergence.ok or attempt > settings.retries:
            break
        earlier = None if run.convergence.diverged else samples
        if run.convergence.diverged:
            draws = settings.draws * (1 if run.convergence.mixed else 2)
            settings = replace(settings, draws=draws, target_accept=1 - (1 - settings.target_accept) / 3)
    return run


def _laplace(geometry: Geometry, settings: Any, programs: Compiler, progress: Progress) -> Run:
    rng, modes = settings.rng("laplace"), geometry.modes
    chosen = rng.choice(len(modes), settings.chains * settings.draws, p=softmax([mode.log_mass for mode in modes]))
    free = rng.normal(size=(len(chosen), len(modes[0].centre)))
    for number, mode in enumerate(modes):
        free[chosen == number] = mode.centre + free[chosen == number] @ mode.scale.T
    return _described(geometry, Samples(free.reshape(settings.chains, settings.draws, -1), {}), settings, programs, 1)


def _ticker(progress: Progress, stage: str, total: int) -> Callable[[int], None]:
    done = 0
    progress(stage, 0, total)

    def tick(count: int) -> None:
        nonlocal done
        done += count
        progress(stage, done, total)

    return tick


def _described(geometry: Geometry, samples: Samples, settings: Sampling, programs: Compiler, attempts: int) -> Run:
    shape = samples.free.shape[:2]
    flat = in_batches(programs.bind(_describe, geometry.density), samples.free.reshape(shape[0] * shape[1], -1))
    values, log_prior = jax.tree.map(lambda array: array.reshape(*shape, *array.shape[1:]), flat)
    convergence = assess(values, samples.statistics.get("diverging"))
    return Run(
        geometry.density, values, log_prior, samples.statistics, convergence, settings, len(geometry.modes), attempts
    )


def _describe(density: Any, free: Any) -> tuple[dict[str, Any], Any]:
    def one(free: Any) -> tuple[dict[str, Any], Any]:
        values = density.constrain(free)[0]
        return values | density.derived(values), density.log_top_prior(values)

    return jax.vmap(one)(free)


def _to_check(run: Run) -> dict[str, np.ndarray]:
    """The draws with the largest value of each parameter, where steps are likeliest to fail, and some others."""
    flat = run.thinned(run.log_prior.size)
    largest = [np.argmax(flat[name].reshape(run.log_prior.size, -1).max(axis=1)) for name in run.density.names]
    chosen = np.append(largest, run.spread(_CHECKED_DRAWS))
    return {name: value[chosen] for name, value in flat.items()}


def _solver_errors(density: Any, values: dict[str, Any]) -> Any:
    return jnp.abs(jax.lax.map(density.solver_error, values))
